"""The study's tables. `share` scales the numbers of runs."""

import math
import sys
from collections.abc import Callable, Mapping

from benchmarks.accuracy.wrong_model import naming, pooling
from benchmarks.accuracy.wrong_model.cases import Run, make_case, sample_runs
from benchmarks.accuracy.wrong_model.meterings import SMART
from benchmarks.accuracy.wrong_model.scores import Score, score_case, score_in_full
from benchmarks.tables import Rows
from rtse_sim.truth.grid import NoSolutionError

# Each is a whole number of passes through the network's combinations.
RUNS = {"case118": 200, "case1354pegase": 100, "ieee123": 390, "epri-j1": 213, "european-lv": 195}
_EXACT_RUNS = {"case118": 100, "case1354pegase": 30, "ieee123": 108, "epri-j1": 36, "european-lv": 72}
_NAMING_RUNS = {"case118": 100, "case1354pegase": 50, "ieee123": 60, "epri-j1": 36, "european-lv": 48}


def study_runs(share: float = 1.0) -> list[Run]:
    return [run for network, count in RUNS.items() for run in sample_runs(network, math.ceil(share * count))]


def _scored(run: Run) -> Score | None:
    """Where unread controls hunt, OpenDSS now and then finds no solution of the field itself."""
    try:
        return score_in_full(make_case(run))
    except NoSolutionError:
        print(f"Left out, since it has no truth: {run}", file=sys.stderr)
        return None


def model(share: float = 1.0) -> Rows:
    yield from pooling.table([score for run in study_runs(share) if (score := _scored(run))])


def model_exact(share: float = 1.0) -> Rows:
    yield "Network", "Runs", "RMS error at the defaults over that with trust_model"
    for network, count in _EXACT_RUNS.items():
        cases = map(make_case, sample_runs(network, math.ceil(share * count), ["none"]))
        pairs_pu = [(score_case(case).rms_error_pu, score_case(case, trust_model=True).rms_error_pu) for case in cases]
        yield network, len(pairs_pu), f"{pooling.rms_ratio(pairs_pu):.3f}"


def _naming_table(trial: Callable[[Run], naming.Naming | None], counts: Mapping[str, int], share: float) -> Rows:
    yield "Network", "Runs", "Named", "Or among the alternatives", "Good readings rejected, a run"
    for network, count in counts.items():
        runs = sample_runs(network, math.ceil(share * count), ["none"], tuple(SMART))
        found = [outcome for outcome in map(trial, runs) if outcome]
        named, listed = pooling.mean(one.named for one in found), pooling.mean(one.listed for one in found)
        rejected = pooling.mean(one.good_rejected for one in found)
        yield network, len(found), f"{named:.1%}", f"{listed:.1%}", f"{rejected:.2f}"


def model_gross(share: float = 1.0) -> Rows:
    yield from _naming_table(naming.gross_error, _NAMING_RUNS, share)


def model_taps(share: float = 1.0) -> Rows:
    """IEEE 123 has no customer behind an off-load tap."""
    yield from _naming_table(naming.wrong_tap, {k: n for k, n in _NAMING_RUNS.items() if k != "ieee123"}, share)

"""A study's intervals against samples from its ranges."""

import tempfile
from pathlib import Path

import numpy as np

import rtse
from rtse.quality.harmonics import indices
from rtse.quality.harmonics.analysis import Analysis
from rtse.quality.harmonics.study import read_study
from tests.harmonic_lv import written
from tests.networks import path_of

CASES = "harmonic-lv, high PV", "harmonic-lv, low PV", "demo feeder"
_RANGES = "[ranges]\nsupply = [0.95, 1.05]\ndistortion = [0.7, 1.3]\n"


def _analysis(name: str) -> Analysis:
    with tempfile.TemporaryDirectory() as folder:
        if name == "demo feeder":
            model, study = path_of("demo"), Path(folder, "study.toml")
            study.write_text(
                f"own_spectra = true\nsupply = [{{order = 5, percent = [2]}}]\n{_RANGES}generation = [0, 1.3]"
            )
        else:
            scenario, pv_kw = ("E21", [2.0, 4.0]) if "high" in name else ("E22", [0.1, 1.0])
            model, study = written(scenario, Path(folder), _RANGES, pv_kw)
        return Analysis(rtse.load_network(model), read_study(study))


def against_samples(name: str, count: int) -> tuple[int, int, list[float]]:
    """The number of ranges; of samples wholly inside; and the median widths over the samples' own.

    The widths are of the voltages' RMS and THD, and of the currents'. A tenth of the samples are corners.
    """
    analysis, rng = _analysis(name), np.random.default_rng(1)
    varied, expansion, voltages = analysis.varied(), analysis.expansion(), len(analysis.services.names)
    places = rng.uniform(-1, 1, (count, len(varied)))
    places[::10] = np.sign(places[::10])
    samples = np.stack([analysis.at(varied, place) for place in places], axis=1)
    inside, widths = np.ones(count, bool), []
    for k in range(len(samples)):
        low, high = expansion.rms(slice(k, k + 1))
        inside &= ((low <= np.abs(samples[k])) & (np.abs(samples[k]) <= high)).all(axis=1)
    for own in (slice(voltages), slice(voltages, None)):
        for bounds, values in (
            (expansion.rms(), indices.rms(samples)),
            (expansion.thd_percent(), indices.thd_percent(samples)),
        ):
            (low, high), values = bounds[:, own], values[:, own]
            inside &= ~((values < low) | (values > high)).any(axis=1)
            covariance = np.ptp(values, axis=0)
            widths.append(float(np.nanmedian((high - low)[covariance > 1e-6] / covariance[covariance > 1e-6])))
    return len(varied), int(inside.sum()), widths

"""Prints the tables of docs/results.md.

python -m benchmarks.accuracy [PART ...]
"""

from benchmarks.accuracy import (
    bad_meters,
    cold_start,
    few_meters,
    harmonic_intervals,
    harmonic_sources,
    placement,
    wrong_topology,
)
from benchmarks.accuracy.calibration import tables as calibration
from benchmarks.accuracy.faults import ROWS
from benchmarks.accuracy.sags import accuracy, one_meter_off
from benchmarks.accuracy.scada.tables import scada, scada_faults, scada_silence
from benchmarks.accuracy.wrong_model.day import day
from benchmarks.accuracy.wrong_model.tables import model, model_exact, model_gross, model_taps
from benchmarks.tables import Rows, print_chosen
from tests.networks import FILES


def cold() -> Rows:
    yield "Network", "Nodes", "Points", "Worst error, pu", "Mean J/dof"
    for name in FILES:
        nodes, points, error_pu, ratio = cold_start.from_cold(name)
        yield name, f"{nodes}", f"{points}", f"{error_pu:.0e}", f"{ratio:.2f}"


def ieee13() -> Rows:
    yield "Trial", "Worst node, mean", "Worst node, worst run", "Runs under 0.5%", "With the 115 kV bus", "Named"
    for trial, kinds in bad_meters.TRIALS.items():
        r = bad_meters.ieee13(trial, 20 if kinds is None else 1000)
        errors = (
            f"{r['mean_percent']:.2g}%",
            f"{r['worst_percent']:.2g}%",
            f"{r['under']:.1%}",
            f"{r['with_source']:.1%}",
        )
        yield trial, *errors, f"{r['named']} of {r['identifiable']}" if kinds else ""


def twenty() -> Rows:
    yield "Runs", "Named, mean", "Fewest", "Good meters blamed, mean", "Most", "Seconds, mean", "Slowest"
    r = bad_meters.twenty_errors(200)
    counts = f"{r['named']:.2f}", f"{r['fewest_named']}", f"{r['blamed']:.2f}", f"{r['most_blamed']}"
    yield (
        f"200, of which {r['met']:.1%} name 19 and blame at most 2",
        *counts,
        f"{r['seconds']:.2f}",
        f"{r['slowest']:.2f}",
    )


def l1() -> Rows:
    yield "Estimator", "RMS error, pu", "Over WLS on clean readings"
    r = bad_meters.one_in_twenty_wrong(20)
    for key, label in (
        ("clean", "WLS, clean readings"),
        ("wls", "WLS, nothing rejected"),
        ("raw_lav", "l1, nothing rejected"),
        ("lav", "l1"),
        ("default", "WLS at its defaults"),
    ):
        yield label, f"{r[key]:.1e}", f"{r[key] / r['clean']:.2f}"


def clean() -> Rows:
    yield "Network", "Chi-square fails", "Windows that reject a reading", "Alarms"
    for name, idle_ammeters in (("demo", True), ("case118", True), ("ieee123", True), ("ieee123", False)):
        r = bad_meters.false_alarms(name, 10_000, idle_ammeters)
        yield (
            name + ("" if idle_ammeters else ", less its idle ammeters"),
            f"{r['failed'] / 10_000:.2%}",
            f"{r['rejecting'] / 10_000:.2%}",
            f"{r['alarms']}",
        )


def head() -> Rows:
    yield (
        "Voltmeter's sigma, pu",
        "Load level",
        "Worst node, mean",
        "Worst run",
        "Runs within 0.01 pu",
        "95% intervals cover",
    )
    for sigma_pu, level in ((0.002, 1.0), (0.002, 0.5), (0.004, 1.0)):
        r = few_meters.head_meter(1000, sigma_pu, level)
        errors = f"{r['mean_worst_pu']:.4f}", f"{r['worst_pu']:.4f}", f"{r['within']:.1%}"
        yield f"{sigma_pu}", f"{level}", *errors, f"{r['covered']:.1%}"


def statuses() -> Rows:
    yield "Cases", "The readings show it", "Named", "Cases that also blame a meter"
    yield tuple(map(str, wrong_topology.wrong_status(10).values()))


def taps() -> Rows:
    yield "The tap's point is", "Cases", "Within one step, rounded", "Mean miss, steps", "Worst"
    for how in ("silent", "absent", "stuck", "regulating"):
        r = wrong_topology.hidden_tap(20, how)
        yield how, f"{r['cases']}", f"{r['within_one']:.1%}", f"{r['mean_steps']:.2f}", f"{r['worst_steps']:.1f}"


def hybrid() -> Rows:
    yield "Estimator", "Voltage index", "Angle index"
    yield from ((name, f"{v:.3f}", f"{angle:.3f}") for name, (v, angle) in few_meters.hybrid_indices().items())


_FAULTS = {"IEEE 34": 30_000, "IEEE 123": 10_000, "ckt7": 3000, "IEEE 123, meshed, with DER": 10_000}


def _by_phase(figures: list[float], form: str = ".2f") -> str:
    return " / ".join(format(figure, form) for figure in figures).replace("nan", "-")


def sags() -> Rows:
    yield "Feeder", "Estimate", "Faults", "Voltage error", "SARFI-90 error", "By chance", "SARFI-110 error", "By chance"
    for name, row in ROWS.items():
        voltage, low, high = map(_by_phase, row.published.values())
        yield name, "published", "", voltage, low, "", high, ""
        for label, events, options in (
            ("rtse", _FAULTS[name], {}),
            ("rtse, magnitudes alone", 2000, {"angles": False}),
            *[("rtse, taps not told", 2000, {"taps": False})] * (name != "ckt7"),
            ("plain l1", 2000, {"method": "l1"}),
        ):
            r = accuracy(name, events, **options)
            keys = "voltage", "sarfi90", "chance90", "sarfi110", "chance110"
            yield "", label, f"{events}", *(_by_phase(r[key]) for key in keys)


def locations() -> Rows:
    yield (
        "Feeder",
        "Readings",
        "Type right",
        "Line first",
        "In the first five",
        "Resistance, median error",
        "95% intervals cover",
        "No profile",
        "Good meter blamed",
        "Sags that no meter saw",
    )
    for name in ROWS:
        for label, events, options in (("phasors", _FAULTS[name], {}), ("magnitudes", 2000, {"angles": False})):
            r = accuracy(name, events, **options)
            shares = (f"{r[key]:.1%}" for key in ("typed", "first", "five", "ohms", "covered"))
            yield name, label, *shares, f"{r['withheld']}", f"{r['blamed']:.2%}", f"{r['unseen']:.1%}"


def miscalibrated() -> Rows:
    yield "Readings", "20% off on", "Named, and no other", "Voltage error over that with good meters"
    for angles, whole in ((True, True), (True, False), (False, True), (False, False)):
        r = one_meter_off("IEEE 123", 500, angles, whole)
        yield (
            "phasors" if angles else "magnitudes",
            "all phases" if whole else "one phase",
            f"{r['named']:.1%}",
            f"{r['ratio']:.2f}",
        )


def harmonics() -> Rows:
    yield (
        *(
            "Other loads",
            "Readings",
            "Runs",
            "THD, mean %",
            "Its error, mean points",
            "Worst node, mean",
            "95% intervals cover",
        ),
        *(
            "Source named first",
            "Among the candidates",
            "Within 3 buses",
            "False sources a run",
            "Good meter blamed",
            "Seconds",
        ),
    )
    for background, currents in ((0.0, False), (0.0, True), (3.0, False), (3.0, True)):
        r = harmonic_sources.unknown_sources(200, background, currents)
        errors = f"{r['thd']:.2f}", f"{r['error']:.3f}", f"{r['worst']:.3f}"
        shares = (f"{r[key]:.1%}" for key in ("covered", "first", "listed", "near"))
        rest = f"{r['false']:.2f}", f"{r['blamed']:.1%}", f"{r['seconds']:.2f}"
        yield (
            f"up to {background:g}% fifth" if background else "linear",
            "V and I" if currents else "V",
            200,
            *errors,
            *shares,
            *rest,
        )


def intervals() -> Rows:
    yield "Case", "Ranges", "Samples enclosed", "Width over the samples': V RMS, median", "V THD", "I RMS", "I THD"
    for name in harmonic_intervals.CASES:
        ranges, enclosed, widths = harmonic_intervals.against_samples(name, 1000)
        yield name, ranges, f"{enclosed} of 1000", *(f"{width:.2f}" for width in widths)


def pmu_plans() -> Rows:
    yield "Case", "PMUs", "With zero injections", "Surviving a loss", "Both"
    for name in ("case14", "case118", "case300", "case1354pegase", "case9241pegase"):
        yield name, *(placement.pmus(name, zero, loss) for loss in (False, True) for zero in (False, True))


def meter_plans() -> Rows:
    yield "Network", "Meters", "Search", "Sum of sigmas, pu", "Fall", "Seconds", "Sites"
    yield from placement.searches()


def allocation() -> Rows:
    yield "Allocation", "Meters", "Error on a, %", "b", "c"
    yield from placement.allocation_errors(200)


def deviations() -> Rows:
    yield "Runs", "Predicted sum, pu", "Found", "Nodes within 10%", "Worst node"
    predicted, found = placement.monte_carlo(1000)
    off = abs(found / predicted - 1)
    yield 1000, f"{predicted.sum():.3f}", f"{found.sum():.3f}", f"{(off < 0.1).mean():.1%}", f"{off.max():.1%}"


def pq_plans() -> Rows:
    yield (
        "Feeder",
        "Plan",
        "Meters",
        "Sags seen",
        "With the meters' errors",
        "Nodes' sags in those",
        "Swells seen",
        "Voltage error, %",
        "Sites",
    )
    for name in ("IEEE 34", "IEEE 123", "ckt7"):
        yield from ((name, *row) for row in placement.pq_plans(name, 3000, 200))


ESTIMATION = cold, ieee13, twenty, l1, clean, head, statuses, taps, hybrid
QUALITY = sags, locations, miscalibrated, harmonics, intervals
WRONG_MODEL = model, model_gross, model_taps, model_exact, day
SCADA = scada, scada_faults, scada_silence
CALIBRATION = [
    getattr(calibration, f"calibrate_{part}") for part in ("lines", "phases", "later", "meters", "exact", "faults")
]
PLACEMENT = pmu_plans, meter_plans, allocation, deviations, pq_plans
print_chosen(__doc__, [*ESTIMATION, *WRONG_MODEL, *SCADA, *CALIBRATION, *QUALITY, *PLACEMENT])

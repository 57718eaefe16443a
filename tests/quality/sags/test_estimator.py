"""The sag estimator against OpenDSS's faults."""

import json
import warnings

import numpy as np
import pytest

import rtse
from benchmarks.accuracy import sags
from benchmarks.accuracy.faults import ROWS
from rtse.network.earthing import service_voltages
from rtse.network.readers.matpower.tables import read_case
from rtse.quality.sags.result import customer_vm_pu
from rtse.quality.sags.standards import category, outside_itic
from rtse_sim.truth import open_grid
from rtse_sim.truth.faults import BUS
from tests.faults import DEMO_METERS, during, fault, node_voltages, pq_points
from tests.networks import network_of, path_of


def rig(name="demo", buses=DEMO_METERS, kind="v_phasor"):
    network = network_of(name)
    return network, open_grid(path_of(name)), pq_points(network, buses, kind)


@pytest.mark.parametrize("kind", ["v_phasor", "v"])
@pytest.mark.parametrize(
    "described",
    [
        ("s5-s6", "LG", "b", 2.0, 0.3),
        ("n3-n4", "LL", "ac", 1.0, 0.8),
        ("t2-t3", "LLG", "ab", 0.5, 0.5),
        ("t7-t8", "LLL", "abc", 3.0, 0.6),
        ("t4-t5", "LG", "a", 0.01, 0.2),
    ],
)
def test_type_place_resistance_and_voltages(described, kind):
    network, grid, points = rig(kind=kind)
    values, truth = during(network, grid, points, *described)
    result = rtse.SagEstimator(network, points).estimate(values * np.exp(2j * (kind != "v")))
    line, fault_type, phases, ohms, position = described
    assert (result.status, result.fault.type, result.fault.phases) == ("ok", fault_type, phases)
    assert np.abs(result.vm_pu - np.abs(truth)).mean() < 0.003
    assert (np.abs(result.vm_pu - np.abs(truth)) < 3 * result.vm_sigma_pu).all()
    best = result.fault.candidates[0]
    assert best.element == f"line.{line}"
    assert best.resistance_ohm == pytest.approx(ohms, rel=0.05, abs=0.05)
    assert best.position == pytest.approx(position, abs=0.15)
    assert best.position_range[0] <= position <= best.position_range[1]
    assert np.abs(result.voltage - truth * np.exp(-1j * np.angle(truth[0]))).mean() < 0.006


@pytest.mark.parametrize(
    ("name", "buses", "described"),
    [
        ("four-wire.dss", "lv p1 p2", ("b", "LG", "b", 0.05)),
        ("ieee37", "701 742 728 741 735 724", ("l4", "LL", "bc", 0.5)),
        ("ieee4-YD", "n2 n3 n4", ("line2", "LLL", "abc", 0.5)),
        ("ieee13", "650 633 680 675", ("632645", "LLG", "bc", 0.3)),
    ],
)
def test_neutrals_and_deltas(name, buses, described):
    network, grid, points = rig(name, buses)
    values, truth = during(network, grid, points, *described)
    result = rtse.SagEstimator(network, points).estimate(values)
    one, other, nominal_pu = service_voltages(network)
    truth = np.append(truth, 0)
    assert (result.fault.type, result.fault.phases) == described[1:3]
    assert f"line.{described[0]}" in [candidate.element for candidate in result.fault.candidates[:3]]
    assert np.abs(customer_vm_pu(result) - np.abs(truth[one] - truth[other]) / nominal_pu).mean() < 0.01


def test_a_balanced_feeder_against_a_dense_solve(tmp_path):
    z, load = 0.02 + 0.04j, 0.2 - 0.1j
    buses = "".join(
        f"{k} {3 if k == 1 else 1} {2 * (k > 1)} {1 * (k > 1)} 0 0 1 1 0 11 1 1.1 0.9;\n" for k in range(1, 7)
    )
    lines = "".join(f"{k} {k + 1} {z.real} {z.imag} 0 0 0 0 0 0 1 -360 360;\n" for k in range(1, 6))
    tables = f"mpc.bus = [{buses}];\nmpc.gen = [1 0 0 9 -9 1 10 1 9 0];\nmpc.branch = [{lines}];\n"
    (tmp_path / "f.m").write_text(f"function mpc = f\nmpc.version = '2';\nmpc.baseMVA = 10;\n{tables}")
    # A fault of 1.21 ohms half way from 3 to 4, as a seventh bus; the source's own impedance is left to the estimate.
    y = np.diag([0, *[load] * 5, 10]).astype(complex)
    for one, other, share in ((0, 1, 1), (1, 2, 1), (2, 6, 0.5), (6, 3, 0.5), (3, 4, 1), (4, 5, 1)):
        y[np.ix_([one, other], [one, other])] += np.array([[1, -1], [-1, 1]]) / (z * share)
    source = 4 * 5 * abs(load) / 0.2j
    y[0, 0] += source
    truth = np.abs(np.linalg.solve(y, np.eye(7)[0] * source * 1.03))
    network = rtse.load_network(tmp_path / "f.m")
    result = rtse.SagEstimator(network, pq_points(network, "1 2 6", "v")).estimate(truth[[0, 1, 5]])
    assert (result.fault.type, result.fault.phases) == ("LLL", "abc")
    assert "branch.3" in [candidate.element for candidate in result.fault.candidates[:2]]
    assert (np.abs(result.vm_pu - truth[:6]) < 2 * result.vm_sigma_pu).all()


def test_a_meshed_grid_with_many_machines():
    network = network_of("case118")
    case, buses = read_case(path_of("case118")), [str(k) for k in range(2, 119, 7)]
    y = np.diag((case.bus["pd"] + case.bus["gs"] - 1j * (case.bus["qd"] - case.bus["bs"])) / 100)
    for one, other, r, x in zip(*(case.branch[key] for key in ("from", "to", "r", "x")), strict=True):
        ends = [int(one) - 1, int(other) - 1]
        y[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / (r + 1j * x)
    y[(case.gen["bus"].astype(int) - 1,) * 2] += case.gen["pmax"] / 100 / 0.2j
    z, before = (
        np.linalg.inv(y)[:, 43],
        case.bus["vm"] * np.exp(1j * np.radians(case.bus.values[:, 8])),
    )
    truth = np.abs(before - z * before[43] / z[43])
    result = rtse.SagEstimator(network, pq_points(network, " ".join(buses), "v")).estimate(truth[1::7])
    assert result.status in ("ok", "bad_data")
    assert 43 in network.elements[network.element_index[result.fault.candidates[0].element]].nodes
    assert np.nanmean(np.abs(result.vm_pu - truth)) < 0.01


def test_the_voltage_along_the_faulted_line():
    network, grid, points = rig()
    with grid.faulted(fault("s6-s7", "LG", "c", 0.2, 0.4)):
        values, there = grid.measure(points).values, grid.voltages()
        grid.circuit.SetActiveBus(BUS)
        at_fault = grid.circuit.ActiveBus.VMagAngle[4] / (12470 / 3**0.5)
    line = rtse.SagEstimator(network, points).estimate(values).along_lines()["line.s6-s7"]
    assert line["distance_m"][[0, 4, 10]] == pytest.approx([0, 376, 940])
    assert line["vm_pu"]["c"][[0, 4, 10]] == pytest.approx(
        [abs(there["s6.3"]), at_fault, abs(there["s7.3"])], abs=0.005
    )


def test_places_that_the_meters_cannot_tell_apart():
    network, grid, points = rig(kind="v")
    found = (
        rtse.SagEstimator(network, points).estimate(during(network, grid, points, "ash2-ash3", "LG", "c", 6.0)[0]).fault
    )
    assert found.indistinguishable > 1
    assert found.candidates[0].probability < 0.7
    assert "line.ash2-ash3" in [candidate.element for candidate in found.candidates[:5]]


def test_switches_and_taps_come_with_the_event():
    network, grid, points = rig()
    settings = [("status", "line.recloser"), ("status", "line.tie"), ("tap", "transformer.reg-b")]
    points += [rtse.Point(at, kind, at) for kind, at in settings]
    grid.switch("line.recloser", False), grid.switch("line.tie", True), grid.set_tap("transformer.reg-b", -12)
    grid.solve()
    values, truth = during(network, grid, points, "n3-n4", "LG", "a", 1.0)
    estimator = rtse.SagEstimator(network, points)
    result = estimator.estimate(values)
    assert (result.status, result.fault.candidates[0].element) == ("ok", "line.n3-n4")
    assert np.abs(result.vm_pu - np.abs(truth)).max() < 0.01
    values[-3:-1] = 1, 0
    assert estimator.estimate(values).status != "ok"


@pytest.mark.parametrize("kind", ["v", "v_phasor"])
@pytest.mark.parametrize(("pu", "word"), [(0.6, "sag"), (1.2, "swell")])
def test_an_event_from_upstream(kind, pu, word):
    network, grid, points = rig(kind=kind)
    grid.circuit.Vsources.Name = "source"
    grid.circuit.Vsources.pu = pu
    grid.circuit.Solution.SolveNoControl()
    result = rtse.SagEstimator(network, points).estimate(grid.measure(points).values, duration_s=0.2)
    assert (result.fault.type, result.fault.phases, result.category) == ("upstream", "abc", f"instantaneous {word}")
    assert result.fault.candidates[0].element == "vsource.source"
    assert np.abs(result.vm_pu - np.abs(node_voltages(network, grid)))[3:].max() < 0.01


@pytest.mark.parametrize("kind", ["v", "v_phasor"])
@pytest.mark.parametrize("ends", ["grid.1 bus2=grid.0", "grid.2 bus2=grid.3"])
def test_an_unbalanced_fault_on_the_supply(kind, ends):
    network, grid, points = rig(kind=kind)
    grid._engine.Text.Command = f"new fault.f phases=1 bus1={ends} r=3"
    grid.circuit.Solution.SolveNoControl()
    result = rtse.SagEstimator(network, points).estimate(grid.measure(points).values)
    assert (result.status, result.fault.type) == ("ok", "upstream")
    assert np.abs(result.vm_pu - np.abs(node_voltages(network, grid)))[3:].max() < 0.015


def test_no_event():
    network, grid, points = rig()
    result = rtse.SagEstimator(network, points).estimate(grid.measure(points).values)
    assert (result.status, result.fault.type, result.fault.candidates, result.category) == ("ok", "none", (), None)


def test_a_bad_meter_and_a_missing_one():
    network, grid, points = rig()
    values, truth = during(network, grid, points, "s2-s3", "LG", "a", 1.5)
    values[3:6] *= 0.8
    values[12:15] = np.nan
    result = rtse.SagEstimator(network, points).estimate(values)
    assert (result.status, result.missing) == ("bad_data", ("n6_a", "n6_b", "n6_c"))
    assert [bad.id for bad in result.bad_data] == ["t4_a", "t4_b", "t4_c"]
    assert [bad.measured / bad.estimated for bad in result.bad_data] == pytest.approx([0.8] * 3, abs=0.01)
    assert np.abs(result.vm_pu - np.abs(truth)).max() < 0.02


@pytest.mark.parametrize(
    ("spoil", "status", "words"),
    [
        (lambda v, normal: np.where(np.arange(24) < 6, v, np.nan), "unobservable", "too few meters"),
        (lambda v, normal: np.where(np.arange(24) // 3 % 2, v, normal), "unexplained", "clocks"),
        (lambda v, normal: np.where(np.arange(24) // 3 == 2, 0.5, 1) * normal, "unexplained", "only t7_a"),
    ],
)
def test_no_profile_is_invented(spoil, status, words):
    network, grid, points = rig()
    values = spoil(during(network, grid, points, "s2-s3", "LG", "a", 0.5)[0], grid.measure(points).values)
    event = rtse.SagEstimator(network, points).estimate(values, duration_s=0.1).to_dict()
    assert (event["status"], set(event["nodes"]["vm_pu"]), event["fault"]["candidates"]) == (status, {None}, [])
    assert words in event["warnings"][0]
    assert event["itic"] is None


def test_loads_outside_the_itic_curve():
    network, grid, points = rig()
    values, truth = during(network, grid, points, "s5-s6", "LG", "b", 2.0)
    estimator, vm_pu = rtse.SagEstimator(network, points), dict(zip(network.node_names, np.abs(truth), strict=True))
    single = {
        e.name: vm_pu[network.node_names[e.nodes[0, 0]]]
        for e in network.elements
        if e.name[:5] == "load." and e.nodes.size == 2
    }
    for duration_s, limit_pu in ((0.01, 0), (0.1, 0.7), (5, 0.8)):
        below = set(estimator.estimate(values, duration_s=duration_s).itic["below"])
        assert below & single.keys() == {name for name, level in single.items() if level < limit_pu}


def test_categories_and_the_itic_curve():
    """IEEE 1159, table 2; and the ITIC curve of 2000."""
    assert [category("sag", s, 60) for s in (0.5, 0.6, 3, 4, 61)] == [
        *(f"{length} sag" for length in ("instantaneous", "momentary", "momentary", "temporary")),
        "undervoltage",
    ]
    assert [category("sag", 0.6, 50), category("interruption", 0.1, 60)] == [
        "instantaneous sag",
        "momentary interruption",
    ]
    levels = np.array([0.65, 0.75, 0.85, 1.15, 1.25])
    assert [np.sum(outside_itic(levels, s), axis=1).tolist() for s in (0.01, 0.5, 10, 11)] == [
        [0, 1],
        [1, 1],
        [2, 2],
        [3, 2],
    ]


@pytest.mark.parametrize("name", ["demo", "four-wire.dss", "case14", "out-of-service.dss"])
@pytest.mark.parametrize("method", ["bayes", "l1"])
def test_mangled_readings_give_a_result(name, method):
    network, rng = network_of(name), np.random.default_rng(5)
    buses = [bus for bus, nodes in network.bus_nodes.items() if network.balanced or len(nodes) >= 3][:8]
    points = pq_points(network, " ".join(buses))
    estimator, normal = (
        rtse.SagEstimator(network, points, method=method),
        open_grid(path_of(name)).measure(points).values,
    )
    for _ in range(12):
        values = normal * rng.choice([1, 0.5, 0, 1.3]) * (1 + rng.choice([0, 0.1]) * rng.normal(size=normal.size))
        values[rng.integers(values.size, size=2)] = rng.choice([np.nan, 0, -1, 1e300, np.inf, 1j], 2)
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            result = estimator.estimate(values, duration_s=1)
            event = json.loads(json.dumps(result.to_dict(), allow_nan=False))
            result.along_lines()
        assert (None in event["nodes"]["vm_pu"]) == (event["status"] not in ("ok", "bad_data"))


@pytest.mark.parametrize("name", ROWS)
def test_the_published_trials_briefly(name):
    """`make study` runs them in full."""
    found = sags.accuracy(name, 15 if name == "ckt7" else 60)
    assert (np.array(found["voltage"]) < np.array(ROWS[name].published["voltage"]) / 2).all()
    assert min(found["five"], found["typed"], found["covered"]) >= 0.8
    assert found["withheld"] == found["blamed"] == 0


def test_the_l1_method_comes_near_its_published_error():
    found = sags.accuracy("IEEE 34", 60, "l1")["voltage"]
    assert found == pytest.approx(ROWS["IEEE 34"].published["voltage"], abs=0.25)


def test_a_meter_20_percent_off_on_ieee123():
    found = sags.one_meter_off("IEEE 123", 20, angles=False, whole=True)
    assert found["named"] >= 0.95
    assert found["ratio"] < 2

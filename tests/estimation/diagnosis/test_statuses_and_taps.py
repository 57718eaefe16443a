"""Wrong statuses and taps, signs and angles, and what is remembered from window to window."""

import numpy as np
import pytest

import rtse
from benchmarks.accuracy.few_meters import head_points
from tests.networks import bench, errors_pu, index_of, noisy


def blamed(result):
    return {bad.id: bad.reason for bad in result.bad_data}


def switched(name, at, closed):
    """Noisy readings after a switching, with a status point for it at the end."""
    network, grid, points = bench(name)
    points = [point for point in points if (point.kind, point.at) != ("status", at)] + [rtse.Point("s", "status", at)]
    grid.switch(at, closed)
    grid.solve()
    return network, grid, points, noisy(grid, points, np.random.default_rng(0))


SWITCHINGS = [
    ("demo", "line.recloser", False),
    ("demo", "line.tie", True),
    ("substation.dss", "capacitor.bank", False),
    ("case118", "branch.36", False),
    ("case118", "branch.54", False),
]


@pytest.mark.parametrize(("name", "at", "closed"), SWITCHINGS)
def test_a_status_that_did_not_follow_its_switch(name, at, closed):
    network, grid, points, values = switched(name, at, closed)
    values[-1] = not closed
    result = rtse.Estimator(network, points).estimate(values)
    assert [(bad.id, bad.reason, bad.estimated) for bad in result.bad_data] == [("s", "wrong_status", closed)]
    assert (at in result.topology.open) != closed
    assert errors_pu(network, result.voltage, grid).max() < 0.01


@pytest.mark.parametrize(("name", "at", "closed"), SWITCHINGS[:3])
@pytest.mark.parametrize("has_point", [True, False])
def test_an_unknown_status_is_inferred(name, at, closed, has_point):
    network, grid, points, values = switched(name, at, closed)
    values[-1], kept = np.nan, slice(None if has_point else -1)
    result = rtse.Estimator(network, points[kept]).estimate(values[kept])
    assert [(found.element, found.value) for found in result.inferred] == [(at, closed)]
    assert result.status == "ok"
    assert errors_pu(network, result.voltage, grid).max() < 0.01


def test_a_branch_that_falls_silent_is_flagged_and_found_open():
    network, grid, points = bench("case118")
    on_it = [point.at.startswith("branch.36:") for point in points]
    estimator, values = rtse.Estimator(network, points), grid.measure(points).values
    assert estimator.estimate(values).silent_branches == ()
    quiet = estimator.estimate(np.where(on_it, np.nan, values))
    assert (quiet.silent_branches, quiet.inferred) == (("branch.36",), ())
    grid.switch("branch.36", False)
    grid.solve()
    result = estimator.estimate(np.where(on_it, np.nan, grid.measure(points).values))
    assert ([found.element for found in result.inferred], result.status) == (["branch.36"], "ok")


def test_a_wrong_status_and_a_bad_meter_at_once():
    network, _, points, values = switched("demo", "line.tie", True)
    k = index_of(points, "line.t4-t5_PA")
    values[-1], values[k] = 0, 1.2 * values[k]
    assert blamed(rtse.Estimator(network, points).estimate(values)) == {"s": "wrong_status", points[k].id: "residual"}


def test_one_dead_meter_on_a_switch_is_no_wrong_status():
    network, grid, points = bench("demo")
    points += [rtse.Point(f"r{phase}", "p", "line.recloser:1", phase, unit="kW") for phase in "abc"]
    values = noisy(grid, points, np.random.default_rng(0))
    values[-1] = 0
    result = rtse.Estimator(network, points).estimate(values)
    assert (blamed(result), result.inferred) == ({"rc": "residual"}, ())


def test_a_correction_lasts_until_the_switch_or_its_status_moves():
    network, grid, points, right = switched("demo", "line.tie", True)
    estimator, wrong = rtse.Estimator(network, points), np.append(right[:-1], 0)
    assert [blamed(estimator.estimate(v)) for v in (wrong, wrong, right, wrong)] == [
        *[{"s": "wrong_status"}] * 2,
        {},
        {"s": "wrong_status"},
    ]
    grid.switch("line.tie", False)
    grid.solve()
    result = estimator.estimate(grid.measure(points).values)
    assert (result.status, result.inferred) == ("ok", ())


def test_the_topology_can_be_trusted():
    network, _, points, values = switched("demo", "line.tie", True)
    values[-1] = 0
    result = rtse.Estimator(network, points, correct_topology=False).estimate(values)
    assert (result.inferred, result.status) == ((), "bad_data")


@pytest.mark.parametrize("how", ["silent", "absent", "stuck"])
def test_a_regulator_that_has_moved_unseen(how):
    network, grid, points = bench("demo")
    k = index_of(points, "reg-a_TAP")
    at, standing = points[k].at, grid.position(points[k])
    before = grid.measure(points).values
    grid.set_tap(at, standing - 6)
    grid.solve()
    values, kept = grid.measure(points).values, [j for j in range(len(points)) if j != k or how != "absent"]
    values[k] = before[k] = standing if how == "stuck" else np.nan
    estimator = rtse.Estimator(network, [points[j] for j in kept])
    result = estimator.estimate(values[kept])
    assert [(found.element, found.value) for found in result.inferred] == [(at, pytest.approx(standing - 6, abs=0.01))]
    assert blamed(result) == ({points[k].id: "wrong_tap"} if how == "stuck" else {})
    assert result.topology.taps[at] == standing - 6
    assert errors_pu(network, result.voltage, grid).max() < 1e-5
    back = estimator.estimate(before[kept])
    assert (back.status, len(back.inferred)) == ("ok", how == "silent")


def test_a_declared_tap_changer_in_a_balanced_grid():
    network, grid, points = bench("case118")
    grid.set_tap("branch.8", 5)
    grid.solve()
    points.append(rtse.Point("tap", "tap", "branch.8"))
    values = grid.measure(points).values
    assert errors_pu(network, rtse.Estimator(network, points).estimate(values).voltage, grid).max() < 1e-6
    values[-1] = np.nan
    result = rtse.Estimator(network, points).estimate(values)
    assert result.inferred[0].value == pytest.approx(5, abs=0.01)
    assert errors_pu(network, result.voltage, grid).max() < 1e-5


def test_a_tap_that_nothing_can_see_widens_the_sigmas_beyond_it():
    network, grid, starter = bench("demo")
    points = head_points(network, starter, 0.002)
    values = grid.measure(points).values
    hidden = np.where([point.kind == "tap" for point in points], np.nan, values)

    def added_pu(**options):
        known, unknown = (rtse.Estimator(network, points, **options).estimate(own) for own in (values, hidden))
        return np.sqrt(np.abs(unknown.vm_sigma_pu**2 - known.vm_sigma_pu**2))

    assert (added_pu(trust_model=True)[0], added_pu(trust_model=True).max()) == pytest.approx((0, 0.05), abs=0.005)
    assert 0.003 < added_pu().max() < 0.02  # its control holds the voltage within a band


@pytest.mark.parametrize(("name", "word"), [("demo", "line.t4-t5_PA"), ("case118", "bus.59_P"), ("case14", "bus.3_P")])
def test_a_reversed_sign(name, word):
    network, grid, points = bench(name)
    values, k = noisy(grid, points, np.random.default_rng(0)), index_of(points, word)
    values[k] *= -1
    assert blamed(rtse.Estimator(network, points).estimate(values)) == {points[k].id: "reversed_sign"}


def test_a_sign_decides_between_two_readings_that_only_check_each_other():
    network, grid, _ = bench("case14")
    points = [rtse.Point("v", "v", "bus.1", unit="pu"), rtse.Point("q", "q", "branch.1:1", unit="pu")]
    points += [rtse.Point(f"end {end}", "p", f"branch.1:{end}", sigma=0.01, unit="pu") for end in (1, 2)]
    for k in (2, 3):
        values = grid.measure(points).values
        values[k] *= -1
        result = rtse.Estimator(network, points, pseudo=False).estimate(values)
        assert blamed(result) == {points[k].id: "reversed_sign"}


@pytest.mark.parametrize("name", ["demo", "case118"])
@pytest.mark.parametrize("offset_deg", [-3, 30, 120])
def test_a_pmu_with_a_constant_angle_offset(name, offset_deg):
    network, grid, points = bench(name)
    device = next(point.id.partition("_")[0] for point in points if point.source == "pmu")
    its = [point.id.startswith(f"{device}_") for point in points]
    estimator, rng = rtse.Estimator(network, points), np.random.default_rng(0)
    for _ in range(2):
        result = estimator.estimate(noisy(grid, points, rng) * np.exp(1j * np.radians(offset_deg) * np.array(its)))
        assert blamed(result) == {point.id: "angle_offset" for point, mine in zip(points, its, strict=True) if mine}
        assert result.bad_data[0].angle_offset_deg == pytest.approx(offset_deg, abs=0.5)
        assert errors_pu(network, result.voltage, grid).max() < 0.005
    assert estimator.estimate(grid.measure(points).values).status == "ok"


@pytest.fixture
def three_meters():
    """One flow read three times over, the first time wrongly."""
    network, grid, _ = bench("traps.m")
    points = [rtse.Point(name, "p", "branch.2:1", sigma=0.001, unit="pu") for name in ("liar", "second", "third")]
    points += [rtse.Point("v", "v", "bus.7", unit="pu"), rtse.Point("q", "q", "branch.2:1", unit="pu")]
    true = grid.measure(points).values
    estimator, lying = rtse.Estimator(network, points, pseudo=False), true + np.array([0.05, 0, 0, 0, 0])
    assert blamed(estimator.estimate(lying)) == {"liar": "residual"}
    return estimator, true, lying


def test_a_known_liar_is_blamed_when_only_one_meter_is_left_to_contradict_it(three_meters):
    estimator, _, lying = three_meters
    lying[2] = np.nan
    (bad,) = estimator.estimate(lying).bad_data
    assert (bad.id, bad.alternatives) == ("liar", ())


def test_a_known_liar_is_not_believed_when_none_is_left(three_meters):
    estimator, true, lying = three_meters
    lying[1:3] = np.nan
    result = estimator.estimate(lying)
    assert (blamed(result), result.status) == ({"liar": "residual"}, "unobservable")
    assert blamed(estimator.estimate(true)) == {}


def test_it_is_remembered_while_silent_and_readmitted_when_it_agrees(three_meters):
    estimator, true, lying = three_meters
    assert blamed(estimator.estimate(np.append(np.nan, true[1:]))) == {}
    lying[1:3] = np.nan
    assert blamed(estimator.estimate(lying)) == {"liar": "residual"}
    result = estimator.estimate(true)
    assert (blamed(result), result.chi2.dof) == ({}, 2)


def test_memory_does_not_move_the_blame_for_a_new_error(three_meters):
    estimator, true, _ = three_meters
    true[1] += 0.05
    assert blamed(estimator.estimate(true)) == {"second": "residual"}

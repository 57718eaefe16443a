"""Pseudo-measurements and load allocation."""

import numpy as np
import pytest

import rtse
from benchmarks.accuracy.few_meters import head_points
from rtse_sim.truth import open_grid
from tests.networks import bench, errors_pu, noisy

FEEDER = """
new circuit.two basekv=12.47 bus1=head mvasc3=2000 mvasc1=2000
new linecode.oh r1=0.2 x1=0.4 r0=0.6 x0=1.2 c1=0 c0=0 units=km
new line.one bus1=head bus2=a linecode=oh length=1
new line.ab bus1=a bus2=b linecode=oh length=1
new line.two bus1=b bus2=c linecode=oh length=1
new line.cd bus1=c bus2=d linecode=oh length=1
new load.a bus1=a kv=12.47 xfkva=500 kwh=30000 kw=300 pf=0.9
new load.b bus1=b kv=12.47 xfkva=1500 kwh=10000 kw=300 pf=0.9
new load.c bus1=c kv=12.47 xfkva=500 kwh=20000 kw=300 pf=0.9
new load.d bus1=d kv=12.47 xfkva=500 kwh=20000 kw=300 pf=0.9
set voltagebases=[12.47]
calcvoltagebases
"""


def flow_meter(at):
    return [rtse.Point(f"{k}{ph} {at}", k, at, ph, unit=u) for ph in "abc" for k, u in (("p", "kW"), ("q", "kvar"))]


@pytest.fixture
def feeder(tmp_path):
    (tmp_path / "two.dss").write_text(FEEDER)
    network = rtse.load_network(tmp_path / "two.dss")
    return network, open_grid(tmp_path / "two.dss"), head_points(network, [], 0.002)


def loads_kw(result):
    return -np.reshape(result.to_dict()["injections"]["p_kw"], (-1, 3)).sum(axis=1)[1:]


@pytest.mark.parametrize(
    ("allocation", "shares"), [("nominal", [1, 1, 1, 1]), ("kva", [1, 3, 1, 1]), ("kwh", [3, 1, 2, 2])]
)
def test_the_head_meters_power_is_shared_out(feeder, allocation, shares):
    network, grid, points = feeder
    grid.scale_loads(np.full(4, 0.6))
    grid.solve()
    result = rtse.Estimator(network, points, allocation=allocation).estimate(grid.measure(points).values)
    np.testing.assert_allclose(loads_kw(result), 720 * np.array(shares) / sum(shares), rtol=0.04)
    assert result.pseudo_measurements == ("load.a", "load.b", "load.c", "load.d")


def test_each_zone_between_meters_has_its_own_level(feeder):
    network, grid, points = feeder
    points += flow_meter("line.two:1")
    grid.scale_loads(np.array([0.5, 0.5, 1.3, 1.3]))
    grid.solve()
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    np.testing.assert_allclose(loads_kw(result), [150, 150, 390, 390], rtol=0.02)
    assert result.status == "ok"


def test_kva_comes_from_the_service_transformer_where_a_load_gives_none(tmp_path):
    text = FEEDER.replace("new load.b bus1=b kv=12.47 xfkva=1500", "new load.b bus1=lv kv=0.48")
    more = "new transformer.t buses=[b lv] kvs=[12.47 0.48] kvas=[1500 1500] xhl=2\nset voltagebases=[12.47 0.48]"
    (tmp_path / "t.dss").write_text(text.replace("set voltagebases=[12.47]", more))
    network = rtse.load_network(tmp_path / "t.dss")
    points = head_points(network, [], 0.002)
    values = open_grid(tmp_path / "t.dss").measure(points).values
    state = rtse.Estimator(network, points, allocation="kva").estimate(values).to_dict()["injections"]
    assert sum(p for node, p in zip(state["node"], state["p_kw"], strict=True) if "lv." in node) == pytest.approx(
        -600, rel=0.02
    )


def test_an_allocation_that_the_model_has_no_figures_for():
    network, _, points = bench("traps.m")
    with pytest.raises(rtse.InputError, match="no load of traps has that figure"):
        rtse.Estimator(network, points, allocation="kwh")


@pytest.mark.parametrize("name", ["demo", "traps.m"])
def test_an_observable_problem_keeps_its_answer(name):
    network, grid, points = bench(name)
    values = noisy(grid, points, np.random.default_rng(0))
    values[next(k for k, point in enumerate(points) if point.kind == "p" and point.at[:3] != "vso")] = np.nan
    result = rtse.Estimator(network, points).estimate(values)
    assert (result.pseudo_measurements, result.pseudo.any()) == ((), False)
    np.testing.assert_array_equal(
        result.voltage, rtse.Estimator(network, points, pseudo=False).estimate(values).voltage
    )


def test_only_what_is_unmetered_is_guessed_and_the_output_says_what_rests_on_it(feeder):
    network, grid, points = feeder
    points += flow_meter("load.a:1") + flow_meter("load.b:1")
    grid.scale_loads(np.array([1, 1, 0.5, 1.5]))
    grid.solve()
    values = grid.measure(points).values
    result, without = (rtse.Estimator(network, points, pseudo=p).estimate(values) for p in (True, False))
    assert (result.status, without.status, result.pseudo_measurements) == ("ok", "partial", ("load.c", "load.d"))
    np.testing.assert_array_equal(result.pseudo, np.isnan(without.voltage))
    np.testing.assert_allclose(result.voltage[~result.pseudo], without.voltage[~result.pseudo], atol=1e-6)
    state = result.to_dict()
    flows, injections = state["flows"], state["injections"]
    assert {e for e, rests in zip(flows["element"], flows["pseudo"], strict=True) if rests} == {"line.cd"}
    assert {n[0] for n, rests in zip(injections["node"], injections["pseudo"], strict=True) if rests} == {"c", "d"}
    assert state["losses"]["pseudo"]


@pytest.mark.parametrize("level", [0.05, 6])
def test_readings_outrank_the_model_however_wrong_it_is(feeder, level):
    network, grid, points = feeder
    grid.scale_loads(np.full(4, level))
    grid.solve()
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert not any(bad.rejected for bad in result.bad_data)
    assert loads_kw(result).sum() == pytest.approx(1200 * level, rel=0.01)
    assert bool(result.warnings) == (level == 6)
    assert set(result.untestable) >= {point.id for point in points if point.kind == "p"}


def test_a_users_pseudo_point_gives_way_and_marks_what_rests_on_it(feeder):
    network, grid, points = feeder
    pseudo_injections = [
        rtse.Point(p.id, p.kind, p.at, p.phase, 5, unit=p.unit, source="pseudo")
        for n in "abcd"
        for p in flow_meter(f"load.{n}:1")
    ]
    nominal = grid.measure(pseudo_injections).values
    grid.scale_loads(np.full(4, 1.6))
    grid.solve()
    result = rtse.Estimator(network, points + pseudo_injections).estimate(
        np.append(grid.measure(points).values, nominal)
    )
    assert not any(bad.rejected for bad in result.bad_data)
    assert loads_kw(result).sum() == pytest.approx(1920, rel=0.02)
    assert result.pseudo[result.node_names.index("d.1")]


def test_a_bad_meter_is_still_caught_by_other_meters(feeder):
    network, grid, points = feeder
    points += flow_meter("line.one:1") + flow_meter("line.one:2")
    values = grid.measure(points).values
    values[3] *= 1.5
    assert [(b.id, b.rejected) for b in rtse.Estimator(network, points).estimate(values).bad_data] == [
        ("head pa", True)
    ]


def test_guesses_never_stand_in_for_a_voltage_reading(feeder):
    network, grid, points = feeder
    values = grid.measure(points).values
    values[:3] = np.nan
    assert rtse.Estimator(network, points).estimate(values).status == "unobservable"


def test_with_no_power_reading_the_sigmas_allow_for_any_time_of_day(feeder):
    network, grid, points = feeder
    grid.scale_loads(np.full(4, 0.3))
    grid.solve()
    result = rtse.Estimator(network, points[:3]).estimate(grid.measure(points[:3]).values)
    truth_deg = np.angle([grid.voltages()[name] for name in result.node_names], deg=True)
    assert (np.abs(np.angle(result.voltage, deg=True) - truth_deg) <= 2 * result.va_sigma_deg + 1e-9).all()


@pytest.mark.parametrize(
    "name", ["demo", "substation.dss", "four-wire.dss", "windings.dss", "ieee34-1", "ieee37", "ckt7"]
)
def test_any_feeder_from_its_head_meter(name):
    network, grid, starter = bench(name)
    points = head_points(network, starter, 0.002)
    grid.scale_loads(np.full(grid.movable, 0.8))
    grid.solve()
    result = rtse.Estimator(network, points).estimate(grid.measure(points).values)
    assert result.status == "ok"
    assert errors_pu(network, result.voltage, grid).max() < 0.01

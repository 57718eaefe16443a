"""The l1 estimator, bounds, two stages, and phasors alone."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import rtse
from rtse_sim.truth import open_grid
from tests.networks import bench, case_snapshot, errors_pu, index_of, noisy, shared


def phasor_points(network):
    """Every voltage, and the current at both ends of every branch that is in service."""
    places = [("v_phasor", f"bus.{name}") for name in network.node_names]
    branches = [e.name for e in network.elements if e.straight and e.closed.all()]
    places += [("i_phasor", f"{name}:{end}") for name in branches for end in (1, 2)]
    return [rtse.Point(f"{kind} {at}", kind, at, "", 0.002, 0.1, "pu", "pmu") for kind, at in places]


def phasor_matrix(network, points):
    """Those points as rows over the complex voltages, from the branches' own admittances."""
    matrix = np.zeros((len(points), len(network.node_names)), complex)
    for row, point in zip(matrix, points, strict=True):
        if point.kind == "v_phasor":
            row[network.node_names.index(point.at[4:])] = 1
        else:
            branch = network.elements[network.element_index[point.at[:-2]]]
            row[branch.nodes.ravel()] = branch.y_pu[int(point.at[-1]) - 1]
    return matrix


def phasor_residuals(matrix, values, voltage):
    """In sigmas, along each reading and across it, as a cvxpy expression."""
    along = cp.multiply(np.conj(values / abs(values)), matrix @ voltage)
    across_pu = np.where(abs(values) > 0.006, abs(values) * np.radians(0.1), 0.002)
    return cp.hstack([(cp.real(along) - abs(values)) / 0.002, cp.imag(along) / across_pu])


PLAIN = {"zero_injection": False, "fixed_reference": True, "keep_bad_data": True}


@pytest.mark.parametrize(
    ("options", "norm"),
    [
        ({}, cp.sum_squares),
        ({"method": "lav"}, cp.norm1),
        ({"bounds": ["angles"], "max_angle_deg": 14}, cp.sum_squares),
        ({"bounds": ["angles"], "max_angle_deg": 14, "method": "lav"}, cp.norm1),
    ],
)
def test_the_optimum_equals_cvxpys(options, norm):
    network, grid, _ = bench("case14")
    points = phasor_points(network)
    values = noisy(grid, points, np.random.default_rng(0))
    values[[3, 20, 41]] *= 1.2
    result = rtse.Estimator(network, points, **PLAIN, **options).estimate(values)

    voltage = cp.Variable(14, complex=True)
    objective, laws = (
        norm(phasor_residuals(phasor_matrix(network, points), values, voltage)),
        [cp.imag(voltage[0]) == 0],
    )
    if "bounds" in options:
        laws.append(cp.abs(cp.imag(voltage)) <= np.tan(np.radians(14)) * cp.real(voltage))
        assert np.angle(result.voltage, deg=True).min() == pytest.approx(-14, abs=1e-5)
        assert result.at_bounds
    least = cp.Problem(cp.Minimize(objective), laws).solve(solver="CLARABEL")
    np.testing.assert_allclose(result.voltage, voltage.value, atol=1e-5)
    voltage.value = result.voltage
    assert objective.value == pytest.approx(least, rel=1e-6)
    assert result.method == options.get("method", "wls")


def test_l1_on_powers_is_an_optimum_of_the_nonlinear_problem():
    network, points, values = case_snapshot("hybrid-5bus", ["scada"])
    values[index_of(points, "p3_2")] += 0.5
    result = rtse.Estimator(network, points, method="lav", **PLAIN).estimate(values)

    def residuals(x):
        voltage, flow, net = x[:5] + 1j * np.append(x[5:], 0), {}, np.zeros(5, complex)
        for branch in (e for e in network.elements if e.straight):
            ends = voltage[branch.nodes.ravel()]
            flow[f"{branch.name}:1"], flow[f"{branch.name}:2"] = power = ends * (branch.y_pu @ ends).conj()
            net[branch.nodes.ravel()] += power
        flow |= {f"bus.{k + 1}": net[k] for k in range(5)}
        parts = {
            "p": lambda at: flow[at].real,
            "q": lambda at: flow[at].imag,
            "v": lambda at: abs(voltage[int(at[4]) - 1]),
        }
        return np.array([(z.real - parts[p.kind](p.at)) / p.sigma for p, z in zip(points, values, strict=True)])

    x = np.concatenate([result.voltage.real, result.voltage.imag[:4]])
    step, jacobian = cp.Variable(9), scipy.optimize.approx_fprime(x, residuals, 1e-8)
    least = cp.Problem(cp.Minimize(cp.norm1(residuals(x) + jacobian @ step))).solve(solver="CLARABEL")
    assert np.abs(residuals(x)).sum() == pytest.approx(least, abs=1e-3)
    assert np.abs(residuals(x)).argmax() == index_of(points, "p3_2")


@pytest.mark.parametrize("name", ["demo", "four-wire.dss", "traps.m", "ieee37", "case118"])
@pytest.mark.parametrize("method", ["lav", "two-stage"])
def test_each_method_finds_the_truth_and_is_chosen_by_window(name, method):
    network, grid, points = bench(name)
    estimator, values = rtse.Estimator(network, points), grid.measure(points).values
    result = estimator.estimate(values, method=method)
    assert (result.status, result.method, estimator.estimate(values).method) == ("ok", method, "wls")
    assert errors_pu(network, result.voltage, grid).max() < 1e-5


@pytest.mark.parametrize("method", ["lav", "two-stage"])
def test_the_other_methods_sigmas_describe_their_errors(method):
    network, grid, points = bench("case14")
    estimator, rng = rtse.Estimator(network, points, method=method, trust_model=True), np.random.default_rng(0)
    truth = np.abs(list(grid.voltages().values()))
    results = [estimator.estimate(noisy(grid, points, rng)) for _ in range(120)]
    squares = np.mean([(r.vm_pu - truth) ** 2 for r in results]) / np.mean([r.vm_sigma_pu**2 for r in results])
    assert 0.7 < squares < 1.4


def test_l1_takes_over_where_rejecting_one_by_one_runs_out():
    network, grid, points = bench("case118")
    values, sigma = noisy(grid, points, np.random.default_rng(0)), grid.measure(points).sigma
    wrong = [k for k, point in enumerate(points) if point.kind == "v"][::3]
    values[wrong] += 40 * sigma[wrong]
    result = rtse.Estimator(network, points, max_rejections=2).estimate(values)
    assert {bad.id for bad in result.bad_data} == {points[k].id for k in wrong}
    assert "l1" in result.notes[0]
    assert not result.chi2.failed


@pytest.mark.parametrize(("bound", "element", "reading_kw"), [("loads", "load.", -3), ("der", "pvsystem.", 3)])
def test_a_load_does_not_generate_nor_a_der_draw(bound, element, reading_kw):
    network, grid, points = bench("demo")
    k = next(k for k, point in enumerate(points) if point.at.startswith(element) and point.kind == "p")
    name = points[k].at[:-2]
    grid.switch(name, False)
    grid.solve()
    points[k] = rtse.Point("x", "p", points[k].at, points[k].phase, 2.0, unit="kW")
    values = grid.measure(points).values
    values[k] = reading_kw

    def drawn_kw(**options):
        result = rtse.Estimator(network, points, **options).estimate(values)
        node = network.elements[network.element_index[name]].nodes[0, 0]
        return -result.to_dict()["injections"]["p_kw"][node], result.at_bounds

    free_kw, (held_kw, held) = drawn_kw()[0], drawn_kw(bounds=[bound])
    assert free_kw * reading_kw > 1
    assert name in held
    assert held_kw == pytest.approx(0, abs=1e-3)


def test_a_der_stays_within_its_rating():
    network, grid, points = bench("demo")
    array = next(e for e in network.elements if e.name.startswith("pvsystem."))
    points = [
        p for p in points if not (p.kind in ("p", "q", "i", "i_phasor") and p.at.startswith(("line.", "vsource.")))
    ]
    values, mine = grid.measure(points).values, [p.at == f"{array.name}:1" and p.kind == "p" for p in points]
    values[mine] = -1050 * array.rating_mva / sum(mine)
    result = rtse.Estimator(network, points, bounds=["der"], keep_bad_data=True).estimate(values)
    injected_kw = np.array(result.to_dict()["injections"]["p_kw"])[array.nodes[array.nodes >= 0]].sum()
    assert result.at_bounds == (array.name,)
    assert injected_kw == pytest.approx(1000 * array.rating_mva, rel=1e-4)


def test_bounds_that_are_not_reached_change_nothing():
    network, grid, points = bench("demo")
    values = noisy(grid, points, np.random.default_rng(0))
    result = rtse.Estimator(network, points, bounds=["angles", "loads", "der"]).estimate(values)
    assert result.at_bounds == ()
    np.testing.assert_allclose(result.voltage, rtse.Estimator(network, points).estimate(values).voltage, atol=1e-7)


def test_the_hybrid_solves_where_scada_alone_cannot():
    network, points, values = case_snapshot("hybrid-5bus")
    values[[p.source == "scada" and p.id not in ("v5", "p3_5", "q3_5") for p in points]] = np.nan
    scada = np.where([p.source == "scada" for p in points], values, np.nan)
    estimator, grid = rtse.Estimator(network, points, pseudo=False), open_grid(shared("cases/hybrid-5bus/network.m"))
    assert estimator.estimate(scada).status == "partial"
    result = estimator.estimate(values)
    assert result.status == "ok"
    assert errors_pu(network, result.voltage, grid).max() < 0.002
    fallen_back = estimator.estimate(values, method="two-stage")
    assert (fallen_back.method, len(fallen_back.notes)) == ("wls", 1)


@pytest.mark.parametrize("turn_deg", [0, 170])
def test_phasors_alone_take_one_solve_and_equal_the_iteration(turn_deg):
    network, grid, _ = bench("case118")
    points = [*phasor_points(network), rtse.Point("idle", "v", "bus.1", sigma=1e6, unit="pu")]
    values = noisy(grid, points, np.random.default_rng(0)) * np.exp(1j * np.radians(turn_deg))
    values[-1] = 1
    iterated = rtse.Estimator(network, points).estimate(values)
    values[-1] = np.nan
    linear = rtse.Estimator(network, points).estimate(values)
    assert linear.iterations == 1 < iterated.iterations
    np.testing.assert_allclose(linear.voltage, iterated.voltage, atol=1e-7)
    np.testing.assert_allclose(linear.vm_sigma_pu, iterated.vm_sigma_pu, rtol=1e-3)

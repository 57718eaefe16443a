"""The planners against known minima, exhaustive search, the estimator and OpenDSS."""

import itertools
import json

import numpy as np
import pytest

import rtse
from benchmarks.accuracy import placement
from rtse.network.topology import Topology
from rtse.placement import meters
from rtse.placement.meters import Accuracy, CandidateLines, searched
from rtse.placement.plans import Constraints
from rtse.placement.pmu import place_pmus, unobserved
from rtse.placement.pq import Request, place_pq
from rtse_sim.truth import open_grid
from tests.networks import DATA, errors_pu, network_of, noisy, path_of, shared

# Without options; with zero injections; surviving a loss; both. As in the literature on these cases.
MINIMA = {"case14": (4, 3, 9, 7), "case118": (32, 28, 68, 61), "case300": (87, 68, 202, 156)}
OPTIONS = [(False, False), (True, False), (False, True), (True, True)]


def test_two_pmus_on_the_five_bus_case(command):
    assert len(json.loads(command("place", "pmu", shared("cases/hybrid-5bus/network.m"), "--json")[1])["sites"]) == 2


@pytest.mark.parametrize("name", MINIMA)
def test_the_known_minima(name):
    assert (
        tuple(len(place_pmus(network_of(name), Constraints(), *options).sites) for options in OPTIONS) == MINIMA[name]
    )


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("name", ["case14", "case118", "ieee13", "ieee37", "four-wire.dss", "demo"])
def test_the_estimator_finds_the_truth_from_a_plan(name, options):
    network, grid = network_of(name), open_grid(path_of(name))
    plan = place_pmus(network, Constraints(), *options)
    if plan.status == "infeasible":  # a delta's far side can be read from that side alone
        assert (options[1], name[:4] != "case", len(plan.uncovered) < 4) == (True, True, True)
        return
    estimator = rtse.Estimator(network, plan.points, pseudo=False, zero_injection=options[0])
    values, device = grid.measure(plan.points).values, np.array([point.id.partition("_")[0] for point in plan.points])
    for lost in np.unique(device)[:25] if options[1] else [""]:
        result = estimator.estimate(np.where(device == lost, np.nan, values))
        assert result.status == "ok"
        assert errors_pu(network, result.voltage, grid).max() < 1e-5


def test_costs_and_forbidden_sites_against_exhaustive_search():
    network, costs = network_of("case14"), np.random.default_rng(0).integers(1, 9, 14)
    near = np.eye(14, dtype=bool)
    for one, other in (element.nodes.ravel() for element in network.elements if element.straight):
        near[one, other] = near[other, one] = True
    plans = np.array([x for x in itertools.product((0, 1), repeat=14) if not (x[1] or x[8])])
    plan = place_pmus(
        network, Constraints(forbidden=["2", "Bus.9"], costs={f"{k + 1}": cost for k, cost in enumerate(costs)})
    )
    assert plan.cost == (plans @ costs)[(plans @ near).all(axis=1)].min()
    assert not {"2", "9"} & set(plan.sites)


def test_existing_pmus_count_for_what_they_read():
    network = network_of("case14")
    whole = place_pmus(network, Constraints()).points
    assert place_pmus(network, Constraints(existing=whole)).sites == []
    voltages = [point for point in whole if point.kind == "v_phasor"]
    plan = place_pmus(network, Constraints(existing=voltages))
    assert plan.sites
    assert unobserved(network, [*voltages, *plan.points], zero_injection=False) == []
    assert len({point.id for point in (*voltages, *plan.points)}) == len(voltages) + len(plan.points)


def test_an_infeasible_request_names_the_buses(command):
    options = "place", "pmu", path_of("case14"), "--forbid", "7", "--forbid", "8"
    code, out, _ = command(*options, "--json")
    assert (code, json.loads(out)["status"], json.loads(out)["uncovered"], json.loads(out)["sites"]) == (
        1,
        "infeasible",
        ["8"],
        [],
    )
    assert command(*options, "--zero-injection")[0] == 0


def test_a_solver_that_is_stopped_reports_its_gap():
    plan = place_pmus(network_of("case1354pegase"), Constraints(time_limit_s=0.001), zero_injection=True)
    assert (plan.status, 0 < plan.figures["gap"] <= 1) == ("time_limit", True)


@pytest.fixture(scope="module")
def siting():
    return CandidateLines(network_of("ieee37"), Constraints(), Accuracy())


def test_three_meters_on_ieee_37_are_the_exhaustive_optimum(siting):
    total_pu, best = placement.exhaustive(siting, 3)
    plan, by_mvmo = (searched(siting, Constraints(), 3, search=search) for search in ("exchange", "mvmo"))
    assert set(plan.sites) == set(network_of("ieee37").element_names[siting.lines[list(best)]])
    assert total_pu <= by_mvmo.figures["steps"][-1]["sum_sigma_pu"] + 1e-9 < 1.02 * total_pu
    assert by_mvmo == searched(siting, Constraints(), 3, search="mvmo")


def test_a_low_rank_update_equals_a_new_factorisation():
    """With every line already marked as metered, so that both have the same zones of load."""
    network = network_of("ieee13")
    siting = CandidateLines(network, Constraints(), Accuracy())
    everything = [*siting.head, *(point for own in siting.candidates for point in own if point.kind != "v")]
    vague = [
        rtse.Point(f"vague {p.id}", p.kind, p.at, p.phase, 1e9, unit=p.unit) for p in everything[len(siting.head) :]
    ]
    base, more = [*siting.head, *vague], [*siting.candidates[2], *siting.candidates[6]]
    updated, fresh = (
        meters.Deviations(Topology(network), points, siting.candidates, siting.watched, siting.options)
        for points in (base, base + more)
    )
    np.testing.assert_allclose(updated.sigmas_pu([2, 6]), fresh.sigmas_pu([]), rtol=1e-3)
    assert updated.totals_with([2], np.array([6])) == pytest.approx(updated.total_pu([2, 6]))


def test_the_shortlist_loses_little(monkeypatch):
    siting = CandidateLines(network_of("ieee123"), Constraints(), Accuracy())
    exact = searched(siting, Constraints(), 4).figures["steps"][-1]["sum_sigma_pu"]
    monkeypatch.setattr(meters, "_SCORED", 10)
    assert searched(siting, Constraints(), 4).figures["steps"][-1]["sum_sigma_pu"] < 1.01 * exact


def test_the_predicted_deviations_against_opendss():
    predicted, found = placement.monte_carlo(150)
    assert np.median(found / predicted) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("search", ["exchange", "mvmo"])
def test_a_budget_and_forbidden_lines(search):
    constraints = Constraints(forbidden=["line.l2?"], costs={"line.*": 5, "line.l1?": 2})
    siting = CandidateLines(network_of("ieee37"), constraints, Accuracy())
    plan = searched(siting, constraints, 10, budget=9, search=search)
    assert (7 < plan.cost <= 9, any(site[:7] == "line.l2" and len(site) == 8 for site in plan.sites)) == (True, False)
    assert searched(siting, constraints, 3, budget=1, search=search).status == "infeasible"


def test_power_quality_meters_on_fresh_faults():
    _, (_, count, seen, *_) = placement.pq_plans("IEEE 34", 150, 1, refine=False)
    assert (count, float(seen[:-1]) >= 99) == (8, True)


def test_a_cover_its_minimum_and_what_each_loss_costs():
    network = network_of("demo")
    plan = place_pq(network, Constraints(), Request([(1.0, Topology(network))]))
    figures = plan.figures
    assert (plan.status, figures["points_covered"], plan.uncovered) == ("ok", 1, [])
    assert len(plan.sites) >= figures["fewest_for_sensing"] == np.ceil(1.4 * np.log(figures["fault_points"]))
    assert min(row["points_covered"] for row in figures["with_one_lost"]) < 1
    assert place_pq(network, Constraints(existing=plan.points), Request([(1.0, Topology(network))])).sites == []


def test_a_section_that_only_another_topology_feeds(command, tmp_path):
    (tmp_path / "a.dss").write_text(f'redirect "{path_of("demo")}"\nopen line.recloser 1')
    north = {f"n{k}" for k in range(7)} | {"farm3", "hill2"}
    alone, both = (
        set(json.loads(command("place", "pq", tmp_path / "a.dss", *more, "--json")[1])["sites"])
        for more in ([], ["--topology", "0.3:line.tie"])
    )
    assert (bool(alone & north), bool(both & north)) == (False, True)


def test_fault_points_that_no_allowed_site_covers(command):
    code, out, _ = command("place", "pq", path_of("demo"), "--forbid", "*", "--json")
    assert (code, "line.s5-s6 at 8%" in json.loads(out)["uncovered"]) == (1, True)


@pytest.mark.long
def test_refining_adds_meters_where_the_sag_estimator_errs():
    network = network_of("substation.dss")
    plain = place_pq(network, Constraints(), Request([(1.0, Topology(network))], probability=0.5))
    plan = place_pq(
        network,
        Constraints(),
        Request([(1.0, Topology(network))], probability=0.5, most=len(plain.sites) + 1, refine=True),
    )
    assert plan.figures["sag_error_pu"]["after"] < plan.figures["sag_error_pu"]["before"]
    assert plan.figures["points_covered"] == 1


def test_the_daemon_loads_what_the_three_planners_write_in_turn(command, tmp_path):
    model, existing = DATA / "substation.dss", []
    for planner in ("meters", "pq", "pmu"):
        files = "--output", tmp_path / f"{planner}.csv", "--plot", tmp_path / f"{planner}.png"
        code, out, _ = command("place", planner, model, *existing, *files)
        assert (code, "new sites" in out, (tmp_path / f"{planner}.png").exists()) == (0, True, True)
        existing = ["--existing", files[1]]
    (tmp_path / "site.toml").write_text(f"name = 'a'\nnetwork = '{model}'\npoints = 'pmu.csv'")
    assert json.loads(command("check", tmp_path / "site.toml", "--json")[1])["observable"]
    points, grid = rtse.read_snapshot(tmp_path / "pmu.csv").points, open_grid(model)
    result = rtse.Estimator(network_of("substation.dss"), points).estimate(
        noisy(grid, points, np.random.default_rng(0))
    )
    assert errors_pu(network_of("substation.dss"), result.voltage, grid).max() < 0.01
    assert command("place", "pmu", model, "--output", tmp_path / "pmu.csv")[0] == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["pmu", "--forbid", "w11"], "Did you mean 'bus.w1'"),
        (["pq", "--fault-ohm", "1,2,3,4"], "not a mean"),
        (["pq", "--topology", "0.7:line.recloser", "--topology", "0.7:line.recloser"], "more than 1"),
        (["pq", "--topology", "line.recloser"], "no weight"),
        (["meters", "--forbid", "*"], "no line left"),
        (["meters", "--budget", "-1"], "--budget"),
    ],
)
def test_bad_options(command, options, message):
    code, out, error = command("place", options[0], DATA / "substation.dss", *options[1:])
    assert (code, out, message in error) == (2, "", True)


def test_faults_too_weak_for_any_sag(command):
    code, _, error = command("place", "pq", path_of("case14"), "--fault-ohm", "99999")
    assert (code, "makes a sag" in error) == (2, True)

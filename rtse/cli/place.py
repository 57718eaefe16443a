"""rtse place"""

import math
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

import rtse
from rtse.cli.output import (
    NO_RESULT,
    AsJson,
    NetworkFile,
    print_columns,
    print_json,
    progress_bar,
    refuse_to_overwrite,
    some,
    writing,
)
from rtse.errors import bad_input, suggest

if TYPE_CHECKING:
    from rtse.network.topology import Topology
    from rtse.placement.plans import Constraints, Plan

app = typer.Typer(no_args_is_help=True, help="Plan where to put meters.")
Existing = Annotated[Path | None, typer.Option(help="A points table of the meters that there are.")]
Forbid = Annotated[list[str] | None, typer.Option(help="A site that gets no meter; may hold *, and be repeated.")]
Costs = Annotated[Path | None, typer.Option(help="A table of site and cost. Others cost 1.")]
Seed = Annotated[int, typer.Option(min=0)]
TimeLimit = Annotated[float, typer.Option(min=0.001, max=1e9, help="Seconds for the search.")]
Output = Annotated[Path | None, typer.Option(help="Write the existing and the new points to this table.")]
Plot = Annotated[Path | None, typer.Option(help="Draw the plan into this file.")]
Count = Annotated[int | None, typer.Option(min=1, help="So many new meters.")]


class Search(StrEnum):
    EXCHANGE = "exchange"
    MVMO = "mvmo"


class _Common(NamedTuple):
    network: Path
    existing: Path | None
    forbid: list[str] | None
    costs: Path | None
    seed: int
    time_limit: float
    output: Path | None
    plot: Path | None
    as_json: bool


def _run(given: _Common, planner: "Callable[[rtse.Network, Constraints], Plan]", *numbers: float | None) -> None:
    from rtse.placement.plans import Constraints, read_costs
    from rtse.telemetry.snapshots import write_snapshot

    if any(number is not None and math.isnan(number) for number in (given.time_limit, *numbers)):
        raise bad_input("an option is not a number", "Give each one a value")
    if given.output:
        refuse_to_overwrite(given.output)
    existing = rtse.read_snapshot(given.existing).points if given.existing else ()
    costs, network = read_costs(given.costs) if given.costs else {}, rtse.load_network(given.network)
    with progress_bar() as progress:
        plan = planner(
            network, Constraints(existing, given.forbid or (), costs, given.seed, given.time_limit, progress)
        )
    found = plan.status == "ok" or bool(plan.sites)
    print_json(plan.to_dict()) if given.as_json else _print_plan(plan.to_dict(), found)
    if not found:
        raise typer.Exit(NO_RESULT)
    if given.output:
        with writing(given.output):
            write_snapshot(given.output, [*existing, *plan.points])
    if given.plot:
        from rtse.placement.plot import plot_plan

        plot_plan(network, plan, existing, given.plot)


@app.command()
def pmu(
    network: NetworkFile,
    zero_injection: Annotated[bool, typer.Option("--zero-injection", help="Count on the nodes with no load.")] = False,
    survive_loss: Annotated[bool, typer.Option("--survive-loss", help="Stay observable without any one PMU.")] = False,
    existing: Existing = None,
    forbid: Forbid = None,
    costs: Costs = None,
    seed: Seed = 1,
    time_limit: TimeLimit = 60.0,
    output: Output = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The fewest or cheapest PMUs that observe the whole network."""
    from rtse.placement.pmu import place_pmus

    given = _Common(network, existing, forbid, costs, seed, time_limit, output, plot, as_json)
    _run(given, lambda model, constraints: place_pmus(model, constraints, zero_injection, survive_loss))


@app.command()
def meters(
    network: NetworkFile,
    count: Annotated[int | None, typer.Option("--count", "-k", min=1, help="So many new meters; 3 by default.")] = None,
    budget: Annotated[float | None, typer.Option(min=0, help="The most that they may cost together.")] = None,
    method: Annotated[Search, typer.Option(help="Greedy with exchange, or MVMO.")] = Search.EXCHANGE,
    evaluations: Annotated[int, typer.Option(min=1, help="Of MVMO.")] = 500,
    voltage_sigma: Annotated[float, typer.Option(min=1e-6, max=1, help="Of a new meter, in pu.")] = 0.002,
    power_sigma: Annotated[float, typer.Option(min=1e-6, max=1, help="Likewise, as a share of the flow.")] = 0.02,
    load_sigma: Annotated[float, typer.Option(min=1e-3, max=10, help="Of an unmetered load, as its share.")] = 0.2,
    existing: Existing = None,
    forbid: Forbid = None,
    costs: Costs = None,
    seed: Seed = 1,
    time_limit: TimeLimit = 300.0,
    output: Output = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The line meters that most lower the summed standard deviation of the voltages."""
    from rtse.placement.meters import Accuracy, CandidateLines, searched

    def planner(model: "rtse.Network", constraints: "Constraints") -> "Plan":
        constraints.progress("Estimating with the existing meters", 0)
        siting = CandidateLines(model, constraints, Accuracy(voltage_sigma, power_sigma, load_sigma))
        most = count or (3 if budget is None else siting.lines.size)
        return searched(siting, constraints, most, math.inf if budget is None else budget, method.value, evaluations)  # type: ignore[arg-type]

    given = _Common(network, existing, forbid, costs, seed, time_limit, output, plot, as_json)
    _run(given, planner, budget, voltage_sigma, power_sigma, load_sigma)


@app.command()
def pq(
    network: NetworkFile,
    count: Count = None,
    probability: Annotated[float, typer.Option(min=0.01, max=1, help="Of one meter seeing a point's events.")] = 0.95,
    fault_ohm: Annotated[list[str] | None, typer.Option(help="MEAN[,SIGMA[,WEIGHT]]; may be repeated.")] = None,
    topology: Annotated[
        list[str] | None, typer.Option(help="WEIGHT:ELEMENT,...: with these switched over, for that share of the time.")
    ] = None,
    refine: Annotated[bool, typer.Option("--refine", help="Move and add meters to cut the estimator's error.")] = False,
    existing: Existing = None,
    forbid: Forbid = None,
    costs: Costs = None,
    seed: Seed = 1,
    time_limit: TimeLimit = 60.0,
    output: Output = None,
    plot: Plot = None,
    as_json: AsJson = False,
) -> None:
    """The power-quality meters that see the sags and swells of every fault point."""
    from rtse.placement.pq import Request, place_pq
    from rtse.placement.reach import USUAL_OHMS

    def planner(model: "rtse.Network", constraints: "Constraints") -> "Plan":
        return place_pq(
            model, constraints, Request(_topologies(model, topology or []), ohms, probability, count, refine)
        )

    ohms = [_resistance(text) for text in fault_ohm or ()] or USUAL_OHMS
    _run(_Common(network, existing, forbid, costs, seed, time_limit, output, plot, as_json), planner, probability)


def _resistance(text: str) -> tuple[float, float, float]:
    try:
        mean, sigma, weight = [*map(float, text.split(",")), *[0.0, 1.0][text.count(",") :]]
        if 0 <= mean < 1e6 and 0 <= sigma < 1e6 and 0 < weight < 1e6:
            return mean, sigma, weight
    except ValueError:
        pass
    raise bad_input(f"--fault-ohm {text} is not a mean, a sigma and a weight", "Write it like 25,5,0.65")


def _topologies(network: "rtse.Network", texts: list[str]) -> "list[tuple[float, Topology]]":
    """The model's own has the weight that is left."""
    from rtse.network.topology import Topology

    found, wires = [], network.conductors
    for text in texts:
        (weight, _, names), closed = text.lower().partition(":"), wires.closed.copy()
        if not weight.replace(".", "", 1).isdecimal() or not float(weight):
            raise bad_input(f"--topology {text} begins with no weight", "Write it like 0.1:line.sw4,line.sw7")
        for name in map(str.strip, names.split(",")):
            if name not in network.element_index:
                raise bad_input(
                    f"the network has no element '{name}'", suggest(name, network.element_index, "Write CLASS.NAME")
                )
            own = wires.of(network.element_index[name])
            closed[own] = not wires.closed[own].all()
        found.append((float(weight), Topology(network, closed)))
    if (left := 1 - sum(weight for weight, _ in found)) < -1e-9:
        raise bad_input("the topologies' weights add up to more than 1", "Give each its share of the time")
    return [(left, Topology(network))] * (left > 1e-9) + found


def _print_plan(plan: dict[str, Any], found: bool) -> None:
    print_columns(plan.get("steps", []), site="", sum_sigma_pu=".4f", worst_sigma_pu=".5f", fall=".1%")
    shares = dict.fromkeys(("sags_seen", "swells_seen", "points_covered"), ".2%")
    if "sags_seen" in plan:
        print_columns(
            [plan | {"lost": "none"}, *(row | {"lost": row["site"]} for row in plan["with_one_lost"])],
            lost="",
            **shares,
        )
    print(f"Status: {plan['status']}" + (f", with a gap of {plan['gap']:.2%}" if plan.get("gap", 0) > 1e-5 else ""))
    if found:
        print(f"{len(plan['sites'])} new sites, at a cost of {plan['cost']:g}: {', '.join(plan['sites']) or 'none'}")
    if nodes := plan.get("nodes"):
        print("Of {live} live nodes, PMUs read {read}, and {read_twice} twice; before, {read_before}.".format(**nodes))
    if error := plan.get("sag_error_pu"):
        print(f"The sag estimator's mean error goes from {error['before']:.4f} to {error['after']:.4f} pu.")
    if plan["uncovered"]:
        print(f"Not covered: {some(plan['uncovered'], 30)}")
    for warning in plan["warnings"]:
        print(f"Note: {warning}")

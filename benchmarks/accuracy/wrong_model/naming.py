"""Whether the estimator names what is wrong: a bad meter among wrong lines, and a wrong off-load tap."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import rtse
from benchmarks.accuracy.wrong_model.cases import Case, Run, analogue_points, make_case
from benchmarks.accuracy.wrong_model.meterings import voltmeters
from benchmarks.accuracy.wrong_model.models import model_of
from benchmarks.accuracy.wrong_model.scores import estimate
from rtse.network.model import GROUND, Role
from rtse.numerics.sparse import components
from rtse.telemetry.points import split_at
from rtse_sim.mismatch import Mismatch

_GROSS_SIGMAS = 20
_MOST_DRAWS = 10


class Naming(NamedTuple):
    subject: str  # what was made wrong
    named: bool
    listed: bool  # named, or given as an alternative to what was
    good_rejected: int


def _with_error(case: Case, point: int, sigmas: float) -> Case:
    values = case.values.copy()
    values[point] += sigmas * case.sigma[point]
    return replace(case, values=values)


def gross_error(run: Run) -> Naming | None:
    """A 20-sigma error in a redundant reading, with the lines 5-10% off. None if no such reading was drawn.

    A reading is redundant if, with an exact model, classical least squares rejects it for that error, rejects
    nothing else, and offers no alternative.
    """
    exact, rng = make_case(run._replace(error="none")), np.random.default_rng([run.seed, 4])
    sigmas = _GROSS_SIGMAS * rng.choice([-1, 1])
    scalars = [k for k, point in enumerate(exact.points) if point.kind in ("v", "p", "q")]
    for point in rng.permutation(scalars)[:_MOST_DRAWS]:
        name, classical = exact.points[point].id, estimate(_with_error(exact, point, sigmas), trust_model=True)
        if [(found.id, found.alternatives) for found in classical.bad_data if found.rejected] == [(name, ())]:
            result = estimate(_with_error(make_case(run._replace(error="lines")), point, sigmas))
            named = any(found.id == name for found in result.bad_data)
            return Naming(
                name,
                named,
                named or any(name in found.alternatives for found in (*result.bad_data, *result.model_errors)),
                sum(found.rejected and found.id != name for found in result.bad_data),
            )
    return None


def _source_bus(network: rtse.Network) -> int:
    return int(network.node_bus[next(e for e in network.elements if e.role == Role.SOURCE).nodes.max()])


def voltmeters_behind(network: rtse.Network, transformer: int, points: Sequence[rtse.Point]) -> int:
    """Those on the buses that it alone joins to the source. In a mesh it cuts none off, and all of them count."""
    wires = network.conductors
    joining = (wires.node != GROUND) & wires.closed & (wires.role == Role.BRANCH) & (wires.element != transformer)
    buses = len(network.bus_names)
    part = components(
        buses + len(network.elements), network.node_bus[wires.node[joining]], buses + wires.element[joining]
    )
    behind = part[:buses] != part[_source_bus(network)]
    places = {f"bus.{network.bus_names[bus]}" for bus in np.flatnonzero(behind if behind.any() else ~behind)}
    return sum(point.kind == "v" and point.at in places for point in points)


def wrong_tap(run: Run) -> Naming | None:
    """One off-load tap is 2.5% off, with two or more voltmeters behind it. None if no transformer has them."""
    model, points = model_of(run.network, run.condition), analogue_points(run)
    # With no voltmeter before it, a substation transformer's tap is the same thing as the supply's voltage.
    supply = [] if model.balanced else voltmeters("SUPPLY", f"bus.{model.bus_names[_source_bus(model)]}")
    fixed = [k for k, element in enumerate(model.elements) if element.taps and not element.is_regulator]
    for transformer in np.random.default_rng([run.seed, 4]).permutation(fixed):
        if voltmeters_behind(model, transformer, points) >= 2:
            name = model.elements[transformer].name
            result = estimate(make_case(run, Mismatch(tap_names=(name,)), supply))
            findings = (*result.model_errors, *result.bad_data)
            named = any(found.kind == "tap" and split_at(found.subject)[0] == name for found in result.model_errors)
            offered = any(split_at(other)[0] == name for found in findings for other in found.alternatives)
            return Naming(name, named, named or offered, sum(found.rejected for found in result.bad_data))
    return None

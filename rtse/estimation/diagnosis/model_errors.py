"""What is wrong with the model, in its own names."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rtse.estimation.diagnosis.assessment import Blamed, Parameter
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.priors.kinds import SHARED, Kind
from rtse.estimation.priors.parameters import Parameters, parameters_of
from rtse.estimation.priors.uncertainty import CLASS_SIGMA
from rtse.network.model import Network

# Each class's subject, and what is wrong with it or with one of its members.
_WORDS = {
    Kind.ALL_LINES: ("lines", "impedance"),
    Kind.LINE_TYPE: ("line types", "impedance"),
    Kind.LINE: ("lines", "impedance"),
    Kind.ALL_CHARGING: ("lines", "charging"),
    Kind.CHARGING: ("lines", "charging"),
    Kind.TRANSFORMER: ("transformers", "impedance"),
    Kind.ALL_MAGNETISING: ("transformers", "magnetising"),
    Kind.MAGNETISING: ("transformers", "magnetising"),
    Kind.DEVICE_ANGLE: ("phasor devices", "angle"),
    Kind.MISSING_LOAD: ("empty buses", "load"),
    Kind.SUPPLY: ("supply", "unbalance"),
    Kind.VOLTMETERS: ("voltmeters", "noise"),
    Kind.FLOW_METERS: ("flow meters", "noise"),
    Kind.ANGLE_METERS: ("phasor angles", "noise"),
    Kind.PSEUDO_POINTS: ("pseudo points", "noise"),
    Kind.OFF_LOAD_TAP: ("transformers", "tap"),
    Kind.SHUNT: ("shunts", "admittance"),
}
_SHOWN = 2.0  # sigmas from the model's value, for one type of line among several


@dataclass(frozen=True)
class ModelError:
    """docs/state.md gives the unit of each kind's `value` and `sigma`."""

    subject: str  # an element, a bus or a group
    kind: str
    value: float
    sigma: float
    alternatives: tuple[str, ...] = ()

    def __str__(self) -> str:
        what, is_spread = self.kind.removesuffix("_spread"), self.kind.endswith("_spread")
        words = {
            "tap": f"the tap of {self.subject} is {100 * (self.value - 1):+.1f}% from the model's",
            "magnetising": f"the magnetising current of {self.subject} is off by {self.value:+.1f}% of rating",
            "angle": f"the phasors at {self.subject} are {self.value:+.2f} degrees ahead",
            "load": f"there is {self.value:.3g} kW of load at {self.subject} that the model lacks",
            "unbalance": f"the supply's phases are unbalanced by {100 * self.value:.1f}%",
            "noise": f"the {self.subject} are {self.value:.1f} times as noisy as their sigmas say",
            "no_supply": f"the section of {self.subject} is live, but the model has no supply for it",
        }.get(what, f"the {what} of {self.subject} is {self.value:.2f} times the model's")
        if is_spread:
            units = {"angle": f"{self.value:.2f} degrees", "magnetising": f"{self.value:.1f}% of rating"}
            off = units.get(what, f"{self.value:.0%}")
            words = f"the {what} of the {self.subject} is off by about {off} each"
        return f"{words} (or look at {', '.join(self.alternatives[:3])})" if self.alternatives else words


def class_subject(kind: Kind) -> str:
    return _WORDS[kind][0]


def subject_of(parameters: Parameters, k: int) -> str:
    network, kind = parameters.network, Kind(parameters.class_of[k])
    if kind == Kind.LINE_TYPE:
        return f"lines like {network.element_names[parameters.element[k]]}"
    if parameters.element[k] >= 0:
        return str(network.element_names[parameters.element[k]])
    return (
        f"bus.{network.bus_names[network.node_bus[parameters.node[k]]]}"
        if parameters.node[k] >= 0
        else class_subject(kind)
    )


def missing_supplies(network: Network, supplied: Sequence[int]) -> Iterator[ModelError]:
    for bus in dict.fromkeys(network.node_bus[list(supplied)].tolist()):
        yield ModelError(f"bus.{network.bus_names[bus]}", "no_supply", math.nan, math.nan)


def model_errors(solution: Solution, instead_of: Callable[[Blamed], tuple[str, ...]]) -> Iterator[ModelError]:
    model, hypothesis = solution.model, solution.hypothesis
    parameters = parameters_of(model.meters)
    yield from missing_supplies(model.meters.network, hypothesis.supplied)
    for kind in map(Kind, np.flatnonzero(hypothesis.uncertainty.widths).tolist()):
        if kind in SHARED:
            for k in np.flatnonzero(parameters.class_of == kind)[: None if kind == Kind.LINE_TYPE else 1].tolist():
                value, sigma = solution.estimate_of(k)
                if kind != Kind.LINE_TYPE or abs(value) > _SHOWN * sigma:
                    yield _of_parameter(solution, parameters, k, instead_of(kind))
        elif kind != Kind.PSEUDO_POINTS or (model.meters.is_pseudo & ~model.meters.is_stand_in).any():
            yield _of_class(solution, parameters, kind, instead_of(kind))
    loads: dict[str, ModelError] = {}
    for k in dict.fromkeys([*hypothesis.uncertainty.free, *hypothesis.uncertainty.settings]):
        if k in parameters.on_load or (k in parameters.switched and k in hypothesis.uncertainty.settings):
            continue  # these move by themselves, and are `inferred`
        error = _of_parameter(solution, parameters, k, instead_of(Parameter(k)))
        if error.kind != "load":
            yield error
        elif other := loads.get(error.subject):  # another phase of the same bus
            total, sigma = error.value + other.value, math.hypot(error.sigma, other.sigma)
            loads[error.subject] = ModelError(error.subject, "load", total, sigma, other.alternatives)
        else:
            loads[error.subject] = error
    yield from loads.values()


def _of_parameter(solution: Solution, parameters: Parameters, k: int, alternatives: tuple[str, ...]) -> ModelError:
    what, (estimate, sigma) = _WORDS[Kind(parameters.class_of[k])][1], solution.estimate_of(k)
    value, scale = 1 + estimate.real, 1.0
    if what == "tap":
        value *= parameters.ratio(k, solution.topology) / parameters.ratio(k, solution.problem.solver.topology)
    elif what == "magnetising":
        value, scale = estimate.real, 100.0
    elif what == "angle":
        value, scale = estimate.real, math.degrees(1)
    elif what == "load":
        assert solution.fit
        value, scale = parameters.load_kw(estimate), abs(solution.fit.state[parameters.node[k]])
        sigma = parameters.load_kw(sigma)
    return ModelError(subject_of(parameters, k), what, float(scale * value), float(scale * sigma), alternatives)


def _of_class(solution: Solution, parameters: Parameters, kind: Kind, alternatives: tuple[str, ...]) -> ModelError:
    model, fit, (subject, what) = solution.model, solution.fit, _WORDS[kind]
    assert fit
    assert model.priors
    width = float(solution.hypothesis.uncertainty.widths[kind] * CLASS_SIGMA[kind])
    if kind == Kind.SUPPLY:
        sigma = np.sqrt(fit.covariance.variance[model.unbalance].mean())
        return ModelError(subject, what, float(np.linalg.norm(fit.h[model.unbalance])), float(sigma), alternatives)
    members = parameters.class_of[model.priors.chosen] == kind
    if kind == Kind.MISSING_LOAD:
        vm_pu = np.abs(fit.state[parameters.node[model.priors.chosen[members]]])
        total = complex(fit.state[model.topology.first_parameter :][members] @ vm_pu)
        return ModelError(subject, what, parameters.load_kw(total), math.nan, alternatives)
    if what == "noise":
        return ModelError(subject, what, math.hypot(1, width), math.nan, alternatives)
    value = math.degrees(width) if what == "angle" else 100 * width if what == "magnetising" else width
    dof = max(fit.covariance.redundancy[model.parameters][: members.size][members].sum(), 0.5)
    return ModelError(subject, f"{what}_spread", value, value / math.sqrt(2 * dof), alternatives)

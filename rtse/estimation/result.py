"""One window's estimate, and its JSON form."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from rtse.arrays import Bools, Complexes, Floats, jsonable
from rtse.estimation.diagnosis.findings import BadReading, Findings, Inferred
from rtse.estimation.diagnosis.hypotheses import Solution
from rtse.estimation.diagnosis.model_errors import ModelError
from rtse.estimation.diagnosis.search import Verdict
from rtse.estimation.diagnosis.sigmas import AddedVariance
from rtse.estimation.diagnosis.statuses import silent_branches
from rtse.estimation.flows import EstimatedFlows
from rtse.estimation.measurements.model import MeasurementModel
from rtse.estimation.observability.report import Observability, critical_rows, observability, point_ids
from rtse.estimation.options import Method
from rtse.estimation.problem import Problem, Solver
from rtse.estimation.solvers.fit import Covariance, Fit
from rtse.network.model import Network
from rtse.network.topology import Configuration, Topology
from rtse.telemetry.points import Point

Status = Literal["ok", "bad_data", "partial", "unobservable", "diverged"]


@dataclass(frozen=True)
class ChiSquare:
    """The sum of squared weighted residuals. With no redundancy there is no test, and the threshold is NaN."""

    value: float
    dof: int
    threshold: float

    @property
    def failed(self) -> bool:
        return self.value > self.threshold


@dataclass(frozen=True, eq=False)
class Result:
    """Arrays have one entry a node: 0 where de-energised, NaN where unobservable."""

    t: float | None
    status: Status
    method: Method
    chi2: ChiSquare
    bad_data: tuple[BadReading, ...]
    at_bounds: tuple[str, ...]
    warnings: tuple[str, ...]  # misfits that no reading is to blame for
    notes: tuple[str, ...]
    iterations: int
    _points: Sequence[Point] = field(repr=False)
    _finding: Verdict = field(repr=False)
    _findings: Findings = field(repr=False)
    _fit: Fit | None = field(repr=False)
    settling: bool = False  # statuses and analogue readings are out of step, as they are around a switching
    stand_ins: tuple[str, ...] = ()  # the injections that rest on an earlier estimate, or on an interval's average
    excluded: tuple[str, ...] = ()  # the points that an operator has taken out,
    overridden: tuple[str, ...] = ()  # and those that an operator has set
    _is_judged: bool = field(default=True, repr=False)
    _added: tuple[AddedVariance, ...] = field(default=(), repr=False)

    @property
    def _problem(self) -> Problem:
        return self._finding.solution.problem

    @property
    def _model(self) -> MeasurementModel:
        return self._problem.wls.model

    @property
    def _solver(self) -> Solver:
        return self._problem.solver

    @property
    def _network(self) -> Network:
        return self._model.topology.network

    @property
    def _published(self) -> Fit | None:
        return None if self.status == "unobservable" else self._fit

    @cached_property
    def _real_covariance(self) -> Covariance | None:
        """What the real readings that were used show by themselves, if pseudo-measurements were used too."""
        return self._solver.real_covariance(self._fit.readings) if self._problem.uses_pseudo and self._fit else None

    @property
    def node_names(self) -> list[str]:
        return self._network.node_names

    @property
    def topology(self) -> Configuration:
        return self._topology.configuration

    @property
    def _topology(self) -> Topology:
        """With each estimated tap on its nearest step."""
        hypothesis = self._finding.solution.hypothesis
        return self._solver.on_whole_steps(hypothesis.uncertainty)

    @property
    def references(self) -> tuple[str, ...]:
        """The node at angle zero in each island."""
        return tuple(self.node_names[node] for node in self._model.topology.references)

    @cached_property
    def inferred(self) -> tuple[Inferred, ...]:
        """The statuses and taps that were taken from the analogue readings, or from their controls' settings."""
        return self._findings.inferred()

    @cached_property
    def model_errors(self) -> tuple[ModelError, ...]:
        """Where the readings show that the model is wrong. The estimate and its sigmas already allow for each."""
        return self._findings.model_errors() if self._fit and self._is_judged else ()

    @property
    def _added_variances(self) -> tuple[AddedVariance, ...]:
        return (*self._added, assessment.added) if (assessment := self._finding.assessment) else self._added

    @cached_property
    def voltage(self) -> Complexes:
        """Complex, per unit, with each island's reference at angle zero."""
        if (fit := self._fit) and fit.covariance.everywhere:
            return fit.state[: fit.covariance.observable.size].copy()
        return self._by_node(fit and fit.state[: len(self.node_names)]).astype(complex, copy=False)

    @cached_property
    def vm_pu(self) -> Floats:
        """Also known in an observable island whose angles are not, where `voltage` is NaN."""
        return self._by_node(self._fit and np.abs(self._fit.state[: len(self.node_names)]), magnitude=True)

    @cached_property
    def vm_sigma_pu(self) -> Floats:
        added = sum(part.vm_pu2 for part in self._added_variances)
        return self._by_node(self._fit and np.sqrt(self._fit.covariance.vm_sigma_pu**2 + added), magnitude=True)

    @cached_property
    def va_sigma_deg(self) -> Floats:
        added = sum(part.va_rad2 for part in self._added_variances)
        return self._by_node(self._fit and np.degrees(np.sqrt(self._fit.covariance.va_sigma_rad**2 + added)))

    @cached_property
    def pseudo(self) -> Bools:
        """The nodes that without pseudo-measurements would be unobservable, or twice as uncertain."""
        if self._real_covariance is None or self._fit is None:
            return np.zeros(len(self.node_names), bool)
        alone, covariance = self._real_covariance, self._fit.covariance
        magnitude = ~alone.known | (alone.vm_sigma_pu > 2 * covariance.vm_sigma_pu)
        angle = ~alone.observable | (alone.va_sigma_rad > 2 * covariance.va_sigma_rad + 1e-9)
        return (~np.isnan(self.vm_pu) & magnitude) | (~np.isnan(self.voltage) & angle)  # type: ignore[no-any-return]

    @cached_property
    def pseudo_measurements(self) -> tuple[str, ...]:
        """The loads and DER that were given one."""
        if not (self._published and self._model.pseudo_injections):
            return self.stand_ins
        pseudo_rows = self._model.pseudo_injections.element[
            self._published.readings.weight[self._model.pseudo_rows][1::2] > 0
        ]
        return tuple(dict.fromkeys([*self._network.element_names[np.unique(pseudo_rows)], *self.stand_ins]))

    @cached_property
    def normalized_residuals(self) -> Floats:
        """One entry a point, in the final solution; NaN for one that is missing, rejected or untestable."""
        residuals, meters = np.full(len(self._points), np.nan), self._model.meters
        if self._fit:
            tested = (self._real_covariance or self._fit.covariance).redundancy[self._model.metered] > 0
            residuals[meters.scales.point] = meters.by_meter(
                np.where(tested, self._fit.normalized[: tested.size], np.nan)
            )
        return residuals

    @cached_property
    def untestable(self) -> tuple[str, ...]:
        """The critical points: no other reading checks them, so an error in one goes straight into the estimate."""
        if self._fit is None:
            return ()
        model, covariance = (
            (self._solver.plain.model, self._real_covariance)
            if self._real_covariance
            else (self._model, self._fit.covariance)
        )
        return point_ids(self._points, model, np.flatnonzero(critical_rows(model, covariance)))

    @cached_property
    def silent_branches(self) -> tuple[str, ...]:
        """The energised branches that have flow meters, none of which gave a reading."""
        topology, silent = self._model.topology, silent_branches(self._model.meters, self._problem.readings)
        if silent.size:
            silent = np.setdiff1d(silent, topology.network.conductors.element[~topology.carrying])
        return tuple(topology.network.element_names[silent])

    def observability(self) -> Observability:
        """Of the real readings that were used. This is worked out anew, and costs as much as several estimates."""
        solver, readings = self._solver, self._fit.readings if self._fit else self._problem.readings
        plain = self._fit and not self._problem.uses_pseudo and self._problem.wls is solver.plain
        solved = self._fit.covariance if self._fit and plain else solver.real_covariance(readings)
        return observability(self._points, solver.plain, solved, solver.real(readings))

    def _by_node(self, values: Any, magnitude: bool = False) -> NDArray[Any]:
        live = self._model.topology.live
        if (fit := self._published) is None:
            return np.where(live, np.nan, 0.0)
        if not fit.covariance.complete:
            values = np.where(fit.covariance.known if magnitude else fit.covariance.observable, values, np.nan)
        return np.where(live, values, 0.0)

    @cached_property
    def _flows(self) -> EstimatedFlows:
        alone = (self._solver.topology, self._real_covariance) if self._real_covariance else None
        return EstimatedFlows(self._model.topology, self._published, alone)

    def to_dict(self) -> dict[str, Any]:
        """The payload of `out/state`. It holds None, never NaN."""
        flows = self._flows
        return {
            "schema": 1,
            "t": self.t,
            "status": self.status,
            "settling": self.settling,
            "method": self.method,
            "nodes": jsonable(node_columns(self)),
            "chi2": jsonable(asdict(self.chi2)),
            "bad_data": [jsonable(asdict(reading)) for reading in self.bad_data],
            "excluded": list(self.excluded),
            "overridden": list(self.overridden),
            "model_errors": [jsonable(asdict(error)) for error in self.model_errors],
            "references": list(self.references),
            "untestable": list(self.untestable),
            "pseudo_measurements": list(self.pseudo_measurements),
            "stand_ins": list(self.stand_ins),
            "inferred": [jsonable(asdict(setting)) for setting in self.inferred],
            "silent_branches": list(self.silent_branches),
            "at_bounds": list(self.at_bounds),
            "flows": jsonable(flows.branches()),
            "injections": jsonable(flows.injections()),
            "losses": jsonable(flows.losses()),
            "iterations": self.iterations,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }


def node_columns(result: Result) -> dict[str, Any]:
    """The `nodes` of a state, as arrays. For rtse's own packages."""
    return {
        "name": list(result.node_names),
        "vm_pu": result.vm_pu,
        "va_deg": np.angle(result.voltage, deg=True),
        "vm_sigma_pu": result.vm_sigma_pu,
        "va_sigma_deg": result.va_sigma_deg,
        "pseudo": result.pseudo,
    }


def amended(result: Result, is_judged: bool = True, added: AddedVariance | None = None, **fields: Any) -> Result:
    """With what the tracking estimator knows beyond one window. What is not judged blames nothing on the model."""
    if not is_judged:
        fields |= {"warnings": (), "_is_judged": False}
    result = replace(result, _added=(*result._added, added) if added else result._added, **fields)
    is_clean = not (result.bad_data or result.warnings or result.chi2.failed)
    return replace(result, status="ok") if result.status == "bad_data" and is_clean else result


def covariance_of(result: Result) -> Covariance | None:
    """That of the real readings, which many windows share. For rtse's own packages."""
    return result._real_covariance or (result._fit.covariance if result._fit else None)


def solution_of(result: Result) -> Solution:
    """The solve behind an estimate. For rtse's own packages."""
    return result._finding.solution


def has_state(result: Result) -> bool:
    """Whether an estimate gives any voltages. For rtse's own packages."""
    return result.status not in ("unobservable", "diverged")


def published_state(result: Result) -> Complexes:
    """An estimate's state, with the solver's guesses where it is unobservable. For rtse's own packages."""
    assert result._published
    return result._published.state


def metered_places(result: Result) -> set[str]:
    """The `at` of each power or current that had a reading. For rtse's own packages."""
    readings = zip(result._points, solution_of(result).scan.values.tolist(), strict=True)
    return {point.at for point, value in readings if point.kind[0] in "pqi" and not np.isnan(value)}


def solved_topology(result: Result) -> Topology:
    """The topology of an estimate, with the statuses and taps that it corrected. For rtse's own packages."""
    return result._topology


def estimated_flows(result: Result) -> EstimatedFlows:
    """The flows, injections and losses of an estimate. For rtse's own packages."""
    return result._flows

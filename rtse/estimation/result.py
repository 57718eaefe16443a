"""One window's estimate, and its JSON form."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from rtse.arrays import Complexes, Floats
from rtse.estimation.fit import Fit, Spread
from rtse.estimation.flows import Flows
from rtse.estimation.kernels import ALONG, CURVATURE
from rtse.estimation.model import MeasurementModel
from rtse.network.topology import Configuration
from rtse.telemetry.points import Point

Status = Literal["ok", "bad_data", "partial", "unobservable", "diverged"]
Reason = Literal["residual", "implausible", "deenergized"]


@dataclass(frozen=True)
class ChiSquare:
    """The sum of squared weighted residuals. With no redundancy there is no test, and the threshold is NaN."""

    value: float
    dof: int
    threshold: float

    @property
    def failed(self) -> bool:
        return self.value > self.threshold


@dataclass(frozen=True)
class BadReading:
    """Values are in the point's unit. The angles, for a phasor, are in its own frame."""

    id: str
    measured: float
    estimated: float
    normalized_residual: float
    reason: Reason
    rejected: bool
    alternatives: tuple[str, ...] = ()  # points whose error would look the same
    measured_angle_deg: float = math.nan
    estimated_angle_deg: float = math.nan


@dataclass(frozen=True, eq=False)
class Result:
    """Arrays have one entry a node: 0 where de-energised, NaN where unobservable."""

    t: float | None
    status: Status
    chi2: ChiSquare
    bad_data: tuple[BadReading, ...]
    notes: tuple[str, ...]
    iterations: int
    _points: Sequence[Point] = field(repr=False)
    _model: MeasurementModel = field(repr=False)
    _fit: Fit | None = field(repr=False)

    @property
    def node_names(self) -> list[str]:
        return self._model.topology.network.node_names

    @property
    def topology(self) -> Configuration:
        return self._model.topology.configuration

    @cached_property
    def voltage(self) -> Complexes:
        """Complex, per unit, with each island's reference at angle zero."""
        return self._by_node(self._fit and self._fit.state[: len(self.node_names)]).astype(complex)

    @cached_property
    def vm_sigma_pu(self) -> Floats:
        return self._by_node(self._fit and self._fit.spread.vm_sigma_pu)

    @cached_property
    def va_sigma_deg(self) -> Floats:
        return self._by_node(self._fit and np.degrees(self._fit.spread.va_sigma_rad))

    @cached_property
    def normalized_residuals(self) -> Floats:
        """One entry a point, in the final solution; NaN for one that is missing, rejected or untestable."""
        residuals, meters = np.full(len(self._points), np.nan), self._model.meters
        if self._fit and meters.node.size:
            tested = np.where(self._fit.spread.redundancy > 0, self._fit.normalized, np.nan)[self._model.metered]
            residuals[meters.scales.point] = np.fmax.reduceat(tested, meters.scales.row[:-1])
        return residuals

    @cached_property
    def untestable(self) -> tuple[str, ...]:
        """The critical points: an error in one of them goes straight into the estimate, unseen."""
        return critical_points(self._points, self._model, self._fit.spread) if self._fit else ()

    def _by_node(self, values: Any) -> NDArray[Any]:
        live = self._model.topology.live
        if self._fit is None or self.status == "unobservable":
            return np.where(live, np.nan, 0.0)
        return np.where(live, np.where(self._fit.spread.observable, values, np.nan), 0.0)

    def to_dict(self) -> dict[str, Any]:
        """The payload of `out/state`. It holds None, never NaN."""
        flows = Flows(self._model.topology, self.voltage, self._fit)
        return {
            "schema": 1,
            "t": self.t,
            "status": self.status,
            "nodes": {
                "name": list(self.node_names),
                "vm_pu": _json(np.abs(self.voltage)),
                "va_deg": _json(np.angle(self.voltage, deg=True)),
                "vm_sigma_pu": _json(self.vm_sigma_pu),
                "va_sigma_deg": _json(self.va_sigma_deg),
            },
            "chi2": _json(asdict(self.chi2)),
            "bad_data": [_json(asdict(reading)) for reading in self.bad_data],
            "untestable": list(self.untestable),
            "flows": _json(flows.branches()),
            "injections": _json(flows.injections()),
            "losses": _json(flows.losses()),
            "iterations": self.iterations,
            "notes": list(self.notes),
        }


def coverage(model: MeasurementModel, spread: Spread) -> Status:
    if spread.observable.all():
        return "ok"
    # A voltmeter at the reference bus fixes that bus alone, which is no estimate.
    topology, node_bus = model.topology, model.topology.network.node_bus
    beyond_reference = topology.live & ~np.isin(node_bus, node_bus[topology.references])
    return "partial" if spread.observable[beyond_reference].any() else "unobservable"


def critical_points(points: Sequence[Point], model: MeasurementModel, spread: Spread) -> tuple[str, ...]:
    meters, rows = model.meters, model.metered
    critical = (spread.weight[rows] > 0) & (spread.redundancy[rows] == 0) & (meters.kind != CURVATURE)
    return tuple(points[k].id for k in np.unique(meters.scales.point[meters.of_row[critical]]))


def estimated_reading(model: MeasurementModel, fit: Fit | None, meter: int) -> complex:
    """What a meter should have read, in its own unit and frame; NaN where that is unobservable."""
    if model.dead[meter]:
        return 0j
    row = model.meters.scales.row[meter]
    forms = model.forms[model.rows.link[model.rows.link_ptr[row] : model.rows.link_ptr[row + 1]]]
    if fit is None or not fit.spread.observable[model.meters.node[meter]] or np.abs(forms @ fit.spread.blind).max() > 1:
        return complex(math.nan, math.nan)
    value = fit.h[row] + 0j
    if model.rows.kind[row] == ALONG:
        value = (value + 1j * fit.h[row + 1]) * fit.readings.direction[row]
    return complex(value / model.meters.scales.to_pu[meter])


def _json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _json(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "f" and not (finite := np.isfinite(value)).all():
            value = np.where(finite, value.astype(object), None)  # type: ignore[call-overload]
        return value.tolist()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return list(value) if isinstance(value, tuple) else value

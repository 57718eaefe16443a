"""What the page shows of each window, and those windows over time: thinned for a live site, whole for a recording."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import asdict
from functools import lru_cache
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from rtse.arrays import Floats, Ints, jsonable
from rtse.estimation.result import estimated_flows, has_state, solution_of
from rtse.estimation.tracking.prediction import estimates_pu
from rtse.network.earthing import service_voltages
from rtse.network.ratings import branch_ends
from rtse.pipeline.steady_state import Outcome
from rtse.site import Site
from rtse.telemetry.points import DISCRETE, PHASORS

QUALITIES = "good", "missing", "unchecked", "suspect", "rejected", "excluded", "overridden"
TRENDED = "vm_pu", "branch_kw", "branch_loading", "measured", "estimated"
HORIZON_S = 6 * 3600.0
_MOST_BYTES, _FEWEST_KEPT, _MOST_KEPT = 50e6, 100, 1000  # of a live site's history; the last two count windows
_MOST_LISTED = 200  # errors of the model, and bad readings
_RECENT_S = 60.0  # thinning keeps windows about evenly over the logarithm of their age plus this


class Columns(NamedTuple):
    """Where each quantity lies in a window's row of numbers, and what that row is worked out with."""

    slices: dict[str, slice]
    branch_start: Ints  # among the branches' conductors
    is_first_end: np.ndarray
    is_phasor: np.ndarray
    is_setting: np.ndarray


@lru_cache(maxsize=8)
def columns_of(site: Site) -> Columns:
    """Those that have trends come first."""
    network, ends = site.network, branch_ends(site.network)
    start, voltages = np.flatnonzero(np.diff(ends.element, prepend=-1)), service_voltages(network).one.size
    sizes = dict(zip(TRENDED, (voltages, start.size, start.size, len(site.points), len(site.points)), strict=True))
    sizes |= dict.fromkeys(("vm_sigma_pu", "va_deg", "pseudo"), voltages) | {"branch_kvar": start.size}
    sizes |= dict.fromkeys(("injection_kw", "injection_kvar"), network.node_bus.size)
    sizes |= dict.fromkeys(("p_kw", "q_kvar", "i_a", "loading", "flow_pseudo"), ends.node.size)
    sizes |= dict.fromkeys(("residual", "age_s", "quality", "sender"), len(site.points))
    edges, kinds = np.cumsum([0, *sizes.values()]).tolist(), [point.kind for point in site.points]
    slices = {name: slice(*edges[k : k + 2]) for k, name in enumerate(sizes)}
    is_first = network.conductors.terminal[ends.conductor] == 0
    return Columns(slices, start, is_first, np.isin(kinds, PHASORS), np.isin(kinds, DISCRETE))


class View(NamedTuple):
    """One window as the page shows it. Once a live site's is no longer the newest, it keeps only what has a trend."""

    t: float
    numbers: np.ndarray
    device_age_s: np.ndarray
    about: dict[str, Any]


def _readings(outcome: Outcome) -> dict[str, Floats]:
    site, result, reported = outcome.site, outcome.result, outcome.reported
    columns, count, index, solution = columns_of(site), len(site.points), site.point_index, solution_of(result)
    measured = np.where(columns.is_phasor, np.abs(reported.values), reported.values.real)
    estimated, scales = np.where(columns.is_setting, outcome.window.values.real, np.nan), solution.model.meters.scales
    if solution.fit and has_state(result):
        own = scales.point < count  # the rest are stand-ins
        estimated[scales.point[own]] = (estimates_pu(solution.model.meters, solution) / scales.to_pu)[own]
    residual, quality = (
        result.normalized_residuals[:count].copy(),
        np.isnan(measured) * float(QUALITIES.index("missing")),
    )
    for found in (found for found in result.inferred if found.point):
        estimated[index[found.point or ""]] = found.value
    for bad in result.bad_data:
        residual[index[bad.id]] = bad.normalized_residual
    for name, ids in (
        ("unchecked", result.untestable),
        ("suspect", [bad.id for bad in result.bad_data]),
        ("rejected", [bad.id for bad in result.bad_data if bad.rejected]),
        ("excluded", result.excluded),
        ("overridden", result.overridden),
    ):
        quality[[index[own] for own in ids if own in index]] = QUALITIES.index(name)
    age_s = np.where(np.isfinite(reported.timing.stamp_t), reported.t - reported.timing.stamp_t, np.nan)
    found_values = {"measured": measured, "estimated": estimated, "residual": residual, "quality": quality}
    return found_values | {"age_s": age_s, "sender": reported.timing.sender.astype(float)}


def _grid(outcome: Outcome) -> dict[str, Floats]:
    result, columns, one = outcome.result, columns_of(outcome.site), service_voltages(outcome.site.network).one
    flows, injections = estimated_flows(result).branches(), estimated_flows(result).injections()

    def by_branch(reduce: np.ufunc, values: Floats) -> Floats:
        return reduce.reduceat(values, columns.branch_start) if values.size else values

    return {name: flows[name] for name in ("p_kw", "q_kvar", "i_a", "loading")} | {
        "vm_pu": np.where(result.vm_pu[one] == 0, 0, outcome.service_vm_pu),
        "vm_sigma_pu": result.vm_sigma_pu[one],
        "va_deg": np.angle(result.voltage[one], deg=True),
        "pseudo": result.pseudo[one],
        "branch_kw": by_branch(np.add, np.where(columns.is_first_end, flows["p_kw"], 0)),
        "branch_kvar": by_branch(np.add, np.where(columns.is_first_end, flows["q_kvar"], 0)),
        "branch_loading": by_branch(np.fmax, flows["loading"]),
        "injection_kw": injections["p_kw"],
        "injection_kvar": injections["q_kvar"],
        "flow_pseudo": flows["pseudo"],
    }


def view_of(outcome: Outcome) -> View:
    result, window, found = outcome.result, outcome.reported, _grid(outcome) | _readings(outcome)
    with np.errstate(over="ignore"):  # a wild reading may be beyond the range
        numbers = np.concatenate([found[name] for name in columns_of(outcome.site).slices]).astype(np.float32)
    sender = window.timing.sender
    age_s = np.full(int(sender.max(initial=-1)) + 1, np.nan, np.float32)
    np.fmin.at(age_s, sender[sender >= 0], found["age_s"][sender >= 0])
    conditions = {"clock off": window.roll_call.skewed, "frozen": outcome.frozen, "stale": window.roll_call.stale}
    about = {
        "t": window.t,
        "status": result.status,
        "dead": len(result.topology.deenergized),
        "pseudo": int(result.pseudo.sum()),
        "settling": result.settling,
        "open": result.topology.open,
        "chi2": jsonable({"value": result.chi2.value, "threshold": result.chi2.threshold}),
        "losses_kw": jsonable(outcome.losses_kw),
        "bad_data": [bad.id for bad in result.bad_data[:_MOST_LISTED]],
        "model_errors": [jsonable(asdict(own)) | {"text": str(own)} for own in result.model_errors[:_MOST_LISTED]],
        "ailing_devices": {name: word for word, names in conditions.items() for name in names},
        "alarms": outcome.active_alarms,
        "commands": window.commands,
        "devices": window.devices,
    }
    return View(window.t, numbers, age_s, about)


def _trended(site: Site, name: str, which: str) -> Callable[[View], float]:
    """`which` is a place in the column; or for an error of the model, its kind and subject. Raises ValueError."""
    if name == "model_error":
        return lambda view: next(
            (own["value"] for own in view.about["model_errors"] if f"{own['kind']} {own['subject']}" == which), np.nan
        )
    if name == "device_age_s" and (k := int(which)) >= 0:
        return lambda view: view.device_age_s[k] if k < view.device_age_s.size else np.nan
    column = columns_of(site).slices[name] if name in TRENDED else slice(0, 0)
    if not column.start <= (place := column.start + int(which)) < column.stop:
        raise ValueError(name)
    return lambda view: view.numbers[place]


class History:
    """In time order. With a `file`, every window is kept in it. Without, older ones are kept ever more sparsely."""

    def __init__(self, site: Site, file: BinaryIO | None = None) -> None:
        self.site, self._file, self.views = site, file, list[View]()
        self._trended_size = columns_of(site).slices[TRENDED[-1]].stop
        self._most = int(np.clip(_MOST_BYTES / (4 * self._trended_size), _FEWEST_KEPT, _MOST_KEPT))

    def add(self, view: View) -> None:
        if self._file:
            self._file.write(view.numbers.tobytes())
            self.views.append(view._replace(numbers=view.numbers[:0].copy()))
            return
        views = [own for own in self.views if view.t - HORIZON_S <= own.t < view.t]
        views[-1:] = map(self._trimmed, views[-1:])
        if len(views) >= self._most:
            age = np.log(view.t + _RECENT_S - np.array([own.t for own in views]))
            del views[1 + int((age[:-2] - age[2:]).argmin())]
        self.views = [*views, view]  # a new list, since another thread may be reading the old

    @property
    def newest(self) -> View | None:
        return self.views[-1] if self.views and "status" in self.views[-1].about else None

    def continued(self, site: Site) -> "History":
        """For the site as it has been reloaded. The trends go on if it has the same nodes, elements and points."""
        history, (old, new) = History(site), (own.network for own in (self.site, site))
        is_same = (old.node_names, old.element_index) == (new.node_names, new.element_index)
        if (
            is_same
            and self.site.point_index == site.point_index
            and columns_of(site).slices == columns_of(self.site).slices
        ):
            history.views = [self._trimmed(view)._replace(device_age_s=view.device_age_s[:0]) for view in self.views]
        return history

    def _trimmed(self, view: View) -> View:
        about = {"model_errors": view.about["model_errors"]}
        return view._replace(numbers=view.numbers[: self._trended_size].copy(), about=about)

    def finish(self) -> None:
        """No more windows will be added to the file, which can now be read."""
        if self._file and self.views:
            self._file.flush()
            rows = np.asarray(np.memmap(self._file, np.float32, "r").reshape(len(self.views), -1))
            views = (view._replace(numbers=row) for view, row in zip(self.views, rows, strict=True))
            self.views = sorted(views, key=lambda view: view.t)

    def trend(self, name: str, which: str, until_t: float) -> tuple[list[float], list[float | None]]:
        """The times and the values of the hours before. Raises ValueError."""
        value_of, views = _trended(self.site, name, which), self.views
        first, end = (bisect_right(views, t, key=lambda view: view.t) for t in (until_t - HORIZON_S, until_t))
        views = views[first:end][:: -1 - (end - first) // (2 * _MOST_KEPT)][::-1]
        return [view.t for view in views], jsonable(np.array([value_of(view) for view in views], float))

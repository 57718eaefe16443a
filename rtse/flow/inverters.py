"""What DER put out under IEEE 1547-2018, all at once."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints, Sparse
from rtse.errors import Fault, InputError, suggest
from rtse.flow.der_settings import DerSettings, completed, faults_of
from rtse.network.loads import UnitLegs
from rtse.network.model import Network


def _on_curve(x: Floats, corners: Floats, values: Floats) -> Floats:
    """Piecewise linear, and level beyond its ends. There is a row of corners for each x."""
    along = np.clip((x[:, None] - corners[:, :-1]) / np.maximum(np.diff(corners), 1e-9), 0, 1)
    return values[:, 0] + (along * np.diff(values)).sum(axis=1)  # type: ignore[no-any-return]


def _matched(network: Network, settings: Sequence[DerSettings]) -> dict[int, DerSettings]:
    """By element. A later entry replaces an earlier one."""
    units = {e.name: k for k, e in enumerate(network.elements) if e.demand and e.demand.kind != "load"}
    found: dict[int, DerSettings] = {}
    faults = []
    for given in settings:
        name = given.element.lower()
        matches = [units[name]] if name in units else [k for unit, k in units.items() if fnmatchcase(unit, name)]
        if not matches:
            remedy = suggest(name, units, "Name a generator, PV system or storage, as CLASS.NAME")
            faults.append(Fault(f"the network has no DER '{given.element}'", remedy))
        found |= dict.fromkeys(matches, given)
    for index, given in found.items():
        element = network.elements[index]
        is_storage = bool(element.demand and element.demand.kind == "storage")
        faults += [Fault(*fault) for fault in faults_of(given, is_storage)]
        rated_kva = given.rated_kva or 1000 * element.rating_mva
        if not 0 < (given.rated_kw or rated_kva) <= rated_kva * (1 + 1e-9):
            faults.append(Fault(f"{element.name} is rated {rated_kva:g} kVA", "Give rated_kva, at least its rated_kw"))
        if (given.available_kw or 0) < 0 and not is_storage:
            faults.append(Fault(f"{element.name} is no storage, and cannot charge", "Give available_kw of 0 or more"))
    if faults:
        raise InputError(*dict.fromkeys(faults))
    return dict(sorted(found.items()))


class Inverters:
    """The DER that have settings. Powers are put out, in the network's pu; voltages are in pu of each unit's rating."""

    def __init__(self, network: Network, settings: Sequence[DerSettings]) -> None:
        found = _matched(network, settings)
        self.element: Ints = np.array(list(found), np.int64)
        self.settings, elements = [completed(given) for given in found.values()], [network.elements[k] for k in found]
        base_kva = 1000 * network.base_mva

        def column(name: str, width: int = 0) -> Any:
            values = np.array([getattr(s, name) for s in self.settings], float)
            return values.reshape(-1, width) if width else values

        def given_or(name: str, otherwise: Any) -> Any:
            return np.where(np.isnan(column(name)), otherwise, column(name) / base_kva)

        self.rating_pu = given_or("rated_kva", [e.rating_mva / network.base_mva for e in elements])
        self._rated_p_pu = given_or("rated_kw", self.rating_pu)
        self.available_pu = given_or("available_kw", [-e.demand.nominal_pu.real for e in elements if e.demand])
        self.trip_v_pu: Floats = column("trip_v_pu", 2)
        self._capability, self._tapers = (-column("absorb_pu"), column("inject_pu")), column("less_q_at_low_p") > 0
        mode = np.array([s.mode for s in self.settings], str)[:, None]
        self._volt_var = column("volt_var_v_pu", 4), column("volt_var_q_pu", 4) * (mode == "volt-var")
        self._watt_var = (
            np.hstack([column("charging_p_pu", 3)[:, ::-1], column("watt_var_p_pu", 3)]),
            np.hstack([column("charging_q_pu", 3)[:, ::-1], column("watt_var_q_pu", 3)]) * (mode == "watt-var"),
        )
        self._fixed_q = column("q_pu")
        self._q_over_p = np.tan(np.arccos(column("power_factor"))) * (1 - 2 * column("absorbing"))
        least = np.where(column("volt_watt"), column("volt_watt_p_pu"), 1)
        self._volt_watt = column("volt_watt_v_pu", 2), np.column_stack([np.ones(least.size), least])

    def mean_over(self, legs: UnitLegs) -> Sparse:
        """Makes each unit's voltage from the magnitudes across the legs."""
        own = np.flatnonzero(np.isin(legs.element, self.element))
        unit = np.searchsorted(self.element, legs.element[own])
        share = 1 / (np.bincount(unit)[unit] * legs.rated_pu[own])
        return sp.csr_array((share, (unit, own)), shape=(self.element.size, legs.element.size))

    def reactive_pu(self, vm_pu: Floats, p_pu: Floats) -> Floats:
        p = p_pu / self._rated_p_pu
        q = self._fixed_q + _on_curve(vm_pu, *self._volt_var) + _on_curve(p, *self._watt_var)
        # The standard asks for none below 5% of rated power, and for all from 20%.
        capable = np.where(self._tapers, np.minimum(np.abs(p) / 0.2, 1) * (np.abs(p) >= 0.05), 1) * self.rating_pu
        least, most = self._capability
        return np.clip(q * self.rating_pu + self._q_over_p * p_pu, least * capable, most * capable)  # type: ignore[no-any-return]

    def output_pu(self, vm_pu: Floats, available_pu: Floats) -> Complexes:
        """At the kVA limit, active power gives way."""
        p_pu = np.clip(available_pu, -self._rated_p_pu, _on_curve(vm_pu, *self._volt_watt) * self._rated_p_pu)
        if (over := np.hypot(p_pu, self.reactive_pu(vm_pu, p_pu)) > self.rating_pu).any():
            low, high = np.where(over, 0, p_pu), p_pu
            for _ in range(40):
                p_pu = (low + high) / 2
                over = np.hypot(p_pu, self.reactive_pu(vm_pu, p_pu)) > self.rating_pu
                low, high = np.where(over, low, p_pu), np.where(over, p_pu, high)
        return p_pu + 1j * self.reactive_pu(vm_pu, p_pu)

    def steepest(self) -> tuple[Floats, Floats]:
        """The largest slopes of Q, in pu of the rating: against the voltage, and against P."""
        slopes = [
            np.abs(np.diff(q) / np.maximum(np.diff(x), 0.01)).max(axis=1) for x, q in (self._volt_var, self._watt_var)
        ]
        return slopes[0], slopes[1] + np.abs(self._q_over_p)


@lru_cache(maxsize=8)
def inverters_of(network: Network, settings: tuple[DerSettings, ...]) -> Inverters:
    return Inverters(network, settings)

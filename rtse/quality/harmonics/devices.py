"""A study's supply and devices, bound to a network."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from rtse.arrays import Complexes, Floats, Ints, Sparse
from rtse.errors import InputError, bad_input, each_checked, suggest
from rtse.estimation.measurements.places import find_place, phase_numbers
from rtse.network.model import GROUND, Network, Role, Spectrum, spectrum_of
from rtse.network.nodal import source_emf
from rtse.network.ratings import base_currents_a
from rtse.network.start import cold_state
from rtse.network.topology import Topology
from rtse.quality.harmonics.study import Device, Pcc, Study, Supply
from rtse.telemetry.points import Point

T = TypeVar("T")


class Devices:
    """Each Norton device has one leg for each of its phases, in pu. Arrays begin with an axis of `orders`.

    Angles are in the frame that the model gives its sources. `network` has the study's fundamental supply.
    """

    def __init__(self, network: Network, study: Study, more_orders: Sequence[int] = ()) -> None:
        self.network, self._study, settings = network, study, study.settings
        self.spectra: dict[int, Spectrum] = {
            k: e.demand.spectrum for k, e in enumerate(network.elements) if e.demand and settings.own_spectra
        }
        self._legs: list[tuple[int, int, int]] = []  # the device, and two nodes
        self.names = [f"{device.model} at {device.at} {device.phase}".rstrip() for device in settings.device]
        self._each(self._bind, range(len(settings.device)))
        models = [study.models[(settings.device[k].model or "").lower()] for k, _, _ in self._legs]
        orders = {1, *more_orders, *(supply.order for supply in settings.supply)}
        orders.update(*(model.orders() for model in models), *([o for o, _ in s] for s in set(self.spectra.values())))
        self.orders: Ints = np.array(sorted(orders))
        self.emf: Complexes = np.zeros((self.orders.size, network.conductors.node.size), complex)
        wires = network.conductors
        if network.node_va_deg is None:
            self.emf[0] = source_emf(network)
        else:
            self.emf[0] = (wires.role == Role.SOURCE) * np.exp(1j * np.radians(network.node_va_deg[wires.node]))
        self._nominal = self.emf[0].copy()
        self.frame_rad = float(np.angle(self._nominal[np.flatnonzero(self._nominal)[0]]))
        self._each(self._supply, settings.supply)
        self.pccs = self._each(self._pcc, settings.pcc)

        self.device, self.node, other = np.array(self._legs, np.int64).reshape(-1, 3).T
        legs, paired, shape = np.arange(self.node.size), other != GROUND, (self.node.size, network.node_bus.size)
        entries = np.append(np.ones(legs.size), -np.ones(paired.sum()))
        self.across: Sparse = sp.csr_array(
            (entries, (np.append(legs, legs[paired]), np.append(self.node, other[paired]))), shape
        )
        devices = [settings.device[k] for k in self.device]
        self.count: Floats = np.array([device.count for device in devices])
        self.base_a: Floats = base_currents_a(network, self.node)
        base_v = 1e6 * network.base_mva / self.base_a / (3 if network.balanced else 1)
        turn = np.exp(1j * np.outer(self.orders, self._frames_rad(devices)))
        sign = np.array([-1 if device.injects else 1 for device in devices]) / self.base_a
        current_a = np.reshape([model.current_a[self.orders] for model in models], (-1, self.orders.size))
        self.current: Complexes = current_a.T * turn * sign
        y_s = np.reshape(
            [m.admittance_s[np.ix_(self.orders, self.orders)] for m in models], (-1, *[self.orders.size] * 2)
        )
        self.admittance: Complexes = y_s.transpose(1, 2, 0) * turn[:, None] * turn.conj() * sign * base_v
        if any(supply.order == 1 for supply in settings.supply):
            own = network.conductors.of
            elements = [
                e if e.emf_pu is None else replace(e, emf_pu=self.emf[0, own(k, 0)])
                for k, e in enumerate(network.elements)
            ]
            self.network = replace(network, elements=elements)

    def _each(self, bind: Callable[..., T], items: Sequence[object]) -> list[T]:
        try:
            return each_checked(bind, items)
        except InputError as error:
            faults = (
                replace(f, cause=f.cause.replace("point '", "the study's '"), file=self._study.file)
                for f in error.faults
            )
            raise InputError(*faults) from None

    def _bind(self, index: int) -> None:
        network, device = self.network, self._study.settings.device[index]
        if device.spectrum:
            names, at = [e.name for e in network.elements if e.demand], device.at.lower()
            if not (matches := [at] if at in names else [name for name in names if fnmatchcase(name, at)]):
                raise bad_input(f"the network has no load or DER '{device.at}'", suggest(at, names, "Write CLASS.NAME"))
            self.spectra |= dict.fromkeys(
                (network.element_index[name] for name in matches), spectrum_of(device.spectrum)
            )
            return
        point = Point(device.at, "v", device.at, device.phase, unit="pu")
        place = find_place(network, point)
        if place.element is not None or not network.bus_base_kv[network.node_bus[place.nodes[0]]]:
            raise point.error("a Norton device stands at a bus with a base voltage", "Write bus.NAME")
        nodes = [place.on(network, point, number).nodes[0] for number in phase_numbers(network, point)]
        neutral = next((node for node in place.nodes if network.node_is_neutral[node]), GROUND)
        phases = nodes or [node for node in place.nodes if node != neutral]
        self._legs += [(index, nodes[0], nodes[1])] if len(nodes) == 2 else [(index, node, neutral) for node in phases]

    def _frames_rad(self, devices: Sequence[Device]) -> Floats:
        """A model is given for a voltage at angle zero, and is turned to its leg's nominal angle."""
        if not devices:
            return np.zeros(0)
        topology = Topology(self.network)
        idle = self.across @ cold_state(topology, load=0)[: topology.live.size]
        nominal_rad = np.round(np.angle(idle) / (np.pi / 6)) * (np.pi / 6) * [device.rotate for device in devices]
        return nominal_rad + self.frame_rad  # type: ignore[no-any-return]

    def _supply(self, supply: Supply) -> None:
        network, wires = self.network, self.network.conductors
        sources = {e.name: k for k, e in enumerate(network.elements) if e.role == Role.SOURCE}
        if (name := (supply.source or next(iter(sources))).lower()) not in sources:
            raise bad_input(f"the network has no source '{name}'", suggest(name, sources, "Leave it out for the first"))
        own = np.array(wires.of(sources[name], 0))
        base_v = 1000 * network.bus_base_kv[network.node_bus[wires.node[own]]] / (3**0.5 if network.balanced else 1)
        if network.balanced and (supply.order == 1 or (supply.volts and not base_v.all())):
            raise bad_input("a balanced case sets its own fundamental", "Give only harmonics, in percent")
        if not {len(supply.volts or supply.percent), len(supply.angle_deg)} <= {1, own.size}:
            raise bad_input(f"{name} has {own.size} phases", f"Give order {supply.order} one value, or one for each")
        size = np.divide(supply.volts, base_v) if supply.volts else np.divide(supply.percent, 100)
        frame_rad = np.angle(self._nominal[own if len(supply.angle_deg) == 1 else own[0]])
        turn = np.exp(1j * (np.radians(supply.angle_deg) + supply.order * frame_rad))
        self.emf[np.searchsorted(self.orders, supply.order), own] = size * turn

    def _pcc(self, pcc: Pcc) -> tuple[Pcc, list[int]]:
        point, network = Point(pcc.at, "i", pcc.at, unit="pu"), self.network
        place = find_place(network, point)
        if place.element is None or place.terminal is None or network.elements[place.element].role != Role.BRANCH:
            raise point.error("a point of common coupling is one end of a branch", "Write it like line.l1:2")
        pairs = zip(place.nodes, place.conductors or (), strict=True)
        return pcc, [conductor for node, conductor in pairs if not network.node_is_neutral[node]]

"""A harmonic study of a network: its solution, its intervals, and how the device models compare."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, get_args

import numpy as np

from rtse.arrays import Complexes, Floats, jsonable
from rtse.errors import bad_input
from rtse.flow.load_flow import LoadFlow
from rtse.flow.result import operating_point
from rtse.network.flows import conductor_names
from rtse.network.model import GROUND, Network
from rtse.network.ratings import base_currents_a, branch_ends
from rtse.quality.harmonics import indices
from rtse.quality.harmonics.devices import Devices
from rtse.quality.harmonics.intervals import Expansion, expanded
from rtse.quality.harmonics.solver import HarmonicFlow, NoSolutionError, Phasors, Setting
from rtse.quality.harmonics.study import DeviceModel, Range, Study

_MOST_RANGES = 40  # each adds to the load flows that the intervals need


class Varied(NamedTuple):
    span: Range
    change: Callable[[Setting, float], Setting]


class Analysis:
    """Raises InputError; and NoSolutionError, as its methods do."""

    def __init__(self, network: Network, study: Study, model: DeviceModel = "coupled") -> None:
        self._network, self._study, self._model = network, study, model
        devices = self._devices = Devices(network, study)
        self.orders, self.services = devices.orders, indices.services_of(network)
        if self.orders.size == 1:
            remedy = "Give a study with a distorted supply, a Norton device or a spectrum"
            raise bad_input("nothing here makes harmonics", remedy, study.file)
        base = LoadFlow(devices.network, der=study.settings.der).solve()
        if (solved := operating_point(base)) is None:
            raise NoSolutionError(base.cause)
        self._base, self._warnings = solved, base.warnings
        self._flow, self.nominal = (
            HarmonicFlow(network, devices, self._base, model),
            Setting(devices.emf, devices.count),
        )
        self._conductors = branch_ends(network).conductor
        self._nodes = network.conductors.node[self._conductors]
        self._base_a = base_currents_a(network, self._nodes)
        self._base_v = np.where(
            self.services.nominal_kv > 0, 1000 * network.bus_base_kv[network.node_bus[self.services.one]], np.nan
        )

    @cached_property
    def phasors(self) -> Phasors:
        return self._flow.solve(self.nominal)

    def _turned(self, phasors: Complexes) -> Complexes:
        """In time, so that the first source's nominal fundamental is at angle zero."""
        return phasors * np.exp(-1j * self.orders * self._devices.frame_rad)[:, None]  # type: ignore[no-any-return]

    def _powers(self, phasors: Phasors) -> dict[str, Floats]:
        """At each branch conductor, with its voltage to the bus's neutral if there is one."""
        network = self._network
        neutral = np.full(len(network.bus_names), GROUND)
        neutral[network.node_bus[network.node_is_neutral]] = np.flatnonzero(network.node_is_neutral)
        voltage = np.pad(phasors.voltage, ((0, 0), (0, 1)))
        across = voltage[:, self._nodes] - voltage[:, neutral[network.node_bus[self._nodes]]]
        across[:, network.node_is_neutral[self._nodes]] = np.nan
        found = indices.powers(across * 1000 * network.base_mva, phasors.current[:, self._conductors])
        return found | {
            "power_factor": found["p_kw"] / np.where(found["s_kva"] > 1e-4 * network.base_mva, found["s_kva"], np.nan)
        }

    def _spectra(self, phasors: Complexes, base: Floats, unit: str, is_neutral: Any = False) -> dict[str, Any]:
        phasors, shown = self._turned(phasors), np.where(is_neutral, np.nan, 1)
        return {
            "rms_pu": indices.rms(phasors),
            f"rms_{unit}": indices.rms(phasors) * base,
            "thd_percent": indices.thd_percent(phasors) * shown,
            f"spectrum_{unit}": (np.abs(phasors) * base).T,
            "angle_deg": np.angle(phasors, deg=True).T,
            "distortion_percent": (indices.percent_of(np.abs(phasors), np.abs(phasors[0])) * shown).T,
        }

    def _excesses(self, voltage: Complexes) -> Iterator[dict[str, Any]]:
        network = self._network
        yield from indices.voltage_excesses(self.services, self.orders, voltage)
        for pcc, conductors in self._devices.pccs:
            nodes = network.conductors.node[conductors]
            of_demand = self.phasors.current[:, conductors] * base_currents_a(network, nodes) / pcc.demand_a
            names = [f"{pcc.at} at {network.node_names[node]}" for node in nodes]
            nominal_kv = network.bus_base_kv[network.node_bus[nodes[0]]] * (1 if network.balanced else 3**0.5)
            yield from indices.current_excesses(
                names, self.orders, of_demand, pcc.short_circuit_a / pcc.demand_a, nominal_kv
            )

    def to_dict(self) -> dict[str, Any]:
        network, phasors, services, devices = self._network, self.phasors, self.services, self._devices
        voltage, emitted = services.of(phasors.voltage), phasors.emitted[:, self._flow.emitters.devices]
        currents = self._spectra(
            phasors.current[:, self._conductors], self._base_a, "a", network.node_is_neutral[self._nodes]
        )
        drawing = {
            "name": [devices.names[k] for k in devices.device],
            "node": [network.node_names[k] for k in devices.node],
        }
        unjudged = ["buses with no base voltage are not held to IEEE 519"] * (not services.nominal_kv.all())
        return {
            "schema": 1,
            "status": "ok",
            "model": self._model,
            "orders": self.orders.tolist(),
            "voltages": jsonable(
                {"name": services.names} | self._spectra(voltage, self._base_v, "v", services.is_neutral)
            ),
            "currents": jsonable(conductor_names(self._network, self._conductors) | currents | self._powers(phasors)),
            "devices": jsonable(drawing | self._spectra(emitted, devices.base_a, "a")),
            "unbalance_percent": indices.unbalance_percent(network, phasors.voltage[0]),
            "ieee519": list(self._excesses(voltage)),
            "warnings": [*self._warnings, *unjudged],
        }

    def varied(self) -> list[Varied]:
        """Each phase of the fundamental supply, each of its harmonics, each device's count, and the model's DER."""
        ranges, emf, found = self._study.settings.ranges, self.nominal.emf, []
        if self._network.balanced and (ranges.supply or ranges.generation):
            raise bad_input(
                "a balanced case sets its own fundamental", "Leave out supply and generation", self._study.file
            )

        def scaling(where: Any) -> Callable[[Setting, float], Setting]:
            chosen = np.zeros(emf.shape, bool)
            chosen[where] = True
            return lambda setting, factor: setting._replace(emf=np.where(chosen, factor, 1) * setting.emf)

        def counting(index: int) -> Callable[[Setting, float], Setting]:
            return lambda s, count: s._replace(counts=np.where(self._devices.device == index, count, s.counts))

        if ranges.supply:
            found += [Varied(ranges.supply, scaling((0, k))) for k in np.flatnonzero(emf[0])]
        if ranges.distortion:
            found += [Varied(ranges.distortion, scaling(1 + k)) for k in np.flatnonzero(emf[1:].any(axis=1))]
        if ranges.generation:
            found.append(Varied(ranges.generation, lambda setting, factor: setting._replace(generation=factor)))
        found += [
            Varied(d.count_range, counting(k)) for k, d in enumerate(self._study.settings.device) if d.count_range
        ]
        if not 0 < len(found) <= _MOST_RANGES:
            remedy = f"Give from 1 to {_MOST_RANGES}, under [ranges] or as a device's count_range"
            raise bad_input(f"the study has {len(found)} ranges", remedy, self._study.file)
        return found

    def at(self, varied: list[Varied], place: Floats) -> Complexes:
        """The voltages and then the currents, with each range at a place from -1 to 1."""
        setting = self.nominal
        for ((low, high), change), along in zip(varied, place, strict=True):
            setting = change(setting, low + (high - low) * (along + 1) / 2)
        phasors = self._flow.solve(setting)
        return np.hstack([self.services.of(phasors.voltage), phasors.current[:, self._conductors]])

    def expansion(self) -> Expansion:
        varied = self.varied()
        return expanded(lambda place: self.at(varied, place), len(varied))

    def intervals(self) -> dict[str, Any]:
        """Each entry is a least and a greatest value, in the order of `voltages` and `currents`."""
        found, count = self.expansion(), self._base_v.size
        base = np.concatenate([self._base_v, self._base_a])
        is_neutral = np.concatenate([self.services.is_neutral, self._network.node_is_neutral[self._nodes]])
        rms, thd = (found.rms() * base).T, np.where(is_neutral, np.nan, found.thd_percent()).T
        spectrum = np.array([found.rms(slice(k, k + 1)) * base for k in range(self.orders.size)]).transpose(2, 0, 1)
        return {
            name: jsonable({f"rms_{unit}": rms[own], "thd_percent": thd[own], f"spectrum_{unit}": spectrum[own]})
            for name, unit, own in (("voltages", "v", slice(count)), ("currents", "a", slice(count, None)))
        }

    def comparison(self) -> list[dict[str, Any]]:
        """Each simpler model's errors against the coupled one, over every voltage and branch conductor."""
        found = {}
        for model in get_args(DeviceModel):
            phasors = HarmonicFlow(self._network, self._devices, self._base, model).solve(self.nominal)
            voltage, current = self.services.of(phasors.voltage), phasors.current[:, self._conductors]
            found[model] = {
                "voltage waveform, V": indices.waveforms(self.orders, voltage) * self._base_v,
                "current waveform, A": indices.waveforms(self.orders, current) * self._base_a,
                "voltage THD, %": indices.thd_percent(voltage)[~self.services.is_neutral],
                "current THD, %": indices.thd_percent(current)[~self._network.node_is_neutral[self._nodes]],
                "active power, kW": self._powers(phasors)["p_kw"],
            }
        reference = found.pop("coupled")
        return [
            jsonable({"model": model, "quantity": name, **_errors(values, reference[name])})
            for model, quantities in found.items()
            for name, values in quantities.items()
        ]


def _errors(values: Floats, reference: Floats) -> dict[str, float]:
    """NRMSE is over the RMS of the reference."""
    known = np.isfinite(values - reference)
    error, count = (values - reference)[known], known.sum() or np.nan
    nrmse = 100 * np.linalg.norm(error) / (np.linalg.norm(reference[known]) or np.nan)
    return {"rmse": np.linalg.norm(error) / np.sqrt(count), "nrmse_percent": nrmse, "mae": np.abs(error).sum() / count}

"""An OpenDSS model's RegControls and CapControls."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtse.network.controls import CapacitorRelay, Controls, TapRelay
from rtse.network.model import GROUND, Network, Role

Settings = Mapping[str, str]
_OFF = -1  # the engine's control mode
_UNMODELLED = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")


def settings_of(circuit: Any) -> tuple[dict[str, Settings], bool]:
    """Each enabled control's properties, with those of what it controls; and whether controls are on at all."""
    element, found = circuit.ActiveCktElement, {}

    def properties(prefix: str = "") -> dict[str, str]:
        return {prefix + name.lower(): element.Properties(name).Val.lower() for name in element.AllPropertyNames}

    for index, name in enumerate(circuit.AllElementNames):
        kind = name.partition(".")[0].lower()
        if kind in ("regcontrol", "capcontrol", *_UNMODELLED) and circuit.CktElements(index).Enabled:
            own = found[name.lower()] = {} if kind in _UNMODELLED else properties()
            if kind == "capcontrol":
                circuit.SetActiveElement(f"capacitor.{own['capacitor']}")
                own |= properties("its ")
            elif kind == "regcontrol" and circuit.SetActiveElement(f"transformer.{own['transformer']}") >= 0:
                own |= properties("its ")
    return dict(found), circuit.Solution.ControlMode != _OFF


def controls_of(network: Network, settings: Mapping[str, Settings], enabled: bool) -> Controls:
    relays = {
        name: own and (_tap_relay if name.startswith("reg") else _capacitor_relay)(network, own)
        for name, own in settings.items()
    }
    return Controls(
        tuple(relay for relay in relays.values() if isinstance(relay, TapRelay)),
        tuple(relay for relay in relays.values() if isinstance(relay, CapacitorRelay)),
        enabled,
        tuple(name for name, relay in relays.items() if not relay),
    )


def _is_yes(word: str) -> bool:
    return word[:1] in ("y", "t")


def _listed(words: str) -> list[str]:
    return words.strip("[]").replace(",", " ").split()


def _phases(word: str, count: int) -> list[int]:
    return [min(int(word), count) - 1] if word.isdigit() else list(range(count))


def _base_v(network: Network, node: int) -> float:
    return 1000 * float(network.bus_base_kv[network.node_bus[node]])


def _tap_relay(network: Network, own: Settings) -> TapRelay | None:
    index, tapped = network.element_index.get(f"transformer.{own['transformer']}"), int(own["tapwinding"]) - 1
    if index is None or tapped not in network.elements[index].taps or _is_yes(own["reversible"]):
        return None
    if _is_yes(own["cogen"]):
        return None
    terminal, count, pt_ratio = int(own["winding"]) - 1, int(own["its phases"]), float(own["ptratio"])
    delta, phases = _listed(own["its conns"])[terminal] == "delta", _phases(own["ptphase"], count)

    def pairs(nodes: list[int]) -> np.ndarray:
        return np.array([(nodes[k], nodes[(k + 1) % 3 if delta else count]) for k in phases])

    local = sensed = pairs(network.elements[index].nodes[terminal].tolist())
    sensed_ratio, (bus, *numbers) = pt_ratio, own["bus"].split(".")
    if bus:
        there = {int(network.node_number[node]): node for node in network.bus_nodes.get(bus, ())}
        wanted = [int(number) for number in numbers] + list(range(len(numbers) + 1, count + 1)) + [0]
        sensed, sensed_ratio = pairs([there.get(number, GROUND) for number in wanted]), float(own["remoteptratio"])
        if (sensed[:, 0] == GROUND).any():
            return None
    winding_v = 1000 * float(_listed(own["its kvs"])[terminal]) / (3**0.5 if count > 1 and not delta else 1)
    step_v = network.elements[index].taps[tapped].step_pu * winding_v / pt_ratio
    return TapRelay(
        element=index,
        tapped=tapped,
        sensed=sensed,
        local=local[0],
        conductor=network.conductors.of(index, terminal).start + np.array(phases),
        takes_lowest=own["ptphase"] == "min",
        sensed_v=_base_v(network, sensed.max()) / sensed_ratio,
        local_v=_base_v(network, local.max()) / pt_ratio,
        sensed_a=0 if bus else 1e6 * network.base_mva / _base_v(network, local.max()) / float(own["ctprim"]),
        step_v=step_v if tapped == terminal else -step_v,
        set_v=float(own["vreg"]),
        band_v=float(own["band"]),
        limit_v=float(own["vlimit"]),
        compensator_ohm=complex(float(own["r"]), float(own["x"])),
        compensator_size_ohm=float(own["ldc_z"]),
        most_steps=int(own["maxtapchange"]),
        delay_s=float(own["delay"]),
    )


def _capacitor_relay(network: Network, own: Settings) -> CapacitorRelay | None:
    watched, kind = network.element_index.get(own["element"]), own["type"]
    if watched is None or network.elements[watched].role != Role.BRANCH or kind not in ("voltage", "kvar", "current"):
        return None
    if int(own["its numsteps"]) > 1 or own["vbus"] or own["usermodel"]:
        return None
    wires = network.conductors
    conductor = np.array([k for k in wires.of(watched, int(own["terminal"]) - 1) if wires.node[k] != GROUND])
    base_v, word = _base_v(network, wires.node[conductor[0]]), own["ctphase" if kind == "current" else "ptphase"]
    volt_pu, base_va = float(own["ptratio"]) / base_v, 1e6 * network.base_mva
    to_pu = {"voltage": volt_pu, "kvar": 1000 / base_va, "current": float(own["ctratio"]) * base_v / base_va}[kind]
    overridden = _is_yes(own["voltoverride"]) and kind != "voltage"
    return CapacitorRelay(
        element=network.element_index[f"capacitor.{own['capacitor']}"],
        kind=kind,  # type: ignore[arg-type]
        conductor=conductor,
        phase=np.array(_phases(word, min(conductor.size, 3))),
        among="avg" if word.isdigit() else word,  # type: ignore[arg-type]
        between_phases=own["its conn"] == "delta" and word.isdigit(),
        on=float(own["onsetting"]) * to_pu,
        off=float(own["offsetting"]) * to_pu,
        override=(float(own["vmin"]) * volt_pu, float(own["vmax"]) * volt_pu) if overridden else None,
        on_delay_s=float(own["delay"]),
        off_delay_s=float(own["delayoff"]),
        dead_time_s=float(own["deadtime"]),
    )

"""A DER's settings under IEEE 1547-2018: their defaults, and the ranges that it allows."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from rtse.errors import Fault, InputError
from rtse.files import read_toml

Three = tuple[float, float, float]
Four = tuple[float, float, float, float]
Kilowatts = Annotated[float, Meta(ge=-1e9, le=1e9)]
_INJECT, _ABSORB = 0.44, {"A": 0.25, "B": 0.44}
_OF_MODE = {
    "constant-pf": ("power_factor", "absorbing"),
    "constant-q": ("q_pu",),
    "volt-var": ("v_ref_pu", "volt_var_v_pu", "volt_var_q_pu"),
    "watt-var": ("watt_var_p_pu", "watt_var_q_pu", "charging_p_pu", "charging_q_pu"),
}
_Range = tuple[str, float, float, float]  # a setting, its value, and the least and most that it may be


class DerSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Q is in pu of the rated kVA, and positive when injected. P is in pu of the rated kW. None takes the default."""

    element: Annotated[str, Meta(min_length=1)]  # may hold * and ?
    category: Literal["A", "B"] = "B"
    mode: Literal["constant-pf", "constant-q", "volt-var", "watt-var"] = "constant-pf"
    volt_watt: bool = False
    rated_kva: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    rated_kw: Annotated[float, Meta(gt=0, le=1e9)] | None = None
    available_kw: Kilowatts | None = None
    p_min_pu: float = 0.0
    inject_pu: float = _INJECT
    absorb_pu: float | None = None
    less_q_at_low_p: bool = False
    trip_v_pu: tuple[float, float] = (0.88, 1.10)
    power_factor: float | None = None
    absorbing: bool | None = None
    q_pu: float | None = None
    v_ref_pu: float | None = None
    volt_var_v_pu: Four | None = None
    volt_var_q_pu: Four | None = None
    watt_var_p_pu: Three | None = None
    watt_var_q_pu: Three | None = None
    charging_p_pu: Three | None = None
    charging_q_pu: Three | None = None
    volt_watt_v_pu: tuple[float, float] | None = None
    volt_watt_p_pu: float | None = None


class _File(Struct, frozen=True):
    der: tuple[DerSettings, ...]


def read_der(path: Path) -> tuple[DerSettings, ...]:
    found = read_toml(path, _File).der
    if faults := [Fault(*fault, path) for settings in found for fault in faults_of(settings, is_storage=True)]:
        raise InputError(*faults)
    return found


def completed(given: DerSettings) -> DerSettings:
    """With a value for each setting of a curve."""
    a, v_ref = given.category == "A", 1.0 if given.v_ref_pu is None else given.v_ref_pu
    absorb = _ABSORB[given.category]
    defaults = {
        "absorb_pu": absorb,
        "power_factor": 1.0,
        "absorbing": True,
        "q_pu": 0.0,
        "v_ref_pu": v_ref,
        "volt_var_v_pu": (0.9, v_ref, v_ref, 1.1) if a else tuple(v_ref + v for v in (-0.08, -0.02, 0.02, 0.08)),
        "volt_var_q_pu": (absorb, 0, 0, -absorb),
        "watt_var_p_pu": (max(0.2, given.p_min_pu), 0.5, 1.0),
        "watt_var_q_pu": (0, 0, -absorb),
        "charging_p_pu": (-0.2, -0.5, -1.0),
        "charging_q_pu": (0, 0, _INJECT),
        "volt_watt_v_pu": (1.06, 1.10),
        "volt_watt_p_pu": min(0.2, given.p_min_pu),
    }
    return structs.replace(given, **{name: value for name, value in defaults.items() if getattr(given, name) is None})


def faults_of(given: DerSettings, is_storage: bool) -> Iterator[tuple[str, str]]:
    """Causes and remedies."""
    unused = {name: f'mode = "{mode}"' for mode, names in _OF_MODE.items() if mode != given.mode for name in names}
    unused |= {} if given.volt_watt else dict.fromkeys(("volt_watt_v_pu", "volt_watt_p_pu"), "volt_watt = true")
    for name, needed in unused.items():
        if getattr(given, name) is not None:
            yield f"DER '{given.element}': {name} would have no effect", f"Set {needed}, or leave it out"
    for name, value, least, most in _ranges(completed(given), is_storage):
        if not least - 1e-9 <= value <= most + 1e-9:
            allowed = f"only {least:.4g}" if least == most else f"{least:.4g} to {most:.4g}"
            yield f"DER '{given.element}': {name} is {value:g}", f"Category {given.category} allows {allowed} here"


def _ranges(s: DerSettings, is_storage: bool) -> Iterator[_Range]:
    assert s.absorb_pu is not None
    inject, absorb = s.inject_pu, s.absorb_pu
    yield "inject_pu", inject, _INJECT, 1
    yield "absorb_pu", absorb, _ABSORB[s.category], 1
    yield "p_min_pu", s.p_min_pu, 0, 0.4
    yield "the lower of trip_v_pu", s.trip_v_pu[0], 0, 0.88
    yield "the upper of trip_v_pu", s.trip_v_pu[1], 1.1, 1.2
    if s.mode == "constant-pf" and s.power_factor is not None:
        yield "power_factor", s.power_factor, math.sqrt(1 - min(abs(absorb if s.absorbing else inject), 0.999) ** 2), 1
    if s.mode == "constant-q" and s.q_pu is not None:
        yield "q_pu", s.q_pu, -absorb, inject
    if s.mode == "volt-var" and s.volt_var_v_pu and s.volt_var_q_pu and s.v_ref_pu is not None:
        (v1, v2, v3, v4), v_ref, band = s.volt_var_v_pu, s.v_ref_pu, 0.03 * (s.category == "B")
        yield "v_ref_pu", v_ref, 0.95, 1.05
        limits = (v_ref - 0.18, v2 - 0.02), (v_ref - band, v_ref), (v_ref, v_ref + band), (v3 + 0.02, v_ref + 0.18)
        yield from _corners("volt_var_v_pu", (v1, v2, v3, v4), *limits)
        yield from _corners("volt_var_q_pu", s.volt_var_q_pu, (0, inject), *[(-absorb, inject)] * 2, (-absorb, 0))
    if s.mode == "watt-var" and s.watt_var_p_pu and s.watt_var_q_pu and s.charging_p_pu and s.charging_q_pu:
        p2, charging = s.watt_var_p_pu[1], s.charging_p_pu[1]
        yield from _corners("watt_var_p_pu", s.watt_var_p_pu, (s.p_min_pu, p2 - 0.1), (0.4, 0.8), (p2 + 0.1, 1))
        yield from _corners("charging_p_pu", s.charging_p_pu, (charging + 0.1, 0), (-0.8, -0.4), (-1, charging - 0.1))
        for name, q_pu in (("watt_var_q_pu", s.watt_var_q_pu), ("charging_q_pu", s.charging_q_pu)):
            yield from _corners(name, q_pu, *[(-absorb, inject)] * 3)
    if s.volt_watt and s.volt_watt_v_pu and s.volt_watt_p_pu is not None:
        yield from _corners("volt_watt_v_pu", s.volt_watt_v_pu, (1.05, 1.09), (s.volt_watt_v_pu[0] + 0.01, 1.10))
        yield "volt_watt_p_pu", s.volt_watt_p_pu, -1 if is_storage else min(0.2, s.p_min_pu), 1


def _corners(name: str, values: tuple[float, ...], *limits: tuple[float, float]) -> Iterator[_Range]:
    return ((f"corner {k + 1} of {name}", value, *limits[k]) for k, value in enumerate(values))

"""The estimator's settings: keyword arguments of `Estimator`, and the [estimator] table of a site file."""

import tomllib
from collections.abc import Iterable
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from rtse.errors import bad_input, suggest
from rtse.files import allowed
from rtse.flow.der_settings import DerSettings

Positive = Annotated[float, Meta(gt=0, le=1e12)]
Method = Literal["wls", "lav", "two-stage"]
Allocation = Literal["nominal", "kva", "kwh"]
Bound = Literal["angles", "loads", "der"]


class Options(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    method: Method = "wls"
    trust_model: bool = False
    zero_injection: bool = True
    keep_bad_data: bool = False
    fixed_reference: bool = False
    confidence: Annotated[float, Meta(ge=0.5, lt=1)] = 0.99
    max_rejections: Annotated[int, Meta(ge=0)] = 50
    lav_fallback: bool = True
    correct_topology: bool = True
    pseudo: bool = True
    allocation: Allocation = "nominal"
    load_sigma: Annotated[float, Meta(gt=0, le=10)] | None = None
    der: tuple[DerSettings, ...] = ()
    bounds: tuple[Bound, ...] = ()
    max_angle_deg: Annotated[float, Meta(gt=0, le=90)] = 90.0
    tolerance_pu: Positive = 1e-6
    max_iterations: Annotated[int, Meta(ge=1)] = 50
    source_unbalance_pu: Positive = 0.005
    rating_mva: Positive | None = None


def parsed_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Options from `KEY=VALUE`. A value is written as in a site file, but a word needs no quotes."""
    options = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            raise bad_input(f"--set {setting} is not KEY=VALUE", "Write it like --set confidence=0.95")
        try:
            value = tomllib.loads(f"value = {text.lower() if text in ('True', 'False') else text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        options[key.removeprefix("estimator.")] = value
    checked_options(options)
    return options


def checked_options(given: dict[str, Any]) -> Options:
    kinds = {field.name: field.type for field in msgspec.structs.fields(Options)}
    values = {}
    for name, value in given.items():
        if name not in kinds:
            raise bad_input(f"unknown option '{name}'", suggest(name, kinds, f"The options are {', '.join(kinds)}"))
        try:
            values[name] = msgspec.convert(value.item() if isinstance(value, np.generic) else value, kinds[name])
        except msgspec.ValidationError as error:
            raise bad_input(f"{name} = {value!r} is not allowed", allowed(kinds[name], error)) from None
    return Options(**values)

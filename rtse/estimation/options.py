"""The estimator's settings: keyword arguments of `Estimator`, and the [estimator] table of a site file."""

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
    zero_injection: bool = True
    keep_bad_data: bool = False
    fixed_reference: bool = False
    confidence: Annotated[float, Meta(ge=0.5, lt=1)] = 0.99
    max_rejections: Annotated[int, Meta(ge=0)] = 50
    lav_fallback: bool = True
    correct_topology: bool = True
    pseudo: bool = True
    allocation: Allocation = "nominal"
    load_sigma: Annotated[float, Meta(gt=0, le=10)] = 0.2
    der: tuple[DerSettings, ...] = ()
    bounds: tuple[Bound, ...] = ()
    max_angle_deg: Annotated[float, Meta(gt=0, le=90)] = 90.0
    tolerance_pu: Positive = 1e-6
    max_iterations: Annotated[int, Meta(ge=1)] = 50
    source_unbalance_pu: Positive = 0.005
    rating_mva: Positive | None = None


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

"""The estimator's settings: keyword arguments of `Estimator`, and the [estimator] table of a site file."""

from typing import Annotated

from msgspec import Meta, Struct

Positive = Annotated[float, Meta(gt=0, le=1e12)]


class Options(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    zero_injection: bool = True
    keep_bad_data: bool = False
    pseudo: bool = True
    fixed_reference: bool = False
    confidence: Annotated[float, Meta(ge=0.5, lt=1)] = 0.99
    max_rejections: Annotated[int, Meta(ge=0)] = 50
    tolerance_pu: Positive = 1e-7
    max_iterations: Annotated[int, Meta(ge=1)] = 50
    source_unbalance_pu: Positive = 0.005
    rating_mva: Positive | None = None

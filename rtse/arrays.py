"""Names for the array types that pass between modules, and their JSON form."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.int64]
Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array


def jsonable(value: Any) -> Any:
    """With lists for arrays and None for NaN."""
    if isinstance(value, dict):
        return {key: jsonable(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "f" and not (finite := np.isfinite(value)).all():
            value = np.where(finite, value.astype(object), None)  # type: ignore[call-overload]
        return value.tolist()
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return [jsonable(entry) for entry in value] if isinstance(value, tuple) else value

"""How kernels are compiled, and the vector operations that they share."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from rtse.arrays import Floats
from rtse.numerics.numba_hooks import INLINED, NO_REFERENCE_COUNTS, cached

F = TypeVar("F", bound=Callable[..., Any])

# Neither a literal nor a narrow integer, so that a callee compiles once.
as_int64 = cast(Callable[[Any], int], np.int64)

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile on first use and cache on disk."""
    return cast(F, cached(numba.njit(**_OPTIONS)(function)))


def non_allocating(function: F) -> F:
    """A kernel that makes no array, and so need not count references, which costs an atomic operation each time."""
    return cast(F, cached(numba.njit(**_OPTIONS, **NO_REFERENCE_COUNTS)(function)))


def short_kernel(function: F) -> F:
    """A kernel of microseconds. It keeps the interpreter's lock, which another thread would hold for far longer."""
    return cast(F, cached(numba.njit(**_OPTIONS | {"nogil": False})(function)))


def inlined(function: F) -> F:
    """A part of other kernels. Called from Python, it is not compiled."""
    INLINED.add(function)
    return cast(F, register_jitable(forceinline=True, **_OPTIONS, **NO_REFERENCE_COUNTS)(function))


@inlined
def at(index: int) -> int:
    """An index that numba need not test for being negative, which would keep a loop from vectorising."""
    return np.uint64(index)  # type: ignore[return-value]


@intrinsic  # type: ignore[untyped-decorator]
def opaque_increment(_: Any, index: Any) -> Any:
    """Returns index + 1, hidden from the optimiser, which would unroll a loop of two turns for sixteen."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        after = builder.add(arguments[0], arguments[0].type(1))
        return builder.asm(ir.FunctionType(after.type, [after.type]), "", "=r,0", [after], side_effect=False)

    return numba.types.unliteral(index)(index), emit


@inlined
def axpy(y: Floats, y0: int, scale: float, x: Floats, x0: int, count: int) -> None:
    """y[y0:][:count] += scale * x[x0:][:count]"""
    for k in range(count):
        y[at(y0 + k)] += scale * x[at(x0 + k)]


@inlined
def dot(x: Floats, x0: int, y: Floats, y0: int, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += x[at(x0 + k)] * y[at(y0 + k)]
    return total


@inlined
def copy(y: Any, y0: int, x: Any, x0: int, count: int) -> None:
    for k in range(count):
        y[at(y0 + k)] = x[at(x0 + k)]


@inlined
def clear(y: Floats, y0: int, count: int) -> None:
    for k in range(count):
        y[at(y0 + k)] = 0.0


@kernel
def grown(array: Any, size: int) -> Any:
    """A copy of `array` with room for at least `size` entries."""
    larger = np.empty(size + size // 2, array.dtype)
    for k in range(array.size):
        larger[k] = array[k]
    return larger

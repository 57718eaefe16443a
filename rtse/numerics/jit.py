"""How kernels are compiled, and the vector operations that they share."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import event
from numba.extending import intrinsic

from rtse.arrays import Floats
from rtse.numerics.cache import cached

F = TypeVar("F", bound=Callable[..., Any])

wide = cast(Callable[[Any], int], np.int64)  # neither a literal nor a narrow integer, so that a callee compiles once

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the one long wait that a user will meet."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("rtse."):
            self.said = True
            logging.getLogger(__name__).info(
                "compiling the numerical kernels; this happens once, and takes up to a minute"
            )

    def on_end(self, ended: Any) -> None:
        """The listener interface requires it."""


event.register("numba:compile", _Announcer())


def kernel(function: F) -> F:
    """Compile on first use and cache on disk."""
    return cast(F, cached(numba.njit(**_OPTIONS)(function)))


def in_place(function: F) -> F:
    """A kernel that makes no array, and so need not count references, which costs an atomic operation each time."""
    return cast(F, cached(numba.njit(_nrt=False, **_OPTIONS)(function)))


def momentary(function: F) -> F:
    """A kernel of microseconds. It keeps the interpreter's lock, which another thread would hold for far longer."""
    return cast(F, cached(numba.njit(**_OPTIONS | {"nogil": False})(function)))


def inlined(function: F) -> F:
    return cast(F, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


@inlined
def at(index: int) -> int:
    """An index that numba need not test for being negative, which would keep a loop from vectorising."""
    return np.uint64(index)  # type: ignore[return-value]


@intrinsic  # type: ignore[untyped-decorator]
def following(_: Any, index: Any) -> Any:
    """following(k) is k + 1, hidden from the optimiser, which would unroll a loop of two turns for sixteen."""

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

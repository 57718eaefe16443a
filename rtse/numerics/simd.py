"""Four doubles in one register.

A front's rows are some twenty entries long. On so few, a loop that the compiler vectorises spends most of its time on
overlap checks and remainders. Rows padded to whole quads need neither. LLVM splits a quad where registers are narrower.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from rtse.arrays import Floats, Ints
from rtse.numerics.jit import at, inlined

Quad: TypeAlias = Any
_VECTOR, _LANE = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)


class _QuadType(types.Type):  # type: ignore[misc]
    pass


_QUAD = _QuadType("quad")
register_model(_QuadType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
_primitive: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _VECTOR.as_pointer())


def _is_plain(array: Any) -> bool:
    return bool(array.dtype == types.float64 and array.layout == "C")


def _shuffled(builder: Any, quad: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(quad, quad, ir.Constant(ir.VectorType(_LANE, 4), lanes))


@_primitive
def load(_: Any, array: Any, first: Any) -> Any:
    """load(array, first) is array[first : first + 4]."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_QUAD(array, types.intp), emit) if _is_plain(array) else None


@_primitive
def store(_: Any, array: Any, first: Any, quad: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return (types.void(array, types.intp, _QUAD), emit) if _is_plain(array) else None


@_primitive
def fourfold(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _shuffled(builder, builder.insert_element(_VECTOR(ir.Undefined), arguments[0], _LANE(0)), [0] * 4)

    return _QUAD(types.float64), emit


@_primitive
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """fma(a, b, c) is a b + c."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64"), arguments)

    return _QUAD(_QUAD, _QUAD, _QUAD), emit


@_primitive
def total(_: Any, quad: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = builder.fadd(arguments[0], _shuffled(builder, arguments[0], [2, 3, 0, 1]))
        return builder.fadd(*(builder.extract_element(halves, _LANE(lane)) for lane in (0, 1)))

    return types.float64(_QUAD), emit


@inlined
def padded(count: int) -> int:
    return (count + 3) & ~3


@inlined
def add_quads(y: Floats, y0: int, scale: float, x: Floats, x0: int, count: int) -> None:
    """y[y0:][:count] += scale * x[x0:][:count], where count is a multiple of four, as it is below."""
    factor = fourfold(scale)
    for k in range(0, count, 4):
        store(y, y0 + k, fma(factor, load(x, x0 + k), load(y, y0 + k)))


@inlined
def dot_quads(x: Floats, x0: int, y: Floats, y0: int, count: int) -> float:
    sums = fourfold(0.0)
    for k in range(0, count, 4):
        sums = fma(load(x, x0 + k), load(y, y0 + k), sums)
    return total(sums)  # type: ignore[no-any-return]


@inlined
def combined(a: Floats, first: int, quads: int, row: Ints, scale: Floats, count: int) -> tuple[Quad, Quad, Quad, Quad]:
    """The sum over i < count of scale[i] a[row[i] + first:], on up to four quads. Give `quads` as a constant."""
    s0 = s1 = s2 = s3 = fourfold(0.0)
    for i in range(count):
        factor, start = fourfold(scale[at(i)]), row[at(i)] + first
        s0 = fma(factor, load(a, start), s0)
        if quads > 1:
            s1 = fma(factor, load(a, start + 4), s1)
        if quads > 2:
            s2 = fma(factor, load(a, start + 8), s2)
        if quads > 3:
            s3 = fma(factor, load(a, start + 12), s3)
    return s0, s1, s2, s3

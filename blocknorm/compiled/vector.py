"""Vectors of eight doubles for kernels.

LLVM does not vectorise loops over rows of twenty numbers usefully, so kernels spell the vectors
out, and LLVM lowers them to whatever the processor has. Loads and stores take a contiguous array
and an offset into its elements, and obey NUMBA_BOUNDSCHECK like any other access.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from blocknorm.compiled.code import DOUBLE, I32, I64, LANES, Code
from blocknorm.compiled.jit import Floats, inline, intrinsic, kernel

NO_WEIGHTS = np.empty(0)
_VECTOR = ir.VectorType(DOUBLE, LANES)
_NUMBERS = ir.VectorType(I32, LANES)([I32(lane) for lane in range(LANES)])


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("vector8")


vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _repeat(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(None)
    first = builder.insert_element(empty, value, I32(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(I32, LANES)(None))


def _mask(builder: Any, lanes: Any) -> Any:
    return builder.icmp_signed("<", _NUMBERS, _repeat(builder, builder.trunc(lanes, I32)))


def _window(builder: Any, first: Any, count: Any) -> Any:
    first, count = (_repeat(builder, builder.trunc(value, I32)) for value in (first, count))
    return builder.icmp_unsigned("<", builder.sub(_NUMBERS, first), count)


def element_pointer(
    context: Any, builder: Any, array_type: Any, array: Any, offset: Any, span: Any
) -> Any:
    """The address of array[offset], checking array[offset : offset + span] if bounds are on."""
    array = context.make_array(array_type)(context, builder, array)
    if context.enable_boundscheck:
        with builder.if_then(builder.icmp_signed(">", span, I64(0))):
            for index in (offset, builder.add(offset, builder.sub(span, I64(1)))):
                cgutils.do_boundscheck(context, builder, index, array.nitems)
    return builder.gep(array.data, [offset])


def _pointer(context: Any, builder: Any, signature: Any, args: Any, lanes: Any) -> Any:
    span = builder.select(builder.icmp_signed("<", lanes, I64(LANES)), lanes, I64(LANES))
    pointer = element_pointer(context, builder, signature.args[0], args[0], args[1], span)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """array[offset : offset + 8]"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, I64(LANES)), align=8)

    return vector(array, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """array[offset : offset + 8] = value"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, I64(LANES)), align=8)

    return types.void(array, types.int64, vector), emit


@intrinsic
def load_part(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Like `load`, of the first `lanes` numbers only; the others are zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, mask = (
            _pointer(context, builder, signature, args, args[2]),
            _mask(builder, args[2]),
        )
        name = "llvm.masked.load.v8f64.p0"
        return _call(builder, name, _VECTOR, pointer, I32(8), mask, _VECTOR(None))

    return vector(array, types.int64, types.int64), emit


@intrinsic
def load_lanes(typing: Any, array: Any, offset: Any, first: Any, count: Any) -> Any:
    """Like `load`, of `count` lanes from `first` only; they may lie outside the vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, offset, first, count = args
        start = element_pointer(context, builder, array, values, builder.add(offset, first), count)
        pointer = builder.bitcast(builder.gep(start, [builder.neg(first)]), _VECTOR.as_pointer())
        mask, name = _window(builder, first, count), "llvm.masked.load.v8f64.p0"
        return _call(builder, name, _VECTOR, pointer, I32(8), mask, _VECTOR(None))

    return vector(array, types.int64, types.int64, types.int64), emit


@intrinsic
def store_part(typing: Any, array: Any, offset: Any, lanes: Any, value: Any) -> Any:
    """Like `store`, of the first `lanes` numbers only."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer, mask = (
            _pointer(context, builder, signature, args, args[2]),
            _mask(builder, args[2]),
        )
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), args[3], pointer, I32(8), mask)

    return types.void(array, types.int64, types.int64, vector), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line of array[offset]. It is only a hint, so any offset will do."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        pointer = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(3), I32(1))

    return types.void(array, types.int64), emit


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The value in every lane."""
    return vector(types.float64), lambda context, builder, _, args: _repeat(builder, args[0])


@intrinsic
def mul(typing: Any, a: Any, b: Any) -> Any:
    """a b"""
    return vector(vector, vector), lambda context, builder, _, args: builder.fmul(*args)


@intrinsic
def add(typing: Any, a: Any, b: Any) -> Any:
    """a + b"""
    return vector(vector, vector), lambda context, builder, _, args: builder.fadd(*args)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The root of one number, by the processor's own instruction."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.sqrt.f64", DOUBLE, *args)

    return types.float64(types.float64), emit


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f64", _VECTOR, *args)

    return vector(vector, vector, vector), emit


@intrinsic
def without(typing: Any, value: Any, first: Any, count: Any) -> Any:
    """The vector with `count` lanes from `first` set to zero; they may lie outside it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_window(builder, *args[1:]), _VECTOR(None), args[0])

    return vector(vector, types.int64, types.int64), emit


@intrinsic
def with_lane(typing: Any, value: Any, lane: Any, number: Any) -> Any:
    """The vector with one lane set, if that lies in it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_window(builder, args[1], I64(1)), _repeat(builder, args[2]), args[0])

    return vector(vector, types.int64, types.float64), emit


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes, pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for half in (4, 2, 1):
            swap = ir.VectorType(I32, LANES)([I32(lane ^ half) for lane in range(LANES)])
            value = builder.fadd(value, builder.shuffle_vector(value, value, swap))
        return builder.extract_element(value, I32(0))

    return types.float64(vector), emit


@inline
def padded(width: int) -> int:
    """Rounded up to whole vectors."""
    return (width + LANES - 1) & -LANES


@inline
def axpy(y: Floats, y0: int, alpha: float, x: Floats, x0: int, n: int) -> None:
    """y[y0 : y0 + n] += alpha x[x0 : x0 + n], for any n."""
    factor = splat(alpha)
    j = 0
    while j + LANES <= n:
        store(y, y0 + j, fma(factor, load(x, x0 + j), load(y, y0 + j)))
        j += LANES
    if j < n:
        rest = n - j
        value = fma(factor, load_part(x, x0 + j, rest), load_part(y, y0 + j, rest))
        store_part(y, y0 + j, rest, value)


@intrinsic
def _add_four(typing: Any, y: Any, y0: Any, x: Any, x0: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = element_pointer(context, builder, y, args[0], args[1], I64(4))
        source, code = (
            element_pointer(context, builder, x, args[2], args[3], I64(4)),
            Code(builder),
        )
        code.store(target, 0, builder.fadd(code.load(target, 0, 4), code.load(source, 0, 4)))

    return types.void(y, types.int64, x, types.int64), emit


@inline
def add_row(y: Floats, y0: int, x: Floats, x0: int, n: int) -> None:
    """y[y0 : y0 + n] += x[x0 : x0 + n]. Rows are often short, and masked stores slow."""
    for j in range(0, n - 3, 4):
        _add_four(y, y0 + j, x, x0 + j)
    for j in range(n & -4, n):
        y[y0 + j] += x[x0 + j]


@inline
def clear(a: Floats, start: int, n: int) -> None:
    """Zero n numbers, and on to the end of the vector."""
    for j in range(0, n, LANES):
        store(a, start + j, splat(0.0))


@inline
def dot(a: Floats, a0: int, b: Floats, b0: int, n: int) -> float:
    """The product of two rows that are padded to whole vectors."""
    products = splat(0.0)
    for j in range(0, n, LANES):
        products = fma(load(a, a0 + j), load(b, b0 + j), products)
    return total(products)


@kernel
def inner(a: Floats, b: Floats, weights: Floats) -> float:
    """The sum of a weights b, or of a b with NO_WEIGHTS.

    NumPy's own product wakes BLAS threads, which takes longer than summing a day's unknowns.
    """
    products = splat(0.0)
    for j in range(0, len(a), LANES):
        left = load_part(a, j, len(a) - j)
        if len(weights):
            left = mul(left, load_part(weights, j, len(a) - j))
        products = fma(left, load_part(b, j, len(a) - j), products)
    return total(products)

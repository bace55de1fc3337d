"""Vectors of eight doubles for kernels.

LLVM does not vectorise loops over rows of twenty numbers usefully, so kernels spell the vectors
out, and LLVM lowers them to whatever the processor has. Loads and stores take a contiguous array
and an offset into its elements, and obey bounds checks like any other access.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import inline, instruction, kernel
from blocknorm.compiled.signature import Floats1D

LANES = 8
AHEAD = 256  # doubles, which take about as long to work on as the main memory takes to answer
NO_WEIGHTS = np.empty(0)
Vector: TypeAlias = Any


@instruction
def load(code: Any, array: Any, offset: int) -> Vector:
    """array[offset : offset + 8]"""
    return code.load(array.at(offset, LANES))


@instruction
def store(code: Any, array: Any, offset: int, value: Vector) -> None:
    """array[offset : offset + 8] = value"""
    code.store(array.written_at(offset, LANES), 0, value)


@instruction
def load_part(code: Any, array: Any, offset: int, lanes: int) -> Vector:
    """Like `load`, of the first `lanes` numbers only; the others are zero."""
    return code.load_where(array.at(offset, code.least(lanes, LANES)), code.below(lanes))


@instruction
def load_lanes(code: Any, array: Any, offset: int, first: int, count: int) -> Vector:
    """Like `load`, of `count` lanes from `first` only; they may lie outside the vector."""
    start = array.at(code.builder.add(offset, first), count)
    return code.load_where(code.at(start, first, -1), code.window(first, count))


@instruction
def store_part(code: Any, array: Any, offset: int, lanes: int, value: Vector) -> None:
    """Like `store`, of the first `lanes` numbers only."""
    code.store_where(array.written_at(offset, code.least(lanes, LANES)), code.below(lanes), value)


@instruction
def pointer(code: Any, array: Any, offset: int) -> int:
    """The address of array[offset]."""
    return code.builder.ptrtoint(code.at(array.data, offset), code.integer(0).type)


@instruction
def prefetch(code: Any, array: Any, offset: int) -> None:
    """Ask for the cache line of array[offset]. It is only a hint, so any offset will do."""
    code.prefetch(code.at(array.data, offset))


@instruction
def splat(code: Any, value: float) -> Vector:
    """The value in every lane."""
    return code.splat(value)


@instruction
def mul(code: Any, a: Vector, b: Vector) -> Vector:
    return code.builder.fmul(a, b)


@instruction
def add(code: Any, a: Vector, b: Vector) -> Vector:
    return code.builder.fadd(a, b)


@instruction
def divide(code: Any, a: Vector, b: Vector) -> Vector:
    """a / b, or zero where b is."""
    zero = b.type(None)
    return code.builder.select(
        code.builder.fcmp_ordered("==", b, zero), zero, code.builder.fdiv(a, b)
    )


@instruction
def nonzero(code: Any, value: Vector) -> Vector:
    """1 in each lane that is not 0."""
    return code.builder.uitofp(
        code.builder.fcmp_unordered("!=", value, value.type(None)), value.type
    )


@instruction
def roots(code: Any, value: Vector) -> Vector:
    return code.call("llvm.sqrt.v8f64", value.type, value)


@instruction
def absolute(code: Any, value: Vector) -> Vector:
    return code.call("llvm.fabs.v8f64", value.type, value)


@instruction
def larger(code: Any, a: Vector, b: Vector) -> Vector:
    """In each lane; a where b is NaN."""
    return code.builder.select(code.builder.fcmp_ordered(">", b, a), b, a)


@instruction
def greatest(code: Any, value: Vector) -> float:
    """Of the lanes."""
    return code.call("llvm.vector.reduce.fmax.v8f64", value.type.element, value)


@instruction
def sqrt(code: Any, value: float) -> float:
    """The root of one number, by the processor's own instruction."""
    return code.sqrt(value)


@instruction
def fma(code: Any, a: Vector, b: Vector, c: Vector) -> Vector:
    """a b + c"""
    return code.fma(a, b, c)


@instruction
def fused(code: Any, a: float, b: float, c: float) -> float:
    """a b + c, rounded as `fma` rounds it."""
    return code.fma(a, b, c)


@instruction
def without(code: Any, value: Vector, first: int, count: int) -> Vector:
    """The vector with `count` lanes from `first` set to zero; they may lie outside it."""
    return code.builder.select(code.window(first, count), value.type(None), value)


@instruction
def with_lane(code: Any, value: Vector, lane: int, number: float) -> Vector:
    """The vector with one lane set, if that lies in it."""
    return code.builder.select(code.window(lane, 1), code.splat(number), value)


@instruction
def total(code: Any, value: Vector) -> float:
    """The sum of the lanes, pairwise."""
    return code.total(value)


@inline
def padded(width: int) -> int:
    """Rounded up to whole vectors."""
    return (width + LANES - 1) & -LANES


@inline
def fetch(array: Floats, start: int, n: int) -> None:
    """Ask for n numbers that will soon be needed. The processor's own guess stops at each page."""
    for j in range(start, start + n, LANES):
        prefetch(array, j)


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


def _adder(lanes: int) -> Any:
    @instruction
    def add_lanes(code: Any, y: Any, y0: int, x: Any, x0: int) -> None:
        target, own = y.written_at(y0, lanes), code.load(x.at(x0, lanes), 0, lanes)
        code.store(target, 0, code.builder.fadd(code.load(target, 0, lanes), own))

    return add_lanes


_add_two, _add_four = _adder(2), _adder(4)


@inline
def add_row(y: Floats, y0: int, x: Floats, x0: int, n: int) -> None:
    """y[y0 : y0 + n] += x[x0 : x0 + n]. Rows are often short, and masked stores slow."""
    for j in range(0, n - 3, 4):
        _add_four(y, y0 + j, x, x0 + j)
    if n & 2:
        _add_two(y, y0 + (n & -4), x, x0 + (n & -4))
    if n & 1:
        y[y0 + n - 1] += x[x0 + n - 1]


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
def to_next_line(array: Floats1D) -> int:
    """How many elements lie before the first cache line that starts in the array."""
    return (-pointer(array, 0) & 63) >> 3


@kernel
def inner(a: Floats1D, b: Floats1D, weights: Floats1D) -> float:
    """The sum of a weights b, or of a b with NO_WEIGHTS.

    NumPy's own product wakes BLAS threads, which takes longer than summing a day's unknowns.
    """
    whole, products = len(a) & -LANES, splat(0.0)
    for j in range(0, whole, LANES):
        left = mul(load(a, j), load(weights, j)) if len(weights) else load(a, j)
        products = fma(left, load(b, j), products)
    result = total(products)
    for j in range(whole, len(a)):
        result += a[j] * b[j] * (weights[j] if len(weights) else 1.0)
    return result

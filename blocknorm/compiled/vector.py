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
def sqrt(code: Any, value: float) -> float:
    """The root of one number, by the processor's own instruction."""
    return code.sqrt(value)


@instruction
def fma(code: Any, a: Vector, b: Vector, c: Vector) -> Vector:
    """a b + c"""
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


@instruction
def _add_four(code: Any, y: Any, y0: int, x: Any, x0: int) -> None:
    target, source = y.written_at(y0, 4), x.at(x0, 4)
    code.store(target, 0, code.builder.fadd(code.load(target, 0, 4), code.load(source, 0, 4)))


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
def inner(a: Floats1D, b: Floats1D, weights: Floats1D) -> float:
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

"""The sums that make up tiles: each row adds A[row]' B[row] to the tile that has its number."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.compiled.generator import Addresses, Integer, address_of_kernel, call
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import ARRAY, Floats1D, Indices1D, ManyFloats1D, ManyIndices, Out
from blocknorm.compiled.vector import AHEAD, LANES, fma, fused, load, pointer, splat, store
from blocknorm.model.pattern import Pairs

MANY_ROWS = 1000  # from which a kernel is generated
_LONGEST = 2500  # multiplications for one row, in such a kernel


class _Shape(NamedTuple):
    length: int  # of an observation
    sizes: tuple[int, ...]  # of the factors
    wanted: tuple[tuple[int, int], ...]


def sum_products(factors: Sequence[Floats], wanted: dict[tuple[int, int], Pairs]) -> list[Floats]:
    """The tiles for each wanted pair of factors, which all have the shape (m, r, size)."""
    (m, r, _), sizes = factors[0].shape, tuple(each.shape[2] for each in factors)
    shapes = [(len(pairs.rows), sizes[p], sizes[q]) for (p, q), pairs in wanted.items()]
    ends = [0, *accumulate(count * height * width for count, height, width in shapes)]
    flat = np.zeros(ends[-1])
    sums = [flat[a:b] for a, b in pairwise(ends)]
    short = 0 < r * sum(height * width for _, height, width in shapes) <= _LONGEST
    factors = [np.ascontiguousarray(each, float).reshape(-1) for each in factors]
    if (
        m >= MANY_ROWS
        and short
        and (code := address_of_kernel(f"{__name__}._all", _Shape(r, sizes, (*wanted,))))
    ):
        numbers = tuple(pairs.number for pairs in wanted.values())
        _call_all(code, (*factors,), (*sums,), numbers, m)
    else:
        for ((p, q), pairs), out in zip(wanted.items(), sums, strict=True):
            _one(pairs.number, factors[p], factors[q], out, r, sizes[p], sizes[q])
    return [each.reshape(shape) for each, shape in zip(sums, shapes, strict=True)]


@kernel
def _one(
    number: Indices1D, A: Floats1D, B: Floats1D, out: Out[Floats1D], r: int, height: int, width: int
) -> None:
    """out[number[row]] += A[row]' B[row]"""
    for row in range(len(number)):
        for part in range(row * r, row * r + r):
            for i in range(height):
                a, b, at = A[part * height + i], part * width, (number[row] * height + i) * width
                for j in range(0, width - LANES + 1, LANES):
                    store(out, at + j, fma(splat(a), load(B, b + j), load(out, at + j)))
                for j in range(width & -LANES, width):
                    out[at + j] = fused(a, B[b + j], out[at + j])


@kernel
def _call_all(
    code: int, factors: ManyFloats1D, sums: Out[ManyFloats1D], numbers: ManyIndices, m: int
) -> None:
    call(code, (pointer(factors, 0), pointer(sums, 0), pointer(numbers, 0), m))


def _all(
    code: Any, shape: _Shape, factors: Addresses, outs: Addresses, indices: Addresses, m: Integer
) -> None:
    """The same for all pairs, in one pass over the rows."""
    r, sizes, wanted = shape
    arrays, sums, numbers = (
        [code.number(table, k * ARRAY.itemsize // 8) for k in range(len(each))]
        for table, each in ((factors, sizes), (outs, wanted), (indices, wanted))
    )

    def add_row(row: Any) -> list[Any]:
        own = [code.at(each, row, r * size) for each, size in zip(arrays, sizes, strict=False)]
        for each in own:
            code.prefetch(code.at(each, AHEAD))
        for (p, q), out, number in zip(wanted, sums, numbers, strict=True):
            height, width = sizes[p], sizes[q]
            tile = code.at(out, code.index(number, row), height * width)
            code.prefetch(code.at(tile, AHEAD))
            for j, lanes in code.pieces(width):
                B = [code.load(own[q], part * width + j, lanes) for part in range(r)]
                for i in range(height):
                    total = code.load(tile, i * width + j, lanes)
                    for part, b in enumerate(B):
                        a = code.splat(code.number(own[p], part * height + i), lanes)
                        total = code.fma(a, b, total)
                    code.store(tile, i * width + j, total)
        return []

    code.repeat(m, add_row)

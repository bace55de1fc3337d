"""Symmetric sparse matrices for the backends, made in fewer passes than SciPy needs.

All of them are in compressed columns.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats, Ints
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import (
    Floats1D,
    Floats2D,
    Floats3D,
    Indices1D,
    Indices2D,
    Ints1D,
    Out,
)

Part = tuple[Ints, Ints, Floats]


def from_tiles(parts: Sequence[Part], level: Ints) -> sp.csc_array:
    """From tiles, each with its first row and column. Those off the diagonal are mirrored.

    A column leaves out the tiles whose rows have a higher level than its own. The result has
    repeated elements, in no order.
    """
    parts, starts = _merged(parts), np.zeros(len(level) + 2, np.int64)
    for rows, cols, values in parts:
        _count(rows, cols, values.shape[1], values.shape[2], level, starts)
    np.cumsum(starts, out=starts)
    index, data = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    for rows, cols, values in parts:
        _scatter(rows, cols, np.ascontiguousarray(values), level, starts, index, data)
    return _compressed(data, index, starts[:-1])


def congruent(N: sp.csc_array, E: sp.csc_array) -> sp.csc_array:
    """The lower triangle of E'N E, with sorted indices. N may have repeated elements."""
    rows, size = E.tocsr(), E.shape[1]
    given = [part for M in (N, E, rows) for part in _parts(M)]
    sums, (seen, lists) = np.zeros((2, N.shape[0])), np.empty((2, 2, N.shape[0] + 1), np.int32)
    starts, room = np.zeros(size + 1, np.int64), N.nnz + size
    while True:
        index, data, seen[:] = np.empty(room, np.int32), np.empty(room), -1
        if _upper_product(*[*given, sums, seen, lists, starts, index, data]):
            return _compressed(data[: starts[-1]], index[: starts[-1]], starts).tocsr().T
        room *= 3


def symmetric(lower: sp.csc_array) -> sp.csc_array:
    """Both triangles from one, with sorted indices if it has them."""
    whole = np.zeros(lower.shape[0] + 2, np.int64)
    index, data = np.empty(2 * lower.nnz, np.int32), np.empty(2 * lower.nnz)
    _mirror(*_parts(lower), whole, index, data)
    return _compressed(data[: whole[-2]], index[: whole[-2]], whole[:-1])


def lower_triangle(N: sp.csc_array) -> sp.csc_array:
    starts, data = np.zeros(len(N.indptr), np.int64), np.empty(N.nnz)
    index = np.empty(N.nnz, np.int32)
    _lower(*_parts(N), starts, index, data)
    return _compressed(data[: starts[-1]], index[: starts[-1]], starts)


def _merged(parts: Sequence[Part]) -> list[Part]:
    """Batches such as code and phase often make the very same tiles."""
    merged: dict[object, Part] = {}
    for k, (rows, cols, values) in enumerate(parts):
        key: object = values.shape, int(rows[:1].sum()), int(cols[:1].sum())
        if (known := merged.get(key)) and (known[0] == rows).all() and (known[1] == cols).all():
            values = known[2] + values
        elif known:
            key = k
        merged[key] = rows, cols, values
    return [*merged.values()]


def _parts(M: sp.csc_array) -> tuple[Ints, Ints, Floats]:
    """In the types that the kernels are compiled for."""
    return M.indptr.astype(np.int64), M.indices.astype(np.int32, copy=False), M.data


def _compressed(data: Floats, index: Ints, starts: Ints) -> sp.csc_array:
    starts = starts.astype(np.int32 if len(data) < 2**31 else np.int64)
    return sp.csc_array((data, index, starts), shape=(len(starts) - 1,) * 2)


@kernel
def add_diagonal(rows: Ints1D, cols: Ints1D, values: Floats3D, diagonal: Out[Floats1D]) -> None:
    for k in range(len(rows)):
        for i in range(values.shape[1] * (rows[k] == cols[k])):
            diagonal[rows[k] + i] += values[k, i, i]


@kernel
def _count(
    rows: Ints1D, cols: Ints1D, height: int, width: int, level: Ints1D, starts: Out[Ints1D]
) -> None:
    """Column j is counted at j + 2. Summed up, j + 1 is where it starts, until it is filled."""
    for k in range(len(rows)):
        row, col = rows[k], cols[k]
        for j in range(width * (level[row] <= level[col])):
            starts[col + j + 2] += height
        for i in range(height * (row != col) * (level[col] <= level[row])):
            starts[row + i + 2] += width


@kernel
def _scatter(
    rows: Ints1D,
    cols: Ints1D,
    values: Floats3D,
    level: Ints1D,
    starts: Out[Ints1D],
    index: Out[Indices1D],
    data: Out[Floats1D],
) -> None:
    count, height, width = values.shape
    for k in range(count):
        row, col = rows[k], cols[k]
        for j in range(width * (level[row] <= level[col])):
            at = starts[col + j + 1]
            for i in range(height):
                index[at + i], data[at + i] = row + i, values[k, i, j]
            starts[col + j + 1] += height
        for i in range(height * (row != col) * (level[col] <= level[row])):
            at = starts[row + i + 1]
            for j in range(width):
                index[at + j], data[at + j] = col + j, values[k, i, j]
            starts[row + i + 1] += width


@kernel
def _upper_product(
    N_starts: Ints1D,
    N_index: Indices1D,
    N: Floats1D,
    E_starts: Ints1D,
    E_index: Indices1D,
    E: Floats1D,
    row_starts: Ints1D,
    row_index: Indices1D,
    row: Floats1D,
    sums: Out[Floats2D],
    seen: Out[Indices2D],
    lists: Out[Indices2D],
    starts: Out[Ints1D],
    index: Out[Indices1D],
    data: Out[Floats1D],
) -> bool:
    """Gustavson's product for each column e of E: first N e, then E'(N e) down to the diagonal.

    Return whether there was room.
    """
    at = 0
    for c in range(len(starts) - 1):
        first = second = 0
        for e in range(E_starts[c], E_starts[c + 1]):
            factor = E[e]
            for k in range(N_starts[E_index[e]], N_starts[E_index[e] + 1]):
                i = N_index[k]
                if seen[0, i] != c:
                    lists[0, first], seen[0, i], first = i, c, first + 1
                sums[0, i] += N[k] * factor
        for f in range(first):
            i = lists[0, f]
            value, sums[0, i] = sums[0, i], 0.0
            for k in range(row_starts[i], row_starts[i + 1]):
                j = row_index[k]
                if j <= c:
                    if seen[1, j] != c:
                        lists[1, second], seen[1, j], second = j, c, second + 1
                    sums[1, j] += row[k] * value
        for f in range(second):
            j = lists[1, f]
            if at + second <= len(data):
                index[at + f], data[at + f] = j, sums[1, j]
            sums[1, j] = 0.0
        starts[c + 1] = at = at + second
        if at > len(data):
            return False
    return True


@kernel
def _mirror(
    starts: Ints1D,
    rows: Indices1D,
    lower: Floats1D,
    whole: Out[Ints1D],
    index: Out[Indices1D],
    data: Out[Floats1D],
) -> None:
    """Both triangles from the lower one. `whole` counts as in `_count`."""
    size = len(starts) - 1
    for j in range(size):
        whole[j + 2] += starts[j + 1] - starts[j]
        for k in range(starts[j], starts[j + 1]):
            whole[rows[k] + 2] += rows[k] != j
    for j in range(size):
        whole[j + 2] += whole[j + 1]
    for j in range(size):
        for k in range(starts[j], starts[j + 1]):
            i = rows[k]
            index[whole[j + 1]], data[whole[j + 1]] = i, lower[k]
            whole[j + 1] += 1
            if i != j:
                index[whole[i + 1]], data[whole[i + 1]] = j, lower[k]
                whole[i + 1] += 1


@kernel
def _lower(
    starts: Ints1D,
    rows: Indices1D,
    N: Floats1D,
    kept: Out[Ints1D],
    index: Out[Indices1D],
    data: Out[Floats1D],
) -> None:
    at = 0
    for j in range(len(starts) - 1):
        for k in range(starts[j], starts[j + 1]):
            index[at], data[at] = rows[k], N[k]
            at += rows[k] >= j
        kept[j + 1] = at

"""The normal matrix as lists of small dense tiles."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments.checks import Matrix
from blocknorm.arrays import Floats, Ints
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import Floats1D, Floats2D, Ints1D, Out
from blocknorm.compiled.vector import LANES, axpy, fma, load_part, splat, total
from blocknorm.model.layout import Layout


class Tiles(NamedTuple):
    """Tiles that tie blocks `rows` of group `a` to blocks `cols` of group `b`.

    A symmetric matrix is the sum of any number of these. A tile off the diagonal stands for its
    mirror image too; a tile on it is symmetric. No pair of blocks occurs twice in one list.

    A side of a tile is one block, or else the whole group, with index 0. That is how dense
    matrices are held without an index for each element. Within one group both sides are alike.
    """

    a: int
    b: int
    rows: Ints
    cols: Ints
    values: Floats  # (tiles, height, width); contiguous, unless only the pattern matters

    @property
    def height(self) -> int:
        return self.values.shape[1]

    @property
    def width(self) -> int:
        return self.values.shape[2]

    def mirrored(self) -> Tiles:
        """The same tiles from b's side, as a view."""
        return Tiles(self.b, self.a, self.cols, self.rows, self.values.transpose(0, 2, 1))

    def pattern(self) -> Tiles:
        return Tiles(self.a, self.b, self.rows, self.cols, no_values(self.values.shape))

    def positions(self, layout: Layout) -> tuple[Ints, Ints]:
        """The row and the column of each value in the matrix of stored variables."""
        i = layout.block_positions(self.a, self.rows, self.height)[:, :, None]
        j = layout.block_positions(self.b, self.cols, self.width)[:, None, :]
        return np.broadcast_to(i, self.values.shape), np.broadcast_to(j, self.values.shape)

    def off_diagonal(self) -> np.ndarray:
        """Which tiles stand for their mirror image too."""
        return (self.rows != self.cols) | (self.a != self.b)


def no_values(shape: tuple[int, ...]) -> Floats:
    """Zeros that take no memory."""
    return np.ndarray(shape, float, bytes(8), 0, (0,) * len(shape))


def diagonal_tiles(g: int, values: Floats) -> Tiles:
    """One tile on the diagonal for each block of a group."""
    blocks = np.arange(len(values))
    return Tiles(g, g, blocks, blocks, values)


def mirror_lower(N: Floats) -> Floats:
    """Copy the lower triangle onto the upper, in place, in strips that fit the cache."""
    for first in range(0, len(N), 64):
        strip = slice(first, first + 64)
        N[:first, strip] = N[strip, :first].T
        N[strip, strip] = np.tril(N[strip, strip]) + np.tril(N[strip, strip], -1).T
    return N


def full_pattern(dense: Floats) -> sp.coo_array:
    """A dense matrix in sparse form, zeros included: a pattern must not depend on values."""
    i, j = np.indices(dense.shape).reshape(2, -1)
    return sp.coo_array((dense.reshape(-1), (i, j)), shape=dense.shape)


def tiles_of(layout: Layout, a: int, b: int, N: Matrix) -> Tiles:
    """The tiles of a dense or sparse matrix between two groups; symmetric if they are the same."""
    if not sp.issparse(N):
        if N.size and not {a, b} & layout.chained:  # a sweep needs a chain block by block
            first = np.zeros(1, np.int64)
            return Tiles(a, b, first, first, np.ascontiguousarray(N)[None])
        N = full_pattern(N)
    N = N.tocoo()
    height, width = layout.sizes[a], layout.sizes[b]
    (i, r), (j, c) = np.divmod(N.row.astype(np.int64), height), np.divmod(N.col, width)
    keep = i >= j if a == b else slice(None)
    pairs, tile = np.unique(i[keep] * layout.counts[b] + j[keep], return_inverse=True)
    element = (tile * height + r[keep]) * width + c[keep]
    values = np.bincount(element, N.data[keep], len(pairs) * height * width).astype(float)
    rows, cols = np.divmod(pairs, max(layout.counts[b], 1))
    return Tiles(a, b, rows, cols, values.reshape(-1, height, width))


def to_sparse(layout: Layout, tiles: Iterable[Tiles]) -> sp.coo_array:
    """The full symmetric matrix over the stored variables, with its zeros and duplicates."""
    none = np.empty(0, np.int64)
    rows, cols, values = [none], [none], [np.empty(0)]
    for each in tiles:
        i, j = each.positions(layout)
        off = each.off_diagonal()
        rows += [i.ravel(), j[off].ravel()]
        cols += [j.ravel(), i[off].ravel()]
        values += [each.values.ravel(), each.values[off].ravel()]
    data, index = np.concatenate(values), (np.concatenate(rows), np.concatenate(cols))
    return sp.coo_array((data, index), shape=(layout.length, layout.length))


def multiply(layout: Layout, tiles: Iterable[Tiles], X: Floats) -> Floats:
    """N X, for X of shape (stored variables, r)."""
    vectors, products = np.array(X.T, order="C"), np.zeros(X.shape[::-1])
    offsets, sizes = layout.offsets, layout.sizes
    for a, b, rows, cols, values in tiles:
        sides = offsets[a], sizes[a], rows, offsets[b], sizes[b], cols
        _, height, width = values.shape
        _add_products(*sides, values.reshape(-1), height, width, vectors, products)
    return products.T


def quadratic_form(layout: Layout, tiles: Iterable[Tiles], x: Floats) -> float:
    """x'N x"""
    return float(np.einsum("i,i", x, multiply(layout, tiles, x[:, None])[:, 0]))


@kernel
def _add_products(
    first_row: int,
    row_step: int,
    rows: Ints1D,
    first_col: int,
    col_step: int,
    cols: Ints1D,
    values: Floats1D,
    height: int,
    width: int,
    vectors: Floats2D,
    products: Out[Floats2D],
) -> None:
    """y += N x for one list of tiles, and each of some vectors."""
    for k in range(len(vectors)):
        x, y = vectors[k], products[k]
        if height == width == 1:
            for t in range(len(rows)):
                i, j = first_row + rows[t] * row_step, first_col + cols[t] * col_step
                y[i] += values[t] * x[j]
                if i != j:
                    y[j] += values[t] * x[i]
            continue
        for t in range(len(rows)):
            i, j = first_row + rows[t] * row_step, first_col + cols[t] * col_step
            for r in range(height):
                at = (t * height + r) * width
                y[i + r] += _row_times(values, at, x, j, width)
                if i != j:
                    axpy(y, j, x[i + r], values, at, width)


@inline
def _row_times(values: Floats, at: int, x: Floats, j: int, width: int) -> float:
    """values[at : at + width] x[j : j + width]"""
    products = splat(0.0)
    for c in range(0, width, LANES):
        row = load_part(values, at + c, width - c)
        products = fma(row, load_part(x, j + c, width - c), products)
    return total(products)

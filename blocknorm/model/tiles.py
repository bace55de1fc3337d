"""The normal matrix as lists of small dense tiles."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments.checks import Matrix
from blocknorm.arrays import Floats, Ints, Record
from blocknorm.compiled.kernel import inline, kernel, routine
from blocknorm.compiled.signature import (
    Floats2D,
    Ints2D,
    ManyFloats3D,
    ManyInts,
    Out,
)
from blocknorm.compiled.tuples import floats_of, ints_of
from blocknorm.compiled.vector import (
    AHEAD,
    LANES,
    Vector,
    add,
    axpy,
    dot,
    fma,
    load_part,
    mul,
    prefetch,
    splat,
    store_part,
    total,
)
from blocknorm.model.layout import COUNT, OFFSET, SIZE, Layout

Places = tuple[int, int, int, int]  # where the groups of rows and columns start, and their sizes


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


@lru_cache(256)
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


class Summed(NamedTuple):
    """Lists of tiles, in which those with the very same blocks, as of code and phase, are one."""

    tiles: list[Tiles]
    numbers: list[int]  # of each given list among them

    @property
    def bytes(self) -> int:
        """Of the lists that are sums."""
        ordered = sorted(self.numbers)
        return sum(self.tiles[k].values.nbytes for k in {a for a, b in pairwise(ordered) if a == b})

    @staticmethod
    def of(given: Iterable[Tiles]) -> Summed:
        found, known = Summed([], []), dict[object, int]()
        for each in given:
            k = len(found.tiles)
            if len(each.rows) > 1:  # a dense matrix is not worth a copy
                ends = each.rows[0], each.cols[0], each.rows[-1], each.cols[-1]
                k = known.setdefault((each.a, each.b, each.values.shape, ends), k)
            if k < len(found.tiles) and same_blocks(found.tiles[k], each):
                found.tiles[k] = each._replace(values=found.tiles[k].values + each.values)
            else:
                k = len(found.tiles)
                found.tiles.append(each)
            found.numbers.append(k)
        return found


def same_blocks(a: Tiles, b: Tiles) -> bool:
    """Of two lists with as many tiles."""
    same_rows = a.rows is b.rows or a.rows.tobytes() == b.rows.tobytes()
    return same_rows and (a.cols is b.cols or a.cols.tobytes() == b.cols.tobytes())


class TileArrays(NamedTuple):
    """Lists of tiles as a kernel takes them."""

    groups: Ints  # a and b of each
    rows: tuple[Ints, ...]
    cols: tuple[Ints, ...]
    values: tuple[Floats, ...]

    @staticmethod
    def of(tiles: Iterable[Tiles]) -> TileArrays:
        a, b, rows, cols, values = [*zip(*tiles, strict=True)] or [()] * 5
        return TileArrays(np.array([a, b], np.int64), rows, cols, values)


def multiply(layout: Layout, tiles: Iterable[Tiles], X: Floats) -> Floats:
    """N X, for X of shape (stored variables, r)."""
    vectors, products = np.array(X.T, float, order="C"), np.zeros(X.shape[::-1])
    add_products(layout.extents, *TileArrays.of(tiles), vectors, products)
    return products.T


def quadratic_form(layout: Layout, tiles: Iterable[Tiles], x: Floats) -> float:
    """x'N x"""
    return float(np.einsum("i,i", x, multiply(layout, tiles, x[:, None])[:, 0]))


@kernel
def add_products(
    extents: Ints2D,
    groups: Ints2D,
    rows: ManyInts,
    cols: ManyInts,
    values: ManyFloats3D,
    vectors: Floats2D,
    products: Out[Floats2D],
) -> None:
    """y += N x, for each of some vectors."""
    for k in range(len(values)):
        a, b, i, j = groups[0, k], groups[1, k], ints_of(rows[k]), ints_of(cols[k])
        places = extents[OFFSET, a], extents[SIZE, a], extents[OFFSET, b], extents[SIZE, b]
        for v in range(len(vectors)):
            if values[k].height == values[k].width == 1:
                if extents[COUNT, a] >= extents[COUNT, b]:  # lists are sorted by that group
                    _scalars(places, i, j, floats_of(values[k]), vectors[v], products[v])
                else:
                    _scalars(
                        (places[2], places[3], places[0], places[1]),
                        j,
                        i,
                        floats_of(values[k]),
                        vectors[v],
                        products[v],
                    )
            elif values[k].width <= LANES:
                _narrow(places, i, j, values[k], vectors[v], products[v])
            else:
                _wide(places, i, j, values[k], vectors[v], products[v])


@inline
def _place(places: Places, rows: Ints, cols: Ints, t: int) -> tuple[int, int]:
    return places[0] + rows[t] * places[1], places[2] + cols[t] * places[3]


@routine
def _scalars(places: Places, rows: Ints, cols: Ints, values: Floats, x: Floats, y: Floats) -> None:
    """The sum for a row stays in a register for as long as the tiles are in it."""
    t = 0
    while t < len(rows):
        row, i, own = rows[t], places[0] + rows[t] * places[1], 0.0
        prefetch(values, t + AHEAD)
        prefetch(rows, t + AHEAD)
        prefetch(cols, t + AHEAD)
        while t < len(rows) and rows[t] == row:
            j = places[2] + cols[t] * places[3]
            own += values[t] * x[j]
            if i != j:
                y[j] += values[t] * x[i]
            t += 1
        y[i] += own


@routine
def _narrow(places: Places, rows: Ints, cols: Ints, tiles: Record, x: Floats, y: Floats) -> None:
    """The sum for a block of columns stays in a register for as long as the tiles are in it."""
    values, height, width = floats_of(tiles), tiles.height, tiles.width
    last, right, sums = -1, splat(0.0), splat(0.0)
    for t in range(len(rows)):
        i, j = _place(places, rows, cols, t)
        if j != last:
            _add_lanes(y, last, width, sums)
            last, right, sums = j, load_part(x, j, width), splat(0.0)
        for r in range(height):
            prefetch(values, (t * height + r) * width + AHEAD)
            row = load_part(values, (t * height + r) * width, width)
            sums = fma(splat(x[i + r]), row, sums)
            if i != j:  # on the diagonal, that has counted the whole tile
                y[i + r] += total(mul(row, right))
    _add_lanes(y, last, width, sums)


@inline
def _add_lanes(y: Floats, first: int, count: int, sums: Vector) -> None:
    if first >= 0:
        store_part(y, first, count, add(load_part(y, first, count), sums))


@routine
def _wide(places: Places, rows: Ints, cols: Ints, tiles: Record, x: Floats, y: Floats) -> None:
    values, height, width = floats_of(tiles), tiles.height, tiles.width
    whole = width & -LANES
    for t in range(len(rows)):
        i, j = _place(places, rows, cols, t)
        for r in range(height):
            at = (t * height + r) * width
            rest = mul(
                load_part(values, at + whole, width - whole), load_part(x, j + whole, width - whole)
            )
            y[i + r] += dot(values, at, x, j, whole) + total(rest)
            if i != j:
                axpy(y, j, x[i + r], values, at, width)

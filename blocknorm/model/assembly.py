"""From weighted rows to normal equations: N = A'A and b = A'l, one pair of terms at a time."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from blocknorm.compiled.jit import Floats, Ints, kernel, routine
from blocknorm.compiled.vector import LANES, fma, load_part, splat, store_part
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution
from blocknorm.model.tiles import Tiles, tiles_of


def assemble(layout: Layout, rows: Rows, name: str | None) -> Contribution:
    """The normal equations of a batch of rows."""
    l = rows.misclosure
    # The wider term of a pair goes on the columns, along which kernels use vectors.
    columns = sorted(rows.columns, key=lambda each: (each.values.shape[-1], each.group))
    tiles, index, rhs, diagonal = [], [], [], []
    with np.errstate(over="ignore", invalid="ignore"):  # the sums are checked for overflow
        for each in columns:
            own, b = _own(layout, each, l)
            tiles.append(own)
            on = own.rows == own.cols
            index.append(layout.block_positions(own.a, own.rows[on], own.height).ravel())
            diagonal.append(np.diagonal(own.values, axis1=1, axis2=2)[on].ravel())
            rhs.append(b.ravel())
        tiles += [_cross(layout, p, q, l.shape) for p, q in combinations(columns, 2)]
        lpl = float(np.einsum("ij,ij->", l, l))
    return Contribution(
        name=name,
        tiles=tuple(each for each in tiles if each.values.size),
        index=np.concatenate(index),
        rhs=np.concatenate(rhs),
        diagonal=np.concatenate(diagonal),
        lpl=lpl,
        count=l.size,
        rows=rows,
    )


def _own(layout: Layout, term: Columns, l: Floats) -> tuple[Tiles, Floats]:
    """A'A of one term, and A'l for the blocks that it touches."""
    g, A = term.group, term.values
    if term.index is not None:
        order, starts, blocks, _ = _runs(term.index, term.index)
        tiles = Tiles(g, g, blocks, blocks, _products(order, starts, A, A))
        return tiles, _products(order, starts, l[:, :, None], A)
    if sp.issparse(A):
        tiles = tiles_of(layout, g, g, _sparse_product(A, A))
        b = (A.T @ l.ravel()).reshape(-1, layout.sizes[g])
        return tiles, b[tiles.rows[tiles.rows == tiles.cols]]
    return tiles_of(layout, g, g, _gram(A)), np.einsum("ij,i->j", A, l.ravel())


def _cross(layout: Layout, p: Columns, q: Columns, shape: tuple[int, ...]) -> Tiles:
    """A_p'A_q of two terms."""
    if p.index is None and q.index is None and not (sp.issparse(p.values) or sp.issparse(q.values)):
        return tiles_of(layout, p.group, q.group, p.values.T @ q.values)
    if sp.issparse(p.values) or sp.issparse(q.values):
        return _cross_sparse(layout, p, q)
    i, j = (np.zeros(shape[0], np.int64) if t.index is None else t.index for t in (p, q))
    A, B = (t.values.reshape(*shape, t.values.shape[-1]) for t in (p, q))
    order, starts, rows, cols = _runs(i, j)
    values = _products(order, starts, A, B)
    if p.group == q.group:  # on the diagonal, a tile must hold its mirror image itself
        on = rows == cols
        values[on] += values[on].transpose(0, 2, 1)
    return Tiles(p.group, q.group, rows, cols, values)


def _cross_sparse(layout: Layout, p: Columns, q: Columns) -> Tiles:
    if not sp.issparse(p.matrix(layout)):
        p, q = q, p
    A, B = p.matrix(layout), q.matrix(layout)
    if sp.issparse(B):
        N = _sparse_product(A, B)
        return tiles_of(layout, p.group, q.group, _sum(N, N.T) if p.group == q.group else N)
    size = layout.sizes[p.group]
    blocks = np.unique(A.indices // size).astype(np.int64)
    touched = (blocks[:, None] * size + np.arange(size)).ravel()
    values = np.ascontiguousarray(A[:, touched].T @ B).reshape(len(blocks), size, B.shape[1])
    return Tiles(p.group, q.group, blocks, np.zeros_like(blocks), values)


def _gram(A: Floats) -> Floats:
    from scipy.linalg.blas import dsyrk

    if not A.size:
        return np.zeros((A.shape[1], A.shape[1]))
    lower = dsyrk(1.0, A.T).T
    return lower + np.tril(lower, -1).T


def _sparse_product(A: sp.csr_array, B: sp.csr_array) -> sp.coo_array:
    """A'B with its whole pattern; SciPy drops the elements that happen to be zero."""
    a, b = (sp.csr_array((np.ones(M.nnz), M.indices, M.indptr), M.shape) for M in (A, B))
    return _sum((a.T @ b).tocoo() * 0.0, (A.T @ B).tocoo())


def _sum(A: sp.coo_array, B: sp.coo_array) -> sp.coo_array:
    index = np.concatenate([A.row, B.row]), np.concatenate([A.col, B.col])
    return sp.coo_array((np.concatenate([A.data, B.data]), index), shape=A.shape)


def _runs(i: Ints, j: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The rows sorted by (i, j), where each run of equal pairs starts, and those pairs."""
    m = len(i)
    order, spare, starts = np.arange(m), np.empty(m, np.int64), np.empty(m + 1, np.int64)
    bins = np.empty(max(i.max(initial=0), j.max(initial=0)) + 2, np.int64)
    starts = starts[: _sort_pairs(i, j, spare, order, bins, starts) + 1].copy()
    first = order[starts[:-1]]
    return order, starts, i[first], j[first]


@routine
def _counting_sort(key: Ints, source: Ints, target: Ints, bins: Ints) -> None:
    for k in range(len(bins)):
        bins[k] = 0
    for row in source:
        bins[key[row] + 1] += 1
    for k in range(1, len(bins)):
        bins[k] += bins[k - 1]
    for row in source:
        target[bins[key[row]]] = row
        bins[key[row]] += 1


@kernel
def _sort_pairs(i: Ints, j: Ints, spare: Ints, order: Ints, bins: Ints, starts: Ints) -> int:
    """Sort `order` by (i, j), mark the runs, and count them."""
    for row in range(1, len(i)):
        if (i[row] < i[row - 1]) | ((i[row] == i[row - 1]) & (j[row] < j[row - 1])):
            _counting_sort(j, order, spare, bins)
            _counting_sort(i, spare, order, bins)
            break
    runs, last_i, last_j = 0, -1, -1
    for k in range(len(i)):
        row = order[k]
        starts[runs] = k
        runs += (i[row] != last_i) | (j[row] != last_j)
        last_i, last_j = i[row], j[row]
    starts[runs] = len(i)
    return runs


def _products(order: Ints, starts: Ints, A: Floats, B: Floats) -> Floats:
    values = np.empty((len(starts) - 1, A.shape[2], B.shape[2]))
    flat = A.reshape(-1), B.reshape(-1), values.reshape(-1)
    _sum_products(order, starts, *flat, A.shape[1], A.shape[2], B.shape[2])
    return values


@kernel
def _sum_products(
    order: Ints, starts: Ints, A: Floats, B: Floats, out: Floats, r: int, height: int, width: int
) -> None:
    """out[t] = sum of A[row]' B[row] over the rows of run t"""
    for t in range(len(starts) - 1):
        for j in range(0, width, LANES):
            for i in range(height):
                tile_row = splat(0.0)
                for k in range(starts[t], starts[t + 1]):
                    for row in range(order[k] * r, order[k] * r + r):
                        b = load_part(B, row * width + j, width - j)
                        tile_row = fma(splat(A[row * height + i]), b, tile_row)
                store_part(out, (t * height + i) * width + j, width - j, tile_row)

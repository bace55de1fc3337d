"""From weighted rows to normal equations: N = A'A and b = A'l, one pair of terms at a time.

These are the paper's equations [2] and [3].
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
import scipy.sparse as sp

from blocknorm.compiled.jit import Floats, Ints, kernel, routine
from blocknorm.compiled.vector import (
    LANES,
    fma,
    load,
    load_part,
    prefetch,
    splat,
    store,
    store_part,
)
from blocknorm.model.facts import OBSERVED, Facts
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution
from blocknorm.model.tiles import Tiles, mirror_lower, tiles_of


def assemble(layout: Layout, rows: Rows, name: str | None, facts: Facts = OBSERVED) -> Contribution:
    """The normal equations of a batch of rows."""
    l = rows.misclosure
    # The wider term of a pair goes on the columns, along which kernels use vectors.
    columns = sorted(rows.columns, key=lambda each: (each.values.shape[-1], each.group))
    tiles, index, rhs, diagonal = [], [], [], []
    with np.errstate(over="ignore", invalid="ignore"):  # the sums are checked for overflow
        for each in columns:
            own, b = _own(layout, each, l)
            tiles.append(own)
            on = slice(None) if own.rows is own.cols else own.rows == own.cols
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
        facts=facts,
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
    # Sorted by the group with more blocks, which is the one that a sweep reads from end to end.
    if layout.counts[p.group] * (p.index is not None) >= layout.counts[q.group] * (
        q.index is not None
    ):
        order, starts, rows, cols = _runs(i, j)
    else:
        order, starts, cols, rows = _runs(j, i)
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
    return mirror_lower(dsyrk(1.0, A.T).T)


def _sparse_product(A: sp.csr_array, B: sp.csr_array) -> sp.coo_array:
    """A'B with its whole pattern; SciPy drops the elements that happen to be zero."""
    a, b = (sp.csr_array((np.ones(M.nnz), M.indices, M.indptr), M.shape) for M in (A, B))
    return _sum((a.T @ b).tocoo() * 0.0, (A.T @ B).tocoo())


def _sum(A: sp.coo_array, B: sp.coo_array) -> sp.coo_array:
    index = np.concatenate([A.row, B.row]), np.concatenate([A.col, B.col])
    return sp.coo_array((np.concatenate([A.data, B.data]), index), shape=A.shape)


def _runs(i: Ints, j: Ints) -> tuple[Ints, Ints, Ints, Ints]:
    """The rows in runs of equal pairs (i, j), rising in i; where each run starts; those pairs."""
    m, bins = len(i), max(i.max(initial=0), 0 if j is i else j.max(initial=0), len(i)) + 2
    work = np.empty((4, m + 1), np.int64)
    order, starts = work[0, :m], work[1]
    count = _find_runs(i, j, order, starts, work[2], work[3], np.empty(bins, np.int64))
    return order, starts[: count + 1], work[2, :count].copy(), work[3, :count].copy()


@routine
def _sort_by(key: Ints, keys: int, order: Ints, bins: Ints) -> None:
    """A stable counting sort of the rows."""
    for k in range(keys + 1):
        bins[k] = 0
    for row in range(len(order)):
        bins[key[row] + 1] += 1
    for k in range(keys):
        bins[k + 1] += bins[k]
    for row in range(len(order)):
        order[bins[key[row]]] = row
        bins[key[row]] += 1


@kernel
def _find_runs(
    i: Ints, j: Ints, order: Ints, starts: Ints, rows: Ints, cols: Ints, bins: Ints
) -> int:
    rising = True
    for row in range(len(i)):
        order[row] = row
        rising &= i[max(row - 1, 0)] <= i[row]
    if not rising:
        _sort_by(i, len(bins) - 1, order, bins)
    # Number the pairs. bins[j] is the latest pair with that j, so an equal one if it has this i.
    for k in range(len(bins)):
        bins[k] = -1
    count, first, last, grouped = 0, 0, -1, True
    for row in order:
        first = count if i[row] != last else first
        last, pair = i[row], bins[j[row]]
        if pair < first:
            pair = bins[j[row]] = count
            rows[count], cols[count] = last, j[row]
            count += 1
        grouped &= pair == count - 1
        starts[row] = pair
    if grouped:
        for k in range(len(order)):
            bins[starts[order[k]]] = k + 1
    else:
        _sort_by(starts, count, order, bins)
    starts[0] = 0
    for pair in range(count):
        starts[pair + 1] = bins[pair]
    return count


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
    long = width - width % (4 * LANES)
    for t in range(len(starts) - 1):
        tile, first, last = t * height * width, starts[t], starts[t + 1]
        if height * width == r == 1:
            product = 0.0
            for k in range(first, last):
                product += A[order[k]] * B[order[k]]
            out[t] = product
        else:
            for j in range(0, long, 4 * LANES):  # four sums at a time, since each must wait
                for i in range(height):
                    s0 = s1 = s2 = s3 = splat(0.0)
                    for part in range(r):
                        for k in range(first, last):
                            row = order[k] * r + part
                            a, at = splat(A[row * height + i]), row * width + j
                            prefetch(B, at + (4 + i % 4) * LANES)
                            s0, s1 = fma(a, load(B, at), s0), fma(a, load(B, at + LANES), s1)
                            s2 = fma(a, load(B, at + 2 * LANES), s2)
                            s3 = fma(a, load(B, at + 3 * LANES), s3)
                    at = tile + i * width + j
                    store(out, at, s0)
                    store(out, at + LANES, s1)
                    store(out, at + 2 * LANES, s2)
                    store(out, at + 3 * LANES, s3)
            for j in range(long, width, LANES):
                for i in range(height):
                    s0 = splat(0.0)
                    for part in range(r):
                        for k in range(first, last):
                            row = order[k] * r + part
                            b = load_part(B, row * width + j, width - j)
                            s0 = fma(splat(A[row * height + i]), b, s0)
                    store_part(out, tile + i * width + j, width - j, s0)

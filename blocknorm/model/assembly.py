"""From weighted rows to normal equations: N = A'A and b = A'l, one pair of terms at a time.

These are the paper's equations [2] and [3].
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import combinations
from operator import add

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats, Ints
from blocknorm.model.correlation import Correlation
from blocknorm.model.facts import OBSERVED, Facts
from blocknorm.model.layout import Layout
from blocknorm.model.pattern import Pattern
from blocknorm.model.products import sum_products
from blocknorm.model.rows import NEIGHBOURS, Columns, Rows
from blocknorm.model.system import Contribution
from blocknorm.model.tiles import Tiles, mirror_lower, tiles_of


def assemble(layout: Layout, rows: Rows, name: str | None, facts: Facts = OBSERVED) -> Contribution:
    """The normal equations of a batch of rows. Their pattern is used if it is still theirs."""
    l = rows.misclosure
    if rows.border is not None or not rows.columns:
        none = np.empty(0)
        part = Contribution(name, (), np.empty(0, np.int64), none, none, 0.0, l.size, facts=facts)
        if (inside := rows.inside()).columns:
            part = assemble(layout, inside, name, facts)
        with np.errstate(over="ignore"):
            return replace(part, lpl=rows.lpl, rows=rows)
    if rows.correlation is not None:
        return _correlated(layout, rows, rows.correlation, name, facts)
    # The wider term of a pair goes on the columns, along which kernels use vectors.
    columns = sorted(rows.columns, key=lambda each: (each.values.shape[-1], each.group))
    index, rhs, diagonal = [], [], []
    with np.errstate(over="ignore", invalid="ignore"):  # the sums are checked for overflow
        pattern, found = _by_index(layout, columns, l, rows.pattern)
        tiles = []
        for p, each in enumerate(columns):
            own, b = (
                (found[p, p], found[-1, p].values) if (p, p) in found else _own(layout, each, l)
            )
            tiles.append(own)
            on = slice(None) if own.rows is own.cols else own.rows == own.cols
            index.append(layout.block_positions(own.a, own.rows[on], own.height).ravel())
            diagonal.append(own.values.diagonal(axis1=1, axis2=2)[on].ravel())
            rhs.append(b.ravel())
        for p, q in combinations(range(len(columns)), 2):
            tiles.append(found.get((p, q)) or _cross(layout, columns[p], columns[q]))
        lpl = rows.lpl
    return Contribution(
        name=name,
        tiles=tuple(each for each in tiles if each.values.size),
        index=np.concatenate(index),
        rhs=np.concatenate(rhs),
        diagonal=np.concatenate(diagonal),
        lpl=lpl,
        count=l.size,
        facts=facts,
        rows=rows._replace(pattern=pattern),
    )


def _correlated(
    layout: Layout, rows: Rows, correlation: Correlation, name: str | None, facts: Facts
) -> Contribution:
    """From the decorrelated rows if these are short, and else as A'(P A), group by group."""
    P, root, fills = correlation
    if not fills and np.diff(root.indptr).max() <= NEIGHBOURS:
        part = assemble(layout, rows.combined(layout, root), name, facts)
        assert part.rows is not None
        return replace(part, rows=rows._replace(pattern=part.rows.pattern))
    b, diagonal, tiles = np.zeros((layout.length, 1)), np.zeros(layout.length), []
    columns = [
        Columns(g, None, reduce(add, (c.matrix(layout) for c in rows.columns if c.group == g)))
        for g in sorted({each.group for each in rows.columns})
    ]
    with np.errstate(over="ignore", invalid="ignore"):  # the sums are checked for overflow
        for k, (g, _, A) in enumerate(columns):
            PA = P @ A if sp.issparse(A) or sp.issparse(root) else P.toarray() @ A
            tiles += [_cross(layout, each, Columns(g, None, PA)) for each in columns[:k]]
            N = A.T @ PA
            N = (N + N.T) / 2
            tiles.append(tiles_of(layout, g, g, N))
            diagonal[layout.span(g)] = np.maximum((A * A).sum(axis=0), N.diagonal())
        rows.add_transposed(layout, rows.decorrelated(rows.misclosure), b)
        lpl = rows.lpl
    kept, index = tuple(each for each in tiles if each.values.size), np.flatnonzero(diagonal)
    vectors = index, b[index, 0], diagonal[index]
    return Contribution(name, kept, *vectors, lpl, rows.misclosure.size, facts=facts, rows=rows)


def _by_index(
    layout: Layout, columns: list[Columns], l: Floats, like: Pattern | None
) -> tuple[Pattern | None, dict[tuple[int, int], Tiles]]:
    """The tiles of all pairs of terms that the kernels make, and under (-1, p) a term's A'l.

    A dense design matrix counts as a term whose rows all touch one block.
    """
    if all(each.index is None for each in columns):
        return None, {}
    terms = [p for p, each in enumerate(columns) if isinstance(each.values, np.ndarray)]
    given = [columns[p].index for p in terms]
    indices: list[Ints] = [np.zeros(len(l), np.int64) if i is None else i for i in given]
    counts = [1 if columns[p].index is None else layout.counts[columns[p].group] for p in terms]
    pattern, wanted = Pattern.of(indices, counts, like), {}
    for p, pairs in enumerate(pattern.own):
        if given[p] is not None:
            wanted[p, p] = wanted[-1, p] = pairs
    for (p, q), pairs in zip(combinations(range(len(terms)), 2), pattern.cross, strict=True):
        if given[p] is not None or given[q] is not None:
            wanted[p, q] = pairs
    factors = [(A := columns[p].values).reshape(*l.shape, A.shape[-1]) for p in terms]
    sums, found = sum_products([*factors, l[:, :, None]], wanted), {}
    for ((p, q), (rows, cols, _)), values in zip(wanted.items(), sums, strict=True):
        a, b = columns[terms[p]].group, columns[terms[q]].group
        if a == b and 0 <= p < q:  # on the diagonal, a tile must hold its mirror image itself
            on = rows == cols
            values[on] += values[on].transpose(0, 2, 1)
        found[-1 if p < 0 else terms[p], terms[q]] = Tiles(a, b, rows, cols, values)
    return pattern, found


def _own(layout: Layout, term: Columns, l: Floats) -> tuple[Tiles, Floats]:
    """A'A of a design matrix, and A'l for the blocks that it touches."""
    g, A = term.group, term.values
    if sp.issparse(A):
        tiles = tiles_of(layout, g, g, _sparse_product(A, A))
        b = (A.T @ l.ravel()).reshape(-1, layout.sizes[g])
        return tiles, b[tiles.rows[tiles.rows == tiles.cols]]
    return tiles_of(layout, g, g, _gram(A)), np.einsum("ij,i->j", A, l.ravel())


def _cross(layout: Layout, p: Columns, q: Columns) -> Tiles:
    """A_p'A_q of two dense design matrices, or of a sparse one and any term."""
    if not (sp.issparse(p.values) or sp.issparse(q.values)):
        return tiles_of(layout, p.group, q.group, p.values.T @ q.values)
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

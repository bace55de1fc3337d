"""The cofactors of residuals, from which redundancy numbers and tests of outliers follow."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from blocknorm.analysis.tape import ranges
from blocknorm.compiled.jit import Floats
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows
from blocknorm.model.tiles import Tiles, to_sparse


def redundancy_blocks(layout: Layout, rows: Rows, cofactors: Sequence[Tiles]) -> Floats:
    """I - A Q A' for each weighted observation: (m, r, r), or its diagonal (m, r) if uncorrelated.

    Only the cofactors on the tiles that these rows made are needed.
    """
    m, r = rows.misclosure.shape
    Q = to_sparse(layout, cofactors)
    _, first = np.unique(Q.row.astype(np.int64) * layout.length + Q.col, return_index=True)
    Q = sp.csr_array((Q.data[first], (Q.row[first], Q.col[first])), shape=Q.shape)

    A, dense = sp.csr_array((m * r, layout.length)), []
    for each in rows.columns:
        part, span = each.matrix(layout), layout.span(each.group)
        if sp.issparse(part):
            A = A + sp.csr_array((part.data, part.indices + span.start, part.indptr), shape=A.shape)
        else:
            dense.append((span, part))
    # A Q on the columns of each dense term, with the sparse terms counted for both sides.
    products = [
        2 * (A @ Q[:, span].toarray()) + sum(D @ Q[other, span].toarray() for other, D in dense)
        for span, _ in dense
    ]

    def element(s: int, t: int) -> Floats:
        total = _row_forms(A[s::r], Q, A[t::r])
        for AQ, (_, D) in zip(products, dense, strict=True):
            total += (np.sum(AQ[s::r] * D[t::r], 1) + np.sum(AQ[t::r] * D[s::r], 1)) / 2
        return float(s == t) - total

    if rows.root.ndim == 2:
        return np.stack([element(s, s) for s in range(r)], axis=1)
    return np.stack([element(s, t) for s in range(r) for t in range(r)], axis=1).reshape(m, r, r)


def _row_forms(A: sp.csr_array, Q: sp.csr_array, B: sp.csr_array) -> Floats:
    """a Q b' for each pair of rows, reading Q only where both are nonzero."""
    forms, pairs = np.zeros(A.shape[0]), np.diff(A.indptr).astype(np.int64) * np.diff(B.indptr)
    step = max(1, 2**21 // max(int(pairs.max(initial=0)), 1))
    for first in range(0, len(forms), step):
        a, b = A[first : first + step].tocoo(), B[first : first + step]
        lengths = np.diff(b.indptr)[a.row]
        i, j = np.repeat(np.arange(a.nnz), lengths), ranges(b.indptr[a.row], lengths)
        if len(i):
            terms = a.data[i] * Q[a.col[i], b.indices[j]] * b.data[j]
            forms[first : first + step] = np.bincount(a.row[i], terms, a.shape[0])
    return forms

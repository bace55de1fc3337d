"""The cofactors of residuals, from which redundancy numbers and tests of outliers follow.

They need A Q A' for each observation, and so Q only on the tiles that the observations made.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments.checks import Matrix
from blocknorm.arrays import Floats, Ints
from blocknorm.factorization.selected_cofactors import SelectedCofactors
from blocknorm.model.rows import Columns, Rows

_BATCH = 2**17  # cofactors that are gathered at a time
_LOOKUP = 20  # elements of a dense row, which cost as much as looking up one cofactor


def row_forms(rows: Rows, Q: SelectedCofactors) -> Floats:
    """A Q A' for each weighted observation: (m, r, r), or if uncorrelated its diagonal."""
    m, r = rows.misclosure.shape
    # Uncorrelated components count as observations of their own.
    forms = np.zeros((m, r, r) if rows.root.ndim == 3 else (m * r, 1, 1))
    dense = [c for c in rows.columns if c.index is None and not sp.issparse(c.values)]
    others = [c for c in rows.columns if c.index is not None or sp.issparse(c.values)]
    if all(each.index is None and _narrow(each.values) for each in others):
        dense, others = dense + others, []
    if all(each.index is not None for each in others):
        for p, q in combinations_with_replacement(others, 2):
            _add_blocks(forms, p, q, Q)
    else:
        _add_sparse(forms, _joined(others, Q), partial(_gathered, Q))
    for k, q in enumerate(dense):
        for p in (*others, *dense[: k + 1]):
            _add_dense(forms, p, q, Q)
    return forms if rows.root.ndim == 3 else forms.reshape(m, r)


def looked_up(rows: Rows, Q: SelectedCofactors) -> Floats:
    """The same for any uncorrelated rows. It is NaN where N does not tie their parameters."""
    if all(each.index is not None for each in rows.columns):
        return row_forms(rows, Q)
    forms = np.zeros((rows.misclosure.size, 1, 1))
    _add_sparse(forms, _joined(rows.columns, Q), Q.elements)
    return forms.reshape(rows.misclosure.shape)


def _narrow(A: sp.csr_array) -> bool:
    """Whether to look up Q once for all columns, and not for the pairs of each row."""
    rows, columns = A.shape
    pairs = (A.nnz / max(rows, 1)) ** 2
    return columns**2 <= min(rows * pairs, 8 * _BATCH) and columns <= _LOOKUP * pairs


def _add(forms: Floats, at: slice | Ints, AQ: Floats, B: Floats, twice: bool) -> None:
    """forms[at] += AQ B', and its transpose too if the two sides are different terms."""
    shape = -1, forms.shape[1], B.shape[-1]
    AQ, B = AQ.reshape(shape), B.reshape(shape)
    form = np.einsum("mrk,mrk->mr", AQ, B)[:, None] if shape[1] == 1 else AQ @ B.transpose(0, 2, 1)
    forms[at] += form + form.transpose(0, 2, 1) if twice else form


def _gathered(Q: SelectedCofactors, rows: Ints, columns: Ints) -> Floats:
    """A pair with no tile has no observation with both in it, and so does not count."""
    return np.nan_to_num(Q.elements(rows, columns))


def _batches(count: int, each: int) -> Iterator[slice]:
    step = max(1, _BATCH // max(each, 1))
    return (slice(first, first + step) for first in range(0, count, step))


def _add_blocks(forms: Floats, p: Columns, q: Columns, Q: SelectedCofactors) -> None:
    assert p.index is not None and q.index is not None
    for at in _batches(len(p.index), p.values.shape[2] * q.values.shape[2]):
        AQ = p.values[at] @ Q.blocks(p.group, p.index[at], q.group, q.index[at])
        per = len(forms) // len(p.index)
        _add(forms, slice(at.start * per, at.stop * per), AQ, q.values[at], p is not q)


def _add_dense(forms: Floats, p: Columns, q: Columns, Q: SelectedCofactors) -> None:
    layout, r = Q.layout, forms.shape[1]
    A = p.matrix(layout)
    touched = np.unique(A.indices) if sp.issparse(A) else np.arange(A.shape[1])
    A, columns = A[:, touched] if sp.issparse(A) else A, layout.positions([q.group])
    part = np.empty((len(touched), len(columns)))
    for at in _batches(len(touched), len(columns)):
        part[at] = _gathered(Q, layout.offsets[p.group] + touched[at, None], columns)
    for at in _batches(len(forms) if len(columns) else 0, r * len(columns) // 16):
        rows = slice(at.start * r, at.stop * r)
        B = q.values[rows]
        _add(forms, at, A[rows] @ part, B.toarray() if sp.issparse(B) else B, p is not q)


def _joined(columns: Sequence[Columns], Q: SelectedCofactors) -> Matrix:
    parts = [(sp.coo_array(c.matrix(Q.layout)), Q.layout.offsets[c.group]) for c in columns]
    index = np.hstack([(A.row, A.col + np.int64(first)) for A, first in parts])
    data = np.concatenate([A.data for A, _ in parts])
    return sp.coo_array((data, tuple(index)), (parts[0][0].shape[0], Q.layout.length))


def _add_sparse(forms: Floats, A: sp.coo_array, Q: Callable[[Ints, Ints], Floats]) -> None:
    """Each observation as a small dense matrix over the columns that it touches."""
    r, length = forms.shape[1], A.shape[1]
    observation, part = np.divmod(A.row.astype(np.int64), r)
    keys, entry = np.unique(observation * length + A.col, return_inverse=True)
    values = np.bincount(entry * r + part, A.data, len(keys) * r).reshape(-1, r)
    widths = np.bincount(keys // length, minlength=len(forms))
    starts, order = np.cumsum(widths) - widths, np.argsort(widths, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(widths[order])) + 1) if A.nnz else ():
        width = widths[alike[0]]
        for at in _batches(len(alike) if width else 0, width * width):
            entries = starts[alike[at], None] + np.arange(width)
            columns, own = keys[entries] % length, values[entries].transpose(0, 2, 1)
            gathered = Q(columns[:, :, None], columns[:, None, :])
            _add(forms, alike[at], own @ gathered, own, twice=False)

"""A weight matrix between scalar rows, and the one for autoregressive noise."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arguments.alignment import aligned
from blocknorm.arguments.checks import Matrix
from blocknorm.arguments.containers import axes_of, unwrap
from blocknorm.arguments.labels import several
from blocknorm.arrays import Floats, Ints
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Ints1D, Out
from blocknorm.compiled.vector import sqrt
from blocknorm.errors import InputError

_SINGULAR = 1e-14  # of a row's weight: a smaller pivot is rounding
_NEARLY_SINGULAR = 1e-8  # the rounding of a long series then shows in the fourth digit
_DONE, _FILLS = -1, -2
_TOGETHER = 256  # rows that are taken out by one dense solve


def nearly_full(M: sp.csr_array) -> bool:
    """Whether dense arithmetic is the quicker; on a small matrix it does not matter."""
    return bool(4 * M.nnz > M.shape[0] * M.shape[1] > 64**2)


class Correlation(NamedTuple):
    """P = C'C, for rows that are scaled so that its diagonal is about 1."""

    P: sp.csr_array
    root: Matrix  # C; dense if P nearly is
    fills: bool  # whether C'C has a larger pattern than P

    @staticmethod
    def of(P: sp.csr_array) -> Correlation | None:
        """For a symmetric matrix. It is None for the identity."""
        m = P.shape[0]
        P.sum_duplicates()
        if P.nnz == m and (P.diagonal() == 1).all():
            return None
        if nearly_full(P):
            return Correlation(P, _dense_root(P), True)
        upper = P.indices >= np.repeat(np.arange(m), np.diff(P.indptr))
        starts = np.append(0, np.cumsum(upper))[P.indptr]
        columns, values = P.indices[upper].astype(np.int64), P.data[upper]
        row = _cholesky(starts, columns, values)
        if row == _FILLS:
            return Correlation(P, _sparse_root(P), True)
        if row != _DONE:
            raise _indefinite(row)
        return Correlation(P, sp.csr_array((values, columns, starts), P.shape), False)

    @property
    def nearly_singular(self) -> bool:
        """Whether a row of C is nearly zero. Its square is about the least eigenvalue of P."""
        return bool((self.root * self.root).sum(axis=1).min() < _NEARLY_SINGULAR)

    def without(self, kept: np.ndarray) -> sp.csr_array:
        """The weight of the rows under a mask if the others are unknown: a Schur complement."""
        gone, left = np.flatnonzero(~kept), np.flatnonzero(kept)
        own, ties = self.P[gone][:, gone], self.P[gone][:, left]
        parts = [self.P[left][:, left].tocoo()]
        for at in _whole_components(own):
            near = np.unique(ties[at].indices)
            B = ties[at][:, near].toarray()
            S = B.T @ _lu(own[at][:, at]).solve(B)
            S = sp.coo_array(-(S + S.T) / 2)
            parts.append(sp.coo_array((S.data, (near[S.row], near[S.col])), parts[0].shape))
        data, row, col = (
            np.concatenate([getattr(each, name) for each in parts])
            for name in ("data", "row", "col")
        )
        return sp.csr_array((data, (row, col)), parts[0].shape)


def autoregressive(
    series: ArrayLike, coefficients: ArrayLike, *, sigma: ArrayLike = 1.0
) -> sp.csr_array:
    """Make the weight matrix of stationary autoregressive noise, for `observe`.

    Within a series the noise is `e[t] = c[0] e[t-1] + ... + c[p-1] e[t-p]` plus white noise.
    Different series are independent. The matrix is the exact inverse of that covariance, and ties
    each row to its p neighbours on either side.

    Parameters
    ----------
    series : array_like
        A label for each row, such as the number of its satellite's pass. The rows of one label
        follow each other at equal steps, in the order given, and other rows may lie between them.
        After a gap in time, take a new label.
    coefficients : array_like
        The p coefficients. For first-order noise it is one number, the correlation of neighbours.
    sigma : array_like
        The standard deviation of the noise itself, and not of its white part, as plain numbers in
        the unit of the observations: one for all rows, or one for each.

    Returns
    -------
    scipy.sparse.csr_array
        The weight matrix, of shape `(m, m)` for m rows.

    Raises
    ------
    InputError
        If the coefficients are not those of a stationary process, a label is missing, or `sigma`
        is not positive or does not fit.
    """
    order, before = _in_series(series)
    m, (sigma, tags) = len(order), checks.tagged(sigma, "sigma")
    if tags.unit is not None and not tags.unit.is_one:
        raise InputError(
            f"sigma is in {tags.unit.text!r}, but a weight matrix carries no unit: give plain "
            "numbers in the unit of the misclosure"
        )
    sigma = aligned(sigma, tags.axes, axes_of(series), "sigma")
    checks.refuse_any(sigma <= 0, sigma, "sigma", "positive")
    scale = 1 / checks.broadcast(sigma, (m,), "sigma")
    # Each row less its prediction from those before it is white: these are the rows of a root.
    filters = _whitening_filters(checks.floats(coefficients, "coefficients"))
    before = np.minimum(before, len(filters) - 1)
    t, lag = np.nonzero(np.arange(len(filters)) <= before[:, None])
    columns, starts = order[t - lag], np.append(0, np.cumsum(before + 1))
    root = sp.csr_array((filters[before[t], lag] * scale[columns], columns, starts), (m, m))
    return sp.csr_array(root.T @ root)


def _in_series(series: ArrayLike) -> tuple[Ints, Ints]:
    """The rows sorted by their series, and how many of its own series each has before it."""
    labels = unwrap(series, "series")[0]
    if labels.ndim != 1:
        raise InputError(f"series must have one label for each row, but has shape {labels.shape}")
    if labels.dtype.kind not in "iub":
        labels = np.array(several(series, "series"), str)
    order = np.argsort(labels, kind="stable")
    labels, t = labels[order], np.arange(len(order))
    first = np.append(True, labels[1:] != labels[:-1])[: len(t)]
    return order, t - np.maximum.accumulate(t * first)


def _whitening_filters(coefficients: Floats) -> Floats:
    """Row k whitens a value that has k before it: Levinson's recursion, from the top down."""
    if coefficients.ndim > 1:
        raise InputError(f"coefficients must be a vector, but have shape {coefficients.shape}")
    c, p = coefficients.reshape(-1), coefficients.size
    filters, shrinking = np.zeros((p + 1, p + 1)), np.ones(p + 1)
    filters[:, 0] = 1
    for k in range(p, 0, -1):
        filters[k, 1 : k + 1], shrinking[k] = -c, 1 - min(abs(c[-1]), 1) ** 2
        if shrinking[k] < _SINGULAR:
            raise InputError(
                f"the coefficients {coefficients.tolist()} are not those of stationary noise; "
                "for a random walk, use a chain or constrain_relative"
            )
        c = (c[:-1] + c[-1] * c[-2::-1]) / shrinking[k] if k > 1 else c
    return filters / np.sqrt(np.cumprod(shrinking))[:, None]


@kernel
def _cholesky(starts: Ints1D, columns: Ints1D, values: Out[Floats1D]) -> int:
    """C'C = P in place, on the rows of P's upper triangle. Else the row that fails, or `_FILLS`."""
    for k in range(len(starts) - 1):
        first, last = starts[k], starts[k + 1]
        if first == last or columns[first] != k or not values[first] > _SINGULAR:
            return k
        root = sqrt(values[first])
        for a in range(first, last):
            values[a] /= root
        for a in range(first + 1, last):
            at, end = starts[columns[a]], starts[columns[a] + 1]
            for b in range(a, last):
                while at < end and columns[at] < columns[b]:
                    at += 1
                if at == end or columns[at] != columns[b]:
                    return _FILLS
                values[at] -= values[a] * values[b]
    return _DONE


def _dense_root(P: sp.csr_array) -> Floats:
    from scipy.linalg.lapack import dpotrf

    C, info = dpotrf(P.toarray(), overwrite_a=True)
    if info or not C.diagonal().min() ** 2 > _SINGULAR:
        raise _indefinite(info - 1 if info else int(np.argmin(C.diagonal())))
    return C


def _sparse_root(P: sp.csr_array) -> sp.csr_array:
    lu = _lu(P)
    pivots = lu.U.diagonal()
    good = (pivots[lu.perm_c] > _SINGULAR) & (lu.perm_r == lu.perm_c)
    if not good.all():
        raise _indefinite(int(np.argmin(good)))
    return sp.csr_array(sp.diags_array(pivots**-0.5) @ lu.U)[:, lu.perm_c]


def _lu(P: sp.csr_array) -> sp.linalg.SuperLU:
    """With pivots on the diagonal, which make it a Cholesky factorisation."""
    from scipy.sparse.linalg import splu

    try:
        return splu(sp.csc_array(P), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        raise InputError("weight is not positive definite") from None


def _whole_components(P: sp.csr_array) -> Iterator[Ints]:
    """Rows in sets of moderate size, between which there are no ties."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(P, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    sets = labels[order].searchsorted(labels[order]) // _TOGETHER
    yield from np.split(order, np.flatnonzero(np.diff(sets)) + 1) if len(order) else ()


def _indefinite(row: int) -> InputError:
    return InputError(f"weight is not positive definite in row {row}")

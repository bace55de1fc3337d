"""The border rows of a system as one matrix, and the way from there to independent ones."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError
from blocknorm.factorization.tolerances import AGREE, CANCELLED, DEPENDENT
from blocknorm.model.border_rows import NOISE, row_sizes
from blocknorm.model.layout import Layout
from blocknorm.model.system import System


class BorderMatrix(NamedTuple):
    """C x = c, exactly or with unit weight."""

    C: sp.csr_array
    c: Floats
    exact: np.ndarray
    slack: Floats  # how far rounding may have moved c
    part: Ints  # the contribution of each row
    row: Ints  # and its place there
    number: Ints  # of each row, before any were picked

    @staticmethod
    def of(system: System) -> BorderMatrix:
        layout, pieces = system.layout, []
        for k, each in enumerate(system.contributions):
            rows = each.rows
            if rows is not None and rows.border is not None:
                at = np.flatnonzero(rows.border)
                touched = np.count_nonzero(rows.border, axis=1) > 0
                C = rows.picked(touched).matrix(layout)[np.flatnonzero(rows.border[touched])]
                exact = np.zeros(len(at), bool) if rows.exact is None else rows.exact.ravel()[at]
                slack = np.full(len(at), AGREE * each.facts.cancelled**0.5)
                pieces.append(
                    (C, rows.misclosure.ravel()[at], exact, slack, np.full(len(at), k), at)
                )
        none = np.empty(0, np.int64)
        pieces.append(
            (sp.csr_array((0, layout.length)), np.empty(0), none > 0, np.empty(0), none, none)
        )
        matrices, *vectors = zip(*pieces, strict=True)
        C = sp.vstack(matrices, format="csr")
        C.sum_duplicates()
        C.eliminate_zeros()
        c, exact, slack, part, row = map(np.concatenate, vectors)
        slack += AGREE * (np.abs(c) + abs(C) @ np.abs(layout.apriori()))
        return BorderMatrix(C, c, exact, slack, part, row, np.arange(len(c)))

    def without_noise(self, diagonal: Floats) -> BorderMatrix:
        """Elements that are rounding errors, in the given units and in those of N's diagonal.

        Once the others are substituted or repeat, they would pass for a condition.
        """
        C, lengths = self.C.copy(), np.diff(self.C.indptr)
        noise = np.abs(C.data) < NOISE * np.repeat(row_sizes(C) * self.exact, lengths)
        if not noise.any():
            return self
        C.data = np.abs(C.data) / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))[C.indices]
        noise &= diagonal[C.indices] > 0
        noise &= C.data < 1e4 * NOISE * np.repeat(row_sizes(C), lengths)
        C.data = self.C.data * ~noise
        C.eliminate_zeros()
        return self._replace(C=C)

    def picked(self, rows: Ints) -> BorderMatrix:
        return BorderMatrix(*(each[rows] for each in self))

    def contradiction(self, system: System, k: int, misfit: float) -> InputError:
        """Row k cannot hold. Those that it contradicts are tied to it through their parameters."""
        exact = sp.diags_array(1.0 * self.exact) @ abs(self.C)
        joined = connected_components(sp.block_array([[None, exact], [exact.T, None]]))[1]
        tied = np.flatnonzero(joined[: len(self.c)] == joined[k])
        others = tied[tied != k] if len(tied) > 1 else np.flatnonzero(self.exact)
        titles = dict.fromkeys(system.contributions[j].title for j in self.part[others])
        each, touched = system.contributions[self.part[k]], self.C[[k]].indices
        assert each.rows is not None
        misfit /= each.rows.root.ravel()[self.row[k]]
        start = f"exact conditions contradict each other: row {self.row[k]} of {each.title}"
        if not len(touched):
            return InputError(f"{start} misses by {misfit:.3g}, and all its parameters are fixed")
        return InputError(
            f"{start}, on {system.layout.describe(touched.min())}{', ...' * (len(touched) > 1)}, "
            f"misses by {misfit:.3g} what follows from {', '.join(list(titles)[:8])}"
        )


class Independent(NamedTuple):
    """Independent functions z = C x, observed as `mean` with the covariance `root root'`.

    The weighted rows that they stand for have the residuals `design (z - mean) + offset`.
    """

    C: sp.csr_array
    mean: Floats
    root: Floats
    design: Floats
    offset: Floats


def independent(rows: BorderMatrix, layout: Layout) -> tuple[Independent, BorderMatrix]:
    """Also the exact rows that follow from others, with what they miss these by as their c."""
    A = _equilibrated(rows.C, layout)
    norms = _normalize(A, 0)
    exact, weighted = np.flatnonzero(rows.exact), np.flatnonzero(~rows.exact)
    first = _spanning(A, exact, [])
    chosen = np.append(first, _spanning(A, weighted, first))
    if len(chosen) < len(norms):  # odd units can make rows look alike, until all is balanced
        for _ in range(8):
            _normalize(A, 1)
            norms *= _normalize(A, 0)
        first = _spanning(A, exact, [])
        chosen = np.append(first, _spanning(A, weighted, first))
    # Every row as a combination of the chosen ones.
    G, others = np.zeros((len(norms), len(chosen))), np.setdiff1d(np.arange(len(norms)), chosen)
    G[chosen, np.arange(len(chosen))] = 1.0
    if len(others) and len(chosen):
        shares = np.linalg.lstsq(A[:, chosen], A[:, others])[0].T
        shares[np.abs(shares) < CANCELLED] = 0
        G[others] = shares * norms[others, None] / norms[chosen]

    e, mean, at = len(first), rows.c[chosen], np.setdiff1d(exact, first)
    repeats = rows.picked(at)
    if len(at) and e:
        # About a point that obeys the rows, the errors of G multiply nothing large.
        point = np.linalg.lstsq(A[:, first].T, mean[:e] / norms[first])[0]
        c, slack = rows.c - norms * (point @ A), rows.slack + AGREE * norms * (abs(point) @ abs(A))
        misfit, slack = c[at] - G[at, :e] @ c[first], slack[at] + abs(G[at, :e]) @ slack[first]
        repeats = repeats._replace(c=misfit, slack=slack)
    design, root = G[weighted], np.zeros((len(chosen), len(chosen) - e))
    offset = design @ mean - rows.c[weighted]
    root[e:] = np.eye(len(chosen) - e)
    if len(weighted) > len(chosen) - e > 0:  # weighted rows that repeat each other are averaged
        Q, R = np.linalg.qr(design[:, e:])
        root[e:] = np.linalg.inv(R)
        mean, offset = mean - root @ (Q.T @ offset), offset - Q @ (Q.T @ offset)
    return Independent(rows.C[chosen], mean, root, design, offset), repeats


def _equilibrated(C: sp.csr_array, layout: Layout) -> Floats:
    """C' over the unknowns that it moves, each scaled to a largest element of 1."""
    sizes = row_sizes(C)
    if C[:, layout.positions(layout.chains)].nnz:
        A = C.T.toarray()
        for c in layout.chains:
            layout.pull(c, A)
        A = A[A.any(axis=1)]
    else:
        A = dense_part(C)[0].T
    return A / np.abs(A / np.where(sizes > 0, sizes, 1.0)).max(axis=1, keepdims=True, initial=0)


def _normalize(A: Floats, axis: int) -> Floats:
    """Give columns or rows a length of 1, in place. Return what they had."""
    norms = np.linalg.norm(A, axis=axis, keepdims=True)
    A /= np.where(norms > 0, norms, 1.0)
    return norms.ravel()


def made_up_errors(terms: Floats) -> np.ndarray:
    """Rounding errors for these terms, in units of eps. Each complex number is two samples.

    They go through an elimination with its rows. A bound would grow far faster than true errors.
    """
    phases = np.random.default_rng(terms.size).uniform(0, 2 * np.pi, terms.shape)
    return terms * np.exp(1j * phases)


def dense_part(C: sp.csr_array) -> tuple[Floats, Ints]:
    """The columns that are not empty, and their numbers."""
    used = np.bincount(C.indices, minlength=C.shape[1]) > 0
    shape = C.shape[0], np.count_nonzero(used)
    if not used.all():
        C = sp.csr_array((C.data, (np.cumsum(used) - 1)[C.indices], C.indptr), shape)
    return C.toarray(), np.flatnonzero(used)


def largest_columns(A: Floats) -> Ints:
    """As many columns as there are rows, far from dependent."""
    if len(A) > 16:
        return scipy.linalg.qr(A, mode="raw", pivoting=True)[2][: len(A)]
    # The same choice. LAPACK is slow on so few rows.
    sizes, chosen = np.einsum("ij,ij->j", A, A), []
    for _ in range(min(A.shape)):
        chosen.append(int(sizes.argmax()))
        Q = np.linalg.qr(A[:, chosen])[0]
        sizes -= (Q[:, -1] @ A) ** 2
        sizes[chosen] = -np.inf
    return np.array(chosen, np.int64)


def _spanning(A: Floats, candidates: Ints, given: Sequence[int] | Ints) -> Ints:
    """Those of some columns that span what they add to the given ones."""
    if not len(candidates) or not len(A):
        return candidates[:0]
    B = A[:, candidates]
    if len(given):
        Q = np.linalg.qr(A[:, given])[0]
        B -= Q @ (Q.T @ B)
    R, order = scipy.linalg.qr(B, mode="raw", pivoting=True)[1:]
    return candidates[np.sort(order[: np.count_nonzero(np.abs(R.diagonal()) > DEPENDENT)])]

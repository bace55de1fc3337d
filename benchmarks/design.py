"""Normal equations with SciPy alone, formed the way an expert would."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

Normals = tuple[sp.csc_matrix, np.ndarray]


class Rows(NamedTuple):
    """Weighted observations `(m, r)`. A term is its first columns `(m,)` and values `(m, r, k)`."""

    misclosure: np.ndarray
    terms: Sequence[tuple[np.ndarray, np.ndarray]]


def scalar_rows(misclosure: np.ndarray, sigma: float, *terms: tuple) -> Rows:
    """Rows from scalar observations, whose terms have partials `(m, k)` or a number."""
    weighted = [(first, np.atleast_2d(partial / sigma)[:, None]) for first, partial in terms]
    return Rows(misclosure[:, None] / sigma, weighted)


class Design(NamedTuple):
    """The weighted A and l, and what damping adds to the diagonal of N."""

    A: sp.csr_matrix
    l: np.ndarray
    damping: np.ndarray | None = None

    def normals(self) -> Normals:
        transposed = self.A.T.tocsr()
        N = (transposed @ self.A).T  # symmetric, so its rows serve as columns
        N.sort_indices()
        if self.damping is not None:
            N.setdiag(N.diagonal() + self.damping)
        return N, transposed @ self.l


def design(batches: Sequence[Rows], unknowns: int) -> Design:
    """A is written straight into compressed rows, so that nothing is sorted."""
    widths = [sum(values.shape[-1] for _, values in rows.terms) for rows in batches]
    lengths = np.repeat(widths, [rows.misclosure.size for rows in batches])
    starts = np.zeros(len(lengths) + 1, np.int32)
    np.cumsum(lengths, out=starts[1:])
    data, columns, done = np.empty(starts[-1]), np.empty(starts[-1], np.int32), 0
    for rows, width in zip(batches, widths, strict=True):
        part, shape = slice(done, done + rows.misclosure.size * width), (*rows.misclosure.shape, -1)
        own_data, own_columns, left = data[part].reshape(shape), columns[part].reshape(shape), 0
        for first, values in rows.terms:
            right = left + values.shape[-1]
            own_data[..., left:right] = values
            own_columns[..., left:right] = first[:, None, None] + np.arange(right - left)
            left = right
        done = part.stop
    A = sp.csr_matrix((data, columns, starts), shape=(len(lengths), unknowns))
    return Design(A, np.concatenate([rows.misclosure.ravel() for rows in batches]))


def position_form(transition: np.ndarray, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An orbit in terms of its positions at the start of each interval and the last velocity.

    Two neighbouring positions fix the state between them, and three fix a pulse. Returns these
    maps, `(intervals, 6, 6)` and `(intervals - 1, 3, 9)`; in such unknowns N is sparse.
    """
    assert not gain[:, :3].any(), "pulses must leave the position alone"
    states = np.tile(np.eye(6), (len(gain) + 1, 1, 1))
    inverse = np.linalg.inv(transition[:, :3, 3:])
    states[:-1, 3:, :3], states[:-1, 3:, 3:] = -inverse @ transition[:, :3, :3], inverse
    jumps = np.zeros((len(gain), 3, 9))
    jumps[:, :, 3:] = states[1:, 3:]
    jumps[:, :, :6] -= transition[:, 3:] @ states[:-1]
    return states, gain[:, 3:].mT @ jumps  # the pulses' axes are orthonormal

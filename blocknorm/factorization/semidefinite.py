"""Dense normal equations that may be singular, as those of a free network are."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from blocknorm.arrays import Floats, Ints
from blocknorm.factorization.tolerances import NULL_FROM_NORMALS, NULL_IN_A_FILE


def any_solution(N: Floats, b: Floats, unreduced: Floats) -> tuple[Floats, int]:
    """One x with N x = b, and the rank of N. What is undetermined stays zero."""
    scale, R, order = _pivoted(N, unreduced, NULL_IN_A_FILE)
    x, used = np.zeros(len(b)), order[: len(R)]
    if len(R):
        x[used] = lapack.dpotrs(R[:, : len(R)], (scale * b)[used])[0]
    return scale * x, len(R)


def clear_null_space(N: Floats, b: Floats, unreduced: Floats) -> None:
    """Remove the rounding errors from the combinations that have nothing else, in place."""
    scale, R, order = _pivoted(N, unreduced, NULL_FROM_NORMALS)
    rank, null = len(R), order[len(R) :]
    if rank < np.count_nonzero(unreduced):
        rest = R[:, rank:] * np.sqrt(unreduced[null])
        N[np.ix_(null, null)] = rest.T @ rest
        b[null] = rest.T @ solve_triangular(R[:, :rank], (scale * b)[order[:rank]], trans="T")


def _pivoted(N: Floats, unreduced: Floats, limit: float) -> tuple[Floats, Floats, Ints]:
    """The scale of N, and the rows of its Cholesky factor whose pivots are above the limit."""
    scale = np.where(unreduced > 0, unreduced, np.inf) ** -0.5
    scaled = N * scale * scale[:, None]
    if scaled.diagonal().max(initial=0) <= limit:  # LAPACK would take a first pivot of any size
        return scale, scaled[:0], np.arange(len(N))
    R, order, rank, _ = lapack.dpstrf(scaled.T, limit, overwrite_a=True)
    return scale, R[:rank], order - 1

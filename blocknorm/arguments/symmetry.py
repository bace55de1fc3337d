"""Matrices that are symmetric up to their own rounding."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments.checks import Matrix
from blocknorm.arguments.containers import refuse_any
from blocknorm.errors import InputError

# Gaps between mirrored elements, over the root of the product of their diagonal elements.
_DOUBLE, _SINGLE = 1e-8, 1e-5  # what sums and products leave, in each precision
_MOST = 1e-3  # what an inversion may leave at the worst
_DENSE = 2000  # rows, up to which the condition of a sparse matrix is found


def symmetric(N: Matrix, what: str) -> Matrix:
    """The mean of a matrix and its transpose, or of each in a stack, if they differ by rounding."""
    diagonal = N.diagonal() if sp.issparse(N) else np.diagonal(N, axis1=-2, axis2=-1)
    refuse_any(diagonal < 0, diagonal, f"the diagonal of {what}", "zero or positive")
    root = np.maximum(np.sqrt(diagonal), 1e-150)
    if sp.issparse(N):
        gap = sp.coo_array(N - N.T)
        if not gap.data.any():
            return N
        if N.shape[0] <= _DENSE:
            symmetric(N.toarray(), what)
        else:
            gaps = np.abs(gap.data) / root[gap.row] / root[gap.col]
            k = np.argmax(gaps)
            if gaps[k] > (_SINGLE if _is_single(N.data) else _DOUBLE):
                raise _unsymmetric(what, (gap.row[k], gap.col[k]), gaps[k])
        index = np.r_[N.row, N.col], np.r_[N.col, N.row]  # a sum would drop stored zeros
        return sp.coo_array((np.tile(N.data / 2, 2), index), N.shape)

    if np.array_equal(N, mirror := np.swapaxes(N, -1, -2)):
        return N
    mean, scale = N / 2 + mirror / 2, root[..., None] * root[..., None, :]
    with np.errstate(over="ignore"):
        gaps = np.abs(N - mirror) / scale
        if gaps.max() > _DOUBLE:
            limit = _rounding(mean / scale, _is_single(N)) if gaps.max() <= _MOST else _MOST
            if (bad := np.argwhere(gaps > limit)).size:
                raise _unsymmetric(what, tuple(bad[0]), gaps[tuple(bad[0])])
    return mean


def _is_single(values: np.ndarray) -> bool:
    """Whether they were single precision, whatever they have been stored in since."""
    with np.errstate(over="ignore"):
        return np.array_equal(values.astype(np.float32), values)


def _rounding(scaled: np.ndarray, single: bool) -> np.ndarray:
    """The gap that each matrix may have. If it is an inverse, that grows with its condition."""
    error = 10 * float(np.finfo(np.float32 if single else np.float64).eps)
    eigenvalues = np.linalg.eigvalsh(np.clip(scaled, -2, 2))
    lowest, noise = eigenvalues[..., :1, None], error * eigenvalues[..., -1:, None]
    inverted = np.divide(noise, lowest, out=np.zeros_like(noise), where=lowest > noise / 10)
    return np.maximum(inverted, _SINGLE if single else _DOUBLE)


def _unsymmetric(what: str, place: tuple, gap: float) -> InputError:
    place = tuple(map(int, place))
    return InputError(
        f"{what} is not symmetric: see row {place[0]} (at {place}), where the gap is {gap:.1g} of "
        "the diagonal. If that is rounding, pass the mean of the matrix and its transpose"
    )

"""Integer least squares on plain arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.adjust.integers.decorrelation import decorrelated
from blocknorm.adjust.integers.search import search
from blocknorm.arguments import checks
from blocknorm.arguments.alignment import aligned
from blocknorm.arguments.containers import axes_of
from blocknorm.arguments.symmetry import symmetric
from blocknorm.arrays import Floats, Ints
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Floats2D, Ints2D, Out
from blocknorm.errors import ConvergenceError, InputError, memory_errors

_MOST, _EXACT = 1_000_000, 2.0**52


@dataclass(frozen=True, eq=False)
class IntegerCandidates:
    """The integer vectors that `integer_least_squares` has found, the best first.

    Attributes
    ----------
    candidates : numpy.ndarray
        The k vectors, as integers of shape `(k, n)`.
    norms : numpy.ndarray
        Their squared distances from the values in the metric of the covariance, of shape `(k,)`.
    """

    candidates: Ints
    norms: Floats


@memory_errors
def integer_least_squares(
    values: ArrayLike, covariance: ArrayLike, *, candidates: int = 2, max_steps: int = 10_000_000
) -> IntegerCandidates:
    """Find the integer vectors z with the smallest `(values - z)' inv(covariance) (values - z)`.

    The method is LAMBDA: an integer transformation decorrelates the values, and an exhaustive
    search follows. Its cost can grow exponentially with n, so for hundreds of unknowns use
    `fix_integers`.

    Parameters
    ----------
    values : array_like
        The real-valued estimates, in cycles, of shape `(n,)`.
    covariance : array_like
        Their covariance matrix, in square cycles, of shape `(n, n)`. If it has labels, it is put
        into the order of those of `values`.
    candidates : int
        How many vectors to return, up to a million.
    max_steps : int
        The most integers that the search may try, over all unknowns.

    Returns
    -------
    IntegerCandidates
        The vectors and their squared distances.

    Raises
    ------
    InputError
        If a shape does not fit, a value is not finite or too large to have a fraction, or the
        covariance is not symmetric and positive definite.
    ConvergenceError
        If the search has not ended after `max_steps`.
    """
    a, Q = (
        checks.floats(values, "values", copy=False),
        checks.floats(covariance, "covariance", copy=False),
    )
    if axes := axes_of(covariance):
        order = (axes_of(values) or axes)[0]
        Q = aligned(Q, axes, [order, order], "covariance")
    count, steps = (
        checks.natural(candidates, "candidates", 1),
        checks.natural(max_steps, "max_steps", 1),
    )
    if a.ndim != 1 or not a.size or Q.shape != (a.size, a.size):
        raise InputError(
            f"values and covariance need the shapes (n,) and (n, n), not {a.shape} and {Q.shape}"
        )
    if count > _MOST:
        raise InputError(f"candidates must be at most {_MOST:,}, not {count}")
    Q, whole = Q if (Q == Q.T).all() else symmetric(Q, "covariance"), np.rint(a)
    if (lattice := decorrelated(Q, (a - whole)[:, None])) is None:
        raise InputError("covariance is not positive definite")
    if not (found := search(lattice, lattice.Z.ravel(), count, min(steps, 2**62))):
        raise ConvergenceError(
            f"the search among {a.size} integers has not ended after max_steps={steps:,}: "
            "allow more, or let fix_integers choose those that can be fixed"
        )
    vectors = np.empty(found[0].shape, np.int64)
    if not _restore(found[0], lattice.inverse, whole, vectors) or found[1][-1] == np.inf:
        raise InputError(
            "the numbers overflow: values from 2**52 on have no fraction, and the variances must "
            "not be so small or so unlike"
        )
    return IntegerCandidates(vectors, found[1])


@kernel
def _restore(found: Floats2D, inverse: Floats2D, whole: Floats1D, out: Out[Ints2D]) -> bool:
    """out = found inverse + whole, unless a term is too large to be exact."""
    for k in range(len(found)):
        for j in range(len(whole)):
            value, size = whole[j], abs(whole[j])
            for i in range(len(whole)):
                value += found[k, i] * inverse[i, j]
                size += abs(found[k, i] * inverse[i, j])
            if not size < _EXACT:
                return False
            out[k, j] = int(value)
    return True

"""Linear functions of the parameters: their estimates, covariances and tests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arguments.alignment import aligned
from blocknorm.arguments.units import factors, scaled
from blocknorm.arrays import Floats
from blocknorm.errors import InputError, memory_errors
from blocknorm.factorization.tolerances import AGREE, HALF_LOST, NO_VARIANCE, SLIGHT
from blocknorm.model.arithmetic import EPS
from blocknorm.model.border_rows import exact_parts
from blocknorm.model.groups import Term
from blocknorm.model.rows import make_rows
from blocknorm.solution.fit import Fit
from blocknorm.solution.function_cofactors import as_columns, cofactors_of, term_sizes, variances_of
from blocknorm.solution.reliability import probability


class HypothesisTest(NamedTuple):
    """Whether functions have given values, as `Propagation.test` finds. It is true if it passed.

    Attributes
    ----------
    statistic : float
        With an a priori sigma0, the chi-squared statistic `d' inv(C) d` of the differences d, whose
        covariance is C. With an estimated one, Fisher's F, which is that divided by `dof`. It is
        infinite if the values contradict an exact condition, or each other.
    dof : int
        The number of independent functions that were tested.
    p_value : float
        The probability of so large a statistic if the functions do have those values.
    passed : bool
        Whether `p_value` is at least the significance level, so that no difference is shown.
    """

    statistic: float
    dof: int
    p_value: float
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


class Propagation:
    """Linear functions of a solution's parameters. `Solution.propagate` makes one.

    A function of a parameter that nothing touches is NaN in every result.

    Attributes
    ----------
    estimate : numpy.ndarray
        The values of the functions at the estimates, in the shape and unit of the given values.
    """

    def __init__(self, fit: Fit, values: ArrayLike, terms: Sequence[Term]) -> None:
        given, self._tags = checks.tagged(values, "values", copy=False)
        self._fit, self._rows = fit, make_rows(fit.layout, values, terms, None, None)
        self._missing = np.zeros(given.size, bool)
        if fit.inverse.untouched.any():
            self._missing = self._sizes_at(1.0 * fit.inverse.untouched) > 0
        self._given = given.flatten()
        self._change = self._rows.multiply(fit.layout, fit.x[:, None])[:, 0]
        estimate = np.where(self._missing, np.nan, self._given + self._change)
        self.estimate = estimate.reshape(given.shape)

    def __repr__(self) -> str:
        return f"<Propagation: functions of shape {self.estimate.shape}>"

    @cached_property
    @memory_errors
    def std(self) -> Floats:
        """The standard deviations of the functions, in the shape and unit of `estimate`."""
        std = self._fit.sigma * np.sqrt(variances_of(self._fit, self._rows))
        return np.where(self._missing, np.nan, std).reshape(self.estimate.shape)

    @memory_errors
    def covariance(self) -> Floats:
        """Return the joint covariance matrix of all the functions.

        Returns
        -------
        numpy.ndarray
            A dense matrix of shape `(k, k)`, for the k elements of `estimate` row after row.

        Raises
        ------
        MemoryLimitError
            If the matrix would not fit in memory.
        """
        C = cofactors_of(self._fit, self._rows)
        C *= self._fit.sigma**2
        C[self._missing], C[:, self._missing] = np.nan, np.nan
        return C

    @memory_errors
    def test(self, mean: ArrayLike = 0.0, alpha: float = 0.05) -> HypothesisTest:
        """Test whether all the functions together have given values.

        It is a chi-squared test if `solve` was given a sigma0, and else an F test. Functions that
        follow from the others, or that exact conditions fix, add no degree of freedom. Nor does a
        combination that is more than 1e9 times as precise as the functions in it, or whose
        standard deviation is lost in the last digits of the values.

        Parameters
        ----------
        mean : array_like
            The values, broadcast to the shape of `estimate` and in its unit.
        alpha : float
            The significance level.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value, and whether it passed.

        Raises
        ------
        InputError
            If `mean` does not fit, `alpha` is not between 0 and 1, a function is NaN, or sigma0 was
            not given and cannot be estimated.
        """
        from scipy.special import chdtrc, fdtrc

        fit, alpha = self._fit, probability(alpha, "alpha")
        if self._missing.any():
            k = np.argmax(self._missing)
            raise InputError(f"function {k} depends on a parameter that nothing touches")
        if not (fit.apriori_sigma or fit.statistics.sigma0 > 0):
            raise InputError(
                f"a test needs sigma0, but its estimate is {fit.statistics.sigma0}: give sigma0 "
                "to solve"
            )
        statistic, rank = self._chi_squared(self._like_values(mean))
        if not rank:
            p_value = float(statistic == 0)
        elif fit.sigma_dof is None:
            p_value = float(chdtrc(rank, statistic))
        else:
            statistic /= rank
            p_value = float(fdtrc(rank, fit.sigma_dof, statistic)) if statistic < math.inf else 0.0
        return HypothesisTest(statistic, rank, p_value, p_value >= alpha)

    def _chi_squared(self, mean: Floats) -> tuple[float, int]:
        """d' pinv(C) d and the rank of C."""
        fit, rows, given = self._fit, self._rows, self._given
        d, Q = (given - mean + self._change) / fit.sigma, cofactors_of(fit, rows)
        sizes = (abs(given) + abs(mean)) * (given != mean) + self._sizes_at(abs(fit.x))
        sizes, std = sizes / fit.sigma, np.sqrt(abs(Q.diagonal()))
        # The values may have been formed as differences of estimates.
        rounding = AGREE * (sizes + self._sizes_at(abs(fit.apriori())) / fit.sigma)
        fixed = (Q.diagonal() <= 0) | (std < AGREE * sizes)  # as far as the values can tell
        if exact_parts(fit.system):  # what they have cancelled leaves its rounding too
            left = AGREE * term_sizes(fit, rows).ravel()
            fixed |= Q.diagonal() < left**2
            for at, B in as_columns(fit.layout, rows, np.arange(len(Q))):
                fixed[at] |= self._is_rounding(B, Q.diagonal()[at])
            rounding += 100 * left
        contradicts = (abs(d) > rounding + 1000 * std)[fixed].any()

        variances, V = self._principal_axes(Q, ~fixed)
        d, limit = V.T @ d, np.full(len(variances), NO_VARIANCE)
        if (variances < 1 / HALF_LOST).any():  # partials that cancel leave a little of each term
            limit += (4 * EPS * self._sizes_at(np.sqrt(fit.variances())) @ abs(V)) ** 2
        free, doubtful = variances > limit, variances <= limit
        if doubtful.any():  # a combination may be that precise, if it is no rounding error
            own, least = V[:, doubtful], variances[doubtful]
            real = (self._share_left(own) > 1 / SLIGHT) & (least > (100 * AGREE) ** 2)
            free[doubtful] = real & ~self._is_rounding(self._combined(own), least)
        free &= variances > np.minimum(EPS * sizes @ abs(V), 0.1) ** 2
        statistic = float(np.sum(d[free] ** 2 / variances[free]))
        noise = np.maximum(variances, NO_VARIANCE) * (1 + statistic)
        contradicts |= (abs(d) > rounding @ abs(V) + 10 * np.sqrt(noise))[~free].any()
        return math.inf if contradicts else statistic, int(free.sum())

    def _is_rounding(self, B: Floats, cofactors: Floats) -> np.ndarray:
        """That of a function which conditions fix is. It does not repeat on another scale."""
        again = [self._fit.inverse.variances_of(f * B) / f**2 for f in (np.pi, np.e)]
        return abs(again - cofactors).max(axis=0) > 0.01 * cofactors

    def _principal_axes(self, Q: Floats, used: np.ndarray) -> tuple[Floats, Floats]:
        """Uncorrelated combinations of some equilibrated functions: their cofactors and factors."""
        fit, scale = self._fit, Q.diagonal()[used, None] ** -0.5
        variances, axes = np.linalg.eigh(scale * Q[np.ix_(used, used)] * scale.T)
        V = np.zeros((len(Q), len(axes)))
        V[used] = scale * axes
        # What has cancelled in Q is propagated anew, and freed of what it has of the other axes.
        for limit in 1 / HALF_LOST, 1 / HALF_LOST**2:
            small = variances < limit
            if not small.any():
                break
            for _ in range(2):
                X = fit.inverse.solve(self._combined(V[:, small]))
                shares = V[:, ~small].T @ self._rows.multiply(fit.layout, X)
                V[:, small] -= V[:, ~small] @ (shares / variances[~small, None])
            B = self._combined(V[:, small])
            variances[small], turn = np.linalg.eigh(B.T @ fit.inverse.solve(B))
            V[:, small] = V[:, small] @ turn
        return variances, V

    def _share_left(self, V: Floats) -> Floats:
        """Of the partials in each combination. It is none if the functions depend on each other."""
        deviations = np.sqrt(self._fit.variances())
        return deviations @ abs(self._combined(V)) / (self._sizes_at(deviations) @ abs(V) + 1e-300)

    def _combined(self, V: Floats) -> Floats:
        """A'V, on the unknowns alone."""
        B = np.zeros((self._fit.layout.length, V.shape[1]))
        self._rows.add_transposed(self._fit.layout, V, B)
        return self._fit.layout.without_states(B)

    def _sizes_at(self, x: Floats) -> Floats:
        return self._rows.absolute().multiply(self._fit.layout, x[:, None])[:, 0]

    def _like_values(self, mean: ArrayLike) -> Floats:
        array, tags = checks.tagged(mean, "mean")
        array = aligned(array, tags.axes, self._tags.axes, "mean")
        if tags.unit is not None:
            array = scaled(array, factors(tags.unit, self._tags.unit, "mean"), "mean")
        return checks.broadcast(array, self.estimate.shape, "mean").ravel()

"""Residuals, and how well the other observations check each one.

With M = P Q_vv P, Baarda's statistic is w = (P v) / (sigma sqrt(diag M)), and the smallest bias
that his test finds with a given power is delta sigma / sqrt(diag M).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.analysis.auto import choose
from blocknorm.arguments import checks
from blocknorm.arrays import Floats
from blocknorm.errors import InputError
from blocknorm.factorization.direct import best_factor
from blocknorm.model.arithmetic import EPS
from blocknorm.model.correlation import nearly_full
from blocknorm.model.facts import Role
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows
from blocknorm.model.system import Contribution, System, rows_of
from blocknorm.model.tiles import tiles_of
from blocknorm.solution.fit import Fit
from blocknorm.solution.function_cofactors import variances_of
from blocknorm.solution.residual_cofactors import row_forms

_UNCHECKED = 1e-9  # a redundancy so small gives no test, even where it is more than rounding
_MARGIN = 50  # over an estimate of the rounding in a redundancy, since the growth is only probed
_LONG = 100  # components, from which skipping a triangle's zeros repays a call for each vector


class Batch:
    """The results for a contribution that has rows. All have the shape (m, r)."""

    def __init__(self, fit: Fit, each: Contribution) -> None:
        assert each.rows is not None
        self.fit, self.rows, self._observed = fit, each.rows, each.facts.role is Role.OBSERVATIONS
        borders = fit.inverse.border_fits.items()
        self._border = next((b for k, b in borders if fit.system.contributions[k] is each), None)

    def weighted_residuals(self) -> Floats:
        v = self.rows.weighted_residuals(self.fit.layout, self.fit.x)
        if self._border is not None:
            v[self._border.rows] = self._border.residuals
        return v

    def residuals(self) -> Floats:
        return self.rows.unweighted(self.weighted_residuals()[:, :, None])[:, :, 0]

    def redundancy_blocks(self) -> Floats:
        """I - A Q A' for the weighted rows: (m, r, r), or if they are uncorrelated its diagonal."""
        rows = self.rows
        unit = np.eye(rows.root.shape[1]) if rows.root.ndim == 3 else 1.0
        R = unit - self._forms(rows.inside())
        if self._border is not None:
            _put(R, self._border.rows, self._border.redundancy)
        elif len(self.fit.inverse.shared) and (rows.border is not None or not self._observed):
            self._by_substitution(R)
        if rows.exact is not None:
            R[rows.exact] = 0
        return R

    def redundancy(self) -> Floats:
        R, rows = self.redundancy_blocks(), self.rows
        return R if R.ndim == 2 else np.einsum("mst,mts->ms", rows.unweighted(R), rows.root)

    def standardized_residuals(self) -> Floats:
        root = _distinct(self.rows.root)
        F = 1 / root if root.ndim == 2 else np.linalg.inv(root).astype(float)
        Q = self._checked(F, lower=False)
        return self.residuals() / (self.fit.sigma * np.sqrt(Q))

    def test_variances(self) -> Floats:
        """diag M; NaN where nothing checks."""
        root = _distinct(self.rows.root)
        return self._checked(root if root.ndim == 2 else root.mT, lower=True)

    def w_statistics(self) -> Floats:
        Pv = self.rows.times_root(self.weighted_residuals()[:, :, None])[:, :, 0]
        return Pv / (self.fit.sigma * np.sqrt(self.test_variances()))

    def detectable_bias(self, delta: float) -> Floats:
        M = self.test_variances()
        return np.where(np.isnan(M), np.inf, delta * self.fit.sigma / np.sqrt(M))

    def _forms(self, rows: Rows) -> Floats:
        return row_forms(rows, self.fit.sparse_cofactors()) + self.fit.inverse.row_forms(rows)

    def _checked(self, F: Floats, *, lower: bool) -> Floats:
        """The diagonal of F (I - A Q A') F' for triangles F, where it is more than rounding."""
        rows = self.rows
        own = F**2 if F.ndim == 2 else np.einsum("mst,mst->ms", F, F)
        plain = self._observed and rows.border is None and self._border is None
        if F.ndim == 2:
            Q = own * self.redundancy_blocks()
        elif plain and all(_compact(each.values, rows) for each in rows.columns):
            Q = own - self._forms(_turned(rows, F, lower))  # with no block of r by r
        else:
            Q = np.sum(F @ self.redundancy_blocks() * F, axis=2)
        noise = np.full(Q.shape, self._noise)
        # The growth may miss a single heavy row, and that of two parts understates the whole.
        if len(self.fit.inverse.shared) or not self._observed:
            noise = np.maximum(noise, _MARGIN * self._rounding() * ~self._beside)
        return np.where(noise * own < Q, Q, np.nan)

    @property
    def _noise(self) -> float:
        """The redundancy up to which a row gets no test."""
        return max(_UNCHECKED, _MARGIN * EPS * self.fit.growth)

    @property
    def _beside(self) -> np.ndarray:
        """A mask of the rows that have results of their own from the border."""
        return (
            np.zeros(self.rows.misclosure.shape, bool)
            if self._border is None
            else self._border.rows
        )

    def _rounding(self) -> Floats:
        """How far off A Q A' may be in each row, if it is summed from the elements of Q."""
        sizes = abs(self.rows.matrix(self.fit.layout)) @ np.sqrt(self.fit.variances())
        return EPS * sizes.reshape(self.rows.misclosure.shape) ** 2

    def _by_substitution(self, R: Floats) -> None:
        """For rows on what a reduction left: those that have no tiles, or in which these cancel."""
        rows, (m, r) = self.rows, self.rows.misclosure.shape
        wanted = self._rounding() > _UNCHECKED / 10
        if rows.border is not None:
            wanted |= rows.weighted_border
        index = np.flatnonzero(wanted.any(axis=1))
        for first in range(0, len(index), 64):
            mask = np.zeros((m, r), bool)
            mask[index[first : first + 64]] = True
            C = rows.picked(mask[:, 0]).matrix(self.fit.layout)
            _put(R, mask, np.eye(C.shape[0]) - C @ self.fit.inverse.solve(C.T.toarray()))


class CorrelatedBatch(Batch):
    """Scalar rows with a weight matrix P between them. The results are for the rows as given.

    All follow from the variances of combinations of neighbouring rows, such as those of P A.
    """

    def __init__(self, fit: Fit, each: Contribution) -> None:
        super().__init__(fit, each)
        assert self.rows.correlation is not None
        self.P = self.rows.correlation.P

    def residuals(self) -> Floats:
        return self.rows.uncorrelated().misfit(self.fit.layout, self.fit.x) / self.rows.root

    def redundancy(self) -> Floats:
        """1 - diag(A Q (P A)'), where 4 a Q b' = (a + b) Q (a + b)' - (a - b) Q (a - b)'."""
        unit = sp.eye_array(self.P.shape[0], format="csr")
        both = self._variances(sp.vstack([unit + self.P, unit - self.P], format="csr"))
        sums, differences = np.split(both, 2)
        return 1 - (sums - differences) / 4

    def standardized_residuals(self) -> Floats:
        Q = self._less(_inverse_diagonal(self.P), sp.eye_array(self.P.shape[0], format="csr"))
        return self.residuals() * self.rows.root / (self.fit.sigma * np.sqrt(Q))

    def test_variances(self) -> Floats:
        return self.rows.root**2 * self._less(self.P.diagonal(), self.P)

    def _less(self, own: Floats, M: sp.csr_array) -> Floats:
        """own - diag(M A Q (M A)'), where it is more than rounding."""
        Q = own[:, None] - self._variances(M)
        return np.where(self._noise * own[:, None] < Q, Q, np.nan)

    def _variances(self, M: sp.csr_array) -> Floats:
        M = M.toarray() if nearly_full(M) else M
        return variances_of(self.fit, self.rows.combined(self.fit.layout, M))[:, None]


def _inverse_diagonal(P: sp.csr_array) -> Floats:
    layout = Layout([Group("row", count=P.shape[0])])
    tiles, index = (tiles_of(layout, 0, 0, P),), layout.unknowns()
    system = System.of(layout, [Contribution(None, tiles, index, 0.0 * index, P.diagonal(), 0, 0)])
    return best_factor(system, choose(layout, system.pattern)[1]).variances()


def batch_of(fit: Fit, each: Contribution) -> Batch:
    return CorrelatedBatch(fit, each) if each.rows and each.rows.correlation else Batch(fit, each)


def batch_results(
    fit: Fit, name: str | None, purpose: str, compute: Callable[[Batch], Floats]
) -> Iterator[Floats]:
    """For each contribution of that name, in the shape of its misclosure."""
    parts = fit.system.named(name)
    for each, rows in zip(parts, rows_of(parts, purpose), strict=True):
        with np.errstate(invalid="ignore", divide="ignore"):
            result = compute(batch_of(fit, each))
        yield result.reshape(rows.shape)


def _distinct(root: Floats) -> Floats:
    """Only the first, if all observations share it."""
    return root if root.strides[0] else root[:1]


def _compact(A: checks.Matrix, rows: Rows) -> bool:
    """Whether a dense copy is no larger than the blocks of r by r, or than four times itself."""
    return not sp.issparse(A) or math.prod(A.shape) <= max(rows.root.size, 4 * A.nnz)


def _turned(rows: Rows, F: Floats, lower: bool) -> Rows:
    """The rows F A of each observation, taken as uncorrelated."""
    from scipy.linalg.blas import dtrmm

    columns = []
    for each in rows.columns:
        A = each.values.toarray() if sp.issparse(each.values) else each.values
        A = A.reshape(*rows.misclosure.shape, A.shape[-1])
        if A.shape[1] < _LONG or not A.size:
            FA = F @ A
        else:
            pairs = zip(np.broadcast_to(F, rows.root.shape), A, strict=True)
            FA = np.stack([dtrmm(1.0, f.T, a.T, side=1, lower=not lower).T for f, a in pairs])
        columns.append(each._replace(values=FA.reshape(each.values.shape)))
    return rows._replace(columns=tuple(columns), root=np.ones(rows.misclosure.shape))


def _put(R: Floats, mask: np.ndarray, whole: Floats) -> None:
    """Copy the observations' own parts of a matrix over the rows under a mask."""
    if R.ndim == 2:
        R[mask] = whole.diagonal()
    else:
        r = R.shape[1]
        each = np.arange(len(whole) // r)
        R[mask[:, 0]] = whole.reshape(len(each), r, len(each), r)[each, :, each]


class GlobalTest(NamedTuple):
    """The chi-squared test of v'Pv, as `Solution.global_test` makes it. It is true if it passed.

    Attributes
    ----------
    statistic : float
        v'Pv divided by the square of the a priori sigma0.
    dof : int
        The degrees of freedom, which are its expected value.
    lower, upper : float
        The limits, each of which leaves out half of the significance level.
    p_value : float
        The significance level at which the test would only just pass.
    passed : bool
        Whether the statistic lies within the limits.
    """

    statistic: float
    dof: int
    lower: float
    upper: float
    p_value: float
    passed: bool

    def __bool__(self) -> bool:
        return self.passed


def global_test(fit: Fit, alpha: float) -> GlobalTest:
    from scipy.special import chdtr, chdtrc, chdtri

    alpha, dof, vpv = probability(alpha, "alpha"), fit.statistics.dof, fit.statistics.vpv
    if dof is None or dof <= 0 or math.isnan(vpv):
        raise InputError(f"the global test needs v'Pv and redundancy, but they are {vpv} and {dof}")
    statistic = float(vpv / (fit.apriori_sigma or 1.0) ** 2)
    lower, upper = chdtri(dof, [1 - alpha / 2, alpha / 2]).tolist()
    p_value = 2 * float(min(chdtr(dof, statistic), chdtrc(dof, statistic)))
    return GlobalTest(statistic, dof, lower, upper, p_value, lower <= statistic <= upper)


def noncentrality(alpha: float, power: float) -> float:
    """delta: by how much w must be shifted to be found with that power."""
    from scipy.special import ndtri

    alpha, power = probability(alpha, "alpha"), probability(power, "power")
    if power <= alpha:
        raise InputError(f"power must exceed alpha, but they are {power} and {alpha}")
    return float(ndtri(power) - ndtri(alpha / 2))


def probability(value: float, what: str) -> float:
    if not 0 < (number := checks.number(value, what)) < 1:
        raise InputError(f"{what} must lie between 0 and 1, not {value!r}")
    return number

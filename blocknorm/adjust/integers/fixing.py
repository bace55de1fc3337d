"""Fixing the integer combinations of a group that can be trusted.

With the conditions C x = c, and C Q C' = L diag(d) L', the float solution changes by

    Y = Q C' inv(L') / sqrt(d)        Q becomes Q - Y Y'        x becomes x - Y u

where u = inv(L) (C x - c) / sqrt(d), and v'Pv gains u'u. So nothing is factored again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy.special import chdtri, erf, fdtri

from blocknorm.adjust.integers.decorrelation import Decorrelated, decorrelated
from blocknorm.adjust.integers.search import bootstrapped_norm, search
from blocknorm.arguments import checks
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import PrecisionError, memory_errors, warn
from blocknorm.factorization.inverse import BorderFit
from blocknorm.factorization.low_rank import LowRank, Obeyed
from blocknorm.factorization.tolerances import CANCELLED
from blocknorm.model.assembly import assemble
from blocknorm.model.facts import CONSTRAINED
from blocknorm.model.groups import Selector, spread
from blocknorm.model.rows import Columns, Rows
from blocknorm.solution.fit import Fit
from blocknorm.solution.reliability import probability
from blocknorm.solution.solution import Solution, fit_of, with_fit

_ALPHA = 1e-4  # of the tests that the floats are integers
_ODDS = 5.0  # by which a bias must be likelier than none, where that test is weak
_FEW = 10  # degrees of freedom
_SLACK, _STEPS = 40.0, 2_000_000  # for the search
_BLUR = 1e-4  # cycles: far too little to fail a test, and enough to keep the integer factors small


@dataclass(frozen=True, eq=False, repr=False)
class IntegerFix:
    """The integer combinations that `fix_integers` has fixed, and the solution with them.

    Attributes
    ----------
    solution : Solution
        The solution over the same groups, conditioned on the integers. If nothing was fixed, it is
        the float solution itself.
    fixed : int
        The number of fixed combinations. Each adds 1 to the degrees of freedom.
    success_rate : float
        The probability that bootstrapping gets them all right, which is a lower bound for that of
        integer least squares. It is 1 if nothing was fixed.
    ratio : float
        The squared distance of the second best candidate over that of the best, or NaN if nothing
        was fixed. It is only reported: it falls towards 1 as the combinations grow in number.
    combinations : numpy.ndarray
        The integer factors on the group's `estimate / cycle`, of shape `(fixed, count * size)`.
    integers : numpy.ndarray
        The values to which these combinations were fixed, of shape `(fixed,)`.
    """

    solution: Solution
    fixed: int
    success_rate: float
    ratio: float
    combinations: Ints
    integers: Ints

    def __repr__(self) -> str:
        counts = f"{self.fixed} of {self.combinations.shape[1]}"
        return (
            f"<IntegerFix: {counts}; success rate {self.success_rate:.6g}, ratio {self.ratio:.3g}>"
        )


@memory_errors
def fix_integers(
    solution: Solution,
    group: Selector,
    *,
    cycle: ArrayLike = 1.0,
    success_rate: float = 0.999,
    differences: bool = False,
) -> IntegerFix:
    """Fix as many integer combinations of a group's parameters as can be trusted.

    The parameters are decorrelated, and the most precise combinations are taken for as long as
    their success rate holds. These must then pass a test of being integers at all. If they share a
    bias, only their differences are fixed. A small bias may escape that test.

    Parameters
    ----------
    solution : Solution
        The float solution. Its covariances are taken as they are scaled, except that a sigma0 under
        1 is not believed if it rests on fewer than ten degrees of freedom.
    group : Group or type or str
        One group, given as the object, its type, its name or its kind.
    cycle : array_like
        The length of a cycle in the group's unit, broadcast to its shape. The integers are
        `estimate / cycle`, with the a priori values included.
    success_rate : float
        The least probability that all fixed combinations are right.
    differences : bool
        Whether to fix only differences in any case, since the parameters may share a bias.

    Returns
    -------
    IntegerFix
        The fixed solution, and what was fixed.

    Raises
    ------
    InputError
        If `group` matches no group or several, `cycle` is not positive, or `success_rate` is not
        between 0 and 1.
    MemoryLimitError
        If the covariances between the group and all parameters would not fit in memory.
    PrecisionError
        If rounding has left the group's covariance matrix indefinite.

    Warns
    -----
    BlocknormWarning
        If nothing is fixed, because the floats are too imprecise or are no integers.
    """
    fit, rate = fit_of(solution), probability(success_rate, "success_rate")
    layout = fit.layout
    found = layout.groups[g := layout.find(group)]
    cycles = spread(found, cycle, "cycle").ravel()
    checks.refuse_any(cycles <= 0, cycles, "cycle", "positive")
    values = solution.estimate(found).ravel() / cycles
    used = np.flatnonzero(np.isfinite(values))
    checks.refuse_any(np.abs(values) > 2.0**52, values, "estimate / cycle", "under 2**52")
    what = f"the covariances of {found.name!r} with all parameters"
    fit.check_memory(32.0 * len(used) * (layout.length + 2 * len(used)), what, "fix a shorter arc")
    B = np.zeros((layout.length, len(used)), order="F")
    at = layout.offsets[g] + used
    B[at, np.arange(len(used))] = 1 / cycles[used]
    QB = fit.inverse.solve(B) if len(used) else B
    Q = QB[at] / cycles[used, None]

    whole = np.rint(values[used])
    # Conditions and links make Q singular, but for rounding. It may be nothing but that.
    conditions = fit.system.bordered or fit.inverse.border_fits or len(fit.inverse.shared)
    size = Q.diagonal().max(initial=0)
    noise = CANCELLED * (size + 1e-3 if conditions else size if g in layout.chains else 0)
    floats = _Floats(values[used] - whole, (Q + Q.T) / 2, fit, rate, noise)
    # A bias would be common to one component, at one wavelength.
    kinds = np.unique(
        np.column_stack([cycles[used], used % found.size]), axis=0, return_inverse=True
    )[1]
    if isinstance(fix := floats.fixed(kinds.ravel(), bool(differences)), str):
        warn(f"nothing of {found.name!r} is fixed, so this is the float solution: {fix}")
        none = np.zeros((0, len(values)), np.int64)
        return IntegerFix(solution, 0, 1.0, math.nan, none, np.zeros(0, np.int64))
    Z = np.zeros((len(fix.Z), len(values)))
    Z[:, used], integers = fix.Z, fix.integers + fix.Z @ whole
    C = Z / cycles
    misclosure = C @ np.nan_to_num(solution[found].ravel()) - (fix.Z @ floats.a - fix.integers)
    conditioned = _conditioned(fit, g, C, misclosure, QB @ fix.whitening.T, fix)
    arrays = Z.astype(np.int64), integers.astype(np.int64)
    return IntegerFix(with_fit(solution, conditioned), len(Z), fix.rate, fix.ratio, *arrays)


class _Fix(NamedTuple):
    Z: Floats
    integers: Floats
    J: Floats  # inv(L') / sqrt(d)
    u: Floats
    rate: float
    ratio: float
    typical: float  # of the conditional cofactors

    @property
    def whitening(self) -> Floats:
        return self.J.T @ self.Z


class _Floats:
    """Fractions of a cycle and their cofactors. Where nothing can be fixed, methods say why."""

    def __init__(self, a: Floats, Q: Floats, fit: Fit, rate: float, noise: float) -> None:
        self.a, self.Q, self.rate = a, Q, rate
        exact = fit.sigma < 1e-6  # data without noise tell no scale
        self.variance = 1.0 if exact else fit.sigma**2
        estimated = not (exact or fit.apriori_sigma or math.isnan(fit.statistics.sigma0))
        self.dof = fit.statistics.dof if estimated else None
        if self.dof and self.dof < _FEW:
            self.variance, self.dof = max(self.variance, 1.0), None
        self._regular, self.noise = _blurred(Q, noise, _BLUR**2 / self.variance)

    def fixed(self, kinds: Ints, only_differences: bool) -> _Fix | str:
        fix = None if only_differences else self._among(np.eye(len(self.a)))
        if isinstance(fix, _Fix) and not self._biased(fix, kinds[:, None] == np.unique(kinds)):
            return fix
        first = np.unique(kinds, return_index=True)[1]
        T = np.delete(np.eye(len(kinds)) - np.eye(len(kinds))[first[kinds]], first, axis=0)
        differences = self._among(T)
        if isinstance(differences, str):
            return (
                f"the floats share a bias, and {differences}"
                if isinstance(fix, _Fix)
                else fix or differences
            )
        return differences

    def _biased(self, fix: _Fix, members: np.ndarray) -> bool:
        """A bias that is less precise than the other combinations is that of a clock.

        There a test has little power, so a bias that may have any value is weighed against none.
        """
        moved = (fix.whitening @ members)[:, (fix.Z @ members).any(axis=0)]
        cofactors = 1 / np.sum(moved**2, axis=0)
        squares = (fix.u @ moved) ** 2 * cofactors
        even = self.variance * np.log(_ODDS**2 / (2 * np.pi * self.variance * cofactors))
        limits = np.where(cofactors > 2 * fix.typical, even, np.inf)
        return bool(np.any(squares > np.minimum(limits, self._limit(1))))

    def _among(self, T: Floats) -> _Fix | str:
        """The most that can be fixed of the integer combinations of T a."""
        lattice = decorrelated(T @ self._regular @ T.T, T)
        if lattice is None:
            raise PrecisionError("the covariance matrix of the floats is not positive definite")
        rates = np.cumprod(erf(1 / np.sqrt(8 * self.variance * lattice.d)))
        lattice = lattice.first(int(np.count_nonzero(rates >= self.rate)))
        new = self._free(lattice.Z)
        if not new.any():
            return f"no combination that is still free reaches a success rate of {self.rate:g}"
        z, limit, rate = lattice.Z @ self.a, self._limit(int(new.sum())), rates[len(new) - 1]
        found = self._nearest(lattice, z, limit, rate)
        if found is None or found[1][0] > limit:
            return "the floats are too far from integers for their standard deviations"
        integers, (best, second) = found[0][0], found[1]
        Z, ratio = lattice.Z[new], float(second / best) if best else math.inf
        root = scipy.linalg.cholesky(Z @ self.Q @ Z.T)
        J = scipy.linalg.solve_triangular(root, np.eye(len(Z)))
        typical = float(np.median(root.diagonal() ** 2))
        return _Fix(Z, integers[new], J, (z - integers)[new] @ J, float(rate), ratio, typical)

    def _free(self, Z: Floats) -> np.ndarray:
        """A mask of combinations that neither the conditions nor each other have fixed."""
        free = np.full(len(Z), not self.noise)
        if self.noise and len(Z):
            unit = Z / np.linalg.norm(Z, axis=1, keepdims=True)
            M = unit @ self.Q @ unit.T
            _, order, rank, _ = scipy.linalg.lapack.dpstrf(M, 100 * self.noise)
            free[order[:rank] - 1] = M.diagonal().max() > 100 * self.noise
        return free

    def _nearest(
        self, lattice: Decorrelated, z: Floats, limit: float, rate: float
    ) -> tuple[Floats, Floats] | None:
        """Where bootstrapping is all but sure, it tells at once that a search would be in vain."""
        if rate > 0.99 and bootstrapped_norm(lattice, z) > limit + _SLACK * self.variance:
            return None
        return search(lattice, z, 2, _STEPS, _SLACK * self.variance)

    def _limit(self, count: int) -> float:
        """For a sum of so many squares, in units of the cofactors."""
        limit = count * fdtri(count, self.dof, 1 - _ALPHA) if self.dof else chdtri(count, _ALPHA)
        return float(limit * self.variance)


def _blurred(Q: Floats, noise: float, blur: float) -> tuple[Floats, float]:
    """The search needs a regular Q; the fixed solution takes the true one. Also the noise in Q."""
    if not noise or not len(Q):
        return Q, noise
    values, vectors = np.linalg.eigh(Q)
    noise = max(noise, -10 * float(values[0]))
    null = vectors[:, values < 100 * noise]
    return Q + max(blur, 100 * noise) * (null @ null.T), noise


def _conditioned(fit: Fit, g: int, C: Floats, c: Floats, Y: Floats, fix: _Fix) -> Fit:
    u, exact = fix.u, np.ones((len(c), 1), bool)
    rows = Rows(
        (Columns(g, None, C),), c[:, None], np.ones(exact.shape), c.shape, None, exact, exact
    )
    system = fit.system.plus(assemble(fit.layout, rows, "integers", CONSTRAINED))
    fits = {}
    for k, (mask, v, R) in fit.inverse.border_fits.items():
        own = system.contributions[k].rows
        assert own is not None
        AY = own.multiply(fit.layout, Y)[mask.ravel()]
        fits[k] = BorderFit(mask, v - AY @ u, R + AY @ AY.T)
    obeyed = Obeyed(rows.matrix(fit.layout), fix.J, *np.zeros((2, 0, len(c))))
    inverse = LowRank(system, fit.inverse, Y, -np.ones(len(c)), obeyed, fits)
    x, old = fit.x - Y @ u, fit.statistics
    dof = None if old.dof is None else old.dof + len(c)
    statistics = replace(old, x=x, dof=dof, reduced=old.vpv + float(u @ u), rounding=0.0)
    return replace(fit, inverse=inverse, x=x, statistics=statistics)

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
import scipy.sparse as sp
from numpy.typing import ArrayLike

from blocknorm.adjust.integers.choice import Choice, Fix, Refusal, independent_sets
from blocknorm.arguments import checks
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import memory_errors, warn
from blocknorm.factorization.inverse import BorderFit
from blocknorm.factorization.low_rank import Conditioned, Obeyed
from blocknorm.factorization.tolerances import CANCELLED
from blocknorm.model.assembly import assemble
from blocknorm.model.facts import CONSTRAINED
from blocknorm.model.groups import Selector, spread
from blocknorm.model.rows import Columns, Rows
from blocknorm.solution.fit import FEW_DOF, Fit
from blocknorm.solution.reliability import probability
from blocknorm.solution.solution import Solution, fit_of, with_fit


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
    bias, only their differences are fixed. A small bias may escape that test. Sets of
    parameters that are uncorrelated with each other are searched one by one.

    Parameters
    ----------
    solution : Solution
        The float solution. If its sigma0 is estimated, the success rate allows for the degrees of
        freedom. If these are fewer than ten, a sigma0 under 1 is not believed.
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
    # A bias would be common to one component, at one wavelength.
    pairs = np.column_stack([cycles, np.arange(len(cycles)) % found.size])
    kinds = np.unique(pairs, axis=0, return_inverse=True)[1].ravel()

    stages = _stages(_Floats(solution, g, cycles, used), kinds, rate, bool(differences))
    if isinstance(stages, Refusal):
        reason = stages.value.format(rate=rate)
        if fit.sigma_dof is not None and fit.sigma_dof < FEW_DOF:
            reason += f". The degrees of freedom are few ({fit.sigma_dof}), so give solve a sigma0"
        warn(f"nothing of {found.name!r} is fixed, so this is the float solution: {reason}")
        none = np.zeros((0, len(values)), np.int64)
        return IntegerFix(solution, 0, 1.0, math.nan, none, np.zeros(0, np.int64))
    best, lead = sum(each.fix.best for each in stages), min(each.fix.lead for each in stages)
    Z = sp.vstack([each.Z for each in stages]).astype(np.int64).toarray()
    return IntegerFix(
        solution=stages[-1].solution,
        fixed=len(Z),
        success_rate=math.prod(each.fix.rate for each in stages),
        ratio=1 + lead / best if best else math.inf,
        combinations=Z,
        integers=np.concatenate([each.integers for each in stages]).astype(np.int64),
    )


class _Stage(NamedTuple):
    solution: Solution
    Z: sp.csr_array  # over the whole group
    integers: Floats
    fix: Fix


class _Floats:
    """The parameters `used` of group g, as fractions of a cycle with their cofactors."""

    def __init__(
        self, solution: Solution, g: int, cycles: Floats, used: Ints, *, split: bool = True
    ) -> None:
        self.solution, self.g, self.cycles, self.used = solution, g, cycles, used
        fit = fit_of(solution)
        layout, group = fit.layout, fit.layout.groups[g]
        self._values = np.nan_to_num(solution.estimate(group).ravel() / cycles)
        B = np.zeros((layout.length, len(used)), order="F")
        at = layout.offsets[g] + used
        B[at, np.arange(len(used))] = 1 / cycles[used]
        self._QB = fit.inverse.solve(B) if len(used) else B
        Q = self._QB[at] / cycles[used, None]

        # Conditions and links make Q singular, but for rounding. It may be nothing but that.
        conditions = fit.system.bordered or fit.inverse.border_fits or len(fit.inverse.shared)
        size = Q.diagonal().max(initial=0)
        noise = CANCELLED * (size + 1e-3 if conditions else size if g in layout.chains else 0)
        sets = independent_sets(Q) if split else [np.arange(len(used))]
        self.choice = Choice((self._values - np.rint(self._values))[used], Q, sets, fit, noise)

    def fixed(self, fix: Fix) -> _Stage:
        fit, pieces, whole = fit_of(self.solution), fix.pieces, np.rint(self._values)
        Z = sp.block_diag([sp.csr_array(each.Z) for each in pieces], format="csr")
        columns = self.used[np.concatenate([each.at for each in pieces])]
        Z = sp.csr_array((Z.data, columns[Z.indices], Z.indptr), (Z.shape[0], len(whole)))
        Z.eliminate_zeros()
        integers = np.concatenate([each.integers for each in pieces])
        C = sp.csr_array(Z / self.cycles)
        x = np.nan_to_num(self.solution[fit.layout.groups[self.g]].ravel())
        c = C @ x - (Z @ (self._values - whole) - integers)
        Y = np.vstack([each.whitening @ self._QB[:, each.at].T for each in pieces]).T
        conditioned = _conditioned(fit, self.g, C, c, Y, fix)
        return _Stage(with_fit(self.solution, conditioned), Z, integers + Z @ whole, fix)


def _stages(floats: _Floats, kinds: Ints, rate: float, differences: bool) -> list[_Stage] | Refusal:
    """All combinations at once; or the differences within independent sets, then between them."""
    choice, own, refusal = floats.choice, kinds[floats.used], None
    if not differences:
        fix = choice.whole(rate)
        if fix is Refusal.IMPRECISE:
            return fix
        if isinstance(fix, Fix) and not choice.biased(fix, own):
            return [floats.fixed(fix)]
        refusal = Refusal.BIASED if isinstance(fix, Fix) else fix

    fix, solution, stages = choice.differences(own, rate), floats.solution, []
    if isinstance(fix, Fix):
        stages.append(floats.fixed(fix))
        solution, rate = stages[0].solution, rate / fix.rate
    leaders = floats.used[choice.leaders(own)]
    if fix is not Refusal.NO_INTEGERS and len(leaders) > len(np.unique(own)):
        floats = _Floats(solution, floats.g, floats.cycles, leaders, split=False)
        fix = floats.choice.differences(kinds[leaders], rate)
        if isinstance(fix, Fix):
            stages.append(floats.fixed(fix))
    if isinstance(fix, Refusal) and not stages:
        return refusal if refusal and fix is Refusal.IMPRECISE else fix
    return stages


def _conditioned(fit: Fit, g: int, C: sp.csr_array, c: Floats, Y: Floats, fix: Fix) -> Fit:
    u, exact = np.concatenate([each.u for each in fix.pieces]), np.ones((len(c), 1), bool)
    rows = Rows(
        (Columns(g, None, C),), c[:, None], np.ones(exact.shape), c.shape, None, exact, exact
    )
    system = fit.system.plus(assemble(fit.layout, rows, "integers", CONSTRAINED))
    fits = {}
    for k, (mask, v, R, _) in fit.inverse.border_fits.items():
        own = system.contributions[k].rows
        assert own is not None
        AY = own.multiply(fit.layout, Y)[mask.ravel()]
        fits[k] = BorderFit(mask, v - AY @ u, R + AY @ AY.T)
    J = scipy.linalg.block_diag(*(each.J for each in fix.pieces))
    obeyed = Obeyed(rows.matrix(fit.layout), J, *np.zeros((2, 0, len(c))))
    inverse = Conditioned(system, fit.inverse, Y, -np.ones(len(c)), obeyed, fits)
    x, old = fit.x - Y @ u, fit.statistics
    dof = None if old.dof is None else old.dof + len(c)
    statistics = replace(old, x=x, dof=dof, reduced=old.vpv + float(u @ u), rounding=0.0)
    return replace(fit, inverse=inverse, x=x, statistics=statistics)

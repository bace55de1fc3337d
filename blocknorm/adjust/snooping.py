"""Data snooping: reject the worst observation, update the solution, and repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from blocknorm.adjust.outliers import SPARE, Suspects, significant
from blocknorm.arguments import checks
from blocknorm.arrays import Ints
from blocknorm.combine.weighting import Names, observation_sets
from blocknorm.errors import ConvergenceError, warn
from blocknorm.model.arithmetic import reassembled
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.layout import Layout
from blocknorm.model.system import Contribution, rows_of
from blocknorm.plan.plan import Plan
from blocknorm.solution.fit import Fit
from blocknorm.solution.schedule import analyze, solve
from blocknorm.solution.solution import Solution, fit_of

_GROSS = 30.0  # standard deviations, of a blunder that any test must find


@dataclass(frozen=True, eq=False, repr=False)
class Snooping:
    """The outliers that `snoop` has rejected, and the solution without them.

    Attributes
    ----------
    outliers : dict of str to numpy.ndarray
        For each tested name, a vector of the rejected rows of its misclosure, counted from 0 and in
        the order of their rejection. Batches that share a name are numbered as if they were joined.
    solution : Solution
        The solution without these rows. Its `equations` and residuals lack them too.
    """

    outliers: dict[str, Ints]
    solution: Solution

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(rows)} of {name!r}" for name, rows in self.outliers.items())
        return f"<Snooping: rejected {counts}; sigma0 {self.solution.sigma0:.6g}>"


def snoop(
    neq: NormalEquations,
    plan: Plan | str = "auto",
    *,
    names: Names | None = None,
    threshold: float = 3.29,
    sigma0: float | None = None,
    max_outliers: int = 1000,
) -> Snooping:
    """Reject outliers one at a time, each time the one with the largest w statistic.

    A vector observation is rejected whole. The plan is analysed once, and most rejections only
    update its solution. In a large problem, outliers that do not affect each other's tests are
    rejected together.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    plan : Plan or str
        The order of elimination: a `Plan`, its text, or the name of a preset such as `rapid`. With
        `auto` it is chosen by predicted cost.
    names : str or sequence of str, optional
        The names of the observations to test, whose rows must have been kept. The default is all
        named observations. Constraints are tested only if you list a name that is theirs alone.
    threshold : float
        The search stops when no w statistic is larger than this in magnitude. One
        normally distributed error in 1,000 exceeds the default, so raise it for large problems.
    sigma0 : float, optional
        The standard deviation of unit weight, if it is known (Baarda's test); it then scales the
        solution too. By default it is estimated without the suspect, and `threshold` is turned into
        Student's of the same significance level (Pope's test). In a small network the next few
        suspects are tried too, since blunders may hide each other.
    max_outliers : int
        The most observations that may be rejected.

    Returns
    -------
    Snooping
        The rejected rows, and the solution without them.

    Raises
    ------
    InputError
        If a name is unknown, no observations are named, their rows were not kept, or `threshold` or
        `sigma0` is not positive.
    ConvergenceError
        If there are more outliers than `max_outliers`.
    SingularError
        If the equations have a rank defect, or get one because the other components of a rejected
        vector were needed to determine a parameter.
    BlocknormError
        Any other error of `solve`, whose warnings are given too.

    Warns
    -----
    BlocknormWarning
        If too few degrees of freedom are left to test the observations that remain at this
        `threshold`.
    """
    system = system_of(neq)
    layout, parts, tested = system.layout, system.contributions, observation_sets(system, names)
    threshold = checks.positive(threshold, "threshold")
    sigma0 = None if sigma0 is None else checks.positive(sigma0, "sigma0", None)
    max_outliers = checks.natural(max_outliers, "max_outliers")
    numbers = [k for own in tested.values() for k in own]
    batches = dict(zip(numbers, rows_of([parts[k] for k in numbers], "snooping"), strict=True))
    kept = {k: np.ones(len(rows.misclosure), bool) for k, rows in batches.items()}

    def equations(
        leave_out: Callable[[Layout, Contribution, np.ndarray], Contribution],
    ) -> NormalEquations:
        left = (leave_out(layout, c, kept[k]) if k in kept else c for k, c in enumerate(parts))
        return equations_of(system.rebuilt(left), neq.metadata)

    outliers: dict[str, list[int]] = {name: [] for name in tested}
    schedule = analyze(muted := equations(_muted), plan)
    while found := Suspects(fit_of(schedule.solve(muted, sigma0=sigma0)), kept).rejected(threshold):
        for k, row in found:
            name, kept[k][row] = str(parts[k].name), False
            before = (rows for j, rows in system.batches(name).items() if j < k)
            outliers[name].append(row + sum(len(rows.misclosure) for rows in before))
        if sum(map(len, outliers.values())) > max_outliers:
            raise ConvergenceError(
                f"there are more than {max_outliers} outliers: the weights or the model may be "
                "wrong, or the threshold too low"
            )
        muted = equations(_muted)
        if any(batches[k].correlation for k, _ in found):  # the neighbours of a row are now tied
            schedule = analyze(muted, schedule.plan)
    solution = solve(equations(_without), schedule.plan, sigma0=sigma0)
    width = max(rows.misclosure.shape[1] for rows in batches.values())
    _warn_if_blind(fit_of(solution), width, threshold)
    return Snooping({name: np.array(rows, np.int64) for name, rows in outliers.items()}, solution)


def _warn_if_blind(fit: Fit, width: int, threshold: float) -> None:
    """`width` is the length of the longest observation."""
    if fit.statistics.dof == 0:
        warn("no degree of freedom is left, so the observations that remain are not tested")
    if fit.sigma_dof is None:
        return
    spare, gross = fit.sigma_dof - width, max(_GROSS, 2 * threshold)
    if spare < SPARE or not significant(gross, spare, threshold):
        warn(
            f"with sigma0 estimated from so few degrees of freedom ({fit.sigma_dof}), even a gross "
            f"blunder may pass the test at a threshold of {threshold:g}: give sigma0"
        )


def _muted(layout: Layout, each: Contribution, kept: np.ndarray) -> Contribution:
    """With zeros in the rejected rows, so that the pattern and the schedule stay."""
    assert each.rows is not None
    if kept.all():
        return each
    count = int(kept.sum()) * each.rows.misclosure.shape[1]
    return replace(reassembled(layout, each, each.rows.silenced(kept)), count=count)


def _without(layout: Layout, each: Contribution, kept: np.ndarray) -> Contribution:
    assert each.rows is not None
    return each if kept.all() else reassembled(layout, each, each.rows.picked(kept))

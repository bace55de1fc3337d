"""Data snooping: reject the worst observation, update the solution, and repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from blocknorm.adjust.outliers import Suspects
from blocknorm.arguments import checks
from blocknorm.combine.weighting import Names, observation_sets
from blocknorm.compiled.jit import Ints
from blocknorm.errors import ConvergenceError
from blocknorm.model.arithmetic import reassembled
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.layout import Layout
from blocknorm.model.system import Contribution, rows_of
from blocknorm.plan.plan import Plan
from blocknorm.solution.schedule import analyze, solve
from blocknorm.solution.solution import Solution, fit_of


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
        names except those of constraints.
    threshold : float
        The search stops when no w statistic is larger than this in magnitude. One
        normally distributed error in 1,000 exceeds the default, so raise it for large problems.
    sigma0 : float, optional
        The standard deviation of unit weight, if it is known (Baarda's test); it then scales the
        solution too. By default each solution's own is used (Pope's test), with which no statistic
        can exceed the square root of the degrees of freedom.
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
    """
    system = system_of(neq)
    layout, parts, tested = system.layout, system.contributions, observation_sets(system, names)
    threshold = checks.positive(threshold, "threshold")
    sigma0 = None if sigma0 is None else checks.positive(sigma0, "sigma0", None)
    max_outliers = checks.natural(max_outliers, "max_outliers")
    numbers = [k for name in tested for k, each in enumerate(parts) if each.name == name]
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
            outliers[name].append(
                row + sum(len(kept[j]) for j in kept if j < k and parts[j].name == name)
            )
        if sum(map(len, outliers.values())) > max_outliers:
            raise ConvergenceError(
                f"there are more than {max_outliers} outliers: the weights or the model may be "
                "wrong, or the threshold too low"
            )
        muted = equations(_muted)
    solution = solve(equations(_without), schedule.plan, sigma0=sigma0)
    return Snooping({name: np.array(rows, np.int64) for name, rows in outliers.items()}, solution)


def _muted(layout: Layout, each: Contribution, kept: np.ndarray) -> Contribution:
    """With zeros in the rejected rows, so that the pattern and the schedule stay."""
    assert each.rows is not None
    if kept.all():
        return each
    mask = np.broadcast_to(kept[:, None], each.rows.misclosure.shape)
    return replace(reassembled(layout, each, each.rows.scaled(1.0 * mask)), count=int(mask.sum()))


def _without(layout: Layout, each: Contribution, kept: np.ndarray) -> Contribution:
    assert each.rows is not None
    return each if kept.all() else reassembled(layout, each, each.rows.picked(kept))

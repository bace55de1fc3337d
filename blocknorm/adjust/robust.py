"""Huber's robust estimation, by iteratively reweighted least squares.

An observation whose weighted residual is u times the scale keeps its weight while |u| is below the
threshold k, and gets the factor k / |u| beyond it. That minimises a sum which is quadratic in small
residuals and linear in large ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from blocknorm.arguments import checks
from blocknorm.combine.weighting import Names, observation_sets, with_row_weights
from blocknorm.compiled.jit import Floats
from blocknorm.errors import ConvergenceError, InputError
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.rows import Rows, joined_batches
from blocknorm.model.system import rows_of
from blocknorm.plan.plan import Plan
from blocknorm.solution.schedule import analyze
from blocknorm.solution.solution import Solution, fit_of

_MEDIAN = 0.6744897501960817  # of the magnitude of a standard normal variable


@dataclass(frozen=True, eq=False, repr=False)
class RobustFit:
    """The weights that `solve_robust` has found, and the solution with them.

    Attributes
    ----------
    weights : dict of str to numpy.ndarray
        For each name, the factors on its weights, from 0 to 1, as `reweight` takes them: one for
        each element of the misclosure, or for each row where components are correlated.
    solution : Solution
        The solution with these weights. Its covariances take them as given.
    scale : float
        The standard deviation of unit weight against which residuals were judged.
    iterations : int
        The number of solves that were needed.
    """

    weights: dict[str, Floats]
    solution: Solution
    scale: float
    iterations: int

    def __repr__(self) -> str:
        counts = ", ".join(f"{np.sum(w < 1)} of {name!r}" for name, w in self.weights.items())
        return f"<RobustFit: lowered the weights of {counts}; scale {self.scale:.6g}>"


def solve_robust(
    neq: NormalEquations,
    plan: Plan | str = "auto",
    *,
    names: Names | None = None,
    threshold: float = 1.345,
    sigma0: float | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 500,
) -> RobustFit:
    """Solve by Huber's estimator, which lowers the weights of observations that fit badly.

    The plan is analysed once. A vector with correlated components is judged whole, by the root mean
    square of its decorrelated residuals.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    plan : Plan or str
        The order of elimination: a `Plan`, its text, or the name of a preset such as `rapid`. With
        `auto` it is chosen by predicted cost.
    names : str or sequence of str, optional
        The names of the observations to judge, whose rows must have been kept. The default is all
        names except those of constraints.
    threshold : float
        The residual, in standard deviations of the observation, from which its weight falls. The
        default keeps 95% of the efficiency of least squares on normal errors.
    sigma0 : float, optional
        The standard deviation of unit weight, if it is known; it then scales the solution too. By
        default it is estimated in each iteration, as the median magnitude of the weighted residuals
        over 0.6745. Where redundancy is low that is too small, so give it.
    tolerance : float
        The iteration stops when no factor changes by more than this.
    max_iterations : int
        The most solves that may be made.

    Returns
    -------
    RobustFit
        The weights, and the solution with them.

    Raises
    ------
    InputError
        If a name is unknown, no observations are named, their rows were not kept, a number is not
        positive, or `sigma0` is not given and most residuals are zero.
    ConvergenceError
        If the weights do not settle within `max_iterations`.
    BlocknormError
        Any error of `solve`, whose warnings are given too.
    """
    system = system_of(neq)
    layout, parts, judged = system.layout, system.contributions, observation_sets(system, names)
    threshold, tolerance = (
        checks.positive(threshold, "threshold"),
        checks.positive(tolerance, "tolerance"),
    )
    sigma0 = None if sigma0 is None else checks.positive(sigma0, "sigma0", None)
    numbers = [k for k, each in enumerate(parts) if each.name in judged]
    batches = dict(
        zip(numbers, rows_of([parts[k] for k in numbers], "robust estimation"), strict=True)
    )
    factors, schedule = (
        {k: np.ones(rows.misclosure.shape) for k, rows in batches.items()},
        analyze(neq, plan),
    )
    for iteration in range(1, checks.natural(max_iterations, "max_iterations", 1) + 1):
        weighted = (
            with_row_weights(layout, c, factors[k]) if k in factors else c
            for k, c in enumerate(parts)
        )
        solution = schedule.solve(
            equations_of(system.rebuilt(weighted), neq.metadata), sigma0=sigma0
        )
        v = {k: rows.weighted_residuals(layout, fit_of(solution).x) for k, rows in batches.items()}
        scale = sigma0 or _scale(batches, v)
        new = {k: threshold / np.maximum(_sizes(batches[k], v[k]) / scale, threshold) for k in v}
        if max(np.abs(new[k] - factors[k]).max(initial=0) for k in v) <= tolerance:
            weights = {
                name: _joined([(batches[k], factors[k]) for k in v if parts[k].name == name])
                for name in judged
            }
            return RobustFit(weights, solution, scale, iteration)
        factors = new
    raise ConvergenceError(
        f"after {max_iterations} iterations the weights still change: allow more, or give sigma0"
    )


def _sizes(rows: Rows, v: Floats) -> Floats:
    if rows.root.ndim == 2:
        return np.abs(v)
    return np.broadcast_to(np.sqrt(np.mean(v**2, axis=1, keepdims=True)), v.shape)


def _scale(batches: dict[int, Rows], v: dict[int, Floats]) -> float:
    sizes = np.abs(np.concatenate([*v.values()], axis=None))
    largest = max(np.abs(rows.misclosure).max(initial=0) for rows in batches.values())
    if not len(sizes) or (median := float(np.median(sizes))) <= 1e-14 * largest:
        raise InputError("most residuals are zero, so they tell no scale: give sigma0")
    return median / _MEDIAN


def _joined(batches: list[tuple[Rows, Floats]]) -> Floats:
    if all(rows.root.ndim == 3 for rows, _ in batches):
        return np.concatenate([factors[:, 0] for _, factors in batches])
    return joined_batches([factors.reshape(rows.shape) for rows, factors in batches])

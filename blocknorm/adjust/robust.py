"""Huber's robust estimation, by iteratively reweighted least squares.

An observation whose weighted residual is u times the scale keeps its weight while |u| is below the
threshold k, and gets the factor k / |u| beyond it. That minimises a sum which is quadratic in small
residuals and linear in large ones.

The weighted v'Pv still grows with a blunder, so sigma0 comes from the clipped residuals w v:

    sigma0^2 = sum((w v)^2) (f - sum(1 - w)) / (f - c)^2

Here f is the degrees of freedom, and c the number of clipped residuals. This is Huber's asymptotic
variance, with f in place of the number of observations, for the cofactors of the lowered weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from blocknorm.arguments import checks
from blocknorm.arrays import Floats
from blocknorm.combine.weighting import Names, observation_sets, with_row_weights
from blocknorm.errors import ConvergenceError, InputError, warn
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.rows import Rows, joined_batches
from blocknorm.model.system import System, rows_of
from blocknorm.plan.plan import Plan
from blocknorm.solution.schedule import analyze
from blocknorm.solution.solution import Solution, fit_of, with_fit

_MEDIAN = 0.6744897501960817  # of the magnitude of a standard normal variable
_FEW = 3  # degrees of freedom beside the clipped residuals


@dataclass(frozen=True, eq=False, repr=False)
class RobustFit:
    """The weights that `solve_robust` has found, and the solution with them.

    Attributes
    ----------
    weights : dict of str to numpy.ndarray
        For each name, the factors on its weights, from 0 to 1, as `reweight` takes them: one for
        each element of the misclosure, or for each row where components are correlated.
    solution : Solution
        The solution with these weights. Unless `sigma0` was given, its own `sigma0` comes from the
        clipped residuals, so that its standard deviations do not grow with a blunder.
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
        named observations. Constraints are judged only if you list a name that is theirs alone.
    threshold : float
        The residual, in standard deviations of the observation, from which its weight falls. The
        default keeps 95% of the efficiency of least squares on normal errors.
    sigma0 : float, optional
        The standard deviation of unit weight, if it is known; it then scales the solution too. By
        default it is estimated in each iteration, as the median magnitude of the weighted residuals
        over 0.6745. Where redundancy is low that would sink to zero, so it is kept from falling
        under half of the same median for the `dof` largest residuals.
    tolerance : float
        The iteration stops when no factor changes by more than this fraction of itself.
    max_iterations : int
        The most solves that may be made.

    Returns
    -------
    RobustFit
        The weights, and the solution with them.

    Raises
    ------
    InputError
        If a name is unknown, no observations are named, their rows were not kept or have a weight
        matrix between them, a number is not positive, or `sigma0` is not given and most residuals
        are zero.
    ConvergenceError
        If the weights do not settle within `max_iterations`.
    BlocknormError
        Any error of `solve`, whose warnings are given too.

    Warns
    -----
    BlocknormWarning
        If `sigma0` is not given, and the lowered weights leave too little redundancy to tell it.
    """
    system = system_of(neq)
    layout, parts, judged = system.layout, system.contributions, observation_sets(system, names)
    threshold, tolerance = (
        checks.positive(threshold, "threshold"),
        checks.positive(tolerance, "tolerance"),
    )
    sigma0 = None if sigma0 is None else checks.positive(sigma0, "sigma0", None)
    numbers = [k for own in judged.values() for k in own]
    batches = dict(
        zip(numbers, rows_of([parts[k] for k in numbers], "robust estimation"), strict=True)
    )
    for k, rows in batches.items():
        if rows.correlation is not None:
            raise InputError(
                f"the rows of {parts[k].title} are correlated, so a blunder shows in the residuals "
                "of its neighbours too: use snoop, or leave that name out"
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
        scale = sigma0 or _scale(batches, v, solution.dof)
        new = {k: threshold / np.maximum(_sizes(batches[k], v[k]) / scale, threshold) for k in v}
        if max(np.abs(new[k] / factors[k] - 1).max(initial=0) for k in v) <= tolerance:
            if sigma0 is None:
                solution = _with_robust_sigma0(solution, batches, v, factors)
            weights = {name: _joined(system, name, factors) for name in judged}
            return RobustFit(weights, solution, scale, iteration)
        factors = new
    raise ConvergenceError(
        f"after {max_iterations} iterations the weights still change: allow more, or give sigma0"
    )


def _sizes(rows: Rows, v: Floats) -> Floats:
    if rows.root.ndim == 2:
        return np.abs(v)
    return np.broadcast_to(np.sqrt(np.mean(v**2, axis=1, keepdims=True)), v.shape)


def _scale(batches: dict[int, Rows], v: dict[int, Floats], dof: int | None) -> float:
    sizes = np.sort(np.abs(np.concatenate([*v.values()], axis=None)))
    largest = max(np.abs(rows.misclosure).max(initial=0) for rows in batches.values())
    median = float(np.median(sizes)) if len(sizes) else 0.0
    if dof and dof < len(sizes):
        # The unknowns can make all but `dof` residuals zero, and the iteration would drift there.
        median = max(median, float(sizes[-1 - dof // 2]) / 2)
    if median <= 1e-14 * largest:
        raise InputError("most residuals are zero, so they tell no scale: give sigma0")
    return median / _MEDIAN


def _with_robust_sigma0(
    solution: Solution, batches: dict[int, Rows], v: dict[int, Floats], factors: dict[int, Floats]
) -> Solution:
    fit = fit_of(solution)
    if fit.sigma_dof is None:
        return solution
    squares, lowered, clipped = fit.statistics.vpv, 0.0, 0.0
    for k, w in factors.items():
        squares -= np.sum((w - w**2) * v[k] ** 2)
        lowered += np.sum(1 - w)
        # A vector that is judged whole is clipped in its length, and still free to turn.
        r = w.shape[1] if batches[k].root.ndim == 3 else 1
        clipped += np.sum(1 - w[w < 1] * (r - 1) / r)
    dof = fit.sigma_dof
    sigma0 = math.sqrt(max(squares, 0.0) * max(dof - lowered, 1)) / max(dof - clipped, 1)
    if clipped and dof - clipped < _FEW:
        warn(
            f"the lowered weights take {clipped:.0f} of the {dof} degrees of freedom, which leaves "
            "too few to tell the standard deviations: give sigma0"
        )
    statistics = replace(fit.statistics, robust_sigma0=sigma0)
    return with_fit(solution, replace(fit, statistics=statistics))


def _joined(system: System, name: str, factors: dict[int, Floats]) -> Floats:
    """As `reweight` takes them, and so with ones for the constraints that share the name."""
    batches = system.batches(name)
    own = {k: factors.get(k, np.ones(rows.misclosure.shape)) for k, rows in batches.items()}
    if all(rows.root.ndim == 3 for k, rows in batches.items() if k in factors):
        return np.concatenate([each[:, 0] for each in own.values()])
    return joined_batches([own[k].reshape(rows.shape) for k, rows in batches.items()])

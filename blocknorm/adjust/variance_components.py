"""Variance component estimation by Förstner's iteration.

For each set k of observations, with n_k of them and u_k unknowns reduced out of it,

    variance factor = v_k' P_k v_k / r_k        r_k = n_k - u_k - trace(N_k Q)

The trace needs Q only where N_k has tiles, so the selected inverse gives it exactly.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from blocknorm.arguments import checks
from blocknorm.combine.weighting import Names, observation_sets
from blocknorm.errors import ConvergenceError, InputError, warn
from blocknorm.model.arithmetic import squares_at, weighted
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.facts import Role
from blocknorm.model.system import Contribution, System
from blocknorm.plan.plan import Plan
from blocknorm.printing import Table
from blocknorm.solution.fit import Fit
from blocknorm.solution.reliability import batch_of
from blocknorm.solution.schedule import analyze
from blocknorm.solution.solution import Solution, fit_of

Shares = dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class VarianceComponents:
    """The variance factors that `estimate_variances` has found. It prints as a table.

    Attributes
    ----------
    factors : dict of str to float
        For each name, the factor by which the given variances must be multiplied. Its square root
        is the factor on the standard deviations.
    redundancy : dict of str to float
        For each name, its share of the degrees of freedom. The relative standard deviation of a
        factor is about `sqrt(2 / redundancy)`.
    solution : Solution
        The solution with each weight divided by its factor. Its `equations` have these weights.
    iterations : int
        The number of solves that were needed.
    """

    factors: dict[str, float]
    redundancy: dict[str, float]
    solution: Solution
    iterations: int

    def __repr__(self) -> str:
        factors = ", ".join(f"{name!r}: {value:.4g}" for name, value in self.factors.items())
        return f"<VarianceComponents: {factors}>"

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        rows = [
            [name, f"{factor:.4g}", f"{math.sqrt(factor):.4g}", f"{self.redundancy[name]:.1f}"]
            for name, factor in self.factors.items()
        ]
        title = f"Variance components after {self.iterations} iterations"
        return Table(title, ["name", "variance factor", "sigma factor", "redundancy"], rows)


def estimate_variances(
    neq: NormalEquations,
    plan: Plan | str = "auto",
    *,
    names: Names | None = None,
    tolerance: float = 1e-4,
    max_iterations: int = 100,
) -> VarianceComponents:
    """Estimate a variance factor for each named set of observations or stacked input.

    The method is Förstner's iteration, and the plan is analysed only once. Each set needs its l'Pl
    and its number of observations, but not its rows.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    plan : Plan or str
        The order of elimination: a `Plan`, its text, or the name of a preset such as `rapid`. With
        `auto` it is chosen by predicted cost.
    names : str or sequence of str, optional
        The sets that get a factor. The default is all named observations. Everything else keeps
        its weight, and so do constraints that share a name with observations.
    tolerance : float
        The iteration stops when no factor changes by more than this fraction of itself.
    max_iterations : int
        The most solves that may be made.

    Returns
    -------
    VarianceComponents
        The factors, and the solution that is weighted with them.

    Raises
    ------
    InputError
        If a name is unknown, no observations are named, `tolerance` or `max_iterations` is not
        positive, or a set has no l'Pl, no count, no redundancy or no residuals above rounding.
    ConvergenceError
        If the factors do not settle within `max_iterations`, or one runs to zero.
    BlocknormError
        Any error of `solve`, whose warnings are given too.
    """
    system = system_of(neq)
    chosen = observation_sets(system, names)
    factors, tolerance = dict.fromkeys(chosen, 1.0), checks.positive(tolerance, "tolerance")
    name_of = {k: name for name, numbers in chosen.items() for k in numbers}
    sets = [name_of.get(k) for k in range(len(system.contributions))]
    _check_sets(system, sets)
    schedule = analyze(neq, plan)

    def shares(factors: Mapping[str, float]) -> tuple[Solution, Shares, Shares]:
        weights = (1.0 if name is None else 1 / factors[name] for name in sets)
        parts = map(weighted, system.contributions, weights)
        solution = schedule.solve(equations_of(system.rebuilt(parts), neq.metadata))
        return solution, *_shares(fit_of(solution), sets, factors)

    return iterate_factors(shares, factors, tolerance, max_iterations)


def iterate_factors(
    shares: Callable[[Mapping[str, float]], tuple[Solution, Shares, Shares]],
    factors: dict[str, float],
    tolerance: float = 1e-4,
    max_iterations: int = 100,
) -> VarianceComponents:
    """`shares` solves with given factors, and gives each set's part of v'Pv and redundancy."""
    for iteration in range(1, checks.natural(max_iterations, "max_iterations", 1) + 1):
        solution, squares, redundancy = shares(factors)
        for name in factors:
            if redundancy[name] < 1e-6 or squares[name] <= 0:
                lack = "redundancy" if redundancy[name] < 1e-6 else "residuals above rounding"
                if iteration == 1:
                    raise InputError(f"{name!r} has no {lack}, so its variance is unknown")
                raise ConvergenceError(f"the variance of {name!r} runs to zero: leave it out")
        changes = {name: squares[name] / redundancy[name] for name in factors}
        worst = max(changes, key=lambda name: abs(changes[name] - 1))
        if abs(changes[worst] - 1) <= tolerance:
            return VarianceComponents(factors, redundancy, solution, iteration)
        factors = {name: factor * changes[name] for name, factor in factors.items()}
    raise ConvergenceError(
        f"after {max_iterations} iterations the variance of {worst!r} still changes by a factor of "
        f"{changes[worst]:.6g}, with a redundancy of {redundancy[worst]:.3g}: allow more, or leave "
        "it out"
    )


def _check_sets(system: System, sets: Sequence[str | None]) -> None:
    parts = [
        each for each, name in zip(system.contributions, sets, strict=True) if name is not None
    ]
    for each in parts:
        if each.lpl is None or each.count is None:
            raise InputError(f"{each.name!r} has no l'Pl or no count, so its variance is unknown")
    if mixed := [each.name for each in parts if each.facts.role is Role.MIXED]:
        more = f" and {len(mixed) - 1} more" * (len(mixed) > 1)
        warn(
            f"in {mixed[0]!r}{more}, a reduction or a file has merged constraints with the "
            "observations, so the variance factor scales these constraints too"
        )


def _shares(fit: Fit, sets: Sequence[str | None], names: Iterable[str]) -> tuple[Shares, Shares]:
    """For each name, its part of v'Pv, or zero if that has cancelled; and of the redundancy."""
    parts: dict[str, list[Contribution]] = defaultdict(list)
    redundancy = dict.fromkeys(names, 0.0)
    cofactors = iter(fit.cofactors().tiles)
    for each, name in zip(fit.system.contributions, sets, strict=True):
        pairs = [(tiles, next(cofactors)) for tiles in each.tiles]
        if name is not None and each.count is not None:
            trace = sum(
                np.einsum("kij,kij->k", N.values, Q.values) @ (1.0 + N.off_diagonal())
                for N, Q in pairs
            )
            if each.rows is not None and (fit.system.bordered or fit.inverse.border_fits):
                trace = each.count - batch_of(fit, each).redundancy().sum()
            redundancy[name] += each.count - each.eliminated - float(trace)
            parts[name].append(each)
    found = {name: squares_at(fit.layout, parts[name], fit.x) for name in redundancy}
    squares = {name: vpv if vpv > 1000 * error else 0.0 for name, (vpv, error) in found.items()}
    return squares, redundancy

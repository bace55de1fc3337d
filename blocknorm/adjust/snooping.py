"""Data snooping: reject the worst observation, update the solution, and repeat.

Leaving out the weighted rows a, whose residuals are v, is a change of low rank. With
I - a Q a' = L L' and U = Q a' inv(L'),

    Q becomes Q + U U'        x becomes x + U inv(L) v        v'Pv loses |inv(L) v|^2

so a rejection costs one solve with the factor at hand. Now and then all is solved anew.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments import checks
from blocknorm.combine.weighting import Names, observation_sets
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import ConvergenceError
from blocknorm.model.arithmetic import reassembled
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, rows_of
from blocknorm.plan.plan import Plan
from blocknorm.solution.schedule import analyze, solve
from blocknorm.solution.solution import Solution, fit_of

_UPDATES = 50  # between two solves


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
    """Reject outliers one at a time, each time the one with the largest standardized residual.

    A vector observation is rejected whole. The plan is analysed once, and most rejections only
    update its solution.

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
        The search stops when no standardized residual is larger than this in magnitude. One
        normally distributed error in 1,000 exceeds the default, so raise it for large problems.
    sigma0 : float, optional
        The standard deviation of unit weight, if it is known (Baarda's test). By default each
        solution's own is used (Pope's test), with which no standardized residual can exceed the
        square root of the degrees of freedom.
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
    while found := [*_rejections(schedule.solve(muted), tested, batches, kept, threshold, sigma0)]:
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
    solution = solve(equations(_without), schedule.plan)
    return Snooping({name: np.array(rows, np.int64) for name, rows in outliers.items()}, solution)


def _rejections(
    solution: Solution,
    names: Sequence[str],
    batches: dict[int, Rows],
    kept: dict[int, np.ndarray],
    threshold: float,
    sigma0: float | None,
) -> Iterator[tuple[int, int]]:
    """The next outliers, as batch and row, for as long as updates are accurate."""
    fit = fit_of(solution)
    layout, x, vpv, dof = fit.layout, fit.x, solution.vpv, solution.dof or 0
    numbers, (lengths, widths) = (
        [*batches],
        np.array([b.misclosure.shape for b in batches.values()]).T,
    )
    starts = np.append(0, np.cumsum(lengths * widths))
    v = np.concatenate([solution.residuals(name).ravel() for name in names])
    tests = np.concatenate([solution.standardized_residuals(name).ravel() for name in names])
    with np.errstate(all="ignore"):
        cofactors = (v / (fit.sigma * tests)) ** 2  # NaN where nothing checks
    cofactors[~np.repeat(np.concatenate([*kept.values()]), np.repeat(widths, lengths))] = np.nan
    floor, updates = 1e-6 * cofactors, np.empty((layout.length, 0))

    for _ in range(_UPDATES):
        sigma = sigma0 or (math.sqrt(vpv / dof) if dof > 0 and vpv >= 0 else 1.0)
        sizes = np.nan_to_num(np.abs(v) / np.sqrt(np.where(cofactors > floor, cofactors, np.nan)))
        if sizes.max(initial=0) <= threshold * sigma:
            return
        b = int(np.searchsorted(starts, sizes.argmax(), side="right")) - 1
        rows, r = batches[numbers[b]], int(widths[b])
        row = int(sizes.argmax() - starts[b]) // r
        yield numbers[b], row

        a = np.zeros((layout.length, r))
        rows.add_transposed(layout, np.eye(rows.misclosure.size, r, -row * r), a)
        Qa = fit.factorization.solve(a) + updates @ (updates.T @ a)
        redundancy = np.eye(r) - a.T @ Qa
        if np.linalg.eigvalsh(redundancy)[0] < 1e-3:
            return
        inverse = np.linalg.inv(np.linalg.cholesky(redundancy))
        U, step = Qa @ inverse.T, inverse @ (a.T @ x - rows.misclosure[row])
        x, vpv, dof = x + U @ step, vpv - step @ step, dof - r
        if vpv < 1e-4 * solution.vpv:
            return
        AU = np.concatenate([_unweighted_product(layout, each, U) for each in batches.values()])
        v, cofactors = v + AU @ step, cofactors - np.sum(AU**2, axis=1)
        cofactors[starts[b] + row * r :][:r] = np.nan
        updates = np.hstack([updates, U])


def _unweighted_product(layout: Layout, rows: Rows, X: Floats) -> Floats:
    product = rows.multiply(layout, X).reshape(*rows.misclosure.shape, X.shape[1])
    return rows.unweighted(product).reshape(-1, X.shape[1])


def _muted(layout: Layout, each: Contribution, kept: np.ndarray) -> Contribution:
    """With zeros in the rejected rows, so that the pattern and the schedule stay."""
    rows = each.rows
    assert rows is not None
    scalars, columns = np.repeat(kept, rows.misclosure.shape[1]), []
    for g, index, values in rows.columns:
        if sp.issparse(values):
            values = values.tocsr(copy=True)
            values.data *= np.repeat(scalars, np.diff(values.indptr))
        else:
            values = values * (scalars[:, None] if index is None else kept[:, None, None])
        columns.append(Columns(g, index, values))
    rows = rows._replace(columns=tuple(columns), misclosure=rows.misclosure * kept[:, None])
    return replace(reassembled(layout, each, rows), count=int(scalars.sum()))


def _without(layout: Layout, each: Contribution, kept: np.ndarray) -> Contribution:
    rows = each.rows
    assert rows is not None
    r = rows.misclosure.shape[1]
    columns = tuple(
        Columns(g, None, values[np.repeat(kept, r)])
        if index is None
        else Columns(g, index[kept], values[kept])
        for g, index, values in rows.columns
    )
    tail = rows.shape[1:] if math.prod(rows.shape[1:]) == r else (r,)
    shape = (int(kept.sum()), *tail)
    return reassembled(layout, each, Rows(columns, rows.misclosure[kept], rows.root[kept], shape))

"""Data snooping: reject the worst observation, solve again, and repeat."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from blocknorm.combine.contributions import check_positive, reassembled
from blocknorm.combine.weighting import Names, observation_sets
from blocknorm.compiled.jit import Ints
from blocknorm.errors import ConvergenceError
from blocknorm.model import checks
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, System
from blocknorm.plan.plan import Plan
from blocknorm.solution.residuals import rows_of
from blocknorm.solution.schedule import analyze, solve
from blocknorm.solution.solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Snooping:
    """What `snoop` finds.

    Attributes
    ----------
    outliers : dict
        For each name, the rejected rows of its misclosures, in the order of their rejection.
        Batches that share a name are numbered through.
    solution : Solution
        Without these rows; `solution.equations` lack them too.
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

    A vector observation is rejected whole. Each outlier costs one solve with its selected inverse,
    on the same schedule.

    Parameters
    ----------
    neq : NormalEquations
    plan : Plan or str
    names : str or sequence of str, optional
        The observations to test, which need their rows. By default, all named ones.
    threshold : float
        Stop when no standardized residual is larger. Of normal errors, one in 1,000 exceeds the
        default, so raise it for large problems.
    sigma0 : float, optional
        The standard deviation of unit weight, if it is known (Baarda's test). By default each
        solution's own (Pope's), with which no residual can exceed the root of the redundancy.
    max_outliers : int

    Returns
    -------
    Snooping

    Raises
    ------
    ConvergenceError
        If there are more than `max_outliers`.
    """
    system = system_of(neq)
    layout, parts, tested = system.layout, [*system.contributions], observation_sets(system, names)
    threshold = check_positive(threshold, "threshold")
    sigma0 = None if sigma0 is None else check_positive(sigma0, "sigma0")
    numbers = [k for k, each in enumerate(parts) if each.name in tested]
    batches = dict(zip(numbers, rows_of([parts[k] for k in numbers], "snooping"), strict=True))
    kept = {k: np.ones(len(rows.misclosure), bool) for k, rows in batches.items()}
    for k, rows in batches.items():
        parts[k] = reassembled(layout, parts[k], rows)
    # For each scalar of each name, in the order of its residuals: its batch and its row there.
    places = {
        name: _places({k: batches[k] for k in numbers if parts[k].name == name}) for name in tested
    }

    def equations() -> NormalEquations:
        return equations_of(System.of(layout, parts, system.order), neq.metadata)

    schedule, outliers = analyze(equations(), plan), defaultdict(list)
    for _ in range(checks.natural(max_outliers, "max_outliers") + 1):
        solution = schedule.solve(equations())
        size, name, scalar = max(_worst(solution, name) for name in tested)
        if size * (1.0 if sigma0 is None else solution._sigma / sigma0) <= threshold:
            break
        k, row, number = places[name][scalar]
        outliers[name].append(number)
        kept[k][row] = False
        parts[k] = _muted(layout, parts[k], batches[k], kept[k])
    else:
        raise ConvergenceError(
            f"there are more than {max_outliers} outliers: the weights or the model may be wrong, "
            "or the threshold too low"
        )
    if outliers:
        for k, rows in batches.items():
            parts[k] = reassembled(layout, parts[k], _without(rows, kept[k]))
        solution = solve(equations(), schedule.plan)
    return Snooping({name: np.array(outliers[name], np.int64) for name in tested}, solution)


def _places(batches: dict[int, Rows]) -> Ints:
    """For each scalar: its batch, its row there, and that row's number through all batches."""
    lengths, widths = np.array([rows.misclosure.shape for rows in batches.values()]).T
    rows = np.concatenate([*map(np.arange, lengths)])
    places = np.column_stack([np.repeat([*batches], lengths), rows, np.arange(len(rows))])
    return np.repeat(places, np.repeat(widths, lengths), axis=0)


def _worst(solution: Solution, name: str) -> tuple[float, str, int]:
    sizes = np.nan_to_num(np.abs(solution.standardized_residuals(name).ravel()))
    return float(sizes.max(initial=0)), name, int(sizes.argmax()) if len(sizes) else 0


def _muted(layout: Layout, each: Contribution, rows: Rows, kept: np.ndarray) -> Contribution:
    """With zeros in the rejected rows, so that the pattern and the schedule stay."""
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


def _without(rows: Rows, kept: np.ndarray) -> Rows:
    r = rows.misclosure.shape[1]
    columns = tuple(
        Columns(g, None, values[np.repeat(kept, r)])
        if index is None
        else Columns(g, index[kept], values[kept])
        for g, index, values in rows.columns
    )
    tail = rows.shape[1:] if math.prod(rows.shape[1:]) == r else (r,)
    return Rows(columns, rows.misclosure[kept], rows.root[kept], (int(kept.sum()), *tail))

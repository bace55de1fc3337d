"""`compare`, which runs the plans."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from blocknorm.analysis.analysis import Analysis
from blocknorm.arguments import checks
from blocknorm.comparison.backward_error import BackwardError
from blocknorm.comparison.result import FIELDS, Comparison
from blocknorm.comparison.timing import Phases, Stopwatch, median_phases
from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends import check_installed
from blocknorm.errors import (
    InputError,
    InputTypeError,
    MemoryLimitError,
    MissingExtraError,
    PrecisionError,
)
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.groups import Group
from blocknorm.orbit.simulation import simulate
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.plan.steps import Backend, Solve
from blocknorm.solution.schedule import analyze
from blocknorm.solution.solution import Solution

Contender = Plan | str | Backend

_BEST_CASE = (
    "A sparse backend gets the chain as a dense block. "
    "For CHOLMOD's far faster best case see docs/performance.md."
)


def compare(
    neq: NormalEquations | None = None,
    plans: Iterable[Contender] | Mapping[str, Contender] | None = None,
    *,
    covariance: bool = False,
    refine: bool = False,
    repeats: int = 5,
    memory_limit: float | None = None,
    progress: Callable[[str], object] | None = None,
) -> Comparison:
    """Solve the same equations by several plans, and tabulate their cost and their agreement.

    A plan that would not fit in memory, lacks its extra or loses every digit is skipped, and its
    row says why. The times never include compilation.

    Parameters
    ----------
    neq : NormalEquations, optional
        The equations. The default is a simulated arc of 8 hours with pulses every minute.
    plans : sequence or mapping, optional
        The plans to compare, each a `Plan`, its text, a preset, or a `Backend` of your own, which
        then solves the whole system. The keys of a mapping name the rows. Differences are taken
        from the first plan that runs. The default is `rapid`, `literal`, `conventional`, `auto` and
        `cholmod`, or for equations without pulses `auto`, `solve dense` and `cholmod`. Where the
        `cholmod` extra is missing, `superlu` joins them.
    covariance : bool
        Whether also to time the computation of all standard deviations.
    refine : bool
        Whether to solve with iterative refinement, as in `solve`.
    repeats : int
        The times are medians of this many runs, or of fewer once a plan's runs have taken a second
        in all.
    memory_limit : float, optional
        A plan that is predicted to need more bytes than this is skipped.
    progress : callable, optional
        A function, such as `print`, that is called with a line of text as each plan starts.

    Returns
    -------
    Comparison
        One row for each plan. Print it to see the table.

    Raises
    ------
    PlanError
        If a plan is malformed or does not fit the equations. This is raised before any plan runs.
    InputError
        If `plans` is empty or a single plan, `repeats` is not a positive integer, or `refine` is
        set but some rows were not kept.
    SingularError
        If the equations have a rank defect.

    Warns
    -----
    BlocknormWarning
        In the same cases as `solve`.
    """
    repeats = checks.natural(repeats, "repeats", 1)
    if not (progress is None or callable(progress)):
        raise InputTypeError(f"progress must be a function that takes a line, not {progress!r}")
    subject = "Simulated 8 h arc, pulses every minute: " if neq is None else ""
    neq = simulate(hours=8, pulse_minutes=1).equations() if neq is None else neq
    system = system_of(neq)
    named = _named(_usual_plans(neq) if plans is None else plans)
    rows, notes = [], []
    for name, plan in named.items():
        analysis = Analysis(system, as_plan(plan))
        known = {"name": name, "plan": str(analysis.plan), "memory": analysis.memory}
        rows.append(dict.fromkeys(FIELDS) | known)
        stages = analysis.tape.stages
        if stages.expanded and stages.backend in ("cholmod", "superlu"):
            notes = [_BEST_CASE]

    judge = _Judge(neq.groups, BackwardError(system))
    for number, (row, plan) in enumerate(zip(rows, named.values(), strict=True), 1):
        if progress is not None:
            progress(f"plan {number} of {len(rows)}: {row['name']}")
        run = _Run(neq, plan, covariance, {"refine": refine, "memory_limit": memory_limit})
        try:
            phases = median_phases(run, repeats)
            row |= judge(run.solution)
        except (MemoryLimitError, MissingExtraError, PrecisionError) as error:
            row["skipped"] = str(error)
        else:
            row |= {f"{phase}_seconds": seconds for phase, seconds in phases.items()}
            row["seconds"] = sum(phases.values())
    return Comparison(rows, subject, neq.unknowns, notes)


class _Run:
    """One timed solve at each call."""

    solution: Solution

    def __init__(
        self, neq: NormalEquations, plan: Plan | str, covariance: bool, options: dict[str, Any]
    ) -> None:
        self._neq, self._plan, self._covariance, self._options = neq, plan, covariance, options

    def __call__(self) -> Phases:
        vars(self).pop("solution", None)  # two factors might not fit where one does
        watch = Stopwatch()
        schedule = analyze(self._neq, self._plan)
        watch.lap("analysis")
        self.solution = schedule.solve(self._neq, **self._options)
        watch.lap("solve")
        if self._covariance:
            _stored(self.solution.std, self._neq.groups)
            watch.lap("covariance")
        return watch.phases


class _Judge:
    """Holds each solution against the equations, and against the first one."""

    def __init__(self, groups: tuple[Group, ...], backward_error: BackwardError) -> None:
        self._groups, self._backward_error = groups, backward_error
        self._reference: tuple[Floats, Floats] | None = None

    def __call__(self, solution: Solution) -> dict[str, float | None]:
        x = _stored(solution.__getitem__, self._groups)
        self._reference = self._reference or (x, _stored(solution.std, self._groups))
        expected, sigma = self._reference
        known = sigma > 0  # not where nothing touches, nor where the fit is perfect
        return {
            "sigma0": None if math.isnan(solution.sigma0) else solution.sigma0,
            "difference": float(np.max(np.abs(x - expected)[known] / sigma[known]))
            if known.any()
            else None,
            "backward_error": self._backward_error(x),
        }


def _stored(of: Callable[[Group], Floats], groups: tuple[Group, ...]) -> Floats:
    return np.concatenate([np.empty(0), *map(of, groups)], axis=None)


def _usual_plans(neq: NormalEquations) -> list[str]:
    pulsed = any("pulse" in group.kinds for group in neq.groups)
    plans = ["rapid", "literal", "conventional", "auto"] if pulsed else ["auto", "solve dense"]
    with contextlib.suppress(MissingExtraError):
        check_installed("cholmod")
        return [*plans, "cholmod"]
    return [*plans, "cholmod", "superlu"]


def _named(plans: Iterable[Contender] | Mapping[str, Contender]) -> dict[str, Plan | str]:
    if isinstance(plans, str) or not isinstance(plans, Iterable):
        raise InputTypeError(f"plans must be a list or a mapping, not {plans!r}")
    if isinstance(plans, Mapping):
        named = {str(name): _as_plan(each) for name, each in plans.items()}
    else:
        named = {}
        for number, plan in enumerate(map(_as_plan, plans), 1):
            named[f"{plan} ({number})" if str(plan) in named else str(plan)] = plan
    if not named:
        raise InputError("plans is empty: give at least one")
    return named


def _as_plan(contender: Contender) -> Plan | str:
    return Plan(Solve(contender)) if isinstance(contender, Backend) else contender

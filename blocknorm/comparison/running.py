"""`compare`, which runs the plans."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from blocknorm.analysis.analysis import Analysis
from blocknorm.arguments import checks, words
from blocknorm.arrays import Floats
from blocknorm.comparison.result import FIELDS, Comparison
from blocknorm.comparison.trial import Trial
from blocknorm.engine.backends import check_installed
from blocknorm.errors import (
    BlocknormError,
    ConvergenceError,
    InputError,
    InputTypeError,
    MissingExtraError,
    PlanError,
    SingularError,
    gathering_warnings,
)
from blocknorm.factorization.factor import to_factor
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.groups import Group
from blocknorm.model.system import rows_of
from blocknorm.orbit.simulation import simulate
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.plan.steps import Backend, Solve
from blocknorm.solution.schedule import solve
from blocknorm.solution.solution import Solution, fit_of

Contender = Plan | str | Backend
# A type checker would take a list of different kinds for one of objects, and refuse that.
Contenders = Iterable[Any] | Mapping[str, Any]

_BEST_CASE = (
    "A sparse backend that gets a chain expanded is easy to beat. Its best case is the sparse "
    "form, as in cholmod_sparse and superlu_sparse."
)


def compare(
    neq: NormalEquations | None = None,
    plans: Contenders | None = None,
    *,
    covariance: bool = False,
    refine: bool = False,
    repeats: int = 5,
    memory_limit: float | str | None = None,
    progress: Callable[[str], object] | None = None,
) -> Comparison:
    """Solve the same equations by several plans, and tabulate their cost and their agreement.

    A plan is skipped if it does not fit in memory, lacks its extra or loses every digit, or if its
    backend fails or does not converge. Its row says why. The times never include compilation.

    Parameters
    ----------
    neq : NormalEquations, optional
        The equations. The default is a simulated arc of 8 hours with pulses every minute.
    plans : sequence or mapping, optional
        The plans to compare, each a `Plan`, its text, a preset, or a `Backend` of your own, which
        then solves the whole system. The keys of a mapping name the rows. Differences are taken
        from the first plan that runs. The default is `rapid`, `literal`, `conventional`, `auto` and
        `cholmod`, or for equations without pulses `auto`, `solve dense` and `cholmod`. Equations
        with a chain get `cholmod_sparse` too. Where the `cholmod` extra is missing, `superlu` joins
        them, and `superlu_sparse` stands in for `cholmod_sparse`.
    covariance : bool
        Whether also to time the computation of all standard deviations.
    refine : bool
        Whether to solve with iterative refinement, as in `solve`.
    repeats : int
        The times are medians of this many runs, or of fewer once a plan's runs have taken a second
        in all.
    memory_limit : float or str, optional
        A plan that is predicted to need more is skipped. It is in bytes, or text such as `2GiB`.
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
    # A bad limit or missing rows would fail every plan alike.
    memory_limit = words.size(memory_limit, "memory_limit")
    rows_of(system.contributions if refine else (), "refinement")
    rows, expanded, sparse, factored = [], False, False, to_factor(system)
    for name, plan in named.items():
        analysis = Analysis(factored, as_plan(plan))
        stages = analysis.tape.stages
        known = {"name": name, "plan": str(analysis.plan), "memory": analysis.memory}
        probed = bool(getattr(stages.backend, "probe_rank", True))
        rows.append(dict.fromkeys(FIELDS) | known | {"rank_probed": probed})
        expanded |= bool(stages.expanded) and stages.backend not in (None, "auto", "dense")
        sparse |= bool(stages.sparse)

    judge = _Judge(neq)
    for number, (row, plan) in enumerate(zip(rows, named.values(), strict=True), 1):
        if progress is not None:
            progress(f"plan {number} of {len(rows)}: {row['name']}")
        trial = Trial(neq, plan, covariance, {"refine": refine, "memory_limit": memory_limit})
        try:
            row |= trial.row(repeats) | judge(trial.solution)
        except Exception as error:
            if isinstance(error, SingularError | InputError | Warning) and not isinstance(
                error, PlanError
            ):
                raise
            ours = isinstance(error, BlocknormError)
            row["skipped"] = str(error) if ours else f"it raised {type(error).__name__}: {error}"
            row["converged"] = False if isinstance(error, ConvergenceError) else None
    notes = [_BEST_CASE] if expanded and not sparse else []
    return Comparison(rows, subject, neq.unknowns, notes)


class _Judge:
    """Holds each solution against the equations, and against the first one."""

    def __init__(self, neq: NormalEquations) -> None:
        self._neq, self._groups = neq, neq.groups
        self._reference: tuple[Floats, Floats] | None = None

    def __call__(self, solution: Solution) -> dict[str, float | None]:
        x = _stored(solution.__getitem__, self._groups)
        self._reference = self._reference or (x, self._deviations(solution))
        expected, sigma = self._reference
        known = sigma > 0  # not where nothing touches, nor where the fit is perfect
        return {
            "sigma0": None if math.isnan(solution.sigma0) else solution.sigma0,
            "difference": float(np.max(np.abs(x - expected)[known] / sigma[known]))
            if known.any()
            else None,
            "backward_error": solution.backward_error,
        }

    def _deviations(self, solution: Solution) -> Floats:
        """From `auto`, where they would take a backend one solve for each unknown."""
        if fit_of(solution).inverse.direct.tape.stages.backend not in (None, "auto", "dense"):
            with gathering_warnings(), contextlib.suppress(BlocknormError):
                return _stored(solve(self._neq).std, self._groups)
        return _stored(solution.std, self._groups)


def _stored(of: Callable[[Group], Floats], groups: tuple[Group, ...]) -> Floats:
    return np.concatenate([np.empty(0), *map(of, groups)], axis=None)


def has_cholmod() -> bool:
    try:
        check_installed("cholmod")
    except MissingExtraError:
        return False
    return True


def _usual_plans(neq: NormalEquations) -> list[str]:
    pulsed = any("pulse" in group.kinds for group in neq.groups)
    plans = ["rapid", "literal", "conventional", "auto"] if pulsed else ["auto", "solve dense"]
    chained = bool(system_of(neq).layout.chains)
    if has_cholmod():
        return [*plans, "cholmod", *["cholmod_sparse"] * chained]
    return [*plans, "cholmod", "superlu", *["superlu_sparse"] * chained]


def _named(plans: Contenders) -> dict[str, Plan | str]:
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

"""One plan of a comparison, run and timed."""

from __future__ import annotations

import warnings
from typing import Any

from blocknorm.analysis import cost
from blocknorm.comparison.timing import Phases, measure
from blocknorm.factorization.tolerances import CONVERGED
from blocknorm.model.equations import NormalEquations
from blocknorm.plan.plan import Plan
from blocknorm.solution.schedule import analyze
from blocknorm.solution.solution import Solution, fit_of
from blocknorm.stopwatch import Stopwatch


class Trial:
    solution: Solution

    def __init__(
        self, neq: NormalEquations, plan: Plan | str, covariance: bool, options: dict[str, Any]
    ) -> None:
        self._neq, self._plan, self._covariance, self._options = neq, plan, covariance, options

    def row(self, repeats: int) -> dict[str, Any]:
        """The fields of a comparison that tell what the plan cost."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the backend has not converged")  # the row says it
            phases, totals, peak = measure(self._run, repeats, lambda: vars(self).pop("solution"))
        total, direct = sum(phases.values()), fit_of(self.solution).inverse.direct
        theirs = [seconds for name, seconds in phases.items() if name.startswith("backend")]
        tape, rest = direct.tape, direct.rest
        nonzeros, flops = rest.cost()
        return {f"{name}_seconds": seconds for name, seconds in phases.items()} | {
            "seconds": total,
            "solve_seconds": total - phases["analysis"] - phases.get("covariance", 0.0),
            "backend_seconds": sum(theirs) if theirs else None,
            "runs": len(totals),
            "spread": (max(totals) - min(totals)) / total if len(totals) > 1 else None,
            "measured_memory": peak,
            "nonzeros": None if nonzeros is None else nonzeros + cost.factor_nonzeros(tape),
            "flops": None if flops is None else flops + cost.tape_flops(tape),
            "converged": bool(rest.residual <= CONVERGED),
        }

    def _run(self) -> Phases:
        watch = Stopwatch()
        with watch.phase("analysis"):
            schedule = analyze(self._neq, self._plan)
        with watch.phase("substitution"):
            self.solution = schedule.solve(self._neq, **self._options)
        if self._covariance:
            with watch.phase("covariance", whole=True):
                for group in self._neq.groups:
                    self.solution.std(group)
        return _fairly(watch)


def _fairly(watch: Stopwatch) -> Phases:
    """The backend is charged with one factorisation and one right-hand side; the rest is ours."""
    phases = dict(watch.seconds)
    phases.pop("discarded", None)
    if (again := phases.pop("backend_refactorization", None)) is not None:
        first = phases["backend_factorization"]
        phases["backend_analysis"] = max(first - again, 0.0)
        phases["backend_factorization"] = min(first, again)
    if columns := watch.columns["backend_substitution"]:
        phases["substitution"] += phases["backend_substitution"] * (1 - 1 / columns)
        phases["backend_substitution"] /= columns
    return phases

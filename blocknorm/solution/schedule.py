"""Analysis and solution: `analyze` makes a schedule, and a schedule solves."""

from __future__ import annotations

import copy

from blocknorm.analysis.analysis import Analysis
from blocknorm.analysis.cost import StepCost
from blocknorm.engine.backends import check_installed
from blocknorm.errors import warn
from blocknorm.factorization.refinement import refined
from blocknorm.factorization.trust import factor_checked
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.system import rows_of
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.printing import Table, in_units
from blocknorm.solution.fit import Fit
from blocknorm.solution.solution import Solution
from blocknorm.solution.statistics import Statistics


def analyze(neq: NormalEquations, plan: Plan | str = "auto") -> Schedule:
    """Work out how a plan runs on the structure of these equations, with no arithmetic.

    Parameters
    ----------
    neq : NormalEquations
    plan : Plan or str
        A plan, its text, or a preset. `auto` chooses by predicted cost.

    Returns
    -------
    Schedule
        Print it to see the cost of each step.

    Raises
    ------
    PlanError
        If the plan names an unknown group, eliminates something twice or leaves something unsolved.
    """
    return Schedule(Analysis(system_of(neq), as_plan(plan)))


def solve(
    neq: NormalEquations,
    plan: Plan | str = "auto",
    *,
    refine: bool = False,
    memory_limit: float | None = None,
) -> Solution:
    """Solve normal equations. Every plan gives the same answer, up to rounding.

    Parameters
    ----------
    neq : NormalEquations
    plan : Plan or str
        A plan, its text, or a preset. `auto` chooses by predicted cost.
    refine : bool
        Improve the estimates iteratively from the observations' residuals. It needs their rows.
    memory_limit : float, optional
        Refuse a plan that is predicted to need more bytes than this. One that needs more than is
        free is always refused.

    Returns
    -------
    Solution

    Raises
    ------
    SingularError
        If the equations have a rank defect.
    PrecisionError
        If they have none, but the plan loses every digit.
    MemoryLimitError
        Before anything large is allocated.
    """
    return analyze(neq, plan).solve(neq, refine=refine, memory_limit=memory_limit)


class Schedule:
    """A plan worked out for one structure. `analyze` makes one; it serves any number of solves.

    Attributes
    ----------
    plan : Plan
        For `auto`, its choice.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self.plan = analysis, analysis.plan

    def __repr__(self) -> str:
        return f"<Schedule: {self._headline()}>"

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    @property
    def steps(self) -> tuple[StepCost, ...]:
        """The predicted cost of each step. A sparse backend is taken to order as we would."""
        return self._analysis.steps

    @property
    def flops(self) -> float:
        """The predicted floating-point operations of the factorisation."""
        return sum(step.flops for step in self.steps)

    @property
    def memory(self) -> int:
        """The predicted peak of a first solve in bytes, beyond the equations themselves."""
        return self._analysis.memory

    def solve(
        self, neq: NormalEquations, *, refine: bool = False, memory_limit: float | None = None
    ) -> Solution:
        """Solve equations of the same structure; the options are those of `blocknorm.solve`.

        Groups, time order and index patterns must agree. All values may differ, a chain's too.
        """
        system = system_of(neq)
        check_installed(self._analysis.tape.stages.backend)
        batches = rows_of(system.contributions, "refinement") if refine else None
        attempt = factor_checked(system, self._analysis.tape_for(system, memory_limit))
        if refine or self._analysis.tape.stages.expanded:
            attempt = attempt._replace(x=refined(attempt.factorization, attempt.x, batches))
        statistics = Statistics.of(attempt.factorization, attempt.x)
        solution = Solution(Fit(*attempt, statistics, self.plan, copy.deepcopy(neq.metadata)))
        if attempt.factorization.untouched.any():
            warn_untouched(solution)
        return solution

    def _table(self) -> Table:
        rows = [
            [s.step, str(s.unknowns), str(s.front), in_units(s.flops, ""), in_units(s.bytes, "B")]
            for s in self.steps
        ]
        return Table(self._headline(), ["step", "unknowns", "widest front", "flops", "bytes"], rows)

    def _headline(self) -> str:
        flops, memory = in_units(self.flops, "flop"), in_units(self.memory, "B")
        return f"'{self.plan}', {flops}, peak memory {memory}"


def warn_untouched(solution: Solution) -> None:
    listed = [
        f"{name}[{', '.join(map(str, blocks[:5]))}{', ...' * (len(blocks) > 5)}]"
        for name, blocks in solution.untouched.items()
    ]
    warn(
        f"nothing touches parameters of {', '.join(listed[:5])}{', ...' * (len(listed) > 5)}: "
        "they are NaN, and solution.untouched lists them"
    )

"""Analysis and solution: `analyze` makes a schedule, and a schedule solves."""

from __future__ import annotations

import copy
from functools import cached_property

from blocknorm.engine.backends import check_installed
from blocknorm.errors import MemoryLimitError, PlanError, warn
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.memory import allowed_bytes
from blocknorm.model.system import System
from blocknorm.plan import auto, cost, structure
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.plan.stages import Stages
from blocknorm.plan.tape import Tape, make_tape
from blocknorm.solution.residuals import refined, rows_of
from blocknorm.solution.solution import Solution
from blocknorm.solution.statistics import Statistics
from blocknorm.solution.tables import Table, in_units
from blocknorm.solution.trust import factor_checked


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
    return Schedule(system_of(neq), as_plan(plan))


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

    def __init__(self, system: System, plan: Plan | None, *, partial: bool = False) -> None:
        self._layout = layout = system.layout
        self._tiles = tiles = [each.pattern() for each in system.tiles]
        if plan is None:
            plan, tape = auto.choose(layout, tiles)
        else:
            tape = make_tape(Stages(plan, layout, tiles, partial=partial), tiles)
        self.plan, self._tape = plan, tape

    def __repr__(self) -> str:
        return f"<Schedule: {self._headline()}>"

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    @cached_property
    def steps(self) -> tuple[cost.StepCost, ...]:
        """The predicted cost of each step. A sparse backend is taken to order as we would."""
        return cost.step_costs(self._tape, self._sparse_model)

    @property
    def flops(self) -> float:
        """The predicted floating-point operations of the factorisation."""
        return sum(step.flops for step in self.steps)

    @cached_property
    def memory(self) -> int:
        """The predicted peak of a first solve in bytes, beyond the equations themselves."""
        return cost.peak_bytes(self._tape, self._sparse_model, self._tiles)

    def solve(
        self, neq: NormalEquations, *, refine: bool = False, memory_limit: float | None = None
    ) -> Solution:
        """Solve equations of the same structure; the options are those of `blocknorm.solve`.

        Groups, time order and index patterns must agree. All values may differ, a chain's too.
        """
        system = system_of(neq)
        check_installed(self._tape.stages.backend)
        batches = rows_of(system.contributions, "refinement") if refine else None
        attempt = factor_checked(system, self._tape_for(system, memory_limit))
        if refine or self._tape.stages.expanded:
            attempt = attempt._replace(x=refined(attempt.factorization, attempt.x, batches))
        statistics = Statistics.of(attempt.factorization, attempt.x)
        solution = Solution(attempt, statistics, self.plan, copy.deepcopy(neq.metadata))
        if attempt.factorization.untouched.any():
            _warn_untouched(solution)
        return solution

    def _tape_for(self, system: System, memory_limit: float | None) -> Tape:
        """The tape for these equations, once it is known that they fit it and it fits memory."""
        tape, tiles = self._tape, system.tiles
        difference = structure.group_difference(self._layout, system.layout)
        if difference is None and not structure.same_tiles(self._tiles, tiles):
            difference = structure.pattern_difference(self._layout, self._tiles, tiles)
            if difference is None:  # the same pattern, but added in other batches
                tape = make_tape(tape.stages, [each.pattern() for each in tiles])
        if difference is not None:
            raise PlanError(f"the schedule was made for another structure: {difference}")

        allowed = allowed_bytes(self._memory_bound, memory_limit)
        if self._memory_bound > allowed and self.memory > allowed:
            other = Schedule(system, None)
            advice = f"the plan '{other.plan}' ('auto') needs {in_units(other.memory, 'B')}"
            raise MemoryLimitError(
                f"the plan '{self.plan}' needs about {in_units(self.memory, 'B')}, but only "
                f"{in_units(allowed, 'B')} may be used; "
                f"{advice if other.memory < self.memory else 'no cheaper plan is known'}"
            )
        return tape

    @cached_property
    def _memory_bound(self) -> int:
        return cost.peak_bytes(self._tape, None, self._tiles)

    @cached_property
    def _sparse_model(self) -> Tape | None:
        """For a sparse backend, the same plan with our own fill-reducing order in its place."""
        if self._tape.stages.backend in (None, "auto", "dense"):
            return None
        stages = copy.copy(self._tape.stages)
        stages.backend = "auto"
        return make_tape(stages, self._tiles)

    def _table(self) -> Table:
        rows = [
            [s.step, str(s.unknowns), str(s.front), in_units(s.flops, ""), in_units(s.bytes, "B")]
            for s in self.steps
        ]
        return Table(self._headline(), ["step", "unknowns", "widest front", "flops", "bytes"], rows)

    def _headline(self) -> str:
        flops, memory = in_units(self.flops, "flop"), in_units(self.memory, "B")
        return f"'{self.plan}', {flops}, peak memory {memory}"


def _warn_untouched(solution: Solution) -> None:
    listed = [
        f"{name}[{', '.join(map(str, blocks[:5]))}{', ...' * (len(blocks) > 5)}]"
        for name, blocks in solution.untouched.items()
    ]
    warn(
        f"nothing touches parameters of {', '.join(listed[:5])}{', ...' * (len(listed) > 5)}: "
        "they are NaN, and solution.untouched lists them"
    )

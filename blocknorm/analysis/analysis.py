"""A plan worked out for one structure: its tape, its cost, and the equations that it serves."""

from __future__ import annotations

import copy
from functools import cached_property

from blocknorm.analysis import auto, cost, same_structure
from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape import Tape, make_tape
from blocknorm.errors import MemoryLimitError, PlanError
from blocknorm.memory import allowed_bytes
from blocknorm.model.system import System
from blocknorm.plan.plan import Plan
from blocknorm.plan.steps import Solve
from blocknorm.printing import in_units

_PLAIN_SOLVE = (Solve(),)
_SMALL = 5000  # variables
_FAR_WORSE = 10  # times the flops of `auto`


class Analysis:
    """With no plan, `auto` chooses one. With `partial`, the plan runs only up to its `Solve`."""

    def __init__(self, system: System, plan: Plan | None, *, partial: bool = False) -> None:
        self._layout = layout = system.layout
        self._tiles = tiles = system.pattern
        self._sums = system.summed.bytes
        if plan is None:
            plan, tape = auto.choose(layout, tiles)
        elif layout.chains and not partial and plan.steps[-1:] == _PLAIN_SOLVE:
            before = Stages(plan, layout, tiles, partial=True)
            if before.open_chains:
                tape = auto.complete(before, tiles)[1]
            else:
                tape = make_tape(before.continued(_PLAIN_SOLVE), tiles)
        else:
            tape = make_tape(Stages(plan, layout, tiles, partial=partial), tiles)
        self.plan, self.tape = plan, tape

    @cached_property
    def steps(self) -> tuple[cost.StepCost, ...]:
        return cost.step_costs(self.tape, self.sparse_model)

    @cached_property
    def memory(self) -> int:
        return self._sums + cost.peak_bytes(self.tape, self.sparse_model, self._tiles)

    @cached_property
    def cheaper(self) -> tuple[Plan, float] | None:
        """The plan `auto` and its flops, if these are far fewer, or fewer than an expansion's."""
        plan, tape = auto.choose(self._layout, self._tiles)
        ours, theirs = (
            sum(s.flops for s in each) for each in (self.steps, cost.step_costs(tape, None))
        )
        factor = 1 if self.tape.stages.expanded else _FAR_WORSE
        return (plan, theirs) if factor * theirs < ours else None

    def differs_in_ties(self, system: System) -> bool:
        """Whether these equations have the same groups, but other tiles."""
        same_groups = same_structure.group_difference(self._layout, system.layout) is None
        return same_groups and not same_structure.same_tiles(self._tiles, system.pattern)

    def fits(self, system: System) -> bool:
        """Whether these equations have the same groups and the very same tiles."""
        same_groups = same_structure.group_difference(self._layout, system.layout) is None
        return same_groups and same_structure.same_tiles(self._tiles, system.pattern)

    def tape_for(self, system: System, memory_limit: float | None) -> Tape:
        """The tape for these equations, once it is known that they fit it and it fits memory."""
        tape, tiles = self.tape, system.pattern
        difference = same_structure.group_difference(self._layout, system.layout)
        if difference is None and not same_structure.same_tiles(self._tiles, tiles):
            difference = same_structure.pattern_difference(self._layout, self._tiles, tiles)
            if difference is None:  # fewer ties, or the same added in other batches
                tape = make_tape(tape.stages, tiles)
        if difference is not None:
            raise PlanError(f"the schedule was made for another structure: {difference}")

        allowed = allowed_bytes(self._memory_bound, memory_limit)
        if self._memory_bound > allowed and self.memory > allowed:
            other = Analysis(system, None)
            advice = f"the plan '{other.plan}' ('auto') needs {in_units(other.memory, 'B')}"
            raise MemoryLimitError(
                f"the plan '{self.plan}' needs about {in_units(self.memory, 'B')}, but only "
                f"{in_units(allowed, 'B')} may be used; "
                f"{advice if other.memory < self.memory else 'no cheaper plan is known'}"
            )
        return tape

    @cached_property
    def _memory_bound(self) -> int:
        return self._sums + cost.peak_bytes(self.tape, None, self._tiles)

    @cached_property
    def sparse_model(self) -> Tape | None:
        """For a sparse backend, the same plan with our own fill-reducing order in its place."""
        if self.tape.stages.backend in (None, "auto", "dense"):
            return None
        # `auto` would leave a small system to LAPACK, which a sparse backend does not.
        solve = Solve(ordering="minimum_fill" if self._layout.length < _SMALL else "auto")
        stages, last = copy.copy(self.tape.stages), self.tape.stages.stages[-1]
        stages.stages, stages.sparse = stages.stages[:-1], []
        stages = stages.completed(Plan(solve))
        stages.stages[-1].step = last.step
        return make_tape(stages, self._tiles)

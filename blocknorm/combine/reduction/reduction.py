"""Pre-elimination, and the recovery of what was eliminated."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.combine import provenance
from blocknorm.combine.contributions import weighted
from blocknorm.combine.parameter_map import complete_order
from blocknorm.combine.reduction.partial_plan import (
    constraints_on_remainder,
    partial_tape,
    remaining_groups,
)
from blocknorm.combine.reduction.recovery import JointRemainder
from blocknorm.combine.reduction.schur_complement import schur_complement
from blocknorm.combine.selection import Selection
from blocknorm.errors import InputTypeError
from blocknorm.factorization.trust import Attempt, factor_checked
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.system import Contribution, System
from blocknorm.plan.plan import Plan
from blocknorm.solution.fit import Fit
from blocknorm.solution.solution import Solution, fit_of


def reduce(
    neq: NormalEquations, plan: Plan | Selection | str, *, memory_limit: float | None = None
) -> Reduction:
    """Eliminate parameters, and keep what they tell about the others.

    Parameters
    ----------
    neq : NormalEquations
    plan : Plan, Selection or str
        A plan, its text, or a preset. It runs up to its `Solve`, if it has one. A swept chain
        leaves its last state, as a one-block group under the chain's name, or warns that it
        cannot. A selection is the plan that eliminates its blocks.
    memory_limit : float, optional
        As for `solve`.

    Returns
    -------
    Reduction

    Raises
    ------
    SingularError
        If the eliminated parameters are undetermined even when all others are known.
    """
    if not isinstance(plan, Plan):
        plan = Plan(plan) if isinstance(plan, Selection) else Plan.parse(plan)
    system, tape = partial_tape(system_of(neq), plan, memory_limit)
    return Reduction(system, tape, plan, neq.metadata)


class Reduction:
    """Both halves of a partial elimination. `reduce` makes one.

    Attributes
    ----------
    equations : NormalEquations
        What remains; its solution has the sigma0 and dof of the whole. Constraints that lie wholly
        on it keep their names, and everything else is one unnamed part.
    plan : Plan
    """

    def __init__(self, system: System, tape: Tape, plan: Plan, metadata: dict[str, Any]) -> None:
        self.plan, self._system, self._tape = plan, system, tape
        self._metadata = copy.deepcopy(metadata)
        self._mapping = mapping = remaining_groups(system.layout, tape)
        self._apart = constraints_on_remainder(system, tape)
        factorization, x, _ = self._attempt = self._factor(1.0)
        apart = [mapping.contribution(system.contributions[k]) for k in self._apart]
        reduced = System.of(
            mapping.new,
            [schur_complement(factorization, x, mapping.new), *apart],
            complete_order(mapping.new, [mapping.order(system.order)]),
        )
        factorization.remainder = None  # it is as large as the reduced equations
        self._key = provenance.digest(system, tape.remaining)
        self.equations = equations_of(
            reduced, provenance.after_reduction(metadata, self._key, system.layout, mapping.new)
        )

    def __repr__(self) -> str:
        before, after = (len(each.unknowns()) for each in (self._mapping.old, self._mapping.new))
        return f"<Reduction by '{self.plan}': {after} of {before} unknowns remain>"

    def recover(self, solution: Solution) -> Solution:
        """The solution for the original groups.

        Parameters
        ----------
        solution : Solution
            Of the reduced equations, or of a stack that holds them. It must still have all their
            parameters: after a further reduction, recover from that first.

        Returns
        -------
        Solution
            Its corrections refer to the original a priori values and units. Its sigma0, dof and
            covariances are those of the joint problem.
        """
        if not isinstance(solution, Solution):
            raise InputTypeError(f"recover needs a Solution, not {type(solution).__name__}")
        joint, remaining, system = fit_of(solution), self._tape.remaining, self._system
        rest = JointRemainder(joint, self._mapping.new, self._key)
        attempt = self._attempt
        if rest.weight != 1:
            attempt = self._factor(rest.weight)
            system = System.of(
                system.layout,
                [weighted(c, rest.weight) for c in system.contributions],
                system.order,
            )
        partial = attempt.factorization
        x = partial.recover(partial.reduce(partial.system.rhs)[1], rest.x)
        whole = partial.completed(rest)
        whole.system, whole.untouched = system, system.untouched()
        whole.untouched[remaining] = rest.untouched
        for c in self._tape.stages.expanded:  # its start may be known from elsewhere by now
            start = system.layout.span(system.layout.chains[c].start)
            whole.untouched[system.layout.span(c)] = whole.untouched[start].any()
        growth = max(attempt.growth, joint.growth)
        # Earlier reductions went into these equations, and so have their weight too.
        metadata = provenance.updated(self._metadata, weight=rest.weight)
        return Solution(Fit(whole, x, growth, joint.statistics, self.plan, metadata))

    def _factor(self, weight: float) -> Attempt:
        """Of the constraints that stay apart, only the pattern goes in."""
        system = self._system
        if self._apart or weight != 1:
            parts = [
                _muted(each) if k in self._apart else weighted(each, weight)
                for k, each in enumerate(system.contributions)
            ]
            system = System.of(system.layout, parts)
        return factor_checked(system, self._tape)


def _muted(each: Contribution) -> Contribution:
    tiles = tuple(t._replace(values=np.zeros(t.values.shape)) for t in each.tiles)
    return Contribution(each.name, tiles, each.index[:0], each.rhs[:0], each.rhs[:0], 0.0, 0)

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
    """Pre-eliminate parameters, and keep what their observations tell about the others.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    plan : Plan or Selection or str
        What to eliminate: a `Plan`, its text, or a preset other than `auto`. It runs up to its
        `Solve`, if it has one. A swept chain leaves its last state, as a group of one block under
        the chain's name. A selection is the plan that eliminates its blocks.
    memory_limit : float, optional
        The most memory, in bytes, that the plan may be predicted to need. A plan that needs more
        than is free is refused in any case.

    Returns
    -------
    Reduction
        The reduced equations, and the means to recover the eliminated parameters later.

    Raises
    ------
    PlanError
        If the plan is malformed, is `auto`, does not fit the equations, or eliminates only a part
        of a chain's inputs.
    SingularError
        If the eliminated parameters are undetermined even when all others are known.
    PrecisionError
        If they are determined, but the plan loses every digit.
    MemoryLimitError
        If the plan is predicted to need more memory than is free or allowed. This is raised before
        the factorisation begins.

    Warns
    -----
    BlocknormWarning
        If few digits are left of the equations or of l'Pl, or if the last state of a chain cannot
        be kept and is eliminated too.
    """
    if not isinstance(plan, Plan):
        plan = Plan(plan) if isinstance(plan, Selection) else Plan.parse(plan)
    system, tape = partial_tape(system_of(neq), plan, memory_limit)
    return Reduction(system, tape, plan, neq.metadata)


class Reduction:
    """Reduced equations, and the means to recover what was eliminated. `reduce` makes one.

    Attributes
    ----------
    equations : NormalEquations
        The equations of the remaining parameters. Their solution has the sigma0 and the degrees of
        freedom of the whole problem. Constraints that lie wholly on these parameters keep their
        names, and everything else is one unnamed part.
    plan : Plan
        The plan by which the equations were reduced.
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
        """Find the eliminated parameters by back-substitution.

        Parameters
        ----------
        solution : Solution
            The solution of the reduced equations, or of a stack that holds them. It must still have
            all their parameters: after a further reduction, recover from that one first.

        Returns
        -------
        Solution
            The solution for the original groups. Its corrections refer to the original a priori
            values and units. Its sigma0, degrees of freedom and covariances are those of the joint
            problem.

        Raises
        ------
        InputError
            If the solution lacks a parameter of the reduced equations or matches one ambiguously,
            or if these equations were removed from the stack or entered it with several different
            weights.

        Warns
        -----
        BlocknormWarning
            If the solution records other reductions but not this one, so that it may belong to
            other equations.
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

"""Pre-elimination, and the recovery of what was eliminated."""

from __future__ import annotations

import copy
from typing import Any

from blocknorm.arguments import words
from blocknorm.combine.reduction.partial_elimination import PartialElimination, eliminate_partly
from blocknorm.combine.reduction.recovery import find_origin
from blocknorm.errors import InputTypeError, memory_errors
from blocknorm.model import provenance
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.system import System
from blocknorm.plan.plan import Plan
from blocknorm.plan.selection import Selection
from blocknorm.solution.solution import Solution, fit_of


@memory_errors
def reduce(
    neq: NormalEquations, plan: Plan | Selection | str, *, memory_limit: float | str | None = None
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
    memory_limit : float or str, optional
        The most memory that the plan may be predicted to need, in bytes or as text such as
        `2GiB`. A plan that needs more than is free is refused in any case.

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
        If the plan is predicted to need more memory than is free or allowed, which is known
        before the factorisation begins, or if memory runs out all the same.

    Warns
    -----
    BlocknormWarning
        If few digits are left of the equations or of l'Pl, or if the last state of a chain cannot
        be kept and is eliminated too.
    """
    if not isinstance(plan, Plan):
        plan = Plan(plan) if isinstance(plan, Selection) else Plan.parse(plan)
    system = system_of(neq)
    memory_limit = words.size(memory_limit, "memory_limit")
    provenance.check_key(neq.metadata)
    return Reduction(*eliminate_partly(system, plan, memory_limit), neq.metadata)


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

    def __init__(
        self, reduced: System, elimination: PartialElimination, metadata: dict[str, Any]
    ) -> None:
        self.plan, self._elimination = elimination.plan, elimination
        self._metadata = copy.deepcopy(metadata)
        self.equations = equations_of(reduced, metadata | {provenance.KEY: {}})

    def __repr__(self) -> str:
        layouts = self._elimination.system.layout, self._elimination.layout
        before, after = (len(each.unknowns()) for each in layouts)
        return f"<Reduction by '{self.plan}': {after} of {before} unknowns remain>"

    @memory_errors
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
        joint, elimination = fit_of(solution), self._elimination
        origin = find_origin(joint, elimination.origin, elimination.layout)
        return Solution(elimination.recover(joint, origin, self._metadata))

"""Analysis and solution: `analyze` makes a schedule, and a schedule solves."""

from __future__ import annotations

import copy
import html

import numpy as np

from blocknorm.analysis.analysis import Analysis
from blocknorm.analysis.cost import StepCost
from blocknorm.arguments import checks, words
from blocknorm.engine.backends import check_installed
from blocknorm.errors import memory_errors, warn
from blocknorm.factorization.conditions.border import Border
from blocknorm.factorization.conditions.bordered import Bordered
from blocknorm.factorization.edited import edited
from blocknorm.factorization.factor import border_of, factor, to_factor
from blocknorm.factorization.inverse import Answer
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.printing import Table, in_units, listing, printable
from blocknorm.solution.fit import Fit
from blocknorm.solution.solution import Solution, fit_of
from blocknorm.solution.statistics import Statistics


@memory_errors
def analyze(neq: NormalEquations, plan: Plan | str = "auto") -> Schedule:
    """Work out how a plan runs on the structure of these equations, with no arithmetic.

    The structure is the groups, their order in time, and which of their blocks are tied in N.
    Analyse once to see what a plan costs, or to solve many equations of the same structure.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    plan : Plan or str
        The order of elimination: a `Plan`, its text, or the name of a preset such as `rapid`. With
        `auto` it is chosen by predicted cost.

    Returns
    -------
    Schedule
        The plan, ready to solve with. Print it to see the cost of each step.

    Raises
    ------
    PlanError
        If the plan is malformed, names an unknown group, eliminates something twice or leaves
        something unsolved.
    """
    return Schedule(Analysis(to_factor(system_of(neq)), as_plan(plan)))


@memory_errors
def solve(
    neq: NormalEquations,
    plan: Plan | str = "auto",
    *,
    like: Solution | None = None,
    refine: bool = False,
    sigma0: float | None = None,
    memory_limit: float | str | None = None,
) -> Solution:
    """Solve normal equations. Every plan gives the same answer, up to rounding.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    plan : Plan or str
        The order of elimination: a `Plan`, its text, or the name of a preset such as `rapid`. With
        `auto` it is chosen by predicted cost.
    like : Solution, optional
        An earlier solution, of which all is used that still holds: its factor if only a few rows
        were added, removed or weighted anew, or its analysis if the same blocks are tied. The
        answer is that of a fresh solve, and none of the other arguments is taken from it.
    refine : bool
        Whether to improve the estimates iteratively from the residuals of the observations, whose
        rows must have been kept. A problem that is too ill-conditioned for normal equations is then
        solved too, covariances included, up to a condition of the design matrix of about 1e10.
    sigma0 : float, optional
        The a priori standard deviation of unit weight, usually 1. It scales the covariances and the
        tests in place of the estimated one, which `Solution.sigma0` goes on giving.
    memory_limit : float or str, optional
        The most memory that the plan may be predicted to need, in bytes or as text such as
        `2GiB`. A plan that needs more than is free is refused in any case.

    Returns
    -------
    Solution
        The corrections to the a priori values, with their covariances and statistics.

    Raises
    ------
    PlanError
        If the plan is malformed or does not fit the equations, or a chain has no sparse form.
    InputError
        If exact conditions contradict each other, `refine` is set but some rows were not kept, or
        `sigma0` or `memory_limit` is not positive.
    SingularError
        If the equations have a rank defect.
    PrecisionError
        If the equations have full rank, but the plan loses every digit.
    ConvergenceError
        If a backend of your own leaves a large residual.
    BlocknormError
        If the answer fails its check against the equations, which is a fault of ours.
    MemoryLimitError
        If the plan is predicted to need more memory than is free or allowed, which is known
        before the factorisation begins, or if memory runs out all the same.
    MissingExtraError
        If the plan uses CHOLMOD and the `cholmod` extra is not installed.

    Warns
    -----
    BlocknormWarning
        If nothing touches some parameters, if fewer than about three digits are left, or if the
        number of observations or l'Pl cannot be right.
    """
    system = system_of(neq)
    memory_limit = words.size(memory_limit, "memory_limit")
    wanted, earlier = as_plan(plan), None if like is None else fit_of(like)
    analysis = earlier.analysis if earlier and wanted in (None, earlier.plan) else None
    if earlier and analysis and not refine and _fits(analysis, memory_limit):
        answer = edited(earlier.inverse.direct, system)
        if answer is not None:
            return _finished(answer, None, analysis, neq, _checked(sigma0), memory_limit)
    border = border_of(system, memory_limit)
    factored = border.inner if border else system
    if analysis is None or not analysis.fits(factored):
        analysis = Analysis(factored, wanted)
    return _solution(analysis, neq, border, refine, sigma0, memory_limit)


class Schedule:
    """A plan worked out for one structure of equations.

    `analyze` makes one, and it serves any number of solves. Printing it shows each step's cost.

    Attributes
    ----------
    plan : Plan
        The plan that it runs. For `auto`, this is the plan that was chosen.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self.plan = analysis, analysis.plan

    def __repr__(self) -> str:
        return f"<Schedule: {self._headline()}>"

    def __str__(self) -> str:
        return "\n".join([self._table().text(), *map(printable, self._advice())])

    def _repr_html_(self) -> str:
        return self._table().html() + "".join(f"<p>{html.escape(a)}</p>" for a in self._advice())

    @property
    def steps(self) -> tuple[StepCost, ...]:
        """The predicted cost of each step, in the order of the plan.

        The cost of a sparse backend is predicted from blocknorm's own fill-reducing order, so its
        true cost may differ.
        """
        return self._analysis.steps

    @property
    def flops(self) -> float:
        """The predicted number of floating-point operations in the factorisation."""
        return sum(step.flops for step in self.steps)

    @property
    def memory(self) -> int:
        """The predicted peak memory of a first solve, in bytes, beyond that of the equations."""
        return self._analysis.memory

    @property
    def cheaper_plan(self) -> Plan | None:
        """The plan of `auto`, if it needs a tenth of the flops or spares an expansion."""
        return self._analysis.cheaper[0] if self._analysis.cheaper else None

    @memory_errors
    def solve(
        self,
        neq: NormalEquations,
        *,
        refine: bool = False,
        sigma0: float | None = None,
        memory_limit: float | str | None = None,
    ) -> Solution:
        """Solve equations that have the structure for which the schedule was made.

        Parameters
        ----------
        neq : NormalEquations
            The equations. Their groups and their order in time must agree with those that were
            analysed, and they may tie no other blocks, though fewer. All values may differ, and so
            may the matrices of a chain.
        refine : bool
            Whether to improve the solution from the rows of the observations, as in `solve`.
        sigma0 : float, optional
            The a priori standard deviation of unit weight, which then scales covariances and tests.
        memory_limit : float or str, optional
            The most memory that the plan may be predicted to need, in bytes or as text such as
            `2GiB`. A plan that needs more than is free is refused in any case.

        Returns
        -------
        Solution
            The corrections to the a priori values, with their covariances and statistics.

        Raises
        ------
        PlanError
            If the equations have another structure.
        InputError
            If exact conditions contradict each other, `refine` is set but some rows were not kept,
            or `sigma0` or `memory_limit` is not positive.
        SingularError
            If the equations have a rank defect.
        PrecisionError
            If the equations have full rank, but the plan loses every digit.
        BlocknormError
            If the answer fails its check against the equations, which is a fault of ours.
        MemoryLimitError
            If the plan is predicted to need more memory than is free or allowed, which is known
            before the factorisation begins, or if memory runs out all the same.
        MissingExtraError
            If the plan uses CHOLMOD and the `cholmod` extra is not installed.

        Warns
        -----
        BlocknormWarning
            If nothing touches some parameters, if fewer than about three digits are left, or if the
            number of observations or l'Pl cannot be right.
        """
        memory_limit = words.size(memory_limit, "memory_limit")
        analysis, border = self._analysis, border_of(system_of(neq), memory_limit)
        if border and border.substitution.longest > 2 and analysis.differs_in_ties(border.inner):
            analysis = Analysis(border.inner, self.plan)  # the weights choose what is substituted
        return _solution(analysis, neq, border, refine, sigma0, memory_limit)

    def _table(self) -> Table:
        rows = [
            [s.step, str(s.unknowns), str(s.front), in_units(s.flops, ""), in_units(s.bytes, "B")]
            for s in self.steps
        ]
        return Table(self._headline(), ["step", "unknowns", "widest front", "flops", "bytes"], rows)

    def _advice(self) -> list[str]:
        stages, lines = self._analysis.tape.stages, []
        if stages.unsteerable:
            names = listing([stages.layout.groups[c].name for c in stages.unsteerable], 5)
            lines.append(
                f"There are no local unknowns for {names}, whose later inputs cannot undo the "
                "earlier ones. So it is expanded."
            )
        if self._analysis.cheaper:
            plan, flops = self._analysis.cheaper
            cause = "Expanding a chain makes N dense in its inputs. " if stages.expanded else ""
            lines.append(f"{cause}The plan '{plan}' ('auto') needs only {in_units(flops, 'flop')}.")
        return lines

    def _headline(self) -> str:
        flops, memory = in_units(self.flops, "flop"), in_units(self.memory, "B")
        return f"'{self.plan}', {flops}, peak memory {memory}"


def _solution(
    analysis: Analysis,
    neq: NormalEquations,
    border: Border | None,
    refine: bool,
    sigma0: float | None,
    memory_limit: float | None,
) -> Solution:
    sigma0 = _checked(sigma0)
    check_installed(analysis.tape.stages.backend)
    system = system_of(neq)
    tape = analysis.tape_for(border.inner if border else system, memory_limit)
    answer, bordered = factor(system, border, tape, refine=refine, memory_limit=memory_limit)
    return _finished(answer, bordered, analysis, neq, sigma0, memory_limit)


def _checked(sigma0: float | None) -> float | None:
    return None if sigma0 is None else checks.positive(sigma0, "sigma0", None)


def _fits(analysis: Analysis, memory_limit: float | None) -> bool:
    return memory_limit is None or analysis.memory <= memory_limit


def _finished(
    answer: Answer,
    bordered: Bordered | None,
    analysis: Analysis,
    neq: NormalEquations,
    sigma0: float | None,
    memory_limit: float | None,
) -> Solution:
    statistics = Statistics.of(answer, bordered)
    metadata = copy.deepcopy(neq.metadata) if neq.metadata else {}
    used, plan = answer.inverse.direct.tape, analysis.plan
    if analysis.tape.local and not used.local:  # they would have lost digits
        plan = used.stages.plan
    solution = Solution(Fit(*answer, statistics, plan, metadata, memory_limit, sigma0, analysis))
    if np.count_nonzero(answer.inverse.untouched):
        warn_untouched(solution)
    return solution


def warn_untouched(solution: Solution) -> None:
    listed = [
        f"{name}[{', '.join(map(str, blocks[:5]))}{', ...' * (len(blocks) > 5)}]"
        for name, blocks in solution.untouched.items()
    ]
    warn(
        f"nothing touches parameters of {', '.join(listed[:5])}{', ...' * (len(listed) > 5)}: "
        "they are NaN, and solution.untouched lists them"
    )

"""Many arcs that share parameters."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from blocknorm.adjust.variance_components import estimate_variances
from blocknorm.arcs.arc import Arc, Source
from blocknorm.arcs.folder import Folder
from blocknorm.arcs.partial_sum import PartialSum
from blocknorm.arcs.summation import sum_arcs
from blocknorm.arguments import checks
from blocknorm.combine.repeats import warn_of_repeats
from blocknorm.engine.backends import check_installed
from blocknorm.errors import (
    InputError,
    InputTypeError,
    OutOfRangeError,
    PlanError,
    memory_errors,
    warn,
)
from blocknorm.files import PathLike
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.plan.steps import Solve, describe
from blocknorm.solution.schedule import solve
from blocknorm.solution.solution import Solution, fit_of

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client

_SHOWN = 20  # warnings of the arcs


def solve_arcs(
    sources: Iterable[Source],
    plan: Plan | str,
    executor: Executor | Client | None = None,
    *,
    folder: PathLike | None = None,
    skip_bad: bool = False,
    progress: Callable[[int, int], object] | None = None,
    constrain: Callable[[NormalEquations], NormalEquations] | None = None,
    variances: bool = False,
) -> SharedSolution:
    """Solve many arcs for the parameters that they share.

    An arc is one set of normal equations, such as a day's. Each is reduced to its shared
    parameters, and the reduced equations are added and solved. The order of the additions is fixed,
    so it does not depend on which worker finishes first.

    Parameters
    ----------
    sources : sequence of path or callable
        For each arc, a file that `load` reads, or a function without arguments that returns its
        `NormalEquations`. The workers load or call them.
    plan : Plan or str
        A `Plan`, its text, or a preset. It runs on each arc up to its `Solve`, which then solves
        the sum. Local parameters that it leaves are eliminated from each arc too; with `auto`, all
        of them are eliminated in this way. A source that holds only constraints loses its local
        parameters and no others.
    executor : concurrent.futures.Executor or distributed.Client, optional
        The workers that reduce the arcs. By default the arcs run in this process, one after the
        other.
    folder : str or path, optional
        A folder in which to keep the reduced arcs. Those that an earlier run made from the same
        input by the same plan are used again. A function is called to see whether its equations are
        the same, unless it has an attribute `fingerprint`: a string that you change whenever they
        change.
    skip_bad : bool
        Whether to leave out an arc that cannot be read, built or reduced, instead of raising its
        error. A lack of memory or of an extra is raised in any case.
    progress : callable, optional
        A function that is called in this process as `progress(done, total)`, with numbers of arcs,
        at the start and after each arc.
    constrain : callable, optional
        A function that takes the sum and returns it with constraints added, such as a datum.
    variances : bool
        Whether to estimate a variance factor for each arc, as `estimate_variances` does, and weight
        the arcs with them. This process then holds the reduced equations of all arcs.
        Constraints on the shared parameters keep their weights.

    Returns
    -------
    SharedSolution
        The solution for the shared parameters. Its `arc` method recovers those of one arc.

    Raises
    ------
    InputError
        If there is no source, a source is neither a path nor a function, two sources have the same
        fingerprint, or every arc is left out.
    PlanError
        If the plan is malformed, or a folder is given and a step of your own has no `__repr__`.
    ArcError
        If a source raised an error of its own, or the executor failed.
    SingularError
        If the sum has a rank defect.
    FileError
        If the folder cannot be written.
    BlocknormError
        Any error of `load` or `reduce` for the first bad arc, with the arc's name in the message,
        and any error of `stack`, `solve` or `estimate_variances` for the sum.

    Warns
    -----
    BlocknormWarning
        If arcs are left out or given twice, or if the plan eliminates a shared group so that each
        arc has its own.
    """
    sources, plan = _checked(sources), as_plan(plan) or Plan(Solve())
    last = next((step for step in plan.steps if isinstance(step, Solve)), Solve())
    check_installed(last.backend)
    if progress is not None and not callable(progress):
        raise InputTypeError(f"progress must be a function of (done, total), not {progress!r}")
    if constrain is not None and not callable(constrain):
        raise InputTypeError(f"constrain must be a function of equations, not {constrain!r}")
    steps = Plan(*(step for step in plan.steps if step is not last))
    kept = None if folder is None else _folder(folder, steps, sources)
    arcs = [
        Arc(k, source, steps, kept, bool(skip_bad), bool(variances))
        for k, source in enumerate(sources)
    ]

    total = sum_arcs(arcs, executor, progress or (lambda done, total: None))
    reasons = "".join(f"\n  {reason}" for reason in list(total.skipped.values())[:5])
    if total.equations is None:
        raise InputError(f"every arc is bad:{reasons}")
    if total.skipped:
        warn(f"{len(total.skipped)} of {len(arcs)} arcs are left out; `skipped` has them:{reasons}")
    warn_of_repeats([arc.name for arc in arcs], [_marks(arc, total) for arc in arcs])
    for message in total.warnings[:_SHOWN]:
        warn(message)
    if len(total.warnings) > _SHOWN:
        warn(f"the arcs gave {len(total.warnings) - _SHOWN} more warnings")
    for name in total.eliminated.split(system_of(total.equations).layout):
        warn(
            f"the plan eliminates the shared group {name!r}, so each arc has its own. If that is "
            "meant, make the group with local=True"
        )
    neq = constrain(total.equations) if constrain else total.equations
    observed = system_of(total.equations).observed
    names = {arc.index: arc.name for arc in arcs if variances and arc.name in observed}
    if not names:
        return SharedSolution(solve(neq, Plan(last)), plan, arcs, total, {})
    found = estimate_variances(neq, Plan(last), names=names.values())
    factors = {k: found.factors[name] for k, name in names.items()}
    return SharedSolution(found.solution, plan, arcs, total, factors)


class SharedSolution(Solution):
    """The solution for the parameters that many arcs share. `solve_arcs` makes one.

    It has all the methods of a `Solution`. Its sigma0 and degrees of freedom are those of all arcs
    together. It keeps no observation rows, so take residuals from `arc`.

    Attributes
    ----------
    skipped : dict of int to str
        For the index of each arc that was left out, a message with its name and its error.
    variance_factors : dict of int to float
        For the index of each arc with observations, the factor on its variances, if these were
        estimated.
    """

    def __init__(
        self,
        shared: Solution,
        plan: Plan,
        arcs: Sequence[Arc],
        total: PartialSum,
        factors: dict[int, float],
    ) -> None:
        super().__init__(replace(fit_of(shared), plan=plan))
        self._arcs, self._checksums, self.skipped = arcs, total.checksums, total.skipped
        self.variance_factors = factors

    def __repr__(self) -> str:
        return (
            super()
            .__repr__()
            .replace("Solution", f"SharedSolution of {len(self._checksums)} arcs", 1)
        )

    @memory_errors
    def arc(self, index: int) -> Solution:
        """Recover the parameters of one arc.

        The arc is loaded or built again and reduced, in this process.

        Parameters
        ----------
        index : int
            The arc's place among the sources, counted from 0.

        Returns
        -------
        Solution
            The solution for the arc's groups, shared ones included, with the sigma0 and the
            covariances of the joint problem.

        Raises
        ------
        InputError
            If there is no such arc, it was left out, or its source now gives other equations.
        BlocknormError
            Any error in loading or building the arc again, as in `solve_arcs`.
        """
        try:
            arc = self._arcs[checks.integer(index, "an arc's index")]
        except IndexError:
            raise OutOfRangeError(f"there is no arc {index} among {len(self._arcs)}") from None
        if arc.index in self.skipped:
            raise InputError(f"that arc was left out: {self.skipped[arc.index]}")
        weight = 1 / self.variance_factors.get(arc.index, 1.0)
        return Solution(arc.recover(self._checksums[arc.index], self._fit, weight))


def _marks(arc: Arc, total: PartialSum) -> set[Hashable]:
    """Its numbers. Without misclosures those may well be another's, and only its source tells."""
    checksum = total.checksums.get(arc.index)
    if checksum is None:
        return set()
    if checksum[2]:
        return {tuple(f"{each:.9e}" for each in checksum)}
    return {id(arc.source) if callable(arc.source) else os.path.realpath(arc.source)}


def _checked(sources: Iterable[Source]) -> list[Source]:
    if isinstance(sources, str | bytes) or not isinstance(sources, Iterable):
        raise InputTypeError(f"sources must be a sequence of paths or callables, not {sources!r}")
    if not (sources := list(sources)):
        raise InputError("solve_arcs needs at least one source")
    for k, source in enumerate(sources):
        if not (isinstance(source, str | os.PathLike) or callable(source)):
            raise InputTypeError(
                f"source {k} must be a path or a callable that returns equations, "
                f"not {type(source).__name__}"
            )
    return sources


def _folder(path: PathLike, plan: Plan, sources: list[Source]) -> Folder:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"folder must be a path, not {path!r}")
    for step in plan.steps:
        if describe(step) != str(step):
            raise PlanError(
                f"a folder knows a plan by its text, so give {describe(step)} a __repr__ "
                "that shows all its settings"
            )
    prints = [each.fingerprint for each in sources if hasattr(each, "fingerprint")]
    if not all(isinstance(each, str) for each in prints):
        raise InputTypeError("a source's fingerprint must be a string")
    if repeated := [each for each, count in Counter(prints).items() if count > 1]:
        raise InputError(
            f"several sources have the fingerprint {repeated[0]!r}: each needs its own"
        )
    return Folder(Path(path).absolute(), str(plan))

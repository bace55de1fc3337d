"""Many arcs that share parameters."""

from __future__ import annotations

import operator
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from blocknorm.arcs.arc import Arc, Source
from blocknorm.arcs.folder import Folder
from blocknorm.arcs.partial_sum import PartialSum
from blocknorm.arcs.summation import sum_arcs
from blocknorm.engine.backends import check_installed
from blocknorm.errors import InputError, InputTypeError, OutOfRangeError, PlanError, warn
from blocknorm.files import PathLike
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.plan.steps import Solve, describe
from blocknorm.solution.schedule import solve
from blocknorm.solution.solution import Solution, fit_of

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from distributed import Client


def solve_arcs(
    sources: Iterable[Source],
    plan: Plan | str,
    executor: Executor | Client | None = None,
    *,
    folder: PathLike | None = None,
    skip_bad: bool = False,
    progress: Callable[[int, int], object] | None = None,
) -> SharedSolution:
    """Reduce each arc, add what remains in a fixed tree order, and solve for the shared parameters.

    Parameters
    ----------
    sources : sequence of path or callable
        For each arc, a file for `load`, or a function without arguments that returns its equations.
        The workers load or call them.
    plan : Plan or str
        It runs on each arc up to its `Solve`, which then solves the sum. Local parameters that it
        leaves are eliminated too; `auto` leaves them all.
    executor : concurrent.futures.Executor or distributed.Client, optional
        By default the arcs run in this process, one after the other.
    folder : str or path, optional
        Keep the reduced arcs here, and use those that an earlier run made of the same input by the
        same plan. A callable is called to see whether its equations are the same, unless it has a
        `fingerprint`: a string that you change whenever they do.
    skip_bad : bool
        Leave out an arc that cannot be read, built or reduced, with a warning.
    progress : callable, optional
        Called in this process as `progress(done, total)`, at the start and after each arc.

    Returns
    -------
    SharedSolution

    Raises
    ------
    BlocknormError
        For the first bad arc, the error that it met, with its name. That is an `ArcError` if the
        source raised an error of its own, or the executor failed.
    """
    sources, plan = _checked(sources), as_plan(plan) or Plan(Solve())
    last = next((step for step in plan.steps if isinstance(step, Solve)), Solve())
    check_installed(last.backend)
    if progress is not None and not callable(progress):
        raise InputTypeError(f"progress must be a function of (done, total), not {progress!r}")
    steps = Plan(*(step for step in plan.steps if step is not last))
    kept = None if folder is None else _folder(folder, steps, sources)
    arcs = [Arc(k, source, steps, kept, bool(skip_bad)) for k, source in enumerate(sources)]

    total = sum_arcs(arcs, executor, progress or (lambda done, total: None))
    reasons = "".join(f"\n  {reason}" for reason in list(total.skipped.values())[:5])
    if total.equations is None:
        raise InputError(f"every arc is bad:{reasons}")
    if total.skipped:
        warn(f"{len(total.skipped)} of {len(arcs)} arcs are left out; `skipped` has them:{reasons}")
    for name in (name for name, count in total.split.items() if count > 1):
        warn(
            f"the plan eliminates the shared group {name!r}, so each arc has its own. If that is "
            "meant, make the group with local=True"
        )
    return SharedSolution(solve(total.equations, Plan(last)), plan, arcs, total)


class SharedSolution(Solution):
    """The shared parameters of many arcs, with the sigma0 and dof of all. `solve_arcs` makes one.

    Attributes
    ----------
    skipped : dict
        For the index of each arc that was left out, its name and its error.
    """

    def __init__(
        self, shared: Solution, plan: Plan, arcs: Sequence[Arc], total: PartialSum
    ) -> None:
        super().__init__(replace(fit_of(shared), plan=plan))
        self._arcs, self._checksums, self.skipped = arcs, total.checksums, total.skipped

    def __repr__(self) -> str:
        return (
            super()
            .__repr__()
            .replace("Solution", f"SharedSolution of {len(self._checksums)} arcs", 1)
        )

    def arc(self, index: int) -> Solution:
        """One arc's parameters, shared ones included, with the covariances of the joint problem.

        The arc is loaded or built again and reduced, in this process.

        Parameters
        ----------
        index : int
            Its place among the sources.

        Raises
        ------
        InputError
            If the arc was left out, or its source now gives other equations.
        """
        try:
            arc = self._arcs[operator.index(index)]
        except TypeError:
            raise InputTypeError(f"an arc's index must be an integer, not {index!r}") from None
        except IndexError:
            raise OutOfRangeError(f"there is no arc {index} among {len(self._arcs)}") from None
        if arc.index in self.skipped:
            raise InputError(f"that arc was left out: {self.skipped[arc.index]}")
        return arc.reduction(self._checksums[arc.index]).recover(self)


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

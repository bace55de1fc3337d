"""The sequential solver."""

from __future__ import annotations

import os
from pathlib import Path

from blocknorm.compiled.jit import Ints
from blocknorm.engine.backends import check_installed
from blocknorm.errors import BlocknormError, InputError, InputTypeError, PlanError, prefixed
from blocknorm.files import PathLike
from blocknorm.model.groups import Group, Selector
from blocknorm.plan.plan import Plan, as_plan
from blocknorm.plan.steps import Eliminate, Solve, Sweep
from blocknorm.solution.schedule import warn_untouched
from blocknorm.solution.solution import Solution
from blocknorm.stream import checkpoint
from blocknorm.stream.chunk import Chunk, content_of
from blocknorm.stream.filter_state import FilterState
from blocknorm.stream.filter_step import advance
from blocknorm.stream.history import FolderHistory, History, MemoryHistory
from blocknorm.stream.smoothing import SmoothedSolution, Smoother
from blocknorm.stream.window import Fate


class Stream:
    """A sequential solver for data that keep arriving. It holds only the open parameters.

    Parameters
    ----------
    plan : Plan or str
        It runs on every chunk, and says how long blocks stay open. Those that it eliminates or
        sweeps end with their chunk, and those that it carries end when `Chunk.end` says so. A
        group that it leaves to the solve is global. It must sweep every chain.
    history : bool, str or path
        Keep the chunks for `smooth`: in memory if True, or else in this folder.

    Examples
    --------
    >>> stream = bn.Stream("rapid")
    >>> chunk = stream.chunk(bn.Clock(count=2))
    >>> chunk.observe([1.0, 2.0, 4.0], chunk.at("clock", [0, 1, 1]))
    >>> stream.append(chunk)
    >>> stream.solution().dof
    1
    """

    def __init__(self, plan: Plan | str = "rapid", *, history: bool | PathLike = False) -> None:
        found = as_plan(plan)
        if found is None or not all(isinstance(s, Eliminate | Sweep | Solve) for s in found.steps):
            raise PlanError(
                f"a stream cannot run '{plan}': it needs eliminate and sweep steps, which say how "
                "long the blocks of each group stay open"
            )
        for step in found.steps:
            check_installed(getattr(step, "backend", None))
        self._filter_state = FilterState.empty(found)
        self._history: History | None
        if isinstance(history, bool):
            self._history = MemoryHistory([]) if history else None
        elif isinstance(history, str | os.PathLike):
            self._history = FolderHistory(Path(history).resolve(), found)
        else:
            raise InputTypeError(f"history must be True, False or a folder, not {history!r}")

    def __repr__(self) -> str:
        return (
            f"<Stream: '{self.plan}', {self.chunks} chunks, {self.count} observations, "
            f"{len(self._filter_state.rhs)} open parameters>"
        )

    @property
    def plan(self) -> Plan:
        """The plan that runs on every chunk."""
        return self._filter_state.window.plan

    @property
    def chunks(self) -> int:
        """The number of chunks appended."""
        return self._filter_state.chunks

    @property
    def count(self) -> int:
        """The number of observations so far, constraints included."""
        return self._filter_state.count

    def indices(self, group: Selector) -> Ints:
        """The indices of a group's open blocks, which `solution` holds in this order.

        For a chain, that is the index of its last state.
        """
        window = self._filter_state.window
        g = window.find(group)
        indices = window.indices[window.groups[g].name]
        return indices[: 0 if window.fates[g] is Fate.START else None].copy()

    def chunk(self, *groups: Group) -> Chunk:
        """Begin the next chunk.

        Parameters
        ----------
        *groups : Group or Chain
            The new blocks, which continue the groups of the same names; a group with none may be
            left out. A chain brings the next links and their inputs, and goes on from its last
            state. A global group needs to come only once, and is the same whenever it does.

        Returns
        -------
        Chunk
        """
        return Chunk(self._filter_state, groups)

    def append(self, chunk: Chunk) -> None:
        """Take in a chunk, and eliminate all that ends with it. If that fails, nothing changes.

        Raises
        ------
        SingularError
            If parameters end undetermined even with the open ones known, so that no later chunk
            could help. The open ones themselves need not be determined yet.
        """
        content = content_of(chunk)
        if content.before is not self._filter_state:
            raise InputError(
                "this chunk does not follow the stream's last: it is in already, another was "
                "appended after it was begun, or it belongs to another stream"
            )
        try:
            segment = content.segment()
            filter_state = advance(self._filter_state, segment)
        except BlocknormError as error:
            raise prefixed(error, f"chunk {self.chunks} is refused") from error.__cause__
        history = self._history and self._history.plus(content.for_history(segment))
        self._filter_state, self._history = filter_state, history

    def solution(self) -> Solution:
        """The open parameters, with sigma0 and dof, as a batch solve of all chunks gives them.

        Returns
        -------
        Solution
            Over the global groups, the open blocks of carried groups, and each chain's last state
            as one block under the chain's name.

        Raises
        ------
        SingularError
            If the chunks so far do not determine them. The stream can go on.
        """
        return Solution(self._filter_state.fit())

    def smooth(self) -> Solution:
        """Every parameter so far, by a backward pass over the history. The stream can go on.

        Returns
        -------
        Solution
            That of a batch solve, but without `equations`. Estimates and standard deviations are
            at hand; covariances and residuals take further passes.
        """
        if self._history is None:
            raise InputError(
                "smooth needs the history: make the stream with history=True or a folder"
            )
        solution = SmoothedSolution(
            Smoother(self._history, self._filter_state.window, self._filter_state.fit())
        )
        if solution.untouched:
            warn_untouched(solution)
        return solution

    def save(self, path: PathLike) -> None:
        """Write the stream's state, for `resume`. If that fails, an existing file stays as it was.

        Parameters
        ----------
        path : str or path
            A history in memory goes into the file; one in a folder is referred to.
        """
        checkpoint.write(self._filter_state, self._history, path)

    @classmethod
    def resume(cls, path: PathLike) -> Stream:
        """The stream that `save` wrote, ready for its next chunk.

        Raises
        ------
        FormatError
            If the file is damaged, or of a later version.
        """
        filter_state, history = checkpoint.read(path)
        stream = cls(filter_state.window.plan)
        stream._filter_state, stream._history = filter_state, history
        return stream

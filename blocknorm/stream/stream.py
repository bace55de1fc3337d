"""The sequential solver."""

from __future__ import annotations

import os
from pathlib import Path

from blocknorm.arrays import Ints
from blocknorm.engine.backends import check_installed
from blocknorm.errors import (
    BlocknormError,
    InputError,
    InputTypeError,
    PlanError,
    memory_errors,
    prefixed,
)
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
from blocknorm.stream.smoothing import smoothed
from blocknorm.stream.window import Fate


class Stream:
    """A sequential solver for data that keep arriving.

    The data come in chunks: begin one with `chunk`, add observations to it, and `append` it. A
    block is open as long as later chunks may observe it. Once it ends it is eliminated, so the
    stream holds the equations of the open parameters only.

    Parameters
    ----------
    plan : Plan or str
        A `Plan`, its text, or a preset. It runs on every chunk, and says how long blocks stay open.
        Those that it eliminates or sweeps end with their chunk, and those that it carries end when
        `Chunk.end` says so. A group that it leaves to the solve is global, and stays open for good.
        The plan must sweep every chain.
    history : bool or str or path
        Whether and where to keep the chunks, which `smooth` needs. True keeps them in memory, and a
        path keeps them in that folder.

    Raises
    ------
    PlanError
        If the plan is malformed, is `auto`, or has steps other than `Eliminate`, `Sweep` and
        `Solve`.
    InputError
        If `history` is neither a bool nor a path.
    MissingExtraError
        If the plan uses CHOLMOD and the `cholmod` extra is not installed.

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
            groups = *getattr(step, "groups", ()), *getattr(step, "carry", ())
            if not all(isinstance(each, str) for each in groups):
                raise PlanError(f"a stream cannot run '{step}': its chunks need whole groups")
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
        """The number of scalar observations appended so far, constraints included."""
        return self._filter_state.count

    def indices(self, group: Selector) -> Ints:
        """Find the open blocks of a group.

        Parameters
        ----------
        group : Group or type or str
            One group of the stream, given as an object of that name, its type, its name or its
            kind.

        Returns
        -------
        numpy.ndarray
            A vector of their indices, counted from the start of the stream, in the order in which
            `solution` holds the blocks. For a chain it holds the index of the last state.

        Raises
        ------
        InputError
            If `group` matches no group, or several.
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
            The new blocks, which continue the groups of the same names. A group with no new blocks
            may be left out. A chain brings the next links and their inputs, and goes on from its
            last state. A global group needs to come only once, and must be the same whenever it
            comes again.

        Returns
        -------
        Chunk
            A chunk with no observations yet. The stream does not change until it is appended.

        Raises
        ------
        InputError
            If a group does not continue that of the earlier chunks, as with another size or other
            units, or if a global group has changed.
        PlanError
            If two chains share their start or their inputs.
        """
        return Chunk(self._filter_state, groups)

    @memory_errors
    def append(self, chunk: Chunk) -> None:
        """Take in a chunk, and eliminate all that ends with it. If that fails, nothing changes.

        Parameters
        ----------
        chunk : Chunk
            A chunk of this stream that was begun after the last one was appended.

        Raises
        ------
        InputError
            If the chunk is in already, belongs to another stream, or was begun before the last one
            was appended.
        PlanError
            If the plan does not fit the chunk's groups, or does not sweep one of its chains.
        SingularError
            If parameters end undetermined even with the open ones known, so that no later chunk
            could help. The open ones themselves need not be determined yet.
        PrecisionError
            If the elimination loses every digit.
        FileError
            If the history's folder cannot be written.

        Warns
        -----
        BlocknormWarning
            If the elimination leaves few digits.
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

    @memory_errors
    def solution(self) -> Solution:
        """Solve for the open parameters, as an adjustment of all chunks at once would.

        Returns
        -------
        Solution
            The solution for the global groups, the open blocks of carried groups, and the last
            state of each chain as one block under the chain's name. `indices` tells which blocks
            these are. Its sigma0 and degrees of freedom are those of all chunks.

        Raises
        ------
        SingularError
            If the chunks so far do not determine the open parameters. The stream can go on.
        PrecisionError
            If they are determined, but the solve loses every digit.
        """
        return Solution(self._filter_state.fit())

    @memory_errors
    def smooth(self) -> Solution:
        """Solve for every parameter so far, by a backward pass over the history.

        The stream can go on afterwards.

        Returns
        -------
        Solution
            The solution that an adjustment of all chunks at once would give, but without
            `equations`. Estimates and standard deviations are at hand; joint covariances and
            residuals take further passes over the history.

        Raises
        ------
        InputError
            If the stream keeps no history.
        SingularError
            If the chunks so far do not determine the parameters.
        FileError
            If a file of the history cannot be opened.
        FormatError
            If a file of the history is damaged.

        Warns
        -----
        BlocknormWarning
            If nothing touches some parameters.
        """
        if self._history is None:
            raise InputError(
                "smooth needs the history: make the stream with history=True or a folder"
            )
        solution = smoothed(self._history, self._filter_state.window, self._filter_state.fit())
        if solution.untouched:
            warn_untouched(solution)
        return solution

    def save(self, path: PathLike) -> None:
        """Write the stream's state, for `resume`. If that fails, an existing file stays as it was.

        Parameters
        ----------
        path : str or path
            The file to write. A history in memory goes into it. A history in a folder is only
            referred to, so keep that folder too.

        Raises
        ------
        FileError
            If the file cannot be written.
        PlanError
            If the plan has a backend of your own, which a file cannot hold.
        """
        checkpoint.write(self._filter_state, self._history, path)

    @classmethod
    def resume(cls, path: PathLike) -> Stream:
        """Read a stream that `save` wrote.

        Parameters
        ----------
        path : str or path
            The file that `save` wrote.

        Returns
        -------
        Stream
            The stream as it was saved, ready for its next chunk.

        Raises
        ------
        FileError
            If the file cannot be opened, or the last file of its history's folder is missing.
        FormatError
            If the file is not a saved stream, is damaged, or is of a later version.
        MissingExtraError
            If the plan uses CHOLMOD and the `cholmod` extra is not installed.
        """
        filter_state, history = checkpoint.read(path)
        stream = cls(filter_state.window.plan)
        stream._filter_state, stream._history = filter_state, history
        return stream

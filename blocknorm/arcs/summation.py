"""Summing arcs in a fixed binary tree, on the user's executor.

Neighbours are added in pairs, then pairs of pairs, and what is left over from right to left. That
depends on the number of arcs alone, so the rounding does not depend on who finishes first. Arcs are
taken in order, and only a few are submitted ahead: at any time there are those, and one partial
sum for each level of the tree.
"""

from __future__ import annotations

import asyncio
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing, contextmanager, suppress
from typing import Any

from blocknorm.arcs.arc import Arc
from blocknorm.arcs.partial_sum import PartialSum, add_parts
from blocknorm.errors import (
    ArcError,
    BlocknormError,
    InputTypeError,
    WorkerMemoryError,
    memory_errors,
)


@memory_errors
def sum_arcs(
    arcs: Sequence[Arc], executor: Any, progress: Callable[[int, int], object]
) -> PartialSum:
    runner, sums = _runner(executor), []
    progress(0, len(arcs))
    with closing(runner.parts(arcs)) as parts:
        for done, part in enumerate(parts, 1):
            sums.append(part)
            for _ in range((done & -done).bit_length() - 1):  # the carries of a binary counter
                sums[-2:] = [runner.add(*sums[-2:])]
            runner.check(sums)
            progress(done, len(arcs))
    while len(sums) > 1:
        sums[-2:] = [runner.add(*sums[-2:])]
    return runner.fetch(sums[0])


class _Here:
    """In this process. Its parts are values; those of a cluster are futures."""

    def parts(self, arcs: Sequence[Arc]) -> Any:
        return (arc.part() for arc in arcs)

    def add(self, a: Any, b: Any) -> Any:
        return add_parts(a, b)

    def check(self, sums: list[Any]) -> None:
        """Raise the error of a sum that has failed meanwhile."""

    def fetch(self, part: Any) -> PartialSum:
        return part


class _Pool(_Here):
    """Workers that cannot reach one another, so the caller adds what they send."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor

    def parts(self, arcs: Sequence[Arc]) -> Iterator[Any]:
        pending: deque[Any] = deque()
        try:
            for done, arc in enumerate(arcs):
                with _blaming(f"{arc.name}, where it no longer told of its workers"):
                    end = done + self.ahead()
                for ahead in arcs[done + len(pending) : end]:
                    with _blaming(ahead.name):
                        pending.append(self.submit(ahead))
                with _blaming(f"{arc.name} or one beside it"):
                    part = self.finished(pending.popleft())
                yield part
        finally:
            for future in pending:
                with suppress(Exception):  # a lost executor must not hide the first error
                    future.cancel()

    def ahead(self) -> int:
        return 2 * (getattr(self.executor, "_max_workers", None) or os.cpu_count() or 1)

    def submit(self, arc: Arc) -> Any:
        return self.executor.submit(arc.part)

    def finished(self, future: Any) -> Any:
        return future.result()


class _Cluster(_Pool):
    """Dask. Parts stay on the workers, and the scheduler makes again what a lost one held."""

    def ahead(self) -> int:
        return 4 * max(sum(self.executor.nthreads().values()), 1)

    def submit(self, arc: Arc) -> Any:
        return self.executor.submit(arc.part, pure=False)

    def finished(self, future: Any) -> Any:
        return future if future.exception() is None else future.result()

    def add(self, a: Any, b: Any) -> Any:
        with _blaming("a sum of arcs"):
            return self.executor.submit(add_parts, a, b, pure=False, priority=1)  # it frees memory

    def check(self, sums: list[Any]) -> None:
        for future in sums:
            if future.status == "error":
                self.fetch(future)

    def fetch(self, part: Any) -> PartialSum:
        with _blaming("a sum of arcs"):
            return part.result()


def _runner(executor: Any) -> _Here:
    distributed = sys.modules.get("distributed")  # if nobody imported it, nobody has a client
    if executor is None:
        return _Here()
    if distributed is not None and isinstance(executor, distributed.Client):
        return _Cluster(executor)
    if isinstance(executor, Executor):
        return _Pool(executor)
    raise InputTypeError(
        f"executor must be a concurrent.futures.Executor or a distributed.Client, not {executor!r}"
    )


@contextmanager
def _blaming(what: str) -> Iterator[None]:
    """An arc's own errors are ours by now. Others are the executor's, such as a lost worker."""
    try:
        yield
    except (BlocknormError, Warning):
        raise
    except (Exception, asyncio.CancelledError) as error:
        kind = WorkerMemoryError if isinstance(error, MemoryError) else ArcError
        raise kind(f"the executor failed at {what}: {type(error).__name__}: {error}") from error

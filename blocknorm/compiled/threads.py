"""How many threads may run kernels, and running them.

No thread outlives its call, so there is none to lose in a `fork`.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")


def cores() -> int:
    """Those that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def allowed_threads() -> int:
    """As many as BLAS may use. A caller's own thread, as in a Dask worker, has its core already."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    return min([cores(), *(each.get_num_threads() or 1 for each in _blas_libraries())])


def in_threads(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The results in the order of the tasks, which also start in that order. The caller helps."""
    results: list[Any] = [None] * len(tasks)
    failures: dict[int, Exception] = {}
    waiting = deque(range(len(tasks)))

    def work() -> None:
        with contextlib.suppress(IndexError):  # none is left
            while True:
                k = waiting.popleft()
                try:
                    results[k] = function(tasks[k])
                except Exception as error:
                    failures[k] = error

    helpers = []
    try:
        with contextlib.suppress(RuntimeError):  # the system allows no more threads
            for _ in range(min(allowed_threads(), len(tasks)) - 1):
                (helper := threading.Thread(target=work)).start()
                helpers.append(helper)
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            helper.join()
    if failures:
        raise failures[min(failures)]
    return results


@contextlib.contextmanager
def blas_in_one_thread() -> Iterator[None]:
    """Its threads spin on for some hundredths of a second after a call, on cores that we need."""
    libraries = _blas_libraries() if allowed_threads() > 1 else []
    counts = [each.get_num_threads() for each in libraries]
    try:
        for each in libraries:
            each.set_num_threads(1)
        yield
    finally:
        for each, count in zip(libraries, counts, strict=True):
            each.set_num_threads(count)


@cache
def _blas_libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers

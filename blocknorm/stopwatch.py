"""Where the time of a solve goes. The code names its phases, and `compare` listens."""

from __future__ import annotations

import contextlib
import time
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar

_running: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)
_UNTIMED = contextlib.nullcontext()


class Stopwatch:
    """Each moment counts for the innermost phase."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.columns: Counter[str] = Counter()  # of right-hand sides, for phases that solve
        self._current: str | None = None
        self._since = 0.0

    @contextlib.contextmanager
    def phase(self, name: str, columns: int = 0, *, whole: bool = False) -> Iterator[None]:
        """A `whole` phase ignores those within it."""
        self.columns[name] += columns
        token, outer = _running.set(None if whole else self), self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)
            _running.reset(token)

    def _switch(self, name: str | None) -> str | None:
        now, last = time.perf_counter(), self._current
        if last is not None:
            self.seconds[last] = self.seconds.get(last, 0.0) + now - self._since
        self._current, self._since = name, now
        return last


def phase(name: str, columns: int = 0) -> contextlib.AbstractContextManager[None]:
    watch = _running.get()
    return _UNTIMED if watch is None else watch.phase(name, columns)


def is_timed() -> bool:
    return _running.get() is not None

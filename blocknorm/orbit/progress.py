"""What a run tells its caller on the way."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections.abc import Callable, Iterator

import blocknorm as bn


class Progress:
    """Reports messages, and remembers the warnings and the time of each stage."""

    def __init__(self, report: Callable[[str], None] | None) -> None:
        self.report = report or (lambda message: None)
        self.seconds: dict[str, float] = {}
        self.warnings: list[str] = []

    @contextlib.contextmanager
    def stage(self, name: str, message: str) -> Iterator[None]:
        self.report(message)
        start = time.perf_counter()
        yield
        self.seconds[name] = time.perf_counter() - start

    def warn(self, *messages: str) -> None:
        """To be called from `determine` itself, so that warnings point at its caller."""
        for message in messages:
            self.warnings.append(message)
            warnings.warn(message, bn.BlocknormWarning, stacklevel=3)

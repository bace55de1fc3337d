"""The time that a plan takes, phase by phase."""

from __future__ import annotations

import statistics
import sys
import time
import warnings
from collections.abc import Callable

from blocknorm.compiled.events import on_compiling
from blocknorm.errors import BlocknormWarning

_PATIENCE = 1.0  # seconds after which a plan is not run again

Phases = dict[str, float]


def median_phases(run: Callable[[], Phases], repeats: int) -> Phases:
    """The median seconds of each phase, over runs in which nothing was compiled."""
    modules = len(sys.modules)
    compiled: list[bool] = []
    with on_compiling(lambda: compiled.append(True), or_loading=True):
        runs = [run()]
    slow = sum(runs[0].values()) >= _PATIENCE  # then an import hardly counts
    if compiled or (len(sys.modules) > modules and not slow):
        runs.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BlocknormWarning)  # the first run gave them
        while len(runs) < repeats and sum(sum(each.values()) for each in runs) < _PATIENCE:
            runs.append(run())
    return {phase: statistics.median(each[phase] for each in runs) for phase in runs[0]}


class Stopwatch:
    def __init__(self) -> None:
        self.phases: Phases = {}
        self._last = time.perf_counter()

    def lap(self, phase: str) -> None:
        now = time.perf_counter()
        self.phases[phase], self._last = now - self._last, now

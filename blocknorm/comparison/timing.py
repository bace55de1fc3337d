"""What a plan takes: its time, phase by phase, and its memory."""

from __future__ import annotations

import statistics
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

from blocknorm.comparison.peak_memory import resident
from blocknorm.compiled import loader
from blocknorm.errors import BlocknormWarning

_PATIENCE = 1.0  # seconds after which a plan is not run again

Phases = dict[str, float]


class Measured(NamedTuple):
    phases: Phases  # medians, in seconds
    totals: list[float]
    peak: int | None


def measure(run: Callable[[], Phases], repeats: int, release: Callable[[], object]) -> Measured:
    """Over runs in which no kernel was loaded. `release` frees what the last run has left.

    The run that measures the memory gets fresh pages, so it is timed only if it is slow anyway.
    """
    modules, runs, loaded = len(sys.modules), list[Phases](), loader.loaded()
    peak = resident(lambda: runs.append(run()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BlocknormWarning)  # the first run gave them
        imported = len(sys.modules) > modules and _total(runs) < _PATIENCE
        while imported or loader.loaded() > loaded:
            runs.clear()
            release()
            imported, loaded = False, loader.loaded()
            peak = resident(lambda: runs.append(run()))
        if _total(runs) < _PATIENCE:
            runs.clear()
        while len(runs) < repeats and _total(runs) < _PATIENCE:
            release()
            runs.append(run())
            if loader.loaded() > loaded:  # one that is generated when a shape keeps coming
                runs, loaded = [], loader.loaded()
    phases = {phase: statistics.median(each[phase] for each in runs) for phase in runs[0]}
    return Measured(phases, [_total([each]) for each in runs], peak)


def _total(runs: list[Phases]) -> float:
    return sum(sum(each.values()) for each in runs)

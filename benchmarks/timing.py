"""Timing that treats all contenders alike."""

from __future__ import annotations

import contextlib
import gc
import math
import os
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads(NamedTuple):
    blas: int
    openmp: bool = False

    @contextlib.contextmanager
    def applied(self, pools: ThreadpoolController) -> Iterator[None]:
        # CHOLMOD asks for four OpenMP threads whatever the limit, which is slow on fewer cores.
        # Only allowing no parallel level at all stops it.
        runtimes = [each.dynlib for each in pools.select(user_api="openmp").lib_controllers]
        levels = [runtime.omp_get_max_active_levels() for runtime in runtimes]
        for runtime in runtimes:
            runtime.omp_set_max_active_levels(int(self.openmp))
        try:
            with pools.limit(limits=self.blas, user_api="blas"):
                yield
        finally:
            for runtime, level in zip(runtimes, levels, strict=True):
                runtime.omp_set_max_active_levels(level)


class Job(NamedTuple):
    """A call to time. With no `threads` it runs as a user would get it."""

    call: Callable[[], Any]
    threads: Threads | None = None
    settings: str = ""
    prepare: Callable[[], Any] | None = None  # untimed; `call` then takes its result


def samples(
    jobs: Mapping[Any, Job],
    *,
    seconds: float,
    rounds: int = 7,
    least: int = 1,
    in_a_row: int = 1,
    patience: float = math.inf,
) -> dict[Any, list[float]]:
    """Time the jobs in turn, round after round, so that a slow spell hits them all.

    Each gets about `seconds` in all, but at least `least` rounds, unless these outlast `patience`.
    Within a round a short job runs several times in a row, as it would in an iteration.
    """
    pools, times = ThreadpoolController(), {name: [] for name in jobs}
    for done in range(1, rounds + 1):
        for name, job in jobs.items():
            if sum(times[name]) > (seconds if done > least else patience):
                continue
            with job.threads.applied(pools) if job.threads else contextlib.nullcontext():
                end = time.perf_counter() + seconds / rounds
                times[name] += [_once(job) for _ in range(in_a_row)]
                while time.perf_counter() + times[name][-1] < end:
                    times[name].append(_once(job))
            time.sleep(min(0.1, times[name][-1]))  # idle BLAS threads spin on, and hinder the next
    return times


def medians(jobs: Mapping[Any, Job], *, seconds: float, least: int = 1) -> dict[Any, float]:
    """As `samples`, but a job that takes seconds scatters little, and is spared some rounds."""
    times = samples(jobs, seconds=seconds, least=least, patience=2.5)
    return {name: statistics.median(each) for name, each in times.items()}


def fastest(jobs: list[Job], *, seconds: float = 0.06) -> Job:
    """The winner of a short trial, in which short jobs near the lead get a second chance."""
    times = samples(dict(enumerate(jobs)), seconds=seconds, rounds=3)
    lead = min(map(min, times.values()))
    near = {k: jobs[k] for k, each in times.items() if min(each) < 1.5 * lead}
    final = samples(near, seconds=seconds, rounds=3) if len(near) > 1 and lead < 0.5 else {}
    return jobs[min(near, key=lambda k: min(times[k] + final.get(k, [])))]


def _once(job: Job) -> float:
    arguments = [job.prepare()] if job.prepare else []
    gc.disable()
    try:
        start = time.perf_counter()
        job.call(*arguments)
        return time.perf_counter() - start
    finally:
        gc.enable()

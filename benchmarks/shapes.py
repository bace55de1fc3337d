"""The engine with and without generated kernels, whatever `gets_shapes` would choose."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import blocknorm as bn
from benchmarks import nets, problems
from benchmarks.timing import Job, samples
from blocknorm.analysis import tape
from blocknorm.compiled import cache, generator
from blocknorm.engine import generated


def kinematic_day(epochs: int = 2880, channels: int = 9) -> bn.NormalEquations:
    """A position and a clock for each epoch, and passes of an hour: a sweep without a chain."""
    random, (epoch, channel) = (
        np.random.default_rng(0),
        np.divmod(range(epochs * channels), channels),
    )
    passes = np.unique((epoch + 7 * channel) // 120 * channels + channel, return_inverse=True)[1]
    place = bn.Group("place", size=4, times=30.0 * np.arange(epochs))
    ambiguity = bn.Ambiguity(count=passes.max() + 1)
    neq, geometry = bn.NormalEquations(place, ambiguity), random.normal(size=(len(epoch), 4))
    neq.observe(random.normal(size=len(epoch)), place.at(epoch, geometry), ambiguity.at(passes))
    neq.observe(random.normal(size=len(epoch)), place.at(epoch, geometry), sigma=100)
    return neq


def levelling_lines(junctions: int = 100, between: int = 150) -> np.ndarray:
    ends = nets.delaunay(junctions)
    inner = junctions + np.arange(ends.shape[1] * between).reshape(-1, between)
    lines = np.column_stack([ends[0], inner, ends[1]])
    return np.array([lines[:, :-1].ravel(), lines[:, 1:].ravel()])


def _net(graph: Callable[..., np.ndarray], *sizes: int) -> bn.NormalEquations:
    return problems.differences(partial(graph, *sizes)).equations()


PROBLEMS: dict[str, tuple[Callable[[], bn.NormalEquations], str]] = {
    "day": (lambda: problems.real_day().equations(), "rapid"),
    "kinematic day": (kinematic_day, "sweep place carry ambiguity; solve"),
    "levelling lines": (partial(_net, levelling_lines), "auto"),
    "triangles": (partial(_net, nets.delaunay, 40_000), "auto"),
    "grid": (partial(_net, nets.lattice, 150, 150), "auto"),
    "pose graph": (lambda: problems.PROBLEMS["sphere"]().equations(), "auto"),
}


def run(*, quick: bool) -> dict:
    with threadpool_limits(1):
        seconds = 0.5 if quick else 2
        found = {name: _measure(make(), plan, seconds) for name, (make, plan) in PROBLEMS.items()}
    return {"problems": found}


def _measure(neq: bn.NormalEquations, plan: str, seconds: float) -> dict:
    """Seconds for the first solve, for one by its schedule, and to generate the kernels."""

    def analyze(shaped: bool) -> bn.Schedule:
        with mock.patch.object(tape, "gets_shapes", lambda stages: shaped):
            return bn.analyze(neq, plan)

    def first(shaped: bool) -> None:
        analyze(shaped).solve(neq)

    ways = {"general": False, "generated": True}
    jobs = {("first", way): Job(partial(first, shaped)) for way, shaped in ways.items()}
    jobs |= {("again", way): Job(partial(analyze(ways[way]).solve, neq)) for way in ways}
    for job in jobs.values():
        job.call()
    times = samples(jobs, seconds=seconds, rounds=15, least=5)
    result: dict = {
        work: {way: statistics.median(times[work, way]) for way in ways}
        for work in ("first", "again")
    }

    generated.kernels.cache_clear(), generated.tile_kernels.cache_clear()
    with mock.patch.object(generator, "_addresses", {}), mock.patch.object(cache, "read") as read:
        read.return_value, start = None, time.perf_counter()
        jobs["again", "generated"].call()
        result["generating"] = time.perf_counter() - start - result["again"]["generated"]
    return result | {"sweeps": plan != "auto"}

"""The engine with and without generated kernels, whatever `gets_shapes` would choose."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np

import blocknorm as bn
from benchmarks import nets, problems
from benchmarks.timing import Job, Threads, samples
from blocknorm.analysis import tape
from blocknorm.model import products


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


PROBLEMS: dict[str, tuple[Callable[[], bn.NormalEquations], str]] = {
    "day": (lambda: problems.real_day().equations(), "rapid"),
    "kinematic day": (kinematic_day, "sweep place carry ambiguity; solve"),
    "triangles": (lambda: problems.differences(partial(nets.delaunay, 40_000)).equations(), "auto"),
    "pose graph": (lambda: problems.PROBLEMS["sphere"]().equations(), "auto"),
}


def run(*, quick: bool) -> dict:
    """Seconds for a solve by a schedule, and for the assembly of the day."""
    rivals, seconds = {}, 0.5 if quick else 2
    for name, (make, plan) in PROBLEMS.items():
        neq = make()
        rivals[name] = [
            partial(_analyzed(neq, plan, shaped).solve, neq) for shaped in (False, True)
        ]
    day = problems.real_day().equations
    again = partial(day, like=day())
    rivals["assembly"] = [mock.patch.object(products, "MANY_ROWS", np.inf)(again), again]
    found = {}
    for name, (general, generated) in rivals.items():
        jobs = {"general": Job(general, Threads(1)), "generated": Job(generated, Threads(1))}
        for _ in range(3):  # by then they are generated
            generated()
        times = samples(jobs, seconds=seconds, rounds=15, least=5)
        found[name] = {way: statistics.median(each) for way, each in times.items()}
    return {"problems": found, "sweeps": [n for n, (_, plan) in PROBLEMS.items() if plan != "auto"]}


def _analyzed(neq: bn.NormalEquations, plan: str, shaped: bool) -> bn.Schedule:
    with mock.patch.object(tape, "gets_shapes", lambda stages: shaped):
        return bn.analyze(neq, plan)

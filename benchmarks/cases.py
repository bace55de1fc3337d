"""The cases of the suite, and how one is run."""

from __future__ import annotations

import importlib
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from types import MappingProxyType
from typing import NamedTuple
from unittest import mock

from benchmarks import (
    answers,
    frames,
    growth,
    hardware,
    integers,
    paper,
    plans,
    scaling,
    shapes,
    solving,
    startup,
    surveying,
    targets,
    uses,
)

# As on a laptop without AVX-512, for our kernels and for every BLAS.
AVX2 = {
    "BLOCKNORM_PROCESSOR": "avx2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
}


class Case(NamedTuple):
    run: Callable[..., dict]
    targets: Callable[[dict], Iterator[targets.Target]]
    environment: Mapping[str, str] = MappingProxyType({})


def _standalone(module: str, *, quick: bool) -> dict:
    """These have one size only."""
    return importlib.import_module(f"benchmarks.{module}").run()


CASES = {
    "day": Case(partial(solving.day, "day", all_peers=True), targets.day),
    "simulated-day": Case(partial(solving.day, "simulated-day"), targets.day),
    "day-avx2": Case(partial(solving.day, "day"), targets.other_day, AVX2),
    "three-gnss": Case(partial(solving.day, "three-gnss"), targets.other_day),
    "ladybug": Case(partial(solving.run, "ladybug"), targets.ladybug),
    "network": Case(partial(solving.run, "network"), targets.network),
    "intel": Case(partial(solving.run, "intel"), targets.pose_graph),
    "city": Case(partial(solving.run, "city"), targets.pose_graph),
    "sphere": Case(partial(solving.run, "sphere"), targets.pose_graph),
    "czech": Case(partial(solving.run, "czech"), targets.pose_graph),
    "levelling": Case(partial(solving.run, "levelling"), targets.large_graph),
    "volume": Case(partial(solving.run, "volume"), targets.large_graph),
    "cores": Case(solving.cores, targets.cores),
    "dense": Case(partial(solving.run, "dense"), targets.dense),
    "durations": Case(solving.durations, targets.durations),
    "paper": Case(paper.run, targets.paper),
    "plans": Case(plans.run, targets.plans),
    "shapes": Case(shapes.run, targets.shapes),
    "startup": Case(startup.run, targets.startup),
    "orbit": Case(partial(_standalone, "orbit"), targets.orbit),
    "sinex": Case(partial(_standalone, "sinex"), targets.sinex),
    "surveying": Case(surveying.run, targets.surveying),
    "answers": Case(answers.run, targets.answers),
    "uses": Case(uses.run, targets.uses),
    "frames": Case(frames.run, targets.frames),
    "integers": Case(integers.run, targets.integers),
    "growth": Case(growth.run, targets.growth),
    "scaling": Case(scaling.run, targets.scaling),
}


def run_apart(name: str, *, quick: bool) -> dict:
    """In a process of its own, so that no case inherits another's memory or threads."""
    start = time.perf_counter()
    with (
        mock.patch.dict(os.environ, CASES[name].environment),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        result = pool.submit(CASES[name].run, quick=quick).result()
    judged = [each._asdict() | {"met": each.met} for each in CASES[name].targets(result)]
    about = {"quick": quick, "case_seconds": time.perf_counter() - start}
    return result | about | {"targets": judged, "hardware": hardware.describe()}

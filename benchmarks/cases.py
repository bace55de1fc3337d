"""The cases of the suite, and how one is run."""

from __future__ import annotations

import importlib
import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

from benchmarks import growth, hardware, paper, scaling, solving, startup, targets


class Case(NamedTuple):
    run: Callable[..., dict]
    targets: Callable[[dict], Iterator[targets.Target]]


def _standalone(module: str, *, quick: bool) -> dict:
    """These have one size only."""
    return importlib.import_module(f"benchmarks.{module}").run()


CASES = {
    "day": Case(partial(solving.run, "day"), targets.day),
    "ladybug": Case(partial(solving.run, "ladybug"), targets.ladybug),
    "network": Case(partial(solving.run, "network"), targets.network),
    "intel": Case(partial(solving.run, "intel"), targets.pose_graph),
    "sphere": Case(partial(solving.run, "sphere"), targets.pose_graph),
    "dense": Case(partial(solving.run, "dense"), targets.dense),
    "durations": Case(solving.durations, targets.durations),
    "paper": Case(paper.run, targets.paper),
    "startup": Case(startup.run, targets.startup),
    "orbit": Case(partial(_standalone, "orbit"), targets.orbit),
    "sinex": Case(partial(_standalone, "sinex"), targets.sinex),
    "growth": Case(growth.run, targets.growth),
    "scaling": Case(scaling.run, targets.scaling),
}


def run_apart(name: str, *, quick: bool) -> dict:
    """In a process of its own, so that no case inherits another's memory or threads."""
    start = time.perf_counter()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(CASES[name].run, quick=quick).result()
    judged = [each._asdict() | {"met": each.met} for each in CASES[name].targets(result)]
    about = {"quick": quick, "case_seconds": time.perf_counter() - start}
    return result | about | {"targets": judged, "hardware": hardware.describe()}

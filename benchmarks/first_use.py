"""Use every kernel once, and print how long Numba spent compiling. For a fresh process."""

from __future__ import annotations

import importlib
import json
import pkgutil
import tempfile
from functools import partial
from pathlib import Path

from blocknorm.compiled.jit import Compiled
from numba.core import event

import blocknorm as bn
from benchmarks import frames, nets, orbit, problems


def rapid_plan() -> None:
    bn.solve(problems.real_day().equations(), "rapid").std("pulse")


def other_plans() -> None:
    arc = problems.simulated(1).equations()
    for plan in "rapid", "literal", "conventional", "superlu", "eliminate ambiguity; solve":
        solution = bn.solve(arc, plan, refine=True)
        solution.redundancy("phase")
        solution.covariance("initial_state")
    bn.solve(bn.orbit.simulate(hours=24, coordinates="initial").equations(), "rapid")
    for plan in "cholmod_sparse", "superlu_sparse":
        bn.solve(arc, plan)
    for problem in problems.gnss_network(12, 12), problems.PROBLEMS["sphere"]():
        bn.solve(problem.equations()).columns()
    bn.solve(problems.differences(partial(nets.lattice, 80, 80)).equations(), "solve by dissection")


def integers() -> None:
    bn.integer_least_squares([0.1], [[1.0]])


def frame() -> None:
    with tempfile.TemporaryDirectory() as folder:
        bn.combine_solutions(frames.write_week(Path(folder), week, 20) for week in range(3))


def real_orbit() -> None:
    orbit.determine(hours=1)


def unused_kernels() -> list[str]:
    """The kernels that all this did not reach, and whose compilation is therefore not counted."""
    modules = (each.name for each in pkgutil.walk_packages(bn.__path__, "blocknorm."))
    return sorted(
        f"{module}.{name}"
        for module in modules
        for name, value in vars(importlib.import_module(module)).items()
        if isinstance(value, Compiled)
        and value.__module__ == module
        and value.kind == "kernel"
        and not any(each.signatures for each in value.dispatchers.values())
    )


if __name__ == "__main__":
    seconds = {}
    for work in rapid_plan, other_plans, integers, frame, real_orbit:
        with event.install_listener("numba:compile", event.TimingListener()) as timer:
            work()
        seconds[work.__name__] = timer.duration if timer.done else 0.0
    package = str(Path(bn.__file__).resolve())
    print(json.dumps({"seconds": seconds, "unused_kernels": unused_kernels(), "package": package}))

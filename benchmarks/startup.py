"""Whole processes, from a wheel that is built and installed here, with no cache to write to."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import blocknorm as bn
from benchmarks.problems import real_day
from benchmarks.timing import Job, medians

ROOT = Path(__file__).resolve().parent.parent
SOLVE = """import sys, blocknorm as bn
assert "installed" in bn.__file__
solution = bn.solve(bn.load("day.bneq"), "rapid")
[solution.std(group) for group in solution.groups]
assert not {"numba", "llvmlite"} & {*sys.modules}
"""
COMMANDS = {
    "importing SciPy": ["-c", "import scipy.sparse, scipy.linalg"],
    "load and solve": ["-c", SOLVE],
    "blocknorm solve": ["-m", "blocknorm", "solve", "day.bneq"],
    "blocknorm --help": ["-m", "blocknorm", "--help"],
}


def run(*, quick: bool) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bn.save(real_day().equations(), folder / "day.bneq")
        building = _python(folder, "-m", "pip", "install", "--no-deps", "-t", "installed", ROOT)
        _python(folder, *COMMANDS["importing SciPy"])
        first = _python(folder, *COMMANDS["load and solve"])
        jobs = {key: Job(partial(_python, folder, *each)) for key, each in COMMANDS.items()}
        seconds = medians(jobs, seconds=0, least=2 if quick else 7)
    return {"building_seconds": building, "process_seconds": seconds | {"the very first": first}}


def _python(folder: Path, *arguments: object) -> float:
    variables = {"PYTHONPATH": str(folder / "installed"), "PYTHONDONTWRITEBYTECODE": "1"}
    if "pip" not in arguments:
        variables["XDG_CACHE_HOME"] = str(folder / "day.bneq")  # which is no folder
    command, start = [sys.executable, *map(str, arguments)], time.perf_counter()
    subprocess.run(
        command, cwd=folder, env=os.environ | variables, stdout=subprocess.PIPE, check=True
    )
    return time.perf_counter() - start

"""Start-up: compiling, a whole process on the real day, and `--help`."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import blocknorm as bn
from benchmarks.problems import DATA, real_day
from benchmarks.timing import Job, medians

ROOT = Path(__file__).resolve().parent.parent
FIRST = "import blocknorm as bn; bn.solve(bn.orbit.simulate().equations(), 'rapid').std('orbit')"
SOLVE = "import sys, blocknorm as bn; bn.solve(bn.load(sys.argv[1]), 'rapid')"


def run(*, quick: bool) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        day, cache = folder / "day.bneq", {"NUMBA_CACHE_DIR": str(folder / "cache")}
        bn.save(real_day().equations(), day)
        start = time.perf_counter()
        _python(ROOT, {"NUMBA_CACHE_DIR": str(folder / "first")}, "-c", FIRST)
        first_answer = time.perf_counter() - start
        compiling = {"empty cache": _cold_and_warm(ROOT, cache)}
        if not quick:
            home = {"NUMBA_CACHE_DIR": "", "HOME": name, "XDG_CACHE_HOME": name}
            compiling["read-only package"] = _cold_and_warm(_read_only(folder / "copy"), home)
        commands = {
            "load and solve": ["-c", SOLVE, day],
            "blocknorm solve": ["-m", "blocknorm", "solve", day],
            "blocknorm --help": ["-m", "blocknorm", "--help"],
        }
        jobs = {key: Job(partial(_python, ROOT, cache, *each)) for key, each in commands.items()}
        seconds = medians(jobs, seconds=0, least=1 if quick else 5)
    return {
        "first_answer_seconds": first_answer,
        "compiling": compiling,
        "process_seconds": seconds,
    }


def _cold_and_warm(root: Path, variables: dict[str, str]) -> dict:
    use = partial(_python, root, variables, "-m", "benchmarks.first_use")
    cold, warm = json.loads(use()), json.loads(use())
    assert Path(cold.pop("package")).is_relative_to(root.resolve())
    return cold | {"seconds_when_cached": sum(warm["seconds"].values())}


def _read_only(root: Path) -> Path:
    """A copy of the code in which no cache can be made, not even by the superuser."""
    for package in "blocknorm", "benchmarks":
        ignored = shutil.ignore_patterns("__pycache__", "results")
        shutil.copytree(ROOT / package, root / package, ignore=ignored)
    for marker in [*root.rglob("__init__.py")]:
        marker.with_name("__pycache__").touch()
    return root


def _python(folder: Path, variables: dict[str, str], *arguments: object) -> bytes:
    environment = os.environ | variables | {"BLOCKNORM_DATA": str(DATA.resolve())}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, check=True
    ).stdout

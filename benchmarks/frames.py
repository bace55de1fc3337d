"""Combining a series of weekly SINEX files, against reading them and inverting their matrices."""

from __future__ import annotations

import multiprocessing
import resource
import statistics
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import blocknorm as bn
from benchmarks.problems import DATA

EPOCH = np.datetime64("2020-01-01")
OPTIONS = {
    "plain": {"epoch": EPOCH},
    "variances": {"epoch": EPOCH, "variances": True},
}


def write_week(folder: Path, week: int, stations: int = 200) -> Path:
    """With a full covariance, and constraints that can be removed. It lacks a few sites."""
    rng = np.random.default_rng(0)
    up, velocity = rng.normal(size=(2, stations + 10, 3))
    apriori = (6.371e6 * up / np.linalg.norm(up, axis=1, keepdims=True)).round(3)
    rng = np.random.default_rng(week + 1)
    seen, n = np.sort(rng.permutation(len(up))[:stations]), 3 * stations
    labels, times = [f"S{k:03}" for k in seen], [EPOCH + 7 * week] * stations
    station = bn.Stations(labels=labels, times=times, apriori=apriori[seen], units="m")
    A = 1e3 * (np.eye(n) + rng.normal(size=(n, n)) / (3 * n**0.5))
    y = 0.02 * velocity[seen] * 7 * week / 365.25 + rng.normal(0, 0.005, 3)
    neq = bn.NormalEquations(station)
    neq.observe(A @ y.ravel() + rng.uniform(1, 4) * rng.normal(size=n), station.design(A))
    neq.constrain(station, sigma=1.0)
    bn.save(bn.solve(neq, sigma0=1), path := folder / f"{week:04}.snx")
    path.write_text(path.read_text().partition("+SOLUTION/MATRIX_APRIORI")[0] + _constraints(n))
    return path


def _constraints(n: int) -> str:
    """As a diagonal, which is how published files have them."""
    lines = "".join(f"{k:6}{k:6} {1:21.14E}\n" for k in range(1, n + 1))
    return f"+SOLUTION/MATRIX_APRIORI L COVA\n{lines}-SOLUTION/MATRIX_APRIORI L COVA\n%ENDSNX\n"


def _timed(files: list[Path], name: str) -> tuple[float, int]:
    bn.combine_solutions(files[:9], **OPTIONS["variances"])  # so that imports are not counted
    start = time.perf_counter()
    if name == "reading":
        with threadpool_limits(1):  # its best setting
            for file in files:
                bn.load(file)
    else:
        frame = bn.combine_solutions(files, **OPTIONS[name])
        velocity = frame.solution.estimate("velocity")
        assert 0.015 < velocity.std() < 0.025 and frame.residuals["up"].std() < 4
    return time.perf_counter() - start, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _igs(folder: Path) -> tuple[float, int]:
    """Three weeks over 17 years with the IGN's breaks, which make 1,021 positions."""
    warnings.simplefilter("ignore", bn.BlocknormWarning)  # most stations are seen too briefly
    start = time.perf_counter()
    weeks = [bn.load(path, matrix="diagonal") for path in sorted(folder.glob("igs*_wocov.snx.gz"))]
    frame = bn.combine_solutions(
        [folder / "igs03P1251.snx.gz", *weeks], epoch=2010, discontinuities=folder / "soln.snx.gz"
    )
    assert frame.solution.groups[0].count == 1021
    return time.perf_counter() - start, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _in_a_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def run(*, quick: bool) -> dict:
    runs = {name: [] for name in ("reading", *OPTIONS)}
    with tempfile.TemporaryDirectory() as folder:
        files = [write_week(Path(folder), week) for week in range(60 if quick else 300)]
        for name in [*runs] * (1 if quick else 3):
            runs[name].append(_in_a_new_process(_timed, files, name))
    runs["igs"] = [_in_a_new_process(_igs, DATA / "frames") for _ in range(1 if quick else 3)]
    return {
        "files": len(files),
        "seconds": {name: statistics.median(t for t, _ in each) for name, each in runs.items()},
        "peak_bytes": {name: max(peak for _, peak in each) for name, each in runs.items()},
    }

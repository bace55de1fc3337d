"""The orbit of GRACE-A on 2007-03-21, from the receiver's file: accuracy, time and memory.

Run as `python -m benchmarks.orbit`. The files are found through BLOCKNORM_DATA.
"""

from __future__ import annotations

import importlib.util
import json
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import blocknorm as bn

DATA = Path(os.environ.get("BLOCKNORM_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
MIDNIGHT = np.datetime64("2007-03-21")
DAYS = {
    "6-minute pulses": {"pulse_minutes": 6},
    "1-minute pulses": {"pulse_minutes": 1},
    "accelerations": {"dynamics": "accelerations"},
    "kinematic": {"dynamics": "kinematic"},
    "no pattern": {"pattern": False},
    "no empirical accelerations": {"empirical": False},
    "no clock file": {"clk": None},
}


def determine(**options) -> bn.orbit.DeterminedOrbit:
    folder = DATA / "grace-a"
    files = {
        "sp3": folder / "cod14193.sp3.gz",
        "clk": folder / "cod14193.clk.gz",
        "antex": folder / "igs05_1402.atx.gz",
        "gravity": folder / "ITU_GRACE16.gfc.gz",
        "reference": folder / "GRAA_07_080.sp3.gz",
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(shortened|coarse)", bn.BlocknormWarning)
        return bn.orbit.determine(
            folder / "graa0800.07o.gz", antenna_offset=(0.413, 0, 0), **files | options
        )


def real_arc(hours: float, pulse_minutes: float) -> bn.NormalEquations:
    """The last normal equations of the day's first hours, with the paper's parameters only."""
    return determine(
        hours=hours, pulse_minutes=pulse_minutes, empirical=False, pattern=False
    ).equations


def whole_day(options: dict) -> dict:
    """Meant for a fresh process, so that imports count and the peak memory is this run's."""
    start = time.perf_counter()
    summary = determine(**options).summary
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": time.perf_counter() - start,
        "peak_bytes": peak if sys.platform == "darwin" else 1024 * peak,
        "stage_seconds": summary["seconds"],
        "rms_3d": summary["reference"]["rms_3d"],
        "coverage": summary["reference"].get("coverage", 1.0),
        **{key: summary[key] for key in ("phase_rms", "phases_kept", "sigma0", "iterations")},
    }


def distance_between_plans(hours: float) -> dict:
    """How far each plan's orbit ever is from the rapid plan's, in metres, with 1-minute pulses."""
    plans = ["conventional", *(["cholmod"] if importlib.util.find_spec("sksparse") else [])]
    rapid, *others = (determine(hours=hours, pulse_minutes=1, plan=p) for p in ["rapid", *plans])
    return {
        plan: float(np.linalg.norm(other.positions - rapid.positions, axis=1).max())
        for plan, other in zip(plans, others, strict=True)
    }


def overlaps(**options) -> float:
    """The 3D RMS, in metres, between arcs of up to half a day that overlap by two hours."""
    differences, hour = [], np.timedelta64(1, "h")
    for middle in 6, 9, 12, 15, 18:
        first = max(middle - 11, 0)
        a = determine(start=MIDNIGHT + first * hour, hours=middle + 1 - first, **options)
        b = determine(start=MIDNIGHT + (middle - 1) * hour, hours=12, **options)
        _, i, j = np.intersect1d(a.times, b.times, return_indices=True)
        differences.append(a.positions[i] - b.positions[j])
    return float(np.sqrt(3 * np.mean(np.vstack(differences) ** 2)))


def run() -> dict:
    # A child of this process would inherit its peak memory; one of a fork server does not.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [[*pool.map(whole_day, DAYS.values())] for _ in range(4)][1:]  # the first compiles
    middle = (sorted(each, key=lambda day: day["seconds"])[1] for each in zip(*runs, strict=True))
    days = dict(zip(DAYS, middle, strict=True))
    halves = {name: overlaps(**DAYS[name]) for name in ("6-minute pulses", "no pattern")}
    return {
        "day": days,
        "overlaps": halves,
        "plans": {f"{h} h": distance_between_plans(h) for h in (4, 8)},
    }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))

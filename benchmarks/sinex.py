"""Time and peak memory of reading a dense SINEX file of 3,000 parameters."""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

import blocknorm as bn

# A fresh process for each reading, since a process never forgets its peak. On Linux ru_maxrss
# would start from the parent's.
READER = """
import json, re, resource, sys, time
import blocknorm as bn
bn.load
start = time.perf_counter()
bn.load(sys.argv[1])
seconds = time.perf_counter() - start
if sys.platform == "linux":
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak]))
"""


def network(stations):
    rng, n = np.random.default_rng(0), 3 * stations
    group = bn.Stations(
        labels=[f"{k:04}" for k in range(stations)],
        components=["x", "y", "z"],
        times=np.full(stations, np.datetime64("2024-01-01T12:00:00")),
        apriori=rng.uniform(-6e6, 6e6, (stations, 3)),
        units="m",
    )
    A = rng.normal(size=(50, n))
    N, x = 1e6 * (A.T @ A + 50 * np.eye(n)), rng.normal(0, 0.01, n)
    neq = bn.NormalEquations(group)
    neq.add_normals({(group, group): N}, {group: N @ x}, lpl=x @ N @ x + 9 * n, count=10 * n)
    return neq


def measure(content, repeats):
    with tempfile.TemporaryDirectory() as folder:
        path = os.path.join(folder, "dense.snx")
        start = time.perf_counter()
        bn.save(content, path)
        writing, size = time.perf_counter() - start, os.path.getsize(path)
        command = [sys.executable, "-c", READER, path]
        runs = [json.loads(subprocess.check_output(command)) for _ in range(repeats)]
    peak = max(peak for _, peak in runs)
    return {
        "file_bytes": size,
        "write_seconds": writing,
        "read_seconds": min(seconds for seconds, _ in runs),
        "peak_bytes": peak,
        "peak_over_file": peak / size,
    }


def run(stations=1000, repeats=3):
    """Reading is the best of `repeats`; the peak is the whole process's, imports included."""
    neq = network(stations)
    return {
        "parameters": neq.unknowns,
        "normal_equations": measure(neq, repeats),
        "covariance": measure(bn.solve(neq), repeats),
    }


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))

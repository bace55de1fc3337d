"""The machine and the software that the figures belong to."""

from __future__ import annotations

import importlib.metadata
import platform
import re
from pathlib import Path

import psutil
import threadpoolctl

from benchmarks.timing import CORES

_PACKAGES = "blocknorm", "numpy", "scipy", "scikit-sparse", "gtsam"


def describe() -> dict:
    """Call it once the peers are imported, so that their BLAS is listed too."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    keys = "prefix", "version", "architecture", "num_threads"
    return {
        "processor": model[1] if model else platform.processor(),
        "avx512": cpuinfo.exists() and "avx512f" in cpuinfo.read_text(),
        "cores": CORES,
        "memory_bytes": psutil.virtual_memory().total,
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "packages": {name: importlib.metadata.version(name) for name in _PACKAGES},
        "thread_pools": [
            {k: each.get(k) for k in keys} for each in threadpoolctl.threadpool_info()
        ],
    }

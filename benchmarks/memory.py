"""The peak memory of a call, beyond what the process held before it."""

from __future__ import annotations

import ctypes
import gc
import platform
import re
import tracemalloc
from collections.abc import Callable
from pathlib import Path


def allocated(call: Callable[[], object]) -> int:
    """Bytes in Python objects and NumPy arrays. That is all of ours: kernels allocate nothing."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def resident(call: Callable[[], object]) -> int | None:
    """Bytes in pages that were touched, by whatever library. None except on Linux with glibc."""
    if platform.libc_ver()[0] != "glibc":
        return None
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # else the call would reuse freed pages unseen
    try:
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    except OSError:
        return None
    before = _status("VmRSS")
    call()
    return _status("VmHWM") - before


def _status(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

"""The peak memory of a call, beyond what the process held before it."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import re
import sys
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
    """Bytes in pages that were touched, by whatever library. Only Linux tells."""
    before = None
    if sys.platform == "linux":
        gc.collect(1)
        with contextlib.suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)  # else the call would reuse freed pages unseen
            Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
            before = _status("VmRSS")
    call()
    return None if before is None else max(_status("VmHWM") - before, 0)


def _status(field: str) -> int:
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    return 1024 * int(found[1])  # type: ignore[index]

"""How much memory there is."""

from __future__ import annotations

import contextlib
import math
from numbers import Real
from pathlib import Path

from blocknorm.errors import InputError

_SURELY = 2**26  # bytes that need no asking


def allowed_bytes(needed: float, memory_limit: float | None = None) -> float:
    """The lesser of the caller's limit and what is free. Small needs skip asking the system."""
    if memory_limit is not None and not (isinstance(memory_limit, Real) and memory_limit > 0):
        raise InputError(f"memory_limit must be a positive number of bytes, not {memory_limit!r}")
    limit = math.inf if memory_limit is None else float(memory_limit)
    if needed <= _SURELY:
        return limit
    import psutil

    with contextlib.suppress(OSError, ValueError):  # a container's own limit, if there is one
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit, psutil.virtual_memory().available)

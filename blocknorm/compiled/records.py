"""Arrays of records, the structures that kernels read and write."""

from __future__ import annotations

from typing import Any

import numpy as np

Record = Any  # in kernels, fields read like attributes
Records = np.ndarray


def record(wide: str, narrow: str) -> np.dtype:
    """A record of named 64-bit and 32-bit integers."""
    fields = [(name, np.int64) for name in wide.split()]
    return np.dtype(fields + [(name, np.int32) for name in narrow.split()], align=True)

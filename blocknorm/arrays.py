"""The names of arrays in annotations."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[Any]  # of 32 or 64 bits
Records = np.ndarray
Record = Any  # one of those. In kernels, its fields read like attributes


def record(wide: str, narrow: str) -> np.dtype:
    """A record of named 64-bit and 32-bit integers."""
    fields = [(name, np.int64) for name in wide.split()]
    return np.dtype(fields + [(name, np.int32) for name in narrow.split()], align=True)

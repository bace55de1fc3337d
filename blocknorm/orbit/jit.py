"""How the orbit kernels are compiled."""

from collections.abc import Callable

import numba


def kernel(function: Callable) -> Callable:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")

"""How the orbit kernels are compiled."""

from collections.abc import Callable

import numba


def kernel(function: Callable) -> Callable:
    """Compile on first use, and keep the result on disk if any cache folder is writable."""
    # Numba's cache does not record whether bounds were checked, so such builds stay out of it.
    cache = not numba.config.BOUNDSCHECK  # type: ignore[attr-defined]
    try:
        return numba.njit(function, cache=cache, nogil=True, error_model="numpy")
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")

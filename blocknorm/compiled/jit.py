"""How kernels are compiled.

Kernels allocate nothing: their Python callers hand them every array. That lets us turn off
Numba's reference counting, which would otherwise cost more than the arithmetic on small fronts.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba import extending, types
from numpy.typing import NDArray

from blocknorm.compiled.pipeline import Pipeline

Floats = NDArray[np.float64]
Ints = NDArray[Any]  # of 32 or 64 bits
Function = TypeVar("Function", bound=Callable[..., Any])


# To a type checker, the first argument of an intrinsic would seem to be the caller's to give.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic
_njit: Any = numba.njit

_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": Pipeline,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: on first use, cached, and free of the GIL."""
    return _cached(function, _OPTIONS)


def array_kernel(function: Function) -> Function:
    """Like `kernel`, for a function that makes arrays or slices, and so needs Numba's defaults."""
    return _cached(function, {"error_model": "numpy"})


def _cached(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.BOUNDSCHECK:  # type: ignore[attr-defined]
        function.__qualname__ += "_checked"  # the cache goes by name, and must keep both builds
    try:
        dispatcher = _njit(function, cache=True, nogil=True, **options)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return _njit(function, nogil=True, **options)
    # Numba notices a change in the kernel's own file, but not in the routines that it calls.
    index = dispatcher._cache._cache_file
    index._source_stamp = index._source_stamp, _routines_stamp()
    return dispatcher


@cache
def _routines_stamp() -> float:
    package = Path(__file__).parent.parent
    files = (
        file for name in ("compiled", "analysis", "engine") for file in package.glob(f"{name}/*.py")
    )
    return max((file.stat().st_mtime for file in files), default=0.0)


def routine(function: Function, **options: bool) -> Function:
    """Mark a function that only kernels call."""
    dispatcher = _njit(function, no_cpython_wrapper=True, **_OPTIONS, **options)
    template = dispatcher.get_call_template

    # Numba would compile it again for each constant argument and each width of integer.
    def widened(args: Any, keywords: Any) -> Any:
        args = [types.int64 if isinstance(a, types.Integer) else types.unliteral(a) for a in args]
        return template(tuple(args), keywords)

    dispatcher.get_call_template = widened
    return dispatcher


def inline(function: Function) -> Function:
    """Mark a routine so short that a call would cost more than its body."""
    return routine(function, forceinline=True)

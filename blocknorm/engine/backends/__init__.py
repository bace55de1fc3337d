"""Solvers for what a tape leaves, one to a file."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import scipy.sparse as sp

from blocknorm.analysis.tasks import BLAS_WIDTH
from blocknorm.compiled.threads import blas_in_one_thread
from blocknorm.engine.backends.base import Breakdown, Factor, Noise, failure_as_breakdown
from blocknorm.engine.backends.custom import CustomFactor
from blocknorm.engine.backends.dense import DenseFactor
from blocknorm.engine.backends.library_factor import LibraryFactor
from blocknorm.engine.remainder import Remainder
from blocknorm.errors import import_extra
from blocknorm.stopwatch import phase

__all__ = [
    "Breakdown",
    "Factor",
    "Noise",
    "check_installed",
    "factor_remainder",
    "factor_sparse",
    "failure_as_breakdown",
]


def check_installed(backend: Any) -> None:
    if backend == "cholmod":
        import_extra("sksparse.cholmod", "cholmod")


def factor_remainder(remainder: Remainder, backend: Any) -> Factor:
    """Factor with a backend given by name or as a user's object. The remainder is used up."""
    if backend in (None, "auto", "dense") or not remainder.size:
        alone = remainder.between_tasks and remainder.size < BLAS_WIDTH
        with blas_in_one_thread() if alone else nullcontext():
            return DenseFactor(remainder.lower())
    with phase("conversion"):
        return factor_sparse(remainder.sparse(), backend)


def factor_sparse(N: sp.csc_array, backend: Any) -> Factor:
    return LibraryFactor(backend, N) if isinstance(backend, str) else CustomFactor(backend, N)

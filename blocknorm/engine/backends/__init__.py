"""Solvers for what a tape leaves, one to a file."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

from blocknorm.analysis.tasks import BLAS_WIDTH
from blocknorm.compiled.threads import blas_in_one_thread
from blocknorm.engine.backends.base import Breakdown, Factor
from blocknorm.engine.backends.custom import CustomFactor
from blocknorm.engine.backends.dense import DenseFactor
from blocknorm.engine.backends.library_factor import LibraryFactor
from blocknorm.engine.remainder import Remainder
from blocknorm.errors import import_extra

__all__ = ["Breakdown", "Factor", "check_installed", "factor_remainder"]


def check_installed(backend: Any) -> None:
    if backend == "cholmod":
        import_extra("sksparse.cholmod", "cholmod")


def factor_remainder(remainder: Remainder, backend: Any) -> Factor:
    """Factor with a backend given by name or as a user's object. The remainder is used up."""
    if backend in (None, "auto", "dense") or not remainder.size:
        alone = remainder.between_tasks and remainder.size < BLAS_WIDTH
        with blas_in_one_thread() if alone else nullcontext():
            return DenseFactor(remainder.lower())
    if isinstance(backend, str):
        return LibraryFactor(backend, remainder.sparse())
    return CustomFactor(backend, remainder.sparse())

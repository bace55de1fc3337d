"""Solvers for what a tape leaves, one to a file."""

from __future__ import annotations

from typing import Any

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
        return DenseFactor(remainder.lower())
    if isinstance(backend, str):
        return LibraryFactor(backend, remainder.sparse())
    return CustomFactor(backend, remainder.sparse())

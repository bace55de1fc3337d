"""`load` and `save`, which choose the format and import its module."""

from __future__ import annotations

from blocknorm.files import PathLike, read_bytes
from blocknorm.formats import bneq
from blocknorm.model.equations import NormalEquations


def load(path: PathLike) -> NormalEquations:
    """Read normal equations from a `.bneq` file."""
    return bneq.read(read_bytes(path), path)


def save(neq: NormalEquations, path: PathLike) -> None:
    """Write normal equations to a `.bneq` file."""
    bneq.write(neq, path)

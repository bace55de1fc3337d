"""How a kernel gets at one array of a tuple, from its record. The array is flat."""

from __future__ import annotations

from typing import Any

from blocknorm.arrays import Record
from blocknorm.compiled.kernel import instruction
from blocknorm.compiled.signature import Floats1D, Ints1D


@instruction
def floats_of(code: Any, record: Record) -> Floats1D:
    return code.array("Floats1D", record)


@instruction
def ints_of(code: Any, record: Record) -> Ints1D:
    return code.array("Ints1D", record)

"""Handing any number of arrays to a kernel, without copying them into one."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from blocknorm.arrays import Floats, Records, record
from blocknorm.compiled.kernel import instruction

ARRAY = record("address length height width", "")
Arrays = Annotated[Records, ARRAY, 1]


def address_of(array: np.ndarray) -> int:
    try:  # in a fifth of the time
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    except (TypeError, ValueError):  # it is read-only, or empty
        return array.__array_interface__["data"][0]


class ArrayTable:
    """Stacks of matrices, and a table of where they lie. The table is good while this lives."""

    def __init__(self, arrays: Sequence[Floats]) -> None:
        self.arrays = [np.ascontiguousarray(each, np.float64) for each in arrays]
        self.table = np.array([(address_of(a), a.size, *a.shape[1:]) for a in self.arrays], ARRAY)

    def __reduce__(self) -> tuple[type, tuple[list[Floats]]]:
        return ArrayTable, (self.arrays,)  # addresses do not survive a copy


@instruction
def array_at(code: Any, address: int, length: int) -> Floats:
    """The flat array of doubles at an address."""
    return code.array(address, length)

"""Handing any number of arrays to a kernel, without copying them into one."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types

from blocknorm.compiled.jit import Floats, intrinsic
from blocknorm.compiled.records import record

ARRAY = record("address length height width", "")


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


@intrinsic
def array_at(typing: Any, address: Any, length: Any) -> Any:
    """The flat array of doubles at an address."""
    flat = types.float64[::1]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, eight = (
            context.make_array(flat)(context, builder),
            context.get_constant(types.intp, 8),
        )
        data = builder.inttoptr(args[0], array.data.type)
        context.populate_array(
            array, data=data, shape=[args[1]], strides=[eight], itemsize=eight, meminfo=None
        )
        return array._getvalue()

    return flat(types.int64, types.int64), emit

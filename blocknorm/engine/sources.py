"""Handing any number of arrays to a kernel, without copying them into one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from blocknorm.compiled.jit import Floats
from blocknorm.plan.records import Records, record

SOURCE = record("address length height width", "")


def table_of(arrays: Sequence[Floats]) -> Records:
    """Where stacks of matrices lie. The caller keeps them alive while kernels use the table."""
    assert all(a.flags.c_contiguous and a.dtype == np.float64 for a in arrays)
    return np.array([(a.ctypes.data, a.size, *a.shape[1:]) for a in arrays], SOURCE)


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

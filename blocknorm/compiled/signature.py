"""The one signature of each kernel, which its annotations declare.

A parameter is an int, a float, a bool or a contiguous array of a declared type and number of axes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np

from blocknorm.arrays import Floats, Ints

_Array = TypeVar("_Array")
Out = Annotated[_Array, "written"]

Floats1D, Floats2D = Annotated[Floats, "f8", 1], Annotated[Floats, "f8", 2]
Floats3D, Floats4D = Annotated[Floats, "f8", 3], Annotated[Floats, "f8", 4]
Ints1D, Ints2D = Annotated[Ints, "i8", 1], Annotated[Ints, "i8", 2]
Indices1D, Indices2D = Annotated[Ints, "i4", 1], Annotated[Ints, "i4", 2]
Mask = Annotated[np.ndarray, "?", 1]


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype
    axes: int = 0
    written: bool = False

    def fitted(self, value: Any) -> Any:
        """The argument as the kernel needs it. What it only reads may be an exact copy."""
        array = np.asarray(value)
        if array.ndim == self.axes and array.dtype.kind == self.dtype.kind and not self.written:
            copy = np.array(array, self.dtype, order="C") if self.axes else value
            if array.dtype == self.dtype or np.array_equal(copy, array, equal_nan=True):
                return copy
        usable = array is value and array.flags.carray and array.ndim == self.axes
        if usable and array.dtype == self.dtype:
            return value
        if isinstance(value, int) and not self.axes:
            return value
        raise TypeError(f"{self.name} must be {self}, not {value!r:.200}")

    def __str__(self) -> str:
        array = f"a {'writable, contiguous ' * self.written}{self.axes}-dimensional array of "
        return f"{array if self.axes else ''}{self.dtype}"


def parameters_of(function: Callable[..., Any]) -> Sequence[Parameter]:
    found = []
    for name, text in function.__annotations__.items():
        declared = eval(text, function.__globals__) if name != "return" else None
        if declared in (int, float, bool):
            found.append(Parameter(name, np.dtype(declared)))
        elif declared is not None:
            dtype, axes, *written = declared.__metadata__
            found.append(Parameter(name, np.dtype(dtype), axes, bool(written)))
    return found

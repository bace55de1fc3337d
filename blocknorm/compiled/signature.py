"""The one signature of each kernel, which its annotations declare.

A parameter is an int, a float, a bool, a contiguous array of a declared type and number of axes, or
a tuple of such arrays. The kernel sees a tuple as records, which say where each array lies.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np

from blocknorm.arrays import Floats, Ints, record

_Array = TypeVar("_Array")
Out = Annotated[_Array, "written"]
ARRAY = record("address length height width", "")  # the last two of its axes

Floats1D = Annotated[Floats, "f8", 1]
Floats2D = Annotated[Floats, "f8", 2]
Floats3D = Annotated[Floats, "f8", 3]
Floats4D = Annotated[Floats, "f8", 4]
Ints1D = Annotated[Ints, "i8", 1]
Ints2D = Annotated[Ints, "i8", 2]
Indices1D = Annotated[Ints, "i4", 1]
Indices2D = Annotated[Ints, "i4", 2]
Mask = Annotated[np.ndarray, "?", 1]
ManyFloats3D = Annotated[Any, "f8", 3, "many"]
ManyFloats4D = Annotated[Any, "f8", 4, "many"]
ManyFloats1D = Annotated[Any, "f8", 1, "many"]
ManyInts = Annotated[Any, "i8", 1, "many"]
ManyIndices = Annotated[Any, "i4", 1, "many"]


class Parameter(NamedTuple):
    name: str
    dtype: np.dtype
    axes: int = 0
    written: bool = False
    many: bool = False

    def fitted(self, value: Any) -> Any:
        """The argument as the kernel needs it. What it only reads may be an exact copy."""
        if self.many and isinstance(value, tuple | list):
            return tuple(map(self._replace(many=False).fitted, value))
        if not self.axes and type(value) is int and self.dtype.kind == "f":
            return float(value)
        array = np.asarray(value)
        if array.ndim == self.axes and array.dtype.kind == self.dtype.kind and not self.many:
            if array is value and array.dtype == self.dtype and array.flags.carray:
                return value
            copy = np.array(array, self.dtype, order="C")
            if not self.written and (array.dtype == self.dtype or np.array_equal(copy, array)):
                return copy[()]
        raise TypeError(f"{self.name} must be {self}, not {value!r:.200}")

    def __str__(self) -> str:
        if not self.axes:
            return f"one {self.dtype}"
        array = f"{'writable, contiguous ' if self.written else ''}{self.axes}-dimensional array"
        return f"a tuple of {array}s of {self.dtype}" if self.many else f"a {array} of {self.dtype}"


def parameters_of(function: Callable[..., Any]) -> Sequence[Parameter]:
    found = []
    for name, text in function.__annotations__.items():
        declared = eval(text, function.__globals__) if name != "return" else None
        if declared in (int, float, bool):
            found.append(Parameter(name, np.dtype(declared)))
        elif declared is not None:
            dtype, axes, *marks = declared.__metadata__
            found.append(
                Parameter(name, np.dtype(dtype), axes, "written" in marks, "many" in marks)
            )
    return found

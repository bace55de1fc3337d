"""Checks on what callers hand in. Every message names the argument and the row."""

from __future__ import annotations

import operator
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from blocknorm.errors import InputError, InputTypeError, OutOfRangeError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Matrix = Any  # a NumPy array or a SciPy sparse array

# Mirrored elements may differ by this much of their scale: files carry about this many digits.
_ASYMMETRY = 1e-10


def refuse_any(bad: np.ndarray, values: np.ndarray, what: str, rule: str) -> None:
    """Raise an error that names the first place where `bad` holds."""
    if np.count_nonzero(bad):
        place = tuple(int(i) for i in np.argwhere(bad)[0])
        where = f" in row {place[0]}" if place else ""
        where += f" (at {place})" if len(place) > 1 else ""
        raise InputError(f"{what} must be {rule}, but is {values[place]}{where}")


def _is_pydata(value: Any) -> bool:
    module = sys.modules.get("sparse")  # if nobody imported it, nobody holds its arrays
    return module is not None and isinstance(value, module.SparseArray)


def _array(value: Any, what: str) -> np.ndarray:
    if type(value) in (np.ndarray, float, int):
        return np.asarray(value)
    if np.ma.is_masked(value):
        refuse_any(np.ma.getmaskarray(value), value, what, "free of masked values")
    if sp.issparse(value):
        return value.toarray()
    try:
        return value.todense() if _is_pydata(value) else np.asarray(value)
    except ValueError as error:
        raise InputError(f"{what} is not a rectangular array") from error


def floats(value: Any, what: str, *, copy: bool = True) -> Floats:
    """A finite, contiguous array of doubles."""
    array = _array(value, what)
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError
        array = np.array(array, dtype=np.float64, order="C", copy=copy or None)
    except (TypeError, ValueError, OverflowError):
        raise InputTypeError(f"{what} must hold real numbers, not {array.dtype}") from None
    if not _surely_finite(array):
        refuse_any(~np.isfinite(array), array, what, "finite")
    return array


def _surely_finite(array: Floats) -> bool:
    if array.size < 10_000:
        return np.count_nonzero(np.isfinite(array)) == array.size
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(np.einsum("i->", array.reshape(-1))))  # one pass, and no temporary


def indices(value: Any, count: int, what: str) -> Ints:
    """A scalar or a vector of integers in range(count)."""
    array = _array(value, what)
    if array.dtype.kind not in "iu" and array.size:
        raise InputTypeError(f"{what} must hold integers, not {array.dtype}")
    if array.ndim > 1:
        raise InputError(f"{what} must be a scalar or a vector, but has shape {array.shape}")
    index = array.astype(np.int64)
    if np.count_nonzero(index.view(np.uint64) >= count):  # so is a negative one
        row = int(np.argmax((array < 0) | (array >= count)))
        raise OutOfRangeError(
            f"{what} is {array.flat[row]} in row {row}, outside the group's {count} blocks"
        )
    return index


def natural(value: Any, what: str, least: int = 0) -> int:
    """An integer of at least `least`."""
    try:
        number = operator.index(value)
    except TypeError:
        raise InputTypeError(f"{what} must be an integer, not {value!r}") from None
    if number < least:
        raise InputError(f"{what} must be at least {least}, not {number}")
    return number


def broadcast(array: np.ndarray, shape: tuple[int, ...], what: str) -> np.ndarray:
    if array.size == 1 and array.ndim <= len(shape):  # the usual case, in a fifth of the time
        return np.ndarray(shape, array.dtype, array.tobytes(), strides=(0,) * len(shape))
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{what} has shape {array.shape}, which does not fit {shape}") from None


def matrix(value: Any, what: str) -> Matrix:
    """A finite matrix: a new COO array if the value is sparse, else dense and perhaps not a copy.

    Arrays over blocks, with the four axes of `NormalEquations.block`, are flattened.
    """
    if _is_pydata(value):
        if value.fill_value != 0:
            raise InputError(f"{what} must have a fill value of 0, not {value.fill_value}")
        value = _from_pydata(value.asformat("coo"), what)
    if not sp.issparse(value):
        value = floats(value, what, copy=False)
        if value.ndim == 4:
            value = value.reshape(value.shape[0] * value.shape[1], value.shape[2] * value.shape[3])
    if value.ndim != 2:
        raise InputError(f"{what} must be a matrix, but has shape {value.shape}")
    if not sp.issparse(value):
        return value
    if value.dtype.kind not in "biuf":
        raise InputTypeError(f"{what} must hold real numbers, not {value.dtype}")
    if value.format in ("csr", "csc"):  # SciPy cannot convert arrays of the other byte order
        value = type(value)((value.data.astype(float), value.indices, value.indptr), value.shape)
    coo = sp.coo_array(value, dtype=np.float64, copy=True)
    bad = np.flatnonzero(~np.isfinite(coo.data))
    if len(bad):
        k = bad[0]
        raise InputError(
            f"{what} must be finite, but is {coo.data[k]} in row {coo.row[k]}, column {coo.col[k]}"
        )
    return coo


def _from_pydata(array: Any, what: str) -> Matrix:
    if array.ndim == 2:
        return sp.coo_array((array.data, tuple(array.coords)), array.shape)
    if array.ndim != 4:
        raise InputError(f"{what} must be a matrix, but has shape {array.shape}")
    (i, r, j, c), (m, height, n, width) = array.coords.astype(np.int64), array.shape
    return sp.coo_array((array.data, (i * height + r, j * width + c)), (m * height, n * width))


def symmetric(N: Matrix, what: str) -> None:
    """Refuse a matrix, or a stack of them, that is unsymmetric or has a negative diagonal."""
    diagonal = N.diagonal() if sp.issparse(N) else np.diagonal(N, axis1=-2, axis2=-1)
    refuse_any(diagonal < 0, diagonal, f"the diagonal of {what}", "zero or positive")
    root = np.sqrt(diagonal)
    if sp.issparse(N):
        gap = sp.coo_array(N - N.T)
        bad = np.abs(gap.data) > _ASYMMETRY * root[gap.row] * root[gap.col]
        places = np.column_stack([gap.row[bad], gap.col[bad]])
    elif np.array_equal(N, mirror := np.swapaxes(N, -1, -2)):
        return
    else:
        limit = _ASYMMETRY * root[..., None] * root[..., None, :]
        places = np.argwhere(np.abs(N - mirror) > limit)
    if len(places):
        place = tuple(int(i) for i in places[0])
        raise InputError(f"{what} is not symmetric: see row {place[0]} (at {place})")


def positive(value: object, what: str) -> float:
    number = floats(value, what)
    if number.ndim or number <= 0:
        raise InputError(f"{what} must be one positive number, not {value!r}")
    return float(number)

"""Numbers, indices and matrices. Every message names the argument and the row."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from blocknorm.arguments import units
from blocknorm.arguments.containers import PLAIN, Tags, flattened, is_pydata, unwrap
from blocknorm.arguments.containers import refuse_any as refuse_any
from blocknorm.errors import InputError, InputTypeError, OutOfRangeError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Matrix = Any  # a NumPy array or a SciPy sparse array


def tagged(value: Any, what: str, *, copy: bool = True) -> tuple[Floats, Tags]:
    """A finite, contiguous array of doubles, and the tags that the caller has to honour."""
    if type(value) is float and math.isfinite(value):
        return np.array(value), PLAIN
    if type(value) is np.ndarray and value.dtype.kind == "f":
        array, tags = np.array(value, np.float64, order="C", copy=copy or None), PLAIN
    else:
        array, tags = unwrap(value, what)
        array = _doubles(array, what, copy)
    if not _surely_finite(array):
        refuse_any(~np.isfinite(array), array, what, "finite")
    return array, tags


def floats(value: Any, what: str, unit: str | None = "1", *, copy: bool = True) -> Floats:
    """A finite, contiguous array of doubles in this unit. None says that the unit is unknown."""
    array, tags = tagged(value, what, copy=copy)
    return array if tags.unit is None else _converted(array, tags.unit, unit, what)


def number(value: Any, what: str, unit: str | None = "1") -> float:
    """One number in this unit. It may be infinite or NaN."""
    array, tags = unwrap(value, what)
    if array.ndim or array.item() is None:
        raise InputTypeError(f"{what} must be one number, not {value!r}")
    array = _doubles(array, what, False)
    return float(array if tags.unit is None else _converted(array, tags.unit, unit, what))


def positive(value: object, what: str, unit: str | None = "1", *, finite: bool = True) -> float:
    found = number(value, what, unit)
    if not found > 0 or (finite and found == math.inf):
        raise InputError(f"{what} must be one positive number, not {value!r}")
    return found


def elevation(value: object, what: str) -> float:
    degrees = number(value, what, "deg")
    if not -90 <= degrees < 90:
        raise InputError(f"{what} must be an elevation from -90 to 90 degrees, not {value!r}")
    return degrees


def _doubles(array: np.ndarray, what: str, copy: bool) -> Floats:
    try:
        if array.dtype.kind not in "biufO":
            raise TypeError
        return np.array(array, dtype=np.float64, order="C", copy=copy or None)
    except (TypeError, ValueError, OverflowError):
        found = f"{array.dtype}"
        for each in array.flat if array.dtype.kind == "O" else ():
            if not hasattr(each, "__float__"):
                found = repr(each)
                break
        raise InputTypeError(f"{what} must hold real numbers, not {found}") from None


def _converted(array: Floats, unit: units.Unit, wanted: str | None, what: str) -> Floats:
    # A mere factor may well come with a unit, as 1 / variance does, so that is not refused.
    target = units.parse(wanted) if wanted else None
    return np.asarray(array * units.factors(unit, target, what, strict=wanted != "1"))


def _surely_finite(array: Floats) -> bool:
    if array.size < 10_000:
        return np.count_nonzero(np.isfinite(array)) == array.size
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(np.einsum("i->", array.reshape(-1))))  # one pass, and no temporary


def unitless(value: Any, what: str) -> Any:
    """The plain array of what is to hold integers, in any shape."""
    array, (unit, _) = unwrap(value, what)
    if unit and unit.firm and not unit.is_one:
        raise InputTypeError(f"{what} must hold integers, not a quantity in {unit.text!r}")
    return array


def indices(value: Any, count: int, what: str) -> Ints:
    """A scalar or a vector of integers in range(count)."""
    plain = type(value) is np.ndarray and value.dtype.kind == "i"
    array = value if plain else unitless(value, what)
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


def integer(value: Any, what: str) -> int:
    try:
        return operator.index(value if isinstance(value, int) else unitless(value, what)[()])
    except TypeError:
        raise InputTypeError(f"{what} must be an integer, not {value!r}") from None


def natural(value: Any, what: str, least: int = 0) -> int:
    """An integer of at least `least`."""
    number = integer(value, what)
    if number < least:
        raise InputError(f"{what} must be at least {least}, not {number}")
    return number


def generator(seed: Any) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    return np.random.default_rng(natural(seed, "seed"))


def broadcast(array: np.ndarray, shape: tuple[int, ...], what: str) -> np.ndarray:
    if array.size == 1 and array.ndim <= len(shape):  # the usual case, in a fifth of the time
        return np.ndarray(shape, array.dtype, array.tobytes(), strides=(0,) * len(shape))
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"{what} has shape {array.shape}, which does not fit {shape}") from None


def matrix(value: Any, what: str) -> tuple[Matrix, Tags]:
    """A finite matrix: a new COO array if the value is sparse, else dense and perhaps not a copy.

    Arrays over blocks, with the four axes of `NormalEquations.block`, are flattened, and so are
    their labels.
    """
    tags = PLAIN
    if is_pydata(value):
        if value.fill_value != 0:
            raise InputError(f"{what} must have a fill value of 0, not {value.fill_value}")
        value = _from_pydata(value.asformat("coo"), what)
    if not sp.issparse(value):
        value, tags = tagged(value, what, copy=False)
        if value.ndim == 4:
            if tags.axes:
                a, b, c, d = zip(tags.axes, value.shape, strict=True)
                tags = tags._replace(axes=(flattened(*a, *b), flattened(*c, *d)))
            value = value.reshape(value.shape[0] * value.shape[1], value.shape[2] * value.shape[3])
    if value.ndim != 2:
        raise InputError(f"{what} must be a matrix, but has shape {value.shape}")
    if not sp.issparse(value):
        return value, tags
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
    return coo, tags


def _from_pydata(array: Any, what: str) -> Matrix:
    if array.ndim == 2:
        return sp.coo_array((array.data, tuple(array.coords)), array.shape)
    if array.ndim != 4:
        raise InputError(f"{what} must be a matrix, but has shape {array.shape}")
    (i, r, j, c), (m, height, n, width) = array.coords.astype(np.int64), array.shape
    return sp.coo_array((array.data, (i * height + r, j * width + c)), (m * height, n * width))

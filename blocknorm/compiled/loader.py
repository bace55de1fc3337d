"""Putting machine code into memory, where it stays for the life of the process."""

from __future__ import annotations

import ctypes
import mmap
import sys
from collections.abc import Callable, Sequence
from ctypes import c_char_p, c_int, c_int64, c_size_t, c_void_p, py_object
from functools import cache
from typing import Any

import numpy as np

from blocknorm.compiled.store import Image
from blocknorm.errors import LibraryError

# Where a NumPy array keeps what an entry reads, in bytes after the head of every Python object.
DATA, AXES, SHAPE, DTYPE, FLAGS = 0, 8, 16, 40, 48
CONSTANTS = object.__basicsize__, np.ndarray, TypeError, IndexError, MemoryError, None
_FAST_CALL = 0x80  # Python hands an entry its arguments with no tuple
_bases: list[int] = []


def loaded() -> int:
    """How many images there are by now."""
    return len(_bases)


def address_of_entry(image: Image) -> int:
    """Memory is first writable and then executable, and never both."""
    size, memory = len(image.code), None
    if sys.platform == "win32":
        base = _function("VirtualAlloc", c_void_p, c_void_p, c_size_t, c_int, c_int)(
            0, size, 0x3000, 4
        )
    else:
        memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
        base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    if not base:
        raise MemoryError
    ctypes.memmove(base, image.code, size)
    for offset, name in image.places:
        c_int64.from_address(base + offset).value += _address(name) if name else base
    if sys.platform == "win32":
        protect = _function("VirtualProtect", c_int, c_void_p, c_size_t, c_int, c_void_p)
        refused = not protect(base, size, 0x20, ctypes.byref(c_int()))
    else:
        protect = _function("mprotect", c_int, c_void_p, c_size_t, c_int)
        refused = protect(base, size, mmap.PROT_READ | mmap.PROT_EXEC)
    if refused:
        raise LibraryError("the system does not let blocknorm make its machine code executable")
    if sys.platform == "darwin":
        _function("sys_icache_invalidate", None, c_void_p, c_size_t)(base, size)
    _keep(memory)
    _bases.append(base)
    return base + image.entry


def as_builtin(name: str, image: Image, dtypes: Sequence[np.dtype]) -> Callable[..., Any]:
    """A function like those of an extension module. It gets the constants in place of a self."""
    _check_layout()
    text = ctypes.create_string_buffer(name.encode())
    definition = (c_int64 * 4)(ctypes.addressof(text), address_of_entry(image), _FAST_CALL, 0)
    _keep((text, definition))
    make = _function("PyCFunction_NewEx", py_object, c_void_p, py_object, c_void_p)
    return make(definition, (*CONSTANTS, *dtypes), None)


def _keep(thing: object) -> None:
    """Past the end of this module too, since a thread may still be in a kernel at exit."""
    _function("Py_IncRef", None, py_object)(thing)


@cache
def _function(name: str, result: Any, *parameters: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *parameters)(_address(name))


@cache
def _address(name: str) -> int:
    """Of a function of SciPy's BLAS, of Python, or of the system."""
    if name.startswith("blas_"):
        from scipy.linalg import cython_blas

        capsule = vars(cython_blas)["__pyx_capi__"][name.removeprefix("blas_")]
        title = _function("PyCapsule_GetName", c_char_p, py_object)(capsule)
        return _function("PyCapsule_GetPointer", c_void_p, py_object, c_char_p)(capsule, title)
    system = ["kernel32", "ucrtbase", "ntdll"] if sys.platform == "win32" else ["libm.so.6"]
    for library in None, *system:
        found = getattr(ctypes.CDLL(library) if library else ctypes.pythonapi, name, None)
        if found is not None:
            return ctypes.cast(found, c_void_p).value or 0
    raise LibraryError(f"blocknorm's machine code needs the function {name}, which is not there")


@cache
def _check_layout() -> None:
    array = np.empty((3, 2))
    start = id(array) + object.__basicsize__
    numbers = [c_int.from_address(start + at).value for at in (AXES, FLAGS)]
    pointers = [c_void_p.from_address(start + at).value for at in (DATA, DTYPE)]
    if numbers != [2, array.flags.num] or pointers != [array.ctypes.data, id(array.dtype)]:
        raise LibraryError(f"blocknorm does not know the arrays of NumPy {np.__version__}")

"""How kernels are compiled.

Kernels allocate nothing: their Python callers hand them every array. That lets us turn off
Numba's reference counting, which would otherwise cost more than the arithmetic on small fronts.
Such tuning leans on Numba's internals. When it fails, kernels are compiled by Numba's public
interface alone, and give the same results more slowly.
"""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any, Literal, TypeVar, cast

import numba
import numpy as np
from numba import extending
from numpy.typing import NDArray

from blocknorm.compiled.allocator import keep_freed_pages
from blocknorm.compiled.numba_cache import keep_compiled
from blocknorm.errors import BlocknormWarning, LibraryError, library_errors, warn

Floats = NDArray[np.float64]
Ints = NDArray[Any]  # of 32 or 64 bits
Function = TypeVar("Function", bound=Callable[..., Any])
Kind = Literal["kernel", "routine", "inline"]

# To a type checker, the first argument of an intrinsic would seem to be the caller's to give.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic

keep_freed_pages()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: on first use, cached, and free of the GIL."""
    return cast(Function, Compiled(function, "kernel"))


def routine(function: Function) -> Function:
    """Mark a function that only kernels call."""
    return cast(Function, Compiled(function, "routine"))


def inline(function: Function) -> Function:
    """Mark a routine so short that a call would cost more than its body."""
    return cast(Function, Compiled(function, "inline"))


class Compiled:
    """A function of a module, which calls its like and reads constants by their bare names."""

    tuning = True  # until it has failed where the public interface works

    def __init__(self, function: Any, kind: Kind) -> None:
        functools.update_wrapper(self, function)
        self.function, self.kind = function, kind
        self.name = f"{function.__module__}.{function.__qualname__}"
        self.dispatchers: dict[bool, Any] = {}  # Numba's, by whether they are tuned

    def __call__(self, *args: Any) -> Any:
        tuned = Compiled.tuning
        try:
            return self._dispatcher(tuned)(*args)
        except (LibraryError, MemoryError, BlocknormWarning):
            raise
        except Exception as error:
            with library_errors("Numba", f"to compile {self.name}"):
                signature = tuple(map(numba.typeof, args))
                ran = tuned in self.dispatchers and signature in self.dispatchers[tuned].signatures
                if not ran:
                    self._dispatcher(False).compile(signature)
            if ran:
                raise
            if Compiled.tuning:
                Compiled.tuning = False
                warn(
                    f"blocknorm cannot tune its kernels with Numba {numba.__version__} "
                    f"({error!r:.200}), so they run more slowly. The results are the same"
                )
        return self._dispatcher(False)(*args)

    def _dispatcher(self, tuned: bool) -> Any:
        if tuned in self.dispatchers:
            return self.dispatchers[tuned]
        if getattr(numba.config, "DISABLE_JIT", False):
            raise LibraryError(
                "blocknorm's kernels are machine instructions, and cannot run as Python: "
                "unset NUMBA_DISABLE_JIT"
            )
        function, options = self._calling(tuned), {"error_model": "numpy", "nogil": True}
        for_python = self.kind == "kernel"
        if tuned:
            from blocknorm.compiled import tuning  # here, where a failure is caught

            build = tuning.kernel if for_python else tuning.routine
            dispatcher = build(function, forceinline=self.kind == "inline", **options)
        else:
            dispatcher = cast(Any, numba.njit)(function, **options)
        if for_python:
            keep_compiled(dispatcher, f"{self.name} {tuned=}", self._fingerprint)
        return self.dispatchers.setdefault(tuned, dispatcher)

    def _calling(self, tuned: bool) -> FunctionType:
        """A copy of the function, to which its callees are dispatchers of the same sort."""
        function = self.function
        callees = {
            name: value._dispatcher(tuned)
            for name, value in self._globals().items()
            if isinstance(value, Compiled)
        }
        scope = function.__globals__ | callees
        return FunctionType(function.__code__, scope, None, function.__defaults__)

    def _globals(self) -> dict[str, Any]:
        scope = self.function.__globals__
        names = (name for code in _nested(self.function.__code__) for name in code.co_names)
        return {name: scope[name] for name in names if name in scope}

    @functools.cached_property
    def _fingerprint(self) -> str:
        """Of its code, its constants and its callees. It needs no source, which a zip may lack."""
        code = self.function.__code__
        parts = self.kind, code, self.function.__defaults__, *self._globals().items()
        return hashlib.sha256(repr(_essence(parts)).encode()).hexdigest()


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _essence(value: Any) -> Any:
    """What of a value goes into machine code, in a form whose text is the same in each process."""
    if isinstance(value, Compiled):
        return value._fingerprint
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, value.co_varnames, _essence(value.co_consts)
    if isinstance(value, tuple):
        return tuple(map(_essence, value))
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return value.__name__ if isinstance(value, ModuleType) or callable(value) else value

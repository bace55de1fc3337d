"""Marking functions as kernels, and calling their machine code.

Kernels allocate nothing: their callers hand them every array. So their code needs no runtime.
They call routines and read constants by their bare names, which is how a change in these is seen.
"""

from __future__ import annotations

import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from types import CodeType
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar, cast

import numpy as np

from blocknorm.compiled import loader, store
from blocknorm.compiled.signature import Parameter, parameters_of

Function = TypeVar("Function", bound=Callable[..., Any])
Operands = ParamSpec("Operands")
Result = TypeVar("Result")
Kind = Literal["kernel", "routine", "inline", "instruction"]


def kernel(function: Function) -> Function:
    """Mark a function that Python calls. It runs free of the interpreter's lock."""
    return cast(Function, Kernel(function, "kernel"))


def routine(function: Function) -> Function:
    """Mark a function that only kernels call."""
    return cast(Function, Compiled(function, "routine"))


def inline(function: Function) -> Function:
    """Mark a routine so short that a call would cost more than its body."""
    return cast(Function, Compiled(function, "inline"))


def instruction(
    function: Callable[Concatenate[Any, Operands], Result],
) -> Callable[Operands, Result]:
    """Mark a routine that writes its own machine instructions, into a `Code` that it gets first."""
    return cast(Callable[Operands, Result], Compiled(function, "instruction"))


class Compiled:
    def __init__(self, function: Any, kind: Kind) -> None:
        self.function, self.kind = function, kind
        self.name = f"{function.__module__}.{function.__name__}"
        self.source = store.source_checksum(function.__module__)  # now, as it was imported

    @functools.cached_property
    def used(self) -> dict[str, Any]:
        """The routines and constants that it names."""
        scope = self.function.__globals__
        return {name: scope[name] for name in sorted({*_names(self.function.__code__)} & {*scope})}

    @functools.cached_property
    def text(self) -> str:
        """What it adds to a stamp. This is the same under every version of Python."""
        return repr([self.source, *map(_essence, self.used.values())])


class Kernel(Compiled):
    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._entry(*arguments)
        except TypeError:  # before it has run
            if len(arguments) != len(self.parameters):
                raise TypeError(f"{self.name} takes {len(self.parameters)} arguments") from None
        return self._entry(*map(Parameter.fitted, self.parameters, arguments))

    @functools.cached_property
    def parameters(self) -> Sequence[Parameter]:
        return parameters_of(self.function)

    @functools.cached_property
    def parts(self) -> list[Compiled]:
        """Itself, and all that it calls."""
        found: list[Compiled] = [self]
        for part in found:
            found += [v for v in part.used.values() if isinstance(v, Compiled) and v not in found]
        return found

    @functools.cached_property
    def stamp(self) -> str | None:
        """Of all that goes into its code. A frozen program has no source, but cannot change."""
        text = repr([_essence((*self.parameters,)), *(each.text for each in self.parts)])
        return None if self.source is None else f"{zlib.crc32(text.encode(), store.TOOLCHAIN):08x}"

    @functools.cached_property
    def _entry(self) -> Callable[..., Any]:
        image = store.read(self.name, self.stamp) or store.rebuilt(self.name, self.stamp)
        return loader.as_builtin(self.name, image, [each.dtype for each in self.parameters])


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _essence(value: Any) -> Any:
    if isinstance(value, tuple):
        return [*map(_essence, value)]
    if isinstance(value, np.dtype):
        return [(name, value[name].str) for name in value.names] if value.names else value.str
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value if isinstance(value, int | float | str) else None

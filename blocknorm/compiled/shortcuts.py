"""Work that Numba repeats while it compiles, and that a first run need not wait for."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator
from typing import Any

from numba.core.codegen import JITCodeLibrary

_answers: dict[tuple[Any, ...], Any] = {}


@contextlib.contextmanager
def remembering(context: Any, method: str) -> Iterator[None]:
    """Ask a context of Numba's only once for each set of types. Its compiler lock must be held."""
    if method in vars(context):  # a caller's compilation is under way
        yield
        return
    ask = getattr(context, method)

    def answer(*question: Any, **more: Any) -> Any:
        key = (
            method,
            *(tuple(each.items()) if isinstance(each, dict) else each for each in question),
        )
        try:
            known = _answers.get(key)
        except TypeError:  # it cannot be a key
            return ask(*question, **more)
        if known is None or more:
            known = _answers[key] = ask(*question, **more)
        return known

    setattr(context, method, answer)
    try:
        yield
    finally:
        delattr(context, method)


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """The compiler makes millions of objects, which the garbage collector would keep visiting."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class KernelLibrary(JITCodeLibrary):
    """Optimised once, together with its routines, and not three times."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class RoutineLibrary(KernelLibrary):
    """A routine runs only inside kernels, so it needs no machine code of its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        """Callers link a copy. Of the module itself only the data are emitted, which Numba sets."""
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration and function.linkage.name != "internal":
                    function.linkage = linkage
        super()._finalize_final_module()

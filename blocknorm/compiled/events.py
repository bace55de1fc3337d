"""Noticing when kernels are compiled or loaded."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def on_compiling(call: Callable[[], object], *, or_loading: bool = False) -> Iterator[None]:
    """Call a function whenever a kernel starts to compile, or to load from the cache.

    If Numba does not tell, one kernel is taken to load at once, and none to compile.
    """
    with contextlib.ExitStack() as stack:
        try:
            from numba.core import event

            class Listener(event.Listener):
                def on_start(self, *details: Any) -> None:
                    call()

                def on_end(self, *details: Any) -> None:
                    pass

            kind = "numba:compiler_lock" if or_loading else "numba:compile"
            stack.enter_context(event.install_listener(kind, Listener()))
        except Exception:
            if or_loading:
                call()
        yield

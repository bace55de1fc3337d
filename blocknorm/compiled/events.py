"""Noticing when kernels are compiled or loaded."""

from __future__ import annotations

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any


@functools.cache  # so it is said once
def announce_compiling() -> None:
    print(
        "blocknorm is compiling for this machine; later runs start at once",
        file=sys.stderr,
        flush=True,
    )


def announce_on_terminal() -> None:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # there may be no such stream
        if sys.stderr.isatty():
            announce_compiling()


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

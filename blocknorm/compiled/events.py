"""Noticing when kernels are compiled or loaded."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from numba.core import event


class _Listener(event.Listener):
    def __init__(self, call: Callable[[], object]) -> None:
        self._call = call

    def on_start(self, event: event.Event) -> None:
        self._call()

    def on_end(self, event: event.Event) -> None:
        pass


@contextlib.contextmanager
def on_compiling(call: Callable[[], object], *, or_loading: bool = False) -> Iterator[None]:
    """Call a function whenever a kernel starts to compile, or to load from the cache."""
    kind = "numba:compiler_lock" if or_loading else "numba:compile"
    with event.install_listener(kind, _Listener(call)):
        yield

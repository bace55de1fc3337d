"""Numba's compiled functions in our cache, in place of its own.

Its own fails on a damaged or full folder, runs damaged machine code, and does not notice a change
in the routines that a kernel calls. All here is internal to Numba: if it changes, nothing is kept.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np

from blocknorm.compiled import cache
from blocknorm.compiled.events import announce_on_terminal
from blocknorm.errors import warn

_warned = False


def keep_compiled(dispatcher: Any, name: str, fingerprint: str) -> None:
    """Have a dispatcher look in the cache before it compiles, and put there what it compiles."""
    stamp = f"{fingerprint} {numba.__version__} {np.__version__}"

    def key(signature: Any) -> str:
        processor = dispatcher.targetctx.codegen().magic_tuple()
        return repr((name, signature, processor, bool(vars(numba.config)["BOUNDSCHECK"])))

    with _or_without_cache():
        from numba.core import caching, compiler, serialize

        class Cache(caching.NullCache):  # so whatever else Numba asks of it does nothing
            def load_overload(self, *arguments: Any, **more: Any) -> Any:
                with _or_without_cache():
                    signature, context = arguments
                    if dispatcher.targetoptions.get("_nrt", True):
                        context.refresh()  # slow, and needed only for Numba's runtime
                    if data := cache.read(key(signature), stamp):
                        return compiler.CompileResult._rebuild(context, *pickle.loads(data))
                announce_on_terminal()
                return None

            def save_overload(self, *arguments: Any, **more: Any) -> None:
                with _or_without_cache():
                    signature, result = arguments
                    if not result.library.has_dynamic_globals:  # addresses in this process
                        cache.write(key(signature), stamp, serialize.dumps(result._reduce()))

        if not isinstance(dispatcher._cache, caching.NullCache):
            raise TypeError("a dispatcher has another kind of cache")
        dispatcher._cache = Cache()


@contextmanager
def _or_without_cache() -> Iterator[None]:
    global _warned
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        if not _warned:
            _warned = True
            warn(
                f"blocknorm cannot cache its kernels with Numba {numba.__version__} ({error!r}), "
                "so each process compiles them. The results are the same"
            )

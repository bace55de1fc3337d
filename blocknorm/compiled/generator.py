"""Kernels that are generated for one shape, in hundredths of a second, by llvmlite alone.

A general kernel stands in for each and gives the same bits, so a short process waits for none.
"""

from __future__ import annotations

import contextlib
import importlib
import threading
import zlib
from collections import Counter
from typing import Any, TypeAlias

from blocknorm.compiled import loader, store
from blocknorm.compiled.kernel import instruction
from blocknorm.compiled.processor import this_target
from blocknorm.errors import warn

# What a generator's parameters are annotated with, after its code and its shape.
Doubles: TypeAlias = Any
Addresses: TypeAlias = Any
Integer: TypeAlias = Any

_PATIENCE = 2  # requests that are left to the general kernel, unless an earlier process has made it
_lock = threading.Lock()
_requests = Counter[object]()
_addresses: dict[object, int] = {}


def address_of_kernel(generator: str, shape: object) -> int:
    """The kernel that `generator(code, shape, *arguments)` writes, or 0. Its result is an integer.

    The generator goes by its full name, so that its module is not imported before it is needed.
    Bounds checks do not see into it, but poisoned memory does: see `engine.poison`.
    """
    key = generator, shape
    if key not in _addresses:
        with _lock:
            _requests[key] += 1
            if key not in _addresses and _requests[key] in (1, _PATIENCE + 1):
                image = _image(generator, shape, make=_requests[key] > _PATIENCE)
                if image is not None:
                    _addresses[key] = loader.address_of_entry(image)
    return _addresses.get(key, 0)


def is_settled(generator: str, shape: object) -> bool:
    """Whether asking again will give the same."""
    return (generator, shape) in _addresses or _requests[generator, shape] > _PATIENCE


def _image(generator: str, shape: object, *, make: bool) -> store.Image | None:
    module, _, function = generator.rpartition(".")
    name = f"{generator}-{zlib.crc32(repr(shape).encode()):08x}"
    stamp = repr((shape, store.checksums_with_imports(module), store.TOOLCHAIN))
    image = store.read(name, stamp)
    if image is not None or not make:
        return image
    try:
        from blocknorm.compiled.toolchain.machine import generated

        image = generated(getattr(importlib.import_module(module), function), shape, this_target())
    except (AttributeError, ImportError, LookupError, OSError, RuntimeError, TypeError) as error:
        warn(f"blocknorm cannot generate a kernel ({error!r:.200}), and uses a slower one")
        return None
    with contextlib.suppress(OSError):
        store.write(name, stamp, this_target(), store.users_folder(), image)
    return image


@instruction
def call(code: Any, address: int, arguments: tuple[int, ...]) -> int:
    """Call a generated kernel with addresses and integers."""
    return code.call_at(address, arguments)

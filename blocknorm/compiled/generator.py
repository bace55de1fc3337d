"""Kernels that are generated for one shape, in hundredths of a second, by llvmlite alone.

A general kernel stands in for each, so a short process need not wait for any.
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

# What a generator's parameters are annotated with, after its code and its shape.
Doubles: TypeAlias = Any
Addresses: TypeAlias = Any
Integer: TypeAlias = Any

_PATIENCE = 2  # requests that are left to the general kernel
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
            if _requests[key] <= _PATIENCE:
                return 0
            if key not in _addresses:
                _addresses[key] = loader.address_of_entry(_image(generator, shape))
    return _addresses[key]


def _image(generator: str, shape: object) -> store.Image:
    module, _, function = generator.rpartition(".")
    write = getattr(importlib.import_module(module), function)
    name = f"{generator}-{zlib.crc32(repr(shape).encode()):08x}"
    stamp = repr((shape, store.source_checksum(module), store.TOOLCHAIN))
    image = store.read(name, stamp)
    if image is None:
        from blocknorm.compiled.toolchain.machine import generated

        image = generated(write, shape, this_target())
        with contextlib.suppress(OSError):
            store.write(name, stamp, this_target(), store.writable_folder(), image)
    return image


@instruction
def call(code: Any, address: int, arguments: tuple[int, ...]) -> int:
    """Call a generated kernel with addresses and integers."""
    return code.call_at(address, arguments)

"""Finding all kernels, and sharing their building among processes."""

from __future__ import annotations

import gc
import importlib
import multiprocessing
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from blocknorm.compiled import store
from blocknorm.compiled.kernel import Kernel
from blocknorm.compiled.processor import Target
from blocknorm.compiled.threads import cores


def kernels(folder: Any = None, package: str = "blocknorm") -> Iterator[Kernel]:
    """Only modules that have some are imported, since others need more to be installed."""
    for file in (folder or resources.files(package)).iterdir():
        name = f"{package}.{file.name.removesuffix('.py')}"
        if file.is_dir():
            yield from kernels(file, name)
        elif file.name.endswith(".py") and b"\n@kernel" in file.read_bytes():
            for each in vars(importlib.import_module(name)).values():
                if isinstance(each, Kernel) and each.function.__module__ == name:
                    yield each


def build_all(folder: Path, targets: Sequence[Target]) -> None:
    stale = [
        each
        for each in sorted(kernels(), key=_size, reverse=True)
        if not all(store.read(each.name, each.stamp, target, folder) for target in targets)
    ]
    for variable in [name for name in os.environ if name.startswith("NUMBA_")]:
        del os.environ[variable]  # they are meant for the user's own code
    os.environ |= {"NUMBA_CPU_NAME": "generic", "OPENBLAS_NUM_THREADS": "1"}
    with ProcessPoolExecutor(min(cores(), 16), multiprocessing.get_context("spawn")) as pool:
        [*pool.map(partial(_build, folder, targets), [each.name for each in stale])]


def _build(folder: Path, targets: Sequence[Target], name: str) -> None:
    gc.disable()  # Numba makes millions of objects, which the collector would keep visiting
    from blocknorm.compiled.toolchain.machine import compiled
    from blocknorm.compiled.toolchain.translation import translated

    module, _, function = name.rpartition(".")
    kernel = getattr(importlib.import_module(module), function)
    text = translated(kernel, targets[0].checked)
    for target in targets:
        store.write(name, kernel.stamp, target, folder, compiled(text, target))


def _size(kernel: Kernel) -> int:
    return sum(len(each.function.__code__.co_code) for each in kernel.parts)

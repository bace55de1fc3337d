"""Machine code kept on disk. A cache saves time only, so none of its troubles is an error.

Each entry is one file, written atomically, that begins with a checksum. One that is missing,
unreadable, damaged or out of date is simply not there, and the next `write` takes its place.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
from importlib import resources
from pathlib import Path

import llvmlite

from blocknorm import __version__
from blocknorm.files import replacing

_HERE = Path(__file__).absolute().parent


def read(key: str, stamp: str) -> bytes | None:
    """What was written under this key, if it is whole and has this stamp."""
    for path in _paths(key):
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            checksum, data = content[:32], content[32:]
            if checksum == _checksum(key, stamp, data):
                return data
    return None


def write(key: str, stamp: str, data: bytes) -> None:
    """Keep the data in the first folder that takes them, if any does.

    Entries with different keys lie side by side. The stamp tells what the data were made from;
    this package's own sources and the version of LLVM count as part of it.
    """
    for path in _paths(key):
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path) as temporary:
                temporary.write_bytes(_checksum(key, stamp, data) + data)
            return


def _paths(key: str) -> list[Path]:
    installation = f"blocknorm-{_short(str(_HERE))}"
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        folders = [Path(chosen, installation)]
    else:
        folders = [_HERE / "__pycache__"]
        user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        with contextlib.suppress(RuntimeError):  # a batch job may have no home
            folders.append(Path(user or Path.home() / ".cache", installation))
    return [each / f"{_short(key)}.{sys.implementation.cache_tag}.kernel" for each in folders]


def _short(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:20]


def _checksum(key: str, stamp: str, data: bytes) -> bytes:
    return hashlib.sha256(repr((key, stamp, _GENERATOR)).encode() + data).digest()


def _generator() -> str:
    """What turns every kernel into machine code. A frozen program has only the versions."""
    digest = hashlib.sha256(f"{__version__} {llvmlite.__version__}".encode())
    with contextlib.suppress(OSError):
        for file in sorted(resources.files(__package__).iterdir(), key=lambda each: each.name):
            if file.name.endswith((".py", ".pyc")):
                digest.update(file.read_bytes())
    return digest.hexdigest()


_GENERATOR = _generator()  # now, since the files may change while this process runs

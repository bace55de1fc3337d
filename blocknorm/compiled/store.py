"""Machine code on disk: a file for each kernel and target, with the stamp of its source.

A wheel brings them all. In a checkout, one that is missing, damaged or stale is built anew.
"""

from __future__ import annotations

import contextlib
import json
import os
import pkgutil
import sys
import threading
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple

from blocknorm.compiled.processor import this_target
from blocknorm.errors import LibraryError

PACKAGED = Path(__file__).absolute().with_name("machine_code")
TOOLCHAIN_FILES = "code", "entry", "linker", "machine", "pipeline", "translation"
_building = threading.Lock()
_unkept: list[Path] = []  # a temporary folder, if no other can be written


class Image(NamedTuple):
    """Code that runs at any address, once that of each name has been added at its place."""

    code: bytes
    entry: int
    places: list[tuple[int, str]]  # no name means the image itself


def read(
    name: str, stamp: str | None, target: object = None, folder: Path | None = None
) -> Image | None:
    """The kernel, if it is whole and has this stamp. By default it is for this machine."""
    for each in [folder] if folder else _folders():
        with contextlib.suppress(OSError, AttributeError):
            # Through the importer, which reads from a zip too.
            path = str(each / str(target or this_target()) / name)
            content = (
                __spec__.loader.get_data(path) if each is PACKAGED else Path(path).read_bytes()
            )  # type: ignore[union-attr]
            if content[:8] == b"%08x" % zlib.crc32(content[8:]):
                header, _, code = content[8:].partition(b"\n")
                made_from, entry, places = json.loads(header)
                if stamp in (made_from, None):
                    return Image(code, entry, places)
    return None


def write(name: str, stamp: str | None, target: object, folder: Path, image: Image) -> None:
    from blocknorm.files import replacing

    content = json.dumps([stamp, image.entry, image.places]).encode() + b"\n" + image.code
    (folder / str(target)).mkdir(parents=True, exist_ok=True)
    with replacing(folder / str(target) / name) as temporary:
        temporary.write_bytes(b"%08x" % zlib.crc32(content) + content)


def rebuilt(name: str, stamp: str | None) -> Image:
    """Build all that is stale, in another process, so that Numba stays out of this one."""
    import subprocess

    with _building:
        command = [sys.executable, "-m", "blocknorm.compiled.toolchain", writable_folder()]
        if not read(name, stamp):
            path = os.pathsep.join([str(PACKAGED.parents[2]), *sys.path])
            done = subprocess.run(
                command,
                env=os.environ | {"PYTHONPATH": path},
                cwd=command[-1],
                stderr=subprocess.PIPE,
            )
            if done.returncode:
                raise LibraryError(
                    f"the machine code of {name} is missing or stale, and cannot be built. Install "
                    f"blocknorm again.\n{done.stderr.decode(errors='replace')[-3000:]}"
                )
    image = read(name, stamp)
    if image is None:
        raise LibraryError(f"the source of {name} has changed since it was imported: start again")
    return image


def writable_folder() -> Path:
    import atexit
    import shutil
    import tempfile

    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    _unkept.append(Path(tempfile.mkdtemp()))
    atexit.register(shutil.rmtree, _unkept[-1], ignore_errors=True)
    return _unkept[-1]


def _folders() -> Iterator[Path]:
    yield PACKAGED
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    with contextlib.suppress(RuntimeError):  # a batch job may have no home
        installation = f"blocknorm-{zlib.crc32(os.fsencode(PACKAGED)):08x}"
        yield Path(user or Path.home() / ".cache", installation)
    yield from _unkept


@cache
def source_checksum(module: str) -> int | None:
    own = vars(sys.modules[module])
    try:
        return zlib.crc32(own["__loader__"].get_data(own["__file__"].removesuffix("c")))
    except (OSError, AttributeError, KeyError):
        return None


def _toolchain_checksum() -> int:
    try:
        texts = (pkgutil.get_data(__package__, f"toolchain/{name}.py") for name in TOOLCHAIN_FILES)
        return zlib.crc32(b"".join(text or b"" for text in texts))
    except OSError:
        return 0


TOOLCHAIN = _toolchain_checksum()

"""Machine code on disk: a file for each kernel and target, with the stamp of its source.

A wheel brings them all. In a checkout, one that is missing, damaged or stale is built anew.
"""

from __future__ import annotations

import atexit
import contextlib
import json
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import zlib
from functools import cache
from pathlib import Path
from typing import NamedTuple

from blocknorm.compiled.processor import Target, this_target
from blocknorm.errors import LibraryError
from blocknorm.files import replacing

PACKAGED = Path(__file__).absolute().with_name("machine_code")
TOOLCHAIN_MODULES = "code", "entry", "linker", "machine", "pipeline", "translation"
_building = threading.Lock()
_temporary: list[Path] = []  # a folder for this process, if no other can be written


class Image(NamedTuple):
    """Code that runs at any address, once that of each name has been added at its place."""

    code: bytes
    entry: int
    places: list[tuple[int, str]]  # no name means the image itself


def read(
    name: str, stamp: str | None, target: Target | None = None, folder: Path | None = None
) -> Image | None:
    """The kernel, if it is whole and has this stamp. By default it is for this machine."""
    for each in [folder] if folder else [PACKAGED, users_folder(), *_temporary]:
        with contextlib.suppress(OSError):
            content = _content(each, f"{target or this_target()}/{name}")
            if content[:8] == b"%08x" % zlib.crc32(content[8:]):
                header, _, code = content[8:].partition(b"\n")
                made_from, entry, places = json.loads(header)
                if stamp in (made_from, None):
                    return Image(code, entry, places)
    return None


def write(name: str, stamp: str | None, target: Target, folder: Path, image: Image) -> None:
    content = json.dumps([stamp, image.entry, image.places]).encode() + b"\n" + image.code
    (folder / str(target)).mkdir(parents=True, exist_ok=True)
    with replacing(folder / str(target) / name) as temporary:
        temporary.write_bytes(b"%08x" % zlib.crc32(content) + content)


def rebuilt(name: str, stamp: str | None) -> Image:
    """Build all that is stale, in another process, so that Numba stays out of this one."""
    with _building:
        if not read(name, stamp):
            folder, path = _writable_folder(), [str(PACKAGED.parents[2]), *sys.path]
            variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, path))}
            command = [sys.executable, "-P", "-m", "blocknorm.compiled.toolchain", str(folder)]
            done = subprocess.run(command, env=variables, capture_output=True)
            if done.returncode:
                raise LibraryError(
                    f"the machine code of {name} is missing or stale, and cannot be built: install "
                    f"blocknorm again.\n{done.stderr.decode(errors='replace')[-3000:]}"
                )
    image = read(name, stamp)
    if image is None:
        raise LibraryError(f"the source of {name} has changed since it was imported: start again")
    return image


def users_folder() -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    root = root or os.path.expanduser("~/.cache")
    name = f"blocknorm-{zlib.crc32(os.fsencode(PACKAGED)):08x}"
    return Path(root, name) if os.path.isabs(root) else PACKAGED  # a batch job may have no home


def _writable_folder() -> Path:
    for folder in PACKAGED, users_folder(), *_temporary:
        with contextlib.suppress(OSError):
            (folder / str(this_target())).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder / str(this_target())).close()
            return folder
    _temporary.append(Path(tempfile.mkdtemp()))
    atexit.register(shutil.rmtree, _temporary[-1], ignore_errors=True)
    return _temporary[-1]


def _content(folder: Path, name: str) -> bytes:
    """Our own files come through the importer, which reads from a zip too."""
    if folder == PACKAGED:
        return pkgutil.get_data(__package__, f"{folder.name}/{name}") or b""
    return (folder / name).read_bytes()


@cache
def source_checksum(module: str) -> int | None:
    source = _source(module)
    return None if source is None else zlib.crc32(source)


@cache
def checksums_with_imports(module: str) -> list[int | None]:
    """Of a module and of those from which it may take constants, without importing any."""
    imported = re.findall(rb"^from (blocknorm\S+) import", _source(module) or b"", re.MULTILINE)
    return [source_checksum(each) for each in (module, *map(bytes.decode, imported))]


def _source(module: str) -> bytes | None:
    """None if there is none, as in a frozen program."""
    top, *inner = module.split(".")
    try:
        return pkgutil.get_data(top, "/".join(inner) + ".py") or b""
    except (ImportError, OSError, ValueError):
        return None


_SHARED = *(f"toolchain.{name}" for name in TOOLCHAIN_MODULES), "loader", "signature"
TOOLCHAIN = zlib.crc32(
    repr([source_checksum(f"{__package__}.{each}") for each in _SHARED]).encode()
)

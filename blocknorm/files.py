"""Reading files as people have them, and writing them without ever leaving half of one."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import os
import shutil
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

from blocknorm.errors import FileError, FormatError, InputTypeError, MissingFileError

__all__ = ["read_text", "replacing"]

PathLike = str | os.PathLike[str]


def check_path(path: object) -> None:
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"expected the path of a file, not {type(path).__name__}")


@contextlib.contextmanager
def file_errors(path: PathLike, verb: str) -> Iterator[None]:
    """Turn the system's errors into ours."""
    check_path(path)
    try:
        yield
    except FileError:
        raise
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileError
        raise kind(f"cannot {verb} {path}: {error.strerror or error}") from error


def read_bytes(path: PathLike) -> bytes:
    """The content of a file, unpacked if it is gzip or `.Z`, whatever its name says."""
    with file_errors(path, "read"):
        data = Path(path).read_bytes()
    try:
        if data[:2] == b"\x1f\x8b":
            return gzip.decompress(data)
        if data[:2] == b"\x1f\x9d":
            import ncompress

            return ncompress.decompress(data)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise FormatError(f"{path}: the compressed data are truncated or damaged") from error
    return data


def plain(data: bytes, path: PathLike) -> bytes:
    """Text in which ASCII is itself, with line feeds only and no byte-order mark.

    Large files are parsed in this form: one accented letter would double the size of a string.
    """
    encoding = None
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    elif data[:4].count(0) == 2 and len(data) >= 4:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        data = data.decode(encoding).encode() if encoding else data
    except UnicodeDecodeError as error:
        raise FormatError(f"{path}: the UTF-16 text is truncated or damaged") from error
    data = data.removeprefix(codecs.BOM_UTF8)
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def decode(data: bytes) -> str:
    """UTF-8 if it can be, else Latin-1."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def read_text(path: PathLike) -> str:
    """Read a text file, whatever its compression, encoding and line endings.

    Parameters
    ----------
    path : str or path
        The file. It may be plain or packed by gzip or `compress`, and encoded in UTF-8, UTF-16 or
        Latin-1. Both are recognised by the content and not by the name.

    Returns
    -------
    str
        The text, with a line feed at each line's end and no byte-order mark.

    Raises
    ------
    FileError
        If the file cannot be opened.
    FormatError
        If the compressed data or the UTF-16 text are truncated or damaged.
    """
    return decode(plain(read_bytes(path), path))


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Write a file atomically, so that nobody ever finds half of it.

    Use it in a `with` statement, and write to the path that it yields.

    Parameters
    ----------
    path : str or path
        The file to make or replace.

    Yields
    ------
    pathlib.Path
        A temporary path in the same folder, which ends like `path` in up to two suffixes. The file
        written there takes the place of `path` when the block ends, and is removed if the block
        fails.

    Raises
    ------
    FileError
        If `path` exists and is not a regular file, if the block writes no file or raises an
        `OSError`, or if the file cannot be put in place.
    """
    check_path(path)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{uuid.uuid4().hex[:12]}{''.join(target.suffixes[-2:])}")
    with file_errors(path, "write"):
        if target.exists() and not target.is_file():
            raise FileError(f"cannot write {path}: it is not a regular file")
        try:
            yield temporary
            with open(temporary, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that is written atomically, and packed if its name ends in `.gz`."""
    with replacing(path) as temporary, open(temporary, "wb") as file:
        if Path(path).suffix.lower() != ".gz":
            yield file
            return
        # With no name and no time in it, the same content gives the same bytes.
        with gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0) as packed:
            yield cast(BinaryIO, packed)


def companion(path: Path, name: str) -> Path | None:
    """The file of that name beside another, packed or not, in any case of letters.

    One that is packed like the other comes first: the rest may belong to an older set.
    """
    own = path.suffix.lower() if path.suffix.lower() in (".gz", ".z") else ""
    wanted = [name + each for each in sorted(("", ".gz", ".Z"), key=lambda p: p.lower() != own)]
    if path.name in wanted:
        return path
    with file_errors(path, "look beside"):
        present = sorted(os.listdir(path.parent))
    by_case = {each.lower(): each for each in present}
    found = (each if each in present else by_case.get(each.lower()) for each in wanted)
    return next((path.with_name(each) for each in found if each), None)

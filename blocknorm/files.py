"""Reading files as people have them, and writing them without ever leaving half of one."""

from __future__ import annotations

import codecs
import contextlib
import gzip
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import BinaryIO, cast

from blocknorm import packing
from blocknorm.errors import FileError, FormatError, InputTypeError, MissingFileError
from blocknorm.size_limits import check_memory, memory_for

__all__ = ["read_text", "replacing"]

PathLike = str | os.PathLike[str]
PACKINGS = (".gz", ".Z", ".bz2", ".zip")
PACKING = "|".join(map(re.escape, PACKINGS))  # as a pattern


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


def read_bytes(path: PathLike, mark: bytes = b"") -> bytes:
    """The content of a file, unpacked if it is packed, whatever its name says.

    Of several files in a ZIP archive, the one is taken in which the pattern `mark` occurs.
    """
    with file_errors(path, "read"), memory_for(path), open(path, "rb") as file:
        return packing.content(file, path, mark)


def plain(data: bytes, path: PathLike) -> bytes:
    """Text in which ASCII is itself, with line feeds only and no byte-order mark.

    Large files are parsed in this form: one accented letter would double the size of a string.
    """
    encoding = None
    if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encoding = "utf-16"
    elif data[:4].count(0) == 2 and len(data) >= 4:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    if encoding or b"\r" in data:
        check_memory(2 * len(data), "converting the text", path)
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
        The file. It may be plain or packed by gzip, `compress`, bzip2 or ZIP, and encoded in UTF-8,
        UTF-16 or Latin-1. Both are recognised by the content and not by the name.

    Returns
    -------
    str
        The text, with a line feed at each line's end and no byte-order mark.

    Raises
    ------
    FileError
        If the file cannot be opened.
    FormatError
        If the compressed data or the UTF-16 text are truncated or damaged, if a ZIP archive holds
        several files, or if the content is over the limits on its size.
    MemoryLimitError
        If the content would not fit in the free memory.
    """
    with memory_for(path):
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
        A temporary path with the same name, in a hidden folder beside `path`. The file written
        there takes the place of `path` when the block ends, and is removed if the block fails. So
        it goes with any other file written into that folder, such as a right-hand side.

    Raises
    ------
    FileError
        If `path` exists and is not a regular file, if the block writes no file or raises an
        `OSError`, or if the file cannot be put in place.
    """
    with _changing() as changes, file_errors(path, "write"):
        folder = changes.folder_beside(path)
        yield (temporary := folder / Path(path).name)
        others = sorted({*folder.iterdir()} - {temporary})
        changes.add(temporary, path)
        for each in others:
            changes.add(each, Path(path).with_name(each.name))


@contextlib.contextmanager
def staging(path: PathLike) -> Iterator[Path]:
    """As `replacing`, under a name that not even a recursive glob takes for an input."""
    with _changing() as changes, file_errors(path, "write"):
        yield (temporary := changes.folder_beside(path) / "new")
        changes.add(temporary, path)


class Changes:
    """Files that are written in full, and wait in hidden folders to take their places."""

    def __init__(self) -> None:
        self._folders: list[Path] = []
        self._moves: list[tuple[Path | None, Path]] = []

    def folder_beside(self, path: PathLike) -> Path:
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise FileError(f"cannot write {path}: it is not a regular file")
        (folder := target.with_name(f".{uuid.uuid4().hex[:12]}.partial")).mkdir()
        self._folders.append(folder)
        return folder

    def add(self, temporary: Path | None, path: PathLike) -> None:
        """With no temporary file, `path` is to be removed."""
        target = Path(os.path.realpath(path))
        if temporary and not temporary.is_dir():
            with open(temporary, "rb+") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
        self._moves.append((temporary, target))

    def commit(self) -> None:
        """In the order of writing. If a move fails, those before it are undone."""
        undoing = [(self._spare(target), target) for _, target in self._moves[:-1]]
        done = 0
        try:
            for source, target in self._moves:
                _move(source, target)
                done += 1
        except BaseException:
            for source, target in reversed(undoing[:done] if done < len(self._moves) else []):
                _move(source, target)
            raise

    def discard(self) -> None:
        for folder in self._folders:
            shutil.rmtree(folder, ignore_errors=True)

    def _spare(self, target: Path) -> Path | None:
        if not target.exists():
            return None
        with file_errors(target, "write"):
            spare = self.folder_beside(target) / "old"
            try:
                os.link(target, spare)
            except OSError:  # not every file system has links
                shutil.copy2(target, spare)
        return spare


def _move(source: Path | None, target: Path) -> None:
    with file_errors(target, "write"):
        if source is None:
            target.unlink(missing_ok=True)
        else:
            os.replace(source, target)


_changes: ContextVar[Changes | None] = ContextVar("changes", default=None)


@contextlib.contextmanager
def together() -> Iterator[Changes]:
    """No file that is written within the block appears until all of them are written."""
    with _changing() as changes:
        token = _changes.set(changes)
        try:
            yield changes
        finally:
            _changes.reset(token)


@contextlib.contextmanager
def _changing() -> Iterator[Changes]:
    """The changes of an enclosing `together`, or else ones that are made at the block's end."""
    if enclosing := _changes.get():
        yield enclosing
        return
    changes = Changes()
    try:
        yield changes
        changes.commit()
    finally:
        changes.discard()


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that is written atomically, and packed if its name ends in `.gz`."""
    with staging(path) as temporary, open(temporary, "wb") as file:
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
    packings = sorted(("", *PACKINGS), key=lambda each: each.lower() != path.suffix.lower())
    wanted = [name + each for each in packings]
    if path.name in wanted:
        return path
    with file_errors(path, "look beside"):
        present = sorted(os.listdir(path.parent))
    by_case = {each.lower(): each for each in present}
    found = (each if each in present else by_case.get(each.lower()) for each in wanted)
    return next((path.with_name(each) for each in found if each), None)

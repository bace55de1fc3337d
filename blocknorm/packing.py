"""The content of a file, unpacked within the limits on its size.

bzip2 and `compress` state no size, and gzip only that of its last part, modulo 4 GiB. So a content
that is larger than expected is unpacked twice: to be counted, and then, if allowed, to be kept.
"""

from __future__ import annotations

import copy
import gzip
import io
import math
import os
import re
import zipfile
from collections.abc import Callable
from typing import IO

from blocknorm.errors import FormatError
from blocknorm.memory import allowed_bytes
from blocknorm.size_limits import check_bytes

_LAYERS = 4  # downloads pack again
_UNCOUNTED = 1 << 26  # bytes that are kept at the first go
_USUAL_RATIO = 20  # up to which a stated size is believed, if there is ample memory for it
_PIECE = 1 << 18
_ZIP_PIECE = 1 << 14  # of LZMA, ZipFile reads so many packed bytes and unpacks them all


def content(file: IO[bytes], path: object, mark: bytes) -> bytes:
    """Of several files in a ZIP archive, the one is taken in which the pattern `mark` occurs."""
    if stored := os.fstat(file.fileno()).st_size:
        check_bytes(stored, stored, path)
        data = file.read()
    else:  # a pipe tells no size, and can be read only once
        sink = _Sink(lambda size: check_bytes(size, size, path), room=math.inf)
        sink.copy(file)
        data = sink.kept.getvalue()
    try:
        return _Unpacker(path, mark, len(data)).unpacked(data, _LAYERS)
    except (FormatError, MemoryError, ImportError):
        raise
    except (zipfile.BadZipFile, RuntimeError) as error:
        raise FormatError(f"{path}: the archive is truncated, damaged or encrypted") from error
    except Exception as error:  # each way of packing has errors of its own
        raise FormatError(f"{path}: the compressed data are truncated or damaged") from error


class _Sink:
    """Counts the bytes that it gets, and keeps them while it has room."""

    def __init__(self, check: Callable[[int], None], room: float) -> None:
        self._check, self._room, self._checked = check, room, 0
        self.kept, self.size = io.BytesIO(), 0

    def write(self, piece: bytes) -> int:
        self.size += len(piece)
        if self.size <= self._room:
            self.kept.write(piece)
        return len(piece)

    def watch(self) -> None:
        """Check the size now and then: asking for the free memory takes a millisecond."""
        if self.size > self._checked + _UNCOUNTED // 4:
            self._checked = self.size
            self._check(self.size)

    def copy(self, source: IO[bytes] | io.BufferedIOBase, step: int = _PIECE) -> None:
        with source:
            while piece := source.read(step):
                self.write(piece)
                self.watch()


class _Unpacker:
    def __init__(self, path: object, mark: bytes, stored: int) -> None:
        self._path, self._mark, self._stored = path, mark, stored
        self._passed = 0

    def unpacked(self, data: bytes, layers: int) -> bytes:
        if not layers:
            return data
        if data[:2] == b"\x1f\x8b":
            stated = int.from_bytes(data[-4:], "little")
            inner = self._gathered(
                lambda sink: sink.copy(gzip.GzipFile(fileobj=io.BytesIO(data))), stated
            )
        elif re.match(rb"BZh[1-9]", data):
            inner = self._bunzipped(data)
        elif data[:2] == b"\x1f\x9d":
            inner = self._gathered(lambda sink: _uncompress(data, sink))
        elif data[:4] in (b"PK\3\4", b"PK\5\6"):
            return self._marked_member(data, layers)
        else:
            return data
        return self.unpacked(inner, layers - 1)

    def _check(self, size: int) -> None:
        check_bytes(size, self._stored, self._path, passed=self._passed)

    def _gathered(self, unpack: Callable[[_Sink], None], stated: int = 0) -> bytes:
        expected = stated <= _USUAL_RATIO * self._stored and 4 * stated <= allowed_bytes(4 * stated)
        room = max(_UNCOUNTED, stated) if expected else _UNCOUNTED
        sink = _Sink(self._check, room)
        unpack(sink)
        self._check(sink.size)
        if sink.size > room:
            sink = _Sink(lambda size: None, room=sink.size)
            unpack(sink)
        return sink.kept.getvalue()

    def _marked_member(self, data: bytes, layers: int) -> bytes:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)\.[^/]*$", n)]
            found = []
            for name in names:
                member = self.unpacked(self._member(archive, name), layers - 1)
                if len(names) == 1 or re.search(self._mark, member):
                    found.append(member)
                if len(found) > 1:
                    break
                self._passed += len(member)
        if len(found) != 1:
            raise FormatError(
                f"{self._path}: the archive holds {len(names)} files, {names[:5]}; "
                "unpack the one you mean"
            )
        return found[0]

    def _member(self, archive: zipfile.ZipFile, name: str) -> bytes:
        info = copy.copy(archive.getinfo(name))
        self._check(info.file_size)
        bzipped = info.compress_type == zipfile.ZIP_BZIP2
        if bzipped:
            # ZipFile would unpack gigabytes at one go. Left packed, it is a bzip2 file like others.
            info.compress_type, info.file_size = zipfile.ZIP_STORED, info.compress_size
            del info.CRC
        data = self._gathered(
            lambda sink: sink.copy(archive.open(info), _ZIP_PIECE), info.file_size
        )
        return self._bunzipped(data) if bzipped else data

    def _bunzipped(self, data: bytes) -> bytes:
        import bz2  # not every Python has it

        return self._gathered(lambda sink: sink.copy(bz2.BZ2File(io.BytesIO(data))))


def _uncompress(data: bytes, sink: _Sink) -> None:
    import ncompress

    # It is stopped as it reads, since an error in its last write would abort the process.
    class Watched(io.BytesIO):
        def read(self, size: int | None = -1) -> bytes:
            sink.watch()
            return super().read(size)

    ncompress.decompress(Watched(data), sink)

"""The text of a file: numbers out of it, and errors that name their line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import FormatError
from blocknorm.files import PathLike, decode, plain, read_bytes
from blocknorm.numerals import to_float, to_floats, to_natural
from blocknorm.size_limits import check_memory, memory_for

_CHUNK = 1 << 20  # bytes parsed at a time: the temporaries stay in the cache


@dataclass(frozen=True)
class Text:
    """A whole file. Places in it are offsets; lines are only counted for an error."""

    path: PathLike
    data: bytes = field(repr=False)

    @staticmethod
    def read(path: PathLike) -> Text:
        with memory_for(path):
            return Text(path, plain(read_bytes(path), path))

    def where(self, offset: int) -> str:
        line = self.data.count(b"\n", 0, offset) + 1
        return f"{self.path}, line {line}"

    def error(self, offset: int, message: str) -> FormatError:
        return FormatError(f"{self.where(offset)}: {message}")

    def line_end(self, offset: int) -> int:
        """Where the next line starts."""
        return self.data.find(b"\n", offset) + 1 or len(self.data)

    def line(self, offset: int) -> str:
        return decode(self.data[offset : self.line_end(offset)]).rstrip()

    def lines(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, str]]:
        """The lines that are not blank, each with its offset."""
        while start < (len(self.data) if stop is None else stop):
            if line := self.line(start):
                yield start, line
            start = self.line_end(start)

    def chunks(self, start: int, stop: int) -> Iterator[tuple[int, bytes]]:
        """Runs of whole lines, each with its offset."""
        while start < stop:
            end = min(self.line_end(start + _CHUNK), stop)
            yield start, self.data[start:end]
            start = end

    def number(self, word: str, offset: int) -> float:
        number = to_float(word)
        if number is None:
            raise self.error(offset, f"{word.strip()[:40]!r} is not a finite number")
        return number

    def natural(self, word: str, offset: int, what: str) -> int:
        number = to_natural(word)
        if number is None:
            raise self.error(offset, f"{what} must be a whole number, not {word.strip()[:40]!r}")
        return number

    def numbers(self, start: int, count: int, comment: bytes, cost: int = 16) -> Floats:
        """All that follows `start`: exactly `count` numbers with white space between them.

        `cost` is the memory that the caller needs for each, in bytes.
        """
        most = min(count, len(self.data) // 2)  # a file with too few is truncated, and not large
        check_memory(cost * most, f"a matrix of {count} numbers", self.path)
        parts, found = [np.empty(0)], 0
        for offset, chunk in self.chunks(start, len(self.data)):
            parts.append(to_floats(_uncommented(chunk, comment)))
            if not np.isfinite(parts[-1]).all():
                for place, word in self._words(offset, comment):
                    self.number(decode(word), place)
            found += len(parts[-1])
            if found > count:
                place = self.place_of(start, count, comment)
                raise self.error(place, f"the header announces {count} numbers, but more follow")
        last = len(self.data.rstrip()) - 1
        if found < count:
            raise self.error(last, f"the file is truncated after {found} of {count} numbers")
        # With no line feed after it, the last number may have lost its end, and still be one.
        tail = self.data[max(start, last - 200) :].upper()
        if re.search(rb"[DE][+-]\d\d+\s+[-+]?\d\.\d*([DE][+-]?\d)?\Z", tail):
            raise self.error(last, "the file is truncated within its last number")
        return np.concatenate(parts)

    def place_of(self, start: int, k: int, comment: bytes) -> int:
        """The offset of the line that holds word k after `start`."""
        return next(place for n, (place, _) in enumerate(self._words(start, comment)) if n == k)

    def _words(self, start: int, comment: bytes) -> Iterator[tuple[int, bytes]]:
        while start < len(self.data):
            end = self.line_end(start)
            yield from (
                (start, word) for word in _uncommented(self.data[start:end], comment).split()
            )
            start = end


def _uncommented(chunk: bytes, comment: bytes) -> bytes:
    return re.sub(comment + rb".*", b"", chunk) if comment in chunk else chunk

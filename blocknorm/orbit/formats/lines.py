"""What the line-based formats share: a cursor that knows where an error is, and calendar dates."""

from __future__ import annotations

import contextlib
import datetime
import functools
from collections.abc import Collection, Iterator

import numpy as np

import blocknorm as bn
from blocknorm.errors import warn
from blocknorm.files import PathLike, decode, plain, read_bytes
from blocknorm.numerals import to_float, to_natural
from blocknorm.orbit.formats.time_systems import SYSTEMS, behind_gps
from blocknorm.size_limits import check_memory, memory_for

_UNIX, _MINUTE = datetime.datetime(1970, 1, 1), datetime.timedelta(minutes=1)


def read_marked(path: PathLike, mark: bytes) -> str:
    """The text of a file. Of several in an archive, it is the one that has this pattern."""
    with memory_for(path):
        return decode(plain(read_bytes(path, mark), path))


class Lines:
    """The lines of a file. Iteration skips blank ones; `take` does not."""

    def __init__(self, path: PathLike, text: str) -> None:
        self.path, self.number = path, 0
        # Each line becomes a string, and then numbers. Real files take 3 to 5 times their size.
        count = text.count("\n")
        check_memory(2 * len(text) + 150 * count, f"a text of {count} lines", path)
        with memory_for(path):
            self._lines = text.split("\n")

    def __iter__(self) -> Iterator[str]:
        while self.number < len(self._lines):
            line, self.number = self._lines[self.number], self.number + 1
            if line and not line.isspace():
                yield line

    def take(self) -> str:
        if self.number == len(self._lines):
            raise bn.FormatError(f"{self.path}: the file is truncated at line {self.number}")
        self.number += 1
        return self._lines[self.number - 1]

    def skip(self, count: int) -> range:
        """Pass over lines, and return their indices."""
        if self.number + count > len(self._lines):
            raise bn.FormatError(f"{self.path}: the file is truncated at line {len(self._lines)}")
        self.number += count
        return range(self.number - count, self.number)

    def columns(self, indices: np.ndarray, start: int, width: int) -> np.ndarray:
        """Some columns of many lines, as (lines, width) bytes that are filled up with blanks."""
        lines, end = self._lines, start + width
        text = "".join([lines[k][start:end].ljust(width) for k in indices.tolist()])
        return np.frombuffer(text.encode("ascii", "replace"), np.uint8).reshape(-1, width)

    def blame(self, index: int) -> ValueError:
        """Go back to a line, for `parsing` to name it."""
        self.number = index + 1
        return ValueError(self._lines[index])

    def first(self) -> str:
        return next(iter(self), "")

    def header(self) -> Iterator[str]:
        """The lines up to the end of a RINEX header."""
        for line in self:
            if "END OF HEADER" in line:
                return
            yield line
        raise bn.FormatError(f"{self.path}: the file is truncated: there is no END OF HEADER")

    def error(self, cause: str) -> bn.FormatError:
        return bn.FormatError(f"{self.path}, line {self.number}: {cause}")

    def warn(self, doubt: str) -> None:
        warn(f"{self.path}, line {self.number}: {doubt}")

    def time_system(self, field: str, known: Collection[str] = SYSTEMS) -> str | None:
        """The one that is named anywhere in the field, since writers miss its columns."""
        name = field.strip().upper()
        if name and name not in known:
            raise self.error(f"the time system is {name}, and only {', '.join(known)} are read")
        return name or None

    @contextlib.contextmanager
    def parsing(self, what: str) -> Iterator[None]:
        """Blame the current line for any field that cannot be read."""
        try:
            with memory_for(self.path):
                yield
        except bn.BlocknormError:
            raise
        except (ValueError, IndexError, OverflowError) as error:
            line = self._lines[self.number - 1].strip()[:80]
            raise self.error(f"cannot read {line!r} as {what}") from error


def number(field: str) -> float:
    """A finite number, or an error for `parsing` to place."""
    value = to_float(field)
    if value is None:
        raise ValueError(field)
    return value


def natural(field: str) -> int:
    """A whole number that is not negative, or an error for `parsing` to place."""
    value = to_natural(field)
    if value is None:
        raise ValueError(field)
    return value


def epoch(fields: list[str], system: str = "GPS") -> np.datetime64:
    """The GPS time for a year, month, day, hour, minute and second in that time system."""
    year, month, day, hour, minute = map(natural, fields[:5])
    if year < 100:
        year += 2000 if year < 80 else 1900
    second = number(fields[5])
    if not (1970 <= year < 2200 and 0 <= second <= 60):
        raise ValueError(fields)
    minutes = (datetime.datetime(year, month, day, hour, minute) - _UNIX) // _MINUTE
    time = np.datetime64(60_000_000_000 * minutes + round(second * 1e9), "ns")
    return time if system == "GPS" else time + behind_gps(system, np.datetime64(minutes, "m"))


@functools.lru_cache(maxsize=1024)
def satellite(field: str) -> str:
    """A name like G05. With no system letter, GPS is meant."""
    return f"{field[0].strip() or 'G'}{natural(field[1:3]):02d}"

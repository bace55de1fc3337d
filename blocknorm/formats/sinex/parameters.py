"""The lines that list parameters, as in SOLUTION/ESTIMATE, and the epochs in them."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.formats.sinex.blocks import Block, framed
from blocknorm.numerals import lost_exponent

MAX_INDEX = 99_999  # five columns
NO_EPOCH = "00:000:00000"
_EPOCH = re.compile(r"([ 0-9][0-9]):([ 0-9]{2}[0-9]):([ 0-9]{4}[0-9])")
_GAPS = (6, 13, 18, 21, 26, 39, 44)  # the columns between fields, from 0
# The constraint code. GROOPS writes it twice, which puts the numbers a column late.
_CODE = re.compile(r" {0,3}[012]{1,2}(?!\S)|.?")


class Parameter(NamedTuple):
    """What a line says of a parameter. A field of blanks or dashes is empty."""

    type: str
    code: str
    point: str
    solution: str
    epoch: np.datetime64 | None
    unit: str

    def columns(self) -> str:
        """As columns 8 to 44."""
        code = self.code.rjust(4) if self.type in ("CN", "SN") else self.code or "----"
        return (
            f"{self.type:<6} {code:<4} {self.point or '--':>2} {self.solution or '----':>4} "
            f"{write_epoch(self.epoch)} {self.unit or '----':<4}"
        )


class Table(NamedTuple):
    """One block of parameter lines."""

    block: Block
    indices: Ints
    parameters: list[Parameter]
    values: Floats
    sigmas: Floats  # NaN where blank
    constraint_code: int  # the least on any line: 0 is fixed, 1 constrained and 2 free

    def rows(self) -> Ints:
        """The row of each index that a matrix may name; -1 where there is none."""
        rows = np.full(MAX_INDEX + 1, -1)
        rows[self.indices] = np.arange(len(self.indices))
        return rows

    def find(self, other: Table) -> Ints:
        """Our row for each of the other's, or -1. Blocks need not number parameters alike."""
        if self.parameters == other.parameters and np.array_equal(self.indices, other.indices):
            return np.arange(len(self.parameters))
        found = np.full(len(other.parameters), -1)
        # Under the same index, or in the same place among its namesakes; last at any epoch.
        for fields, indexed in ((5, True), (5, False), (4, False)):
            ours = np.setdiff1d(np.arange(len(self.parameters)), found)
            theirs = np.flatnonzero(found < 0)
            rows = dict(zip(self._keys(ours, fields, indexed), ours, strict=True))
            found[theirs] = [rows.get(key, -1) for key in other._keys(theirs, fields, indexed)]
        return found

    def _keys(self, rows: Ints, fields: int, indexed: bool) -> Iterator[Hashable]:
        return numbered((*self.parameters[k][:fields], indexed and self.indices[k]) for k in rows)


def numbered(keys: Iterable[Hashable]) -> Iterator[tuple[Hashable, int]]:
    """Each key with the number of times it has come, which keeps repeats apart."""
    seen: Counter[Hashable] = Counter()
    for key in keys:
        seen[key] += 1
        yield key, seen[key]


def seal(parameters: Iterable[Parameter]) -> str:
    """A text that changes when another program edits the list of parameters."""
    return "".join(each.columns() for each in parameters)


def read_table(block: Block) -> Table:
    text, parameters, values, sigmas = block.text, [], [], []
    indices: dict[int, None] = {}
    codes = {"2"}
    for at, line in block.lines():
        index = text.natural(line.split()[0], at, "a parameter's index")
        if not 1 <= index <= MAX_INDEX:
            raise text.error(at, f"index {index} is outside the limit of 1 to {MAX_INDEX:,}")
        if index in indices:
            raise text.error(at, f"index {index} comes twice")
        code_field = _CODE.match(line[45:])
        assert code_field
        numbers = line[45 + code_field.end() :]
        words = numbers.split()
        if not numbers[:22].strip() or len(words) > 2 or any(line[k] != " " for k in _GAPS):
            raise text.error(at, "the line is cut short, or its fields are not in their columns")
        if len(numbers) < 22 and numbers[2:3] != " " and lost_exponent(words[0]):
            raise text.error(at, f"the line is cut short within the number {words[0]!r}")
        try:
            epoch = read_epoch(line[27:39])
        except ValueError as error:
            raise text.error(at, str(error)) from None
        kind, code, point, solution, unit = (
            line[k:end].strip() if line[k:end].strip(" -") else ""
            for k, end in ((7, 13), (14, 18), (19, 21), (22, 26), (40, 44))
        )
        if not kind:
            raise text.error(at, "the parameter has no type")
        solution = solution.lstrip("0") or solution[:1]
        indices[index] = None
        codes |= {*code_field[0]} & {"0", "1"}
        parameters.append(Parameter(kind.upper(), code, point, solution, epoch, unit))
        values.append(text.number(words[0], at))
        sigmas.append(text.number(words[1], at) if len(words) > 1 else np.nan)
    columns = np.array(list(indices)), parameters, np.array(values), np.array(sigmas)
    return Table(block, *columns, int(min(codes)))


def write_table(
    name: str, parameters: Sequence[Parameter], code: int, values: Floats, sigmas: Floats | None
) -> list[str]:
    """A block of parameter lines; `code` tells how they are constrained."""
    heading = "*INDEX TYPE__ CODE PT SOLN _REF_EPOCH__ UNIT S ________VALUE________"
    lines = [
        f"{k + 1:6} {each.columns()} {code} {write_number(values[k])}"
        + ("" if sigmas is None else f" {write_number(sigmas[k], 11, 5)}")
        for k, each in enumerate(parameters)
    ]
    return framed(f"SOLUTION/{name}", heading + " _STD_DEV___" * (sigmas is not None), lines)


def write_number(value: float, width: int = 21, decimals: int = 14) -> str:
    text = f"{value:{width}.{decimals}E}"  # too wide only with an exponent of three digits
    return text if len(text) == width else f"{value:{width}.{decimals - 1}E}"


@functools.lru_cache(maxsize=1024)
def read_epoch(field: str) -> np.datetime64 | None:
    """YY:DDD:SSSSS, for the years 1951 to 2050; None if blank or zero."""
    if not field.strip(" -:0"):
        return None
    if parts := _EPOCH.fullmatch(field):
        year, day, second = (int(part.replace(" ", "0")) for part in parts.groups())
        if day <= 366 and second <= 86400:
            new_year = np.datetime64(str(year + (2000 if year <= 50 else 1900)), "s")
            return new_year + np.timedelta64((day - 1) * 86400 + second, "s")
    raise ValueError(f"{field!r} is not an epoch of the form YY:DDD:SSSSS")


def write_epoch(epoch: np.datetime64 | None) -> str:
    """To the second. What SINEX cannot hold becomes the unknown epoch."""
    if epoch is None or not 1951 <= (year := int(epoch.astype("M8[Y]").astype(int)) + 1970) <= 2050:
        return NO_EPOCH
    day, second = divmod(int((epoch.astype("M8[s]") - np.datetime64(str(year))).astype(int)), 86400)
    return f"{year % 100:02}:{day + 1:03}:{second:05}"

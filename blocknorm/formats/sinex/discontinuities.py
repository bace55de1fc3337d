"""SOLUTION/DISCONTINUITY: the intervals in which a site has one position, or one velocity.

The block is no part of the standard, but the IGS and the ITRF publish their lists in it. A line has
the site, the point, the interval's number, the technique, its start and end, and P or V.
"""

from __future__ import annotations

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from blocknorm.errors import FormatError, warn
from blocknorm.files import PathLike
from blocknorm.formats.common.text import Text
from blocknorm.formats.sinex.blocks import block_at
from blocknorm.formats.sinex.parameters import read_epoch
from blocknorm.model.sites import Site

_EPOCH = r"(\d\d:\d{3}:\d{5})"
_LINE = re.compile(
    rf"\s*(\S+)\s+(\S\S?)\s+(\d{{1,4}}|-+)\s+\S\s+{_EPOCH}\s+{_EPOCH}\s+([A-Z])(\s.*)?"
)
EVER = np.datetime64("1900", "s"), np.datetime64("2100", "s")


class Interval(NamedTuple):
    sort: str  # P or V
    start: np.datetime64
    end: np.datetime64
    number: int


def read_discontinuities(path: PathLike) -> dict[Site, list[Interval]]:
    """For each point of a site."""
    text, found, others = Text.read(path), defaultdict(list), []
    titles = [each.start() for each in re.finditer(rb"(?m)^\+SOLUTION/DISCONTINUITY", text.data)]
    if not titles:
        raise FormatError(f"{path}: the block SOLUTION/DISCONTINUITY is missing")
    for at, line in (each for title in titles for each in block_at(text, title).lines()):
        if not (fields := _LINE.fullmatch(line)):
            raise text.error(
                at, "expected a site, point, number, technique, two epochs, and P or V"
            )
        code, point, number, first, last, sort, _ = fields.groups()
        try:
            start, end = read_epoch(first), read_epoch(last)
        except ValueError as error:
            raise text.error(at, str(error)) from None
        start, end = EVER[0] if start is None else start, EVER[1] if end is None else end
        if end < start:
            raise text.error(at, "the interval ends before it starts")
        if sort in "PV":
            found[Site(code, point.strip("-") or "A")].append(
                Interval(sort, start, end, int(number.strip("-") or 1))
            )
        else:
            others.append(at)
    if others:
        warn(f"{text.where(others[0])}: {len(others)} lines are neither P nor V, and are ignored")
    return dict(found)

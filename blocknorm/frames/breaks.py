"""Lists of breaks, and the pieces into which they cut the history of a site."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Ints
from blocknorm.errors import InputTypeError, warn
from blocknorm.files import PathLike
from blocknorm.formats.sinex.discontinuities import EVER, Interval, read_discontinuities
from blocknorm.model.sites import Site, SiteIndex, alike
from blocknorm.printing import listing

# The share of a span that may lie beyond a break. Weekly solutions overlap by some hours.
_BEYOND = 0.05


class BreakList(NamedTuple):
    path: PathLike
    intervals: dict[Site, list[Interval]]


class Pieces(NamedTuple):
    """Every start and end of an interval is a break, and begins a piece."""

    spans: np.ndarray
    positions: Ints  # the number of each piece's position, and of its velocity
    velocities: Ints

    @staticmethod
    def of(intervals: Sequence[Interval]) -> Pieces:
        """A piece that the list does not number gets a new number."""

        def starts(sorts: str) -> np.ndarray:
            own = {t for each in intervals if each.sort in sorts for t in (each.start, each.end)}
            return np.array(sorted({EVER[0], *own} - {EVER[1]}))

        positions = [each for each in intervals if each.sort == "P"]
        edges, numbers = np.append(starts("PV"), EVER[1]), list[int]()
        for start in edges[:-1]:
            own = (each.number for each in positions if each.start <= start < each.end)
            number = next(own, None)
            if number is None or number in numbers:
                number = 1 + max([0, *numbers, *(each.number for each in positions)])
            numbers.append(number)
        spans = np.column_stack([edges[:-1], edges[1:]])
        return Pieces(spans, np.array(numbers), starts("V").searchsorted(edges[:-1], "right"))

    def holding(self, spans: np.ndarray) -> tuple[Ints, np.ndarray]:
        """For spans of data, the piece with most of each, and whether others have some too."""
        start, end = spans[:, :1], np.maximum(spans[:, 1:], spans[:, :1] + np.timedelta64(1, "s"))
        overlaps = np.minimum(end, self.spans[:, 1]) - np.maximum(start, self.spans[:, 0])
        shares = overlaps / (end - start)
        return shares.argmax(axis=1), shares.max(axis=1) < 1 - _BEYOND


def read_breaks(given: PathLike | Iterable[PathLike] | None) -> list[BreakList]:
    if isinstance(given, str | os.PathLike):
        given = [given]
    if given is not None and (isinstance(given, bytes) or not isinstance(given, Iterable)):
        raise InputTypeError(f"discontinuities must be a path or several, not {given!r}")
    return [BreakList(path, read_discontinuities(path)) for path in given or ()]


def pieces_of(sites: Sequence[Site], lists: Sequence[BreakList]) -> dict[int, Pieces]:
    """For the sites that are listed, by their place. Entries that nearly fit are named."""
    index = SiteIndex(sites)
    intervals: dict[int, list[Interval]] = defaultdict(list)
    names: dict[int, list[str]] = defaultdict(list)
    near: list[tuple[PathLike, Site, int]] = []
    for path, entries in lists:
        found = {
            entry: index.find(entry.name, entry.point) or index.find(*Site.of(entry.label)[:2])
            for entry in entries
        }
        for entry, places in found.items():
            for k in places:
                intervals[k] += entries[entry]
                names[k].append(entry.name)
            if len(places) > 1:
                both = " and ".join(sites[k].label for k in places)
                warn(f"{path}: the breaks of {entry.label} are applied to both {both}")
            if not places:
                near += [(path, entry, k) for k in index.namesakes(entry.name)]
        if not any(found.values()):
            listed = listing([entry.label for entry in entries]) or "no site"
            warn(f"{path} gives no break to any station of the inputs: it lists {listed}")
    for k, own in names.items():
        if not all(alike(name, max(own, key=len)) for name in own):
            warn(f"{sites[k].label} gets the breaks of all of {listing(own)}")
    missed = [f"{e.label} in {path} for {sites[k].label}" for path, e, k in near if k not in names]
    if missed:
        warn(f"breaks of another point or name are not taken: {listing(missed)}")
    return {k: Pieces.of(own) for k, own in intervals.items()}

"""The unknowns of a frame. A *segment* is a site between two breaks, and has one position."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from blocknorm.arguments.units import YEAR
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.formats.sinex.discontinuities import EVER, Interval
from blocknorm.formats.sinex.grouping import site_label, site_of
from blocknorm.frames.inputs import Input

Breaks = Mapping[tuple[str, str], list[Interval]]


class Segments:
    """They are sorted by site and number. Arrays of *entries* run over all inputs' stations.

    Attributes
    ----------
    of_entry, of_input
        The segment of each entry, and the same split by input.
    leader
        For each segment, the first that has the same velocity.
    """

    def __init__(self, inputs: Sequence[Input], breaks: Breaks) -> None:
        self._inputs, self.times = inputs, np.concatenate([each.times for each in inputs])
        labels, entry = np.unique(
            [label for each in inputs for label in each.labels], return_inverse=True
        )
        numbers, velocities = np.zeros((2, len(entry)), np.int64)
        sites = [*map(site_of, labels.tolist())]
        for k, (code, point, number) in enumerate(sites):
            numbers[own := entry == k] = int(number) if number.isdecimal() else 1
            if (code, point) in breaks:
                numbers[own], velocities[own] = _pieces(breaks[code, point], self.times[own])
        names, site = np.unique([each[:2] for each in sites], axis=0, return_inverse=True)
        site = site.reshape(-1)[entry]
        _, first, self.of_entry = np.unique(site * 2**32 + numbers, True, True)
        self.labels = [site_label(*map(str, (*names[site[k]], numbers[k]))) for k in first]
        _, leaders, tied = np.unique((site * 2**32 + velocities)[first], True, True)
        self.leader, self.count = leaders[tied], len(first)
        self.apriori = np.vstack([each.apriori for each in inputs])[first]
        self.of_input = np.split(
            self.of_entry, np.cumsum([len(each.labels) for each in inputs])[:-1]
        )

    def kept(self) -> np.ndarray:
        return np.concatenate([each.kept for each in self._inputs])

    def data_spans(self) -> np.ndarray:
        return self._extremes(np.vstack([each.spans for each in self._inputs]))

    def mean_times(self) -> np.ndarray:
        kept = self.kept()
        seconds, segment = (self.times - self.times[0])[kept].astype(float), self.of_entry[kept]
        means = np.bincount(segment, seconds, self.count) / np.bincount(
            segment, None, self.count
        ).clip(1)
        return self.times[0] + means.round().astype("m8[s]")

    def velocity_spans(self) -> Floats:
        """The years over which each segment's velocity is seen: the sum for its segments."""
        start, end = self._extremes(np.column_stack([self.times, self.times])).T
        return np.bincount(self.leader, (end - start).astype(float).clip(0))[self.leader] / YEAR

    def _extremes(self, spans: np.ndarray) -> np.ndarray:
        kept, found = self.kept(), np.full((self.count, 2), "NaT", "M8[s]")
        np.fmin.at(found[:, 0], self.of_entry[kept], spans[kept, 0])
        np.fmax.at(found[:, 1], self.of_entry[kept], spans[kept, 1])
        return found


def _pieces(intervals: list[Interval], times: np.ndarray) -> tuple[Ints, Ints]:
    """The numbers of the position and the velocity at these times.

    Every start and end is a break. A piece that the list does not number gets a new number.
    """

    def edges(sorts: str) -> np.ndarray:
        own = (t for each in intervals if each.sort in sorts for t in (each.start, each.end))
        return np.unique([EVER[0], *own])

    starts, numbers = edges("PV"), list[int]()
    positions = [each for each in intervals if each.sort == "P"]
    for start in starts:
        number = next((each.number for each in positions if each.start <= start < each.end), None)
        if number is None or number in numbers:
            number = 1 + max([0, *numbers, *(each.number for each in positions)])
        numbers.append(number)
    return np.array(numbers)[starts.searchsorted(times, "right") - 1], edges("V").searchsorted(
        times, "right"
    )

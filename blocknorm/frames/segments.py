"""The unknowns of a frame. A *segment* is a site between two breaks, and has one position."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from blocknorm.arguments.units import YEAR
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import warn
from blocknorm.frames.breaks import BreakList, pieces_of
from blocknorm.frames.inputs import Input
from blocknorm.model.sites import DRIFT, Site, identify
from blocknorm.printing import listing


class Segments:
    """They are sorted by site and number. Arrays of *entries* run over all inputs' stations.

    Attributes
    ----------
    of_entry, of_input
        The segment of each entry, and the same split by input.
    leader
        For each segment, the first that has the same velocity.
    velocity
        For each segment, the number of its velocity among the distinct ones.
    pieces
        For each segment of a site with listed breaks, the pieces of that site.
    names
        For the name in each input's label, the frame's name of that site.
    """

    def __init__(self, inputs: Sequence[Input], breaks: Sequence[BreakList]) -> None:
        self._inputs, self.times = inputs, np.concatenate([each.times for each in inputs])
        self._spans = np.vstack([each.spans for each in inputs])
        sizes = [len(each.labels) for each in inputs]
        entries = [*chain(*identify([(each.labels, each.positions) for each in inputs]))]
        given = dict(zip(chain(*(each.labels for each in inputs)), entries, strict=True))
        self.names = {Site.of(label).name: site.name for label, site in given.items()}
        points = sorted({Site(name, point) for name, point, _ in given.values()})
        places = {each[:2]: k for k, each in enumerate(points)}
        point = np.array([places[each[:2]] for each in entries])
        numbers, velocities = np.array([each.order for each in entries]), 0 * point
        pieces, straddling = pieces_of(points, breaks), np.zeros(len(entries), bool)
        for k, each in pieces.items():
            own = point == k
            piece, straddling[own] = each.holding(self._spans[own])
            numbers[own], velocities[own] = each.positions[piece], each.velocities[piece]

        _, first, self.of_entry = np.unique(point * 2**32 + numbers, True, True)
        self.of_input = np.split(self.of_entry, np.cumsum(sizes)[:-1])
        self.labels = [points[point[k]]._replace(number=str(numbers[k])).label for k in first]
        self.pieces = {s: pieces[k] for s, k in enumerate(point[first].tolist()) if k in pieces}
        _, leaders, tied = np.unique((point * 2**32 + velocities)[first], True, True)
        self.leader, self.count = leaders[tied], len(first)
        self.velocity = np.unique(self.leader, return_inverse=True)[1]
        self.apriori = np.vstack([each.apriori for each in inputs])[first]
        self._warn_of_unlisted_breaks(np.array([each.order for each in entries]))
        self._warn_of_namesakes()
        if straddling.any():
            owner = np.repeat(np.arange(len(inputs)), sizes)
            names = [
                f"{self.labels[self.of_entry[k]]} in {inputs[owner[k]].name}"
                for k in np.flatnonzero(straddling)
            ]
            warn(
                "data lie on both sides of a break, and their position goes to the side with most "
                f"of them, which it may bias: {listing(names)}"
            )

    def _warn_of_namesakes(self) -> None:
        positions = np.vstack([each.positions for each in self._inputs])
        far = np.linalg.norm(positions - self.apriori[self.of_entry], axis=1) > DRIFT
        if far.any():
            names = listing([self.labels[k] for k in np.unique(self.of_entry[far])])
            warn(f"the inputs have {names} over {DRIFT:.0f} m apart: rename what is another site")

    def _warn_of_unlisted_breaks(self, numbers: Ints) -> None:
        """The list decides. But where the inputs' own numbers rise, it may be out of date."""
        order = np.lexsort((numbers, self.times, self.of_entry))
        segment = self.of_entry[order]
        rising = (np.diff(segment) == 0) & (np.diff(numbers[order]) > 0)
        if rising.any():
            names = listing([self.labels[k] for k in np.unique(segment[1:][rising])])
            warn(f"the inputs' solution numbers rise where no break is listed, within {names}")

    def kept(self) -> np.ndarray:
        return np.concatenate([each.kept for each in self._inputs])

    def data_spans(self) -> np.ndarray:
        return self._extremes(self._spans)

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

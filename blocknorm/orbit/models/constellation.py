"""The GPS satellites as the products describe them: orbits, clocks and antennas at any time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blocknorm.orbit.formats.antex import Antenna
from blocknorm.orbit.models.dynamics import LIGHT
from blocknorm.orbit.models.earth import Earth
from blocknorm.orbit.models.interpolation import Tabulated

_DEGREE = 9
_MARGIN = 1.0  # seconds of extrapolation: a signal leaves before the epoch that it is tagged with
_CLOCK_GAP = 300.0  # the longest gap to bridge in clocks that are otherwise denser

Series = dict[int, tuple[np.ndarray, np.ndarray]]


def merge(tables: Iterable[Mapping[str, Mapping]]) -> Series:
    """Times and values of each GPS satellite. Where files overlap, the later-starting one wins."""
    merged: dict[int, dict] = {}
    for table in sorted(tables, key=lambda t: sorted(next(iter(each)) for each in t.values())[:1]):
        for name, series in table.items():
            if name[0] == "G":
                merged.setdefault(int(name[1:]), {}).update(series)
    result = {}
    for prn, series in merged.items():
        times, values = np.array(list(series), "M8[ns]"), np.array(list(series.values()))
        order = np.argsort(times)
        result[prn] = times[order], values[order]
    return result


class ClockValues(NamedTuple):
    """A GPS clock for each row, in metres and seconds."""

    offset: np.ndarray
    variance: np.ndarray  # of the offset, from its interpolation
    walk: np.ndarray  # the variance that the clock gains in a second
    start: np.ndarray  # the time of the record before
    span: np.ndarray  # from there to the next


@dataclass(frozen=True)
class Constellation:
    """Each method takes a PRN and a time per row, and gives NaN where the products have nothing."""

    earth: Earth
    orbits: dict[int, list[Tabulated]]
    clocks: Series
    antennas: list[Antenna]

    @classmethod
    def around(
        cls, earth: Earth, length: float, positions: Series, clocks: Series, antennas: list[Antenna]
    ) -> Constellation:
        orbits = {prn: list(_runs(earth, length, *series)) for prn, series in positions.items()}
        clocks = {
            prn: (earth.seconds(t), LIGHT * x)
            for prn, (t, x) in clocks.items()
            if np.isfinite(np.diff(x, 2)).any()
        }
        return cls(earth, orbits, clocks, antennas)

    def states(self, prn: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Inertial position and velocity of the centre of mass."""
        states = np.full((len(prn), 6), np.nan)
        for number, runs in self.orbits.items():
            own = np.flatnonzero(prn == number)
            for run in runs:
                rows = own[
                    (times[own] > run.nodes[0] - _MARGIN) & (times[own] < run.nodes[-1] + _MARGIN)
                ]
                states[rows] = np.hstack([*run.with_rates(times[rows])])
        return states

    def clock(self, prn: np.ndarray, times: np.ndarray) -> ClockValues:
        """The clocks, on straight lines between their records.

        Between two records a clock is a Brownian bridge, whose strength shows in how far each
        record lies from the line through its neighbours. Coarse clocks thus weigh themselves down.
        """
        result = np.full((5, len(prn)), np.nan)
        for number, (nodes, offsets) in self.clocks.items():
            rows, (steps, rates, walk, bridged) = np.flatnonzero(prn == number), self._spans[number]
            # Of the spans just before and after, a bridged one serves an epoch on a record.
            before, after = (
                np.clip(np.searchsorted(nodes, times[rows] + shift) - 1, 0, len(steps) - 1)
                for shift in (-_MARGIN, _MARGIN)
            )
            span = np.where(bridged[after], after, before)
            t, step = times[rows] - nodes[span], steps[span]
            known = bridged[span] & (t > -_MARGIN) & (t < step + _MARGIN)
            values = (
                offsets[span] + rates[span] * t,
                walk * np.abs(t * (1 - t / step)),
                walk + 0 * t,
                nodes[span],
                step,
            )
            result[:, rows] = np.where(known, values, np.nan)
        return ClockValues(*result)

    @cached_property
    def _spans(self) -> dict[int, tuple[np.ndarray, np.ndarray, np.float64, np.ndarray]]:
        """Between a clock's records: lengths, rates, the random walk, and which are bridged."""
        found = {}
        for number, (nodes, offsets) in self.clocks.items():
            steps = np.diff(nodes)
            rates = np.diff(offsets) / steps
            squares = np.diff(rates) ** 2 / (1 / steps[1:] + 1 / steps[:-1])
            walk = np.nanmedian(squares) / 0.455  # the median of chi-square
            bridged = (steps <= max(1.5 * np.median(steps), _CLOCK_GAP)) & np.isfinite(rates)
            found[number] = steps, rates, walk, bridged
        return found

    def antenna_rows(
        self, prn: np.ndarray, times: np.ndarray
    ) -> Iterator[tuple[Antenna, np.ndarray]]:
        dates = self.earth.dates(times)
        for antenna in self.antennas:
            rows = np.flatnonzero(prn == antenna.prn)
            yield antenna, rows[(dates[rows] >= antenna.start) & (dates[rows] <= antenna.end)]

    def gaps(self, prn: np.ndarray, times: np.ndarray) -> dict[str, np.ndarray]:
        """The rows that each product fails."""
        no_antenna = np.ones(len(prn), bool)
        for _, rows in self.antenna_rows(prn, times):
            no_antenna[rows] = False
        return {
            "orbit": np.isnan(self.states(prn, times)[:, 0]),
            "clock": np.isnan(self.clock(prn, times).offset),
            "antenna": no_antenna,
        }


def _runs(earth: Earth, length: float, dates: np.ndarray, fixed: np.ndarray) -> Iterator[Tabulated]:
    """One table for each unbroken run of records, in the inertial frame, where it is smoothest."""
    times = earth.seconds(dates)
    near = (times > -6 * 3600) & (times < length + 6 * 3600)
    if near.sum() > _DEGREE:
        times, positions = times[near], earth.to_inertial(times[near], fixed[near])
        steps = np.diff(times)
        known = np.isfinite(positions[:, 0])  # a manoeuvre is NaN, and so a run of its own
        joined = (steps <= max(1.5 * np.median(steps), 900)) & known[1:] & known[:-1]
        for run in np.split(np.arange(len(times)), np.flatnonzero(~joined) + 1):
            if len(run) > _DEGREE:
                yield Tabulated(times[run], positions[run], _DEGREE + 1)

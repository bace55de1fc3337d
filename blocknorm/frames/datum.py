"""Exact minimum constraints over chosen stations, to a reference frame or to a priori values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.adjust.datum import constrain_datum, observed
from blocknorm.arguments.units import ratio
from blocknorm.arguments.words import one_of
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, warn
from blocknorm.files import PathLike
from blocknorm.formats.sinex.coordinates import Coordinates, read_coordinates
from blocknorm.frames.breaks import Pieces
from blocknorm.frames.dates import dates_and_spans
from blocknorm.frames.helmert import SORTS
from blocknorm.frames.reference import Network, targets
from blocknorm.model import axes
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.groups import Group, labels_of
from blocknorm.model.sites import JUMP, Site, SiteIndex
from blocknorm.model.system import System
from blocknorm.printing import listing

Words = str | Iterable[str]


class Target(NamedTuple):
    """The blocks of a group that define its datum, and the corrections to which they are tied."""

    group: int
    blocks: Ints
    mean: Floats | float


class Datum(NamedTuple):
    """What the user has asked for. It is false if that is nothing."""

    sorts: tuple[str, ...]
    stations: tuple[str, ...]
    reference: Coordinates | None

    @staticmethod
    def of(sorts: Words | None, stations: Words | None, reference: PathLike | None) -> Datum:
        return Datum(
            tuple(one_of(word, SORTS, "a datum") for word in _words(sorts, "datum", split=True)),
            _words(stations, "the datum's stations", split=isinstance(stations, str)),
            None if reference is None else read_coordinates(reference),
        )

    def __bool__(self) -> bool:
        return any(self)

    def added_to(self, neq: NormalEquations) -> NormalEquations:
        system = system_of(neq)
        usable = observed(system, system.layout.find("station")).sum(axis=1) > 0
        for g, blocks, mean in self.targets(system, usable, {}):
            chosen = system.layout.groups[g], blocks
            neq = constrain_datum(neq, chosen, mean=mean, **self.sigmas)  # type: ignore[arg-type]
        return neq

    @property
    def sigmas(self) -> dict[str, float]:
        return {sort: 0.0 for sort in SORTS if sort in self.sorts}

    def targets(
        self, system: System, usable: np.ndarray, pieces: Mapping[int, Pieces]
    ) -> list[Target]:
        """For the positions, and for the velocities if there are any. `usable` is a mask."""
        layout = system.layout
        g = layout.find("station")
        h = layout.find("velocity") if layout.matches("velocity") else None
        station = layout.groups[g]
        labels = labels_of(station).tolist()
        rates = {}
        if h is not None:
            rates = {label: k for k, label in enumerate(labels_of(layout.groups[h]).tolist())}
            usable = usable & np.isin(labels, [*rates])
        index = self._chosen(labels, usable)
        mean: Floats | float = 0.0
        if self.reference is not None:
            axes.check_geocentric(station)
            assert station.apriori is not None
            R = axes.to_xyz(station)
            network = Network(
                labels, station.apriori @ R.T, *dates_and_spans(station, system), pieces
            )
            index, positions, velocities = targets(
                network, index, self.reference, moving=h is not None
            )
            mean = positions @ R - station.apriori[index]
        if h is None:
            return [Target(g, index, mean)]
        velocity = layout.groups[h]
        blocks, first = np.unique([rates[labels[k]] for k in index], return_index=True)
        if self.reference is None:
            return [Target(g, index, mean), Target(h, blocks, 0.0)]
        rate = (
            velocities[first] @ R @ axes.between(station, velocity).T * _per_metre_a_year(velocity)
        )
        if velocity.apriori is not None:
            rate -= velocity.apriori[blocks]
        return [Target(g, index, mean), Target(h, blocks, rate)]

    def warn_of_misfits(self, target: Target, corrections: Floats, labels: Sequence[str]) -> None:
        """Another monument under the same label would drag the whole network along."""
        if self.reference is None:
            return
        misfits = corrections[target.blocks] - target.mean
        sizes = np.linalg.norm(misfits - np.median(misfits, axis=0), axis=1)
        if sizes.max() > JUMP:
            warn(
                f"{labels[target.blocks[sizes.argmax()]]} lies {sizes.max():.0f} m from where "
                f"{self.reference.path} has it: if that is another site, leave it out of the datum"
            )

    def _chosen(self, labels: list[str], usable: np.ndarray) -> Ints:
        """A word that starts with ^ leaves stations out."""
        index, idle = SiteIndex(map(Site.of, labels)), []
        chosen = np.full(len(labels), all(word[0] == "^" for word in self.stations))
        for word in sorted(self.stations, key=lambda word: word[0] == "^"):
            found = index.matching(word.removeprefix("^"))
            chosen[found] = word[0] != "^"
            if not found:
                idle.append(word)
        unmatched = f"no station matches {listing(idle)} of the datum"
        if not (chosen & usable).any():
            cause = f": {unmatched}" if idle else ""
            raise InputError(f"no station is left to define the datum{cause}")
        if idle:
            warn(unmatched)
        return np.flatnonzero(chosen & usable)


def _per_metre_a_year(velocity: Group) -> list[float]:
    """For each component, how many of its units make that of a reference."""
    factors = [ratio("m/y", unit or "m/y") or 0.0 for unit in velocity.units or [""]]
    if not all(factors) or axes.is_local(velocity):
        raise InputError(f"a reference needs geocentric speeds in {velocity.name!r}, as in m/y")
    return factors


def _words(given: Words | None, what: str, *, split: bool) -> tuple[str, ...]:
    if given is None:
        return ()
    words = [given] if isinstance(given, str) or not isinstance(given, Iterable) else [*given]
    if split and all(isinstance(word, str) for word in words):
        words = " ".join(words).replace(",", " ").split()
    if not (words and all(isinstance(word, str) and word for word in words)):
        raise InputError(f"{what} must be one or more words, not {given!r}")
    return tuple(words)

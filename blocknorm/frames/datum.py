"""Exact minimum constraints over chosen stations, to a reference frame or to a priori values."""

from __future__ import annotations

import fnmatch
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.adjust.constraints import constrain_datum
from blocknorm.arguments.units import YEAR
from blocknorm.combine.identity import labels_of
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import InputError, warn
from blocknorm.files import PathLike
from blocknorm.formats.sinex.coordinates import Coordinates, read_coordinates
from blocknorm.formats.sinex.grouping import site_of
from blocknorm.frames.dates import dates_and_spans
from blocknorm.frames.helmert import SORTS
from blocknorm.model.descriptions import code_of
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.groups import Group

Words = str | Iterable[str]


class Datum(NamedTuple):
    """What the user has asked for. It is false if that is nothing."""

    sorts: tuple[str, ...]
    stations: tuple[str, ...]
    reference: Coordinates | None

    @staticmethod
    def of(sorts: Words | None, stations: Words | None, reference: PathLike | None) -> Datum:
        datum = Datum(_words(sorts, "datum"), _words(stations, "the datum's stations"), None)
        for unknown in {*datum.sorts} - SORTS.keys():
            raise InputError(f"a datum is translation, rotation or scale, not {unknown!r}")
        return datum if reference is None else datum._replace(reference=read_coordinates(reference))

    def __bool__(self) -> bool:
        return any(self)

    def added_to(self, neq: NormalEquations, unfit: Sequence[str] = ()) -> NormalEquations:
        """On the positions, and on the velocities if there are any. The labels `unfit` stay out."""
        layout, station = system_of(neq).layout, neq.group("station")
        labels, velocity = (
            labels_of(station),
            neq.group("velocity") if layout.matches("velocity") else None,
        )
        rates = (
            {} if velocity is None else {label: k for k, label in enumerate(labels_of(velocity))}
        )
        touched = (
            system_of(neq).diagonal[layout.span(layout.find("station"))].reshape(station.count, -1)
        )
        usable = touched.any(axis=1) & ~np.isin(labels, [*unfit])
        usable &= np.isin(labels, [*rates]) if rates else True
        index = np.flatnonzero(_matching(labels.tolist(), self.stations) & usable)
        means: list[Floats | float] = [0.0, 0.0]
        if self.reference is not None:
            index, means[0], means[1] = _from_reference(
                neq, station, index, self.reference, bool(rates)
            )
        if not len(index):
            raise InputError("no station is left to define the datum")
        sigmas = dict.fromkeys(self.sorts, 0.0)
        neq = constrain_datum(neq, (station, index), mean=means[0], name="datum", **sigmas)
        if velocity is None:
            return neq
        blocks, first = np.unique([rates[label] for label in labels[index]], return_index=True)
        if isinstance(mean := means[1], np.ndarray):
            mean = mean[first] - (0 if velocity.apriori is None else velocity.apriori[blocks])
        return constrain_datum(neq, (velocity, blocks), mean=mean, name="datum", **sigmas)


def _words(given: Words | None, what: str) -> tuple[str, ...]:
    listed = given.replace(",", " ").split() if isinstance(given, str) else given
    words = tuple(listed) if isinstance(listed, Iterable) else ()
    if given is not None and not (words and all(isinstance(word, str) for word in words)):
        raise InputError(f"{what} must be one or more words, not {given!r}")
    return words


def _matching(labels: list[str], patterns: tuple[str, ...]) -> np.ndarray:
    """By label or by code. A pattern that starts with ^ leaves stations out."""
    chosen, left_out = np.zeros((2, len(labels)), bool)
    codes, idle = [*map(code_of, labels)], []
    for pattern in patterns:
        found = fnmatch.filter({*labels, *codes}, pattern.removeprefix("^"))
        idle += [] if found else [pattern]
        (left_out if pattern[0] == "^" else chosen)[
            np.isin(labels, found) | np.isin(codes, found)
        ] = True
    if idle:
        warn(f"no station matches {', '.join(idle[:10])}{', ...' * (len(idle) > 10)} of the datum")
    return (chosen | all(pattern[0] == "^" for pattern in patterns)) & ~left_out


def _from_reference(
    neq: NormalEquations, station: Group, index: Ints, reference: Coordinates, moving: bool
) -> tuple[Ints, Floats, Floats]:
    """The blocks that the reference has too, and for these its corrections and its velocities."""
    if station.apriori is None or station.size != 3 or {*(station.units or ())} - {"m"}:
        raise InputError(
            f"to be tied to a reference, {station.name!r} needs a priori x, y, z in metres"
        )
    times, spans = dates_and_spans(station, system_of(neq))
    ours, theirs = _pairs(labels_of(station).tolist(), spans, index, reference)
    if not len(ours):
        raise InputError(f"{reference.path} has none of the stations that are to define the datum")
    years = (times[ours] - reference.times[theirs]) / np.timedelta64(1, "s") / YEAR
    velocities = reference.velocities[theirs]
    still = np.isnan(velocities[:, 0])
    if moving and still.all():
        raise InputError(f"{reference.path} has no velocities, so it cannot give a datum for them")
    if moving:
        ours, theirs, years, velocities, still = (
            a[~still] for a in (ours, theirs, years, velocities, still)
        )
    if (np.isnan(years) & ~still).any() or (np.abs(years[still]) > 0.1).any():
        warn(
            f"the positions of {reference.path} are for another epoch, and lack the velocities or "
            "the dates to be moved from there. They are taken as they are"
        )
    positions = reference.positions[theirs] + np.nan_to_num(years[:, None] * velocities)
    return ours, positions - station.apriori[ours], velocities


def _pairs(labels: list[str], spans: np.ndarray, index: Ints, reference: Coordinates) -> Ints:
    """One block of ours and one of theirs for each site: those whose data overlap most.

    Without spans, a site that has several must have the same number on both sides.
    """
    sites: dict[tuple[str, str], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for i in index.tolist():
        sites[site_of(labels[i])[:2]][0].append(i)
    for j, label in enumerate(reference.labels):
        sites[site_of(label)[:2]][1].append(j)
    found = []
    for ours, theirs in sites.values():
        overlaps = {}
        for i, j in ((i, j) for i in ours for j in theirs):
            start, end = np.array([spans[i], reference.spans[j]]).T
            if not np.isnat(overlap := end.min() - start.max()):
                overlaps[i, j] = float(overlap.astype(float))
            elif labels[i] == reference.labels[j] or len(ours) == len(theirs) == 1:
                overlaps[i, j] = 0.0
        found += [max(overlaps, key=overlaps.__getitem__)] if overlaps else []
    return np.array(found, np.int64).reshape(-1, 2).T

"""Which positions of a reference frame stand for which of ours."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.arguments.units import YEAR
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError, warn
from blocknorm.formats.sinex.coordinates import Coordinates
from blocknorm.frames.breaks import Pieces
from blocknorm.model.sites import DRIFT, Site, identify
from blocknorm.printing import listing

_BRIEF = np.timedelta64(30, "D")  # what an open span is sure to hold, from its known end


class Network(NamedTuple):
    """The stations that are to get a datum."""

    labels: Sequence[str]
    positions: Floats  # x, y and z
    times: np.ndarray  # of the positions; NaT if unknown
    spans: np.ndarray  # of their data
    pieces: Mapping[int, Pieces]  # for those whose site has listed breaks


def targets(
    network: Network, index: Ints, reference: Coordinates, *, moving: bool
) -> tuple[Ints, Floats, Floats]:
    """Those of `index` that the reference has too, with its positions and its velocities."""
    path = reference.path
    if moving:
        network = network._replace(spans=_unless_epoch(network.spans, network.times))
    ours, theirs = _pairs(network, index, reference)
    if not len(ours):
        wanted = listing([network.labels[i] for i in index])
        raise InputError(
            f"{path} has none of the stations that are to define the datum, {wanted}, in the time "
            f"of their data. It has {listing(reference.labels)}"
        )
    still = np.isnan(reference.velocities[theirs, 0])
    if moving and still.all():
        raise InputError(f"{path} has no velocities, so it cannot give a datum for them")
    if moving:
        ours, theirs, still = ours[~still], theirs[~still], still[~still]
    years = (network.times[ours] - reference.times[theirs]) / np.timedelta64(1, "s") / YEAR
    if (np.isnan(years) & ~still).any() or (np.abs(years[still]) > 0.1).any():
        warn(
            f"the positions of {path} are for another epoch, and lack the velocities or "
            "the dates to be moved from there. They are taken as they are"
        )
    velocities = reference.velocities[theirs]
    positions = reference.positions[theirs] + np.nan_to_num(years[:, None] * velocities)
    far = np.linalg.norm(positions - network.positions[ours], axis=1) > DRIFT
    if far.any():
        names = listing([network.labels[i] for i in ours[far]])
        warn(f"{path} has {names} over {DRIFT:.0f} m away: leave out what is another site there")
    return ours, positions, velocities


class _Solution(NamedTuple):
    place: int
    number: int
    span: np.ndarray

    @property
    def dated(self) -> bool:
        return not np.isnat(self.span).any()


def _pairs(network: Network, index: Ints, reference: Coordinates) -> Ints:
    """One block of ours and one of theirs for each site, with no break between them."""
    our_sites, their_sites = identify(
        [(network.labels, network.positions), (reference.labels, reference.positions)]
    )
    ours = _by_site(our_sites, network.spans, index.tolist())
    theirs = _by_site(their_sites, _data_spans(reference), range(len(their_sites)))
    found, parted, guessed = [], [], []
    for site in (site for site in ours if site in theirs):
        others = theirs[site]
        if len(others) > 1 and all((each.span == others[0].span).all() for each in others):
            others = [each._replace(span=np.full(2, "NaT", "M8[s]")) for each in others]
        pairs = [
            (a, b)
            for a in ours[site]
            for b in others
            if _unbroken(a, b, network.pieces.get(a.place))
        ]
        broken = len(others) > 1 or any(_has_breaks(network, each.place) for each in ours[site])
        if pairs and broken and not all(each.dated for pair in pairs for each in pair):
            guessed.append(site.label)
        if pairs:
            found.append([each.place for each in max(pairs, key=lambda pair: _overlap(*pair))])
        else:
            parted.append(site.label)
    if guessed:
        warn(
            f"there are several solutions or breaks for {listing(guessed)}, and the spans of the "
            f"data are not known. They are paired with those of {reference.path} by their numbers, "
            "which must count the same breaks"
        )
    if parted:
        warn(
            f"a break may lie between the data of {reference.path} and those of {listing(parted)}, "
            "which so take no part in the datum"
        )
    return np.array(found, np.int64).reshape(-1, 2).T


def _has_breaks(network: Network, place: int) -> bool:
    return place in network.pieces and len(network.pieces[place].spans) > 1


def _by_site(
    sites: Sequence[Site], spans: np.ndarray, places: Sequence[int]
) -> dict[Site, list[_Solution]]:
    found = defaultdict(list)
    for k in places:
        found[Site(*sites[k][:2])].append(_Solution(k, sites[k].order, spans[k]))
    return found


def _data_spans(reference: Coordinates) -> np.ndarray:
    """A position with no velocity holds at its date. With one, that date may be any."""
    still = np.isnan(reference.velocities[:, :1])
    stated = np.where(still, reference.spans, _unless_epoch(reference.spans, reference.times))
    start, end = stated.T
    spans = np.column_stack([np.fmin(start, end - _BRIEF), np.fmax(end, start + _BRIEF)])
    spans = np.where(np.isnat(stated), spans, stated)
    return np.where(np.isnat(spans) & still, reference.times[:, None], spans)


def _unless_epoch(spans: np.ndarray, epochs: np.ndarray) -> np.ndarray:
    """No velocity comes from an instant, so there the epoch only stands in for an unknown span."""
    instant = (spans == epochs[:, None]).all(axis=1, keepdims=True)
    return np.where(instant, np.datetime64("NaT", "s"), spans)


def _unbroken(ours: _Solution, theirs: _Solution, pieces: Pieces | None) -> bool:
    if not (ours.dated and theirs.dated):
        return ours.number == theirs.number
    if pieces is not None:
        (piece,), (straddling,) = pieces.holding(theirs.span[None])
        return not straddling and pieces.positions[piece] == ours.number
    shorter = min(np.ptp(each.span).astype(float) for each in (ours, theirs))
    if _overlap(ours, theirs) >= shorter / 2:
        return True
    # With no list, only the numbers tell of breaks: the later one has a higher number after one.
    earlier, later = sorted([ours, theirs], key=lambda each: each.span[0])
    return later.number <= earlier.number


def _overlap(a: _Solution, b: _Solution) -> float:
    """In seconds. It is negative for a gap."""
    if not (a.dated and b.dated):
        return 0.0
    return float((min(a.span[1], b.span[1]) - max(a.span[0], b.span[0])).astype(float))

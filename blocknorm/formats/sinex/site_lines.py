"""The lines of the site blocks for exactly the sites whose parameters a file lists."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from blocknorm.formats.common.file_order import FileOrder
from blocknorm.formats.sinex.parameters import NO_EPOCH, Parameter, read_epoch, write_epoch
from blocknorm.formats.sinex.sites import BY_SITE, EPOCHS
from blocknorm.model.ellipsoid import SEMI_MAJOR_AXIS, geodetic
from blocknorm.model.sites import Site, SiteIndex

_POSITION = ("STAX", "STAY", "STAZ")
_STATION = (*_POSITION, "VELX", "VELY", "VELZ")


@dataclass
class _Site:
    """One code in the file."""

    name: str  # under which it is described
    solutions: dict[tuple[str, str], list[np.datetime64]] = field(default_factory=dict)
    position: dict[str, float] = field(default_factory=dict)


def site_blocks(
    described: Mapping[str, Any],
    listed: FileOrder,
    parameters: Sequence[Parameter],
    technique: str,
    span: str,
) -> dict[str, list[str]]:
    """The lines of each block. A station that came with none gets them from its parameters.

    `span` has the start and end of all data, as a header gave them.
    """
    whole = _span(" " * 16 + span)
    blocks: dict[str, list[str]] = defaultdict(list)
    for code, site in _sites(listed, parameters).items():
        filed = described.get(site.name, {})
        lines = {
            name: [f" {code:4}{line[5:]}" for each in filed.get(name, {}).values() for line in each]
            for name in BY_SITE
        }
        known, solutions = lines[EPOCHS], site.solutions
        if solutions:
            points = dict.fromkeys(point for point, _ in solutions)
            lines["SITE/ID"] = [
                _site_id(code, p, site, lines["SITE/ID"], technique) for p in points
            ]
        else:  # it has other parameters, such as zenith delays
            solutions = {_solution(line): [] for line in known}
        lines[EPOCHS] = [
            _epochs(code, *each, _widened(times, whole), known, technique)
            for each, times in solutions.items()
        ]
        for name, own in lines.items():
            blocks[name] += own
    return blocks


def data_span(blocks: Mapping[str, list[str]]) -> list[np.datetime64]:
    """The starts and ends of the sites' data."""
    return [epoch for line in blocks[EPOCHS] for epoch in _span(line)]


def stated_spans(
    described: Mapping[str, Any], labels: Sequence[str], dates: np.ndarray
) -> np.ndarray:
    """For each position, the start and the end of its data; NaT where they are not stated.

    A stack may have a label at several dates. A line then speaks of the one date that it holds.
    """
    places = defaultdict(list)
    for k, label in enumerate(labels):
        places[label].append(k)
    spans = np.full((len(labels), 2), "NaT", "M8[s]")
    index, sites = SiteIndex(map(Site, described)), [*map(Site.of, labels)]
    solutions = Counter(site[:2] for site in {*sites})
    for k, (name, point, number) in enumerate(sites):
        names = [name, *(index.sites[j].name for j in index.find(name))]
        blocks = [described[each][EPOCHS] for each in names if EPOCHS in described.get(each, ())]
        filed = blocks[0].values() if blocks else ()
        lines = [
            line for each in filed for line in each if _solution(line)[0].upper() == point.upper()
        ]
        own = [line for line in lines if _solution(line)[1] == number]
        own = own or [line for line in lines if not line[9:13].strip(" -")]  # for any number
        if not own and solutions[name, point] == len({*map(_solution, lines)}) == 1:  # renumbered
            own = lines
        found = np.array([[_epoch(e, 16), _epoch(e, 29)] for e in own], "M8[s]").reshape(-1, 2)
        if len(places[labels[k]]) > 1:
            others = dates[places[labels[k]]]
            holds = (found[:, :1] <= others) & (others <= found[:, 1:])
            found = found[(holds == (others == dates[k])).all(axis=1)]
        if len(found):
            spans[k] = np.fmin.reduce(found[:, 0]), np.fmax.reduce(found[:, 1])
    return spans


def _sites(listed: FileOrder, parameters: Sequence[Parameter]) -> dict[str, _Site]:
    groups = listed.layout.groups
    # A station in a plane or in local axes has no standard types, and is a station all the same.
    stations = [bool({*g.kinds} & {"station", "velocity"}) for g in groups]
    stations = np.repeat(stations, [g.count * g.size for g in groups]).tolist()
    sites: dict[str, _Site] = {}
    rows = zip(parameters, listed.labels(), listed.order, listed.apriori(), strict=True)
    for each, label, position, value in rows:
        if not each.code or each.type.startswith("RS_") or each.type in ("CN", "SN"):
            continue
        station = stations[position] or each.type in _STATION
        if station and not (each.code in sites and sites[each.code].solutions):
            sites[each.code] = _Site(Site.of(label).name)
        site = sites.setdefault(each.code, _Site(Site.of(label).name))
        if station:
            times = site.solutions.setdefault((each.point or "A", each.solution or "1"), [])
            times += [] if each.epoch is None else [each.epoch]
            site.position.setdefault(each.type, float(value))
    return sites


def _site_id(code: str, point: str, site: _Site, known: list[str], technique: str) -> str:
    """The line of that point, else that of another of the site, else one from its position."""
    if lines := [line for line in known if line[6:8].strip() == point] or known:
        return f" {code:4} {point:>2}{lines[0][8:]}"
    position = np.array([site.position.get(each, 0.0) for each in _POSITION])
    on_earth = abs(math.hypot(*position) - SEMI_MAJOR_AXIS) < 3e4
    longitude, latitude, height = map(float, geodetic(position)) if on_earth else (0.0, 0.0, 0.0)
    height = min(max(height, -9999), 99999)
    place = f"{_angle(longitude % (2 * math.pi))} {_angle(latitude)} {height:7.1f}"
    return f" {code:4} {point:>2} {'-' * 9} {technique} {site.name or code:22.22} {place}"


def _angle(radians: float) -> str:
    minutes, tenths = divmod(round(abs(math.degrees(radians)) * 36_000), 600)
    degrees = f"{'-' * bool(radians < 0)}{minutes // 60}"
    return f"{degrees:>3} {minutes % 60:2} {tenths / 10:4.1f}"


def _epochs(
    code: str, point: str, number: str, times: list[np.datetime64], known: list[str], technique: str
) -> str:
    """One line for a solution of a site, though a stack brings one from each of its files."""
    same = [line for line in known if _solution(line) == (point, number)]
    if len(same) == 1:
        return same[0]
    epochs = [epoch for line in same or known for epoch in _span(line)] or times
    return epochs_line(
        code, point, number, (same or known)[0][14:15] if known else technique, epochs
    )


def epochs_line(
    code: str, point: str, number: str, technique: str, epochs: Sequence[np.datetime64]
) -> str:
    span = [NO_EPOCH] * 3
    if epochs:
        start, end = min(epochs), max(epochs)
        span = [*map(write_epoch, (start, end, start + (end - start) // 2))]
    return f" {code:4} {point:>2} {number:>4} {technique:1} {' '.join(span)}"


def _widened(times: list[np.datetime64], span: list[np.datetime64]) -> list[np.datetime64]:
    """The span, if the times lie in it: a stack's header may be that of one input only."""
    return span if len(span) == 2 and all(span[0] <= each <= span[1] for each in times) else times


def _solution(line: str) -> tuple[str, str]:
    """The point and the solution number on a line of SOLUTION/EPOCHS."""
    return line[6:8].strip(" -") or "A", line[9:13].strip(" -").lstrip("0") or "1"


def _span(line: str) -> list[np.datetime64]:
    return [epoch for k in (16, 29) if (epoch := _epoch(line, k)) is not None]


def _epoch(line: str, column: int) -> np.datetime64 | None:
    try:
        return read_epoch(line[column : column + 12])
    except ValueError:
        return None

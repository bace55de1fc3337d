"""When two labels are the same site, and the same solution of it.

A label such as `ALIC:A:2` has a site's name, a point code and a solution number, as in SINEX. Point
A and solution 1 go without saying. Names are *alike* if they differ only in case, or if one is the
four-character code with which a nine-character name starts, as `ALIC` and `ALIC00AUS`. A name that
is spelt exactly so always comes before one that is only alike.
"""

from __future__ import annotations

import fnmatch
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

from blocknorm.arrays import Floats
from blocknorm.errors import warn

_LONG_NAME = re.compile(r"[A-Za-z0-9]{4}[0-9]{2}[A-Za-z]{3}")
# What SINEX has room for; and any other name with the number that a frame gave it after a break.
_FORMS = (
    re.compile(
        rf"([^\s:]{{1,4}}|{_LONG_NAME.pattern}):([^\s:]{{1,2}})(?::(\d{{1,4}}|[A-Z]{{3}}))?"
    ),
    re.compile(r"(.+):(A):([02-9]|[1-9][0-9]{1,3})"),
)
JUMP = 10.0  # metres: no break moves a site further
DRIFT = 1000.0  # and no site drifts further, even on ice


class Site(NamedTuple):
    name: str
    point: str = "A"
    number: str = "1"

    @staticmethod
    def of(label: str) -> Site:
        """A label of any other form is a name, whatever colons it has."""
        name, point, number = _parts(label)
        return Site(name, point or "A", number or "1")

    @property
    def label(self) -> str:
        if self.number != "1":
            return ":".join(self)
        return self.name if self.point == "A" else f"{self.name}:{self.point}"

    @property
    def order(self) -> int:
        """The solution number. Some files have a word there, which numbers nothing."""
        return int(self.number) if self.number.isdecimal() else 1


def short_name(name: str) -> str:
    return name[:4] if _LONG_NAME.fullmatch(name) else name


def alike(a: str, b: str) -> bool:
    a, b = a.upper(), b.upper()
    return a in (b, short_name(b)) or b == short_name(a)


class SiteIndex:
    """Finds sites by what a user or another file calls them. It gives their places in the list."""

    def __init__(self, sites: Iterable[Site]) -> None:
        self.sites = list(sites)
        self._by_code: dict[str, list[int]] = defaultdict(list)
        for k, site in enumerate(self.sites):
            self._by_code[_code(site.name)].append(k)

    def namesakes(self, name: str) -> list[int]:
        """All that share its code, though they may be other points or monuments."""
        return self._by_code.get(_code(name), [])

    def find(self, name: str, point: str | None = None, number: str | None = None) -> list[int]:
        sites, namesakes = self.sites, self.namesakes(name)
        found = [k for k in namesakes if alike(sites[k].name, name)]
        if self._case_matters(found):
            found = [k for k in found if sites[k].name == name] or found
        if point is not None:
            found = [k for k in found if sites[k].point.upper() == point.upper()]
        return [k for k in found if number in (None, sites[k].number)]

    def matching(self, word: str) -> list[int]:
        """A name stands for all its points and solutions, and a point for all its solutions."""
        found = self.find(*_parts(word))
        if found or not re.search(r"[*?\[]", word):
            return found
        every = range(len(self.sites))
        flags = re.NOFLAG if self._case_matters(every) else re.IGNORECASE
        match = re.compile(fnmatch.translate(word), flags).match
        short = [site._replace(name=short_name(site.name)) for site in self.sites]
        spellings = (
            (a.label, a.name, b.label, b.name) for a, b in zip(self.sites, short, strict=True)
        )
        return [k for k, each in enumerate(spellings) if any(map(match, each))]

    def twins(self) -> Iterator[tuple[int, int]]:
        """The pairs that may be two spellings of one solution."""
        for namesakes in self._by_code.values():
            for j, k in combinations(namesakes, 2):
                a, b = self.sites[j], self.sites[k]
                if alike(a.name, b.name) and a[1:] == b[1:]:
                    yield j, k

    def _case_matters(self, places: Iterable[int]) -> bool:
        names = {self.sites[k].name for k in places}
        return len({name.upper() for name in names}) < len(names)


class _Seen(NamedTuple):
    position: list[float]
    networks: set[int]


def identify(networks: Sequence[tuple[Sequence[str], Floats]]) -> list[list[Site]]:
    """The sites for the labels of several networks, with one spelling for each site.

    Labels only suggest what is one site. The positions, in metres, must bear it out.
    """
    seen: dict[str, _Seen] = {}
    for k, (labels, positions) in enumerate(networks):
        for label, position in zip(labels, positions.tolist(), strict=True):
            seen.setdefault(label, _Seen(position, set())).networks.add(k)
    sites = _taken_apart(seen)
    points: dict[Site, _Seen] = {}
    for label, (name, point, _) in sites.items():
        first = _Seen(seen[label].position, set())
        points.setdefault(Site(name, point), first).networks.update(seen[label].networks)
    spelt = _spellings(points)
    for label, (name, point, number) in sites.items():
        sites[label] = spelt[Site(name, point)]._replace(number=number)
    return [[sites[label] for label in labels] for labels, _ in networks]


def _taken_apart(seen: dict[str, _Seen]) -> dict[str, Site]:
    """Labels that look like solutions of one site, and cannot be, are a user's own."""
    sites, solutions = {label: Site.of(label) for label in seen}, defaultdict(list)
    for label, site in sites.items():
        solutions[site.name, site.point].append(label)

    def differ(a: str, b: str) -> bool:
        distance = math.dist(seen[a].position, seen[b].position)
        if seen[a].networks & seen[b].networks:
            return distance > JUMP or sites[a].order == sites[b].order
        return distance > DRIFT

    for labels in solutions.values():
        if any(differ(a, b) for a, b in combinations(labels, 2)):
            sites |= {label: Site(label) for label in labels}
    return sites


def _spellings(points: dict[Site, _Seen]) -> dict[Site, Site]:
    """For each point, the first of the longest spellings of it."""
    spelt: dict[Site, Site] = {}
    known: dict[tuple[str, str], list[Site]] = defaultdict(list)
    for site in sorted(points, key=lambda site: -len(site.name)):
        namesakes, (position, networks) = known[_code(site.name), site.point.upper()], points[site]
        others = [each for each in namesakes if alike(each.name, site.name)]
        others = [each for each in others if not points[each].networks & networks]
        near = [each for each in others if math.dist(points[each].position, position) < JUMP]
        if len(near) == 1:
            spelt[site] = near[0]
            points[near[0]].networks.update(networks)
            continue
        if others:
            why = "it may be any of them" if near else "it lies elsewhere"
            names = " or ".join(each.label for each in near or others)
            warn(f"{site.label} is not taken for {names}, since {why}")
        spelt[site] = site
        namesakes.append(site)
    return spelt


def _code(name: str) -> str:
    """Also that of `ALIC 50137M001` or `ALIC_GPS`, which are near to `ALIC` but not alike."""
    return (short_name(name) if name[4:5].isalnum() else name[:4]).upper()


def _parts(label: str) -> tuple[str, str | None, str | None]:
    for form in _FORMS if ":" in label else ():
        found = form.fullmatch(label)
        if found:
            name, point, number = found.groups()
            number = str(int(number)) if number and number.isdecimal() else number
            # Only a site's code may be respelt. A time such as 12:30:00 is a name.
            code = point == "A" or (len(name) >= 4 and len(point) == 1)
            if code or Site(name, point, number or "1").label == label:
                return name, point, number
    return label, None, None

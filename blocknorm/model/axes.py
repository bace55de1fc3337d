"""Which way the components of a group point, as far as their names say."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, product

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import InputError
from blocknorm.model.groups import Group

# In the order in which they are tried: `d_e` is east, and `x_north` north.
_WORDS = {
    "east": "e|east.*|este?|oo?st|ew|we|rechts(wert)?|lon|longitude|lambda|λ",
    "north": "n|north.*|noo?rd|norte|ns|sn|hochwert|lat|latitude|phi|φ",
    "west": "w|west.*",
    "south": "s|south.*",
    "up": "u|up|upwards?|h|heights?|hgt|elev.*|alt|altitude|vertical",
    "x": "x",
    "y": "y",
    "z": "z",
    "down": "d|down.*|depth",
}
_PREFIX = "(d|delta|δ|r|v|vel|sta|pos|grid|local)?"
# A name that says no more than its direction. A height may be above the ellipsoid or the geoid.
_BARE = "[xyzenu]|east(ing)?|north(ing)?|up"
_BARE_PREFIX = {"station": "d|sta|pos", "velocity": "v|vel"}
# The place among east, north and up, and the sign. Local x and y may be either horizontal axis.
_LOCAL = {
    "east": (0, 1),
    "west": (0, -1),
    "north": (1, 1),
    "south": (1, -1),
    "up": (2, 1),
    "z": (2, 1),
    "down": (2, -1),
}


def directions(group: Group) -> list[str]:
    """For each component a key of `_WORDS`, or else an empty string."""
    names = group.components or [""] * group.size
    found = [_direction(name) for name in names]
    if {"east", "west"} & {*found} and {"north", "south"} & {*found}:
        return found
    cartesian = [_direction(name, "xyz") for name in names]
    if sorted(cartesian) == ["x", "y", "z"][: group.size]:
        return cartesian
    if len(found) > 1 and len({*found}) == 1:  # as in e1, e2, e3
        return [""] * group.size
    initials = [_direction(name[:1]) for name in names]
    if sorted(initials) == ["east", "north", "up"][: group.size]:
        return initials
    # Without both horizontal axes a letter says nothing, as in u, v, w.
    pairs = zip(names, found, strict=True)
    return [each if len(name) > 1 or each == name.lower() else "" for name, each in pairs]


def is_local(group: Group) -> bool:
    """Whether the names rule out geocentric axes."""
    return bool({*directions(group)} - {"", "x", "y", "z"})


def to_local(group: Group) -> Floats:
    """The matrix from the components to east, north and up. What is not named follows in turn."""
    places = [_LOCAL.get(each, (group.size, 1)) for each in directions(group)]
    taken = [place for place, _ in places if place < group.size]
    if len({*taken}) < len(taken):
        raise InputError(f"two components of {group.name!r} lie along one axis: {group.components}")
    free = (place for place in range(group.size) if place not in taken)
    R = np.zeros((group.size, group.size))
    for k, (place, sign) in enumerate(places):
        R[place if place < group.size else next(free), k] = sign
    return R


def to_xyz(group: Group) -> Floats:
    """The matrix from geocentric components to x, y and z."""
    found = directions(group)
    if sorted(found) != ["x", "y", "z"]:
        return np.eye(group.size)
    return np.eye(3)[[found.index(axis) for axis in "xyz"]]


def between(source: Group, target: Group) -> Floats:
    """The matrix from the components of one group to those of another in the same axes."""
    if is_local(source) and is_local(target):
        return to_local(target).T @ to_local(source)
    ours, theirs = directions(source), directions(target)
    if "" in ours or sorted(ours) != sorted(theirs) or len({*ours}) < len(ours):
        return to_xyz(target).T @ to_xyz(source)
    return np.eye(source.size)[[ours.index(each) for each in theirs]]


def spellings(groups: Sequence[Group]) -> dict[str, str]:
    """For each name of a coordinate, the first name in these groups that can only mean the same."""
    groups = _distinct(groups)
    first: dict[tuple[str, bool], str] = {}
    spelt: dict[str, str] = {}
    for group in groups:
        for name, direction in _coordinates(group):
            meaning = direction if _is_bare(name, group) else name.lower()
            if meaning == "h":  # geodesists tell h from H
                meaning = name
            spelt.setdefault(name, first.setdefault((meaning, is_local(group)), name))
    for group in groups:
        names = group.components or ()
        if len({spelt.get(name, name) for name in names}) < len({*names}):
            return {}
    return spelt


def doubtful_pairs(groups: Sequence[Group]) -> Iterator[tuple[str, str]]:
    """Names that lie along one axis and are no spellings of each other, so that they stay apart."""
    groups, spelt = _distinct(groups), spellings(groups)
    held = [{spelt.get(name, name) for name in group.components or ()} for group in groups]
    for a, b in combinations(groups, 2):
        # Who names some components alike tells two heights apart on purpose.
        one_author = {*(a.components or ())} & {*(b.components or ())}
        for (ours, this), (theirs, that) in product(_coordinates(a), _coordinates(b)):
            pair = {spelt.get(ours, ours), spelt.get(theirs, theirs)}
            meant = one_author and this == that and not (_is_bare(ours, a) or _is_bare(theirs, b))
            local = this in _LOCAL and that in _LOCAL
            parallel = _LOCAL[this][0] == _LOCAL[that][0] if local else this == that
            if parallel and not meant and not any(pair <= each for each in held):
                yield ours, theirs


def _distinct(groups: Sequence[Group]) -> list[Group]:
    return [*{group.components: group for group in groups}.values()]


def _coordinates(group: Group) -> list[tuple[str, str]]:
    """The names and directions of a station's or a velocity's components, if all have one."""
    if group.components is None or not _BARE_PREFIX.keys() & {*group.kinds}:
        return []
    found = directions(group)
    return [] if "" in found else [*zip(group.components, found, strict=True)]


def _is_bare(name: str, group: Group) -> bool:
    prefix = _BARE_PREFIX["velocity" if "velocity" in group.kinds else "station"]
    return bool(re.fullmatch(f"({prefix})?[ _]?({_BARE})", name.lower()))


def check_geocentric(group: Group) -> None:
    metres = group.size == 3 and {*(group.units or ())} <= {"m"}
    if not metres or group.apriori is None or is_local(group):
        raise InputError(f"{group.name!r} needs geocentric a priori x, y and z in metres")


def _direction(name: str, among: Iterable[str] = _WORDS) -> str:
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"\w*/\w*", "", name))  # gridN, less m/s
    words = re.findall(r"[^\W\d_]+", apart.lower())
    for direction in among:
        if any(re.fullmatch(f"{_PREFIX}({_WORDS[direction]})", word) for word in words):
            return direction
    return ""

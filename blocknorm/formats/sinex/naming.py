"""From groups to SINEX parameters: the reverse of `grouping`, as far as the columns allow."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator

import numpy as np

from blocknorm.formats.common.file_order import FileOrder
from blocknorm.formats.sinex.grouping import UNITS, VECTORS
from blocknorm.formats.sinex.parameters import Parameter, read_epoch, write_epoch
from blocknorm.model import axes
from blocknorm.model.groups import Group
from blocknorm.model.sites import Site, short_name

_FIELD = re.compile(r"(?:(?!-)[!-9;-~]){1,4}")  # ASCII with no blank or colon; dashes read as empty
_COEFFICIENT = re.compile(r"([CS])_([0-9]{1,4})_([0-9]{1,4})")
_SOURCE = re.compile(r"[!-9;-~]{1,8}")
_SHORT = {"mas/d": "ma/d"}


def name_parameters(
    listed: FileOrder, unnumbered: Collection[str]
) -> tuple[list[Parameter], dict[str, str]]:
    """The parameters in the file's order, and the name for each source code that they use.

    Types in `unnumbered` get dashes in place of solution number 1.
    """
    codes: dict[str, str] = {}
    sites = _SiteCodes(listed.layout.groups)
    parameters = [
        each._replace(solution="") if each.type in unnumbered and each.solution == "1" else each
        for group in listed.layout.groups
        for each in _parameters(group, codes, sites)
    ]
    return [parameters[k] for k in listed.order], {code: name for name, code in codes.items()}


class _SiteCodes:
    """A code for each name that is none itself: the same in every group, and no other name's."""

    def __init__(self, groups: Iterable[Group]) -> None:
        names = {_site(label).name for group in groups for label in group.labels or ()}
        uses = Counter(map(short_name, names))
        numbers = (np.base_repr(k, 36).zfill(4) for k in itertools.count(1))
        self._free = (code for code in numbers if code not in uses)
        self._codes: dict[str | int, str] = {
            name: short_name(name)
            for name in names
            if name != short_name(name) and uses[short_name(name)] == 1
        }

    def code(self, name: str | int) -> str:
        if isinstance(name, str) and _FIELD.fullmatch(name):
            return name
        if name not in self._codes:
            self._codes[name] = next(self._free)
        return self._codes[name]


def _site(label: str) -> Site:
    site = Site.of(label)
    return site if _FIELD.fullmatch(site.point) and site.number.isdecimal() else Site(label)


def _parameters(group: Group, sources: dict[str, str], sites: _SiteCodes) -> Iterator[Parameter]:
    types, units = _types(group)
    dated = group.times is not None and group.times.dtype.kind == "M"
    for k, label in enumerate(group.labels or [""] * group.count):
        epoch = read_epoch(write_epoch(group.times[k])) if dated else None  # type: ignore[index]
        coefficient = _COEFFICIENT.fullmatch(label)
        if coefficient and "gravity" in group.kinds and group.size == 1:
            letter, degree, order = coefficient.groups()
            yield Parameter(f"{letter}N", degree, "", str(int(order)), epoch, units[0])
            continue
        name, colon, rest = label.partition(":")
        if types[0].startswith("RS_") and _SOURCE.fullmatch(name) and len(sources) < 9999:
            label = sources.setdefault(name, f"{len(sources) + 1:04}") + colon + rest
        if label == types[0] or ("earth_orientation" in group.kinds and not label):
            site = "", "", str(k % 9999 + 1)
        else:
            name, point, number = _site(label)
            site = sites.code(name or k), point, number
        for kind, unit in zip(types, units, strict=True):
            yield Parameter(kind, *site, epoch, unit)


def _types(group: Group) -> tuple[list[str], list[str]]:
    """The type and the unit of each component."""
    units = [UNITS.get(unit, unit) for unit in group.units or [""] * group.size]
    for kind, vector in VECTORS.items():
        fits = group.size == len(vector.types) and {*units} <= {"", vector.unit}
        if kind in group.kinds and fits and group.components in (None, vector.components):
            return list(vector.types), [vector.unit] * group.size
        found = axes.directions(group) if kind in group.kinds and fits else []
        if sorted(found) == [*vector.components]:
            return [vector.types[vector.components.index(c)] for c in found], [vector.unit] * 3
    units = [_SHORT.get(unit, unit) for unit in units]
    units = [unit if re.fullmatch(r"(?!-)[!-~]{1,4}", unit) else "" for unit in units]
    stem = re.sub(r"[^A-Z0-9_]", "_", group.name.upper())
    if group.size == 1:
        return [stem[:6]], units
    digits = len(str(group.size))
    return [f"{stem[: 6 - digits]}{k + 1:0{digits}}" for k in range(group.size)], units

"""From SINEX parameters to typed groups.

Two files must give one parameter the same group name, label, time and component, so that it
stacks. Nothing that is only a file's own numbering goes into these: a source is labelled by name,
and Earth orientation without its solution number.

=====================  ==========  =================  ================================
SINEX types            Group       Kind               Labels
=====================  ==========  =================  ================================
STAX, STAY, STAZ       station     station            site: ALIC, ALIC:B, ALIC:A:2
VELX, VELY, VELZ       velocity    velocity           site
RS_RA, RS_DE           source      source             the name in SOURCE/ID
CN, SN                 gravity     gravity            C_2_0, S_2_1
XPO, UT, LOD, ...      xpo, ...    earth_orientation  the type
any other              tgntot ...  group              site, or the type if it has none
=====================  ==========  =================  ================================

A block needs all its components, at one epoch and in the standard unit. The parts of any other
count as other types, in groups such as `stax`: padding would invent a priori coordinates.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.formats.common.file_order import FileOrder
from blocknorm.formats.sinex.parameters import Parameter, numbered
from blocknorm.model.geodetic_groups import TYPES
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.sites import Site


class Vector(NamedTuple):
    types: tuple[str, ...]
    components: tuple[str, ...]
    unit: str


VECTORS = {
    "station": Vector(("STAX", "STAY", "STAZ"), ("x", "y", "z"), "m"),
    "velocity": Vector(("VELX", "VELY", "VELZ"), ("x", "y", "z"), "m/y"),
    "source": Vector(("RS_RA", "RS_DE"), ("ra", "de"), "rad"),
}
EARTH_ORIENTATION = re.compile(r"[XY]POR?|UT1?|LODR?|NUTR?_?(X|Y|LN|OB)")
# One spelling for each unit, since stacking compares them.
UNITS = {"ma/d": "mas/d", "masD": "mas/d", "m/yr": "m/y", "m/a": "m/y", "msD": "ms/d", "M": "m"}
_VECTOR_OF = {kind: name for name, vector in VECTORS.items() for kind in vector.types}


class _Key(NamedTuple):
    """What the blocks of one group share."""

    name: str
    kind: str
    unit: str
    dated: bool


def group_parameters(
    parameters: Sequence[Parameter], apriori: Floats | None, sources: Mapping[str, str]
) -> FileOrder:
    """`sources` gives the name for each source code."""
    labels = [_label(each, sources) for each in parameters]
    whole = _whole_vectors(parameters)
    taken = {k for rows in whole.values() for k in rows}
    blocks: dict[_Key, list[list[int]]] = defaultdict(list)
    for k, each in enumerate(parameters):
        if k in whole:
            name = _VECTOR_OF[each.type]
            blocks[_Key(name, name, VECTORS[name].unit, each.epoch is not None)].append(whole[k])
        elif k not in taken:
            blocks[_scalar_key(each)].append([k])

    groups: dict[str, Group] = {}
    for key, rows in blocks.items():
        name, variant = key.name, 1
        while name in groups:  # one type in two units, or with and without epochs
            variant += 1
            name = f"{key.name}_{variant}"
        groups[name] = TYPES.get(key.kind, Group)(
            name,
            labels=[labels[block[0]] for block in rows],
            components=VECTORS[key.kind].components if key.kind in VECTORS else None,
            times=np.array([parameters[block[0]].epoch for block in rows]) if key.dated else None,
            apriori=None if apriori is None else apriori[np.array(rows)],
            units=key.unit or None,
        )
    listed = [k for rows in blocks.values() for block in rows for k in block]
    return FileOrder(Layout(groups.values()), np.argsort(listed))


def _whole_vectors(parameters: Sequence[Parameter]) -> dict[int, list[int]]:
    """The rows of each complete block, under the first of them."""
    found: dict[tuple, dict[str, int]] = defaultdict(dict)
    repeats = numbered(each[:5] for each in parameters)
    for k, (each, (_, repeat)) in enumerate(zip(parameters, repeats, strict=True)):
        name = _VECTOR_OF.get(each.type)
        if name and UNITS.get(each.unit, each.unit) in ("", VECTORS[name].unit):
            found[name, *each[1:5], repeat][each.type] = k
    return {
        min(rows.values()): [rows[kind] for kind in VECTORS[name].types]
        for (name, *_), rows in found.items()
        if len(rows) == len(VECTORS[name].types)
    }


def _is_gravity(each: Parameter) -> bool:
    return each.type in ("CN", "SN") and bool(re.fullmatch(r"[0-9]+_[0-9]+", _degree_order(each)))


def _degree_order(each: Parameter) -> str:
    return f"{each.code.lstrip('0') or each.code[:1]}_{each.solution}"


def _scalar_key(each: Parameter) -> _Key:
    name, kind = each.type.lower(), "group"
    if _is_gravity(each):
        name = kind = "gravity"
    elif EARTH_ORIENTATION.fullmatch(each.type):
        kind = "earth_orientation"
    return _Key(name, kind, UNITS.get(each.unit, each.unit), each.epoch is not None)


def _label(each: Parameter, sources: Mapping[str, str]) -> str:
    if _is_gravity(each):
        return f"{each.type[0]}_{_degree_order(each)}"
    if not each.code:
        return each.type
    name = sources.get(each.code.zfill(4), each.code) if each.type[:3] == "RS_" else each.code
    return Site(name, each.point or "A", each.solution or "1").label

"""The positions and velocities of a reference frame, whose file needs no matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import FormatError
from blocknorm.files import PathLike
from blocknorm.formats.common.group_comments import read_groups
from blocknorm.formats.common.text import Text
from blocknorm.formats.sinex.blocks import split
from blocknorm.formats.sinex.grouping import group_parameters
from blocknorm.formats.sinex.parameters import read_table, seal
from blocknorm.formats.sinex.site_lines import stated_spans
from blocknorm.formats.sinex.sites import read_descriptions


class Coordinates(NamedTuple):
    path: PathLike
    labels: tuple[str, ...]
    times: np.ndarray
    spans: np.ndarray  # of the data; NaT if unknown
    positions: Floats
    velocities: Floats  # NaN if unknown


def read_coordinates(path: PathLike) -> Coordinates:
    text = Text.read(path)
    blocks = split(text)[1]
    if "SOLUTION/ESTIMATE" not in blocks:
        raise FormatError(f"{path}: the block SOLUTION/ESTIMATE is missing or empty")
    table = read_table(blocks["SOLUTION/ESTIMATE"])
    listed = group_parameters(table.parameters, table.values, {})
    groups = {g.name: g for g in listed.layout.groups}
    station, velocity = groups.get("station"), groups.get("velocity")
    if station is None or station.labels is None or station.apriori is None:
        raise FormatError(f"{path}: there is no station with STAX, STAY and STAZ")
    rates = {}
    if velocity and velocity.labels and velocity.apriori is not None:
        rates = dict(zip(velocity.labels, velocity.apriori, strict=True))
    own = read_groups(text, table.block.title, seal(table.parameters), "*", table.values)
    meant = dict(zip(listed.labels(), (own or listed).labels(), strict=True))
    times = np.full(station.count, "NaT", "M8[s]") if station.times is None else station.times
    return Coordinates(
        path,
        tuple(meant[label] or label for label in station.labels),
        times,
        stated_spans(read_descriptions(blocks)["sites"], station.labels, times),
        station.apriori,
        np.array([rates.get(label, np.full(3, np.nan)) for label in station.labels]),
    )

"""A solution as a table with one row per scalar unknown."""

from __future__ import annotations

import contextlib

import numpy as np

from blocknorm.arguments.times import joined
from blocknorm.compiled.jit import Floats
from blocknorm.errors import InputError
from blocknorm.model.system import System


def parameter_columns(system: System, x: Floats, std: Floats) -> dict[str, np.ndarray]:
    layout, n = system.layout, system.layout.length
    name, label, component, time = (np.full(n, None, object) for _ in range(4))
    index, apriori = np.zeros(n, np.int64), np.full(n, np.nan)
    kinds = {group.times.dtype.kind for group in layout.groups if group.times is not None}
    if len(kinds) == 1:  # then the column has their type, if one resolution holds them all
        with contextlib.suppress(InputError):
            dtype = joined([g.times for g in layout.groups if g.times is not None], "times").dtype
            time = np.full(n, np.nan if kinds == {"f"} else "NaT", dtype)
    for g, group in enumerate(layout.groups):
        span, (block, part) = layout.span(g), np.indices((group.count, group.size)).reshape(2, -1)
        name[span], index[span] = group.name, block
        if group.labels is not None:
            label[span] = np.array(group.labels, object)[block]
        if group.components is not None or group.size > 1:
            component[span] = np.array(group.components or [*map(str, range(group.size))], object)[
                part
            ]
        if group.times is not None:
            time[span] = group.times[block] if time.dtype != object else [*group.times[block]]
        if group.apriori is not None:
            apriori[span] = group.apriori.ravel()
    columns = {"group": name, "index": index, "label": label, "component": component, "time": time}
    columns |= {"correction": x, "estimate": apriori + x, "std": std}
    order = layout.unknowns() if system.order is None else system.order
    return {key: values[order] for key, values in columns.items()}

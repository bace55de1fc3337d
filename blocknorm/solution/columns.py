"""A solution as a table with one row per scalar unknown."""

from __future__ import annotations

import contextlib

import numpy as np

from blocknorm.arguments.times import joined
from blocknorm.arrays import Floats
from blocknorm.errors import InputError
from blocknorm.model.chain import Chain, apriori_of
from blocknorm.model.groups import Group
from blocknorm.solution.fit import Fit


def parameter_columns(fit: Fit, *, states: bool = False) -> dict[str, np.ndarray]:
    """With `states`, those of the chains follow the unknowns, and two more columns tell of them."""
    system, layout, n = fit.system, fit.layout, fit.layout.length
    x, std = corrections_and_std(fit)
    name, label, component, time, unit = (np.full(n, None, object) for _ in range(5))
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
        if group.units is not None:
            unit[span] = np.array(group.units, object)[part]
        if (times := times_of(group)) is not None:
            time[span] = times[block] if time.dtype != object else [*times[block]]
        if (own := apriori_of(group)) is not None:
            apriori[span] = own.ravel()
    columns = {"group": name, "index": index, "label": label, "component": component, "time": time}
    columns |= {"correction": x, "estimate": apriori + x, "std": std}
    order = layout.unknowns() if system.order is None else system.order
    if states:
        order = np.append(order, layout.positions(layout.chains))
        columns |= {"unit": unit, "state": np.isin(np.arange(n), layout.positions(layout.chains))}
    return {key: values[order] for key, values in columns.items()}


def corrections_and_std(fit: Fit) -> tuple[Floats, Floats]:
    """Over the stored variables; NaN where nothing touches."""
    missing = np.where(fit.inverse.untouched, np.nan, 0.0)
    return fit.x + missing, fit.sigma * np.sqrt(fit.variances() + missing)


def times_of(group: Group) -> np.ndarray | None:
    """A chain's state has the time of the input that made it; the first, that of the start."""
    if not isinstance(group, Chain) or (later := group.inputs.times) is None:
        return group.times
    first = group.start.times
    if first is None or first.dtype.kind != later.dtype.kind:
        first = np.full(1, np.nan if later.dtype.kind == "f" else "NaT", later.dtype)
    return np.concatenate([first, later])

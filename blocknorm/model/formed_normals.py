"""Normal equations that the caller has formed: checked, and cut into tiles."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from blocknorm.arguments import checks, units
from blocknorm.arguments.alignment import aligned
from blocknorm.arguments.containers import Tags
from blocknorm.arguments.symmetry import symmetric
from blocknorm.arrays import Floats
from blocknorm.errors import InputError, InputTypeError
from blocknorm.model.groups import Group, Selector, block_axis, component_axis, parameter_axis
from blocknorm.model.layout import Layout
from blocknorm.model.system import Contribution
from blocknorm.model.tiles import Tiles, tiles_of


def from_blocks(
    layout: Layout,
    blocks: Mapping[tuple[Selector, Selector], Any],
    rhs: Mapping[Selector, Any],
    lpl: float | None,
    count: int | None,
    name: str | None,
) -> Contribution:
    """Check the arguments of `add_normals`."""
    if not isinstance(blocks, Mapping) or not isinstance(rhs, Mapping):
        raise InputTypeError("blocks must be {(a, b): matrix} and rhs {a: vector}")
    diagonal, b = np.zeros(layout.length), np.zeros(layout.length)
    tiles: dict[frozenset[int], Tiles] = {}
    for pair, value in blocks.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputTypeError(f"the keys of blocks must be pairs of groups, not {pair!r}")
        g, h = layout.own(pair[0]), layout.own(pair[1])
        what = f"block ({layout.groups[g].name!r}, {layout.groups[h].name!r})"
        if frozenset((g, h)) in tiles:
            raise InputError(f"{what} is given twice: give each pair once, in either order")
        N, tags = checks.matrix(value, what)
        groups = layout.groups[g], layout.groups[h]
        if tags.axes:
            N = aligned(N, tags.axes, [*map(parameter_axis, groups)], what)
        shape = tuple(layout.counts[k] * layout.sizes[k] for k in (g, h))
        if N.shape != shape:
            raise InputError(f"{what} has shape {N.shape}, but needs {shape}")
        N = _converted(symmetric(N, what) if g == h else N, tags, groups, what)
        if g == h:
            diagonal[layout.span(g)] = N.diagonal()
        tiles[frozenset((g, h))] = tiles_of(layout, g, h, N if sp.issparse(N) else N.copy())

    vectors = {layout.own(selector): value for selector, value in rhs.items()}
    if len(vectors) < len(rhs):
        raise InputError("rhs names a group twice")
    for g, value in vectors.items():
        group = layout.groups[g]
        vector, tags = checks.tagged(value, what := f"rhs of {group.name!r}")
        n = group.count * group.size
        if tags.axes and (vector.ndim == 1 or vector.shape == (n, 1)):
            vector = aligned(vector.ravel(), tags.axes[:1], [parameter_axis(group)], what)
        elif tags.axes:
            vector = aligned(vector, tags.axes, [block_axis(group), component_axis(group)], what)
        if vector.shape not in ((n,), (n, 1), group.shape):
            raise InputError(f"{what} has shape {vector.shape}, but needs {(n,)}")
        b[layout.span(g)] = _converted(vector.ravel(), tags, (group,), what)

    if lpl is not None:
        number = checks.floats(lpl, "lpl")
        if number.ndim or number < 0:
            raise InputError(f"lpl must be one number, zero or positive, not {lpl}")
        lpl = float(number)
    count = None if count is None else checks.natural(count, "count")
    kept = tuple(each for each in tiles.values() if each.values.size)
    index = np.flatnonzero((diagonal != 0) | (b != 0))
    return Contribution(name, kept, index, b[index], diagonal[index], lpl, count)


def _converted(array: Floats, tags: Tags, groups: tuple[Group, ...], what: str) -> Floats:
    """In the reciprocal of the units of one group for each axis."""
    if tags.unit is None:
        return array
    own = [each for group in groups if (each := units.each_of(group.units)) is not None]
    wanted = (
        units.ONE / functools.reduce(np.multiply.outer, own) if len(own) == len(groups) else None
    )
    # Equations that were formed without weights have other units, and need not be wrong.
    factors = units.factors(tags.unit, wanted, what, strict=False)
    return array * np.tile(factors, [group.count for group in groups]) if factors.ndim else array

"""What the model guarantees by construction, checked for a system that comes from a file.

Kernels check no bounds, so nothing may reach them that `observe` could not have made.
"""

from __future__ import annotations

import math

import numpy as np

from blocknorm.arrays import Ints
from blocknorm.formats.common.group_records import require
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows
from blocknorm.model.system import Contribution
from blocknorm.model.tiles import Tiles

_ASYMMETRY = 1e-8  # of a tile's largest element; well above what the model lets in


def check_order(layout: Layout, order: Ints | None) -> None:
    complete = order is None or np.array_equal(np.sort(order), layout.unknowns())
    require(complete, "the order does not list each unknown once")


def check_contribution(layout: Layout, each: Contribution) -> None:
    require(
        len(each.index) == len(each.rhs) == len(each.diagonal), "b and its index differ in size"
    )
    require(_within(each.index, layout.length), "an index of b is out of range")
    require((each.diagonal >= 0).all(), "the diagonal is negative")
    for tiles in each.tiles:
        _check_tiles(layout, tiles)
    for rows in filter(None, (each.rows, each.estimates)):
        _check_rows(layout, rows)


def _within(index: Ints, count: int) -> bool:
    return not index.size or bool(index.min() >= 0 and index.max() < count)


def _check_tiles(layout: Layout, tiles: Tiles) -> None:
    a, b, rows, cols, values = tiles
    require(max(a, b) < len(layout.groups), "tiles lie on a group that does not exist")
    what = f"tiles of ({layout.groups[a].name!r}, {layout.groups[b].name!r})"
    require(len(rows) == len(cols) == len(values), f"{what} and their indices differ in number")
    for g, blocks, extent in ((a, rows, tiles.height), (b, cols, tiles.width)):
        count, size = layout.counts[g], layout.sizes[g]
        whole = extent == count * size > size and g not in layout.chained
        require(whole or extent == size, f"{what} have the wrong shape")
        require(_within(blocks, 1 if whole else count), f"{what} have an index out of range")
    pairs = np.sort(rows * layout.counts[b] + cols)
    require((pairs[1:] != pairs[:-1]).all(), f"{what} hold a pair of blocks twice")
    if a == b:
        require(tiles.height == tiles.width, f"{what} are not square")
        own = values if (rows == cols).all() else values[rows == cols]
        if not np.array_equal(own, mirror := own.transpose(0, 2, 1)):
            limit = _ASYMMETRY * np.abs(own).max(axis=(1, 2), keepdims=True)
            require((np.abs(own / 2 - mirror / 2) <= limit).all(), f"{what} are not symmetric")


def _check_rows(layout: Layout, rows: Rows) -> None:
    m, r = rows.misclosure.shape
    require(r > 0 and math.prod(rows.shape) == m * r, "misclosures have the wrong shape")
    require(rows.root.shape in ((m, r), (m, r, r)), "weights have the wrong shape")
    masks = [mask for mask in (rows.border, rows.exact) if mask is not None]
    require(all(mask.shape == (m, r) for mask in masks), "a mask of rows has the wrong shape")
    if rows.exact is not None:
        require(len(masks) == 2 and masks[0][rows.exact].all(), "an exact row is not in the border")
    if rows.correlation is not None:
        fits = rows.root.shape == (rows.correlation.P.shape[0], 1) and not masks
        require(fits, "a weight matrix does not fit its rows")
    if rows.root.ndim == 3 and masks:
        whole = rows.exact is None and (masks[0] == masks[0][:, :1]).all()
        require(whole, "a correlated vector is exact, or only partly in the border")
    if rows.root.ndim == 3 and m:
        require(not np.tril(rows.root, -1).any(), "the root of a weight is not triangular")
    diagonal = rows.root if rows.root.ndim == 2 else np.diagonal(rows.root, axis1=1, axis2=2)
    require((diagonal > 0).all(), "a weight is not positive")
    for g, index, values in rows.columns:
        require(g < len(layout.groups), "rows lie on a group that does not exist")
        count, size, what = layout.counts[g], layout.sizes[g], f"rows on {layout.groups[g].name!r}"
        shape = (m * r, count * size) if index is None else (m, r, size)
        require(values.shape == shape, f"{what} have the wrong shape")
        if index is not None:
            require(len(index) == m and _within(index, count), f"{what} have an index out of range")

"""Mapping equations to another layout, in which each parameter has one place or none."""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats, Ints
from blocknorm.model.border_rows import voided
from blocknorm.model.chain import Chain, relinked
from blocknorm.model.groups import Group, Invented, derived
from blocknorm.model.layout import Layout
from blocknorm.model.provenance import Origin
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles
from blocknorm.model.tiling import gathered, split


class GroupMap(NamedTuple):
    """Where the parameters of one group go. What is None stays as it is."""

    name: str
    blocks: Ints | None = None  # the new index of each block; -1 drops it, and several may merge
    parts: Ints | None = None  # the new index of each component
    factor: Floats | None = None  # for each component, the old value over the new


class ParameterMap:
    """One map for each old group. A parameter that is dropped is held at zero.

    The new groups `timeless` have merged blocks of several times. Those that are `scattered` are
    too sparse for a tile to cover them whole.
    """

    def __init__(
        self,
        old: Layout,
        new: Layout,
        group_maps: Sequence[GroupMap | None],
        *,
        timeless: Container[str] = (),
        scattered: Container[str] = (),
    ) -> None:
        self.old, self.new, self.group_maps, self._timeless = old, new, group_maps, timeless
        self.targets = [
            -1 if group_map is None else new.numbers[group_map.name] for group_map in group_maps
        ]
        self.positions, self.factors = np.full(old.length, -1), np.ones(old.length)
        self._plain: set[int] = set()  # groups that only get another number
        self._merging: set[int] = set()
        self._split: set[int] = set()  # groups that tiles can no longer cover whole
        for g, (group_map, h) in enumerate(zip(group_maps, self.targets, strict=True)):
            if group_map is not None:
                self._place(g, h, group_map)
                if group_map.name in scattered:
                    self._split.add(g)

    def _place(self, g: int, h: int, group_map: GroupMap) -> None:
        old, new = self.old, self.new
        _, blocks, parts, factor = group_map
        if h in new.chained or 2 * old.counts[g] < new.counts[h]:
            self._split.add(g)
        alike = (old.counts[g], old.sizes[g]) == (new.counts[h], new.sizes[h])
        if alike and blocks is None and parts is None and factor is None:
            self._plain.add(g)
            self.positions[old.span(g)] = np.arange(new.offsets[h], new.offsets[h + 1])
            return
        blocks = np.arange(old.counts[g]) if blocks is None else blocks
        parts = np.arange(old.sizes[g]) if parts is None else parts
        places = new.offsets[h] + blocks[:, None] * new.sizes[h] + parts
        self.positions[old.span(g)] = np.where(blocks[:, None] < 0, -1, places).ravel()
        if factor is not None:
            self.factors[old.span(g)] = np.tile(factor, old.counts[g])
        if np.bincount(blocks[blocks >= 0]).max(initial=0) > 1:
            self._merging.add(g)
            self._split.add(g)

    def order(self, order: Ints | None) -> Ints | None:
        """The order of a file, for the parameters that it still holds."""
        return None if order is None else (moved := self.positions[order])[moved >= 0]

    def system(self, system: System) -> System:
        parts = map(self.contribution, system.contributions)
        return system.rebuilt(parts, self.new, complete_order(self.new, [self.order(system.order)]))

    def origin(self, origin: Origin) -> Origin:
        return origin.mapped(self.positions, self.factors, self._names, self._timeless)

    @cached_property
    def _names(self) -> Mapping[str, str | None]:
        """For each old group its new name, or None if it has lost parameters."""
        return {
            name: each.name if each and (self.positions[self.old.span(g)] >= 0).all() else None
            for g, (name, each) in enumerate(zip(self.old.numbers, self.group_maps, strict=True))
        }

    def contribution(self, each: Contribution) -> Contribution:
        index, factors = self.positions[each.index], self.factors[each.index]
        kept = index >= 0
        tiles = [t for t in each.tiles if self.targets[t.a] >= 0 and self.targets[t.b] >= 0]
        return replace(
            each,
            tiles=tuple(t for t in map(self._tiles, tiles) if t.values.size),
            index=index[kept],
            rhs=(each.rhs * factors)[kept],
            diagonal=(each.diagonal * factors**2)[kept],
            rows=self._rows(each.rows),
            estimates=self._rows(each.estimates),
            facts=each.facts.selected(self.origin),
        )

    def _tiles(self, tiles: Tiles) -> Tiles:
        a, b, rows, cols, values = tiles = split(self.old, tiles, self._split)
        g, h = self.targets[a], self.targets[b]
        if a in self._plain and b in self._plain:
            return Tiles(g, h, rows, cols, values)
        off = tiles.off_diagonal()
        rows, values = self._side(a, rows, values, 1)
        cols, values = self._side(b, cols, values, 2)
        if not (kept := (rows >= 0) & (cols >= 0)).all():
            rows, cols, values, off = rows[kept], cols[kept], values[kept], off[kept]
        if not (self._merging & {a, b} and len(rows)):
            return Tiles(g, h, rows, cols, np.ascontiguousarray(values))
        if a == b:  # a tile that lands on the diagonal must hold its mirror image itself
            values = values + (off & (rows == cols))[:, None, None] * values.transpose(0, 2, 1)
        return gathered([Tiles(g, h, rows, cols, values)])[0]

    def _side(self, g: int, blocks: Ints, values: Floats, axis: int) -> tuple[Ints, Floats]:
        """Map one axis of tiles or partials, which runs over one block or over the whole group."""
        group_map, h = self.group_maps[g], self.targets[g]
        if g in self._plain or group_map is None:
            return blocks, values
        span, whole = self.old.span(g), values.shape[axis] > self.old.sizes[g]
        values = np.moveaxis(values, axis, -1)
        if group_map.factor is not None:
            values = values * self.factors[span][: values.shape[-1]]
        if whole:
            places = self.positions[span] - self.new.offsets[h]
            values = _scattered(values, places, self.new.counts[h] * self.new.sizes[h])
        else:
            blocks = blocks if group_map.blocks is None else group_map.blocks[blocks]
            if group_map.parts is not None:
                values = _scattered(values, group_map.parts, self.new.sizes[h])
        return blocks, np.moveaxis(values, -1, axis)

    def _rows(self, rows: Rows | None) -> Rows | None:
        if rows is None:
            return None
        columns = [c for c in rows.columns if self.targets[c.group] >= 0]
        new = rows._replace(columns=tuple(map(self._columns, self._redirected(columns))))
        return new if rows.exact is None else voided(rows, new, (self.old, self.new), self.matrix)

    def _redirected(self, columns: list[Columns]) -> list[Columns]:
        """In a network, an end that is dropped becomes a zero on the other end.

        So the terms keep their indices, which are much quicker than a sparse matrix.
        """
        indices = [each.index for each in columns if each.index is not None]
        if len(indices) != len(columns) or len({each.group for each in columns}) != 1:
            return columns
        g = columns[0].group
        left = self.positions[self.old.span(g)][:: self.old.sizes[g]] >= 0
        if left.all() or not (touched := np.concatenate([i[left[i]] for i in indices])).size:
            return columns
        other = np.full(len(indices[0]), touched[0])
        for index in indices:
            other = np.where(left[index], index, other)
        return [
            Columns(g, np.where(left[index], index, other), each.values * left[index, None, None])
            for each, index in zip(columns, indices, strict=True)
        ]

    def _columns(self, columns: Columns) -> Columns:
        g, index, values = columns
        h = self.targets[g]
        if index is not None:
            index, values = self._side(g, index, values, 2)
            if (index >= 0).all():
                return Columns(h, index, np.ascontiguousarray(values))
        A = columns.matrix(self.old)
        if g in self._split:
            A = sp.csr_array(A)
        if g not in self._plain:
            A = A @ self.matrix[self.old.span(g), self.new.span(h)]
        return Columns(h, None, A if sp.issparse(A) else np.ascontiguousarray(A))

    @cached_property
    def matrix(self) -> sp.csr_array:
        """The old variables as functions of the new."""
        kept = np.flatnonzero(self.positions >= 0)
        shape = self.old.length, self.new.length
        return sp.csr_array((self.factors[kept], (kept, self.positions[kept])), shape=shape)


def _scattered(values: Floats, places: Ints, width: int) -> Floats:
    wide = np.zeros((*values.shape[:-1], width))
    wide[..., places[places >= 0]] = values[..., places >= 0]
    return wide


def subset(group: Group, kept: np.ndarray) -> tuple[Group, GroupMap]:
    """The blocks under a mask. They keep their identity: one that has no label gets its index."""
    if kept.all():
        return group, GroupMap(group.name)
    index, apriori = np.flatnonzero(kept), group.apriori
    smaller = derived(
        group,
        Invented.LABELS if group.labels is None else Invented.NOTHING,
        count=len(index),
        labels=index.tolist() if group.labels is None else np.array(group.labels, object)[index],
        times=None if group.times is None else group.times[index],
        apriori=None if apriori is None else apriori.reshape(-1, group.size)[index],
    )
    return smaller, GroupMap(group.name, np.where(kept, np.cumsum(kept) - 1, -1))


def layout_with(layout: Layout, changed: Mapping[int, Group]) -> Layout:
    """A layout in which some groups are replaced by others of the same shape."""
    groups = [changed.get(g, group) for g, group in enumerate(layout.groups)]
    for c, (start, inputs) in layout.chains.items():
        chain = groups[c]
        assert isinstance(chain, Chain)
        groups[c] = relinked(chain, chain.name, groups[start], groups[inputs])
    return Layout(groups)


def complete_order(layout: Layout, orders: Sequence[Ints | None]) -> Ints | None:
    """The unknowns as they first appear in these orders, then the others; None if there is none."""
    given = [order for order in orders if order is not None]
    if not given:
        return None
    listed = np.concatenate([*given, layout.unknowns()])
    return listed[np.sort(np.unique(listed, return_index=True)[1])]

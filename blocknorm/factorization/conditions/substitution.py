"""Conditions that say "this parameter is a number" or "it follows that one", in any number.

They give x = T y + offset, where T has at most one element in each row. A parameter that follows is
*dependent*. It keeps its place in y, tied to nothing, so that the groups and every plan stay valid.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from blocknorm.compiled.jit import Ints
from blocknorm.factorization.conditions.border_matrix import BorderMatrix
from blocknorm.factorization.selected_cofactors import SelectedCofactors
from blocknorm.model.arithmetic import shifted, with_vectors
from blocknorm.model.expansion import Expansion
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import layout_with
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles, diagonal_tiles, to_sparse
from blocknorm.model.tiling import cut_sparse, split


class Substitution:
    """x[i] = factor[i] y[leader[i]] + offset[i]. Only the variables `allowed` take part."""

    def __init__(self, layout: Layout, rows: BorderMatrix, allowed: np.ndarray) -> None:
        self.layout, n = layout, layout.length
        self.used = _simple(layout, rows, allowed)
        self.leader, self.factor = np.arange(n), np.ones(n)
        self.offset, self.slack = np.zeros((2, n))
        if len(self.used):
            self._follow(rows.picked(self.used))
        self.dependent = (self.leader != np.arange(n)) | (self.factor == 0)
        self.tied = self.dependent & (self.factor != 0)
        self.T = sp.csr_array((self.factor, self.leader, np.arange(n + 1)), shape=(n, n))
        for c in layout.chains if self.offset.any() else ():
            Expansion(layout, c, []).push(self.offset[:, None])

    def _follow(self, rows: BorderMatrix) -> None:
        """Along a spanning tree of the conditions, whose root n stands for the number 1."""
        n, C, first = self.layout.length, rows.C, rows.C.indptr[:-1]
        pair = np.diff(C.indptr) == 2
        ends = np.array([C.indices[first], np.where(pair, C.indices[first + pair], n)], np.int64)
        factors = np.array([C.data[first], C.data[first + pair] * pair])

        def graph(edges: Ints) -> sp.csr_array:
            return sp.csr_array((np.ones(edges.shape[1]), tuple(edges)), shape=(n + 1, n + 1))

        labels = connected_components(graph(ends), directed=False)[1]
        leaders = np.unique(labels, return_index=True)[1]
        leaders = leaders[labels[leaders] != labels[n]]
        rooted = graph(np.hstack([ends, [leaders, np.full_like(leaders, n)]]))
        parent = breadth_first_order(rooted, n, directed=False)[1].astype(np.int64)
        side, row = np.nonzero(parent[ends] == ends[::-1])
        child, at = np.unique(ends[side, row], return_index=True)
        side, row = side[at], row[at]

        leader, factor, own = np.arange(n + 1), np.ones(n + 1), factors[side, row]
        offset, slack = np.zeros((2, n + 1))
        leader[child], factor[child] = parent[child], -factors[1 - side, row] / own
        offset[child], slack[child] = rows.c[row] / own, rows.slack[row] / np.abs(own)
        while (leader != leader[leader]).any():  # each round doubles the steps taken
            offset, slack = offset + factor * offset[leader], slack + abs(factor) * slack[leader]
            factor, leader = factor * factor[leader], leader[leader]
        self.leader = np.where(leader == n, np.arange(n + 1), leader)[:n]
        self.factor, self.offset, self.slack = factor[:n], offset[:n], slack[:n]
        self.used = self.used[row]

    def rows(self, rows: BorderMatrix) -> BorderMatrix:
        """The same rows for y."""
        if not len(self.used):
            return rows
        C, size = rows.C @ self.T, abs(rows.C) @ abs(self.T)
        C = sp.csr_array(C * (abs(C) > 1e-13 * size))
        C.eliminate_zeros()
        slack = rows.slack + abs(rows.C) @ self.slack
        return rows._replace(C=C, c=rows.c - rows.C @ self.offset, slack=slack)

    def system(self, system: System) -> System:
        """T'N T and T'b. The tiles keep their places, and those that ties moved follow them."""
        if not len(self.used):
            return system
        layout, tied = self.layout, self.tied
        whole = System.of(layout, shifted(system, self.offset))
        touching = [t for each in whole.tiles if (t := self._touching(each)).values.size]
        for g in self._groups(tied):  # for the cofactors within blocks
            zeros = np.zeros((layout.counts[g], layout.sizes[g], layout.sizes[g]))
            touching.append(self._touching(diagonal_tiles(g, zeros)))
        N = to_sparse(layout, touching)
        i, j = N.row, N.col
        at = (tied[i] | tied[j]) & (self.factor[i] != 0) & (self.factor[j] != 0)
        values = (N.data * self.factor[i] * self.factor[j])[at]
        N = sp.coo_array((values, (self.leader[i[at]], self.leader[j[at]])), shape=N.shape)
        N.sum_duplicates()
        tiles = tuple(split(layout, t, range(len(layout.groups))) for t in cut_sparse(layout, N))
        moved = with_vectors(
            Contribution(None, tiles, self.leader, self.offset, self.offset, 0.0, 0),
            self.T.T @ (whole.rhs * tied),
            (self.T * self.T).T @ (whole.diagonal * tied),
        )
        return System.of(self._inner_layout(), [*map(self._cleared, whole.contributions), moved])

    def lift(self, tiles: Sequence[Tiles], inner: SelectedCofactors | None) -> list[Tiles]:
        """T Q T' on some tiles, from Q on these. With ties, it needs Q on the inner tiles too."""
        lifted = []
        for each in tiles:
            down, across = self._sides(each, self.dependent)
            Q = each.values * ~down[:, :, None] * ~across[:, None, :]
            down, across = self._sides(each, self.tied)
            if down.any() or across.any():
                assert inner is not None
                at = down[:, :, None] | across[:, None, :]
                i, j = (positions[at] for positions in each.positions(self.layout))
                factors = self.factor[i] * self.factor[j]
                Q[at] = np.where(
                    factors, factors * inner.elements(self.leader[i], self.leader[j]), 0
                )
            lifted.append(each._replace(values=Q))
        return lifted

    def _cleared(self, each: Contribution) -> Contribution:
        kept, tiles = ~self.dependent[each.index], []
        for t in each.tiles:
            down, across = self._sides(t, self.dependent)
            tiles.append(t._replace(values=t.values * ~down[:, :, None] * ~across[:, None, :]))
        vectors = {name: getattr(each, name)[kept] for name in ("index", "rhs", "diagonal")}
        return replace(each, tiles=tuple(tiles), rows=None, **vectors)

    def _inner_layout(self) -> Layout:
        """A fixed input no longer drives its chain."""
        layout, changed = self.layout, {}
        for c, (_, inputs) in layout.chains.items():
            if (fixed := self.dependent[layout.span(inputs)]).any():
                chain = layout.chain(c)
                changed[c] = chain.replace(gain=chain.gain * ~fixed.reshape(len(chain.gain), 1, -1))
        return layout_with(layout, changed) if changed else layout

    def _touching(self, tiles: Tiles) -> Tiles:
        down, across = self._sides(tiles, self.tied)
        at = down.any(axis=1) | across.any(axis=1)
        return Tiles(tiles.a, tiles.b, tiles.rows[at], tiles.cols[at], tiles.values[at])

    def _sides(self, tiles: Tiles, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        positions = self.layout.block_positions
        return mask[positions(tiles.a, tiles.rows, tiles.height)], mask[
            positions(tiles.b, tiles.cols, tiles.width)
        ]

    def _groups(self, mask: np.ndarray) -> list[int]:
        return [g for g in range(len(self.layout.groups)) if mask[self.layout.span(g)].any()]


def _simple(layout: Layout, rows: BorderMatrix, allowed: np.ndarray) -> Ints:
    """The exact rows on one or two parameters. Of a chain, only single inputs will do."""
    plain = allowed.copy()
    plain[layout.positions(layout.chained)] = False
    single = plain.copy()
    inputs = layout.positions(parts.inputs for parts in layout.chains.values())
    single[inputs] = allowed[inputs]
    lengths, touches = np.diff(rows.C.indptr), 1.0 * (rows.C != 0)
    simple = (lengths == 1) & (touches @ single == 1) | (lengths == 2) & (touches @ plain == 2)
    return np.flatnonzero(simple & rows.exact)

"""Normal equations in the local unknowns of some chains, in which these are banded groups.

With (states, inputs) = E y, the equations become E'N E. Each block of y takes the place of the
start or of one input, so plans go on speaking of those. A tile V between the blocks a and b adds
E[a, u]' V E[b, v] to the tile of each pair u, v of their terms; cofactors return by the same pairs.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated

import numpy as np

from blocknorm.arrays import Floats, Ints, Record, Records, record
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import Floats1D, Ints1D, Out
from blocknorm.compiled.vector import LANES, fma, load, load_part, splat, store
from blocknorm.model.layout import Layout
from blocknorm.model.local_basis import TERM, LocalBasis, Terms
from blocknorm.model.tiles import Tiles, no_values

_PAIR = record(
    "given made",  # where the old tile and the new one start among their values
    "left right "  # its terms
    "flipped "  # whether the new tile is kept as its mirror image
    "copies",  # 2 if it lands on the diagonal with its own mirror image; 0 if that stands for it
)
_Pairs = Annotated[Records, _PAIR, 1]


class LocalUnknowns:
    """The pattern of the change for one list of tiles. Its methods take a basis of that pattern."""

    def __init__(self, layout: Layout, basis: LocalBasis, tiles: Sequence[Tiles]) -> None:
        self.layout, self.basis = layout, basis
        related = [k for k, t in enumerate(tiles) if {t.a, t.b} & basis.groups.keys()]
        # The variances of states and inputs need their diagonal tiles, whether or not N has them.
        lists = [tiles[k] for k in related] + [_diagonal(layout, g) for g in basis.groups]
        given, number = _distinct(lists)
        self._lists = dict(zip(related, number, strict=False))
        self._diagonals = dict(zip(basis.groups, number[len(related) :], strict=True))
        self._shapes = [each.values.shape for each in given]
        self._length = sum(each.values.size for each in given)
        # A side of a tile is a block, or else a whole group: those count as groups of their own.
        counts = np.array([*layout.counts, *[1] * len(layout.counts)])
        sizes = np.array([*layout.sizes, *np.diff(layout.offsets)])
        first = np.append(0, np.cumsum(counts))
        side = np.repeat(np.arange(len(counts)), counts)
        self._terms, starts, targets = _all_terms(layout, basis, first, sizes[side])

        lengths = [len(each.rows) for each in given]
        sides = np.array([_sides(layout, each) for each in given]).T
        a, b = (
            np.concatenate([each[2 + k] for each in given]) + first[sides[k]].repeat(lengths)
            for k in (0, 1)
        )
        terms = np.diff(starts)
        self._pairs, keys = np.empty(terms[a] @ terms[b], _PAIR), np.empty(terms[a] @ terms[b], int)
        _list_pairs(a, b, starts, targets, side, first, sizes, self._pairs, keys)
        keys, tile = np.unique(keys, return_inverse=True)
        self.made, ends = _lists(layout, keys, first, sizes)
        self._pairs["made"], self._size = ends[tile], int(ends[-1])

    def pattern(self, tiles: Sequence[Tiles]) -> list[Tiles]:
        """The new tiles, and then those that no local chain is part of."""
        return self.made + [each for k, each in enumerate(tiles) if k not in self._lists]

    def flops(self) -> float:
        return _flops(self._pairs, self._terms)

    def bytes(self) -> int:
        """What it keeps, and the old values in one piece."""
        kept = self._pairs.nbytes + self._terms.nbytes + self.basis.values.nbytes
        return kept + 8 * self._length

    def applied(self, basis: LocalBasis, tiles: Sequence[Tiles]) -> list[Tiles]:
        """The tiles of E'N E."""
        given, made = np.zeros(self._length), np.zeros(self._size)
        sums = _parts(given, self._shapes)
        for k, own in self._lists.items():
            sums[own] += tiles[k].values
        _transform(self._pairs, self._terms, basis.values, given, made, self._work(), False)
        pairs = zip(self.made, _parts(made, [each.values.shape for each in self.made]), strict=True)
        new = [Tiles(a, b, rows, cols, values) for (a, b, rows, cols, _), values in pairs]
        return new + self.pattern(tiles)[len(new) :]

    def lift(
        self, basis: LocalBasis, cofactors: Sequence[Floats], variances: Floats
    ) -> list[Floats]:
        """From Q on the new tiles to Q on the old ones. It also sets the chains' variances."""
        made = np.concatenate([np.empty(0), *cofactors[: len(self.made)]], axis=None)
        given = np.zeros(self._length)
        _transform(self._pairs, self._terms, basis.values, given, made, self._work(), True)
        lifted, parts = list(cofactors[len(self.made) :]), _parts(given, self._shapes)
        for k, own in self._lists.items():
            lifted.insert(k, parts[own])
        for g, own in self._diagonals.items():
            variances[self.layout.span(g)] = parts[own].diagonal(0, 1, 2).ravel()
        return lifted

    def _work(self) -> Floats:
        return np.empty(
            LANES * (1 + max(int(self._terms["height"].max()), int(self._terms["width"].max())))
        )


def _diagonal(layout: Layout, g: int) -> Tiles:
    blocks, size = np.arange(layout.counts[g]), layout.sizes[g]
    return Tiles(g, g, blocks, blocks, no_values((len(blocks), size, size)))


def _distinct(lists: Sequence[Tiles]) -> tuple[list[Tiles], list[int]]:
    """Batches such as code and phase make the very same tiles. Also each list's number."""
    known: dict[object, int] = {}
    keys = ((t.a, t.b, t.values.shape, t.rows.tobytes(), t.cols.tobytes()) for t in lists)
    number = [known.setdefault(key, len(known)) for key in keys]
    return [*dict(zip(number, lists, strict=True)).values()], number


def _sides(layout: Layout, tiles: Tiles) -> tuple[int, int]:
    whole = len(layout.groups)
    a = tiles.a + whole * (tiles.height != layout.sizes[tiles.a])
    return a, tiles.b + whole * (tiles.width != layout.sizes[tiles.b])


def _all_terms(
    layout: Layout, basis: LocalBasis, first: Ints, sizes: Ints
) -> tuple[Records, Ints, Ints]:
    """The terms of every side in turn, where each side's start, and their own sides.

    A side that does not change has one term, without values.
    """
    offsets = np.array(layout.offsets)

    def nodes(positions: Ints) -> Ints:
        g = offsets.searchsorted(positions, "right") - 1
        return first[g] + (positions - offsets[g]) // np.array(layout.sizes)[g]

    unchanged = np.ones(len(sizes), bool)
    for g in basis.groups:
        unchanged[first[g] : first[g + 1]] = False
    unchanged = np.flatnonzero(unchanged)
    plain = np.zeros(len(unchanged), TERM)
    plain["at"], plain["height"], plain["width"] = -1, sizes[unchanged], sizes[unchanged]
    source, target = (np.append(nodes(basis.terms[end]), unchanged) for end in ("source", "target"))
    order = np.argsort(source, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(source, minlength=len(sizes))))
    return np.concatenate([basis.terms, plain]).take(order), starts, target[order]


def _lists(layout: Layout, keys: Ints, first: Ints, sizes: Ints) -> tuple[list[Tiles], Ints]:
    """The tiles for rising keys, and where the values of each start."""
    total, counts, groups = first[-1], np.diff(first), len(layout.groups)
    a = (first * total).searchsorted(keys, "right") - 1
    keys = keys - first[a] * total
    b = first.searchsorted(keys // counts[a], "right") - 1
    rows, cols = np.divmod(keys - first[b] * counts[a], counts[b])
    edges = np.flatnonzero(np.diff(a * len(counts) + b, prepend=-1, append=-1)).tolist()
    lists, size = [], sizes.tolist()
    sides = zip(pairwise(edges), a[edges[:-1]].tolist(), b[edges[:-1]].tolist(), strict=True)
    for (start, stop), g, h in sides:
        values = no_values((stop - start, size[g], size[h]))
        lists.append(Tiles(g % groups, h % groups, rows[start:stop], cols[start:stop], values))
    return lists, np.append(0, np.cumsum(sizes[a] * sizes[b]))


def _parts(values: Floats, shapes: Sequence[tuple[int, ...]]) -> list[Floats]:
    parts, start = [], 0
    for count, height, width in shapes:
        stop = start + count * height * width
        parts.append(values[start:stop].reshape(count, height, width))
        start = stop
    return parts


@kernel
def _list_pairs(
    a: Ints1D,
    b: Ints1D,
    starts: Ints1D,
    targets: Ints1D,
    side: Ints1D,
    first: Ints1D,
    sizes: Ints1D,
    pairs: Out[_Pairs],
    keys: Out[Ints1D],
) -> None:
    """A key counts the new tiles list by list, as if every list were full."""
    given = count = 0
    for k in range(len(a)):
        for left in range(starts[a[k]], starts[a[k] + 1]):
            for right in range(starts[b[k]], starts[b[k] + 1]):
                pair, u, v = pairs[count], targets[left], targets[right]
                pair.given, pair.left, pair.right, pair.flipped = given, left, right, u < v
                pair.copies = u >= v if a[k] == b[k] else 1 + (u == v)
                u, v = max(u, v), min(u, v)
                g, h = side[u], side[v]
                rows, columns = first[g + 1] - first[g], first[h + 1] - first[h]
                before = first[g] * first[len(sizes)] + first[h] * rows
                keys[count] = before + (u - first[g]) * columns + v - first[h]
                count += 1
        given += sizes[side[a[k]]] * sizes[side[b[k]]]


@kernel
def _flops(pairs: _Pairs, terms: Terms) -> float:
    flops = 0.0
    for pair in pairs:
        left, right = terms[pair.left], terms[pair.right]
        inner = right.height * (right.at >= 0) + left.width * (left.at >= 0)
        flops += 2.0 * pair.copies * left.height * right.width * inner
    return flops


@kernel
def _transform(
    pairs: _Pairs,
    terms: Terms,
    E: Floats1D,
    given: Out[Floats1D],
    made: Out[Floats1D],
    work: Out[Floats1D],
    back: bool,
) -> None:
    """made += L' given R for each pair; or `back`, given += L made R'."""
    for pair in pairs:
        left, right = terms[pair.left], terms[pair.right]
        down, across = (1, left.width) if pair.flipped else (right.width, 1)
        if back:
            _lift(left, right, E, made, pair.made, down, across, given, pair.given, work)
        elif pair.copies:
            _lower(left, right, E, given, pair.given, made, pair.made, down, across, work)
            if pair.copies == 2:
                _lower(left, right, E, given, pair.given, made, pair.made, across, down, work)


@inline
def _lower(
    left: Record,
    right: Record,
    E: Floats,
    V: Floats,
    at: int,
    out: Floats,
    to: int,
    down: int,
    across: int,
    work: Floats,
) -> None:
    """out += L'(V R), where out has the steps `down` and `across`."""
    rows, columns, inner = left.height, right.width, right.height
    for j in range(0, columns, LANES):
        count = min(columns - j, LANES)
        for i in range(rows):
            if right.at < 0:
                row = load_part(V, at + i * inner + j, count)
            else:
                row = splat(0.0)
                for k in range(inner):
                    own = load_part(E, right.at + k * right.step + j, count)
                    row = fma(splat(V[at + i * inner + k]), own, row)
            store(work, i * LANES, row)
        for r in range(left.width):
            row = load(work, r * LANES) if left.at < 0 else splat(0.0)
            for i in range(0 if left.at < 0 else rows):
                row = fma(splat(E[left.at + i * left.step + r]), load(work, i * LANES), row)
            store(work, rows * LANES, row)
            for c in range(count):
                out[to + r * down + (j + c) * across] += work[rows * LANES + c]


@inline
def _lift(
    left: Record,
    right: Record,
    E: Floats,
    Q: Floats,
    at: int,
    down: int,
    across: int,
    out: Floats,
    to: int,
    work: Floats,
) -> None:
    """out += (L Q) R', where Q has the steps `down` and `across`."""
    for i in range(left.height):
        for c in range(right.width):
            value = Q[at + i * down + c * across] if left.at < 0 else 0.0
            for r in range(0 if left.at < 0 else left.width):
                value += E[left.at + i * left.step + r] * Q[at + r * down + c * across]
            work[c] = value
        for j in range(right.height):
            value = work[j] if right.at < 0 else 0.0
            for c in range(0 if right.at < 0 else right.width):
                value += work[c] * E[right.at + j * right.step + c]
            out[to + i * right.height + j] += value

"""A chain expanded onto its start and inputs, the conventional parameters.

With states = E (start, inputs), the equations become E'N E, dense in the inputs. Solutions and
cofactors return to the states through E. A E is the design matrix of the paper's equations [11]
and [12], which is never formed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from blocknorm.arrays import Floats, Ints
from blocknorm.model.chain import pull_back, push_forward
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles, no_values, to_sparse


class Expansion:
    """The expansion of chain `c` within a list of tiles."""

    def __init__(self, layout: Layout, c: int, tiles: Sequence[Tiles]) -> None:
        self.layout, self.c, self.tiles, self.links = layout, c, tiles, layout.links(c)
        self.chains, self.parts = [c], layout.chains[c]
        self.unknowns = layout.positions(self.parts)
        self.unrelated = [k for k, each in enumerate(tiles) if c not in (each.a, each.b)]
        self.own = [k for k, each in enumerate(tiles) if each.a == each.b == c]
        # The other tiles on the chain, by the group and the width of their far side.
        self.partners: dict[tuple[int, int], list[int]] = defaultdict(list)
        for k, each in enumerate(tiles):
            if (each.a == c) != (each.b == c):
                self.partners[self._from_chain(k).b, self._from_chain(k).width].append(k)

    def pattern(self) -> list[Tiles]:
        """The expanded tiles without their values."""
        K = len(self.unknowns)
        tiles = [self.tiles[k] for k in self.unrelated] + self._own_tiles(no_values((K, K)))
        for (g, width), lists in self.partners.items():
            if g not in self.parts:
                blocks = self._blocks(lists)
                tiles += self._partner_tiles(g, blocks, no_values((K, len(blocks), width)))
        return tiles

    def expanded(self) -> tuple[list[Tiles], Floats]:
        """The tiles of E'N E, and the diagonal that it adds on the stored variables."""
        count, n, _ = self.links.shape
        span, K = self.layout.span(self.c), len(self.unknowns)
        N = to_sparse(self.layout, [self.tiles[k] for k in self.own]).tocsr()[span, span]
        own = pull_back(self.links, (N @ self._basis().reshape(-1, K)).reshape(count, n, K))
        diagonal = np.zeros(self.layout.length)
        diagonal[self.unknowns] = np.abs(own.diagonal())
        tiles = []
        for (g, width), lists in self.partners.items():
            blocks = self._blocks(lists)
            Y = np.zeros((count, n, len(blocks), width))
            for each in map(self._from_chain, lists):
                Y[each.rows, :, np.searchsorted(blocks, each.cols)] += each.values
            cross = pull_back(self.links, Y.reshape(count, n, -1))
            if g in self.parts:
                columns = self._columns(g, blocks, width).ravel()
                own[:, columns] += cross
                own[columns] += cross.T
            else:
                tiles += self._partner_tiles(g, blocks, cross.reshape(K, len(blocks), width))
        made = [*self._own_tiles(own), *tiles]
        made = [each._replace(values=np.ascontiguousarray(each.values)) for each in made]
        return [self.tiles[k] for k in self.unrelated] + made, diagonal

    def lift(self, cofactors: Sequence[Floats], variances: Floats) -> list[Floats]:
        """From Q on the expanded tiles to Q on the original ones. It sets the states' variances."""
        count, n, _ = self.links.shape
        given = iter(cofactors)
        Q = {k: next(given) for k in self.unrelated}
        start, cross, inputs = (next(given)[0] for _ in range(3))
        EQ = push_forward(self.links, np.block([[start, cross], [cross.T, inputs]]))
        E = self._basis()
        for k in self.own:
            Q[k] = EQ[self.tiles[k].rows] @ E[self.tiles[k].cols].transpose(0, 2, 1)
        for (g, width), lists in self.partners.items():
            blocks = self._blocks(lists)
            if g in self.parts:
                Y = EQ[:, :, self._columns(g, blocks, width)]
            else:
                X = np.concatenate([next(given), next(given)], axis=2).transpose(2, 0, 1)
                Y = push_forward(self.links, X.reshape(len(X), -1)).reshape(
                    count, n, len(blocks), width
                )
            for k in lists:
                each = self._from_chain(k)
                values = Y[each.rows, :, np.searchsorted(blocks, each.cols)]
                Q[k] = values if self.tiles[k].a == self.c else values.transpose(0, 2, 1)
        variances[self.layout.span(self.c)] = np.einsum("irk,irk->ir", EQ, E).ravel()
        return [Q[k] for k in range(len(self.tiles))]

    def pull(self, B: Floats) -> None:
        """Move right-hand sides, (stored variables, r), from the states to the unknowns."""
        self.layout.pull(self.c, B)

    def push(self, X: Floats) -> None:
        """Fill in the states of solutions, of shape (stored variables, r)."""
        self.layout.push(self.c, X)

    def _basis(self) -> Floats:
        return push_forward(self.links, np.eye(len(self.unknowns)))

    def _from_chain(self, k: int) -> Tiles:
        return self.tiles[k] if self.tiles[k].a == self.c else self.tiles[k].mirrored()

    def _blocks(self, lists: list[int]) -> Ints:
        return np.unique(np.concatenate([self._from_chain(k).cols for k in lists]))

    def _columns(self, g: int, blocks: Ints, width: int) -> Ints:
        """Where blocks of the start or the inputs lie among the chain's unknowns."""
        first = 0 if g == self.parts.start else self.links.shape[1]
        return self.layout.block_positions(g, blocks, width) - self.layout.offsets[g] + first

    def _own_tiles(self, N: Floats) -> list[Tiles]:
        (start, inputs), n, first = self.parts, self.links.shape[1], np.zeros(1, np.int64)
        return [
            Tiles(start, start, first, first, N[None, :n, :n]),
            Tiles(start, inputs, first, first, N[None, :n, n:]),
            Tiles(inputs, inputs, first, first, N[None, n:, n:]),
        ]

    def _partner_tiles(self, g: int, blocks: Ints, N: Floats) -> list[Tiles]:
        (start, inputs), n, first = self.parts, self.links.shape[1], np.zeros_like(blocks)
        N = N.transpose(1, 2, 0)
        return [
            Tiles(g, start, blocks, first, N[:, :, :n]),
            Tiles(g, inputs, blocks, first, N[:, :, n:]),
        ]

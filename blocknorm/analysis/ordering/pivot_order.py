"""The order in which the stages of a plan eliminate the nodes of the graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocknorm.analysis.graph import Graph, Index
from blocknorm.analysis.ordering import fill
from blocknorm.analysis.ordering.adjacency import Adjacency
from blocknorm.analysis.ordering.fill_reducing import fill_reducing_order
from blocknorm.analysis.stages import Blocks, Stage, Stages
from blocknorm.arrays import Ints
from blocknorm.model.tiles import Tiles

_NO_LAPACK = 64  # unknowns, which the engine factors sooner than LAPACK is reached


class Order(NamedTuple):
    """A sequence of pivots.

    A pivot is one node, or a link. A link is listed under the state or start that it uses up;
    it takes its input with it, and makes the next state.
    """

    pivots: Ints
    stops: list[int]  # where the pivots of each stage end
    input: Ints  # for each node that a link uses up, that link's input and its next state; else -1
    makes: Ints
    gone: np.ndarray  # which nodes are eliminated


def make_order(graph: Graph, tiles: Sequence[Tiles], stages: Stages) -> Order:
    return _Ordering(graph, tiles, stages).run()


class _Ordering:
    def __init__(self, graph: Graph, tiles: Sequence[Tiles], stages: Stages) -> None:
        self.graph, self._tiles, self._stages = graph, tiles, stages
        n = len(graph.size)
        self.input, self.makes = np.full((2, n), -1, Index)
        self.gone = np.zeros(n, bool)
        self._waiting = list(graph.layout.counts)  # blocks of each bundled group not yet named
        self._ends = graph.ends  # and the links so far, which tie nodes too
        self._linked: list[Ints] = []
        self._parts = [np.empty(0, np.int64)]
        self._carried = self._parts[0]  # past the end of a window, for the next sweep or the solve

    def run(self) -> Order:
        stages, stops = self._stages, []
        for stage in stages.stages:
            if stage.swept or stage.carried:
                self._sweep(stage)
            for blocks in stage.free:
                if blocks.linked:
                    self._sweep(Stage("", "auto", swept=[blocks], times=[blocks.indices]))
                else:
                    self._take(self._free(blocks, stage.ordering))
            for blocks in stage.listed:
                self._take(self._nodes(blocks))
            if stage is stages.stages[-1] and stages.backend is None:
                self._take(self._carried)
            if stage is stages.stages[-1] and stages.backend == "auto":
                self._take(self._sparse_part(stage.ordering))
            stops.append(sum(map(len, self._parts)))
        return Order(np.concatenate(self._parts), stops, self.input, self.makes, self.gone)

    def _take(self, pivots: Ints) -> None:
        self._parts.append(pivots)
        self.gone[pivots] = True
        inputs = self.input[pivots]
        self.gone[inputs[inputs >= 0]] = True

    def _edges(self) -> Ints:
        """The graph's edges, and those of the links so far."""
        for used in self._linked:
            ties = [[used, self.makes[used]], [used[1:], self.input[used[1:]]]]
            self._ends = np.concatenate([self._ends, *ties], axis=1, dtype=Index)
        self._linked = []
        return self._ends

    def _nodes(self, blocks: Blocks) -> Ints:
        """The nodes of these blocks. A bundled group goes when its last block is named."""
        g, indices, _ = blocks
        if self.graph.bundled[g]:
            self._waiting[g] -= len(indices)
            indices = indices[: self._waiting[g] == 0]
        return self.graph.nodes(g, indices)

    def _links(self, c: int) -> Ints:
        graph, (start, inputs) = self.graph, self.graph.layout.chains[c]
        states = np.arange(graph.first[c], graph.first[c + 1])
        used = np.append(graph.first[start], states[:-1])
        self.makes[used] = states
        self.input[states[:-1]] = np.arange(graph.first[inputs], graph.first[inputs + 1])
        return used

    def _sweep(self, stage: Stage) -> None:
        parts, turns, linked = [np.empty(0, np.int64)], [], []
        for blocks, own in zip(stage.swept, _turns(stage.times, stage.direction), strict=True):
            nodes = self._links(blocks.group) if blocks.linked else self._nodes(blocks)
            parts.append(nodes)
            linked += [nodes] if blocks.linked else []
            whole = self.graph.bundled[blocks.group]  # it goes at its last turn
            turns.append(np.sort(own)[len(own) - len(nodes) :] if whole else own)
        pivots = np.concatenate(parts)
        if turns:
            pivots = pivots[np.argsort(np.concatenate(turns), kind="stable")]
        carried = np.concatenate([self._carried, *map(self._nodes, stage.carried)])
        if len(carried):
            pivots = self._with_carried(pivots, carried, stage.beyond)
        self._take(pivots)
        self._linked += linked

    def _with_carried(self, pivots: Ints, carried: Ints, beyond: Sequence[Blocks]) -> Ints:
        """Put each carried node right after the last pivot that touches it."""
        end = len(pivots)
        place = np.full(len(self.gone) + 1, -1, Index)  # the spare element takes the index -1
        place[self.makes[pivots]] = end  # a last state stays, so what touches it stays as long
        for g, indices, _ in beyond:
            place[self.graph.nodes(g, indices)] = end + 1
        place[self.input[pivots]] = place[pivots] = np.arange(end)
        last = fill.last_touch(self._edges(), self.gone, place[:-1])[carried]
        last[(last < 0) | (place[carried] >= 0)] = end
        self._carried, carried, last = carried[last > end], carried[last <= end], last[last <= end]
        turn = np.concatenate([2 * np.arange(end), 2 * last + 1])
        return np.concatenate([pivots, carried])[np.argsort(turn, kind="stable")]

    def _free(self, blocks: Blocks, ordering: str) -> Ints:
        nodes, g = self._nodes(blocks), blocks.group
        # Blocks that only fill ties together are best left in time order, if they have one.
        timed = self.graph.layout.groups[g].times is not None and ordering == "auto"
        filled = not timed and self.gone.any()
        if len(nodes) < 3 or not (filled or ties_itself(self._tiles, g)):
            return nodes
        return fill_reducing_order(self._adjacency(nodes), ordering)

    def _sparse_part(self, ordering: str) -> Ints:
        """Of all that remains, the nodes that are not worth leaving to a dense factorisation."""
        nodes = np.flatnonzero(~self.gone)
        unknowns = float(self.graph.size[nodes].sum())
        # An order costs about as much per edge as 1,000 flops in LAPACK.
        cheap = unknowns**3 / 3 < 1000 * (self.graph.ends.shape[1] + 5000)
        if len(nodes) < 2 or (cheap and ordering == "auto"):
            return nodes if unknowns <= _NO_LAPACK else nodes[:0]
        order = fill_reducing_order(self._adjacency(nodes), ordering, dense_from=0.9)
        if unknowns - self.graph.size[order].sum() > _NO_LAPACK:
            return order
        left = ~self.gone
        left[order] = False
        return np.append(order, left.nonzero()[0])

    def _adjacency(self, nodes: Ints) -> Adjacency:
        return Adjacency.of(self._edges(), self.gone, self.graph.size, nodes)


def _turns(times: list[np.ndarray], direction: str) -> list[np.ndarray]:
    """Numbers that rise in that direction."""
    if direction == "forward" or not times:
        return times
    known, rank = np.unique(np.concatenate(times), return_inverse=True)
    turns = len(known) - 1 - rank
    if direction == "inward":
        turns = np.minimum(2 * rank, 2 * turns + 1)
    return np.split(turns, np.cumsum([*map(len, times)])[:-1])


def ties_itself(tiles: Sequence[Tiles], g: int) -> bool:
    """Whether any two blocks of a group are tied directly."""
    return any(t.a == t.b == g and t.rows is not t.cols and t.off_diagonal().any() for t in tiles)

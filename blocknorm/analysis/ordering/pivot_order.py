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
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Indices1D, Ints1D, Mask, Out
from blocknorm.model.tiles import Tiles

_NONE = np.empty(0, np.int64)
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
        links = np.empty((2, n), Index)
        links.fill(-1)
        self.input, self.makes = links[0], links[1]
        self.gone = np.zeros(n, bool)
        self._waiting = list(graph.layout.counts)  # blocks of each bundled group not yet named
        self._ends = graph.ends  # and the links so far, which tie nodes too
        self._linked: list[Ints] = []
        self._parts: list[Ints] = []
        self._carried = _NONE  # past the end of a window, for the next sweep or the solve

    def run(self) -> Order:
        stages, stops = self._stages, []
        for stage in stages.stages:
            if stage.swept or stage.carried:
                self._sweep(stage)
            for blocks in stage.free:
                if blocks.linked:
                    self._sweep(Stage(None, "auto", swept=[blocks], times=[blocks.indices]))
                else:
                    self._take(self._free(blocks, stage.ordering))
            for blocks in stage.listed:
                self._take(self._nodes(blocks))
            if stage is stages.stages[-1] and stages.backend is None:
                self._take(self._carried)
            if stage is stages.stages[-1] and stages.backend == "auto":
                self._take(self._sparse_part(stage.ordering))
            stops.append(sum(map(len, self._parts)))
        return Order(_joined(self._parts), stops, self.input, self.makes, self.gone)

    def _take(self, pivots: Ints) -> None:
        self._parts.append(pivots)
        _mark(pivots, self.input, self.gone)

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
        first, stop = graph.first[c : c + 2]
        used = np.arange(first - 1, stop - 1)
        used[0], self.makes[graph.first[start]] = graph.first[start], first
        self.makes[first : stop - 1] = used[1:] + 1
        self.input[first : stop - 1] = np.arange(graph.first[inputs], graph.first[inputs + 1])
        return used

    def _sweep(self, stage: Stage) -> None:
        parts, turns, linked = [], [], []
        for blocks, own in zip(stage.swept, _turns(stage.times, stage.direction), strict=True):
            nodes = self._links(blocks.group) if blocks.linked else self._nodes(blocks)
            parts.append(nodes)
            linked += [nodes] if blocks.linked else []
            whole = self.graph.bundled[blocks.group]  # it goes at its last turn
            turns.append(np.sort(own)[len(own) - len(nodes) :] if whole else own)
        pivots = _joined(parts)
        if len(parts) > 1 or len(parts) > len(linked):  # one chain is in order
            pivots = pivots[np.concatenate(turns).argsort(kind="stable")]
        carried = np.concatenate([self._carried, *map(self._nodes, stage.carried)])
        if len(carried):
            beyond = _joined([self.graph.nodes(g, indices) for g, indices, _ in stage.beyond])
            given = self._edges(), self.gone, (self.input, self.makes), pivots, carried, beyond
            pivots, self._carried = fill.with_carried(*given)
        self._take(pivots)
        self._linked += linked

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
        nodes = (~self.gone).nonzero()[0]
        if len(nodes) == 1:
            return nodes if self.graph.size[nodes[0]] <= _NO_LAPACK else _NONE
        unknowns = float(self.graph.size[nodes].sum())
        # An order costs about as much per edge as 1,000 flops in LAPACK.
        cheap = unknowns**3 / 3 < 1000 * (self.graph.ends.shape[1] + 5000)
        if not len(nodes) or (cheap and ordering == "auto"):
            return nodes if unknowns <= _NO_LAPACK else nodes[:0]
        order = fill_reducing_order(self._adjacency(nodes), ordering, dense_from=0.9)
        if unknowns - self.graph.size[order].sum() > _NO_LAPACK:
            return order
        left = ~self.gone
        left[order] = False
        return np.append(order, left.nonzero()[0])

    def _adjacency(self, nodes: Ints) -> Adjacency:
        return Adjacency.of(self._edges(), self.gone, self.graph.size, nodes)


@kernel
def _mark(pivots: Ints1D, inputs: Indices1D, gone: Out[Mask]) -> None:
    for node in pivots:
        gone[node] = True
        if inputs[node] >= 0:
            gone[inputs[node]] = True


def _joined(parts: list[Ints]) -> Ints:
    return parts[0] if len(parts) == 1 else np.concatenate([_NONE, *parts])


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

"""From a plan and a structure to a tape: flat arrays that the engine runs without looking back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocknorm.analysis import elimination_tree, slots, tape_writing
from blocknorm.analysis.amalgamation import amalgamate
from blocknorm.analysis.graph import Graph, Index
from blocknorm.analysis.ordering.pivot_order import Order, make_order
from blocknorm.analysis.pivots import make_pivots
from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape_records import ENTRY, FRONT, OP, RUN
from blocknorm.compiled.jit import Ints
from blocknorm.compiled.records import Records
from blocknorm.model.expansion import Expansion
from blocknorm.model.tiles import Tiles


@dataclass(frozen=True, eq=False)
class Tape:
    stages: Stages
    tiles: Sequence[Tiles]  # the pattern that it assembles, with chains expanded
    ops: Records
    fronts: Records  # the first is the root
    entries: Records
    runs: Records
    # Numbers of doubles: in all fronts; in their vectors; in the factor; for a link's work.
    arena: int
    vectors: int
    factor: int
    scratch: int
    # What is not eliminated. It gathers in the root if that is `dense`; else it stays in the
    # update matrices of the fronts `updates`, and in the tiles that are `unassembled`.
    remaining: Ints  # its positions among the stored variables
    dense: bool
    updates: Ints
    unassembled: Ints  # numbered through all the lists
    pivots: Records  # for costs and pictures
    nodes: Records
    order: Order


def make_tape(stages: Stages, tiles: Sequence[Tiles], like: Tape | None = None) -> Tape:
    """The tape for a pattern; in the order of `like`, if that has the same graph but for loops."""
    for c in stages.expanded:
        tiles = Expansion(stages.layout, c, tiles).pattern()
    graph = Graph(stages.layout, tiles, stages.expanded)
    order = make_order(graph, tiles, stages) if like is None else like.order
    nodes, pivots, columns = make_pivots(graph, order, stages)
    root, edges = len(pivots) - 1, graph.ends.shape[1]

    pivot_starts, column_starts = np.zeros(root + 3, Index), np.zeros(len(nodes) + 2, Index)
    by_column = np.empty((edges + root, 2), Index)
    elimination_tree.sort_edges(graph.ends, nodes, pivots, pivot_starts, column_starts, by_column)
    elimination_tree.grow_tree(nodes, pivots, columns, column_starts, by_column)
    elimination_tree.count_borders(nodes, pivots, columns, column_starts, by_column)
    dense, unassembled = True, np.empty(0, np.int64)
    if stages.backend not in ("auto", "dense"):
        left = np.flatnonzero(~(order.gone[graph.ends[0]] | order.gone[graph.ends[1]]))
        if not _is_dense(pivots, tiles, graph, left):
            dense, unassembled = False, left
    postorder = np.empty(root + 1, Index)
    amalgamate(pivots, dense, postorder)

    count = np.count_nonzero(pivots["top"] == np.arange(root + 1))
    supernodes, fronts = np.empty(count, slots.SUPERNODE), np.zeros(count, FRONT)
    front_of = np.empty(root + 1, Index)
    borders = slots.number_fronts(pivots, dense, front_of, supernodes)
    indices, edge_index = np.empty(len(nodes) + borders, slots.INDEX), np.empty(edges, Index)
    known = nodes, pivots, front_of
    slots.list_indices(*known, supernodes, columns, column_starts, by_column, indices, edge_index)
    slots.assign_slots(*known, supernodes, postorder, indices, np.full(root + 1, -1, Index))
    scratch = tape_writing.size_fronts(pivots, supernodes, fronts)

    entries = np.empty(edges - len(unassembled), ENTRY)
    sources = graph.ends, graph.inner, edge_index, graph.starts
    tape_writing.write_entries(*known, fronts, indices, *sources, pivot_starts, entries)
    pieces = int(pivots["own"].sum()) // tape_writing.PIECE
    ops, runs = np.empty(3 * (root + count) + 2 * pieces, OP), np.empty(borders, RUN)
    heights = np.zeros((4, 3), np.int64)
    used, run_count, factor = tape_writing.write_ops(
        *known, supernodes, fronts, postorder, indices, pivot_starts, dense, ops, runs, heights
    )
    most = heights[[tape_writing.MOST_MATRICES, tape_writing.MOST_VECTORS]]
    bases = np.cumsum(most, axis=1) - most
    fronts["matrix"] += bases[0][supernodes["stack"]]
    fronts["vector"] += bases[1][supernodes["stack"]]
    fronts["pending_at"] = fronts["matrix"] + fronts["stride"].astype(np.int64) ** 2

    updates = np.flatnonzero(supernodes["stack"] == slots.LASTING_STACK)[1:]
    left = np.flatnonzero(~order.gone)
    return Tape(
        stages=stages,
        tiles=tiles,
        ops=ops[:used],
        fronts=fronts,
        entries=entries,
        runs=runs[:run_count],
        arena=int(most[0].sum()),
        vectors=int(most[1].sum()),
        factor=factor,
        scratch=scratch,
        remaining=ranges(graph.position[left], graph.size[left]),
        dense=dense,
        updates=updates,
        unassembled=unassembled,
        pivots=pivots,
        nodes=nodes,
        order=order,
    )


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """The ranges start, start + 1, ..., of the given lengths, end to end."""
    ends = np.cumsum(lengths, dtype=np.int64)
    return np.repeat(starts + lengths - ends, lengths) + np.arange(ends[-1] if len(ends) else 0)


def _is_dense(pivots: Records, tiles: Sequence[Tiles], graph: Graph, unassembled: Ints) -> bool:
    """Whether what remains takes less room as one matrix than as a list of elements."""
    root = len(pivots) - 1
    borders = pivots["border"][:root][pivots["parent"][:root] == root].astype(float)
    per_list = np.diff(np.searchsorted(unassembled, graph.starts))
    elements = (borders**2).sum() / 2 + per_list @ [float(t.height * t.width) for t in tiles]
    return bool(float(pivots["border"][root]) ** 2 <= 4 * elements)

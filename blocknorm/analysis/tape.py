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
from blocknorm.analysis.shapes import find_shapes, gets_shapes
from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape_records import ENTRY, FRONT, OP, RUN
from blocknorm.analysis.tasks import BLAS_WIDTH, BLAS_WIDTH_ALONE, choose_tasks
from blocknorm.arrays import Ints, Records
from blocknorm.compiled.vector import LANES
from blocknorm.model.expansion import Expansion
from blocknorm.model.local_unknowns import LocalUnknowns
from blocknorm.model.tiles import Tiles


@dataclass(frozen=True, eq=False)
class Tape:
    stages: Stages
    given: Sequence[Tiles]  # the pattern that it was made for
    tiles: Sequence[Tiles]  # the pattern that it assembles, with opened chains changed
    local: LocalUnknowns | None
    ops: Records
    fronts: Records  # the first is the root
    entries: Records
    runs: Records
    variables: Ints  # the stored variable of each row of the factor
    tile_shapes: list[tuple[int, ...]]  # of their values
    shapes: bytes  # the frequent ones; see `shapes`
    tasks: list[tuple[int, int]]  # spans of operations that need nothing from outside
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
    number: Ints  # of each node of the graph among the `nodes`
    order: Order


def make_tape(stages: Stages, tiles: Sequence[Tiles], like: Tape | None = None) -> Tape:
    """The tape for a pattern; in the order of `like`, if that has the same graph but for loops."""
    given, basis = tiles, stages.local_basis()
    local = None if basis is None else LocalUnknowns(stages.layout, basis, tiles)
    if local is not None:
        tiles = local.pattern(tiles)
    for c in stages.expanded:
        tiles = Expansion(stages.layout, c, tiles).pattern()
    graph = Graph(stages.layout, tiles, stages.opened)
    order = make_order(graph, tiles, stages) if like is None else like.order
    nodes, pivots, number = make_pivots(graph, order, stages)
    root, edges = len(pivots) - 1, graph.ends.shape[1]
    left = nodes[len(nodes) - np.count_nonzero(~order.gone) :][::-1]

    pivot_starts, column_starts = np.zeros(root + 3, Index), np.zeros(len(nodes) + 2, Index)
    columns = column_starts, np.empty((edges + root, 2), Index)
    elimination_tree.sort_edges(graph.ends, number, nodes, pivots, pivot_starts, *columns)
    elimination_tree.grow_tree(nodes, pivots, *columns)
    elimination_tree.count_borders(nodes, pivots, *columns)
    dense, unassembled = True, np.empty(0, np.int64)
    if stages.backend not in ("auto", "dense"):
        on_root = np.flatnonzero(graph.ends.min(axis=0) >= len(nodes) - len(left))
        if not _is_dense(pivots, tiles, graph, on_root):
            dense, unassembled = False, on_root
    postorder = np.empty(root + 1, Index)
    count = amalgamate(pivots, dense, postorder)

    supernodes, fronts = np.zeros(count, slots.SUPERNODE), np.zeros(count, FRONT)
    front_of = np.empty(root + 1, Index)
    borders = slots.number_fronts(pivots, dense, front_of, supernodes)
    indices, edge_index = np.empty(len(nodes) + borders, slots.INDEX), np.empty(edges, Index)
    known = nodes, pivots, front_of, supernodes
    slots.list_indices(*known, *columns, indices, edge_index)
    slots.assign_slots(*known, postorder, indices, np.full(root + 1, -1, Index))
    tasks = choose_tasks(supernodes)
    supernodes["task"][tasks] = range(1, len(tasks) + 1)
    blas_width = BLAS_WIDTH if len(tasks) else BLAS_WIDTH_ALONE
    shaped = gets_shapes(stages)
    scratch, rows = tape_writing.size_fronts(pivots, supernodes, fronts, blas_width, shaped)

    entries = np.empty(edges - len(unassembled), ENTRY)
    sources = graph.ends, graph.inner, edge_index, graph.starts
    tape_writing.write_entries(*known, fronts, indices, *sources, pivot_starts, entries)
    ops, runs = np.empty(3 * (root + count) + rows // 4 + 3, OP), np.empty(borders, RUN)
    variables, written = np.empty(rows, Index), np.zeros(1, tape_writing.COUNTS)
    heights, spans = (
        np.zeros((4, 3 + 2 * len(tasks)), np.int64),
        np.full((len(tasks) + 1, 2), len(ops)),
    )
    outputs = ops, runs, variables, heights, spans, written
    tape_writing.write_ops(*known, fronts, postorder, indices, pivot_starts, dense, *outputs)
    used, run_count, factor = written[0].item()
    most = heights[tape_writing.MOST_MATRICES :]
    bases = (most.cumsum(axis=1) - most)[:, supernodes["stack"]]
    fronts["matrix"] += bases[0]
    fronts["vector"] += bases[1]
    fronts["pending_at"] = fronts["matrix"] + fronts["stride"].astype(np.int64) ** 2
    arena, vectors = most.sum(axis=1).tolist()

    return Tape(
        stages=stages,
        given=given,
        tiles=tiles,
        local=local,
        ops=ops[:used],
        fronts=fronts,
        entries=entries,
        runs=runs[:run_count],
        variables=variables,
        shapes=find_shapes(ops[:used], supernodes, fronts) if shaped else b"",
        tile_shapes=[each.values.shape for each in tiles],
        tasks=[*map(tuple, spans[1:].tolist())],
        arena=arena,
        vectors=vectors,
        factor=factor,
        scratch=scratch + LANES,
        remaining=ranges(left["position"], left["size"]),
        dense=dense,
        updates=supernodes["outlives"].nonzero()[0][1:],
        unassembled=unassembled,
        pivots=pivots,
        nodes=nodes,
        number=number,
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

"""From a plan and a structure to a tape: flat arrays that the engine runs without looking back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from blocknorm.analysis import slots, tape_writing
from blocknorm.analysis.amalgamation import amalgamate
from blocknorm.analysis.elimination_tree import Tree, make_tree
from blocknorm.analysis.graph import Graph, Index
from blocknorm.analysis.ordering.pivot_order import Order, make_order
from blocknorm.analysis.shapes import find_shapes, gets_shapes
from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape_records import ELIMINATE, ENTRY, FRONT, OP, RUN
from blocknorm.analysis.tasks import BLAS_WIDTH, BLAS_WIDTH_ALONE, choose_tasks
from blocknorm.analysis.work import work_of
from blocknorm.arrays import Floats, Ints, Records
from blocknorm.compiled.vector import LANES
from blocknorm.model.expansion import Expansion
from blocknorm.model.local_unknowns import LocalUnknowns
from blocknorm.model.tiles import Tiles

_NONE = np.empty(0, np.int64)


@dataclass(eq=False)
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
    work: Floats  # see `work`
    analysis_bytes: int  # the most that making it has held
    order: Order

    def ops_above(self, positions: Ints) -> Records:
        """The operations of the fronts that eliminate these variables, and of their ancestors."""
        pivots = np.flatnonzero(self.ops["kind"] == ELIMINATE)
        pivots = pivots[self.ops["row"][pivots].argsort()]
        rows = np.flatnonzero(np.isin(self.variables, positions, kind="table"))
        owners = pivots[self.ops["row"][pivots].searchsorted(rows, side="right") - 1]
        reached, new = np.zeros(len(self.fronts), bool), self.ops["front"][owners]
        while len(new):
            reached[new] = True
            new = self.fronts["parent"][new[new > 0]]
            new = new[~reached[new]]
        return self.ops[reached[self.ops["front"]]]

    def tree(self) -> Tree:
        """For listings and pictures. It is as large as all the rest, so it is made again."""
        tree = make_tree(
            Graph(self.stages.layout, self.tiles, self.stages.opened), self.order, self.stages
        )
        amalgamate(tree.pivots, self.dense, np.empty(len(tree.pivots), Index))
        return tree


def make_tape(stages: Stages, tiles: Sequence[Tiles], like: Tape | None = None) -> Tape:
    """The tape for a pattern; in the order of `like`, if that has the same graph but for loops."""
    given, basis = tiles, stages.local_basis() if stages.opened else None
    local = None if basis is None else LocalUnknowns(stages.layout, basis, tiles)
    if local is not None:
        tiles = local.pattern(tiles)
    for c in stages.expanded:
        tiles = Expansion(stages.layout, c, tiles).pattern()
    graph = Graph(stages.layout, tiles, stages.opened)
    order = make_order(graph, tiles, stages) if like is None else like.order
    nodes, pivots, _, pivot_starts, column_starts, by_column = make_tree(graph, order, stages)
    count, edges = len(pivots), graph.ends.shape[1]
    left = nodes[np.count_nonzero(order.gone) :][::-1]
    dense, unassembled = True, _NONE
    if stages.backend not in ("auto", "dense"):
        on_root = np.flatnonzero(graph.ends.min(axis=0) >= len(nodes) - len(left))
        if not _is_dense(pivots, tiles, graph, on_root):
            dense, unassembled = False, on_root

    postorder, front_of = np.empty(count, Index), np.empty(count, Index)
    supernodes = np.zeros(amalgamate(pivots, dense, postorder), slots.SUPERNODE)
    borders = slots.number_fronts(pivots, dense, front_of, supernodes)
    indices, edge_index = np.empty(len(nodes) + borders, slots.INDEX), np.empty(edges, Index)
    known = nodes, pivots, front_of, supernodes
    slots.list_indices(*known, column_starts, by_column, indices, edge_index)
    del column_starts, by_column  # here and below, so that a large network needs less memory
    slots.assign_slots(*known, postorder, indices, np.empty(count, Index))
    tasks, fronts = choose_tasks(supernodes), np.zeros(len(supernodes), FRONT)
    for number, task in enumerate(tasks, 1):
        supernodes["task"][task] = number
    blas_width, shaped = BLAS_WIDTH if tasks else BLAS_WIDTH_ALONE, gets_shapes(stages)
    scratch, rows = tape_writing.size_fronts(pivots, supernodes, fronts, blas_width, shaped)

    entries = np.empty(edges - len(unassembled), ENTRY)
    sources = graph.ends, graph.inner, edge_index, graph.starts
    tape_writing.write_entries(*known, fronts, indices, *sources, pivot_starts, entries)
    del graph, edge_index, sources
    ops = np.empty(3 * (count + len(fronts)) + rows // 4 + 3, OP)
    runs, variables = np.empty(borders, RUN), np.empty(rows, Index)
    heights, spans = (
        np.zeros((4, 3 + 2 * len(tasks)), np.int64),
        np.empty((len(tasks) + 1, 2), np.int64),
    )
    written = np.zeros(1, tape_writing.COUNTS)
    outputs = ops, runs, variables, heights, spans, written
    arena, vectors = tape_writing.write_ops(
        *known, fronts, postorder, indices, pivot_starts, dense, *outputs
    )
    held = sum(each.nbytes for each in (*known, indices, entries, ops, runs, fronts))
    used, run_count, factor = written.item()
    del outputs
    ops.resize(used, refcheck=False)

    return Tape(
        stages=stages,
        given=given,
        tiles=tiles,
        local=local,
        ops=ops,
        fronts=fronts,
        entries=entries,
        runs=runs[:run_count].copy(),
        variables=variables,
        shapes=find_shapes(ops, supernodes, fronts) if shaped else b"",
        tile_shapes=[each.values.shape for each in tiles],
        tasks=[*map(tuple, spans[1:].tolist())],
        arena=arena,
        vectors=vectors,
        factor=factor,
        scratch=scratch + LANES,
        remaining=ranges(left["position"], left["size"]) if len(left) else _NONE,
        dense=dense,
        updates=_NONE if dense else supernodes["outlives"].nonzero()[0][1:],
        unassembled=unassembled,
        work=work_of(pivots, order.stops),
        analysis_bytes=held + 40 * len(nodes),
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

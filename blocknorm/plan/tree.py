"""The elimination tree, and its division into fronts.

A pivot's parent is the first later pivot that its row touches. One more pivot, the root, stands for
all that is not eliminated. Subtrees are independent, so the tape may take them one at a time: that
has the same fill as the plan's own order, and a clock is eliminated just as the sweep needs it.
"""

from __future__ import annotations

import numpy as np

from blocknorm.compiled.jit import Ints, inline, kernel, routine
from blocknorm.plan.records import Records, record

NODE = record(
    "",
    "size position bundled "
    "rank home "  # its pivot, and its member in that pivot's front
    "slot row lower stride",  # where its tiles go
)
PIVOT = record(
    "",
    "node input makes source link "  # nodes, or -1; and the link's matrix
    "own rows "  # the scalars that leave the front, and those that are pivoted on
    "parent border members "  # the scalars and the nodes that its rows touch
    "subtree heavy time "  # its number of pivots; its largest child; its turn on the tape
    "top "  # the last pivot of its front
    "width waste "  # of the front at its turn
    "in_place mark cursor",
)


@kernel
def sort_edges(
    ends: Ints,
    nodes: Records,
    pivots: Records,
    pivot_starts: Ints,
    column_starts: Ints,
    by_column: Ints,
) -> None:
    """Count the edges of each pivot, their earlier end, and list them under their later end.

    `by_column` gets (pivot, edge) pairs. A link counts as edge -1 to the state that it makes.
    """
    for edge in range(ends.shape[1]):
        pivot, column = _ends(nodes, ends[0, edge], ends[1, edge])
        pivot_starts[pivot + 2] += 1
        column_starts[column + 2] += pivot < nodes[column].rank
    for pivot in pivots:
        column_starts[pivot.makes + 2] += pivot.makes >= 0
    _accumulate(pivot_starts)
    _accumulate(column_starts)
    for p in range(len(pivots)):
        if pivots[p].makes >= 0:
            at = claim(column_starts, pivots[p].makes)
            by_column[at, 0], by_column[at, 1] = p, -1
    for edge in range(ends.shape[1]):
        pivot, column = _ends(nodes, ends[0, edge], ends[1, edge])
        if pivot < nodes[column].rank:
            at = claim(column_starts, column)
            by_column[at, 0], by_column[at, 1] = pivot, edge


@inline
def _ends(nodes: Records, u: int, v: int) -> tuple[int, int]:
    return min(nodes[u].rank, nodes[v].rank), v if nodes[u].rank <= nodes[v].rank else u


@inline
def claim(starts: Ints, key: int) -> int:
    """The next place in a counting sort. In the end, `starts[key]` is where each key starts."""
    starts[key + 1] += 1
    return starts[key + 1] - 1


@routine
def _accumulate(counts: Ints) -> None:
    for k in range(1, len(counts)):
        counts[k] += counts[k - 1]


@kernel
def grow_tree(
    nodes: Records, pivots: Records, columns: Ints, column_starts: Ints, by_column: Ints
) -> None:
    """Find parents and borders: a node is in the rows of each pivot from its edges up to itself."""
    root = len(pivots) - 1
    for pivot in pivots:
        pivot.parent, pivot.mark, pivot.heavy, pivot.subtree = root, -1, -1, 1
    for column in columns:
        node = nodes[column]
        for k in range(column_starts[column], column_starts[column + 1]):
            p = by_column[k, 0]
            while p < node.rank and pivots[p].mark != column:
                pivot = pivots[p]
                pivot.mark = column
                pivot.border += node.size
                pivot.members += 1
                pivot.parent = p = min(pivot.parent, node.rank)
    for p in range(root):
        parent = pivots[pivots[p].parent]
        parent.subtree += pivots[p].subtree
        if parent.heavy < 0 or pivots[p].subtree > pivots[parent.heavy].subtree:
            parent.heavy = p


@kernel
def cut_fronts(pivots: Records, dense_root: bool, sequence: Ints) -> None:
    """Give each pivot its turn, the largest subtree first, and its front."""
    root = len(pivots) - 1
    pivots[root].top = pivots[root].time = pivots[root].cursor = sequence[root] = root
    pivots[root].width = pivots[root].border
    for p in range(root - 1, -1, -1):
        pivot = pivots[p]
        parent = pivots[pivot.parent]
        if parent.heavy == p:
            pivot.time = parent.time - parent.subtree + pivot.subtree
        else:
            pivot.time = parent.cursor - 1
            parent.cursor -= pivot.subtree
        pivot.cursor, sequence[pivot.time] = pivot.time, p

        # A pivot works in its parent's front until the idle slots there, summed along the
        # path, have cost as much as a front of its own would. Costs are rough processor cycles.
        needs = pivot.own + pivot.border
        waste = _cycles(pivot.own, pivot.rows, parent.width)
        waste -= _cycles(pivot.own, pivot.rows, min(parent.width, 1.15 * needs + 8))
        waste += parent.waste if parent.heavy == p else 0
        if waste < min(200 + 0.6 * pivot.border**2, 2e9) and (dense_root or pivot.parent != root):
            pivot.top, pivot.width, pivot.waste = parent.top, max(parent.width, needs), waste
        else:
            pivot.top, pivot.width, pivot.waste = p, needs, 0


@inline
def _cycles(own: int, rows: int, width: float) -> float:
    return width * (2.0 * own + rows * width / 12)


def flops(pivots: Records) -> np.ndarray:
    """Floating-point operations of each pivot, counting only the elements that it touches."""
    k, m, own = (pivots[name].astype(float) for name in ("rows", "border", "own"))
    substitution = np.where(pivots["makes"] >= 0, 2 * own**2 * (m + 2 * own), 0)
    return k**3 / 3 + k**2 * m + k * m**2 + substitution

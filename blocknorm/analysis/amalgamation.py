"""A postorder of the elimination tree, and its amalgamation into supernodes.

Subtrees are independent, so the tape may take them one at a time: that has the same fill as the
plan's own order, and a clock is eliminated just as the sweep needs it. A *supernode* is a connected
part of the tree whose pivots share one front.
"""

from __future__ import annotations

from blocknorm.analysis.pivots import Pivots
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import Indices1D, Out


@kernel
def amalgamate(pivots: Out[Pivots], dense_root: bool, postorder: Out[Indices1D]) -> int:
    """Give each pivot its turn in a postorder, the largest subtree first, and its supernode.

    Return the number of supernodes.
    """
    root, count = len(pivots) - 1, 1
    pivots[root].top = pivots[root].turn = pivots[root].children_end = postorder[root] = root
    pivots[root].expected_width = pivots[root].border
    for p in range(root - 1, -1, -1):
        pivot = pivots[p]
        parent = pivots[pivot.parent]
        if parent.largest_child == p:
            pivot.turn = parent.turn - parent.subtree + pivot.subtree
        else:
            pivot.turn = parent.children_end - 1
            parent.children_end -= pivot.subtree
        pivot.children_end, postorder[pivot.turn] = pivot.turn, p

        # A pivot works in its parent's front until the idle slots there, summed along the
        # path, have cost as much as a front of its own would. Costs are rough processor cycles.
        needs = pivot.own + pivot.border
        waste = _cycles(pivot.own, pivot.rows, 1.0 * parent.expected_width)
        waste -= _cycles(pivot.own, pivot.rows, min(parent.expected_width, 1.15 * needs + 8))
        waste += parent.waste if parent.largest_child == p else 0
        if waste < min(200 + 0.6 * pivot.border * pivot.border, 2e9) and (
            dense_root or pivot.parent != root
        ):
            pivot.top, pivot.expected_width, pivot.waste = (
                parent.top,
                max(parent.expected_width, needs),
                waste,
            )
        else:
            pivot.top, pivot.expected_width, pivot.waste = p, needs, 0
            count += 1
    return count


@inline
def _cycles(own: int, rows: int, width: float) -> float:
    return width * (2.0 * own + rows * width / 12)

"""Where each node lies in each front that it passes through.

A front's *index list* names the nodes that it holds. Each index is given a slot.
"""

from __future__ import annotations

from typing import Annotated

from blocknorm.analysis.pivots import Nodes, Pivots
from blocknorm.arrays import Record, Records, record
from blocknorm.compiled.kernel import kernel, routine
from blocknorm.compiled.signature import Indices1D, Indices2D, Out

# One node in the index list of one front. Lists end with -1.
INDEX = record(
    "",
    "front size slot "
    "fleeting "  # whether it is eliminated at its first touch
    "since "  # the turn of its first touch, or -1 if it needs no slot of its own
    "in_parent "  # the index of the same node in the parent front
    "next_border "  # the next in the front's border, by slot
    "next_entering "  # the next that is first touched at the same turn
    "next_free",  # the next whose slot is free
)
FrontIndices = Annotated[Records, INDEX, 1]
# A front while it is being laid out.
SUPERNODE = record(
    "",
    "top parent "  # its last pivot; the front that takes its update matrix
    "outlives "  # whether it outlives the tape instead
    "task stack "  # see `tasks`
    "last_node last_index "  # the node that joined it last, and that node's index
    "first_border first_free "  # the heads of those lists
    "unplaced "  # scalars of the border without a slot
    "width pivots rows link_rows "  # its greatest width; in all; in all; the most rows of one link
    "narrow "  # whether its operations get shapes
    # Its state while the operations are written.
    "opened pending previous "
    "row waiting waiting_slot",  # the last row of the factor that it has taken; its panel so far
)
Supernodes = Annotated[Records, SUPERNODE, 1]


@kernel
def number_fronts(
    pivots: Pivots, dense: bool, front_of: Out[Indices1D], supernodes: Out[Supernodes]
) -> int:
    """Start a record for each supernode, parents first. Return the number of their border nodes."""
    count, borders = 0, 0
    for p in range(len(pivots) - 1, -1, -1):
        pivot = pivots[p]
        if pivot.top != p:
            front_of[p] = front_of[pivot.top]
            continue
        front_of[p], supernode = count, supernodes[count]
        supernode.top, supernode.parent = p, front_of[pivot.parent]
        supernode.width = supernode.unplaced = pivot.border
        supernode.last_node = supernode.first_border = supernode.first_free = -1
        supernode.previous = -1
        supernode.outlives = count == 0 or (supernode.parent == 0 and not dense)
        count, borders = count + 1, borders + pivot.border_nodes
    return borders


@kernel
def list_indices(
    nodes: Out[Nodes],
    pivots: Out[Pivots],
    front_of: Indices1D,
    supernodes: Out[Supernodes],
    column_starts: Indices1D,
    by_column: Indices2D,
    indices: Out[FrontIndices],
    edge_index: Out[Indices1D],
) -> None:
    """Follow each node from the fronts of its edges up to its own, and note each first touch."""
    root, count = len(pivots) - 1, 0
    for column in range(len(nodes)):
        node = nodes[column]
        node.home, stays = count, node.pivot == root
        _join(supernodes, front_of[node.pivot], indices, count, column, node.size, stays)
        indices[count].since = -1 if stays else pivots[node.pivot].turn
        count += 1
        for k in range(column_starts[column], column_starts[column + 1]):
            p, edge, below = by_column[k, 0], by_column[k, 1], -1
            # A link touches the state that it makes only when it is done with the old one.
            front, turn = front_of[p], pivots[p].turn + (edge < 0)
            while True:
                supernode = supernodes[front]
                known = supernode.last_node == column
                if not known:
                    _join(supernodes, front, indices, count, column, node.size, True)
                    indices[count].since = turn
                    count += 1
                i = supernode.last_index
                indices[i].since = min(indices[i].since, turn)
                if below >= 0:
                    indices[below].in_parent = i
                elif edge >= 0:
                    edge_index[edge] = i
                else:
                    pivots[p].next_index = i
                if known:
                    break
                below, front, turn = i, supernode.parent, pivots[supernode.top].turn


@routine
def _join(
    supernodes: Records, front: int, indices: Records, i: int, node: int, size: int, border: bool
) -> None:
    supernode, index = supernodes[front], indices[i]
    supernode.last_node, supernode.last_index = node, i
    index.front, index.size, index.fleeting = front, size, False
    if border:  # the later a node is eliminated, the lower its slot
        supernode.unplaced -= size
        index.slot, index.next_border = supernode.unplaced, supernode.first_border
        supernode.first_border = i


@kernel
def assign_slots(
    nodes: Nodes,
    pivots: Out[Pivots],
    front_of: Indices1D,
    supernodes: Out[Supernodes],
    postorder: Indices1D,
    indices: Out[FrontIndices],
    entering: Out[Indices1D],
) -> None:
    """Hand out slots from the last turn back: take one at an elimination, free it at a first touch.

    So a front's width never grows going forwards, and a front that is emptied in one go
    works on a smaller triangle at each pivot, like a dense Cholesky factorisation.
    """
    for turn in range(len(entering)):
        entering[turn] = -1
    for pivot in pivots:  # a new state that nothing has touched yet takes over the old one's slot
        pivot.in_place = pivot.makes >= 0 and indices[pivot.next_index].since > pivot.turn
        if pivot.in_place:
            indices[pivot.next_index].since = -1
    for i in range(len(indices)):
        if indices[i].since >= 0:
            indices[i].next_entering = entering[indices[i].since]
            entering[indices[i].since] = i
    for turn in range(len(pivots) - 2, -1, -1):
        pivot = pivots[postorder[turn]]
        supernode = supernodes[front_of[postorder[turn]]]
        pivot.width_after = supernode.width
        if pivot.input >= 0:
            _place(supernode, indices, nodes[pivot.input].home, turn)
        if pivot.in_place:
            indices[nodes[pivot.node].home].slot = indices[pivot.next_index].slot
        else:
            _place(supernode, indices, nodes[pivot.node].home, turn)
        pivot.width = supernode.width
        supernode.pivots += 1
        supernode.rows += pivot.rows
        if pivot.makes >= 0:
            supernode.link_rows = max(supernode.link_rows, pivot.own)
        i = entering[turn]
        while i >= 0:
            index, owner = indices[i], supernodes[indices[i].front]
            index.next_free, owner.first_free = owner.first_free, i
            i = index.next_entering


@routine
def _place(supernode: Record, indices: Records, i: int, turn: int) -> None:
    """Reuse a free slot of the same size, or widen the front.

    Fleeting blocks, such as clocks, keep to slots of their own, so that their shapes repeat.
    """
    index, before, free = indices[i], -1, supernode.first_free
    index.fleeting = index.since == turn
    while free >= 0 and (
        indices[free].size != index.size or indices[free].fleeting != index.fleeting
    ):
        before, free = free, indices[free].next_free
    if free < 0:
        index.slot = supernode.width
        supernode.width += index.size
        return
    index.slot = indices[free].slot
    if before < 0:
        supernode.first_free = indices[free].next_free
    else:
        indices[before].next_free = indices[free].next_free

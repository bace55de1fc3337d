"""The records of nodes and pivots, which the later phases of the analysis fill in."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from blocknorm.analysis.graph import BUNDLED, FIRST, Graph, Index
from blocknorm.analysis.ordering.pivot_order import Order
from blocknorm.analysis.stages import Stages
from blocknorm.arrays import Ints, Record, Records, record
from blocknorm.compiled.kernel import inline, kernel
from blocknorm.compiled.signature import Indices1D, Ints1D, Ints2D, Out
from blocknorm.model.layout import OFFSET, SIZE

NODE = record(
    "",
    "size position bundled "  # as in the graph
    "pivot "  # the number of the pivot that eliminates it
    "home "  # its index in that pivot's front
    "slot stride "  # its slot in that front, and the front's stride
    "lower "  # whether its tiles go into the front's lower triangle, and not into the pivot's rows
    "row",  # the row at which they start there
)
Nodes = Annotated[Records, NODE, 1]
PIVOT = record(
    "",
    "node input makes "  # its node; for a link also the input and the state that it makes, or -1
    "chain link "  # which of the swept chains, and which of its links
    "own rows "  # the scalars that leave the front, and those that are pivoted on
    # Set by `elimination_tree`.
    "parent subtree largest_child "  # `subtree` counts pivots
    "border border_nodes "  # the scalars and the nodes that are still in its front after it
    "path "  # the last pivot of its path of largest children
    "visited entered "  # of such a path: the last node that was followed along it, and from where
    # Set by `amalgamation`.
    "turn "  # its place in the postorder
    "children_end "  # its children that have no turn yet get theirs before this one
    "top "  # the last pivot of its supernode
    "expected_width waste "  # of its front, and the cost of the idle slots in that
    # Set by `slots`.
    "width width_after "  # of its front, at its turn and after it
    "next_index in_place",  # the index of the state that it makes; whether that takes the old slot
)
Pivots = Annotated[Records, PIVOT, 1]


def make_pivots(graph: Graph, order: Order, stages: Stages) -> tuple[Records, Records, Ints]:
    """The nodes, the pivots and the root, and the new number of each node of the graph.

    Nodes are numbered in the order of their elimination, so later phases read memory in order.
    """
    nodes, pivots = np.empty(len(graph.size), NODE), np.zeros(len(order.pivots) + 1, PIVOT)
    number, swept = np.empty(len(nodes), Index), np.zeros(len(graph.bundled), np.int64)
    for k, c in enumerate(stages.swept):
        swept[c] = k
    given = order.pivots, order.input, order.makes, graph.group, graph.table, swept
    _fill(nodes, pivots, *given, number)
    return nodes, pivots, number


@kernel
def _fill(
    nodes: Out[Nodes],
    pivots: Out[Pivots],
    order: Ints1D,
    inputs: Indices1D,
    makes: Indices1D,
    group: Indices1D,
    table: Ints2D,
    swept: Ints1D,
    number: Out[Indices1D],
) -> None:
    for node in range(len(number)):
        number[node] = -1
    count, root = 0, pivots[len(order)]
    root.node = root.input = root.makes = -1
    for p in range(len(order)):
        pivot, node = pivots[p], order[p]
        pivot.node, pivot.input, pivot.makes = count, -1, makes[node]
        pivot.own = pivot.rows = _add(nodes[count], node, table, group[node], p)
        number[node], count = count, count + 1
        if pivot.makes >= 0:
            c = group[pivot.makes]
            pivot.chain, pivot.link, pivot.rows = swept[c], pivot.makes - table[FIRST, c], 0
        if pivot.link:  # the first link has no input
            node = inputs[node]
            pivot.input, pivot.rows = count, _add(nodes[count], node, table, group[node], p)
            pivot.own += pivot.rows
            number[node], count = count, count + 1
    for node in range(len(nodes) - 1, -1, -1):  # backwards, so that their slots run forwards
        if number[node] < 0:
            root.border += _add(nodes[count], node, table, group[node], len(order))
            number[node], count = count, count + 1
    for pivot in pivots:
        if pivot.makes >= 0:
            pivot.makes = number[pivot.makes]


@inline
def _add(record: Record, node: int, table: Ints, g: int, pivot: int) -> int:
    record.size, record.bundled, record.pivot = table[SIZE, g], table[BUNDLED, g], pivot
    record.position = table[OFFSET, g] + (node - table[FIRST, g]) * record.size
    return table[SIZE, g]

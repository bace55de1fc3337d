"""The records of nodes and pivots, which the later phases of the analysis fill in."""

from __future__ import annotations

from typing import Annotated

import numpy as np

from blocknorm.analysis.graph import Graph, Index
from blocknorm.analysis.ordering.pivot_order import Order
from blocknorm.analysis.stages import Stages
from blocknorm.arrays import Ints, Record, Records, record
from blocknorm.compiled.kernel import kernel, routine
from blocknorm.compiled.signature import Indices1D, Ints1D, Out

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
    "ancestor "  # the last one that is known while the tree grows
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
_GROUP = record("", "first offset size bundled chain")
_Groups = Annotated[Records, _GROUP, 1]


def make_pivots(graph: Graph, order: Order, stages: Stages) -> tuple[Records, Records, Ints]:
    """The nodes, the pivots and the root, and the new number of each node of the graph.

    Nodes are numbered in the order of their elimination, so later phases read memory in order.
    """
    nodes, pivots = np.empty(len(graph.size), NODE), np.zeros(len(order.pivots) + 1, PIVOT)
    groups = np.zeros(len(graph.bundled), _GROUP)
    groups["first"], groups["bundled"] = graph.first[:-1], graph.bundled
    groups["offset"], groups["size"] = graph.layout.offsets[:-1], graph.sizes
    groups["chain"][stages.swept] = range(len(stages.swept))
    number = np.full(len(nodes), -1, Index)
    _fill(nodes, pivots, order.pivots, order.input, order.makes, graph.group, groups, number)
    return nodes, pivots, number


@kernel
def _fill(
    nodes: Out[Nodes],
    pivots: Out[Pivots],
    order: Ints1D,
    inputs: Indices1D,
    makes: Indices1D,
    group: Indices1D,
    groups: _Groups,
    number: Out[Indices1D],
) -> None:
    count, root = 0, pivots[len(order)]
    root.node = root.input = root.makes = -1
    for p in range(len(order)):
        pivot, node = pivots[p], order[p]
        pivot.node, pivot.input, pivot.makes = count, -1, makes[node]
        pivot.own = pivot.rows = _add(nodes[count], node, groups[group[node]], p)
        number[node], count = count, count + 1
        if pivot.makes >= 0:
            chain = groups[group[pivot.makes]]
            pivot.chain, pivot.link, pivot.rows = chain.chain, pivot.makes - chain.first, 0
        if pivot.link:  # the first link has no input
            node = inputs[node]
            pivot.input, pivot.rows = count, _add(nodes[count], node, groups[group[node]], p)
            pivot.own += pivot.rows
            number[node], count = count, count + 1
    for node in range(len(nodes) - 1, -1, -1):  # backwards, so that their slots run forwards
        if number[node] < 0:
            root.border += _add(nodes[count], node, groups[group[node]], len(order))
            number[node], count = count, count + 1
    for pivot in pivots:
        if pivot.makes >= 0:
            pivot.makes = number[pivot.makes]


@routine
def _add(record: Record, node: int, group: Record, pivot: int) -> int:
    record.size, record.bundled, record.pivot = group.size, group.bundled, pivot
    record.position = group.offset + (node - group.first) * group.size
    return group.size

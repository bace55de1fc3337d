"""The records of nodes and pivots, which the later phases of the analysis fill in."""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.graph import Graph, Index
from blocknorm.analysis.ordering.pivot_order import Order
from blocknorm.analysis.stages import Stages
from blocknorm.compiled.jit import Ints, kernel
from blocknorm.compiled.records import Records, record

NODE = record(
    "",
    "size position bundled "  # as in the graph
    "pivot "  # the number of the pivot that eliminates it
    "home "  # its index in that pivot's front
    "slot stride "  # its slot in that front, and the front's stride
    "lower "  # whether its tiles go into the front's lower triangle, and not into the pivot's rows
    "row",  # the row at which they start there
)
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


def make_pivots(graph: Graph, order: Order, stages: Stages) -> tuple[Records, Records, Ints]:
    """The nodes, the pivots and the root, and the nodes in the order of their elimination."""
    nodes, pivots = np.empty(len(graph.size), NODE), np.zeros(len(order.pivots) + 1, PIVOT)
    nodes["size"], nodes["position"], nodes["pivot"] = graph.size, graph.position, len(order.pivots)
    nodes["bundled"] = np.array(graph.bundled, bool)[graph.group]
    swept = np.zeros(len(graph.bundled), np.int64)
    swept[stages.swept] = np.arange(len(stages.swept))
    columns, links = np.empty(len(nodes), Index), (order.input, order.makes)
    _fill(nodes, pivots, order.pivots, *links, graph.group, np.array(graph.first), swept, columns)
    return nodes, pivots, columns


@kernel
def _fill(
    nodes: Records,
    pivots: Records,
    order: Ints,
    inputs: Ints,
    makes: Ints,
    group: Ints,
    first: Ints,
    swept: Ints,
    columns: Ints,
) -> None:
    count, root = 0, pivots[len(order)]
    for p in range(len(order)):
        pivot, node = pivots[p], order[p]
        pivot.node, pivot.input, pivot.makes = node, inputs[node], makes[node]
        pivot.own = pivot.rows = nodes[node].size
        nodes[node].pivot, columns[count] = p, node
        count += 1
        if pivot.makes >= 0:
            g = group[pivot.makes]
            pivot.chain, pivot.link, pivot.rows = swept[g], pivot.makes - first[g], 0
        if pivot.input >= 0:
            pivot.rows = nodes[pivot.input].size
            pivot.own += pivot.rows
            nodes[pivot.input].pivot, columns[count] = p, pivot.input
            count += 1
    root.node = root.input = root.makes = -1
    for node in range(len(nodes) - 1, -1, -1):  # backwards, so that their slots run forwards
        if nodes[node].pivot == len(order):
            root.border += nodes[node].size
            columns[count] = node
            count += 1

"""A graph and its order as the records that the kernels of the analysis fill in."""

from __future__ import annotations

import numpy as np

from blocknorm.compiled.jit import Ints, kernel
from blocknorm.plan import tree
from blocknorm.plan.graph import Graph, Index
from blocknorm.plan.ordering import Order
from blocknorm.plan.records import Records
from blocknorm.plan.stages import Stages


def make_tables(graph: Graph, order: Order, stages: Stages) -> tuple[Records, Records, Ints]:
    """The nodes, the pivots and the root, and the nodes in the order of their elimination."""
    nodes, pivots = (
        np.empty(len(graph.size), tree.NODE),
        np.zeros(len(order.pivots) + 1, tree.PIVOT),
    )
    nodes["size"], nodes["position"], nodes["rank"] = graph.size, graph.position, len(order.pivots)
    nodes["bundled"] = np.array(graph.bundled, bool)[graph.group]
    source = np.zeros(len(graph.bundled), np.int64)
    source[stages.swept] = np.arange(len(stages.swept))
    columns, links = np.empty(len(nodes), Index), (order.input, order.makes)
    _fill(nodes, pivots, order.pivots, *links, graph.group, np.array(graph.first), source, columns)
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
    source: Ints,
    columns: Ints,
) -> None:
    count, root = 0, pivots[len(order)]
    for p in range(len(order)):
        pivot, node = pivots[p], order[p]
        pivot.node, pivot.input, pivot.makes = node, inputs[node], makes[node]
        pivot.own = pivot.rows = nodes[node].size
        nodes[node].rank, columns[count] = p, node
        count += 1
        if pivot.makes >= 0:
            chain = group[pivot.makes]
            pivot.source, pivot.link, pivot.rows = source[chain], pivot.makes - first[chain], 0
        if pivot.input >= 0:
            pivot.rows = nodes[pivot.input].size
            pivot.own += pivot.rows
            nodes[pivot.input].rank, columns[count] = p, pivot.input
            count += 1
    root.node = root.input = root.makes = -1
    for node in range(len(nodes) - 1, -1, -1):  # backwards, so that their slots run forwards
        if nodes[node].rank == len(order):
            root.border += nodes[node].size
            columns[count] = node
            count += 1

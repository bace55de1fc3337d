"""The fill-reducing orderings by name, and the choice among them."""

from __future__ import annotations

import importlib.util

import numpy as np

from blocknorm.analysis.graph import Index
from blocknorm.analysis.ordering.adjacency import Adjacency
from blocknorm.analysis.ordering.dissection import dissect
from blocknorm.analysis.ordering.minimum_fill import Ordered, minimum_fill
from blocknorm.arrays import Ints
from blocknorm.errors import import_extra, library_errors

_BEYOND_CACHE, _LARGE = 5_000, 20_000  # vertices
# Flops for each edge, from which the likely gain of one more ordering repays its time.
_SECOND_ORDER, _METIS = 3e4, 4e5


def fill_reducing_order(graph: Adjacency, ordering: str, dense_from: float = np.inf) -> Ints:
    """The nodes in turn. With `dense_from`, as for `minimum_fill`, the last are left out."""
    # A vertex with very many neighbours would be scanned at every turn. It goes last in any case.
    crowded = (np.diff(graph.starts) > max(64, 10 * len(graph.weight) ** 0.5)) & (graph.weight > 0)
    last = graph.nodes[crowded]
    if len(last):
        graph = graph.among(np.flatnonzero(~crowded))
    if len(graph.weight) > _BEYOND_CACHE:
        graph = graph.breadth_first()
    nodes = ORDERINGS[ordering](graph, dense_from).nodes
    return (nodes if dense_from < np.inf else np.append(nodes, last)).astype(np.int64)


def _auto(graph: Adjacency, dense_from: float) -> Ordered:
    """Dissection comes first on a large graph: its domains fit the cache, and threads share it."""
    edges, ours = len(graph.neighbours), [_minimum_fill, _dissection]
    if graph.filled_edges() > 16 * edges:  # the others would have to write them out
        return _minimum_fill(graph, dense_from)
    first, second = ours[::-1] if np.count_nonzero(graph.weight) > _LARGE else ours
    best = first(graph, dense_from)
    for other, worth in (second, _SECOND_ORDER), (_metis, _METIS):
        if best.flops > worth * (edges + 1000) and (other is not _metis or _has_metis()):
            best = min(best, other(graph, dense_from), key=lambda each: each.flops)
    return best


def _minimum_fill(graph: Adjacency, dense_from: float) -> Ordered:
    return minimum_fill(graph, None, dense_from)


def _dissection(graph: Adjacency, dense_from: float) -> Ordered:
    graph = graph.without_cliques()
    return minimum_fill(graph, dissect(graph), dense_from)


def _metis(graph: Adjacency, dense_from: float) -> Ordered:
    """With a stage for each vertex, `minimum_fill` keeps METIS's fill, and counts the flops."""
    pymetis, graph = import_extra("pymetis", "metis"), graph.without_cliques()
    if not len(graph.neighbours):
        return minimum_fill(graph, None, dense_from)
    with library_errors("METIS", f"to order {len(graph.weight)} blocks"):
        adjacency = pymetis.CSRAdjacency(graph.starts, graph.neighbours)
        weights = None if graph.weight.min() == graph.weight.max() else graph.weight
        order = np.asarray(pymetis.nested_dissection(adjacency, vweights=weights)[0])
    return minimum_fill(graph.among(order), np.arange(len(order), dtype=Index), dense_from)


def _has_metis() -> bool:
    return importlib.util.find_spec("pymetis") is not None


ORDERINGS = {
    "auto": _auto,
    "minimum_fill": _minimum_fill,
    "dissection": _dissection,
    "metis": _metis,
}

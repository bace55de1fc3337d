"""Matrices over the unknowns as SciPy's operators. None forms a matrix or expands a chain."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from blocknorm.arguments import checks
from blocknorm.arrays import Floats
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows
from blocknorm.model.system import System
from blocknorm.model.tiles import multiply

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


def symmetric_operator(layout: Layout, apply: Callable[[Floats], Floats]) -> LinearOperator:
    """`apply` takes and gives columns over the stored variables, and changes none that it gets."""
    from scipy.sparse.linalg import LinearOperator

    size, times = len(layout.unknowns()), partial(_on_unknowns, layout, apply)
    return LinearOperator((size, size), times, times, times, np.float64, times)


def _on_unknowns(layout: Layout, apply: Callable[[Floats], Floats], given: Floats) -> Floats:
    X, what = np.asarray(given), "what the operator is applied to"
    X = X if X.ndim == 2 else X[:, None]
    if X.flags.f_contiguous:  # which would be copied
        X = checks.floats(X.T, what, None, copy=False).T
    else:
        X = checks.floats(X, what, None, copy=False)
    if not layout.chains:
        return apply(X)
    unknowns, stored = layout.unknowns(), np.zeros((layout.length, X.shape[1]))
    stored[unknowns] = X
    return apply(stored)[unknowns]


def times_N(system: System, X: Floats) -> Floats:
    """N X over the unknowns. The rows of states count for nothing in X, and are zero in N X."""
    layout = system.layout
    X = layout.with_states(X)
    product = multiply(layout, system.summed.tiles, X)
    for rows in _dense_rows(system):
        rows.add_transposed(layout, rows.multiply(layout, X), product)
    return layout.without_states(product)


def right_hand_side(system: System) -> Floats:
    """b over the unknowns."""
    layout, b = system.layout, system.rhs[:, None].copy()
    for rows in _dense_rows(system):
        rows.add_transposed(layout, rows.misclosure.reshape(-1, 1), b)
    return layout.without_states(b)[layout.unknowns(), 0]


def _dense_rows(system: System) -> list[Rows]:
    """Those that belong to N and b, but are kept beside them."""
    batches = [each.rows for each in system.contributions if each.rows and each.bordered]
    return [rows.scaled(1.0 * rows.weighted_border) for rows in batches]

"""Iterative refinement, which wins back digits that forming or expanding N has rounded away."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.factorization.inverse import Inverse
from blocknorm.model.rows import Rows
from blocknorm.model.tiles import multiply

_SETTLED = 1e-8  # the square of a step, in standard deviations, that nobody would notice


def refined(inverse: Inverse, x: Floats, batches: Sequence[Rows] | None) -> Floats:
    """Add inv(N) A'P (l - A x) to x for as long as these corrections shrink.

    With no rows it adds inv(N) (b - N x). That helps where chains were expanded, which rounds
    away digits that the stored N still has.
    """
    system, layout, last = inverse.system, inverse.system.layout, np.inf
    for _ in range(50):
        if batches is None:
            gradient = system.rhs[:, None] - multiply(layout, system.tiles, x[:, None])
        else:
            gradient = np.zeros((layout.length, 1))
            for rows in batches:
                rows.add_transposed(
                    layout, -rows.weighted_residuals(layout, x).reshape(-1, 1), gradient
                )
        step = inverse.solve(gradient)[:, 0]
        size = np.einsum("i,i", step, gradient[:, 0])  # squared, in standard deviations
        if not size < last:
            break
        x = x + step
        if size > last / 2 or size < (_SETTLED if batches is None else 0):
            break
        last = size
    return x

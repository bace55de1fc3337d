"""A condition estimate by a few steps of power iteration on N and on its inverse."""

from __future__ import annotations

import numpy as np

from blocknorm.factorization.information import information_diagonal
from blocknorm.factorization.inverse import Inverse
from blocknorm.model.tiles import multiply


def condition_number(inverse: Inverse) -> float:
    """The ratio of the scaled matrix's extreme eigenvalues: a lower bound, and usually close."""
    system = inverse.system
    root = np.sqrt(information_diagonal(system))[:, None] * ~inverse.untouched[:, None]
    if not root.any():
        return 1.0
    scale = np.divide(1.0, root, out=np.zeros_like(root), where=root > 0)
    condition = 1.0
    for apply in (
        lambda y: scale * multiply(system.layout, system.tiles, scale * y),
        lambda y: root * inverse.solve(root * y),
    ):
        y = np.random.default_rng(0).standard_normal(root.shape)
        for _ in range(6):
            y = apply(y / (np.linalg.norm(y) or 1.0))
        condition *= float(np.linalg.norm(y))
    return condition

"""A condition estimate by a few steps of power iteration on N and on its inverse."""

from __future__ import annotations

import numpy as np

from blocknorm.factorization.factorization import Factorization
from blocknorm.factorization.information import information_diagonal
from blocknorm.model.tiles import multiply


def condition_number(factorization: Factorization) -> float:
    """The ratio of the scaled matrix's extreme eigenvalues: a lower bound, and usually close."""
    system = factorization.system
    root = np.sqrt(information_diagonal(system))[:, None] * ~factorization.untouched[:, None]
    if not root.any():
        return 1.0
    inverse = np.divide(1.0, root, out=np.zeros_like(root), where=root > 0)
    condition = 1.0
    for apply in (
        lambda y: inverse * multiply(system.layout, system.tiles, inverse * y),
        lambda y: root * factorization.solve(root * y),
    ):
        y = np.random.default_rng(0).standard_normal(root.shape)
        for _ in range(6):
            y = apply(y / (np.linalg.norm(y) or 1.0))
        condition *= float(np.linalg.norm(y))
    return condition

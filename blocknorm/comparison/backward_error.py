"""How nearly a vector solves the normal equations, whichever plan made it."""

from __future__ import annotations

import numpy as np

from blocknorm.compiled.jit import Floats
from blocknorm.model.expansion import Expansion
from blocknorm.model.system import System
from blocknorm.model.tiles import multiply


class BackwardError:
    """|b - N x| / (|N| |x| + |b|) in the 2-norm: the least relative change that makes x exact.

    N and b are over the unknowns, and scaled to a diagonal of about 1 so that units do not matter.
    Chains are expanded, but only as operators: their dense matrix is never formed.
    """

    def __init__(self, system: System) -> None:
        layout, random = system.layout, np.random.default_rng(0)
        self._system, self._chains = system, [Expansion(layout, c, []) for c in layout.chains]
        # With random signs, the mean square is N's diagonal; for a chain's inputs, roughly.
        signs = random.choice([-1.0, 1.0], (layout.length, 16))
        probes = self._pulled(np.sqrt(np.abs(system.diagonal))[:, None] * signs)
        self._root = np.hypot.reduce(probes / 4, axis=1, keepdims=True)
        self._inverse_root = 1 / np.where(self._root > 0, self._root, np.inf)
        self._b = self._inverse_root * self._pulled(system.rhs[:, None].copy())
        vector: Floats = signs[:, :1].astype(float)
        for _ in range(8):  # power iteration stays below the norm, so the error is not flattered
            vector = self._times(vector / (_norm(vector) or 1))
        self._norm = _norm(vector)

    def __call__(self, x: Floats) -> float:
        """For x over the stored variables. Its states are ignored, and NaN counts as zero."""
        scaled = self._root * np.nan_to_num(x)[:, None]
        size = self._norm * _norm(scaled) + _norm(self._b)
        return _norm(self._b - self._times(scaled)) / (size or 1)

    def _times(self, scaled: Floats) -> Floats:
        x = self._inverse_root * scaled
        for chain in self._chains:
            chain.push(x)
        return self._inverse_root * self._pulled(
            multiply(self._system.layout, self._system.tiles, x)
        )

    def _pulled(self, B: Floats) -> Floats:
        for chain in self._chains:
            chain.pull(B)
        return B


def _norm(vector: Floats) -> float:
    return float(np.hypot.reduce(vector, axis=None, initial=0))  # squares could overflow

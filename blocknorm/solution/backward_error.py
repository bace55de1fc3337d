"""How nearly a vector solves the normal equations, whichever plan made it."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats, Ints
from blocknorm.factorization.conditions.border_matrix import BorderMatrix
from blocknorm.model.system import System
from blocknorm.model.tiles import multiply


def backward_error(system: System, x: Floats, shared: Ints) -> float:
    """|b - N x| / (|N| |x| + |b|) in the 2-norm: the least relative change that makes x exact.

    Exact conditions, and other equations on the variables `shared`, push with forces that are not
    known here. What such forces can explain of b - N x does not count.
    """
    equations, exact = _Scaled(system), BorderMatrix.of(system)
    exact = exact.picked(np.flatnonzero(exact.exact))
    y = equations.root * np.nan_to_num(x)[:, None]
    residual = equations.b - equations.times(y)
    C = sp.vstack([exact.C, sp.eye_array(len(x), format="csr")[shared]], format="csr")
    if C.nnz:
        residual = equations.without_forces(residual, C)
    error = _norm(residual) / (equations.norm() * _norm(y) + _norm(equations.b) or 1)
    sizes = abs(exact.C) @ (np.abs(x) + equations.inverse_root[:, 0] * _norm(y)) + np.abs(exact.c)
    return float(np.max(np.abs(exact.C @ x - exact.c) / np.where(sizes, sizes, 1), initial=error))


class _Scaled:
    """N and b over the unknowns, scaled to a diagonal of about 1 so that units do not matter.

    Chains are expanded, but only as operators: their dense matrix is never formed.
    """

    def __init__(self, system: System) -> None:
        layout, rows = system.layout, BorderMatrix.of(system)
        rows = rows.picked(np.flatnonzero(~rows.exact))  # these belong to N, but are kept beside it
        self._system, self._A = system, rows.C
        # With random signs, the mean square is N's diagonal; for a chain's inputs, roughly.
        self._signs = 2.0 * np.random.default_rng(0).integers(2, size=(layout.length, 16)) - 1
        diagonal = np.abs(system.diagonal) + rows.C.power(2).sum(axis=0)
        probes = layout.without_states(np.sqrt(diagonal)[:, None] * self._signs)
        self.root = np.hypot.reduce(probes / 4, axis=1, keepdims=True)
        self.inverse_root = 1 / np.where(self.root > 0, self.root, np.inf)
        self.b = self._scaled((system.rhs + rows.C.T @ rows.c)[:, None])

    def times(self, y: Floats) -> Floats:
        x, system = self._stored(y), self._system
        product = multiply(system.layout, system.tiles, x) + self._A.T @ (self._A @ x)
        return self._scaled(product)

    def norm(self) -> float:
        """Power iteration stays below the norm, so the error is not flattered."""
        vector = self._signs[:, :1]
        for _ in range(8):
            vector = self.times(vector / (_norm(vector) or 1))
        return _norm(vector)

    def without_forces(self, residual: Floats, C: sp.csr_array) -> Floats:
        """Less the combination of the rows C that is nearest to it."""
        from scipy.sparse.linalg import LinearOperator, lsmr

        lengths = np.hypot.reduce(C @ self._stored(self._signs), axis=1)
        C = sp.diags_array(1 / np.where(lengths > 0, lengths, np.inf)) @ C
        forces = LinearOperator(
            C.shape[::-1],
            matvec=lambda m: self._scaled(C.T @ m.reshape(-1, 1)),
            rmatvec=lambda y: C @ self._stored(y.reshape(-1, 1)),
            dtype=float,
        )
        for _ in range(3):  # each round removes what the rounding in the last has left
            size, steps = _norm(residual) or 1, 100 + 4 * C.shape[0]
            m = lsmr(forces, residual[:, 0] / size, atol=1e-12, btol=0, conlim=0, maxiter=steps)[0]
            residual = residual - size * (forces @ m)[:, None]
        return residual

    def _stored(self, y: Floats) -> Floats:
        return self._system.layout.with_states(self.inverse_root * y)

    def _scaled(self, B: Floats) -> Floats:
        return self.inverse_root * self._system.layout.without_states(B)


def _norm(vector: Floats) -> float:
    return float(np.hypot.reduce(vector, axis=None, initial=0))  # squares could overflow

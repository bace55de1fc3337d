"""A remainder with chains in it, handed to a sparse backend in local unknowns."""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.tape import Tape
from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends import Breakdown, Factor, factor_sparse
from blocknorm.engine.remainder import Remainder
from blocknorm.engine.sparse_matrices import congruent, symmetric
from blocknorm.factorization.information import probe_noise
from blocknorm.factorization.local_basis import local_basis
from blocknorm.model.layout import Layout
from blocknorm.stopwatch import phase


class SparseForm(Factor):
    """inv(N) is E inv(E'N E) E', whose columns obey the chains."""

    def __init__(self, layout: Layout, tape: Tape, remainder: Remainder) -> None:
        self.size, stages = remainder.size, tape.stages
        with phase("conversion"):
            self._E, level = local_basis(layout, stages.sparse, tape.remaining)
            N = congruent(remainder.by_level(level), self._E)
            if not np.isfinite(N.data).all():
                raise Breakdown
            self._diagonal = np.abs(N.diagonal())
            N = N if stages.backend == "cholmod" else symmetric(N)  # which reads one triangle
            self._inner = factor_sparse(N, stages.backend)
        self.probe_rank = self._inner.probe_rank

    def solve(self, B: Floats) -> Floats:
        with phase("conversion"):
            Y = self._inner.solve(self._E.T @ B)
            self.residual = self._inner.residual
            return self._E @ Y

    def growth(self) -> float:
        """The local unknowns may be worse conditioned than the user's, so they have a probe too."""
        noise = probe_noise(len(self._diagonal))
        probe = np.sqrt(self._diagonal) * noise
        y = self._inner.solve(probe[:, None])[:, 0]
        with np.errstate(all="ignore"):
            growth = np.einsum("i,i,i", y, y, self._diagonal) / np.einsum("i,i", probe, y)
        return float(growth) if growth > 0 else np.inf

    def cost(self) -> tuple[int | None, float | None]:
        return self._inner.cost()

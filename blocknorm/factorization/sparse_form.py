"""A remainder with chains in it, handed to a sparse backend in local unknowns."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from blocknorm.analysis.tape import Tape
from blocknorm.arrays import Floats, Ints
from blocknorm.engine.backends import Breakdown, Factor, factor_sparse
from blocknorm.engine.remainder import Remainder
from blocknorm.engine.sparse_matrices import congruent, symmetric
from blocknorm.errors import PlanError
from blocknorm.factorization.information import probe_noise
from blocknorm.model.layout import Layout
from blocknorm.model.local_basis import LocalBasis, local_basis
from blocknorm.stopwatch import phase

_SLACK = 64  # a backend can take far longer manoeuvres than the engine's blocks can


class SparseForm(Factor):
    """inv(N) is E inv(E'N E) E', whose columns obey the chains."""

    def __init__(self, layout: Layout, tape: Tape, remainder: Remainder) -> None:
        self.size, stages = remainder.size, tape.stages
        with phase("conversion"):
            self._E, level = _basis(layout, stages.sparse, tape.remaining)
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


def _basis(layout: Layout, chains: Sequence[int], variables: Ints) -> tuple[sp.csc_array, Ints]:
    """E for some stored variables, which include these chains. Other unknowns stay as they are.

    The columns of the chains come first. Also return each variable's level, which is 0 in the
    chains and then rises with the columns.
    """
    bases = []
    for inputs, c in {layout.chains[c].inputs: c for c in chains}.items():
        basis = local_basis(layout, inputs, _SLACK)
        if basis is None:
            raise PlanError(
                f"the chain {layout.groups[c].name!r} has no sparse form: too many of its inputs "
                "move the state in a direction that the following inputs barely reach, so their "
                "effect cannot be undone. Sweep it instead, as 'auto' does"
            )
        bases.append(basis)
    number, level = np.full(layout.length, -1, np.int32), np.arange(1, len(variables) + 1)
    number[variables] = np.arange(len(variables))
    driving = number[layout.positions({g for c in chains for g in layout.chains[c]})]
    level[driving] = level[number[layout.positions(chains)]] = 0
    unknowns, column = np.append(driving, np.flatnonzero(level)), np.zeros(len(number), np.int32)
    column[variables[unknowns.astype(int)]] = np.arange(len(unknowns))
    starts = layout.positions({layout.chains[c].start for c in chains})
    same: Ints = np.append(starts, variables[level > 0])
    rows, cols, values = LocalBasis.joined(bases).elements()
    index = number[np.append(same, rows)], column[np.append(same, cols)]
    E = sp.coo_array((np.append(np.ones(len(same)), values), index), (len(level), len(unknowns)))
    E.has_canonical_format = True  # no element repeats, and their order does not matter
    return E.tocsc(), level

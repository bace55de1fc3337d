"""Reduce and recover, for reductions, arcs and streams. Of unknowns that go (e) and stay (k),

    N_k = N_kk - N_ke inv(N_ee) N_ek        b_k = b_k - N_ke inv(N_ee) b_e

With what remains held, the eliminated variables leave each row of a border some freedom. So the
rows pass on as observations of what remains, with a larger variance, and as exact conditions where
no freedom is left. In the terms of `conditions/bordered.py`, v'Pv gains

    -sum(signs (J'(W'y - c))**2)

where y is the pinned solution, which is linear in what remains.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.engine.backends import Factor, Noise
from blocknorm.engine.remainder import Remainder
from blocknorm.factorization.conditions.bordered import Bordered
from blocknorm.factorization.direct import DirectFactor
from blocknorm.factorization.inverse import Answer
from blocknorm.model.border_rows import NOISE
from blocknorm.model.system import System


class PassedRows(NamedTuple):
    """What a border adds to the reduced equations: matrices [A l] of rows with unit weight."""

    alone: Floats  # those that hold whatever the others do, and so may stay out of N
    added: Floats
    released: Floats  # the pins, to be subtracted; only with all of `added` is N then definite
    exact: Floats


@dataclass(frozen=True, eq=False)
class PartialFactor:
    direct: DirectFactor  # with a border, that of the pinned system
    x: Floats  # its solution, with what remains held at zero
    growth: float
    bordered: Bordered | None

    @property
    def remainder(self) -> Remainder:
        """N_k, without the rows that are passed on."""
        assert self.direct.remainder is not None
        return self.direct.remainder

    def reduced_rhs(self) -> Floats:
        """b_k, likewise."""
        return self.direct.reduce(self.direct.system.rhs[:, None])[:, 0]

    def passed_rows(self) -> PassedRows:
        bordered = self.bordered
        if bordered is None:
            return PassedRows(*np.zeros((4, 0, len(self.direct.shared) + 1)))
        A, l = self.direct.reduce(bordered.W.toarray()).T, bordered.values - bordered.W.T @ self.x

        def combined(J: Floats) -> Floats:
            C = J.T @ A
            C[np.abs(C) < NOISE * (np.abs(J.T) @ np.abs(A))] = 0
            return np.column_stack([C, J.T @ l])

        rows, taken = combined(bordered.J), bordered.signs < 0
        alone = len(rows) if taken.all() else bordered.unmoved
        added, released = rows[alone:][taken[alone:]], rows[~taken]
        return PassedRows(rows[:alone], added, released, combined(bordered.passed))

    def reduce(self, B: Floats) -> Floats:
        """Other right-hand sides of what remains, for the whole of its matrix."""
        bordered = self.bordered
        if bordered is not None:
            B, c = bordered.without_borne(bordered.border.substitution.T.T @ B)
            shares = bordered.Y.T @ B - bordered.J.T @ c
            B = B + bordered.W @ ((bordered.J * bordered.signs) @ shares)
        return self.direct.reduce(B)

    def recover(self, B: Floats, remaining: Floats) -> Floats:
        """The whole solutions for these, from those of what remains."""
        bordered = self.bordered
        if bordered is None:
            return self.direct.recover(B, remaining)
        T = bordered.border.substitution.T
        B, c = bordered.without_borne(T.T @ B)
        Y = self.direct.recover(B, remaining)
        return T @ (Y + (bordered.Y * bordered.signs) @ (bordered.J.T @ (bordered.W.T @ Y - c)))

    def draw(self, noise: Noise, remaining: Floats) -> Floats:
        """Samples of all variables, from those of what remains."""
        if self.bordered is None:
            return self.direct.draw_given(noise, remaining)
        return self.recover(noise.forces(self.bordered.border.system), remaining)

    def solution(self, remaining: Floats) -> Floats:
        """The estimates of all variables, from those of what remains."""
        y = self._pinned_solution(remaining)
        return y if self.bordered is None else self.bordered.x_of(self.bordered.corrected(y)[0])

    def completed(
        self, system: System, rest: Factor, remaining: Floats, untouched: np.ndarray
    ) -> Answer:
        """The answer for `system`, from the cofactors, estimates and mask of what remains."""
        bordered, layout, y = self.bordered, system.layout, self._pinned_solution(remaining)
        inner = self.direct.system if bordered else system
        mask = inner.untouched()
        mask[self.direct.shared] = untouched
        for c in self.direct.tape.stages.opened:  # its start may be known from elsewhere by now
            mask[layout.span(c)] = mask[layout.span(layout.chains[c].start)].any()
        whole = replace(self.direct, system=inner, rest=rest, remainder=None, untouched=mask)
        if bordered is None:
            return Answer(whole, y, self.growth)
        # The corrected solution is (I + Y S w') y, and what remains adds H to the columns Y.
        w, S = bordered.W @ bordered.J, np.diag(bordered.signs)
        H = whole.recover(0 * w, rest.solve(self.direct.reduce(w))) if w.size else w
        G = np.block([[S + S @ (w.T @ H) @ S, S], [S, 0 * S]])
        y, multipliers = bordered.corrected(y)
        inverse = bordered.inverse(system, whole, np.hstack([bordered.Y, H]), G, multipliers)
        inverse.recovery = self
        return Answer(inverse, bordered.x_of(y), self.growth)

    def _pinned_solution(self, remaining: Floats) -> Floats:
        return self.direct.recover(self.direct.system.rhs[:, None], remaining[:, None])[:, 0]

"""The errors of GPS clocks between their records, as unknowns.

A clock walks at random, so the error of interpolating it is zero at each record, and nearly the
same from one epoch to the next. Weights alone would take it for white noise. They would then waste
the precise steps of the phase, and trust its mean over a pass too much.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import blocknorm as bn
from blocknorm.orbit.models.constellation import ClockValues

_NAME = "gps_clock"
_FINEST = 30.0  # seconds between knots. Over less, a clock strays no further than the phase's noise
_SMOOTH = 1e-3  # metres. A clock that strays less between two records needs no knots


class ClockErrorGroup(bn.Group):
    """No `Clock`, which means the receiver's. But a plan eliminates it with that one."""

    kind = "with clock"
    local = True


@dataclass(frozen=True)
class ClockErrors:
    """Knots cut each span between two records into even pieces, over which the error is linear.

    Only knots next to an observation are unknowns.
    """

    times: np.ndarray  # of the knots, through each satellite in time order
    design: sp.csr_array  # from the errors at the knots to those of the observations
    steps: sp.csr_array  # from the same to the independent steps of the walk
    step_sigma: np.ndarray
    remainder: np.ndarray  # for each observation, the variance that the knots leave

    @classmethod
    def of(
        cls, prn: np.ndarray, times: np.ndarray, clock: ClockValues, sampling: float
    ) -> ClockErrors:
        pieces = np.maximum(np.rint(clock.span / max(sampling, _FINEST)), 1)
        pieces[clock.walk * clock.span / 4 < _SMOOTH**2] = 1
        length = clock.span / pieces
        before, fraction = np.divmod(np.clip((times - clock.start) / length, 0, pieces), 1)
        remainder = clock.walk * length * fraction * (1 - fraction)

        # A knot is known by its satellite, its span and its number in that span.
        row = np.tile(np.arange(len(prn)), 2)
        number, share = np.r_[before, before + 1], np.r_[1 - fraction, fraction]
        unknown = (number > 0) & (number < pieces[row]) & (share > 0)
        row, number, share = row[unknown], number[unknown], share[unknown]
        keys = np.column_stack([prn[row], clock.start[row], number])
        keys, first, knot = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        count, design = len(keys), sp.csr_array((share, (row, knot.ravel())), (len(prn), len(keys)))

        # Given the knot before it, or else the record, a knot lies on a bridge to the span's end.
        row, number, previous = row[first], number[first], np.zeros(count)
        later = 1 + np.flatnonzero((np.diff(keys[:, :2], axis=0) == 0).all(axis=1))
        previous[later] = number[later - 1]
        kept = (pieces[row] - number) / (pieces[row] - previous)
        expected = sp.csr_array((kept[later], (later, later - 1)), (count, count))
        return cls(
            times=clock.start[row] + number * length[row],
            design=design,
            steps=sp.csr_array(sp.identity(count)) - expected,
            step_sigma=np.sqrt(clock.walk[row] * length[row] * (number - previous) * kept),
            remainder=remainder,
        )

    def groups(self) -> list[bn.Group]:
        """Their group, or none if the records are as dense as the observations."""
        return [ClockErrorGroup(_NAME, times=self.times)] if len(self.times) else []

    def constrained(self, neq: bn.NormalEquations) -> bn.NormalEquations:
        if not len(self.times):
            return neq
        steps, zeros = neq.group(_NAME).design(self.steps), np.zeros(len(self.times))
        return bn.constrain_linear(neq, zeros, steps, sigma=self.step_sigma, name=_NAME)

    def phase_residuals(self, solution: bn.Solution, rows: np.ndarray) -> np.ndarray:
        """Against the clocks as given. The knots take up so much that the rest would flatter."""
        if not len(self.times):
            return solution.residuals("phase")
        return solution.residuals("phase") - self.design[rows] @ solution[_NAME]

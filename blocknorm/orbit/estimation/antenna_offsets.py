"""Corrections to the given offset of the receiver's antenna, from the arc itself.

Tracking alone cannot tell a steady cross-track acceleration from a phase centre that lies to one
side, so each gets the share that its prior allows. Reflections move the code's centre by
decimetres. Unmodelled, that bias would drag the orbit sideways wherever the phases are weak.
"""

from __future__ import annotations

import numpy as np

import blocknorm as bn
from blocknorm.orbit.estimation.weights import CODE_CENTRE_SIGMA, PHASE_CENTRE_SIGMA

# For each group, its orbital axes and its prior.
_GROUPS = {
    "antenna_height": ([0], PHASE_CENTRE_SIGMA),
    "antenna_side": ([2], PHASE_CENTRE_SIGMA),
    "code_offset": ([0, 1, 2], CODE_CENTRE_SIGMA),
}


class AntennaOffsets:
    """Along the orbital axes, in metres: `phase` beyond the given offset, `code` beyond both."""

    def __init__(self, *, phase: bool, code: bool) -> None:
        self.phase, self.code = np.zeros(3), np.zeros(3)
        self._on_phase = _groups("antenna_height", "antenna_side") if phase else []
        self._on_code = _groups("code_offset") if code else []
        self.groups = self._on_phase + self._on_code

    def terms(self, directions: np.ndarray, *, code: bool) -> list[bn.Term]:
        groups = self.groups if code else self._on_phase
        return [group.at(0, -directions[:, _GROUPS[group.name][0]]) for group in groups]

    def constrain(self, neq: bn.NormalEquations) -> None:
        for group in self.groups:
            axes, sigma = _GROUPS[group.name]
            neq.constrain(group, sigma=sigma, mean=-self._corrected_by(group)[axes])

    def correct(self, solution: bn.Solution) -> None:
        for group in self.groups:
            self._corrected_by(group)[_GROUPS[group.name][0]] += solution[group].ravel()

    def _corrected_by(self, group: bn.Group) -> np.ndarray:
        return self.code if group in self._on_code else self.phase


def _groups(*names: str) -> list[bn.Group]:
    return [bn.Group(name, size=len(_GROUPS[name][0]), local=True) for name in names]

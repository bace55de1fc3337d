"""Corrections to the given offset of the receiver's antenna, from the arc itself.

Tracking alone cannot tell a steady cross-track acceleration from a phase centre that lies to one
side, so each gets the share that its prior allows. Reflections move the code's centre by a
decimetre or two. Unmodelled, that bias would drag the orbit sideways wherever the phases are weak.
"""

from __future__ import annotations

import numpy as np

import blocknorm as bn
from blocknorm.orbit.estimation.weights import PHASE_CENTRE_SIGMA, POOR_FIT, code_centre_sigmas

_AXES = {"antenna_height": [0], "antenna_side": [2], "code_offset": [0, 1, 2]}


class AntennaOffsets:
    """Along the orbital axes, in metres: `phase` beyond the given offset, `code` beyond both."""

    def __init__(self, *, phase: bool, code: bool) -> None:
        self.phase, self.code = np.zeros(3), np.zeros(3)
        self._code_sigma = code_centre_sigmas(self.code)
        self._on_phase = _groups("antenna_height", "antenna_side") if phase else []
        self._on_code = _groups("code_offset") if code else []
        self.groups = self._on_phase + self._on_code

    def terms(self, directions: np.ndarray, *, code: bool) -> list[bn.Term]:
        groups = self.groups if code else self._on_phase
        return [group.at(0, -directions[:, _AXES[group.name]]) for group in groups]

    def constrain(self, neq: bn.NormalEquations) -> None:
        for group in self.groups:
            sigma = self._code_sigma if group in self._on_code else PHASE_CENTRE_SIGMA
            neq.constrain(group, sigma=sigma, mean=-self._corrected_by(group)[_AXES[group.name]])

    def correct(self, solution: bn.Solution) -> None:
        for group in self.groups:
            self._corrected_by(group)[_AXES[group.name]] += solution[group].ravel()
        # Bad codes move the centre too, so a poor fit determines none.
        self._code_sigma = code_centre_sigmas(
            self.code if solution.sigma0 < POOR_FIT else np.zeros(3)
        )

    def _corrected_by(self, group: bn.Group) -> np.ndarray:
        return self.code if group in self._on_code else self.phase


def _groups(*names: str) -> list[bn.Group]:
    return [bn.Group(name, size=len(_AXES[name]), local=True) for name in names]

"""A user's backend, whose answers are checked before they are believed."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blocknorm.compiled.jit import Floats
from blocknorm.engine.backends.base import Breakdown, Factor
from blocknorm.errors import PlanError
from blocknorm.plan.steps import Backend, describe


class CustomFactor(Factor):
    def __init__(self, backend: Backend, N: sp.csc_array) -> None:
        self.size, self._name = N.shape[0], describe(backend)
        root = np.sqrt(np.abs(N.diagonal()))[:, None]
        trial = root * np.random.default_rng(0).standard_normal((self.size, 1))
        try:
            self._factor = backend.factor(N.copy())
            if not callable(getattr(self._factor, "solve", None)):
                raise PlanError(f"factor(N) of {self._name} must return an object with solve(B)")
            x = self.solve(trial)
        except (PlanError, MemoryError):
            raise
        except Exception as error:  # each library has its own way to say "singular"
            raise Breakdown from error
        # A pseudo-inverse would hide a defect, and an iteration may stop short.
        with np.errstate(all="ignore"):
            if not np.abs((N @ x - trial) / root).max() < 0.1:
                raise Breakdown

    def solve(self, B: Floats) -> Floats:
        X = np.asarray(self._factor.solve(np.array(B)), dtype=float)
        if X.shape != B.shape and (X.shape, B.shape[1]) != (B.shape[:1], 1):
            raise PlanError(f"solve(B) of {self._name} gave shape {X.shape} for B of {B.shape}")
        return X.reshape(B.shape)

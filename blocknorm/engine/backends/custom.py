"""A user's backend, whose answers are checked before they are believed."""

from __future__ import annotations

from numbers import Real

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.engine.backends.base import Factor, failure_as_breakdown
from blocknorm.errors import PlanError, UnconvergedBackendError
from blocknorm.plan.steps import Backend, describe
from blocknorm.stopwatch import is_timed, phase

_ROUNDING = 1e-13  # a backward error that a direct solver may have
_FAILED = 0.1  # a relative residual


class CustomFactor(Factor):
    def __init__(self, backend: Backend, N: sp.csc_array) -> None:
        self.size, self._name, self._N = N.shape[0], describe(backend), N
        self.probe_rank = bool(getattr(backend, "probe_rank", True))
        self._root = np.sqrt(np.abs(N.diagonal()))[:, None]
        self._root[self._root == 0] = 1.0
        own = N.copy()
        with failure_as_breakdown():
            with phase("backend_factorization"):
                self._factor = backend.factor(own)
            if not callable(getattr(self._factor, "solve", None)):
                raise PlanError(f"factor(N) of {self._name} must return an object with solve(B)")
            if is_timed() and callable(refactor := getattr(self._factor, "refactor", None)):
                with phase("discarded"):
                    own = N.copy()
                with phase("backend_refactorization"):
                    refactor(own)

    def solve(self, B: Floats) -> Floats:
        own = np.array(B)
        with phase("backend_substitution", B.shape[1]):
            X = np.asarray(self._factor.solve(own), dtype=float)
        if X.shape != B.shape and (X.shape, B.shape[1]) != (B.shape[:1], 1):
            raise PlanError(f"solve(B) of {self._name} gave shape {X.shape} for B of {B.shape}")
        self._check(X.reshape(B.shape), B)
        return X.reshape(B.shape)

    def cost(self) -> tuple[int | None, float | None]:
        nonzeros, flops = (getattr(self._factor, name, None) for name in ("nonzeros", "flops"))
        return (
            int(nonzeros) if isinstance(nonzeros, Real) else None,  # type: ignore[call-overload]
            float(flops) if isinstance(flops, Real) else None,
        )

    def _check(self, X: Floats, B: Floats) -> None:
        """An iteration may stop short, and a pseudo-inverse would hide a defect."""
        root = self._root
        with np.errstate(all="ignore"):
            r, b, x = (
                np.linalg.norm(M, axis=0) for M in ((self._N @ X - B) / root, B / root, X * root)
            )
            explained = (r <= _ROUNDING * (x + b)) & np.isfinite(x)
            worst = float(np.max((r / b)[~explained], initial=0))
        if not worst < _FAILED:
            raise UnconvergedBackendError(
                f"the backend {self._name} has not converged: its answer leaves a relative "
                f"residual of {worst:.2g}. Allow it more iterations, or precondition it"
            )
        self.residual = max(self.residual, worst)

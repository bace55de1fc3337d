"""The rounding errors that eliminated variables leave to those that remain."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blocknorm.compiled.jit import Floats
from blocknorm.engine.remainder import Remainder
from blocknorm.factorization.factorization import Factorization

_SLIGHT = 1e3  # times the diagonal that remains
_DAMPING, _NEARLY_NULL = 1e-12, 1e7


def with_inherited(unreduced: Floats, factorization: Factorization) -> Floats:
    """The unreduced diagonal of what remains, raised by the size of the eliminated terms.

    A diagonal cannot tell that errors cancel, so from one reduction to the next it would grow
    without end. But errors that are small beside N in every direction stay so, whatever is added
    or eliminated. So a variable inherits much only if it is in a nearly null combination, and the
    combination as a whole inherits no more than its own terms amount to.
    """
    remainder, kept = factorization.remainder, factorization.tape.remaining
    assert remainder is not None
    inherited = factorization.handed_on() * (unreduced > 0)
    raised = np.maximum(unreduced, inherited)
    if not (inherited > np.maximum(unreduced, _SLIGHT * remainder.diagonal)).any():
        return raised
    if (Z := _weakest(remainder, raised)) is None:
        return raised
    inherited[np.sqrt(raised) * np.abs(Z).max(axis=1) < _NEARLY_NULL] = 0
    if claimed := inherited @ Z[:, 0] ** 2:
        follows = factorization.recover(np.zeros((1, len(factorization.information))), Z[:, 0])
        follows[kept] = 0
        inherited *= min(1.0, float(factorization.information @ follows**2 / claimed))
    return np.maximum(unreduced, inherited)


def _weakest(remainder: Remainder, metric: Floats) -> Floats | None:
    """One step of inverse iteration, from two random starts."""
    damping = np.where(metric > 0, _DAMPING * metric, 1.0)
    probes = np.sqrt(metric)[:, None] * np.random.default_rng(0).standard_normal((len(metric), 2))
    try:
        if remainder.dense:
            lower = np.tril(remainder.lower(), -1)
            N = lower + lower.T + np.diag(remainder.diagonal + damping)
            return np.linalg.solve(N, probes).astype(float)
        from scipy.sparse.linalg import splu

        N = sp.csc_array(remainder.sparse() + sp.diags_array(damping))
        return splu(N, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(probes)
    except (np.linalg.LinAlgError, RuntimeError):  # singular all the same
        return None

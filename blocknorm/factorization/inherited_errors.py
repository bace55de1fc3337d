"""The rounding errors that eliminated variables leave to those that remain."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blocknorm.compiled.jit import Floats
from blocknorm.engine.remainder import Remainder
from blocknorm.factorization.direct import DirectFactor
from blocknorm.factorization.information import probe_noise
from blocknorm.factorization.tolerances import INHERITED, NEARLY_NULL, NULL_FROM_NORMALS


def with_inherited(unreduced: Floats, factor: DirectFactor) -> Floats:
    """The unreduced diagonal of what remains, raised by the size of the eliminated terms.

    A diagonal cannot tell that errors cancel, so from one reduction to the next it would grow
    without end. But errors that are small beside N in every direction stay so, whatever is added
    or eliminated. So a variable inherits much only if it is in a nearly null combination, and the
    combination as a whole inherits no more than its own terms amount to.
    """
    remainder, kept = factor.remainder, factor.tape.remaining
    assert remainder is not None
    inherited = _eliminated_terms(factor) * (unreduced > 0)
    raised = np.maximum(unreduced, inherited)
    if not (inherited > np.maximum(unreduced, INHERITED * remainder.diagonal)).any():
        return raised
    Z = _weakest(remainder, raised)
    if Z is None:
        return raised
    inherited[np.sqrt(raised) * np.abs(Z).max(axis=1) < NEARLY_NULL] = 0
    claimed = inherited @ Z[:, 0] ** 2
    if claimed:
        follows = factor.recover(np.zeros((len(factor.information), 1)), Z[:, :1])[:, 0]
        follows[kept] = 0
        inherited *= min(1.0, float(factor.information @ follows**2 / claimed))
    return np.maximum(unreduced, inherited)


def _eliminated_terms(factor: DirectFactor) -> Floats:
    """For each variable that remains, the size of the eliminated terms in its diagonal.

    When it moves by 1, the eliminated variables follow by some t. The rounding errors of their rows
    then reach it as the sum of information t**2, which a few vectors of random signs estimate.
    """
    length = len(factor.information)
    X = np.sign(probe_noise(4 * length)).reshape(4, length) * np.sqrt(factor.information)
    X[:, factor.tape.remaining] = 0
    return np.square(factor.elimination.forward(X)).mean(axis=0)


def _weakest(remainder: Remainder, metric: Floats) -> Floats | None:
    """One step of inverse iteration, from two random starts."""
    damping = np.where(metric > 0, 10 * NULL_FROM_NORMALS * metric, 1.0)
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

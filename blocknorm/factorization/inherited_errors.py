"""The rounding errors that eliminated variables leave to those that remain."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.engine.remainder import Remainder
from blocknorm.factorization.direct import DirectFactor
from blocknorm.factorization.information import probe_noise
from blocknorm.factorization.tolerances import INHERITED, NEARLY_NULL, NULL_FROM_NORMALS, SLIGHT


def with_inherited(unreduced: Floats, factor: DirectFactor) -> Floats:
    """The unreduced diagonal of what remains, raised by the size of the eliminated terms.

    A diagonal cannot tell that errors cancel, so from one reduction to the next it would grow
    without end. But errors that are small beside N in every direction stay so, whatever is added
    or eliminated. So a variable inherits much only if it is in a nearly null combination, and the
    combination as a whole inherits no more than its own terms amount to.
    """
    remainder = factor.remainder
    assert remainder is not None
    inherited = _eliminated_terms(factor) * (unreduced > 0)
    raised = np.maximum(unreduced, inherited)
    if not (inherited > np.maximum(unreduced, INHERITED * remainder.diagonal)).any():
        return raised
    Z = _weakest(remainder, raised)
    if Z is None:
        return raised
    return np.maximum(unreduced, _within_terms(inherited, Z, raised, factor))


def with_chain_errors(unreduced: Floats, factor: DirectFactor) -> Floats:
    """The same for the last states of swept chains, which a stream hands on without end.

    Rounding errors outlast a gap in the observations, but only in a nearly null combination, since
    the inputs damp all others. A component of the state inherits at most the sum of what it had at
    all the states before, as far as the links do not magnify that. So nothing can multiply
    from chunk to chunk.
    """
    remainder, tape = factor.remainder, factor.tape
    layout, information = factor.system.layout, factor.information
    assert remainder is not None
    most = np.zeros(layout.length)
    for c in tape.stages.swept:
        states, start = layout.span(c), layout.span(layout.chains[c].start)
        along = information[states].reshape(-1, layout.sizes[c]).sum(axis=0)
        most[states][-len(along) :] = (information[start] + along) * _contraction(layout.links(c))
    most = most[tape.remaining] * (unreduced > 0)
    metric = np.maximum(unreduced, most)
    Z = _weakest(remainder, metric) if (most > unreduced).any() else None
    if Z is None:
        return unreduced
    return np.maximum(unreduced, _within_terms(most, Z, metric, factor))


def _contraction(links: Floats) -> float:
    """By how much links that shrink the state magnify what is known of it, within a bound."""
    n = links.shape[1]
    volume = np.linalg.slogdet(links[:, :, :n])[1].sum()
    return float(np.exp(np.clip(-2 * volume / n, 0, np.log(SLIGHT))))


def _within_terms(sizes: Floats, Z: Floats, metric: Floats, factor: DirectFactor) -> Floats:
    """The sizes of the variables in a nearly null combination, cut down to its own terms."""
    sizes = sizes * (np.sqrt(metric) * np.abs(Z).max(axis=1) >= NEARLY_NULL)
    Z = Z / (np.abs(Z).max() or 1.0)  # its squares may overflow
    claimed = sizes @ Z[:, 0] ** 2
    if claimed:
        follows = factor.recover(np.zeros((len(factor.information), 1)), Z[:, :1])[:, 0]
        follows[factor.tape.remaining] = 0
        sizes *= min(1.0, float(factor.information @ follows**2 / claimed))
    return sizes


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

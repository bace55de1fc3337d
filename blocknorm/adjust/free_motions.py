"""Which Helmert parameters the equations leave free, as minimum constraints presume."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from blocknorm.arrays import Floats
from blocknorm.errors import BlocknormError, gathering_warnings
from blocknorm.factorization.tolerances import (
    FREE_BESIDE_CONSTRAINTS,
    FREE_FROM_ROWS,
    FREE_MOTION,
    LOOSE_PRIOR,
    REPEATED,
)
from blocknorm.model.arithmetic import EPS, spread
from blocknorm.model.equations import equations_of
from blocknorm.model.facts import Role
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import diagonal_tiles, multiply
from blocknorm.solution.schedule import solve
from blocknorm.solution.solution import fit_of


def unfelt(system: System, X: Floats) -> bool:
    """Whether N X = 0. That is the usual case, and needs no factor."""
    if system.bordered or system.layout.chains:
        return False
    energy = X.T @ multiply(system.layout, system.tiles, X)
    allowed = X.T * _faint_weights(system) @ X
    return bool(np.linalg.eigvalsh(allowed - energy).min() > 0)


def determined(system: System, B: Floats) -> Floats:
    """The combinations of the functions B'x that the equations determine, as orthonormal columns.

    Other parameters may follow a motion, as orientations do a rotation, so only a solve can tell.
    Every unknown gets a faint prior, and a function is free if its variance comes from that.
    """
    faint, touched = _faint_weights(system), B.any(axis=1)
    # Functions to which the prior alone gives a variance of 1, however unlike the axes' weights.
    root = np.sqrt(np.where(faint > 0, faint, faint.max() or 1.0))
    T = np.linalg.inv(np.linalg.qr((B / root[:, None])[touched], mode="r"))
    lengths, B = np.linalg.norm(B, axis=0), B @ T
    parts = [each for each in system.contributions if not _is_loose(each, system)]
    held = equations_of(system.rebuilt([*parts, _prior(system, faint)]))
    try:
        with gathering_warnings():
            Y = fit_of(solve(held)).inverse.solve(B)
    except BlocknormError:  # the solve of the equations themselves will name the cause
        return np.zeros((B.shape[1], 0))
    variances, directions = np.linalg.eigh(B.T @ Y)
    # A function that earlier conditions hold already is only repeated.
    best = 1 / ((system.diagonal + faint) / root**2)[touched].max()
    new = variances > max(100 * EPS * variances[-1], REPEATED * best)
    if not new.any():
        return directions[:, new]
    Y = Y @ directions[:, new]
    shares, own = scipy.linalg.eigh(Y.T * faint @ Y, np.diag(variances[new]))
    found = lengths[:, None] * T @ directions[:, new] @ own[:, shares < 0.1]
    return np.linalg.qr(found)[0].astype(float, copy=False)


def _faint_weights(system: System) -> Floats:
    """For each unknown, the weight below which information is taken for none."""
    layout, weights = system.layout, np.zeros(system.layout.length)
    for each in system.contributions:
        if not each.constraint:
            share = FREE_MOTION if each.rows is None else FREE_FROM_ROWS
            if each.facts.role is Role.MIXED:
                share = FREE_BESIDE_CONSTRAINTS
            weights += share * spread(each.index, each.diagonal, layout.length)
    for g in range(len(layout.groups)):
        own = weights[layout.span(g)]
        if g in layout.chains:
            own[:] = 0
        elif own.any():
            own[own == 0] = np.median(own[own > 0])
        elif g not in layout.chained:
            own[:] = FREE_MOTION
    return weights


def _is_loose(part: Contribution, system: System) -> bool:
    if not part.constraint or part.bordered:
        return False
    own = spread(part.index, part.diagonal, system.layout.length)
    rest = system.diagonal - own
    return bool(rest.any() and (own <= LOOSE_PRIOR * rest)[rest > 0].all())


def _prior(system: System, weights: Floats) -> Contribution:
    layout, tiles = system.layout, []
    for g, size in enumerate(layout.sizes):
        own = weights[layout.span(g)].reshape(-1, size, 1)
        if own.any():
            tiles.append(diagonal_tiles(g, own * np.eye(size)))
    every = np.arange(layout.length)
    return Contribution(None, tuple(tiles), every, 0 * weights, weights, None, None)

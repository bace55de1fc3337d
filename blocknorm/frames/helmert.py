"""The Helmert transformation, with the signs and units of the IERS Conventions.

X' = X + T + D X + R X        R X = (Ry Z - Rz Y, Rz X - Rx Z, Rx Y - Ry X)
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from blocknorm.arrays import Floats
from blocknorm.errors import InputError
from blocknorm.factorization.tolerances import DROWNING, FREE_MOTION, NULL_FROM_NORMALS, SLIGHT
from blocknorm.model.arithmetic import EPS

NAMES = "tx", "ty", "tz", "rx", "ry", "rz", "scale"  # a transformation has the first 0, 3, 6 or 7
UNITS = "mm", "mm", "mm", "mas", "mas", "mas", "ppb"
SORTS = {"translation": slice(0, 3), "rotation": slice(3, 6), "scale": slice(6, 7)}
_MAS = math.radians(1 / 3.6e6)


def design(positions: Floats) -> Floats:
    """The metres by which each parameter moves each coordinate."""
    G = np.empty((len(positions), 3, 7))
    G[:, :, :3], G[:, :, 6] = 1e-3 * np.eye(3), 1e-9 * positions
    G[:, :, 3:6] = _MAS * np.cross(np.eye(3), positions[:, None]).mT
    return G.reshape(-1, 7)


def free_motions(N: Floats, unreduced: Floats, G: Floats) -> Floats:
    """The combinations of the columns of G that N leaves free, as orthonormal columns."""
    U = scipy.linalg.orth(G, 1e-10)
    if not U.size:
        return U
    values, vectors = scipy.linalg.eigh(U.T @ N @ U, U.T * unreduced @ U)
    return np.linalg.qr(U @ vectors[:, values < FREE_MOTION])[0].astype(float, copy=False)


def without_tight_datum(N: Floats, unreduced: Floats, *, constrained: bool) -> Floats:
    """The diagonal against which to judge what is free.

    A tight datum makes up nearly all of N's diagonal, but only its few largest eigenvalues.
    """
    most = len(NAMES)
    if len(N) <= 2 * most and not constrained:  # the median might be that of a free motion
        return unreduced
    values = np.linalg.eigvalsh(N)
    values = values[min(most, np.count_nonzero(values < 100 * EPS * values[-1])) :]
    ordinary = values[np.clip(len(values) - 1 - most, 0, len(values) // 2)]
    excess = np.maximum(N.diagonal() / max(ordinary, EPS * values[-1]), 1)
    if excess.max() < SLIGHT:
        return unreduced
    if constrained and np.median(excess) > DROWNING:
        raise InputError(
            "its constraints are so tight that too few digits are left of its observations: "
            "remove or loosen them"
        )
    return unreduced * np.maximum(1 / excess, NULL_FROM_NORMALS / FREE_MOTION)

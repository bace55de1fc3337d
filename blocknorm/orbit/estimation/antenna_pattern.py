"""The pattern of the receiver's antenna, from the phase residuals of the arc itself.

Reflections from the satellite's body delay the phase by up to centimetres, and always alike for one
direction. The pattern is bilinear on a square grid, in which the distance from the centre is the
zenith angle. Where few signals came from, it stays near zero.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

import blocknorm as bn

_STEP, _REACH = 10.0, 10  # degrees, and steps from the centre
_SIDE, _SIGMA = 2 * _REACH + 2, 0.01  # nodes, and metres


def design(directions: np.ndarray) -> sp.csr_array:
    """The delay at unit vectors along the orbital axes, as a function of that at the nodes."""
    zenith = np.degrees(np.arccos(directions[:, :1].clip(-1, 1))).clip(0, _STEP * _REACH)
    azimuth = np.arctan2(directions[:, 2], directions[:, 1])
    place = _REACH + zenith / _STEP * np.column_stack([np.cos(azimuth), np.sin(azimuth)])
    corner = place.astype(np.int64)
    x, y = (place - corner).T
    weights = np.column_stack([(1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y])
    nodes = corner @ [[_SIDE], [1]] + [0, 1, _SIDE, _SIDE + 1]
    starts = 4 * np.arange(len(nodes) + 1)
    return sp.csr_array((weights.ravel(), nodes.ravel(), starts), (len(nodes), _SIDE**2))


def fit_pattern(directions: np.ndarray, residuals: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    node = bn.Group("node", count=_SIDE**2)
    neq = bn.NormalEquations(node)
    neq.observe(-residuals, node.design(design(directions)), sigma=sigma, keep=False)
    neq.constrain(node, sigma=_SIGMA)
    return bn.solve(neq)[node]

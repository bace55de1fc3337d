"""The graphs of large networks. Each is the two ends of its edges, of shape (2, edges)."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import Delaunay


def delaunay(points: int) -> np.ndarray:
    """The triangles between random points in a square, which are numbered at random."""
    triangles = Delaunay(np.random.default_rng(0).random((points, 2))).simplices.astype(np.int64)
    low, high = np.sort([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()], axis=0)
    return np.array(np.divmod(np.unique(low * points + high), points))


def lattice(*shape: int) -> np.ndarray:
    point = np.arange(math.prod(shape)).reshape(shape)
    along = [[np.delete(point, end, k).ravel() for end in (-1, 0)] for k in range(len(shape))]
    return np.concatenate(along, axis=1)

"""Lagrange's interpolation through the nearest nodes of a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Floats2D, Floats3D, Ints1D, Out


class Tabulated(NamedTuple):
    """A smooth function of time. Beyond the ends of the table it is extrapolated."""

    nodes: np.ndarray
    values: np.ndarray  # of any shape for each node
    points: int  # one more than the degree

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self.with_rates(times)[0]

    def with_rates(self, times: np.ndarray) -> np.ndarray:
        shape, nodes, times = np.shape(times), np.array(self.nodes, float), np.ravel(times) + 0.0
        points, values = min(self.points, len(nodes)), np.array(self.values, order="C")
        first = np.clip(nodes.searchsorted(times) - points // 2, 0, len(nodes) - points)
        out = np.zeros((2, len(times), values[0].size))
        _interpolate(nodes, values.reshape(len(nodes), -1), points, first, times, out)
        return out.reshape(2, *shape, *values.shape[1:])


# f(t) = sum over j of f_j prod over k != j of (t - t_k) / (t_j - t_k)
@kernel
def _interpolate(
    nodes: Floats1D,
    values: Floats2D,
    points: int,
    first: Ints1D,
    times: Floats1D,
    out: Out[Floats3D],
) -> None:
    for i in range(len(times)):
        for j in range(first[i], first[i] + points):
            product, rate, divisor = 1.0, 0.0, 1.0
            for k in range(first[i], first[i] + points):
                if k != j:
                    product, rate = (
                        product * (times[i] - nodes[k]),
                        rate * (times[i] - nodes[k]) + product,
                    )
                    divisor *= nodes[j] - nodes[k]
            product, rate = product / divisor, rate / divisor
            for c in range(values.shape[1]):
                out[0, i, c] += product * values[j, c]
                out[1, i, c] += rate * values[j, c]

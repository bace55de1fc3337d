"""Another basis for the states of a chain, for when a sweep in the given one loses digits.

If the links contract in a direction that no input reaches, the states become known far better in
that direction than in others, or exactly, and their information cannot be held in doubles. Write
state[i] = C[i] w[i] instead, where the LQ decomposition

    [T C[i-1], B] = C[i] Q        gives        w[i] = Q (w[i-1], input)

Q has orthonormal rows whatever T is, so the chain of the w can always be swept.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats2D, Floats3D, Out
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles


class OrthogonalBasis:
    """The change of basis for chain `c`. It has the methods of `Expansion`."""

    def __init__(self, layout: Layout, c: int, tiles: Sequence[Tiles], information: Floats) -> None:
        self.layout, self.c, self.chains, self.tiles = layout, c, [c], tiles
        links = layout.links(c)
        count, n, width = links.shape
        # Orthogonal means little until the start and the inputs are equilibrated.
        root = np.sqrt(np.where(information > 0, information, 1.0))
        start, inputs = (root[layout.span(g)] for g in layout.chains[c])
        units = np.ones((count, 1, width))
        units[0, 0, :n], units[1:, 0, n:] = start, inputs.reshape(count - 1, width - n)
        self.bases, self.links = np.empty((count, n, n)), np.empty_like(links)
        _decompose(links / units, self.bases, self.links, np.empty((n + width, width)))
        self.links *= units

    def apply(self) -> list[Tiles]:
        """The tiles in the new basis."""
        values = self._transform(self.bases.transpose(0, 2, 1), [t.values for t in self.tiles])
        return [each._replace(values=v) for each, v in zip(self.tiles, values, strict=True)]

    def transform_diagonal(self, information: Floats) -> None:
        states = information[self.layout.span(self.c)]
        states[:] = np.einsum(
            "irc,ir->ic", self.bases**2, states.reshape(self.bases.shape[:2])
        ).ravel()
        states[:] = np.maximum(states, 1.0)

    def lift(self, cofactors: Sequence[Floats], variances: Floats) -> list[Floats]:
        """The tiles must end with the diagonal ones of the states, which give their variances."""
        lifted = self._transform(self.bases, cofactors)
        own = [Q for t, Q in zip(self.tiles, lifted, strict=True) if t.a == t.b == self.c][-1]
        variances[self.layout.span(self.c)] = own.diagonal(0, 1, 2).ravel()
        return lifted

    def pull(self, B: Floats) -> None:
        self._multiply(self.bases.transpose(0, 2, 1), B)

    def push(self, X: Floats) -> None:
        self._multiply(self.bases, X)

    def _multiply(self, C: Floats, X: Floats) -> None:
        states = X[self.layout.span(self.c)]
        states[...] = (C @ states.reshape(*C.shape[:2], X.shape[1])).reshape(states.shape)

    def _transform(self, C: Floats, values: Sequence[Floats]) -> list[Floats]:
        result = []
        for each, value in zip(self.tiles, values, strict=True):
            if each.a == self.c:
                value = C[each.rows] @ value
            if each.b == self.c:
                value = value @ C[each.cols].transpose(0, 2, 1)
            result.append(value)
        return result


@kernel
def _decompose(
    links: Floats3D, bases: Out[Floats3D], rotated: Out[Floats3D], work: Out[Floats2D]
) -> None:
    """Rotate the columns of [T C, B] until it is triangular; the identity below it becomes Q'."""
    count, n, width = links.shape
    for i in range(count):
        for c in range(width):
            for r in range(n):
                work[r, c] = links[i, r, c] if c >= n or i == 0 else 0.0
                for k in range(n if c < n and i else 0):
                    work[r, c] += links[i, r, k] * bases[i - 1, k, c]
            for r in range(width):
                work[n + r, c] = r == c
        for r in range(n):
            for c in range(r + 1, width):
                if work[r, c] != 0:
                    length = math.hypot(work[r, r], work[r, c])
                    cos, sin = work[r, r] / length, work[r, c] / length
                    for k in range(n + width):
                        a, b = work[k, r], work[k, c]
                        work[k, r], work[k, c] = cos * a + sin * b, cos * b - sin * a
        for c in range(n):
            for r in range(n):
                bases[i, r, c] = work[r, c]
            for r in range(width):
                rotated[i, c, r] = work[n + r, c]

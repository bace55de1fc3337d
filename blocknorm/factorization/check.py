"""Holding an answer against its equations, by code that shares nothing with the tape.

A factor that was computed wrongly still has positive pivots; only r = b - N x can tell. It is
measured against the largest element of x and b in equilibrated variables, which makes it a backward
error: a stable solve leaves about 1e-15, whatever the condition.

In a chain, r is not zero but the force that holds the links together. There the test is that x
obeys the links, and that y'r is zero for vectors y that obey them too.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Floats3D, Out
from blocknorm.compiled.vector import NO_WEIGHTS, inner
from blocknorm.factorization.information import probe_noise
from blocknorm.model.layout import Layout
from blocknorm.model.system import System
from blocknorm.model.tiles import multiply


class Scale:
    """The roots of the information on each variable, by which vectors are equilibrated."""

    def __init__(self, information: Floats) -> None:
        self.root = np.sqrt(information)
        self.inverse = np.divide(1, self.root, out=np.zeros(len(information)), where=self.root > 0)

    def size(self, x: Floats, b: Floats) -> float:
        """What the terms of b - N x amount to."""
        return max(_largest(x, self.root), _largest(b, self.inverse)) or 1.0


def backward_error(
    system: System, scale: Scale, chains: Iterable[int], X: Floats, B: Floats
) -> float:
    """Of the rows of X as solutions for those of B. Their sum serves for all, in one product."""
    shares = np.array([1 / scale.size(x, b) for x, b in zip(X, B, strict=True)])
    shares /= np.sqrt(1 + np.arange(len(X)))  # or errors in their largest elements could cancel
    x, b = np.einsum("k,ki->i", shares, X), np.einsum("k,ki->i", shares, B)
    b -= multiply(system.layout, system.tiles, x[:, None])[:, 0]
    return imbalance(system.layout, scale, chains, x, b)


def imbalance(layout: Layout, scale: Scale, chains: Iterable[int], x: Floats, r: Floats) -> float:
    """The backward error, for x and its residual r divided by their size. NaN if they hold one."""
    if not chains:
        return _largest(r, scale.inverse)
    y, plain, errors = probe_noise(len(x)) * scale.inverse, scale.inverse.copy(), []
    for c in chains:
        groups = *layout.chains[c], c
        start, inputs, states = (layout.offsets[g] for g in groups)
        errors.append(_follow_links(layout.links(c), start, inputs, states, scale.root, x, y))
        for g in groups:
            plain[layout.span(g)] = 0
    errors.append(_largest(r, plain))
    chained = plain == 0
    # x obeys the links only to within the size of all terms, which may be far more than its own.
    for test, least in (x * chained, 1.0), (y * chained, 0.0):
        with np.errstate(over="ignore", invalid="ignore"):
            scaled = test * scale.root
        length = inner(scaled, scaled, NO_WEIGHTS) ** 0.5
        if 0 < length < np.inf:  # y overflows in a chain that grows fast
            errors.append(abs(inner(test, r, NO_WEIGHTS)) / max(length, least))
    return float(np.max(errors))


@kernel
def _largest(vector: Floats1D, factors: Floats1D) -> float:
    """max |vector factors|, or NaN if that holds one."""
    largest = total = 0.0
    for i in range(len(vector)):
        size = abs(vector[i] * factors[i])
        largest, total = max(largest, size), total + size
    return largest if total == total else total


@kernel
def _follow_links(
    links: Floats3D,
    start: int,
    inputs: int,
    states: int,
    root: Floats1D,
    x: Floats1D,
    y: Out[Floats1D],
) -> float:
    """Set the states of y to T state + B input, and return how far those of x are from that."""
    count, n, width = links.shape
    worst = 0.0
    for i in range(count):
        old, free = states + (i - 1) * n if i else start, inputs + (i - 1) * (width - n) - n
        for r in range(n):
            right = terms = pushed = 0.0
            for c in range(width if i else n):
                at = (old if c < n else free) + c
                right += links[i, r, c] * x[at]
                terms += abs(links[i, r, c] * x[at])
                pushed += links[i, r, c] * y[at]
            at = states + i * n + r
            y[at] = pushed
            worst = max(worst, abs(x[at] - right) * root[at] / (1 + terms * root[at]))
    return worst

"""The information on each stored variable: the diagonal by which N is equilibrated.

Rank and rounding are judged against it, so that nothing depends on units.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Floats1D, Floats2D, Floats3D, Out
from blocknorm.compiled.vector import LANES, add, load_part, nonzero, splat, total
from blocknorm.model.layout import Layout
from blocknorm.model.system import System


def information_diagonal(system: System) -> Floats:
    """N's diagonal. It stays zero only for a variable that moves no observation.

    Where it is zero in a chain, the information on the states that follow stands in.
    """
    layout, information = system.layout, system.diagonal.copy()
    for c, (start, _) in layout.chains.items():
        information[layout.span(start)] += information[layout.span(c)][: layout.sizes[c]]
    if not layout.chains or has_no_zero(information):
        return information
    for c, (start, inputs) in layout.chains.items():
        states, first, driving = (information[layout.span(g)] for g in (c, start, inputs))
        if not (first.all() and driving.all()):
            links = layout.links(c)
            n, width = links.shape[1:]
            _look_ahead(links, states, driving, np.zeros((n, n)), np.empty((n, width)))
            states[~np.isfinite(states)] = driving[~np.isfinite(driving)] = 1.0
            first[first == 0] = states[:n][first == 0]
    return information


def positive(layout: Layout, information: Floats) -> Floats:
    """With a stand-in for each zero, so that it can be divided by.

    An unobserved state takes the more of what later data and what the links before it tell, which
    keeps its unit.
    """
    filled = information.copy()
    for c, own in () if has_no_zero(filled) else layout.chains.items():
        start, inputs, states = (filled[layout.span(g)] for g in (*own, c))
        links, ahead = layout.links(c), states.copy()
        n, width = links.shape[1:]
        _look_ahead(links, ahead, inputs.copy(), np.zeros((n, n)), np.empty((n, width)))
        _look_back(links, start, inputs, states, np.zeros((n, n)), np.empty((n, width)))
        np.fmax(states, ahead, out=states)
    filled[~(filled > 0) | np.isinf(filled)] = 1.0
    return filled


@kernel
def has_no_zero(information: Floats1D) -> bool:
    found = splat(0.0)
    for j in range(0, len(information), LANES):
        values = load_part(information, j, len(information) - j)
        found = add(found, nonzero(values))
    return total(found) == len(information)


def link_information(layout: Layout, c: int, G: Floats, information: Floats) -> Floats:
    """The information on each link's old state and input: their own, and the next state's."""
    count, n, both = G.shape
    start, inputs, states = (information[layout.span(g)] for g in (*layout.chains[c], c))
    own = np.einsum("irc,ir->ic", G**2, states.reshape(count, n))
    own[:, :n] += np.append(start, states[:-n]).reshape(count, n)
    own[1:, n:] += inputs.reshape(count - 1, both - n)
    return own


@kernel
def _look_ahead(
    links: Floats3D,
    states: Out[Floats1D],
    inputs: Out[Floats1D],
    G: Out[Floats2D],
    product: Out[Floats2D],
) -> None:
    """Fill zeros from G[i] = diag(states[i]) + T' G[i+1] T, which fades where there are data."""
    count, n, width = links.shape
    for i in range(count - 1, -1, -1):
        observed = False
        for r in range(n):
            observed |= states[i * n + r] > 0
        for r in range(n):
            for c in range(n):
                G[r, c] *= 0.25 if observed else 1.0
            G[r, r] += states[i * n + r]
            if states[i * n + r] == 0:
                states[i * n + r] = G[r, r]
        for r in range(n):
            for c in range(width):
                product[r, c] = 0.0
                for k in range(n):
                    product[r, c] += G[r, k] * links[i, k, c]
        for r in range(width if i else 0):
            for c in range(n) if r < n else range(r, r + 1):
                value = 0.0
                for k in range(n):
                    value += links[i, k, r] * product[k, c]
                if r < n:
                    G[r, c] = value
                elif inputs[(i - 1) * (width - n) + r - n] == 0:
                    inputs[(i - 1) * (width - n) + r - n] = value


@kernel
def _look_back(
    links: Floats3D,
    start: Floats1D,
    inputs: Floats1D,
    states: Out[Floats1D],
    P: Out[Floats2D],
    product: Out[Floats2D],
) -> None:
    """Fill zeros from P[i] = T P[i-1] T' + B diag(1 / inputs) B', which begins anew at data."""
    count, n, width = links.shape
    for i in range(count):
        for r in range(n):
            known = start[r] if i == 0 else states[(i - 1) * n + r]
            if known > 0 and not 0.999 < known * P[r, r] < 1.001:  # it was not filled from P
                for c in range(n):
                    P[r, c] = P[c, r] = 0.0
                P[r, r] = 1 / known
        for r in range(n):
            for c in range(width):
                product[r, c] = 0.0
                for k in range(n if c < n else 0):
                    product[r, c] += links[i, r, k] * P[k, c]
                if c >= n and i and inputs[(i - 1) * (width - n) + c - n] > 0:
                    product[r, c] = links[i, r, c] / inputs[(i - 1) * (width - n) + c - n]
        for r in range(n):
            for c in range(n):
                P[r, c] = 0.0
                for k in range(width):
                    P[r, c] += product[r, k] * links[i, c, k]
            if states[i * n + r] == 0 and P[r, r] > 0:
                states[i * n + r] = 1 / P[r, r]


def probe_noise(length: int) -> Floats:
    """The same random numbers on every run."""
    return _first_noise()[:length] if length <= 2**15 else _draw(length)


def _draw(length: int) -> Floats:
    return np.random.default_rng(0).random(length) - 0.5


@lru_cache(1)
def _first_noise() -> Floats:
    return _draw(2**15)

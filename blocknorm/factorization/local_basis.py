"""Unknowns for a chain, each of which moves only a few neighbouring states.

A unit of one input sets the state in motion for ever. But the next few inputs can usually bring it
back to rest, and that whole manoeuvre is a trajectory of the chain which is zero elsewhere. There
is one for each component of each input and of the start. They are the columns of E in

    (start, inputs, states) = E y

The rows of the start and the inputs form a unit triangle, so E is a basis whatever the links are.
For an orbit, y is the positions at the pulses, but for a rotation. For a random walk it is the
states. What no input can undo, such as a constant force, runs to the end of the chain.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from blocknorm.compiled.jit import Floats, Ints, kernel, routine
from blocknorm.errors import PlanError
from blocknorm.model.layout import Layout

_DEPENDENT, _AT_REST = 1e-7, 1e-13  # in equilibrated rows and columns
_DENSE = 64  # times the elements that a chain usually needs


def local_basis(
    layout: Layout, chains: Sequence[int], variables: Ints
) -> tuple[sp.csc_array, Ints]:
    """E for some stored variables, which include these chains. Other unknowns stay as they are.

    The columns of the chains come first. Also return each variable's level, which is 0 in the
    chains and then rises with the columns.
    """
    number, level = np.full(layout.length, -1), np.arange(1, len(variables) + 1)
    number[variables] = np.arange(len(variables))
    driving = number[layout.positions({g for c in chains for g in layout.chains[c]})]
    level[driving] = level[number[layout.positions(chains)]] = 0
    unknowns, driven = np.append(driving, np.flatnonzero(level)), defaultdict(list)
    row, column = number.astype(np.int32), np.zeros(layout.length, np.int32)
    column[variables[unknowns]] = np.arange(len(unknowns))
    parts = [(unknowns.astype(np.int32), column[variables[unknowns]], np.ones(len(unknowns)))]
    for c in chains:
        driven[layout.chains[c].inputs].append(c)
    parts += [_family(layout, family, row, column) for family in driven.values()]
    rows, cols, values = map(np.concatenate, zip(*parts, strict=True))
    E = sp.coo_array((values, (rows, cols)), shape=(len(variables), len(unknowns)))
    E.has_canonical_format = True  # no element repeats, and their order does not matter
    return E.tocsc(), level


def _family(
    layout: Layout, chains: Sequence[int], row: Ints, column: Ints
) -> tuple[Ints, Ints, Floats]:
    """E but for its unit diagonal. Chains that share their inputs are steered as one."""
    inputs, count = layout.chains[chains[0]].inputs, layout.counts[chains[0]]
    states = np.hstack([layout.positions([c]).reshape(count, -1) for c in chains])
    (_, n), p, first = states.shape, layout.sizes[inputs], 0
    links = np.zeros((count, n, n + p))
    for c in chains:
        own, size = slice(first, first := first + layout.sizes[c]), layout.sizes[c]
        links[:, own, own], links[:, own, n:] = np.split(layout.links(c), [size], axis=2)
    copied = layout.positions(layout.chains[c].start for c in chains)
    starts = np.unique(copied)
    initial, widest = 1.0 * (copied[:, None] == starts), max(len(starts), p)

    width, usual = (n + 1) * p + widest, count * (n + p) * (2 * p + 1)
    work = np.empty((2, n, widest)), np.empty((3, n + 1, width)), np.empty((width, widest))
    for room in usual * np.array([1, 4, 16, _DENSE]) + 2**16:
        rows, cols, values = *np.empty((2, room), np.int32), np.empty(room)
        made = _trajectories(links, initial, *work, np.empty(n, np.int64), rows, cols, values)
        if made >= 0:
            driving = layout.positions([inputs])
            return (
                row[np.append(states, driving)].take(rows[:made]),
                column[np.append(starts, driving)].take(cols[:made]),
                values[:made],
            )
    raise PlanError(
        f"the chain {layout.groups[chains[0]].name!r} has no sparse form: too many of its inputs "
        "move the state in a direction that the following inputs barely reach, so their effect "
        "cannot be undone. Sweep it instead, as 'auto' does"
    )


@kernel
def _trajectories(
    links: Floats,
    initial: Floats,
    S: Floats,
    work: Floats,
    V: Floats,
    pivots: Ints,
    rows: Ints,
    cols: Ints,
    values: Floats,
) -> int:
    """List the elements of E, and return their number, or -1 if there is no room.

    Rows count the states and then the inputs; columns count the start and then the inputs.
    """
    count, n, both = links.shape
    p, made = both - n, 0
    for origin in range(count):
        k, first = (p, initial.shape[1] + (origin - 1) * p) if origin else (initial.shape[1], 0)
        for r in range(n):
            for c in range(k):
                S[0, r, c] = links[origin, r, n + c] if origin else initial[r, c]
        i, step, steps, moving = origin, 0, 0, True
        while moving:
            if made + both * k > len(values):
                return -1
            moving = False
            for r in range(n):
                for c in range(k):
                    rows[made], cols[made], values[made] = i * n + r, first + c, S[0, r, c]
                    moving, made = moving | (S[0, r, c] != 0), made + (S[0, r, c] != 0)
            if not moving or i + 1 == count:
                break
            if step == steps:
                step, steps = 0, _steer(links, i, k, S, work, V, pivots)
            for j in range(p):
                for c in range(k):
                    value = V[step * p + j, c]
                    rows[made], cols[made], values[made] = count * n + i * p + j, first + c, value
                    made += value != 0
            i, step = i + 1, step + 1
            for c in range(k):
                at_rest = step == steps and V[len(V) - 1, c] == 1
                for r in range(n):
                    value = 0.0
                    for j in range(0 if at_rest else both):
                        value += links[i, r, j] * (
                            S[0, j, c] if j < n else V[step * p + j - both, c]
                        )
                    S[1, r, c] = value
                for r in range(n):
                    S[0, r, c] = S[1, r, c]
    return made


@routine
def _steer(links: Floats, i: int, k: int, S: Floats, work: Floats, V: Floats, pivots: Ints) -> int:
    """Inputs V that take the k states S from link i to rest in the fewest steps; return those.

    After h steps the state is T..T S + [T..B, ..., B] V. Where no V makes that zero, V undoes what
    it can. The last row of V marks the columns that come to rest.
    """
    count, n, both = links.shape
    p, steps = both - n, 0
    for r in range(n):
        for c in range(k):
            work[0, r, c] = S[0, r, c]
        work[2, r, 0] = 0.0  # how large this row of the second term would be without cancellation
    while steps < min(n + 1, count - 1 - i):
        width, steps = k + steps * p, steps + 1
        for r in range(n):
            size = 0.0
            for c in range(width):
                work[1, r, c] = 0.0
            for j in range(n):
                t = links[i + steps, r, j]
                size += abs(t) * work[2, j, 0]
                for c in range(width):
                    work[1, r, c] += t * work[0, j, c]
            for c in range(p):
                work[1, r, width + c] = links[i + steps, r, n + c]
                size = max(size, abs(work[1, r, width + c]))
            work[2, r, 1] = size
        for r in range(n):
            work[2, r, 0] = work[2, r, 1]
            scale = 1 / work[2, r, 0] if work[2, r, 0] else 1.0
            for c in range(width + p):
                work[0, r, c] = work[1, r, c]
                work[1, r, c] *= scale
        if _cancel(work, n, k, width + p, V, pivots):
            break
    return steps


@routine
def _cancel(work: Floats, n: int, k: int, width: int, V: Floats, pivots: Ints) -> bool:
    """Solve t + R V = 0 for work[1] = [t R] by Gauss-Jordan, using the earliest columns of R."""
    for c in range(width):
        work[1, n, c] = 0.0
        for r in range(n):
            work[1, n, c] = max(work[1, n, c], abs(work[1, r, c]) * (work[2, r, 0] > 0))
    for r in range(n):
        pivots[r] = -1
    for c in range(k, width):
        row, best = -1, _DEPENDENT * work[1, n, c]
        for r in range(n):
            if pivots[r] < 0 and abs(work[1, r, c]) > best:
                row, best = r, abs(work[1, r, c])
        for j in range(k):
            V[c - k, j] = 0.0
        if row >= 0:
            pivots[row], reciprocal = c, 1 / work[1, row, c]
            for r in range(n):
                multiplier = work[1, r, c] * reciprocal
                for j in range(width if r != row else 0):
                    work[1, r, j] -= multiplier * work[1, row, j]
    solved = True
    for c in range(k):
        at_rest = True
        for r in range(n):
            if pivots[r] >= 0:
                V[pivots[r] - k, c] = -work[1, r, c] / work[1, r, pivots[r]]
            else:
                at_rest &= abs(work[1, r, c]) <= _AT_REST * work[1, n, c] * (work[2, r, 0] > 0)
        V[len(V) - 1, c], solved = at_rest, solved & at_rest
    return solved

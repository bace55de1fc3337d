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

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from blocknorm.arrays import Floats, Ints, Records, record
from blocknorm.compiled.kernel import kernel, routine
from blocknorm.compiled.signature import Floats1D, Floats2D, Floats3D, Ints1D, Ints2D, Out
from blocknorm.model.layout import OFFSET, SIZE, Layout

_DEPENDENT, _AT_REST = 1e-7, 1e-13  # in equilibrated rows and columns
TERM = record(
    "at",  # where its values start
    "step height width "  # from one of their rows to the next, and its shape
    "source target",  # the positions of its block of states or inputs, and of its block of y
)
Terms = Annotated[Records, TERM, 1]


class LocalBasis(NamedTuple):
    """The blocks of E that are not zero, but for those of the starts, which stay as they are."""

    groups: dict[int, None]  # the states and the inputs
    terms: Records
    values: Floats

    @staticmethod
    def joined(bases: Sequence[LocalBasis]) -> LocalBasis:
        terms = np.concatenate([each.terms.view(np.uint8) for each in bases]).view(TERM)
        starts = np.cumsum([0, *(len(each.values) for each in bases[:-1])])
        terms["at"] += starts.repeat([len(each.terms) for each in bases])
        groups = {g: None for each in bases for g in each.groups}
        return LocalBasis(groups, terms, np.concatenate([each.values for each in bases]))

    def multiply(self, layout: Layout, X: Floats, *, transposed: bool) -> None:
        """Turn each row x of X into E x or E'x. The places of the states in y are zero."""
        old = np.array(X, order="C")
        for g in self.groups:
            X[:, layout.span(g)] = 0
        _add_products(self.terms, self.values, old, X, transposed)

    def elements(self) -> tuple[Ints, Ints, Floats]:
        """The rows, the columns and the values of those that are not zero."""
        room = int(self.terms["height"].astype(np.int64) @ self.terms["width"])
        rows, cols, values = *np.empty((2, room), np.int64), np.empty(room)
        count = _list_elements(self.terms, self.values, rows, cols, values)
        return rows[:count], cols[:count], values[:count]


def local_basis(layout: Layout, inputs: int, slack: int = 1) -> LocalBasis | None:
    """For all chains of these inputs, which are steered as one.

    There is none if manoeuvres take `slack` times as many links as the state could need.
    """
    chains = [c for c, parts in layout.chains.items() if parts.inputs == inputs]
    rows, n = _places(layout, chains)
    columns, k = _places(layout, [layout.chains[c].start for c in chains])
    count, p = layout.counts[chains[0]], layout.sizes[inputs]
    links, initial = np.zeros((count, n, n + p)), np.zeros((n, k))
    for c, own in rows.items():
        size = layout.sizes[c]
        links[:, own, own], links[:, own, n:] = np.split(layout.links(c), [size], axis=2)
        initial[own, columns[layout.chains[c].start]] = np.eye(size)

    widest, usual = max(k, p), count * (n // p + 2)
    width, most = (n + 1) * p + widest, slack * (count * (2 * n + 4) + 512)
    work = np.empty((2, n, widest)), np.empty((3, n + 1, width)), np.empty((width, widest))
    for room in usual, most:
        at, blocks = np.empty((room, 3), np.int64), np.zeros((room, n + p, widest))
        made = _trajectories(links, initial, *work, np.empty(n, np.int64), at, blocks)
        if made >= 0:
            rows[inputs] = slice(n, n + p)
            columns[inputs] = slice(0, p)
            down, across = (
                np.array([(g, s.start) for g, s in each.items()], np.int64)
                for each in (rows, columns)
            )
            terms = np.empty(made * len(down) * max(len(across) - 1, 1), TERM)
            count = _list_terms(layout.extents, down, across, at[:made], n + p, widest, terms)
            return LocalBasis(dict.fromkeys(rows), terms[:count], blocks[:made].ravel())
    return None


def _places(layout: Layout, groups: Sequence[int]) -> tuple[dict[int, slice], int]:
    """Of one block of each group side by side, and their length."""
    places, end = {}, 0
    for g in dict.fromkeys(groups):
        places[g] = slice(end, end + layout.sizes[g])
        end += layout.sizes[g]
    return places, end


@kernel
def _list_terms(
    extents: Ints2D,
    down: Ints2D,
    across: Ints2D,
    at: Ints2D,
    height: int,
    width: int,
    terms: Out[Terms],
) -> int:
    """`down` and `across` have the groups on the sides of a block, and where each starts in it.

    In both, the inputs come last. Return the number of terms.
    """
    count, inputs, starts = 0, down[len(down) - 1, 0], len(across) - 1
    for k in range(len(at)):
        link, origin, moving = at[k, 0], at[k, 1], at[k, 2]
        for i in range(0 if moving else len(down) - 1, len(down) if link else len(down) - 1):
            for j in range(starts if origin else 0, starts + 1 if origin else starts):
                term, g, h = terms[count], down[i, 0], across[j, 0]
                term.at, term.step = (k * height + down[i, 1]) * width + across[j, 1], width
                term.height, term.width = extents[SIZE, g], extents[SIZE, h]
                term.source = extents[OFFSET, g] + (link - (g == inputs)) * term.height
                term.target = extents[OFFSET, h] + (origin - (h == inputs)) * term.width
                count += 1
    return count


@kernel
def _add_products(
    terms: Terms, E: Floats1D, X: Floats2D, out: Out[Floats2D], transposed: bool
) -> None:
    for term in terms:
        at, step, source, target = term.at, term.step, term.source, term.target
        for k in range(len(X)):
            if transposed:
                for c in range(term.width):
                    value = 0.0
                    for r in range(term.height):
                        value += E[at + r * step + c] * X[k, source + r]
                    out[k, target + c] += value
            else:
                for r in range(term.height):
                    value = 0.0
                    for c in range(term.width):
                        value += E[at + r * step + c] * X[k, target + c]
                    out[k, source + r] += value


@kernel
def _list_elements(
    terms: Terms, E: Floats1D, rows: Out[Ints1D], cols: Out[Ints1D], values: Out[Floats1D]
) -> int:
    count = 0
    for term in terms:
        for r in range(term.height):
            for c in range(term.width):
                rows[count], cols[count] = term.source + r, term.target + c
                values[count] = E[term.at + r * term.step + c]
                count += values[count] != 0
    return count


@kernel
def _trajectories(
    links: Floats3D,
    initial: Floats2D,
    S: Out[Floats3D],
    work: Out[Floats3D],
    V: Out[Floats2D],
    pivots: Out[Ints1D],
    at: Out[Ints2D],
    blocks: Out[Floats3D],
) -> int:
    """List the blocks of E, and return their number, or -1 if there is no room.

    A block has a state above the input that made it. `at` gets its link, the link at which its
    manoeuvre began, and whether the state is still moving.
    """
    count, n, both = links.shape
    p, made = both - n, 0
    for origin in range(count):
        k = p if origin else initial.shape[1]
        i, step, steps, moving = origin, 0, 0, True
        while moving and i < count:
            if made == len(at):
                return -1
            if i > origin and step == steps:
                step, steps = 0, _steer(links, i - 1, k, S, work, V, pivots)
            block, moving = blocks[made], False
            for c in range(k):
                for j in range(p):
                    block[n + j, c] = V[step * p + j, c] if i > origin else 1.0 * (j == c)
                at_rest = i > origin and step + 1 == steps and V[len(V) - 1, c] == 1
                for r in range(n):
                    value = initial[r, c] if i == 0 else 0.0
                    for j in range(0 if i > origin else n, 0 if at_rest or i == 0 else both):
                        value += links[i, r, j] * (S[0, j, c] if j < n else block[j, c])
                    block[r, c], moving = value, moving | (value != 0)
                for r in range(n):
                    S[0, r, c] = block[r, c]
            at[made, 0], at[made, 1], at[made, 2] = i, origin, moving
            step += i > origin
            made, i = made + 1, i + 1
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

"""An earlier factor, corrected for equations that differ from its own in a few rows.

The difference of the two matrices is W S W', for a few columns W and signs S. With Y = Q W, and
W'Y = H H', Woodbury's formula gives the new inverse as

    Q - Y inv(S + W'Y) Y'

The eigenvalues of I + H'S H tell how many times the information on some combination of parameters
has grown. One near zero is a new rank defect, and a huge one cancels. Nothing is decided here about
such equations: whenever there is doubt, the caller factors anew.
"""

from __future__ import annotations

import math
from collections import Counter
from functools import partial

import numpy as np

from blocknorm.analysis import cost
from blocknorm.analysis.same_structure import group_difference
from blocknorm.arrays import Floats, Ints
from blocknorm.factorization import check
from blocknorm.factorization.direct import DirectFactor
from blocknorm.factorization.factor import needs_refinement
from blocknorm.factorization.information import information_diagonal, positive, probe_noise
from blocknorm.factorization.inverse import Answer, Inverse
from blocknorm.factorization.low_rank import LowRank
from blocknorm.factorization.selected_cofactors import SelectedCofactors
from blocknorm.factorization.tolerances import DOUBT, HALF_LOST, SLIGHT, STABLE, UNCHANGED
from blocknorm.model.arithmetic import spread
from blocknorm.model.rows import Rows
from blocknorm.model.system import System
from blocknorm.model.tiles import Tiles, multiply, to_sparse

_MOST = 600  # variables that the edits touch; their part of the difference is held dense
_FEW = 12  # columns of W that are always worth a try


class Edited(LowRank):
    """Its N has other tiles than the factor's."""

    def cofactor_tiles(self) -> list[Tiles]:
        layout, found = self.system.layout, []
        known = SelectedCofactors(layout, self.inner.cofactor_tiles())
        for each in self.system.tiles:
            if (each.height, each.width) == (layout.sizes[each.a], layout.sizes[each.b]):
                Q = known.blocks(each.a, each.rows, each.b, each.cols)
            else:
                Q = known.elements(*each.positions(layout))
            new, (i, j) = np.isnan(Q), each.positions(layout)
            Q[new] = self.inner.elements(i[new], j[new])
            found.append(self._corrected(each._replace(values=Q)))
        return found

    def sparse_part(self) -> Inverse:
        return self

    def row_forms(self, rows: Rows) -> float:
        return 0.0

    def factored(self) -> Inverse:
        return self


def edited(direct: DirectFactor, system: System) -> Answer | None:
    """The answer for `system` from the factor of similar equations; None if a new one is better."""
    if system.bordered or len(direct.shared) or not _same_variables(direct, system):
        return None
    layout, old = system.layout, direct.system
    information, before = information_diagonal(system), information_diagonal(old)
    root = np.sqrt(positive(layout, np.maximum(information, before)))
    difference = _difference(old, system, root)
    if difference is None or len(difference[2]) > _affordable(direct):
        return None
    at, W, signs = difference

    # The old factor has the solution x + Q change for the new right-hand side.
    x, change = direct.x, system.rhs - old.rhs
    if x is None or np.count_nonzero(change) > np.count_nonzero(change[at]):
        x, change = direct.solve(system.rhs[:, None])[:, 0], 0 * change
    forms = direct.forms(at, np.column_stack([W, change[at]]))
    M = forms[:-1, :-1]
    values, vectors = np.linalg.eigh(M)
    H = vectors * np.sqrt(np.maximum(values, 0))
    ratios = np.linalg.eigvalsh(np.eye(len(M)) + H.T @ (signs[:, None] * H))
    least, most = ratios.min(initial=1), ratios.max(initial=1)
    if least < 1 / SLIGHT or most > SLIGHT:
        return None
    heavier = np.max(information / np.where(before > 0, before, np.inf), initial=1)
    growth = direct.growth * heavier / least
    if growth > (DOUBT if system.facts.unreduced_known else HALF_LOST):
        return None

    G = -np.linalg.inv(np.diag(signs) + (M + M.T) / 2).astype(float)
    forces = change[at] + W @ (G @ (W.T @ x[at] + forms[:-1, -1]))
    x = x + direct.solve_at(at, forces[:, None])[:, 0]
    scale = check.Scale(np.maximum(information, direct.information))
    error = check.backward_error(system, scale, direct.chains, x[None], system.rhs[None])
    if not error <= STABLE / 100 or needs_refinement(direct, x, growth):
        return None
    Y = partial(direct.solve_at, at, W)  # which only cofactors need
    return Answer(Edited(system, direct, Y, G, log_ratio=math.fsum(np.log(ratios))), x, growth)


def _same_variables(direct: DirectFactor, system: System) -> bool:
    old, new = direct.system.layout, system.layout
    if group_difference(old, new) is not None:
        return False
    same_links = old is new or all(np.array_equal(old.links(c), new.links(c)) for c in new.chains)
    return same_links and np.array_equal(direct.untouched, system.untouched())


def _affordable(direct: DirectFactor) -> float:
    """How many substitutions take as long as a new factorisation."""
    return max(_FEW, cost.tape_flops(direct.tape) / max(direct.tape.factor, 1) / 2)


def _difference(old: System, new: System, root: Floats) -> tuple[Ints, Floats, Floats] | None:
    """The variables on which two matrices differ, W on these, and the signs; None if they are many.

    `root` equilibrates them. A random vector shows where they differ.
    """
    layout, added, removed = new.layout, _only_in(new, old), _only_in(old, new)
    probe = (probe_noise(layout.length) / root)[:, None]
    change = multiply(layout, added, probe) - multiply(layout, removed, probe)
    changed = np.abs(change[:, 0]) > UNCHANGED * root
    at = np.flatnonzero(changed)
    if len(at) > _MOST:
        return None
    D = _among(new, added, changed) - _among(new, removed, changed)
    values, vectors = np.linalg.eigh(D / root[at] / root[at, None])
    kept = np.abs(values) > UNCHANGED
    return (
        at,
        root[at, None] * vectors[:, kept] * np.abs(values[kept]) ** 0.5,
        np.sign(values[kept]),
    )


def _only_in(system: System, other: System) -> list[Tiles]:
    """Equations that are derived from others share the very lists that did not change."""
    shared, own = Counter(map(id, other.tiles)), []
    for each in system.tiles:
        shared[id(each)] -= 1
        if shared[id(each)] < 0:
            own.append(each)
    return own


def _among(system: System, tiles: list[Tiles], mask: np.ndarray) -> Floats:
    """The dense matrix of these tiles between the variables under a mask."""
    layout, near = system.layout, []
    for each in tiles:
        down, across = (
            mask[layout.span(g)].reshape(-1, extent) @ np.ones(extent, bool)
            for g, extent in ((each.a, each.height), (each.b, each.width))
        )
        at = np.flatnonzero(down[each.rows])
        at = at[across[each.cols[at]]]
        near.append(Tiles(each.a, each.b, each.rows[at], each.cols[at], each.values[at]))
    N, place, count = to_sparse(layout, near), np.cumsum(mask) - 1, np.count_nonzero(mask)
    own = mask[N.row] & mask[N.col]
    index = place[N.row[own]] * count + place[N.col[own]]
    return spread(index, N.data[own], int(count) ** 2).reshape(count, count)

"""Finding which combinations of parameters the equations leave undetermined.

N + d D is positive definite for a small d and a positive diagonal D, so any plan can factor it.
Inverse iteration with that factor converges on the eigenvectors of N that are nearest to zero, and
x'N x / x'D x tells which of them are null. It always runs on the `auto` plan, so the answer does
not depend on the plan that ran into the defect, and it costs a few sparse solves.

Many defects are not found by iterating on as many vectors. Each leaves one pivot that is made of d
alone. With these variables pinned N is regular, and moving one pin gives one null vector.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from blocknorm.analysis.auto import choose
from blocknorm.analysis.tape import Tape
from blocknorm.arrays import Floats, Ints
from blocknorm.engine.backends import Breakdown
from blocknorm.errors import SingularError
from blocknorm.factorization.conditions.border_matrix import largest_columns
from blocknorm.factorization.direct import DirectFactor, Pivoting, run_tape
from blocknorm.factorization.information import information_diagonal, positive
from blocknorm.factorization.null_space import NullSpace, substituted_root
from blocknorm.factorization.tolerances import (
    HALF_LOST,
    NEGLIGIBLE,
    NULL_FROM_NORMALS,
    NULL_FROM_ROWS,
)
from blocknorm.model import tiles
from blocknorm.model.system import System

FEW, MOST = 8, 512  # combinations that are iterated on: at first, and at the most


class Directions(NamedTuple):
    """Combinations of parameters, as orthonormal columns in equilibrated variables."""

    Y: Floats
    root: Floats  # of the information, as a column: the combinations themselves are Y / root
    factor: DirectFactor  # of N + damping D
    damping: float
    tape: Tape

    @property
    def indefinite(self) -> bool:
        """Then Y is where N is most negative."""
        return self.damping > 1 / HALF_LOST


def refuse_defect(
    system: System, fixed: Ints, C: sp.csr_array | None = None, T: sp.csr_array | None = None
) -> None:
    """Raise a `SingularError` if there is a defect even with the variables `fixed` known.

    So are the functions C y, if given. The user's parameters are then T y.
    """
    layout, exact = system.layout, all(each.rows is not None for each in system.contributions)
    limit = NULL_FROM_ROWS if exact else NULL_FROM_NORMALS
    found = weak_directions(system, fixed, limit)
    if not found.Y.size:
        return
    root, T = found.root[:, 0], sp.eye_array(layout.length) if T is None else T
    if found.indefinite:
        lowest = NullSpace.of(layout, root, T @ (found.Y / found.root))
        words = lowest.in_words(lowest[0])
        raise SingularError(
            "the normal matrix is not positive semi-definite, so it is no sum of observations: "
            f"was too much subtracted from it? It is most negative along {words}"
        )
    if found.Y.shape[1] < FEW and C is None:
        raise NullSpace.of(layout, root, T @ (found.Y / found.root)).error(refinable=exact)

    pins, defect = _vanishing_pivots(found, fixed)
    while True:  # iteration finds those that no pivot stands for
        found = weak_directions(system, np.append(fixed, pins), limit, defect - len(pins), found)
        more = np.setdiff1d(largest_columns(found.Y.T), pins)[: defect - len(pins)]
        if not len(more):
            break
        pins = np.union1d(pins, more)
    moves = sp.csc_array((root[pins], (pins, np.arange(len(pins)))), (layout.length, len(pins)))
    if C is not None and C.nnz:
        moves = moves @ _unseen(found, moves, C)
    if moves.shape[1]:
        combine = partial(_null_vector, found.factor, moves, T)
        raise NullSpace(layout, substituted_root(root, T), moves.shape[1], combine).error(
            refinable=exact
        )


def weak_directions(
    system: System, fixed: Ints, limit: float, most: int = FEW, like: Directions | None = None
) -> Directions:
    """Those along which x'N x / x'D x is below the limit. `like` lends its tape."""
    layout, untouched = system.layout, system.untouched()
    patterns = system.pattern
    tape = like.tape if like else choose(layout, patterns, local=False)[1]
    factor, damping = damped(system, tape, fixed)
    metric = information_diagonal(system)
    if factor.pivoting is not Pivoting.ORTHOGONAL:
        metric = np.maximum(metric, factor.information)
    metric = positive(layout, metric)
    root, tied = np.sqrt(metric)[:, None], np.zeros(layout.length)
    unknowns = layout.unknowns()
    tied[unknowns], tied[fixed] = untouched[unknowns], metric[fixed]

    if not most:
        return Directions(np.empty((layout.length, 0)), root, factor, damping, tape)
    most, width = min(len(unknowns), most), min(len(unknowns), FEW)
    while True:
        Y = np.random.default_rng(0).standard_normal((width, layout.length)).T
        for _ in range(4):
            Y = root * factor.solve(root * Y)
            Y = scipy.linalg.qr(Y, overwrite_a=True, mode="economic", check_finite=False)[0]
        values, vectors = np.linalg.eigh(_energy(system, Y / root, tied))
        # Again among the small ones, which rounding in the large ones has blurred.
        Y = Y @ vectors[:, values < max(values[0], 0) + 1e-6]
        values, vectors = np.linalg.eigh(_energy(system, Y / root, tied))
        count = int(np.sum(values < limit))
        if count < width or width >= most:
            break
        width = min(4 * width, most)
    found = Directions(Y @ vectors[:, :count], root, factor, damping, tape)
    return found._replace(Y=Y @ vectors[:, :1]) if found.indefinite else found


def damped(system: System, tape: Tape, fixed: Ints) -> tuple[DirectFactor, float]:
    """The factor with the least damping that makes it succeed."""
    for damping in NULL_FROM_NORMALS * 100.0 ** np.arange(11):
        for pivoting in Pivoting if tape.stages.swept else [Pivoting.STATIC]:
            try:
                factor = _with_damping(system, tape, pivoting, fixed, damping)
                safest = pivoting is Pivoting.ORTHOGONAL
                if safest or factor.solve_and_probe().growth < 100 / damping + HALF_LOST:
                    return factor, damping
            except Breakdown:
                pass
    raise SingularError("the normal matrix is far from positive definite, or overflows")


def _with_damping(
    system: System, tape: Tape, pivoting: Pivoting, fixed: Ints, damping: float
) -> DirectFactor:
    shares = np.full(system.layout.length, damping)
    shares[fixed] += 1.0
    return run_tape(system, tape, pivoting, damping=shares)


def _vanishing_pivots(found: Directions, fixed: Ints) -> tuple[Ints, int]:
    """The variables whose pivot grows as the damping does, and the defect.

    With 16 times the damping, the determinant gains a factor of 16 for each defect. That is mostly
    in one pivot, but where a null vector is tiny on its last variables, several share it.
    """
    factor, layout = found.factor, found.factor.system.layout
    other = _with_damping(factor.system, factor.tape, factor.pivoting, fixed, 16 * found.damping)
    shares = np.nan_to_num(np.log2(other.pivots() / factor.pivots()) / 4)
    shares[shares > 0.95] = 1.0
    defect = max(round(float(shares.sum())), found.Y.shape[1])
    if factor.pivoting is Pivoting.ORTHOGONAL:  # its states are not the stored ones
        shares[layout.positions(layout.chains)] = 0
    pins = np.argsort(-shares, kind="stable")[:defect]
    return np.sort(pins[shares[pins] > 0.25]), defect


def _unseen(found: Directions, moves: sp.csc_array, C: sp.csr_array) -> sp.csc_array:
    """A basis of the combinations of these moves of the pins that leave C y as it is."""
    rows = C.T.toarray()
    rows /= np.linalg.norm(rows / found.root, axis=0)
    R, order = scipy.linalg.qr((moves.T @ found.factor.solve(rows)).T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(R.diagonal()) > NEGLIGIBLE)
    others = -scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:])
    return sp.vstack([sp.csr_array(others), sp.eye_array(len(order) - rank)], "csr")[
        order.argsort()
    ]


def _null_vector(factor: DirectFactor, moves: sp.sparray, T: sp.sparray, factors: Floats) -> Floats:
    system, y = factor.system, factor.solve((moves @ factors)[:, None])
    y -= factor.solve(tiles.multiply(system.layout, system.tiles, y))  # what the damping bent
    return T @ y[:, 0]


def _energy(system: System, X: Floats, tied: Floats) -> Floats:
    """X'(N + diag(tied)) X"""
    energy = X.T @ (tied[:, None] * X)
    for each in system.contributions:
        if each.rows is None:
            energy += X.T @ tiles.multiply(system.layout, each.tiles, X)
        else:
            AX = each.rows.multiply(system.layout, X)
            energy += AX.T @ AX
    return energy

"""Finding which combinations of parameters the equations leave undetermined.

N + d D is positive definite for a small d and a positive diagonal D, so any plan can factor it.
Inverse iteration with that factor converges on the eigenvectors of N that are nearest to zero, and
x'N x / x'D x tells which of them are null. It always runs on the `auto` plan, so the answer does
not depend on the plan that ran into the defect, and it costs a few sparse solves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg

from blocknorm.analysis.auto import choose
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.engine.backends import Breakdown
from blocknorm.errors import SingularError
from blocknorm.factorization.factorization import Factorization, Pivoting
from blocknorm.factorization.information import information_diagonal
from blocknorm.model import tiles
from blocknorm.model.layout import Layout
from blocknorm.model.system import System

# Null is what rounding cannot tell from zero. Rows give x'N x far more exactly than N does.
NULL_FROM_ROWS, NULL_FROM_NORMALS = 2e-15, 1e-13
MOST = 512  # combinations that are looked for


class Directions(NamedTuple):
    """Combinations of parameters, as orthonormal columns in equilibrated variables."""

    Y: Floats
    root: Floats  # of the information, as a column: the combinations themselves are Y / root
    indefinite: bool = False  # then Y is where N is most negative


def refuse_defect(system: System, fixed: Ints) -> None:
    """Raise a `SingularError` if there is a defect even with the variables `fixed` known."""
    exact = all(each.rows is not None for each in system.contributions)
    found = weak_directions(system, fixed, NULL_FROM_ROWS if exact else NULL_FROM_NORMALS)
    if found.Y.shape[1]:
        raise singular_error(system.layout, found, refinable=exact)


def weak_directions(system: System, fixed: Ints, limit: float) -> Directions:
    """Those along which x'N x / x'D x is below the limit."""
    layout, untouched = system.layout, system.untouched()
    factorization, damping = _damped(system, fixed)
    metric = np.maximum(
        information_diagonal(system),
        0 if factorization.pivoting is Pivoting.ORTHOGONAL else factorization.information,
    )
    metric[metric == 0] = 1.0
    root, tied = np.sqrt(metric)[:, None], np.zeros(layout.length)
    unknowns = layout.unknowns()
    tied[unknowns], tied[fixed] = untouched[unknowns], metric[fixed]

    most, width = min(len(unknowns), MOST), min(len(unknowns), 8)
    while True:
        Y = np.random.default_rng(0).standard_normal((layout.length, width))
        for _ in range(4):
            Y = np.linalg.qr(root * factorization.solve(root * Y))[0]
        values, vectors = np.linalg.eigh(_energy(system, Y / root, tied))
        # Again among the small ones, which rounding in the large ones has blurred.
        Y = Y @ vectors[:, values < max(values[0], 0) + 1e-6]
        values, vectors = np.linalg.eigh(_energy(system, Y / root, tied))
        count = int(np.sum(values < limit))
        if count < width or width == most:
            break
        width = min(4 * width, most)
    if damping > 1e-8:
        return Directions(Y @ vectors[:, :1], root, indefinite=True)
    return Directions(Y @ vectors[:, :count], root)


def singular_error(layout: Layout, found: Directions, *, refinable: bool) -> SingularError:
    """It is `refinable` if the rows are kept, and were not used for the solve."""
    combinations, text = _combinations(layout, found.Y, found.root)
    if found.indefinite:
        return SingularError(
            "the normal matrix is not positive semi-definite, so it is no sum of observations: "
            f"was too much subtracted from it? It is most negative along {text[0]}"
        )
    defect = len(text)
    shown = [f"\n  {k}. {line}" for k, line in enumerate(text[:8], 1)] + ["\n  ..."] * (defect > 8)
    hint = " If the problem is merely ill-conditioned, refine=True solves it from the rows."
    return SingularError(
        f"the equations have a rank defect of {'at least ' * (defect >= MOST)}{defect}, "
        f"to working precision. Undetermined:{''.join(shown)}\n"
        "Add observations or constraints on these parameters, or fix some of them."
        + hint
        * refinable,
        combinations=combinations,
    )


def _damped(system: System, fixed: Ints) -> tuple[Factorization, float]:
    """The factorisation with the least damping that makes it succeed."""
    tape = choose(system.layout, [each.pattern() for each in system.tiles])[1]
    for damping in np.logspace(-13, 7, 11):
        share = np.full(system.layout.length, damping)
        share[fixed] += 1.0
        for pivoting in Pivoting if tape.stages.swept else [Pivoting.STATIC]:
            try:
                factorization = Factorization(system, tape, pivoting=pivoting, damping=share)
                if (
                    pivoting is Pivoting.ORTHOGONAL
                    or factorization.solve_and_probe()[1] < 100 / damping + 1e8
                ):
                    return factorization, damping
            except Breakdown:
                pass
    raise SingularError("the normal matrix is far from positive definite, or overflows")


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


def _combinations(layout: Layout, Y: Floats, root: Floats) -> tuple[tuple[dict, ...], list[str]]:
    """A basis of a scaled null space in which each vector has a parameter to itself, in words too.

    In such a basis, defects in separate parts of a network come apart.
    """
    unknowns = layout.unknowns()
    Y, root = Y[unknowns], root[unknowns]
    own = np.sort(scipy.linalg.qr(Y.T, mode="r", pivoting=True)[1][: Y.shape[1]])
    Y = np.linalg.solve(Y[own].T, Y.T)
    combinations, lines = [], []
    for y in Y:
        x = np.zeros(layout.length)
        x[unknowns] = np.where(np.abs(y) > 1e-7 * np.abs(y).max(), y / root[:, 0], 0.0)
        x /= np.abs(x).max() * np.sign(x[np.flatnonzero(x)[0]])
        involved = [g for g in range(len(layout.groups)) if x[layout.span(g)].any()]
        groups = [layout.groups[g] for g in involved]
        parts = [x[layout.span(g)].reshape(layout.groups[g].shape) for g in involved]
        combinations.append({group.name: part for group, part in zip(groups, parts, strict=True)})
        opposed = len(parts) == 2 and (parts[0] >= 0).all() and (parts[1] <= 0).all()
        words = [_in_words(layout, g, x) for g in involved[:6]] + ["..."] * (len(involved) > 6)
        lines.append((" against " if opposed else " with ").join(words))
    return tuple(combinations), lines


def _in_words(layout: Layout, g: int, x: Floats) -> str:
    part = x[layout.span(g)]
    involved = layout.offsets[g] + np.flatnonzero(part)
    names = ", ".join(layout.describe(position) for position in involved[:8])
    if len(involved) <= 8:
        return names
    share = "all" if len(involved) == len(part) else f"{len(involved)} of the"
    first = ", ".join(layout.describe(position) for position in involved[:3])
    return f"{share} {len(part)} parameters of {layout.groups[g].name!r} ({first}, ...)"

"""A reduction that border rows take part in.

With the kept parameters x held, the eliminated ones leave each row some freedom. So the rows pass
on as observations of x with a larger variance, and as exact conditions where no freedom is left. In
the terms of `factorization/conditions/bordered.py`, v'Pv gains -sum(signs (J'(W'y - c))**2), where
y is the pinned solution, which is linear in x.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from blocknorm.compiled.jit import Floats
from blocknorm.factorization.conditions.bordered import Bordered
from blocknorm.factorization.conditions.conditioned import Conditioned
from blocknorm.factorization.factorization import Factorization
from blocknorm.model.arithmetic import summed
from blocknorm.model.assembly import assemble
from blocknorm.model.border_rows import rows_over, with_dense_apart
from blocknorm.model.facts import CONSTRAINED, OBSERVED
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows
from blocknorm.model.system import Contribution, System


def with_border(bordered: Bordered, schur: Contribution, new: Layout) -> list[Contribution]:
    """The reduced equations, from those of the pinned inner system."""
    W, prepared = bordered.W.toarray(), bordered.prepared
    A, l = bordered.inner.reduce_columns(W), bordered.values - W.T @ bordered.pinned_solution

    def combined(J: Floats, *, exact: bool = False) -> Rows:
        C = J.T @ A
        C[np.abs(C) < 1e-14 * (np.abs(J.T) @ np.abs(A))] = 0
        return rows_over(new, C, J.T @ l, exact=exact)

    adding, exact = (
        combined(bordered.J[:, bordered.signs < 0]),
        combined(bordered.passed, exact=True),
    )
    facts = OBSERVED._replace(role=schur.facts.role)
    offset, count = bordered.functions.offset, prepared.system.count
    schur = replace(
        schur,
        lpl=None if schur.lpl is None else schur.lpl + float(offset @ offset),
        count=None
        if count is None
        else count - prepared.repeated - len(adding.misclosure) - len(exact.misclosure),
    )
    parts = [assemble(new, exact, None, CONSTRAINED)] if len(exact.misclosure) else []
    if (bordered.signs < 0).all() and adding.columns:
        return [schur, assemble(new, with_dense_apart(adding), None, facts), *parts]
    pins = assemble(new, combined(bordered.J[:, bordered.signs > 0]), None, facts)
    released = replace(
        pins,
        tiles=tuple(each._replace(values=-each.values) for each in pins.tiles),
        rhs=-pins.rhs,
        lpl=-(pins.lpl or 0.0),
        count=0,
        facts=pins.facts._replace(cancelled=2 * (pins.lpl or 0.0)),
    )
    total = summed(new, [schur, assemble(new, adding, None, facts), released])
    return [replace(total, lpl=None if total.lpl is None else max(total.lpl, 0.0)), *parts]


def recovered(
    bordered: Bordered, system: System, whole: Factorization, y: Floats
) -> tuple[Conditioned, Floats]:
    """From the completed factorisation and the solution of the pinned inner system."""
    substitution, signs, w = bordered.prepared.substitution, bordered.signs, bordered.W @ bordered.J
    shares = signs * (w.T @ y - bordered.J.T @ bordered.values)
    y, multipliers = y + bordered.Y @ shares, -bordered.J[: len(bordered.functions.mean)] @ shares
    H, S = (whole.solve(w) if w.size else w) - bordered.Y, np.diag(signs)
    G = np.block([[S + S @ (w.T @ H) @ S, S], [S, 0 * S]])
    Y = substitution.T @ np.hstack([bordered.Y, H])
    conditioned = Conditioned(system, whole, substitution, Y, G)
    conditioned.border = bordered.fits(multipliers, G[: len(S), : len(S)])
    return conditioned, substitution.T @ y + substitution.offset

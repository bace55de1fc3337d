"""The numbers of a reduction. With unknowns that go (e) and unknowns that stay (k),

    N_k = N_kk - N_ke inv(N_ee) N_ek        b_k = b_k - N_ke inv(N_ee) b_e

and l'Pl loses b_e' inv(N_ee) b_e. The engine gives all three by running a plan up to its `Solve`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from blocknorm.compiled.jit import Floats
from blocknorm.errors import warn
from blocknorm.factorization.factorization import Factorization
from blocknorm.factorization.inherited_errors import with_inherited
from blocknorm.model.arithmetic import EPS, clamped, with_vectors
from blocknorm.model.facts import Facts
from blocknorm.model.layout import Layout
from blocknorm.model.provenance import Origin
from blocknorm.model.system import Contribution
from blocknorm.model.tiles import Tiles
from blocknorm.model.tiling import cut_dense, cut_sparse


def schur_complement(
    factorization: Factorization, x: Floats, new: Layout, facts: Facts, origins: Sequence[Origin]
) -> Contribution:
    """What the factored system leaves; x is its solution with the remainder fixed at zero.

    `facts` are those of what went in, and `origins` those of what comes out.
    """
    system, tape = factorization.system, factorization.tape
    untouched, kept = factorization.untouched, tape.remaining
    touched = np.count_nonzero(~untouched[system.layout.unknowns()])
    touched -= np.count_nonzero(~untouched[kept][new.unknowns()])
    lpl, cancelled = _lpl(factorization, x, facts)
    each = Contribution(
        name=None,
        tiles=tuple(_tiles(new, factorization)),
        index=kept,
        rhs=x,
        diagonal=x,
        lpl=lpl,
        count=system.count,
        eliminated=system.eliminated + int(touched),
        facts=facts.eliminated(cancelled, origins),
    )
    return with_vectors(each, factorization.reduce(system.rhs)[0], _unreduced(factorization))


def _tiles(layout: Layout, factorization: Factorization) -> list[Tiles]:
    remainder = factorization.remainder
    assert remainder is not None
    if not remainder.dense:
        return cut_sparse(layout, sp.coo_array(remainder.sparse()))
    lower = remainder.lower()
    return cut_dense(layout, np.where(np.tri(len(lower), dtype=bool), lower, lower.T))


def _lpl(factorization: Factorization, x: Floats, facts: Facts) -> tuple[float | None, float]:
    """What is left of l'Pl, and the size of the terms that cancelled in it."""
    system = factorization.system
    if (lpl := system.lpl) is None:
        return None, 0.0
    left = lpl - float(np.einsum("i,i", system.rhs, x))
    size = abs(lpl) + float(np.einsum("i,i,i", factorization.information, x, x))
    rounding = EPS * (size + facts.cancelled)
    if left >= 1e10 * rounding:
        return left, size
    batches = [each.rows for each in system.contributions if each.lpl or len(each.index)]
    if all(rows is not None for rows in batches):
        residuals = (rows.weighted_residuals(system.layout, x) for rows in batches if rows)
        return sum((float(np.sum(v**2)) for v in residuals), 0.0), 0.0
    spare = (
        (system.count or 0)
        - system.eliminated
        - (system.layout.length - len(factorization.tape.remaining))
    )
    if abs(left) < 1000 * rounding and spare > 0:
        warn(
            "l'Pl has cancelled in the reduction, so sigma0 will have few digits or none: "
            "keep the rows, or start from better a priori values"
        )
    return clamped(left, rounding), size


def _unreduced(factorization: Factorization) -> Floats:
    """The diagonal of what remains before anything cancelled in it; zero where nothing touches."""
    system, tape, layout = factorization.system, factorization.tape, factorization.system.layout
    assert factorization.remainder is not None
    # Where a chain has gone, only the factorisation knows how much information it handed on.
    heirs = [*tape.stages.swept, *(g for c in tape.stages.expanded for g in layout.chains[c])]
    unreduced, positions = system.diagonal.copy(), layout.positions(heirs)
    unreduced[positions] = np.maximum(factorization.information[positions], np.finfo(float).tiny)
    unreduced = np.maximum(unreduced[tape.remaining], factorization.remainder.diagonal)
    unreduced = with_inherited(unreduced, factorization)
    return np.where(factorization.untouched[tape.remaining], 0.0, unreduced)

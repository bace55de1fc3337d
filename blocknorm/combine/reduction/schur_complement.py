"""What a partial factor leaves, as contributions: N, b, l'Pl less b_e' inv(N_ee) b_e, and rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.errors import warn
from blocknorm.factorization.direct import DirectFactor
from blocknorm.factorization.inherited_errors import with_inherited
from blocknorm.factorization.partial import PartialFactor
from blocknorm.factorization.tolerances import DOUBT
from blocknorm.model.arithmetic import EPS, clamped, summed, with_vectors
from blocknorm.model.assembly import assemble
from blocknorm.model.border_rows import rows_over, with_dense_apart
from blocknorm.model.facts import CONSTRAINED, OBSERVED, Facts
from blocknorm.model.layout import Layout
from blocknorm.model.provenance import Origin
from blocknorm.model.rows import Rows
from blocknorm.model.system import Contribution
from blocknorm.model.tiles import Tiles
from blocknorm.model.tiling import cut_dense, cut_sparse


def reduced_parts(
    partial: PartialFactor, new: Layout, facts: Facts, origins: Sequence[Origin]
) -> list[Contribution]:
    """`facts` are those of what went in, and `origins` those of what comes out."""
    schur = _schur_complement(partial, new, facts, origins)
    if partial.bordered is None:
        return [schur]
    border, passed = partial.bordered.border, partial.passed_rows()
    offset, count = border.functions.offset, border.system.count
    handed = border.repeated + len(passed.alone) + len(passed.added) + len(passed.exact)
    schur = replace(
        schur,
        lpl=None if schur.lpl is None else schur.lpl + float(offset @ offset),
        count=None if count is None else count - handed,
    )

    def rows(M: Floats, *, exact: bool = False) -> Rows:
        return rows_over(new, M[:, :-1], M[:, -1], exact=exact)

    facts, parts = OBSERVED._replace(role=schur.facts.role), []
    if len(passed.alone):
        alone = assemble(new, with_dense_apart(rows(passed.alone)), None, facts)
        if passed.alone[:, :-1].any():
            parts.append(alone)
        else:  # they bring only their squares and their count
            schur = summed(new, [schur, alone])
    if len(passed.exact):
        parts.append(assemble(new, rows(passed.exact, exact=True), None, CONSTRAINED))
    if not len(passed.released):
        return [schur, *parts]
    pins = assemble(new, rows(passed.released), None, facts)
    released = replace(
        pins,
        tiles=tuple(each._replace(values=-each.values) for each in pins.tiles),
        rhs=-pins.rhs,
        lpl=-(pins.lpl or 0.0),
        count=0,
        facts=pins.facts._replace(cancelled=2 * (pins.lpl or 0.0)),
    )
    total = summed(new, [schur, assemble(new, rows(passed.added), None, facts), released])
    return [replace(total, lpl=None if total.lpl is None else max(total.lpl, 0.0)), *parts]


def _schur_complement(
    partial: PartialFactor, new: Layout, facts: Facts, origins: Sequence[Origin]
) -> Contribution:
    direct, x = partial.direct, partial.x
    system, tape = direct.system, direct.tape
    untouched, kept = direct.untouched, tape.remaining
    touched = np.count_nonzero(~untouched[system.layout.unknowns()])
    touched -= np.count_nonzero(~untouched[kept][new.unknowns()])
    lpl, cancelled = _lpl(direct, x, facts)
    each = Contribution(
        name=None,
        tiles=tuple(_tiles(new, direct)),
        index=kept,
        rhs=x,
        diagonal=x,
        lpl=lpl,
        count=system.count,
        eliminated=system.eliminated + int(touched),
        facts=facts.eliminated(cancelled, origins),
    )
    return with_vectors(each, partial.reduced_rhs(), _unreduced(direct))


def _tiles(layout: Layout, direct: DirectFactor) -> list[Tiles]:
    remainder = direct.remainder
    assert remainder is not None
    if not remainder.dense:
        return cut_sparse(layout, sp.coo_array(remainder.sparse()))
    lower = remainder.lower()
    return cut_dense(layout, np.where(np.tri(len(lower), dtype=bool), lower, lower.T))


def _lpl(direct: DirectFactor, x: Floats, facts: Facts) -> tuple[float | None, float]:
    """What is left of l'Pl, and the size of the terms that cancelled in it."""
    system = direct.system
    if (lpl := system.lpl) is None:
        return None, 0.0
    left = lpl - float(np.einsum("i,i", system.rhs, x))
    size = abs(lpl) + float(np.einsum("i,i,i", direct.information, x, x))
    rounding = EPS * (size + facts.cancelled)
    if left >= DOUBT * rounding:
        return left, size
    batches = [each.rows for each in system.contributions if each.lpl or len(each.index)]
    if all(rows is not None for rows in batches):
        residuals = (rows.weighted_residuals(system.layout, x) for rows in batches if rows)
        return sum((float(np.sum(v**2)) for v in residuals), 0.0), 0.0
    spare = (
        (system.count or 0)
        - system.eliminated
        - (system.layout.length - len(direct.tape.remaining))
    )
    if abs(left) < 1000 * rounding and spare > 0:
        warn(
            "l'Pl has cancelled in the reduction, so sigma0 will have few digits or none: "
            "keep the rows, or start from better a priori values"
        )
    return clamped(left, rounding), size


def _unreduced(direct: DirectFactor) -> Floats:
    """The diagonal of what remains before anything cancelled in it; zero where nothing touches."""
    system, tape, layout = direct.system, direct.tape, direct.system.layout
    assert direct.remainder is not None
    # Where a chain has gone, only the factorisation knows how much information it handed on.
    heirs = [*tape.stages.swept, *(g for c in tape.stages.opened for g in layout.chains[c])]
    unreduced, positions = system.diagonal.copy(), layout.positions(heirs)
    unreduced[positions] = np.maximum(direct.information[positions], np.finfo(float).tiny)
    unreduced = np.maximum(unreduced[tape.remaining], direct.remainder.diagonal)
    unreduced = with_inherited(unreduced, direct)
    return np.where(direct.untouched[tape.remaining], 0.0, unreduced)

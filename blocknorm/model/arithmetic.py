"""Arithmetic on contributions that keeps N, b, l'Pl, the counts, facts and rows consistent."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats, Ints
from blocknorm.model.assembly import assemble
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import full_pattern, multiply, quadratic_form
from blocknorm.model.tiling import gathered

EPS = float(np.finfo(float).eps)


def weighted(each: Contribution, weight: float) -> Contribution:
    """With its weight matrix multiplied by a number."""
    if weight == 1:
        return each
    rows, root = each.rows, math.sqrt(weight)
    with np.errstate(over="ignore"):  # the sums are checked for overflow
        if rows is not None:
            rows = rows._replace(
                columns=tuple(c._replace(values=c.values * root) for c in rows.columns),
                misclosure=rows.misclosure * root,
                root=rows.root * root,
            )
        return replace(
            each,
            tiles=tuple(t._replace(values=t.values * weight) for t in each.tiles),
            rhs=each.rhs * weight,
            diagonal=each.diagonal * weight,
            lpl=None if each.lpl is None else each.lpl * weight,
            facts=each.facts.scaled(weight),
            rows=rows,
        )


def muted(each: Contribution) -> Contribution:
    """Only its pattern."""
    tiles = tuple(t._replace(values=np.zeros(t.values.shape)) for t in each.tiles)
    return Contribution(each.name, tiles, each.index[:0], each.rhs[:0], each.rhs[:0], 0.0, 0)


def shifted(system: System, step: Floats) -> Sequence[Contribution]:
    """The contributions about a priori values that are larger by `step`.

    With x = x' + d, the misclosures become l - A d, so that

        b' = b - N d        l'Pl' = l'Pl - d'(b + b')
    """
    if not step.any():
        return system.contributions
    layout = system.layout
    step = layout.with_states(step[:, None])[:, 0]
    with np.errstate(over="ignore", invalid="ignore"):  # the sums are checked for overflow
        return [_shifted(layout, each, step) for each in system.contributions]


def _shifted(layout: Layout, each: Contribution, d: Floats) -> Contribution:
    rows, lpl, facts = each.rows, each.lpl, each.facts
    if rows is None:
        old = spread(each.index, each.rhs, layout.length)
        b = old - multiply(layout, each.tiles, d[:, None])[:, 0]
        if lpl is not None:
            size = abs(lpl) + float(each.diagonal @ d[each.index] ** 2)
            facts = facts.eliminated(size, facts.origins)
            lpl = clamped(lpl - float(d @ (old + b)), EPS * facts.cancelled)
    else:  # here nothing cancels
        if rows.exact is not None:  # but for the conditions, which are compared with each other
            facts = facts.eliminated(float(np.sum(rows.misclosure[rows.exact] ** 2)), facts.origins)
        rows = rows._replace(misclosure=-rows.uncorrelated().misfit(layout, d))
        b, lpl, inside = np.zeros(layout.length), rows.lpl, rows.inside()
        inside.add_transposed(
            layout, inside.decorrelated(inside.misclosure.reshape(-1, 1)), b[:, None]
        )
    if (estimates := each.estimates) is not None:
        each = replace(each, estimates=estimates._replace(misclosure=-estimates.misfit(layout, d)))
    diagonal = spread(each.index, each.diagonal, layout.length)
    return with_vectors(replace(each, lpl=lpl, facts=facts, rows=rows), b, diagonal)


def squares_at(layout: Layout, parts: Iterable[Contribution], x: Floats) -> tuple[float, float]:
    """v'Pv of some contributions at x, and how far off it may be. Only rows spare it rounding."""
    squares = size = 0.0
    for each in parts:
        if each.rows is not None:
            squares += float(np.sum(each.rows.weighted_residuals(layout, x) ** 2))
        elif (
            each.estimates is not None and (step := _step_to(layout, each.estimates, x)) is not None
        ):
            squares += quadratic_form(layout, each.tiles, step)
        else:
            lpl, own = math.nan if each.lpl is None else each.lpl, x[each.index]
            squares += lpl - 2 * float(each.rhs @ own) + quadratic_form(layout, each.tiles, x)
            size += abs(lpl) + each.facts.cancelled + float(each.diagonal @ own**2)
    return squares, EPS * size


def _step_to(layout: Layout, estimates: Rows, x: Floats) -> Floats | None:
    """From a published solution to x. There is none if some of its parameters were fixed."""
    from scipy.sparse.linalg import lsmr

    A, v = estimates.matrix(layout), estimates.misfit(layout, x).ravel()
    step = lsmr(A, v, atol=1e-14, btol=1e-14, maxiter=100)[0]
    return step if np.linalg.norm(A @ step - v) <= 1e-10 * np.linalg.norm(v) else None


def clamped(squares: float, rounding: float) -> float:
    """A sum of squares, or zero if rounding alone has made it negative."""
    return 0.0 if -1000 * rounding <= squares < 0 else squares


def spread(index: Ints, values: Floats, length: int) -> Floats:
    return np.bincount(index, values, length).astype(float, copy=False)


def with_vectors(each: Contribution, b: Floats, diagonal: Floats) -> Contribution:
    """With b and the unreduced diagonal given for all stored variables."""
    index = np.flatnonzero((diagonal != 0) | (b != 0))
    return replace(each, index=index, rhs=b[index], diagonal=diagonal[index])


def summed(layout: Layout, parts: Sequence[Contribution]) -> Contribution:
    """One contribution for several that have no border, under the first name and without rows."""
    total = System.of(layout, parts)
    each = replace(
        parts[0],
        tiles=tuple(gathered(total.tiles)),
        lpl=total.lpl,
        count=total.count,
        eliminated=total.eliminated,
        facts=total.facts,
        rows=None,
        estimates=None,
    )
    return with_vectors(each, total.rhs, total.diagonal)


def reassembled(layout: Layout, each: Contribution, rows: Rows) -> Contribution:
    """Formed anew from other rows."""
    # Assembly wants a dense design matrix to be the only term of its group, and off the chains.
    dense = {c.group for c in rows.columns if c.index is None and not sp.issparse(c.values)}
    columns = [c for c in rows.columns if c.group not in dense]
    for g in sorted(dense):
        A = np.ascontiguousarray(sum(c.matrix(layout) for c in rows.columns if c.group == g))
        columns.append(Columns(g, None, full_pattern(A).tocsr() if g in layout.chained else A))
    return assemble(layout, rows._replace(columns=tuple(columns)), each.name, each.facts)

"""How much of each unknown's information comes from one name: the diagonal of Q N_name."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import InputError, warn
from blocknorm.factorization.tolerances import DOUBT, allowed_cancellation
from blocknorm.model.arithmetic import reassembled, spread
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows
from blocknorm.model.tiles import Tiles, multiply
from blocknorm.solution.fit import Fit, finite
from blocknorm.solution.function_cofactors import as_columns, term_sizes

_ROUGH = 1e-3  # of a share


def contribution_of(fit: Fit, name: str | None) -> Floats:
    """Over the stored variables. It means nothing for the states of a chain."""
    layout, parts, numbers = fit.layout, fit.system.contributions, fit.system.numbers(name)
    if any(rows.exact is not None for k in numbers if (rows := parts[k].rows)):
        raise InputError(f"{parts[numbers[0]].title} has exact conditions, which are no part of N")
    cofactors, firsts = fit.cofactors(), np.cumsum([0, *(len(each.tiles) for each in parts)])
    pairs, beside = list[tuple[Tiles, Tiles]](), np.zeros(layout.length)
    for k in numbers:
        each = parts[k]
        rows = _with_rows_apart(fit, k)
        if rows is None:
            pairs += zip(each.tiles, cofactors.tiles[firsts[k] : firsts[k + 1]], strict=True)
            continue
        beside += _of_rows(fit, k, rows)
        for N in reassembled(layout, each, rows).tiles:
            pairs.append((N, N._replace(values=cofactors.elements(*N.positions(layout)))))
    shares = _on_tiles(layout, pairs)
    _through_states(fit, [N for N, _ in pairs], shares)
    return finite(shares + beside)


def _with_rows_apart(fit: Fit, k: int) -> Rows | None:
    """Dense rows have no tiles, and in those of tight rows the sum would cancel. Else None."""
    rows, border = fit.system.contributions[k].rows, fit.inverse.border_fits.get(k)
    if rows is None or rows.correlation is not None:
        return None
    most = DOUBT if fit.has_one_factor else allowed_cancellation(fit.growth)
    apart = term_sizes(fit, rows) ** 2 > most
    if rows.border is not None:
        apart |= rows.border
    if border is not None:
        apart |= border.rows
    return rows._replace(border=apart) if apart.any() else None


def _on_tiles(layout: Layout, pairs: Iterable[tuple[Tiles, Tiles]]) -> Floats:
    """The sums over j of Q[i, j] N[i, j]."""
    shares = np.zeros(layout.length)
    for N, Q in pairs:
        products = N.values * Q.values
        down = layout.block_positions(N.a, N.rows, N.height)
        across = layout.block_positions(N.b, N.cols, N.width)
        mirrored = products.sum(axis=1) * N.off_diagonal()[:, None]
        shares += spread(down.ravel(), products.sum(axis=2).ravel(), layout.length)
        shares += spread(across.ravel(), mirrored.ravel(), layout.length)
    return shares


def _of_rows(fit: Fit, k: int, rows: Rows) -> Floats:
    """The sum over the rows a of a border of (Q a') a, element by element."""
    layout, inverse, left = fit.layout, fit.inverse, rows.weighted_border
    shares, gains = np.zeros(layout.length), None
    if k in inverse.border_fits:
        gains = inverse.border_gains(k)
    if gains is not None:
        known = inverse.border_fits[k].rows
        A = rows.matrix(layout)[np.flatnonzero(known)].T.toarray()
        shares += np.einsum("ij,ij->i", layout.without_states(A), gains)
        left = left & ~known
    error = 0.0
    for _, B in as_columns(layout, rows, np.flatnonzero(left)):
        A, X = layout.without_states(B), inverse.solve(B)
        shares += np.einsum("ij,ij->i", A, X)
        again = inverse.solve(np.pi * B) / np.pi  # which rounds otherwise
        error = max(error, np.abs(A * (again - X)).max())
    if error > _ROUGH:
        warn(f"some rows are so tight that their contribution may be {error:.0e} off")
    return shares


def _through_states(fit: Fit, tiles: Sequence[Tiles], shares: Floats) -> None:
    """An input moves all later states, so where those are observed it takes a substitution."""
    layout, observed = fit.layout, {g for each in tiles for g in (each.a, each.b)}
    chains = [parts for c, parts in layout.chains.items() if c in observed]
    unknowns = layout.positions(sorted({g for parts in chains for g in parts}))
    for first in range(0, len(unknowns), layout.columns_at_once):
        at = unknowns[first : first + layout.columns_at_once]
        moves, own = np.zeros((layout.length, len(at))), (at, np.arange(len(at)))
        moves[own] = 1.0
        shares[at] = fit.inverse.solve(multiply(layout, tiles, layout.with_states(moves)))[own]

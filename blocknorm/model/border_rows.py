"""Rows that stay out of N: exact conditions, and the few dense rows that would fill it.

They are kept as rows, and every operation treats them as rows. A solve borders N with them.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blocknorm.errors import InputError, MemoryLimitError
from blocknorm.memory import allowed_bytes
from blocknorm.model.arithmetic import reassembled
from blocknorm.model.facts import Role
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, System
from blocknorm.printing import in_units

NOISE = 1e-14  # of the largest element of a condition
DENSE = 500  # parameters in one row
_FEW = 16  # times as many parameters as such rows; with more rows, N is the smaller


def with_dense_apart(rows: Rows) -> Rows:
    if rows.correlation is not None or all(each.index is not None for each in rows.columns):
        return rows
    widths = rows.widths()
    dense = widths > DENSE
    if rows.root.ndim == 3:
        dense[:] = dense.any(axis=1, keepdims=True)
    if not 0 < _FEW * np.count_nonzero(dense) <= widths.max(initial=0):
        return rows
    return rows._replace(border=dense if rows.border is None else dense | rows.border)


def with_dense_inside(system: System) -> System:
    """The same equations, in which only exact conditions stay out of N."""

    def formed(each: Contribution) -> Contribution:
        if (rows := each.rows) is None or not rows.weighted_border.any():
            return each
        needed = 64.0 * float(rows.widths().max()) ** 2
        if needed > allowed_bytes(needed):
            raise MemoryLimitError(
                f"N with the dense rows of {each.title} in it needs about {in_units(needed, 'B')}. "
                "A solve and a .bneq file keep them apart; for anything else, remove them"
            )
        return reassembled(system.layout, each, rows._replace(border=rows.exact))

    return system.rebuilt(map(formed, system.contributions)) if system.bordered else system


def with_a_small_border(system: System) -> System:
    """Batches that each brought a few dense rows may add up to many."""
    batches = [each.rows for each in system.contributions if each.rows and each.bordered]
    count = sum(np.count_nonzero(rows.weighted_border) for rows in batches)
    widest = max((rows.widths().max(initial=0) for rows in batches), default=0)
    return with_dense_inside(system) if count > 64 and 4 * count > widest else system


def with_small_observations_inside(system: System) -> System:
    """For a reduction, which fills N anyway."""

    def formed(each: Contribution) -> Contribution:
        small = each.rows and each.bordered and each.rows.widths().max() <= 10 * DENSE
        if each.rows is None or not small or each.facts.role is not Role.OBSERVATIONS:
            return each
        return reassembled(system.layout, each, each.rows._replace(border=each.rows.exact))

    return system.rebuilt(map(formed, system.contributions)) if system.bordered else system


def voided(old: Rows, new: Rows, layouts: tuple[Layout, Layout], T: sp.csr_array) -> Rows:
    """After x = T y. A condition of which only rounding errors are left says nothing about y."""
    if new.exact is None or not new.columns:
        return new
    A = abs(old.matrix(layouts[0]))
    before = np.maximum(row_sizes(A @ abs(T)), row_sizes(A * (np.diff(T.indptr) == 0)))
    void = new.exact & (row_sizes(new.matrix(layouts[1])) < NOISE * before).reshape(new.exact.shape)
    return new.scaled(1.0 * ~void)._replace(misclosure=new.misclosure) if void.any() else new


def row_sizes(A: sp.sparray) -> np.ndarray:
    return abs(A).max(axis=1).toarray().ravel() if A.nnz else np.zeros(A.shape[0])


def exact_parts(system: System) -> str:
    """The names of the parts with exact conditions, for a message; empty if there are none."""
    found = (c.title for c in system.contributions if c.rows and c.rows.exact is not None)
    return ", ".join(list(dict.fromkeys(found))[:5])


def refuse_exact(system: System, what: str) -> None:
    if names := exact_parts(system):
        raise InputError(
            f"{what} cannot hold the exact conditions of {names}: remove them, or give them a "
            "standard deviation"
        )


def border_sums(system: System) -> list[float]:
    """Numbers that tell one border from another; none if there is no border."""
    return [
        float(abs(each).sum())
        for part in system.contributions
        if part.rows and part.bordered
        for each in (part.rows.misclosure, part.rows.matrix(system.layout))
    ]


def rows_over(layout: Layout, A: np.ndarray, l: np.ndarray, *, exact: bool = False) -> Rows:
    """Rows of unit weight from a matrix over all stored variables."""
    columns = []
    for g in range(len(layout.groups)):
        if filled := np.count_nonzero(part := A[:, layout.span(g)]):
            dense = 2 * filled > part.size and g not in layout.chained
            columns.append(Columns(g, None, part.copy() if dense else sp.csr_array(part)))
    mask = np.ones((len(l), 1), bool) if exact else None
    return Rows(tuple(columns), l[:, None].copy(), np.ones((len(l), 1)), l.shape, None, mask, mask)

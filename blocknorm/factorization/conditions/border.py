"""A system with a border, taken apart: the matrix that a plan factors, and the rows beside it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.errors import MemoryLimitError
from blocknorm.factorization.conditions.border_matrix import (
    BorderMatrix,
    Independent,
    dense_part,
    independent,
    largest_columns,
)
from blocknorm.factorization.conditions.echelon import in_echelon_form
from blocknorm.factorization.conditions.substituted import substituted
from blocknorm.factorization.conditions.substitution import Substitution
from blocknorm.factorization.information import information_diagonal, positive
from blocknorm.factorization.tolerances import AGREE, SLIGHT, TIGHT
from blocknorm.memory import allowed_bytes
from blocknorm.model.arithmetic import muted, reassembled
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import diagonal_tiles
from blocknorm.model.tiling import split
from blocknorm.printing import in_units


@dataclass(eq=False)
class Border:
    system: System
    whole: BorderMatrix  # all rows that stay out of N
    inside: System  # all else
    substitution: Substitution
    bare: System  # `inside` after the substitution
    rows: BorderMatrix  # those that were not substituted
    functions: Independent  # independent ones that stand for them
    repeats: tuple[BorderMatrix, ...]  # exact rows that follow from others; c is their misfit
    memory_limit: float | None

    @property
    def repeated(self) -> int:
        return sum(len(each.c) for each in self.repeats)

    @cached_property
    def inner(self) -> System:
        """What the plan is made for. It has a zero tile on each block that may need a pin."""
        return self.pinned(np.zeros(self.system.layout.length))

    @cached_property
    def lonely(self) -> np.ndarray:
        """A mask of the variables that only the border touches."""
        touched = np.bincount(self.whole.C.indices, minlength=self.system.layout.length) > 0
        return self.bare.untouched() & touched & ~self.substitution.dependent

    def pinned(self, pins: Floats) -> System:
        """The bare system with these weights on its diagonal. Dependent variables get one too."""
        layout, weights = self.bare.layout, pins + self.substitution.dependent
        rows = (c.rows for c in self.system.contributions if c.rows and c.bordered)
        groups, parts = {each.group for own in rows for each in own.columns}, []
        for g, count in enumerate(layout.counts):
            own = weights[layout.span(g)]
            if count and (g in groups or own.any()):
                parts.append(_on_diagonal(layout, g, own.reshape(count, -1)))
        return self.bare.plus(*parts)

    def first_pins(self, *, for_rows: bool) -> Floats:
        """On what the rows determine far better than N does; and `for_rows`, one for each row."""
        layout, C = self.bare.layout, self.functions.C
        information, pinned = information_diagonal(self.bare), self.lonely.copy()
        squares, own = C.power(2).tocoo(), np.sum(self.functions.root**2, axis=1)
        token = (information > 0) & (information < 1e-300)  # a reduction's mark for "touched"
        information[token] = 0
        pinned[C.indices] |= token[C.indices]
        while pinned.any():  # what each row would tell about a parameter with no information
            told = _reciprocal(own + squares @ _reciprocal(information))
            unknown = np.bincount(squares.row, information[squares.col] == 0, len(own))
            new = (squares.T @ (told * (unknown == 1))) * (information == 0)
            if not new.any():
                new = (squares.T @ told) * (information == 0)
            if not new.any():
                break
            information = information + new
        information = positive(layout, information)

        # Likewise for a parameter so loose that it is nearly all the variance of its row.
        shares = squares.data / information[squares.col]
        loose = shares > (own + squares @ (1 / information))[squares.row] / 2
        others = np.bincount(squares.row, shares * ~loose, len(own))[squares.row]
        loose &= (others > 0) & (shares > TIGHT * (others + own[squares.row]))
        swept = [g for c, own in layout.chains.items() for g in (c, own.start)]
        loose &= ~np.isin(squares.col, layout.positions(swept))  # a link would cancel such a pin
        told = squares.data[loose] / (others + own[squares.row])[loose]
        information[squares.col[loose]], pinned[squares.col[loose]] = told, True

        if for_rows and C.nnz:
            A, columns = dense_part(C)
            A /= np.sqrt(information[columns])
            pinned[columns[largest_columns(A / np.linalg.norm(A, axis=1, keepdims=True))]] = True
        return information * pinned

    def refuse_contradictions(self, x: Floats | None = None) -> None:
        """A condition's value may have been computed from numbers as large as the parameters.

        So until these are known, as x, only a misfit that is far beyond rounding is refused.
        """
        for each in self.repeats:
            if x is None:
                slack = SLIGHT * each.slack
            else:
                slack = each.slack + AGREE * (abs(self.whole.C[each.number]) @ np.abs(x))
            wrong = np.flatnonzero(np.abs(each.c) > slack)
            if len(wrong):
                raise self.whole.contradiction(self.system, each.number[wrong[0]], each.c[wrong[0]])


def take_apart(
    system: System,
    tight: Mapping[int, np.ndarray],
    memory_limit: float | None,
    eliminated: np.ndarray | None = None,
) -> Border:
    """`tight` has masks of more rows that join the border, by the number of their contribution.

    With `eliminated`, a mask, the system is to be reduced, and only those may become dependent.
    """
    layout, marked = system.layout, list(system.contributions)
    parts, parted = [_inside(each) for each in marked], set()
    if eliminated is not None:  # no tile may cover a group whole of which only a part goes
        parted = {g for g in range(len(layout.groups)) if np.diff(eliminated[layout.span(g)]).any()}
    for k, mask in tight.items():
        each = marked[k]
        assert each.rows is not None
        own = each.rows._replace(border=mask | each.rows.border if each.bordered else mask)
        # Its tiles stay in their places, as zeros, so that the pattern is still the same.
        marked[k], none = replace(each, rows=own), own.picked(np.zeros(len(mask), bool))
        parts[k] = replace(muted(each), rows=none)
        if not np.all(own.border):
            rest = reassembled(layout, each, own.inside())
            parts.append(replace(rest, tiles=tuple(split(layout, t, parted) for t in rest.tiles)))
    whole = BorderMatrix.of(replace(system, contributions=tuple(marked)))
    information = information_diagonal(system)
    if eliminated is None:  # else more is to come, and a zero tells nothing of the unit
        information = positive(layout, information)
    whole = whole.without_noise(information)
    inside = System.of(layout, parts)

    substitution = Substitution(layout, whole, information_diagonal(inside))
    allowed = usable = np.ones(layout.length, bool)
    if eliminated is not None:  # a partial tape is made already, so its chains get no new ties
        allowed, usable = eliminated.copy(), eliminated | (inside.diagonal > 0)
        allowed[layout.positions(layout.chained)] = usable[layout.positions(layout.chained)] = False
    substitution.take(allowed, usable)
    bare, rows = substituted(inside, substitution), substitution.rows

    void = rows.exact & (np.diff(rows.C.indptr) == 0)
    rows, voids = rows.picked(np.flatnonzero(~void)), rows.picked(np.flatnonzero(void))
    check_memory(system, rows, 2 * len(rows.c), memory_limit)
    functions, repeats = independent(rows, bare.layout)
    free = usable if eliminated is None else eliminated
    functions = in_echelon_form(functions, information_diagonal(bare), free)
    border = Border(
        system, whole, inside, substitution, bare, rows, functions, (voids, repeats), memory_limit
    )
    border.refuse_contradictions()
    return border


def check_memory(system: System, rows: BorderMatrix, columns: int, limit: float | None) -> None:
    """Each row and each pin takes a few columns of the inverse."""
    needed = 32.0 * columns * (system.layout.length + columns)
    if needed > allowed_bytes(needed, limit):
        titles = dict.fromkeys(system.contributions[k].title for k in rows.part)
        names = ", ".join(list(titles)[:5]) or "the border"
        raise MemoryLimitError(
            f"the {len(rows.c)} rows of {names} that stay out of N need about "
            f"{in_units(needed, 'B')}. Only short exact conditions may be many, and not on the "
            "states of a chain alone: give others a moderate standard deviation"
        )


def _reciprocal(values: Floats) -> Floats:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def _on_diagonal(layout: Layout, g: int, weights: Floats) -> Contribution:
    """With a tile for every block, so that the pattern does not depend on the weights."""
    size, blocks = weights.shape[1], np.flatnonzero(weights @ np.ones(weights.shape[1]))
    root, values = np.sqrt(weights[blocks]), np.zeros((len(weights), size, size))
    values[blocks] = weights[blocks, :, None] * np.eye(size)
    columns = Columns(g, blocks, root[:, :, None] * np.eye(size))
    rows = Rows((columns,), 0 * root, np.ones(root.shape), root.shape)
    index, diagonal = layout.block_positions(g, blocks, size).ravel(), weights[blocks].ravel()
    tiles = (diagonal_tiles(g, values),)
    return Contribution(None, tiles, index, 0 * diagonal, diagonal, 0.0, 0, rows=rows)


def _inside(each: Contribution) -> Contribution:
    if each.rows is None or not each.bordered:
        return each
    rows = each.rows.inside()
    return replace(each, rows=rows, lpl=rows.lpl, facts=each.facts._replace(cancelled=0.0))

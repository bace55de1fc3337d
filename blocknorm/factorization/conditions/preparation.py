"""A system with a border, taken apart: the matrix that a plan factors, and the rows beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg

from blocknorm.compiled.jit import Floats
from blocknorm.errors import MemoryLimitError
from blocknorm.factorization.conditions.border_matrix import BorderMatrix, dense_part, independent
from blocknorm.factorization.conditions.substitution import Substitution
from blocknorm.factorization.information import information_diagonal
from blocknorm.model.arithmetic import muted
from blocknorm.model.layout import Layout
from blocknorm.model.memory import allowed_bytes
from blocknorm.model.rows import Columns, Rows
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import diagonal_tiles
from blocknorm.printing import in_units


class Prepared:
    """The weighted rows of the contributions `tight` join the border.

    With `eliminated`, a mask, the system is to be reduced, and only those may become dependent.

    Attributes
    ----------
    inside : System
        All that is not in the border.
    inner : System
        The same after the substitution, with a zero tile on each block that may need a pin.
    rows, functions
        The rows that were not substituted, and independent ones that stand for them.
    """

    def __init__(
        self,
        system: System,
        tight: Sequence[int] = (),
        eliminated: np.ndarray | None = None,
        memory_limit: float | None = None,
    ) -> None:
        self.system, layout, self.memory_limit = system, system.layout, memory_limit
        marked, parts = [*system.contributions], [*map(_inside, system.contributions)]
        for k in tight:
            marked[k], parts[k] = _all_in_the_border(marked[k])
        whole = BorderMatrix.of(replace(system, contributions=tuple(marked)))
        whole = whole.without_noise(system.diagonal)
        allowed = np.ones(layout.length, bool) if eliminated is None else eliminated
        self.substitution = substitution = Substitution(layout, whole, allowed)
        self.inside = System.of(layout, parts)
        inner = substitution.system(self.inside)

        rows = substitution.rows(whole)
        void = rows.exact & (np.diff(rows.C.indptr) == 0)
        void[substitution.used] = False
        for k in np.flatnonzero(void & (np.abs(rows.c) > rows.slack))[:1]:
            raise whole.contradiction(system, k, rows.c[k])
        left = np.setdiff1d(np.flatnonzero(~void), substitution.used)
        self.rows = rows.picked(left)
        self.check_memory(2 * len(left))
        self.functions, wrong = independent(self.rows, inner.layout)
        for k, misfit in zip(*wrong, strict=True):
            raise whole.contradiction(system, left[k], misfit)
        self.repeated = self.functions.repeated + int(np.count_nonzero(void))

        self.touched = np.zeros(layout.length, bool)
        self.touched[whole.C.indices] = True
        own = (c.rows.columns for c in system.contributions if c.rows and c.bordered)
        self._groups = {each.group for columns in own for each in columns}
        self._bare = inner
        self.inner = self.pinned(np.zeros(layout.length))

    def pinned(self, pins: Floats) -> System:
        """The inner system with these weights on its diagonal. Dependent variables get one too."""
        layout, weights = self._bare.layout, pins + self.substitution.dependent
        spans = {g: weights[layout.span(g)] for g in range(len(layout.groups))}
        parts = []
        for g, own in spans.items():
            if len(own) and (g in self._groups or own.any()):
                parts.append(_on_diagonal(layout, g, own.reshape(layout.counts[g], -1)))
        return self._bare.plus(*parts)

    def first_pins(self, *, for_rows: bool) -> Floats:
        """On what only the border touches; and `for_rows`, where each row is largest."""
        C, information = self.functions.C, information_diagonal(self._bare)
        lonely = self._bare.untouched() & self.touched & ~self.substitution.dependent
        self.check_memory(2 * C.shape[0] + np.count_nonzero(lonely))
        squares, own = (C * C).tocoo(), np.sum(self.functions.root**2, axis=1)
        for _ in range(3 if lonely.any() else 0):  # what each row would tell about such a parameter
            known = information > 0
            variance = own + squares @ np.divide(1, information, where=known, out=0 * information)
            told = np.divide(1, variance, where=variance > 0, out=0 * variance)
            information = np.where(known, information, squares.T @ told)
        information[information == 0] = 1.0
        if for_rows and C.nnz:
            A, columns = dense_part(C)
            A /= np.sqrt(information[columns])
            lonely[columns[largest_columns(A / np.linalg.norm(A, axis=1, keepdims=True))]] = True
        return information * lonely

    def check_memory(self, columns: int | np.integer) -> None:
        needed = 32.0 * columns * (self.system.layout.length + columns)
        if needed > allowed_bytes(needed, self.memory_limit):
            titles = dict.fromkeys(self.system.contributions[k].title for k in self.rows.part)
            names = ", ".join(list(titles)[:5]) or "the border"
            raise MemoryLimitError(
                f"the {len(self.rows.c)} rows of {names} that stay out of N need about "
                f"{in_units(needed, 'B')}. Only exact conditions on one or two parameters may be "
                "many: give others a moderate standard deviation"
            )


def largest_columns(A: Floats) -> np.ndarray:
    """As many columns as there are rows, far from dependent."""
    if len(A) > 16:
        return scipy.linalg.qr(A, mode="raw", pivoting=True)[2][: len(A)]
    # The same choice. LAPACK is slow on so few rows.
    sizes, chosen = np.einsum("ij,ij->j", A, A), []
    for _ in range(min(A.shape)):
        chosen.append(int(sizes.argmax()))
        Q = np.linalg.qr(A[:, chosen])[0]
        sizes -= (Q[:, -1] @ A) ** 2
        sizes[chosen] = -np.inf
    return np.array(chosen, np.int64)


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


def _all_in_the_border(each: Contribution) -> tuple[Contribution, Contribution]:
    """A contribution so marked, and what is then inside: only its pattern."""
    assert each.rows is not None
    rows = each.rows._replace(border=np.ones(each.rows.misclosure.shape, bool))
    return replace(each, rows=rows), replace(muted(each), rows=rows.inside())

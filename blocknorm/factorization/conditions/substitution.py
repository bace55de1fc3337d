"""Short exact conditions, in any number: each gives one parameter by the others.

Together they give x = T y + offset. A parameter that follows is *dependent*. It keeps its place in
y, tied to nothing, so that the groups and every plan stay valid. T is found by Gaussian elimination
in rounds, each of which takes many rows that do not hold each other's dependent parameters.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Floats, Ints
from blocknorm.factorization.conditions.border_matrix import BorderMatrix, made_up_errors
from blocknorm.factorization.tolerances import AGREE, CANCELLED, PIVOT, SLIGHT
from blocknorm.model.border_rows import DENSE
from blocknorm.model.layout import Layout

_MANY = 16  # rows in a round. Fewer, if longer than a tie, cost less in the border than their fill
_BORDER = 2000  # rows that a reduction rather keeps in its border than substitutes in each other


class Substitution:
    """It begins as the identity. `rows` are those that are left, for y."""

    def __init__(self, layout: Layout, rows: BorderMatrix, information: Floats) -> None:
        self.layout, self.rows, self.longest = layout, rows, 0  # of the rows that were taken
        self.T, self.offset = sp.eye_array(layout.length, format="csr"), np.zeros(layout.length)
        self.dependent = np.zeros(layout.length, bool)
        self._information, self._reducing = information, False
        self._errors = _rounding(abs(rows.C))

    def take(self, allowed: np.ndarray, usable: np.ndarray) -> None:
        """Take all rows that give a variable that is `allowed` by some that are `usable`.

        A chain's input can only follow from the same block, whose gain then changes.
        """
        layout, self._reducing = self.layout, not allowed.all()
        block = np.full(layout.length, -1)
        for _, inputs in layout.chains.values():
            at = layout.positions([inputs])
            block[at] = at - (at - layout.offsets[inputs]) % layout.sizes[inputs]
        if layout.chains:
            self._rounds(allowed & (block >= 0), allowed, block)
            pushed = self.offset.copy()
            for c in layout.chains if pushed.any() else ():
                layout.push(c, pushed[:, None])
            self._shift(pushed - self.offset, AGREE * np.abs(pushed - self.offset))
        plain = allowed.copy()
        plain[layout.positions(layout.chained)] = False
        self._rounds(plain, usable, np.zeros(layout.length, int))

    def _rounds(self, allowed: np.ndarray, usable: np.ndarray, block: Ints) -> None:
        while True:
            chosen, pivots = self._independent(allowed, usable, block, DENSE)
            if len(chosen) <= _MANY:
                chosen, pivots = self._independent(allowed, allowed, block, 2)
            if not len(chosen):
                return
            self._eliminate(chosen, pivots)

    def _independent(
        self, allowed: np.ndarray, usable: np.ndarray, block: Ints, longest: int
    ) -> tuple[Ints, Ints]:
        """Rows of which none holds the pivot of another, and these pivots."""
        lengths = np.diff(self.rows.C.indptr)
        short = np.flatnonzero(self.rows.exact & (lengths > 0) & (lengths <= longest))
        if not len(short):
            return short, short
        C, n = self.rows.C[short], self.layout.length
        column, row = C.indices, np.repeat(np.arange(len(short)), lengths[short])

        def row_max(values: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(values, C.indptr[:-1])

        # A pivot must not be much tighter than another that could serve, or than any two others.
        # Beside one far looser it would magnify the row's value. Nor may it have cancelled.
        size = np.abs(C.data) / np.sqrt(np.maximum(self._information[column], 1e-200))
        first = row_max(np.where(size == row_max(size)[row], np.arange(C.nnz), -1))
        second = row_max(np.where(np.arange(C.nnz) == first[row], 0, size))
        sound = size >= PIVOT * np.maximum(second, row_max(size * allowed[column]))[row]
        sound &= (SLIGHT * size >= size[first][row]) | (self.rows.c[short] == 0)[row]
        sound &= SLIGHT * abs(C.data) > abs(self._errors[short].data)
        unfit = row_max(~usable[column] | (block[column] != row_max(block[column])[row]))
        # Of those, the one in the fewest rows brings the least fill.
        uses = np.bincount(column)[column]
        if self._reducing:  # marching across a grid would hand on rows that nearly repeat
            sound &= (uses == 1) | (lengths[short] <= 2)[row] | (len(self.rows.c) > _BORDER)
        merit = (len(short) + 1 - uses) * n + column
        merit = row_max(np.where(sound & allowed[column] & ~unfit[row], merit, -1))
        pivots = merit % n

        # Of rows that are in each other's way, the one that drew the highest lot goes first.
        lot = np.where(merit >= 0, np.random.default_rng(0).permutation(len(short)), -1)
        holding, solving = np.full((2, n), -1)
        np.maximum.at(holding, column, lot[row])
        np.maximum.at(solving, pivots, lot)
        chosen = (lot >= 0) & (holding[pivots] == lot) & (row_max(solving[column]) == lot)
        return short[chosen], pivots[chosen]

    def _eliminate(self, chosen: Ints, pivots: Ints) -> None:
        """y = S y' + shift, where S is the identity but in the rows of the pivots."""
        n, taken = self.layout.length, self.rows.picked(chosen)
        lengths = np.diff(taken.C.indptr)
        on_pivot = taken.C.indices == np.repeat(pivots, lengths)
        own, others = taken.C.data[on_pivot], ~on_pivot
        self.dependent[pivots], self.longest = True, max(self.longest, lengths.max())
        free = np.flatnonzero(~self.dependent)
        rows, columns = np.repeat(pivots, lengths - 1), taken.C.indices[others]
        index = np.append(free, rows), np.append(free, columns)
        divisor = np.repeat(own, lengths - 1)
        errors, factors = self._errors[chosen].data, -taken.C.data[others] / divisor
        changes = -(errors[others] + factors * np.repeat(errors[on_pivot], lengths - 1)) / divisor
        S = sp.csr_array((np.append(np.ones(len(free)), factors), index), shape=(n, n))
        dS = sp.csr_array((changes, (rows, columns)), shape=(n, n))
        left = np.delete(np.arange(len(self.rows.c)), chosen)
        self.rows, shift, slack = self.rows.picked(left), np.zeros(n), np.zeros(n)
        shift[pivots], slack[pivots] = taken.c / own, taken.slack / np.abs(own)
        self._shift(shift, slack)

        old = self.rows.C
        C, terms = old @ S, abs(old) @ abs(S)
        errors = self._errors[left] @ S + old @ dS + _rounding(terms)
        kept = abs(C) > CANCELLED * (abs(errors) + terms)
        C, self._errors = (sp.csr_array(each * kept).sorted_indices() for each in (C, errors))
        self.rows, self.T = self.rows._replace(C=C), self.T @ S
        self._information = S.power(2).T @ self._information

    def _shift(self, shift: Floats, slack: Floats) -> None:
        rows = self.rows
        self.offset += self.T @ shift
        self.rows = rows._replace(c=rows.c - rows.C @ shift, slack=rows.slack + abs(rows.C) @ slack)


def _rounding(sizes: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((made_up_errors(sizes.data), sizes.indices, sizes.indptr), sizes.shape)

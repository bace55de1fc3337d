"""What a plan may see of the equations: groups and index patterns, but no values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from blocknorm.arrays import Ints
from blocknorm.model.groups import Group, Selector
from blocknorm.model.layout import Layout
from blocknorm.model.tiles import Tiles


class Structure:
    """The read-only view of the equations that a step's `order` method gets.

    It shows the groups and which of their blocks are tied, but no values of N or b.
    """

    def __init__(self, layout: Layout, tiles: Sequence[Tiles], left: Sequence[np.ndarray]) -> None:
        self._layout, self._tiles, self._left = layout, tiles, left

    def __repr__(self) -> str:
        return f"<Structure: {self._layout.listing()}>"

    @property
    def groups(self) -> tuple[Group, ...]:
        """Every group and chain, in declaration order."""
        return self._layout.groups

    def group(self, group: Selector) -> Group:
        """Look up one group of the equations.

        Parameters
        ----------
        group : Group or type or str
            One group, given as the object, its type, its name or its kind.

        Returns
        -------
        Group
            The group as the equations hold it.

        Raises
        ------
        InputError
            If `group` matches no group, or several.
        """
        return self.groups[self._layout.find(group)]

    def remaining(self, group: Selector) -> Ints:
        """Find the blocks of a group that no earlier step eliminates.

        Parameters
        ----------
        group : Group or type or str
            One group, given as the object, its type, its name or its kind.

        Returns
        -------
        numpy.ndarray
            A vector of their indices, in rising order.

        Raises
        ------
        InputError
            If `group` matches no group, or several.
        """
        return np.flatnonzero(self._left[self._layout.find(group)])

    def coupling(self, a: Selector, b: Selector) -> sp.csr_array:
        """Find which blocks of two groups are tied in N, before any elimination.

        Parameters
        ----------
        a, b : Group or type or str
            The two groups, each given as the object, its type, its name or its kind. They may be
            the same.

        Returns
        -------
        scipy.sparse.csr_array
            A boolean array of shape `(count_a, count_b)`, true where N stores elements between the
            two blocks. The states of a chain count as its blocks.

        Raises
        ------
        InputError
            If `a` or `b` matches no group, or several.
        """
        layout = self._layout
        return coupling(layout, self._tiles, layout.find(a), layout.find(b))


def coupling(layout: Layout, tiles: Sequence[Tiles], g: int, h: int) -> sp.csr_array:
    rows, cols = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    related = [each for each in tiles if {each.a, each.b} == {g, h}]
    for each in (*related, *map(Tiles.mirrored, related)):
        if each.a == g:
            down, across = each.height // layout.sizes[g], each.width // layout.sizes[h]
            k, i, j = np.indices((len(each.rows), down, across)).reshape(3, -1)
            rows.append(each.rows[k] + i)
            cols.append(each.cols[k] + j)
    index = np.concatenate(rows), np.concatenate(cols)
    return sp.csr_array((np.ones(len(index[0]), bool), index), (layout.counts[g], layout.counts[h]))

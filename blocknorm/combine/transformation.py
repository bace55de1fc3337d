"""Linear transformation of parameters. With x = T y, the equations become T'N T y = T'b."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from blocknorm.arguments import times
from blocknorm.arguments.checks import Matrix
from blocknorm.arguments.times import Time, seconds_between
from blocknorm.arguments.units import YEAR
from blocknorm.combine.identity import warn_invented_times
from blocknorm.errors import InputError, InputTypeError
from blocknorm.model.arithmetic import reassembled, shifted, spread, with_vectors
from blocknorm.model.border_rows import voided
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.groups import (
    Invented,
    Selector,
    Term,
    derived,
    labels_of,
    restore_group,
    spread_over,
)
from blocknorm.model.layout import Layout
from blocknorm.model.parameter_map import GroupMap, ParameterMap, complete_order
from blocknorm.model.rows import Columns, Rows, make_rows
from blocknorm.model.system import Contribution
from blocknorm.model.tiles import to_sparse
from blocknorm.model.tiling import cut_sparse
from blocknorm.plan.selection import times_of


def transform(
    neq: NormalEquations, group: Selector, *terms: Term, offset: ArrayLike = 0.0
) -> NormalEquations:
    """Replace a group by a linear function of other parameters.

    Block i of the group becomes row i of the sum of the terms, plus the offset. This relation holds
    between the full values, a priori values included, and not between the corrections. Give new
    groups good a priori values, or digits of l'Pl are lost.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    group : Group or type or str
        The group to replace, given as the object, its type, its name or its kind.
    *terms : Term
        At least one term from `Group.at` or `Group.design`, as for observing a misclosure of shape
        `(count, size)`, or `(count,)` where `size` is 1. The partials are in the unit of the old
        parameter per unit of the new. The terms may lie on new groups, on groups of the equations,
        and on the group itself.
    offset : array_like
        The constant of the function, in the group's units, broadcast to its shape.

    Returns
    -------
    NormalEquations
        New equations, in which the new groups stand in the place of the old one.

    Raises
    ------
    InputError
        If `group` matches no group or several, if it is a chain or the start or inputs of one, if
        there is no term, or if a shape does not fit.
    """
    system = system_of(neq)
    old = system.layout
    g = old.find(group)
    found = old.groups[g]
    if g in old.chained:
        raise InputError(f"{found.name!r} is part of a chain, and cannot be transformed")
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise InputTypeError("transform needs terms, from group.at or group.design")
    others = old.numbers.keys() - {found.name}
    added = [term.group for term in terms if term.group.name not in others]
    new = Layout([*old.groups[:g], *added, *old.groups[g + 1 :]])
    shape = (found.count,) if found.size == 1 else (found.count, found.size)
    function = make_rows(new, np.zeros(shape), terms, None, None, found.units)

    step = np.zeros(old.length)
    step[old.span(g)] = (
        function.multiply(new, new.apriori()[:, None])[:, 0]
        - old.apriori()[old.span(g)]
        + spread_over(found, np.arange(found.count), offset, "offset").ravel()
    )
    group_maps = [None if h == g else GroupMap(each.name) for h, each in enumerate(old.groups)]
    substitution = _Substitution(ParameterMap(old, new, group_maps), g, function.columns)
    parts = map(substitution.contribution, shifted(system, step))
    order = complete_order(new, [substitution.mapping.order(system.order)])
    return equations_of(system.rebuilt(parts, new, order), neq.metadata)


def add_velocities(
    neq: NormalEquations, group: Selector = "station", *, epoch: Time | str, name: str = "velocity"
) -> NormalEquations:
    """Turn positions at several epochs into one position and one velocity for each label.

    The position at time t becomes `position + (t - epoch) * velocity`.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    group : Group or type or str
        The group of positions. It needs labels and times, as a stack of daily or weekly equations
        has them.
    epoch : datetime64 or str or float
        The time to which the new positions refer: a date, or seconds if the group's times are in
        seconds.
    name : str
        The name of the new group, whose kind is `velocity`. Its unit is that of the positions per
        year of 365.25 days, or per second if the times are in seconds.

    Returns
    -------
    NormalEquations
        New equations with one block of each of the two groups for each label. A label's a priori
        position is that of its first block, and its a priori velocity is zero. A label with only
        one epoch needs a constraint on its velocity.

    Raises
    ------
    InputError
        If `group` matches no group or several, lacks labels or times, or is part of a chain, if
        `epoch` is not of the same kind as its times, or if `name` is taken.
    """
    layout, epoch = system_of(neq).layout, times.one(epoch, "epoch")
    old = layout.groups[layout.find(group)]
    elapsed, per = seconds_between(epoch, times_of(old, epoch)), "s"
    if not isinstance(epoch, float):
        elapsed, per = elapsed / YEAR, "y"
    warn_invented_times(old, "velocities")
    if old.labels is None:
        raise InputError(f"{old.name!r} needs labels, to tell which blocks belong to one point")
    if name in layout.numbers:
        raise InputError(f"there is a group named {name!r} already: give another name")
    _, firsts, inverse = np.unique(labels_of(old), return_index=True, return_inverse=True)
    point, firsts = np.argsort(np.argsort(firsts))[inverse], np.sort(firsts)
    position = derived(
        old.replace(times=old.times),  # the new ones are not invented
        Invented.NOTHING,
        count=len(firsts),
        labels=labels_of(old)[firsts],
        times=np.full(len(firsts), epoch),
        apriori=None if old.apriori is None else old.apriori.reshape(-1, old.size)[firsts],
    )
    velocity = restore_group(
        ("velocity", "group"),
        name=name,
        size=old.size,
        labels=position.labels,
        components=old.components,
        times=position.times,
        apriori=0.0,
        units=None if old.units is None else [f"{unit}/{per}" for unit in old.units],
        local=old.local,
    )
    partial = elapsed if old.size == 1 else elapsed[:, None, None] * np.eye(old.size)
    return transform(neq, old.name, position.at(point), velocity.at(point, partial))


class _Substitution:
    """Group g as a sum of terms in the new layout; `mapping` takes the other groups there."""

    def __init__(self, mapping: ParameterMap, g: int, terms: Sequence[Columns]) -> None:
        self.mapping, self.g, self.terms = mapping, g, terms
        self.T = mapping.matrix
        for term in terms:
            part = sp.coo_array(term.matrix(mapping.new))
            index = part.row + mapping.old.offsets[g], part.col + mapping.new.offsets[term.group]
            self.T = self.T + sp.csr_array((part.data, index), shape=self.T.shape)

    def contribution(self, each: Contribution) -> Contribution:
        old, new, rest = self.mapping.old, self.mapping.new, self.mapping.contribution(each)
        tiles = [t for t in each.tiles if self.g in (t.a, t.b)]
        if each.rows is not None and rest.rows is not None:
            rows = self._rows(each.rows, rest.rows)
            if len(rows.columns) == len(rest.rows.columns):
                return rest
            return reassembled(new, rest, voided(each.rows, rows, (old, new), self.T))
        if each.estimates is not None and rest.estimates is not None:
            rest = replace(rest, estimates=self._rows(each.estimates, rest.estimates))
        T = _packed(self.T)
        N = sp.coo_array(T.T @ _packed(to_sparse(old, tiles).tocsr()) @ T)
        N = sp.coo_array(N / 2 + N.T / 2)
        b, diagonal = (spread(each.index, v, old.length) for v in (each.rhs, each.diagonal))
        rest = replace(rest, tiles=(*rest.tiles, *cut_sparse(new, N)))
        return with_vectors(rest, T.T @ b, np.maximum((T * T).T @ diagonal, N.diagonal()))

    def _rows(self, old: Rows, mapped: Rows) -> Rows:
        own = [c for columns in old.columns for c in self._columns(columns)]
        return mapped._replace(columns=(*mapped.columns, *own))

    def _columns(self, columns: Columns) -> Iterator[Columns]:
        g, index, values = columns
        for term in self.terms if g == self.g else ():
            if index is not None and term.index is not None:
                yield Columns(term.group, term.index[index], values @ term.values[index])
            else:
                A = columns.matrix(self.mapping.old) @ term.matrix(self.mapping.new)
                yield Columns(term.group, None, A)


def _packed(M: sp.csr_array) -> Matrix:
    """Dense, if products are faster that way."""
    return M.toarray() if 10 * M.nnz > M.shape[0] * M.shape[1] else M

"""Constraints: pseudo-observations of corrections, or exact conditions, which add redundancy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arguments.times import seconds_between
from blocknorm.arrays import Floats, Ints
from blocknorm.combine.identity import warn_invented_times
from blocknorm.combine.selection import Chosen, Selected, selected_parameters
from blocknorm.errors import InputError, InputTypeError, warn
from blocknorm.model.assembly import assemble
from blocknorm.model.border_rows import with_dense_apart
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.facts import CONSTRAINED
from blocknorm.model.groups import (
    Group,
    Invented,
    Term,
    has_labels,
    invented_of,
    labels_of,
)
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows, make_rows, toward


def constrain(
    neq: NormalEquations,
    selection: Selected,
    *,
    sigma: ArrayLike,
    mean: ArrayLike = 0.0,
    value: ArrayLike | None = None,
    name: str | None = None,
) -> NormalEquations:
    """Tie selected parameters to values by pseudo-observations.

    Unlike `NormalEquations.constrain`, this takes any selection and returns new equations.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    selection : Selection or Group or type or str or tuple
        The parameters concerned. A group, a type, a name or a kind stands for all its blocks, and
        a pair `(group, index)` for those with these indices or under this mask.
    sigma : array_like
        The standard deviations, in the parameters' units. For each group with k selected blocks
        they are broadcast to `(k, size)`; where `size` is 1, `(k,)` will do. With selected
        components, `size` is their number. Where sigma is 0, the condition holds exactly.
    mean : array_like
        The values to which the corrections are tied, with the units and shape of `sigma`. The
        default of 0 ties the parameters to their a priori values.
    value : array_like, optional
        In place of `mean`: the full values to which the parameters are tied, whatever their a
        priori values are. A group that has none counts as having zeros.
    name : str, optional
        The name under which to ask for the constraint's residuals, or to `reweight` or `remove` it.

    Returns
    -------
    NormalEquations
        New equations with the constraint added. Its rows count as observations.

    Raises
    ------
    InputError
        If nothing is selected, a shape does not fit, a value is not finite, a standard deviation is
        negative, or both `mean` and `value` are given.
    """
    layout, batches = system_of(neq).layout, []
    for chosen in selected_parameters(layout, selection):
        sigmas = chosen.spread(layout, chosen.blocks, sigma, "sigma")
        means = chosen.spread(layout, chosen.blocks, mean, "mean")
        if value is not None:
            apriori = layout.apriori_blocks(chosen.group)[np.ix_(chosen.blocks, chosen.components)]
            means = toward(chosen.spread(layout, chosen.blocks, value, "value"), apriori, means)
        batches.append(_blockwise(layout, chosen, [(chosen.blocks, 1.0)], sigmas, means))
    return with_constraints(neq, batches, name)


def constrain_relative(
    neq: NormalEquations,
    selection: Selected,
    *,
    sigma: ArrayLike,
    mean: ArrayLike = 0.0,
    value: ArrayLike | None = None,
    interval: float | None = None,
    name: str | None = None,
) -> NormalEquations:
    """Tie the correction of each selected block to that of the one before it.

    Blocks follow each other in time, or by index if they have no times. Where labels or times
    repeat, as with several sites in one group, only blocks of one label are neighbours.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    selection : Selection or Group or type or str or tuple
        The parameters concerned. A group, a type, a name or a kind stands for all its blocks, and
        a pair `(group, index)` for those with these indices or under this mask.
    sigma : array_like
        The standard deviations of the later correction less the earlier, in the parameters' units.
        For each group with k pairs of neighbours they are broadcast to `(k, size)`; where `size` is
        1, `(k,)` will do. Where one is 0, the condition holds exactly.
    mean : array_like
        The values to which these differences are tied, with the units and shape of `sigma`.
    value : array_like, optional
        In place of `mean`: the values to which the differences of the parameters themselves are
        tied, whatever their a priori values are.
    interval : float, optional
        A time in seconds, which makes the constraint a random walk: `sigma` then holds for
        neighbours this far apart, and grows with the square root of the time between them.
    name : str, optional
        The name under which to ask for the constraint's residuals, or to `reweight` or `remove` it.

    Returns
    -------
    NormalEquations
        New equations with the constraint added. Its rows count as observations.

    Raises
    ------
    InputError
        If a selected group has no two neighbours, nothing is selected, a shape does not fit,
        `sigma` is negative or `interval` is not positive. With `interval`, also if a group has no
        times or two neighbours have the same time.
    """
    layout, batches = system_of(neq).layout, []
    for chosen in selected_parameters(layout, selection):
        group = layout.groups[chosen.group]
        earlier, later = _neighbours(group, chosen.blocks)
        sigmas = chosen.spread(layout, later, sigma, "sigma", pairs=True)
        means = chosen.spread(layout, later, mean, "mean", pairs=True)
        if value is not None:
            apriori = layout.apriori_blocks(chosen.group)[:, chosen.components]
            values = chosen.spread(layout, later, value, "value", pairs=True)
            means = toward(values, apriori[later] - apriori[earlier], means)
        if interval is not None:
            steps = _seconds(group, earlier, later) / checks.positive(interval, "interval", "s")
            sigmas = sigmas * np.sqrt(steps)[:, None]
        batches.append(_blockwise(layout, chosen, [(later, 1.0), (earlier, -1.0)], sigmas, means))
    return with_constraints(neq, batches, name)


def constrain_linear(
    neq: NormalEquations,
    mean: ArrayLike,
    *terms: Term,
    sigma: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    name: str | None = None,
) -> NormalEquations:
    """Tie linear functions of the corrections to values by pseudo-observations.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    mean : array_like
        The values that the sum of the terms should have, of shape `(m,)` for m scalar functions or
        `(m, r)` for m vectors of r components.
    *terms : Term
        At least one term from `Group.at` or `Group.design`. Their sum is the functions.
    sigma : array_like, optional
        The standard deviations, in the unit of `mean` and broadcast to its shape. The default is 1.
        Where one is 0, the condition holds exactly.
    weight : array_like, optional
        For vectors, instead of `sigma`: the inverses of their covariance matrices, of shape
        `(m, r, r)` or `(r, r)`.
    name : str, optional
        The name under which to ask for the constraint's residuals, or to `reweight` or `remove` it.

    Returns
    -------
    NormalEquations
        New equations with the constraint added. Its rows count as observations.

    Raises
    ------
    InputError
        If there is no term, a term lies on a group of other equations, a shape does not fit, a
        value is not finite, a standard deviation is negative, a weight matrix is not symmetric
        and positive definite, or both `sigma` and `weight` are given.
    """
    rows = make_rows(system_of(neq).layout, mean, terms, sigma, weight, conditions=True)
    return with_constraints(neq, [with_dense_apart(rows)], name)


def with_constraints(
    neq: NormalEquations, batches: Sequence[Rows], name: str | None
) -> NormalEquations:
    if not isinstance(name, str | None):
        raise InputTypeError(f"name must be a string, not {name!r}")
    system = system_of(neq)
    parts = (assemble(system.layout, rows, name, CONSTRAINED) for rows in batches)
    return equations_of(system.plus(*parts), neq.metadata)


def _blockwise(
    layout: Layout, chosen: Chosen, signed: list[tuple[Ints, float]], sigma: Floats, mean: Floats
) -> Rows:
    group = layout.groups[chosen.group]
    terms = [
        group.at(index, sign * np.eye(group.size)[chosen.components]) for index, sign in signed
    ]
    rows = make_rows(layout, mean, terms, sigma, None, conditions=True)
    return rows._replace(shape=(len(sigma),)) if sigma.shape[1] == 1 else rows


def _neighbours(group: Group, index: Ints) -> tuple[Ints, Ints]:
    series, invented = np.zeros(group.count, np.int64), invented_of(group)
    times = np.arange(group.count) if group.times is None else group.times
    if group.times is None and Invented.LABELS in invented:  # the order that they first had
        times = labels_of(group).astype(np.int64)
    elif group.times is None and Invented.ORDER in invented:
        warn(
            f"{group.name!r} has no times, and no input of its stack had all its blocks: "
            "neighbours are taken in the order in which the inputs brought them"
        )
    warn_invented_times(group, "the neighbours")
    if group.labels is not None:
        labels = np.unique(labels_of(group), return_inverse=True)[1]
        repeating = has_labels(group) and labels.max() + 1 < group.count
        if repeating or len(np.unique(times)) < group.count:
            series = labels
    index = index[np.lexsort((times[index], series[index]))]
    pairs = np.flatnonzero(series[index[1:]] == series[index[:-1]])
    if not len(pairs):
        raise InputError(f"no two selected blocks of {group.name!r} are neighbours")
    return index[pairs], index[pairs + 1]


def _seconds(group: Group, earlier: Ints, later: Ints) -> Floats:
    if group.times is None:
        raise InputError(f"a random walk needs times, and {group.name!r} has none")
    steps = seconds_between(group.times[earlier], group.times[later])
    if not steps.all():
        k = np.argmin(steps)
        raise InputError(f"blocks {earlier[k]} and {later[k]} of {group.name!r} have the same time")
    return steps

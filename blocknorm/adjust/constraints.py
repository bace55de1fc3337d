"""Constraints: pseudo-observations of corrections, or exact conditions, which add redundancy."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from blocknorm.arguments import checks
from blocknorm.arguments.times import seconds_between
from blocknorm.combine.identity import labels_of, warn_invented_times
from blocknorm.combine.selection import Chosen, Selected, selected, selected_parameters
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import InputError, InputTypeError, UnknownNameError, warn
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
    spread_over,
)
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows, make_rows


def constrain(
    neq: NormalEquations,
    selection: Selected,
    *,
    sigma: ArrayLike,
    mean: ArrayLike = 0.0,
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
    name : str, optional
        The name under which to ask for the constraint's residuals, or to `reweight` or `remove` it.

    Returns
    -------
    NormalEquations
        New equations with the constraint added. Its rows count as observations.

    Raises
    ------
    InputError
        If nothing is selected, a shape does not fit, a value is not finite, or a standard deviation
        is negative.
    """
    layout, batches = system_of(neq).layout, []
    for chosen in selected_parameters(layout, selection):
        sigmas = chosen.spread(layout, chosen.blocks, sigma, "sigma")
        means = chosen.spread(layout, chosen.blocks, mean, "mean")
        batches.append(_blockwise(layout, chosen, [(chosen.blocks, 1.0)], sigmas, means))
    return _with(neq, batches, name)


def constrain_relative(
    neq: NormalEquations,
    selection: Selected,
    *,
    sigma: ArrayLike,
    mean: ArrayLike = 0.0,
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
        if interval is not None:
            steps = _seconds(group, earlier, later) / checks.positive(interval, "interval", "s")
            sigmas = sigmas * np.sqrt(steps)[:, None]
        batches.append(_blockwise(layout, chosen, [(later, 1.0), (earlier, -1.0)], sigmas, means))
    return _with(neq, batches, name)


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
    return _with(neq, [with_dense_apart(rows)], name)


def constrain_datum(
    neq: NormalEquations,
    selection: Selected = "station",
    *,
    translation: float | None = None,
    rotation: float | None = None,
    scale: float | None = None,
    mean: ArrayLike = 0.0,
    name: str | None = "datum",
) -> NormalEquations:
    """Add minimum constraints: no net translation, rotation or scale on chosen stations.

    They act on the Helmert parameters that fit the stations' corrections best, and so leave the
    shape of a free network alone.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    selection : Selection or Group or type or str
        The k stations that define the datum, as blocks of one group of Cartesian coordinates.
        Rotation and scale need their a priori values. For a group of kind `velocity`, the a priori
        values of the stations with the same labels are taken.
    translation, rotation, scale : float, optional
        The standard deviations of the conditions, or 0 for exact ones. All three are in the unit of
        the coordinates: a rotation or a scale is multiplied by the stations' root-mean-square
        distance from their centroid, or from the origin if `translation` is not given. What is not
        given stays free.
    mean : array_like
        The coordinates in the reference frame less the a priori values, in the group's unit,
        broadcast to `(k, size)`. With the default of 0 the a priori values are the frame.
    name : str, optional
        The name under which to ask for the constraint's residuals, or to `reweight` or `remove` it.

    Returns
    -------
    NormalEquations
        New equations with one more observation for each constrained Helmert parameter.

    Raises
    ------
    InputError
        If no standard deviation is given or one is negative, if the selection is empty or spans
        several groups, if the components have different units, if a priori values are needed and
        missing, or if the stations are too few or lie on a line.
    """
    layout = system_of(neq).layout
    (g, index), *more = selected(layout, selection, "a datum").items()
    group = layout.groups[g]
    if more:
        other = layout.groups[more[0][0]].name
        raise InputError(f"a datum lies on one group, not on {group.name!r} and {other!r}")
    if len({*(group.units or ())}) > 1:
        raise InputError(f"a datum needs coordinates in one unit, unlike {group.name!r}")
    given = {"translation": translation, "rotation": rotation, "scale": scale}
    unit = group.units[0] if group.units else None
    sigmas = {what: checks.number(s, what, unit) for what, s in given.items() if s is not None}
    for what in (what for what, s in sigmas.items() if not 0 <= s < np.inf):
        raise InputError(f"{what} must be one positive number or zero, not {given[what]!r}")
    if not sigmas:
        raise InputError("give a standard deviation for translation, rotation or scale")
    r = np.zeros((len(index), group.size))
    if sigmas.keys() != {"translation"}:
        r = _positions(layout, group, index)
        r = r - r.mean(axis=0) * ("translation" in sigmas)  # else a small net is ill-conditioned
        r /= np.sqrt(np.sum(r**2) / len(r)) or 1.0
    motions = {what: _motions(what, r) for what in sigmas}
    G = np.concatenate([*motions.values()]).T
    if not all(map(len, motions.values())) or np.linalg.matrix_rank(G, rtol=1e-9) < G.shape[1]:
        raise InputError(
            f"the {len(index)} selected blocks of {group.name!r} cannot define "
            f"{' and '.join(sigmas)}: they are too few, or lie on a line"
        )
    B = np.linalg.pinv(G)
    columns = (index[:, None] * group.size + np.arange(group.size)).ravel()
    i, j = np.indices(B.shape).reshape(2, -1)
    A = sp.coo_array((B.ravel(), (i, columns[j])), shape=(len(B), group.count * group.size))
    sigma = np.repeat([*sigmas.values()], [*map(len, motions.values())])
    target = B @ spread_over(group, index, mean, "mean").ravel()
    term = group.design(B if np.array_equal(index, np.arange(group.count)) else A)
    return constrain_linear(neq, target, term, sigma=sigma, name=name)


def _with(neq: NormalEquations, batches: Sequence[Rows], name: str | None) -> NormalEquations:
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


def _positions(layout: Layout, group: Group, index: Ints) -> Floats:
    if "velocity" in group.kinds:
        stations = layout.groups[layout.find("station")]
        labels, known = labels_of(group)[index], labels_of(stations)
        if missing := np.setdiff1d(labels, known).tolist():
            raise UnknownNameError(f"{group.name}[{missing[0]}] has no station of that label")
        if stations.size != group.size:
            raise InputError(f"{group.name!r} and {stations.name!r} differ in size")
        order = np.argsort(known, kind="stable")
        group, index = stations, order[np.searchsorted(known[order], labels)]
    if group.apriori is None:
        raise InputError(f"rotation and scale need a priori coordinates: {group.name!r} has none")
    return group.apriori.reshape(-1, group.size)[index]


def _motions(what: str, r: Floats) -> Floats:
    """One row for each Helmert parameter of that sort: how it moves the points r."""
    size = r.shape[1]
    if what == "translation":
        return np.tile(np.eye(size), len(r))
    if what == "scale":
        return r.reshape(1, -1)
    planes = list(combinations(range(size), 2))
    turned = np.zeros((len(planes), *r.shape))
    for k, (a, b) in enumerate(planes):
        turned[k, :, a], turned[k, :, b] = -r[:, b], r[:, a]
    return turned.reshape(len(planes), r.size)

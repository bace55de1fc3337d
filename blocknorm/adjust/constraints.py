"""Constraints: pseudo-observations of corrections, which count in the redundancy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from blocknorm.combine.contributions import check_positive
from blocknorm.combine.identity import labels_of
from blocknorm.combine.selection import Selection, seconds_between, selected, spread_over
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import InputError, InputTypeError, UnknownNameError
from blocknorm.model.assembly import assemble
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.groups import Group, Selector, Term
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows, make_rows


def constrain(
    neq: NormalEquations,
    selection: Selection | Selector,
    *,
    sigma: ArrayLike,
    mean: ArrayLike = 0.0,
    name: str | None = None,
) -> NormalEquations:
    """Tie selected parameters to values: `NormalEquations.constrain` for any selection, on a copy.

    Parameters
    ----------
    neq : NormalEquations
    selection : Selection, Group, type or str
    sigma, mean : array_like
        Broadcast to the selected blocks of each group. `mean` is a correction.
    name : str, optional
        The name under which to ask for residuals, or to `remove` the constraint.

    Returns
    -------
    NormalEquations
    """
    layout, batches = system_of(neq).layout, []
    for g, index in selected(layout, selection).items():
        group = layout.groups[g]
        sigmas = spread_over(group, index, sigma, "sigma")
        batches.append(_blockwise(layout, [group.at(index)], sigmas, mean))
    return _with(neq, batches, name)


def constrain_relative(
    neq: NormalEquations,
    selection: Selection | Selector,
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
    selection : Selection, Group, type or str
    sigma, mean : array_like
        Of the later correction less the earlier; broadcast to the pairs of each group.
    interval : float, optional
        Makes it a random walk: `sigma` holds for neighbours this many seconds apart, and grows with
        the root of the time between them.
    name : str, optional

    Returns
    -------
    NormalEquations
    """
    layout, batches = system_of(neq).layout, []
    for g, index in selected(layout, selection).items():
        group = layout.groups[g]
        earlier, later = _neighbours(group, index)
        sigmas = spread_over(group, later, sigma, "sigma")
        if interval is not None:
            steps = _seconds(group, earlier, later) / check_positive(interval, "interval")
            sigmas = sigmas * np.sqrt(steps)[:, None]
        batches.append(_blockwise(layout, [group.at(later), group.at(earlier, -1.0)], sigmas, mean))
    return _with(neq, batches, name)


def constrain_linear(
    neq: NormalEquations,
    mean: ArrayLike,
    *terms: Term,
    sigma: ArrayLike | None = None,
    weight: ArrayLike | None = None,
    name: str | None = None,
) -> NormalEquations:
    """Tie linear functions of the corrections to values.

    Parameters
    ----------
    neq : NormalEquations
    mean : array_like
        What the sum of the terms should be: `(m,)` or `(m, r)`.
    *terms : Term
    sigma, weight : array_like, optional
        As in `NormalEquations.observe`.
    name : str, optional

    Returns
    -------
    NormalEquations
    """
    return _with(neq, [make_rows(system_of(neq).layout, mean, terms, sigma, weight)], name)


def constrain_datum(
    neq: NormalEquations,
    selection: Selection | Selector = "station",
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
    selection : Selection, Group, type or str
        Blocks of one group of Cartesian coordinates. Rotation and scale need a priori values. For
        a group of kind `velocity`, those of the stations with the same labels are taken.
    translation, rotation, scale : float, optional
        Standard deviations, all in the group's unit: rotation and scale count by how far they move
        the stations, in the root mean square. What is not given stays free.
    mean : array_like
        The reference frame less the a priori values, broadcast to the selected blocks.
    name : str, optional

    Returns
    -------
    NormalEquations
    """
    layout = system_of(neq).layout
    (g, index), *more = selected(layout, selection).items()
    group = layout.groups[g]
    if more:
        other = layout.groups[more[0][0]].name
        raise InputError(f"a datum lies on one group, not on {group.name!r} and {other!r}")
    if len({*(group.units or ())}) > 1:
        raise InputError(f"a datum needs coordinates in one unit, unlike {group.name!r}")
    given = {"translation": translation, "rotation": rotation, "scale": scale}
    sigmas = {what: check_positive(s, what) for what, s in given.items() if s is not None}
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
    term = group.design(B if len(index) == group.count else A)
    return constrain_linear(neq, target, term, sigma=sigma, name=name)


def _with(neq: NormalEquations, batches: Sequence[Rows], name: str | None) -> NormalEquations:
    if not isinstance(name, str | None):
        raise InputTypeError(f"name must be a string, not {name!r}")
    system = system_of(neq)
    parts = (replace(assemble(system.layout, rows, name), constraint=True) for rows in batches)
    return equations_of(system.plus(*parts), neq.metadata)


def _blockwise(layout: Layout, terms: list[Term], sigma: Floats, mean: ArrayLike) -> Rows:
    group = terms[0].group
    mean = spread_over(group, np.arange(len(sigma)), mean, "mean")
    rows = make_rows(layout, mean, terms, sigma, None)
    return rows._replace(shape=(len(sigma),)) if group.size == 1 else rows


def _neighbours(group: Group, index: Ints) -> tuple[Ints, Ints]:
    series = np.zeros(group.count, np.int64)
    times = np.arange(group.count) if group.times is None else group.times
    if group.labels is not None:
        labels = np.unique(labels_of(group), return_inverse=True)[1]
        if min(int(labels.max()) + 1, len(np.unique(times))) < group.count:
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

"""Minimum constraints: conditions on the Helmert parameters that fit a network's corrections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from blocknorm.adjust.constraints import with_constraints
from blocknorm.adjust.free_motions import determined, unfelt
from blocknorm.arguments import checks, labels
from blocknorm.arrays import Floats, Ints
from blocknorm.combine.selection import Selected, selected
from blocknorm.errors import InputError, UnknownNameError, warn
from blocknorm.model import axes
from blocknorm.model.border_rows import with_dense_apart
from blocknorm.model.equations import NormalEquations, system_of
from blocknorm.model.groups import Group, labels_of, spread_over
from blocknorm.model.layout import Layout
from blocknorm.model.rows import Rows, make_rows
from blocknorm.model.system import System
from blocknorm.printing import listing

PerAxis = float | Sequence[float | None] | None


class Motion(NamedTuple):
    """One Helmert parameter, and the standard deviation of the condition on it."""

    sort: str
    along: tuple[int, ...]  # the axis of a translation, or the plane of a rotation
    sigma: float


def constrain_datum(
    neq: NormalEquations,
    selection: Selected = "station",
    *,
    translation: PerAxis = None,
    rotation: PerAxis = None,
    scale: float | None = None,
    mean: ArrayLike = 0.0,
    name: str | None = "datum",
) -> NormalEquations:
    """Add minimum constraints: no net translation, rotation or scale on chosen stations.

    They act on the Helmert parameters that fit the stations' corrections best, and so leave the
    shape of a free network alone. Add them after the observations.

    Parameters
    ----------
    neq : NormalEquations
        The equations. They are not changed.
    selection : Selection or Group or type or str
        The k stations that define the datum, as blocks of one group of Cartesian coordinates.
        Rotation and scale need their a priori values. For a group of kind `velocity`, the a priori
        values of the stations with the same labels are taken.
    translation, rotation : float or sequence of float, optional
        The standard deviation of the conditions, or 0 for exact ones. A sequence has one for each
        axis, in the order of the group's components, and None leaves that axis free: a levelled
        network with its heights last takes `rotation=(None, None, 0)`. All are in the unit of the
        coordinates: a rotation is multiplied by the stations' root-mean-square distance from their
        centroid, or from the origin if `translation` is not given. What is not given stays free.
    scale : float, optional
        The same for the scale, which is multiplied like a rotation.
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

    Warns
    -----
    BlocknormWarning
        If the equations determine one of these Helmert parameters themselves, so that the
        conditions bend the network. Also if some of the stations are not observed: they take no
        part in the datum.
    """
    system = system_of(neq)
    layout = system.layout
    (g, index), *more = selected(layout, selection, "a datum").items()
    group = layout.groups[g]
    if more:
        other = layout.groups[more[0][0]].name
        raise InputError(f"a datum lies on one group, not on {group.name!r} and {other!r}")
    motions = motions_of(group, {"translation": translation, "rotation": rotation, "scale": scale})
    seen = observed(system, g)
    if not seen[index].any():  # the observations are to come, as in a source of constraints
        rows = datum_rows(layout, g, index, motions, mean)
        return with_constraints(neq, [rows], name)
    rows = datum_rows(layout, g, index, motions, mean, seen[index])
    constrained = with_constraints(neq, [rows], name)
    if not seen[index].all():
        names = listing(labels_of(group)[index[~seen[index].all(axis=1)]].tolist())
        warn(f"what nothing observes takes no part in the datum: in {group.name!r}, of {names}")
    _warn_unless_minimal(system, g, rows, motions)
    return constrained


def motions_of(group: Group, given: Mapping[str, Any]) -> list[Motion]:
    """From the standard deviations for each sort."""
    if len({*(group.units or ())}) > 1:
        raise InputError(f"a datum needs coordinates in one unit, unlike {group.name!r}")
    every, unit = range(group.size), group.units[0] if group.units else None
    motions = []
    for sort, value in given.items():
        places = [*combinations(every, {"translation": 1, "rotation": 2, "scale": 0}[sort])]
        if value is not None and not places:
            raise InputError(f"{group.name!r} has one coordinate, so it cannot define rotation")
        if sort == "scale" or labels.is_single(value):
            values = [value] * len(places)
        else:
            values = _for_each_axis(group, sort, value, len(places))
        for along, each in zip(places, values, strict=True):
            if each is None:
                continue
            sigma = checks.number(each, sort, unit)
            if not 0 <= sigma < np.inf:
                raise InputError(f"{sort} must be one positive number or zero, not {each!r}")
            motions.append(Motion(sort, along, sigma))
    if not motions:
        raise InputError("give a standard deviation for translation, rotation or scale")
    return motions


def datum_rows(
    layout: Layout,
    g: int,
    index: Ints,
    motions: Sequence[Motion],
    mean: ArrayLike,
    seen: np.ndarray | bool = True,
) -> Rows:
    """pinv(G) (x - mean) = 0, where G has the motions of the coordinates that are `seen`."""
    group = layout.groups[g]
    G = _design(layout, group, index, motions, np.broadcast_to(seen, (len(index), group.size)))
    if np.linalg.matrix_rank(G, rtol=1e-9) < len(motions):
        sorts = " and ".join(dict.fromkeys(each.sort for each in motions))
        raise InputError(
            f"the {len(index)} selected blocks of {group.name!r} cannot define {sorts}: "
            "they are too few, or lie on a line"
        )
    B = np.linalg.pinv(G) * np.ravel(seen)
    target = B @ spread_over(group, index, mean, "mean").ravel()
    if np.all(seen) and np.array_equal(index, np.arange(group.count)):
        term = group.design(B)
    else:
        columns = (index[:, None] * group.size + np.arange(group.size)).ravel()
        i, j = np.nonzero(np.broadcast_to(np.ravel(seen), B.shape))
        shape = len(B), group.count * group.size
        term = group.design(sp.coo_array((B[i, j], (i, columns[j])), shape=shape))
    sigma = [each.sigma for each in motions]
    return with_dense_apart(make_rows(layout, target, [term], sigma, None, conditions=True))


def observed(system: System, g: int) -> np.ndarray:
    """For each coordinate, whether an observation or a tie to another block bears on it."""
    layout, found = system.layout, np.zeros(system.layout.length, bool)
    for each in system.contributions:
        if not each.constraint or each.rows is None:
            found[each.index[each.diagonal > 0]] = True
        if each.rows is None or not (each.constraint or each.bordered):
            continue
        if any(columns.group == g for columns in each.rows.columns):
            A = sp.coo_array(each.rows.matrix(layout))
            row, position = A.row[A.data != 0], A.col[A.data != 0]
            block = (position - layout.offsets[g]) // layout.sizes[g]
            some = np.zeros(A.shape[0], np.int64)
            some[row] = block
            found[position[np.isin(row, row[block != some[row]])]] = True
    return found[layout.span(g)].reshape(-1, layout.sizes[g])


def _for_each_axis(group: Group, sort: str, value: Any, count: int) -> list[Any]:
    if isinstance(value, Mapping | set | frozenset):
        raise InputError(f"{sort} must be a number or a sequence, not {value!r}")
    values = list(value)
    if len(values) != count or (sort == "rotation" and group.size > 3):
        raise InputError(
            f"{group.name!r} has {count} of the kind {sort!r}, but {len(values)} standard "
            "deviations are given: give one number, or in up to three dimensions one for each"
        )
    # The planes xy, xz and yz turn about z, y and x.
    return values[::-1] if sort == "rotation" else values


def _design(
    layout: Layout, group: Group, index: Ints, motions: Sequence[Motion], seen: np.ndarray
) -> Floats:
    """A column for each motion: how it moves the coordinates of these blocks."""
    sorts, r = {each.sort for each in motions}, np.zeros(seen.shape)
    if sorts != {"translation"}:
        r, used = _positions(layout, group, index), seen.any(axis=1)
        if "translation" in sorts:  # else a small net is ill-conditioned
            r = r - r[used].mean(axis=0)
        r = r / (np.sqrt(np.sum(r[used] ** 2) / used.sum()) or 1.0)
    G = np.zeros((*r.shape, len(motions)))
    for k, (sort, along, _) in enumerate(motions):
        if sort == "translation":
            G[:, along[0], k] = 1
        elif sort == "rotation":
            a, b = along
            G[:, a, k], G[:, b, k] = -r[:, b], r[:, a]
        else:
            G[:, :, k] = r
    return (G * seen[:, :, None]).reshape(-1, len(motions))


def _positions(layout: Layout, group: Group, index: Ints) -> Floats:
    stations = group
    if "velocity" in group.kinds:
        stations = layout.groups[layout.find("station")]
        wanted, known = labels_of(group)[index], labels_of(stations)
        missing = np.setdiff1d(wanted, known)
        if len(missing):
            raise UnknownNameError(f"{group.name}[{missing[0]}] has no station of that label")
        if stations.size != group.size:
            raise InputError(f"{group.name!r} and {stations.name!r} differ in size")
        order = np.argsort(known, kind="stable")
        index = order[np.searchsorted(known[order], wanted)]
    if stations.apriori is None:
        raise InputError(
            f"rotation and scale need a priori coordinates: {stations.name!r} has none"
        )
    r = stations.apriori.reshape(-1, group.size)[index]
    return r if stations is group else r @ axes.between(stations, group).T


def _warn_unless_minimal(system: System, g: int, rows: Rows, motions: Sequence[Motion]) -> None:
    layout, group = system.layout, system.layout.groups[g]
    touched = system.diagonal[layout.span(g)].reshape(-1, group.size) > 0
    if touched.any() and "velocity" not in group.kinds:
        X = np.zeros((layout.length, len(motions)))
        X[layout.span(g)] = _design(layout, group, np.arange(group.count), motions, touched)
        if unfelt(system, X):
            return
    found = determined(system, rows.matrix(layout).T.toarray())
    names = [
        _title(group, m) for m, share in zip(motions, found, strict=True) if share @ share > 0.01
    ]
    if names:
        warn(
            f"the datum of {group.name!r} is not minimal, and bends the network: the equations "
            f"determine {found.shape[1]} of its {len(motions)} conditions themselves, in the "
            f"{', '.join(names)}. Constrain only what is free; None leaves an axis alone"
        )


def _title(group: Group, motion: Motion) -> str:
    names = group.components or [f"axis {k}" for k in range(group.size)]
    if motion.sort == "translation":
        return f"translation along {names[motion.along[0]]}"
    if motion.sort == "rotation" and group.size == 3:
        return f"rotation about {names[3 - sum(motion.along)]}"
    return motion.sort

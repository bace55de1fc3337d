"""Error ellipses: the horizontal part of a point's covariance, or of the vector between two."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocknorm.arguments import checks, units
from blocknorm.arrays import Floats, Ints
from blocknorm.errors import InputError
from blocknorm.model import axes
from blocknorm.model.ellipsoid import geodetic, local_axes
from blocknorm.model.groups import Group, Selector
from blocknorm.solution.fit import Fit
from blocknorm.solution.reliability import probability
from blocknorm.solution.solution import Solution, fit_of

_NEAR_THE_EARTH = -2e4, 2e6  # heights, in metres


@dataclass(frozen=True, eq=False)
class Ellipses:
    """The error ellipses that `error_ellipses` has found, one for each point or pair.

    Attributes
    ----------
    major, minor : numpy.ndarray
        The semi-axes, of shape `(m,)`, in the unit of the coordinates.
    azimuth : numpy.ndarray
        The direction of the major axis, in degrees from north through east, from 0 to 180.
    covariance : numpy.ndarray
        The covariance matrices in east, north and, if there is a third coordinate, up. They are not
        scaled to the confidence level.
    """

    major: Floats
    minor: Floats
    azimuth: Floats
    covariance: Floats


def error_ellipses(
    solution: Solution,
    group: Selector = "station",
    *,
    pairs: ArrayLike | None = None,
    confidence: float | None = None,
    geocentric: bool | None = None,
) -> Ellipses:
    """Find the absolute error ellipses of all points, or the relative ones of pairs.

    Parameters
    ----------
    solution : Solution
        The adjusted network.
    group : Group or type or str
        The points: one group of two or three coordinates in one unit.
    pairs : array_like of int, optional
        The two points of each pair, of shape `(m, 2)`. Local axes are taken halfway between them.
    confidence : float, optional
        The probability, such as 0.95, that an ellipse holds the true position. It is taken from the
        F distribution if sigma0 was estimated, and else from chi-squared. The default is the
        standard ellipse, whose semi-axes are standard deviations.
    geocentric : bool, optional
        Whether the coordinates are geocentric, and to be turned to east, north and up on GRS80. By
        default they are if there are three and they lie near the Earth's surface. Others are taken
        as east, north and up in that order, unless the names of their components say otherwise, as
        `northing`, `e` or `down` do.

    Returns
    -------
    Ellipses
        Their axes and azimuths, and the local covariances.

    Raises
    ------
    InputError
        If the group is not such coordinates, three coordinates have no a priori values to tell
        where they are, `pairs` do not fit, or `confidence` is not between 0 and 1.
    """
    fit = fit_of(solution)
    points, scale = Points.of(solution, group, geocentric), _scale(fit, confidence)
    name, positions = points.group.name, points.positions
    if pairs is None:
        C = solution.covariance_blocks(name)
    else:
        i, j = ends_of(points.group, pairs)
        blocks = solution.cross_covariance((name, np.r_[i, j, i]), (name, np.r_[i, j, j]))
        first, second, between = np.split(blocks, 3)
        C, positions = first + second - between - between.mT, (positions[i] + positions[j]) / 2
    R = points.axes(positions)
    C = R @ C @ R.mT
    east, north, both = C[:, 0, 0], C[:, 1, 1], C[:, 0, 1]
    mean, swing = (east + north) / 2, np.hypot((north - east) / 2, both)
    major, minor = (scale * np.sqrt(np.maximum(mean + each, 0)) for each in (swing, -swing))
    return Ellipses(major, minor, np.degrees(np.arctan2(2 * both, north - east) / 2) % 180, C)


class Points(NamedTuple):
    group: Group
    positions: Floats  # in the group's unit, or if geocentric as x, y, z in metres
    geocentric: bool

    @staticmethod
    def of(solution: Solution, selector: Selector, geocentric: bool | None) -> Points:
        layout = fit_of(solution).layout
        group = layout.groups[layout.find(selector)]
        if group.size not in (2, 3) or len({*(group.units or ())}) > 1:
            raise InputError(f"{group.name!r} must have two or three coordinates in one unit")
        if geocentric is None and axes.is_local(group):
            geocentric = False
        if group.size == 3 and group.apriori is None and geocentric is not False:
            raise InputError(
                f"{group.name!r} has no a priori values, so its local axes are unknown. If its "
                "coordinates are east, north and up, give geocentric=False"
            )
        positions = np.nan_to_num(solution[group.name]).reshape(-1, group.size)
        positions += 0 if group.apriori is None else group.apriori.reshape(positions.shape)
        if group.size == 2 or geocentric is False:
            if geocentric:
                raise InputError(f"{group.name!r} has two coordinates, so they are not geocentric")
            return Points(group, positions, False)
        metres = positions * ((group.units and units.ratio(group.units[0], "m")) or 1.0)
        metres = metres @ axes.to_xyz(group).T
        heights = geodetic(metres)[2]
        near = (heights > _NEAR_THE_EARTH[0]) & (heights < _NEAR_THE_EARTH[1])
        if geocentric is None and near.any() and not near.all():
            k = np.argmin(near)
            raise InputError(
                f"{group.name}[{k}] is far from the Earth's surface, unlike others: give geocentric"
            )
        # Grid coordinates far north can have the length of the Earth's radius too.
        if geocentric is None and near.all() and np.abs(metres[:, 2]).max(initial=0) < 1e4:
            raise InputError(
                f"{group.name!r} may be geocentric or grid coordinates: give geocentric"
            )
        if geocentric or near.all():
            return Points(group, metres, True)
        return Points(group, positions, False)

    def axes(self, positions: Floats) -> Floats:
        """From the group's components to east, north and up."""
        if self.geocentric:
            return local_axes(positions) @ axes.to_xyz(self.group)
        return axes.to_local(self.group)


def ends_of(group: Group, pairs: ArrayLike) -> tuple[Ints, Ints]:
    array = checks.unitless(pairs, "pairs")
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"pairs must have the shape (m, 2), not {array.shape}")
    first, second = (
        checks.indices(end, group.count, f"index of {group.name!r}") for end in array.T
    )
    return first, second


def _scale(fit: Fit, confidence: float | None) -> float:
    if confidence is None:
        return 1.0
    tail, dof = 1 - probability(confidence, "confidence"), fit.sigma_dof
    if dof is None:
        return math.sqrt(-2 * math.log(tail))
    return math.sqrt(dof * math.expm1(-2 * math.log(tail) / dof))  # of twice F(2, dof)

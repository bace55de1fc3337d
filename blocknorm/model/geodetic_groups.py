"""The types of group that geodetic files hold."""

from __future__ import annotations

from blocknorm.model.groups import Group


class Stations(Group):
    """Station positions: one block of x, y, z in metres per site and epoch.

    It takes the arguments of `Group`. Its kind is `station`, and its labels are site codes.
    """

    kind = "station"
    size = 3


class Velocities(Group):
    """Station velocities: one block of x, y, z in metres per year per site.

    It takes the arguments of `Group`. Its kind is `velocity`, and its labels are site codes.
    """

    kind = "velocity"
    size = 3


class Sources(Group):
    """Radio sources: one block of right ascension and declination in radians per source.

    It takes the arguments of `Group`. Its kind is `source`, and its labels are source names.
    """

    kind = "source"
    size = 2


class EarthOrientation(Group):
    """One Earth orientation parameter, such as the pole's x: one scalar per epoch.

    It takes the arguments of `Group`. Its kind is `earth_orientation`, and it is named after its
    SINEX type, as in `xpo`.
    """

    kind = "earth_orientation"


class GravityCoefficients(Group):
    """Spherical harmonic coefficients: one scalar each.

    It takes the arguments of `Group`. Its kind is `gravity`, and its labels give degree and order,
    as in `C_2_0` and `S_2_1`.
    """

    kind = "gravity"


TYPES = {t.kind: t for t in (Stations, Velocities, Sources, EarthOrientation, GravityCoefficients)}

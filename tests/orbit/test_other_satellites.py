"""Made-up satellites under the real GPS constellation: nothing may depend on GRACE's orbit.

The observations come from the product's own models, so this tests the first orbit, the screening
and the iteration. The real day tests the models.
"""

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.orbit.formats.antex import read_antex
from blocknorm.orbit.formats.clock import read_clocks
from blocknorm.orbit.formats.icgem import read_gravity
from blocknorm.orbit.formats.sp3 import read_sp3
from blocknorm.orbit.models.constellation import Constellation, merge
from blocknorm.orbit.models.dynamics import EARTH_RADIUS, GM, Grid, integrate, orbital_axes
from blocknorm.orbit.models.earth import Earth
from blocknorm.orbit.models.forces import perturbations
from blocknorm.orbit.models.measurement import predict
from tests.orbit.editing import LIGHT, METRE, Rinex


def fly(
    files,
    *,
    height,
    inclination,
    eccentricity=0.0,
    drag=0.0,
    burn=0.0,
    hours=3,
    push=0.0,
    code_side=0.0,
):
    """A RINEX text and the true Earth-fixed positions."""
    times = np.arange(0.0, 3600 * hours, 30)
    earth = Earth(np.datetime64("2007-03-21", "ns"), times[-1])
    positions, clocks = (
        merge([read_sp3(files["sp3"]).positions]),
        merge([read_clocks(files["clk"])]),
    )
    gps = Constellation.around(earth, times[-1], positions, clocks, read_antex(files["antex"]))
    field = read_gravity(files["gravity"], degree=120, time=earth.origin)

    radius, angle = EARTH_RADIUS + height, np.radians(inclination)
    velocity = np.sqrt(GM * (1 + eccentricity) / radius) * np.r_[0, np.cos(angle), np.sin(angle)]
    grid, start = Grid.covering(times[-1], spacing=1e9, step=5), np.r_[radius, 0, 0, velocity]
    t, truth = grid.force_times, integrate(grid, start)
    along = burn / 60 * (np.abs(t - 5000) < 30) - drag * (1 + 0.5 * np.sin(t / 700))
    for _ in range(4):
        forces = perturbations(truth, t, earth, field)
        forces += along[:, None] * orbital_axes(truth.states(t))[:, :, 1]
        forces += push * orbital_axes(truth.states(t))[:, :, 2]
        truth = integrate(grid, start, forces=forces[:, :, None])

    random = np.random.default_rng(0)
    prn, tags = np.repeat(list(clocks), len(times)), np.tile(times, len(clocks))
    clock = -2e-4 - 1e-8 * tags
    offset = np.array(files["antenna_offset"])
    model = predict(gps, prn, tags - clock, truth.states(tags - clock), offset)
    phase = random.normal(model.phase, 0.005) + 100 * prn
    code = random.normal(model.code - code_side * model.direction[:, 2], 0.5)
    values = (np.column_stack([phase, phase, code, code, code]) + LIGHT * clock[:, None]) * METRE
    rinex = Rinex(tags, prn, values, np.zeros(len(prn), bool)).select(np.argsort(tags, stable=True))
    seen = model.elevation[np.argsort(tags, stable=True)] > 8
    return rinex.select(seen).version_2(), earth.to_fixed(times, truth.states(times))[:, :3]


@pytest.mark.parametrize(
    "satellite",
    [
        {"height": 1336e3, "inclination": 66},
        {"height": 300e3, "inclination": 97, "drag": 3e-6},
        {"height": 400e3, "inclination": 5, "eccentricity": 0.07},
    ],
    ids=["high", "low with drag", "eccentric and equatorial"],
)
def test_other_orbits(short, determine, satellite):
    text, truth = fly(short, **satellite)
    orbit = determine(observations=text, reference=None)
    assert np.sqrt(np.mean(np.sum((orbit.positions - truth) ** 2, axis=1))) < 0.03
    assert orbit.summary["phases_kept"] > 0.98


def test_a_manoeuvre_is_reported_and_spoils_only_its_neighbourhood(short, determine):
    text, truth = fly(short, height=700e3, inclination=98, burn=0.01)
    with pytest.warns(bn.BlocknormWarning, match="01:2.* looks like a manoeuvre"):
        orbit = determine(observations=text, reference=None, pulse_minutes=1)
    errors = np.linalg.norm(orbit.positions - truth, axis=1)
    assert np.median(errors) < 0.03
    assert errors.max() < 0.3

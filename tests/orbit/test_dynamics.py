"""The integrator, the forces and the frames, each against an independent computation."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lpmv

import blocknorm as bn
from blocknorm.orbit.formats.icgem import GravityField
from blocknorm.orbit.models.dynamics import (
    EARTH_RADIUS,
    GM,
    Grid,
    integrate,
    main_acceleration,
    orbital_axes,
)
from blocknorm.orbit.models.earth import Earth
from blocknorm.orbit.models.forces import solid_tide
from blocknorm.orbit.models.gravity import attraction

START = np.array([6.9e6, 1e5, -3e5, 200.0, 3000.0, 7000.0])
GRID = Grid.covering(1700, spacing=600, step=5)


def gradient(potential, point, step):
    return np.array([potential(point + d) - potential(point - d) for d in step * np.eye(3)]) / (
        2 * step
    )


def push(t):
    return 1e-5 * np.stack([np.sin(t / 100), np.cos(t / 300), 1 + 0 * t], axis=-1)


def test_the_main_acceleration_is_that_of_a_flattened_earth():
    def potential(x):
        r = np.linalg.norm(x)
        return GM / r * (1 - 1.0826359e-3 * (EARTH_RADIUS / r) ** 2 * (1.5 * (x[2] / r) ** 2 - 0.5))

    point = np.array([4e6, -3e6, 5e6])
    np.testing.assert_allclose(
        main_acceleration(point[None])[0], gradient(potential, point, 30), atol=2e-9
    )


def test_the_orbit_matches_scipys_across_pulses_and_between_steps():
    kicks = np.array([[0.01, 0, -0.02], [0, 0.03, 0]])
    trajectory = integrate(GRID, START, kicks=kicks, forces=push(GRID.force_times)[:, :, None])
    np.testing.assert_allclose(trajectory.kicks, kicks, atol=1e-11)

    def slope(t, y):
        return np.r_[y[3:], main_acceleration(y[None, :3])[0] + push(t)]

    state = START
    for k, kick in enumerate([np.zeros(3), *kicks]):
        span, state = (600 * k, 600 * k + 600), state + np.r_[0, 0, 0, kick]
        exact = solve_ivp(slope, span, state, "DOP853", dense_output=True, rtol=1e-13, atol=1e-10)
        times, state = np.linspace(span[0], span[1] - 0.1, 37), exact.y[:, -1]
        np.testing.assert_allclose(trajectory.states(times), exact.sol(times).T, rtol=0, atol=3e-4)


def test_accelerations_match_an_independent_integrator_and_differences():
    steady = np.array([[1, -2, 3], [0, 2, -1], [-3, 1, 0]]) * 1e-6
    nominal, moved = (integrate(GRID, START, accelerations=a) for a in (0 * steady, steady))
    state, times = START, np.linspace(0, 1790, 50)
    for k in range(3):

        def slope(t, y, own=steady[k]):
            return np.r_[y[3:], main_acceleration(y[None, :3])[0] + orbital_axes(y[None])[0] @ own]

        state = solve_ivp(slope, (0, 600), state, "DOP853", rtol=1e-13, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(moved.nodes[-1, -1, :, 0], state, rtol=0, atol=3e-4)
    states = [np.r_[np.zeros(6), steady[0]]]
    for transition, gain, new in zip(nominal.transition, nominal.gain, steady[1:], strict=True):
        states.append(transition @ states[-1] + gain @ new)
    linear = nominal.corrected(np.array(states))
    np.testing.assert_allclose(linear.states(times), moved.states(times), rtol=0, atol=5e-5)
    np.testing.assert_allclose(linear.accelerations, steady)


def test_partials_transition_and_gain_match_differences():
    def fly(change, kicks):
        shape = push(GRID.force_times)
        forces = np.dstack([change[6] * shape, shape])
        return integrate(GRID, START + change[:6], kicks=kicks, forces=forces)

    nominal, times = fly(np.zeros(7), None), np.linspace(0, 1790, 50)
    pulses = np.array([[1e-3, -2e-3, 1e-3], [0, 1e-3, 3e-3]])
    states = [np.array([1, -2, 1.5, 1e-3, 2e-3, -1e-3, 0.3])]
    for transition, gain, pulse in zip(nominal.transition, nominal.gain, pulses, strict=True):
        states.append(transition @ states[-1] + gain @ pulse)
    moved = fly(states[0], np.einsum("nij,nj->ni", nominal.gain[:, 3:6], pulses))
    difference = (moved.states(times) - nominal.states(times))[:, :3]
    linear = np.einsum(
        "nij,nj->ni", nominal.partials(times), np.array(states)[GRID.interval(times)]
    )
    assert np.abs(difference).max() > 5
    np.testing.assert_allclose(linear, difference, atol=5e-5)
    np.testing.assert_allclose(
        nominal.corrected(np.array(states)).nodes[..., 0], moved.nodes[..., 0], atol=5e-5, rtol=0
    )


@pytest.mark.parametrize("point", [(4e6, -3e6, 5e6), (0, 0, -7e6), (7e6, 0, 0)])
def test_attraction_is_the_gradient_of_the_harmonic_series(point):
    c, s = np.tril(np.random.default_rng(0).normal(size=(2, 21, 21)))

    def potential(x):
        r, longitude, total = np.linalg.norm(x), math.atan2(x[1], x[0]), 0
        for n, m in zip(*np.tril_indices(21), strict=True):
            norm = math.sqrt((2 - (m == 0)) * (2 * n + 1) / math.perm(n + m, 2 * m))
            wave = c[n, m] * math.cos(m * longitude) + s[n, m] * math.sin(m * longitude)
            total += (EARTH_RADIUS / r) ** n * norm * (-1) ** m * lpmv(m, n, x[2] / r) * wave
        return GM / r * total

    point = np.array(point, float)
    computed = attraction(GravityField(GM, EARTH_RADIUS, c - 1j * s), point[None])[0]
    np.testing.assert_allclose(computed, gradient(potential, point, 500), atol=1e-2)
    assert np.abs(computed).max() > 100


def test_the_solid_tide_is_the_gradient_of_loves_potential():
    point, moon = np.array([4e6, -3e6, 5e6]), np.array([3e8, 2e8, -1e8])

    def potential(x):
        r, d = np.linalg.norm(x), np.linalg.norm(moon)
        return 0.3 * EARTH_RADIUS**5 / (r * d) ** 3 * (1.5 * (x @ moon / r / d) ** 2 - 0.5)

    np.testing.assert_allclose(
        solid_tide(point[None], moon[None])[0], gradient(potential, point, 10)
    )


@pytest.fixture
def earth_at():
    for module in "erfa", "astropy_iers_data":
        pytest.importorskip(module, reason="needs the orbit extra")
    return lambda date: Earth(np.datetime64(date, "ns"), 3600)


def test_rotation_matches_the_example_in_the_sofa_cookbook(earth_at):
    # "SOFA Tools for Earth Attitude": 2007-04-05 12:00 UTC, when GPS time was 14 s ahead.
    expected = [
        [+0.973104317697535, +0.230363826239128, -0.000703163482198],
        [-0.230363800456037, +0.973104570632801, +0.000118545366625],
        [+0.000711560162668, +0.000046626403995, +0.999999745754024],
    ]
    rotation = earth_at("2007-04-05T12:00:14").rotation(np.zeros(1))[0]
    np.testing.assert_allclose(rotation, expected, rtol=0, atol=2e-8)


def test_the_earth_turns_evenly_through_a_leap_second(earth_at):
    rotation = earth_at("2016-12-31T23:30").rotation(np.arange(0.0, 3600, 60))
    turns = rotation[1:] @ rotation[:-1].mT
    np.testing.assert_allclose(np.arcsin(turns[:, 0, 1]), 60 * 7.292115e-5, rtol=1e-7)


def test_the_moon_hides_the_sun_at_an_eclipse(earth_at):
    earth = earth_at("2017-08-21T18:26")
    sun, moon = earth.sun(0), earth.moon(0)
    assert np.linalg.norm(np.cross(moon, sun / np.linalg.norm(sun))) < EARTH_RADIUS / 2
    assert sun @ moon > 0


def test_a_day_beyond_the_tables_is_refused(earth_at):
    with pytest.raises(bn.InputError, match="no Earth orientation for 2150-01-01"):
        earth_at("2150-01-01")

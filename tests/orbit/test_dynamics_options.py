"""Piecewise accelerations, kinematic positions, and the models that the arc itself calibrates."""

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.orbit.estimation.antenna_pattern import design, fit_pattern
from blocknorm.orbit.formats.sp3 import read_sp3
from blocknorm.orbit.models.interpolation import Tabulated
from tests.orbit.test_other_satellites import fly

SHORTENED = "GPS orbits run only"


def rms(errors):
    return np.sqrt(np.nanmean(np.sum(errors**2, axis=1)))


def test_the_day_with_accelerations(day):
    with pytest.warns(bn.BlocknormWarning, match=SHORTENED):
        orbit = bn.orbit.determine(**day, dynamics="accelerations")
    assert orbit.summary["reference"]["rms_3d"] <= 0.031
    assert orbit.accelerations.shape == (238, 3) and not len(orbit.pulses)
    assert len(orbit.plot().axes) == 3


def test_the_kinematic_day(day):
    with pytest.warns(bn.BlocknormWarning, match=SHORTENED):
        orbit = bn.orbit.determine(**day, dynamics="kinematic")
    assert rms(orbit.differences) <= 0.08 and len(orbit.differences) >= 0.94 * 1440


def test_accelerations_under_other_plans(determine):
    rapid, dense = (determine(dynamics="accelerations", plan=p) for p in ("rapid", "conventional"))
    assert np.abs(rapid.positions - dense.positions).max() < 1e-4


def test_kinematic_positions_follow_a_manoeuvre_and_know_their_errors(short, determine):
    text, truth = fly(short, height=700e3, inclination=98, burn=0.01)
    with pytest.warns(bn.BlocknormWarning, match="manoeuvre"):
        orbit = determine(observations=text, reference=None, pulse_minutes=1, dynamics="kinematic")
    errors = orbit.positions - truth
    squares = np.sum(errors * np.linalg.solve(orbit.covariances, errors[:, :, None])[:, :, 0], 1)
    assert 1 < squares.mean() < 6 and np.abs(errors).max() < 0.1


def test_epochs_with_too_few_satellites_are_missing(determine, rinex, tmp_path):
    poor = (rinex.time >= 3600) & (rinex.time < 3750)
    few = np.isin(rinex.prn, np.unique(rinex.prn[poor])[:3])
    text = rinex.select(~poor | few).version_2()
    orbit = determine(observations=text, dynamics="kinematic")
    missing = np.isnan(orbit.positions).all(axis=1)
    assert np.flatnonzero(missing).tolist() == [*range(120, 125)] and orbit.summary["missing"] == 5
    assert np.isnan(orbit.covariances[missing]).all() and np.isnan(orbit.clocks[missing]).all()
    assert np.isnan(orbit.velocities).all() and len(orbit.differences) == 180 - 3
    assert len(orbit.plot().axes) == 3

    orbit.write_sp3(path := tmp_path / "kinematic.sp3")
    read = read_sp3(path).positions["L01"]
    np.testing.assert_array_equal([*read], orbit.times[~missing])
    np.testing.assert_allclose([*read.values()], orbit.positions[~missing], rtol=0, atol=6e-4)
    record = next(line for line in path.read_text().splitlines() if line.startswith("EP"))
    sigma = np.sqrt(orbit.covariances[0].diagonal())
    assert int(record[14:18]) == round(1e3 * sigma[2])
    assert int(record[54:62]) == round(1e7 * orbit.covariances[0, 1, 2] / sigma[1] / sigma[2])


def test_a_large_cross_track_acceleration_and_a_higher_antenna_are_found(short, determine):
    text, truth = fly(short, height=700e3, inclination=98, hours=2.9, push=2e-7)
    orbit = determine(observations=text, reference=None, antenna_offset=(0.393, 0, 0))
    assert orbit.summary["push"] == pytest.approx(2e-7, rel=0.15)
    assert 0.008 < orbit.summary["antenna_height"] < 0.025
    assert rms(orbit.positions - truth) < 0.02


def test_a_pattern_is_fitted_to_residuals():
    directions = np.random.default_rng(0).normal(size=(20_000, 3))
    directions[:, 0] = np.abs(directions[:, 0])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    delay = 0.01 * np.sin(3 * directions[:, 1]) * directions[:, 2]
    found = design(directions) @ fit_pattern(directions, -delay, np.full(len(delay), 0.003))
    assert np.std(found - delay) < 0.03 * np.std(delay)


def test_interpolation_is_exact_for_polynomials():
    rng = np.random.default_rng(0)
    f, nodes, times = (
        np.polynomial.Polynomial(rng.normal(size=6)),
        np.sort(rng.random(20)),
        rng.random(50),
    )
    found = Tabulated(nodes, f(nodes), 6).with_rates(times)
    np.testing.assert_allclose(found, [f(times), f.deriv()(times)], atol=1e-7)


def test_kinematic_epochs_follow_the_tags(determine, rinex):
    text = rinex.select(rinex.time % 30 == 10).version_2()
    orbit = determine(observations=text, dynamics="kinematic", reference=None)
    assert str(orbit.times[0])[17:19] == "10" and np.isfinite(orbit.positions).all()
    with pytest.warns(bn.BlocknormWarning, match="lie between the even epochs"):
        determine(dynamics="kinematic", sampling=45)


def test_a_poor_force_model_barely_moves_kinematic_positions(determine):
    good = determine(dynamics="kinematic", pattern=False)
    poor = determine(dynamics="kinematic", pattern=False, degree=40)
    assert rms(poor.positions - good.positions) < 0.003

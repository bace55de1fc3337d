"""GPS clocks with records minutes apart, and the biases that then come to the fore."""

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.files import read_text
from blocknorm.orbit.estimation.clock_errors import ClockErrors
from blocknorm.orbit.models.constellation import ClockValues
from tests.orbit.editing import keep_clocks
from tests.orbit.test_dynamics_options import rms
from tests.orbit.test_other_satellites import fly


def thinned(files, seconds):
    return keep_clocks(read_text(files["clk"]), lambda _, t: t % seconds == 0)


def clock_values(times, walk):
    start = 900 * (times // 900)
    variance = walk * (times - start) * (1 - (times - start) / 900)
    return ClockValues(0 * times, variance, walk, start, np.full(len(times), 900.0))


@pytest.mark.parametrize("seed", range(4))
def test_the_knots_have_the_covariance_of_a_brownian_bridge(seed):
    prn, times = np.repeat([3, 7], 90), np.tile(30.0 * np.arange(90), 2)
    seen = np.random.default_rng(seed).random(180) < 0.6
    prn, times = prn[seen], times[seen]
    clock = clock_values(times, 1e-6 * prn)
    errors = ClockErrors.of(prn, times, clock, 30)
    root = errors.design @ np.linalg.inv(errors.steps.toarray()) * errors.step_sigma
    t = times - clock.start
    bridge = clock.walk * (np.minimum.outer(t, t) - np.outer(t, t) / 900)
    together = np.equal.outer(prn, prn) & np.equal.outer(clock.start, clock.start)
    np.testing.assert_allclose(root @ root.T, bridge * together, rtol=0, atol=1e-15)
    assert not errors.remainder.any()


@pytest.mark.parametrize("sampling", [10, 45, 400, 900])
def test_knots_and_weights_share_the_variance_at_any_epoch(sampling):
    times = np.arange(7.0, 3000, sampling)
    clock = clock_values(times, np.full(len(times), 1e-5))
    errors = ClockErrors.of(np.ones(len(times), int), times, clock, sampling)
    root = errors.design @ np.linalg.inv(errors.steps.toarray()) * errors.step_sigma
    np.testing.assert_allclose(np.sum(root**2, axis=1) + errors.remainder, clock.variance)


def test_a_smooth_clock_needs_no_unknowns():
    times = 30.0 * np.arange(60)
    assert not ClockErrors.of(np.ones(60, int), times, clock_values(times, 0 * times), 30).groups()


def test_the_day_without_its_clock_file(day):
    with pytest.warns(bn.BlocknormWarning, match="coarse clocks|shortened"):
        orbit = bn.orbit.determine(**day | {"clk": None})
    assert rms(orbit.differences) < 0.055  # 1.0.0 had 0.079
    assert abs(orbit.differences[:, 2].mean()) < 0.015
    assert 0.7 < orbit.summary["sigma0"] < 1.2


def test_plans_and_types_serve_as_with_dense_clocks(determine, short, baseline):
    rapid, dense = (determine(clk=thinned(short, 300), plan=p) for p in ("rapid", "conventional"))
    assert np.abs(rapid.positions - dense.positions).max() < 1e-4
    assert rapid.solution[bn.Clock].shape == baseline.solution[bn.Clock].shape
    assert rapid.solution["gps_clock"].std() > 0.01
    assert "gps_clock" not in [group.name for group in baseline.solution.groups]


def test_the_word_clock_takes_the_gps_clocks_only_in_a_plan(determine, short, tmp_path):
    orbit = determine(clk=thinned(short, 300), hours=1)
    bn.save(orbit.equations, tmp_path / "arc.bneq")
    clocks = orbit.solution["clock"]
    for neq in orbit.equations, bn.load(tmp_path / "arc.bneq"), bn.stack([orbit.equations]):
        for word in "clock", bn.Clock:
            assert bn.constrain(neq, word, sigma=1).count == neq.count + len(clocks)
            assert bn.fix(neq, (word, [5])).unknowns == neq.unknowns - 1
        moved = bn.solve(bn.set_apriori(neq, "clock", clocks), "rapid")
        np.testing.assert_allclose(moved["clock"], 0, atol=1e-6)
        left = bn.reduce(neq, "eliminate clock").equations
        assert not [group for group in left.groups if "clock" in group.name]


def test_no_prior_is_taken_for_an_observation(determine, short):
    neq = determine(clk=thinned(short, 300), hours=1).equations
    assert {"empirical", "gps_clock"} <= {*neq.names}
    assert [*bn.estimate_variances(neq, "rapid").factors] == ["phase", "code"]


@pytest.mark.parametrize("options", [{}, {"pattern": False}], ids=str)
def test_a_bias_of_the_code_does_not_drag_the_orbit(short, determine, options):
    orbits = []
    for bias in 0.0, 0.5:
        text, truth = fly(short, height=500e3, inclination=87, hours=2.7, code_side=bias)
        options = options | {"clk": thinned(short, 900), "reference": None}
        orbits.append(determine(observations=text, **options))
    plain, biased = orbits
    assert biased.summary["code_offset"]["cross_track"] == pytest.approx(0.5, abs=0.08)
    assert rms(biased.positions - plain.positions) < 0.005
    assert rms(biased.positions - truth) < 0.08


def test_kinematic_positions_know_the_errors_of_the_clocks(short, determine):
    text, truth = fly(short, height=700e3, inclination=98, hours=2.7)
    clocks = thinned(short, 900)
    orbit = determine(observations=text, clk=clocks, reference=None, dynamics="kinematic")
    errors = orbit.positions - truth
    squares = np.sum(errors * np.linalg.solve(orbit.covariances, errors[:, :, None])[:, :, 0], 1)
    # The simulated noise is under its a priori size, so sigma0 would shrink the clocks' share too.
    assert 1.5 < squares.mean() * orbit.summary["sigma0"] ** 2 < 6

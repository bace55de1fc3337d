"""GRACE-A on 2007-03-21, against JPL's orbit."""

import warnings

import astropy.units as u
import numpy as np
import pytest

import blocknorm as bn
from blocknorm.files import read_text


@pytest.mark.parametrize(("minutes", "limit"), [(6, 0.029), (1, 0.030)])
def test_the_day_is_within_centimetres_of_jpl(day, minutes, limit):
    with pytest.warns(bn.BlocknormWarning, match="GPS orbits run only .* 23:45:00: .* shortened"):
        orbit = bn.orbit.determine(**day, pulse_minutes=minutes)
    lines = [line for line in read_text(day["reference"]).splitlines() if line[0] == "P"]
    jpl = 1e3 * np.array([line.split()[1:4] for line in lines[1:1427]], dtype=float)
    rms = np.sqrt(np.mean(np.sum((orbit.positions[::2] - jpl) ** 2, axis=1)))
    assert rms <= limit
    assert orbit.summary["reference"]["rms_3d"] == pytest.approx(rms)
    assert orbit.summary["phase_rms"] <= 0.007
    assert orbit.summary["phases_kept"] >= 0.9
    assert len(orbit.summary["warnings"]) == 1


@pytest.mark.parametrize(("hours", "minutes"), [(4, 2), (8, 6)])
def test_plans_give_the_same_orbit(day, hours, minutes):
    options = day | {"hours": hours, "pulse_minutes": minutes}
    rapid = bn.orbit.determine(**options)
    assert len(rapid.times) == 120 * hours
    for plan in "conventional", "cholmod":
        if plan == "cholmod":
            pytest.importorskip("sksparse")
        other = bn.orbit.determine(**options, plan=plan)
        assert np.linalg.norm(other.positions - rapid.positions, axis=1).max() < 1e-4


def test_the_reference_has_no_part_in_the_solution(determine, baseline):
    orbit = determine(reference=None)
    np.testing.assert_array_equal(orbit.positions, baseline.positions)
    assert orbit.differences is None
    assert len(orbit.plot().axes) == len(baseline.plot().axes) - 1


def test_velocities_are_the_rate_of_the_positions(determine):
    orbit = determine(start="2007-03-21T00:30", hours=2, sampling=10)
    assert (str(orbit.times[0])[11:19], len(orbit.times)) == ("00:30:00", 720)
    x = orbit.positions
    rate = (x[:-4] - 8 * x[1:-3] + 8 * x[3:-1] - x[4:]) / 120
    np.testing.assert_allclose(orbit.velocities[2:-2], rate, rtol=0, atol=1e-3)
    assert orbit.summary["reference"]["rms_3d"] < 0.06


def test_options_with_units(determine):
    plain = {"hours": 1, "sampling": 60, "mask": 9, "pulse_minutes": 3, "pulse_sigma": 2e-5}
    plain |= {"phase_sigma": 0.007, "code_sigma": 0.8}
    units = ["h", "s", "deg", "min", "m/s", "m", "m"]
    quantities = {
        name: u.Quantity(value, unit).cgs
        for (name, value), unit in zip(plain.items(), units, strict=True)
    }
    orbit = determine(**quantities, antenna_offset=[413, 0, 0] * u.mm)
    np.testing.assert_allclose(orbit.positions, determine(**plain).positions, rtol=0, atol=1e-5)


def test_a_plain_chain_with_a_chosen_pulse_sigma(determine, baseline):
    orbit = determine(empirical=False, pulse_sigma=5e-6)
    assert orbit.solution["orbit"].shape == (30, 6)
    assert baseline.solution["orbit"].shape == (30, 11)
    assert orbit.solution.std("pulse").max() < 5e-6 * orbit.solution.sigma0
    assert orbit.summary["reference"]["rms_3d"] < 0.1


@pytest.mark.parametrize(
    "option",
    [
        {"hours": -1},
        {"sampling": 0},
        {"pulse_minutes": np.inf},
        {"pulse_sigma": 0},
        {"mask": 90},
        {"degree": 1},
        {"dynamics": "dynamic"},
        {"max_iterations": 0},
        {"antenna_offset": (0.4, 0)},
        {"antenna_offset": (413, 0, 0)},
        {"start": "noon"},
        {"start": "2007-03-21T00:00Z"},
        {"start": "2008-01-01"},
        {"sp3": 5},
    ],
    ids=str,
)
def test_bad_options_are_named(determine, option):
    with pytest.raises(bn.InputError, match=next(iter(option))):
        determine(**option)


def test_half_hours_keep_the_hold_that_the_codes_give(day):
    """A free centre of the code leaves these 13 to 22 cm off. The second has bad codes."""
    for start in "06:00", "09:30", "22:30":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the fit is poor")
            orbit = bn.orbit.determine(**day, start=f"2007-03-21T{start}", hours=0.5)
        assert orbit.summary["reference"]["rms_3d"] < 0.11

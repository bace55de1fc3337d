import numpy as np
import pytest

import blocknorm as bn
from blocknorm.orbit import simulate


@pytest.mark.parametrize(("hours", "paper"), [(4, (80, 480, 3840)), (8, (148, 960, 7700))])
def test_counts_are_those_of_the_papers_first_table(hours, paper):
    arc = simulate(hours=hours)
    counts = len(arc.truth["ambiguity"]), len(arc.truth["clock"]), len(arc.arrays["phase_clock"])
    np.testing.assert_allclose(counts, paper, rtol=0.1)


@pytest.mark.parametrize("coordinates", ["local", "initial"])
def test_truth_is_recovered_within_the_formal_errors(coordinates):
    errors, sigmas = {}, []
    for seed in range(12):  # errors within one arc are too correlated to judge their size
        arc = simulate(hours=3, pulse_minutes=3, seed=seed, coordinates=coordinates)
        solution = bn.solve(arc.equations(), "rapid")
        sigmas.append(solution.sigma0)
        for name, truth in arc.truth.items():
            errors.setdefault(name, []).append((solution[name] - truth) / solution.std(name))
    assert np.mean(sigmas) == pytest.approx(1, abs=0.01)
    for name, normalised in errors.items():
        assert np.abs(normalised).max() < 5, name
        assert 0.6 < np.sqrt(np.mean(np.square(normalised))) < 1.4, name


def test_both_coordinates_give_one_orbit():
    errors = []
    for coordinates in "local", "initial":
        arc = simulate(hours=2, coordinates=coordinates)
        assert ("transition" in arc.arrays) == (coordinates == "local")
        state = bn.solve(arc.equations(), "rapid")["orbit"]
        position = np.einsum("nij,nj->ni", arc.arrays["check_partial"], state)
        errors.append(position - arc.arrays["check_offset"])
    np.testing.assert_allclose(*errors, atol=1e-5)
    assert np.abs(errors).max() < 0.05


def test_truth_obeys_the_chain_and_stays_small():
    arc = simulate(hours=72, pulse_minutes=7, sampling=120)
    d, state = arc.arrays, arc.truth["orbit"][:, :, None]
    following = d["transition"] @ state[:-1] + d["gain"] @ arc.truth["pulse"][:, :, None]
    np.testing.assert_allclose(following, state[1:], atol=1e-12)
    assert np.abs(state).max() < 2


def test_the_seed_changes_values_and_not_structure():
    first, again, other = (simulate(hours=1, seed=seed).arrays for seed in (1, 1, 2))
    for key in first:
        np.testing.assert_array_equal(first[key], again[key])
    np.testing.assert_array_equal(first["phase_ambiguity"], other["phase_ambiguity"])
    assert not np.any(first["phase_misclosure"] == other["phase_misclosure"])


def test_arrays_are_laid_out_like_the_real_days(data):
    real, simulated = np.load(data / "grace-a" / "arc.npz"), simulate(hours=1).arrays
    assert {k: v.shape[1:] for k, v in real.items()} == {
        k: v.shape[1:] for k, v in simulated.items()
    }


def test_an_arc_may_be_shorter_than_the_pulse_spacing():
    arc = simulate(hours=1, pulse_minutes=1e6)
    assert "0 pulses" in repr(arc)
    assert bn.solve(arc.equations(), "rapid").sigma0 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "option",
    [
        {"hours": 0},
        {"hours": 1e-3},
        {"sampling": np.nan},
        {"pulse_minutes": "1"},
        {"seed": -1},
        {"mask": 90},
        {"coordinates": "paper"},
    ],
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises(bn.InputError, match=next(iter(option))):
        simulate(**option)

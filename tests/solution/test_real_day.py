"""GRACE-A on 2007-03-21, against answers from CHOLMOD refined in extended precision."""

import numpy as np
import pytest

import blocknorm as bn
from tests.grace import real_day
from tests.problems import HAS_CHOLMOD

KEYS = {"orbit": "state", "pulse": "pulse", "clock": "clock", "ambiguity": "ambiguity"}
NEEDS_CHOLMOD = pytest.mark.skipif(not HAS_CHOLMOD, reason="scikit-sparse is not installed")


@pytest.fixture(scope="module")
def arrays(data):
    return dict(np.load(data / "grace-a" / "arc.npz"))


@pytest.fixture(scope="module")
def expected(data):
    return dict(np.load(data / "grace-a" / "arc-expected.npz"))


def largest_error(solution, expected):
    errors = [
        (solution[name] - expected[key]) / expected[f"{key}_std"] for name, key in KEYS.items()
    ]
    return max(np.abs(error).max() for error in errors)


def test_the_rapid_plan(arrays, expected):
    plan = bn.Plan(bn.Eliminate(bn.Clock), bn.Sweep(bn.Pulses, carry=bn.Ambiguity), bn.Solve())
    solution = bn.solve(real_day(arrays), plan)
    assert largest_error(solution, expected) < 1e-7
    for name, key in KEYS.items():
        np.testing.assert_allclose(solution.std(name), expected[f"{key}_std"], rtol=1e-9)
    assert solution.sigma0 == pytest.approx(expected["sigma0"], rel=1e-9)
    assert solution.dof == expected["dof"] == 41016
    np.testing.assert_allclose(solution.residuals("phase"), expected["phase_residual"], atol=1e-9)
    np.testing.assert_allclose(
        solution.redundancy("phase"), expected["phase_redundancy"], atol=1e-9
    )

    off = (
        np.einsum("ijk,ik->ij", arrays["check_partial"], solution["orbit"]) - arrays["check_offset"]
    )
    assert np.sqrt(np.mean(np.sum(off**2, axis=1))) == pytest.approx(0.0370, abs=5e-5)
    joint = solution.covariance(bn.InitialState, bn.Ambiguity)
    stds = np.concatenate([expected["state_std"][0], expected["ambiguity_std"]])
    np.testing.assert_allclose(np.sqrt(np.diag(joint)), stds, rtol=1e-9)


@pytest.mark.parametrize(
    "plan", ["auto", "conventional", pytest.param("cholmod", marks=NEEDS_CHOLMOD)]
)
def test_other_plans(arrays, expected, plan):
    solution = bn.solve(real_day(arrays), plan)
    assert largest_error(solution, expected) < 1e-5
    assert solution.sigma0 == pytest.approx(expected["sigma0"], rel=1e-6)
    assert solution.dof == expected["dof"]


def test_refinement(arrays, expected):
    assert largest_error(bn.solve(real_day(arrays), "conventional", refine=True), expected) < 1e-7


def test_auto_takes_the_rapid_plan(arrays):
    assert bn.analyze(real_day(arrays)).plan == bn.Plan.parse("rapid")


@pytest.mark.parametrize("plan", ["rapid", "conventional"])
def test_phase_alone_leaves_the_clocks_against_the_ambiguities(arrays, plan):
    with pytest.raises(bn.SingularError, match=r"all 2851 .*'clock'.* against all 384") as caught:
        bn.solve(real_day(arrays, code=False), plan)
    (combination,) = caught.value.combinations
    assert caught.value.groups == ("clock", "ambiguity")
    np.testing.assert_allclose(combination["clock"], 1, rtol=1e-5)
    np.testing.assert_allclose(combination["ambiguity"], -1, rtol=1e-5)


def test_loose_pulses_are_no_defect(arrays):
    neq = real_day(arrays, pulse_sigma=1e-2)
    rapid = bn.solve(neq, "rapid")
    with pytest.warns(bn.BlocknormWarning, match="digits are left"):
        conventional = bn.solve(neq, "conventional", refine=True)
    assert np.abs((rapid["orbit"] - conventional["orbit"]) / rapid.std("orbit")).max() < 1e-5


def test_the_last_pulse_needs_its_prior(arrays):
    neq = real_day(arrays, pulse_sigma=None)
    neq.observe(np.zeros((1424, 3)), neq.group("pulse").at(np.arange(1424)), sigma=1e-5)
    with pytest.raises(bn.SingularError, match=r"pulse\[1424\]") as caught:
        bn.solve(neq, "rapid")
    assert (caught.value.defect, caught.value.groups) == (3, ("pulse",))


def test_a_plan_that_is_too_large_names_a_cheaper_one(arrays):
    with pytest.raises(bn.MemoryLimitError, match="sweep pulse carry ambiguity"):
        bn.solve(real_day(arrays), "conventional", memory_limit=50e6)

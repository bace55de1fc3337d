"""Published answers: NIST's certified regressions and the Harwell-Boeing surveying problems."""

import re

import numpy as np
import pytest
import scipy.io

import blocknorm as bn

PLANS = ["solve", "solve superlu", "eliminate x"]


def regression(data, name):
    lines = (data / "nist" / f"{name}.dat").read_text().splitlines()
    certified = np.array([line.split()[1:] for line in lines if re.match(r"\s*B\d+ ", line)], float)
    first = max(k for k, line in enumerate(lines) if line.startswith("Data:"))
    y, *x = np.loadtxt(lines[first + 1 :]).T
    A = (
        np.column_stack([np.ones_like(y), *x])
        if len(x) > 1
        else x[0][:, None] ** np.arange(len(certified))
    )
    group = bn.Group("x", count=len(certified))
    neq = bn.NormalEquations(group)
    neq.observe(y, group.design(A))
    return neq, *certified.T


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("name", ["Norris", "Longley", "Wampler1"])
def test_nist_keeps_nine_digits_with_refinement(data, name, plan):
    neq, estimates, stds = regression(data, name)
    solution = bn.solve(neq, plan, refine=True)
    np.testing.assert_allclose(solution["x"], estimates, rtol=1e-9)
    np.testing.assert_allclose(solution.std("x"), stds, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("plan", PLANS)
def test_filip_keeps_seven_digits_with_refinement(data, plan):
    neq, estimates, stds = regression(data, "Filip")
    with pytest.raises(bn.SingularError, match="refine=True"):
        bn.solve(neq, plan)
    solution = bn.solve(neq, plan, refine=True)
    np.testing.assert_allclose(solution["x"], estimates, rtol=1e-7)
    np.testing.assert_allclose(solution.std("x"), stds, rtol=1e-7)


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize(
    ("name", "x_norm", "v_norm"),
    [("illc1033", 10302.3152, 0.7521578687), ("well1850", 16184.10251, 1.278139346)],
)
def test_harwell_boeing(data, name, x_norm, v_norm, plan):
    A, l = (
        scipy.io.mmread(data / "least-squares" / f"{name}{end}.mtx.gz") for end in ("", "_rhs1")
    )
    group = bn.Group("x", count=A.shape[1])
    neq = bn.NormalEquations(group)
    neq.observe(l.ravel(), group.design(A))
    solution = bn.solve(neq, plan)
    assert np.linalg.norm(solution["x"]) == pytest.approx(x_norm, rel=1e-7)
    assert np.linalg.norm(solution.residuals()) == pytest.approx(v_norm, rel=1e-9)
    assert np.sqrt(solution.vpv) == pytest.approx(v_norm, rel=1e-8)

"""Weights, variance components and snooping, against dense NumPy and planted truth."""

import numpy as np
import pytest

import blocknorm as bn
from tests.combine.arcs import check_problem, close, without_rows
from tests.problems import random_problem

NOISE = {"fine": 0.5, "plain": 1.0, "rough": 6.0}


def survey(rng, noise, name=None, m=1500):
    field, clock = bn.Group("field", count=20), bn.Clock(count=m // 5)
    A, epoch = rng.normal(size=(m, 20)), np.arange(m) // 5
    l = A @ np.arange(20.0) + rng.normal(size=m // 5)[epoch] + noise * rng.normal(size=m)
    neq = bn.NormalEquations(field, clock)
    neq.observe(l, field.design(A), clock.at(epoch), name=name)
    return neq


@pytest.mark.parametrize("seed", range(6))
def test_reweight(seed, tmp_path):
    problem = random_problem(np.random.default_rng(seed))
    A, l, P = problem.sets["set0"]
    check_problem(
        bn.reweight(problem.neq, {"set0": 7}), problem.sets | {"set0": (A, l, 7 * P)}, tmp_path
    )


def test_planted_noise_is_found_from_rows_and_from_reduced_inputs():
    rng = np.random.default_rng(0)
    surveys = [survey(rng, noise, name) for name, noise in NOISE.items()]
    from_rows = bn.estimate_variances(bn.stack(surveys), tolerance=1e-9)
    for name, noise in NOISE.items():
        assert abs(from_rows.factors[name] / noise**2 - 1) < 3 * np.sqrt(2 / 1180)
    close(sum(from_rows.redundancy.values()), from_rows.solution.dof)
    close(from_rows.solution.sigma0, 1)
    assert "rough" in str(from_rows) and "rough" in repr(from_rows)

    reductions = [bn.reduce(each, "eliminate clock") for each in surveys]
    reduced = bn.estimate_variances(bn.stack(r.equations for r in reductions), tolerance=1e-9)
    assert list(reduced.factors) == ["input 0", "input 1", "input 2"]
    close([*reduced.factors.values()], [*from_rows.factors.values()], 1e-7)
    rough = reductions[2].recover(reduced.solution)
    close(rough.std("clock"), from_rows.solution.std("clock_2"), 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_factors_solve_the_dense_equations(seed):
    problem = random_problem(np.random.default_rng(seed), transition="rotation", scale=3)
    name = max(problem.sets, key=lambda key: bn.solve(problem.neq).redundancy(key).sum())
    neq = problem.neq if seed % 2 else without_rows(problem.neq)
    found = bn.estimate_variances(neq, names=name, tolerance=1e-8, max_iterations=300)
    A, l, P = problem.sets[name]
    P = P / found.factors[name]
    problem.sets[name] = A, l, P
    N, b = problem.normals()
    v = A @ np.linalg.solve(N, b) - l
    redundancy = len(l) - np.trace(np.linalg.solve(N, A.T @ P @ A))
    close([v @ P @ v, found.redundancy[name]], [redundancy] * 2, 1e-6)


def test_variances_that_cannot_be_estimated(levelling):
    neq = bn.constrain_datum(levelling, "height", translation=1e-3)
    with pytest.raises(bn.InputError, match="'datum' has no redundancy"):
        bn.estimate_variances(neq, names="datum")
    with pytest.raises(bn.ConvergenceError, match="'loop' still changes"):
        bn.estimate_variances(bn.reweight(neq, {"loop": 5}), max_iterations=1)
    with pytest.raises(bn.InputError, match="no named observations"):
        bn.estimate_variances(bn.remove(neq, "loop"))
    neq.add_normals({("height", "height"): np.eye(4)}, {}, name="bare")
    with pytest.raises(bn.InputError, match="'bare' has no l'Pl"):
        bn.estimate_variances(neq)
    with pytest.raises(bn.InputError, match="snooping needs the observation rows"):
        bn.snoop(neq)


def test_planted_outliers_are_found():
    rng = np.random.default_rng(0)
    line, t = bn.Group("line", size=2), np.linspace(0, 1, 200)
    l, planted = 3 + 2 * t + 0.1 * rng.normal(size=200), [150, 7, 60]
    l[planted] += [1e6, -3, 1]
    neq = bn.NormalEquations(line)
    for part in (slice(100), slice(100, None)):
        neq.observe(l[part], line.at(0, np.vander(t[part], 2)), sigma=0.1, name="points")
    found = bn.snoop(neq, threshold=4)
    assert found.outliers["points"].tolist() == planted
    close(found.solution["line"], np.polyfit(np.delete(t, planted), np.delete(l, planted), 1))
    assert (found.solution.dof, neq.count) == (195, 200)
    assert "3 of 'points'" in repr(found)
    with pytest.raises(bn.ConvergenceError, match="more than 2 outliers"):
        bn.snoop(neq, threshold=4, max_outliers=2)


@pytest.mark.parametrize("seed", range(10))
def test_snooping_equals_dense_snooping(seed, tmp_path):
    problem = random_problem(np.random.default_rng(seed), scale=2)
    sigma0, threshold = [0.9, 1.0][seed % 2], 1.6
    found = bn.snoop(problem.neq, threshold=threshold, sigma0=sigma0)
    widths = {name: bn.solve(problem.neq).residuals(name).shape[1] for name in found.outliers}
    rows = {name: np.arange(len(problem.sets[name][1])) // r for name, r in widths.items()}
    rejected = {name: [] for name in rows}
    while True:
        N, b = problem.normals()
        Q = np.linalg.inv(N)
        v = {name: A @ Q @ b - l for name, (A, l, _) in problem.sets.items()}
        tests = []
        for name in rows:
            A, _, P = problem.sets[name]
            w = np.abs(P @ v[name]) / np.sqrt(np.diag(P - P @ A @ Q @ A.T @ P)) / sigma0
            tests += [(size, name, row) for size, row in zip(w, rows[name], strict=True)]
        size, name, row = max(tests, default=(0, None, None))
        if size <= threshold:
            break
        (A, l, P), kept = problem.sets[name], rows[name] != row
        problem.sets[name], rows[name] = (A[kept], l[kept], P[kept][:, kept]), rows[name][kept]
        rejected[name].append(row)
    assert {name: index.tolist() for name, index in found.outliers.items()} == rejected
    check_problem(found.solution.equations, problem.sets, tmp_path)

"""Exact conditions, tight constraints and dense rows, against the dense bordered equations."""

import numpy as np
import pytest

import blocknorm as bn
from tests.problems import Problem, add_random_conditions, lattice, random_plan, random_problem


def conditioned(seed, **options):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, transition=("paper", "rotation")[seed % 2])
    add_random_conditions(rng, problem, **options)
    return rng, problem


def free_net(rng, *shape, size=2):
    """Vectors along the edges of a grid, which leave a translation free."""
    i, j = lattice(*shape)
    point = bn.Group("point", size=size, count=np.prod(shape))
    problem, one = Problem(point), np.tile(np.eye(size), (len(i), 1, 1))
    problem.observe(rng.normal(size=(len(i), size)), (point, j, one), (point, i, -one), sigma=0.5)
    return problem, point, np.tile(np.eye(size), point.count) / point.count


@pytest.mark.parametrize("seed", range(40))
def test_conditions_hold_under_any_plan(seed):
    rng, problem = conditioned(seed)
    problem.check(bn.solve(problem.neq, random_plan(rng, problem)), 1e-6)


@pytest.mark.parametrize("seed", range(40, 70))
def test_conditions_survive_a_file_a_reduction_and_a_stack(seed, tmp_path):
    rng, problem = conditioned(seed, sigmas=(0.0, 0.0, 1.0))
    plan = bn.Plan(*random_plan(rng, problem).steps[: rng.integers(1, 4)])
    bn.save(problem.neq, tmp_path / "whole.bneq")
    try:
        reduction = bn.reduce(bn.load(tmp_path / "whole.bneq"), plan)
    except (bn.PlanError, bn.BlocknormWarning):  # a part of a chain's inputs, or no last state
        reduction = bn.reduce(problem.neq, "eliminate clock site")
    bn.save(reduction.equations, tmp_path / "reduced.bneq")
    solution = bn.solve(bn.stack([bn.load(tmp_path / "reduced.bneq")]))
    problem.check(reduction.recover(solution), 1e-6)


@pytest.mark.parametrize("sigma", [0.0, 1e-12, 1e-3, 10.0])
@pytest.mark.parametrize("shape", [(3, 4), (17, 16)])
def test_inner_constraints(shape, sigma):
    problem, point, mean = free_net(np.random.default_rng(0), *shape)
    problem.condition(np.array([[0.3], [0.1]]), (point, mean), sigma=sigma)
    problem.check(bn.solve(problem.neq), 1e-7)


@pytest.mark.parametrize("sigma", [0.0, 1e-3])
def test_a_datum_passes_through_a_reduction(sigma):
    problem, point, mean = free_net(np.random.default_rng(0), 17, 16)
    problem.condition(np.array([[0.3], [0.1]]), (point, mean), sigma=sigma)
    for index in np.arange(200), np.arange(point.count):
        reduction = bn.reduce(problem.neq, bn.Selection(point, index=index))
        problem.check(reduction.recover(bn.solve(reduction.equations)), 1e-7)


@pytest.mark.parametrize("sigma", [0.0, 1e-4])
def test_dense_rows_do_not_fill_the_normal_matrix(sigma):
    i, point = np.arange(4999), bn.Stations(count=5000)
    neq = bn.NormalEquations(point)
    neq.observe(np.ones((len(i), 3)), point.at(i + 1), point.at(i, -1.0))
    neq = bn.constrain_datum(neq, translation=sigma)
    solution = bn.solve(neq, memory_limit=2e7)
    np.testing.assert_allclose(solution[point][:, 0], np.arange(5000) - 2499.5, atol=1e-6)
    assert solution.std(point)[0, 0] ** 2 == pytest.approx(4999 * 9999 / 30_000)


def test_many_ties_are_substituted():
    rng, x = np.random.default_rng(0), bn.Group("x", count=20_000)
    neq = bn.NormalEquations(x)
    neq.observe(l := rng.normal(size=x.count), x.at(np.arange(x.count)))
    solution = bn.solve(bn.constrain_relative(neq, x, sigma=0), memory_limit=5e7)
    np.testing.assert_allclose(solution[x], l.mean())
    np.testing.assert_allclose(solution.std(x), l.std(ddof=1) / np.sqrt(x.count))
    assert solution.dof == x.count - 1


def test_contradictions_are_refused_by_name(levelling):
    height = levelling.group("height")
    held = bn.constrain(levelling, (height, [0, 1]), sigma=0, name="benchmarks")
    tied = bn.constrain_linear(held, [0.5], height.at(0), height.at(1, -1.0), sigma=0, name="tie")
    centred = bn.constrain_datum(levelling, height, translation=0, name="one")
    twice = bn.constrain_datum(centred, height, translation=0, mean=0.1, name="other")
    for neq, names in (tied, ["benchmarks", "tie"]), (twice, ["one", "other"]):
        with pytest.raises(bn.InputError, match="contradict") as error:
            bn.solve(neq)
        assert all(repr(name) in str(error.value) for name in names)
    with pytest.raises(bn.InputError, match="all its parameters are fixed"):
        bn.solve(bn.fix(bn.remove(tied, "benchmarks"), (height, [0, 1])))
    assert bn.solve(bn.constrain_datum(centred, height, translation=0)).dof == 1


def test_conditions_that_leave_a_defect_do_not_hide_it():
    problem, point, mean = free_net(np.random.default_rng(0), 3, 4)
    problem.condition(np.zeros((1, 1)), (point, mean[:1]))
    problem.condition(
        np.zeros((1, 1)), (point, np.eye(24)[[1]] - np.eye(24)[[3]] / 2 - np.eye(24)[[5]] / 2)
    )
    for refine in False, True:
        with pytest.raises(bn.SingularError) as error:
            bn.solve(problem.neq, refine=refine)
        assert error.value.defect == 1
        np.testing.assert_allclose(error.value.combinations[0]["point"], [[0, 1]] * 12, atol=1e-6)


@pytest.mark.parametrize("sigma", [1e-7, 1e-9, 1e-14])
def test_a_tight_constraint_is_no_defect(sigma):
    rng, x = np.random.default_rng(0), bn.Group("x", count=10)
    problem = Problem(x)
    problem.observe(rng.normal(size=(200, 1)), (x, rng.normal(size=(200, 10))))
    problem.condition(np.ones((1, 1)), (x, rng.normal(size=(1, 10))), sigma=sigma)
    problem.check(bn.solve(problem.neq))
    reduction = bn.reduce(problem.neq, bn.Selection(x, index=range(5)))
    solution = reduction.recover(bn.solve(reduction.equations))
    np.testing.assert_allclose(solution[x], problem.answer()[0], atol=1e-8)


def test_too_many_tight_rows_are_named():
    rng, x = np.random.default_rng(0), bn.Group("x", count=4000)
    neq = bn.NormalEquations(x)
    neq.observe(rng.normal(size=x.count), x.at(np.arange(x.count)))
    with pytest.raises(bn.PrecisionError, match="'steps' is too tight"):
        bn.solve(bn.constrain_relative(neq, x, sigma=1e-10, name="steps"))


def test_rounding_errors_are_no_condition():
    x, y = bn.Group("x", count=3), bn.Group("y")
    neq = bn.NormalEquations(x)
    neq.observe([0.0, 1, 2], x.at([0, 1, 2]))
    cancelling = bn.constrain_linear(neq, [0], x.design([[0.1, 0.2, -0.3]]), sigma=0)
    assert bn.solve(bn.transform(cancelling, x, y.at([0, 0, 0])))[y] == pytest.approx(1)
    turned = bn.constrain_linear(neq, [0], x.design([[1, np.cos(np.pi / 2), 0]]), sigma=0)
    for held in bn.fix(turned, (x, [0])), bn.constrain(turned, (x, [0]), sigma=0):
        np.testing.assert_allclose(bn.solve(held)["x"][-2:], [1, 2])


@pytest.mark.parametrize("sigma", [1e-6, 1e-12])
def test_a_tight_constraint_through_recover_and_arcs(sigma, tmp_path):
    problem, point, mean = free_net(np.random.default_rng(0), 3, 4)
    observed = problem.neq
    problem.condition(
        np.ones((3, 1)), (point, np.vstack([mean, np.eye(24)[0] - np.eye(24)[9]])), sigma=sigma
    )
    reduction = bn.reduce(problem.neq, bn.Selection(point, index=range(5)))
    recovered, direct = reduction.recover(bn.solve(reduction.equations)), bn.solve(problem.neq)
    problem.check(recovered)
    np.testing.assert_allclose(
        recovered.redundancy("condition0")[2], direct.redundancy("condition0")[2], atol=1e-15
    )
    for sources in [problem.neq.copy], [observed.copy, bn.remove(problem.neq, "set0").copy]:
        np.testing.assert_allclose(bn.solve_arcs(sources, "auto")[point], direct[point], atol=1e-8)
    if sigma < 1e-10:
        with pytest.warns(bn.BlocknormWarning, match="'condition0' is so tight"):
            bn.save(problem.neq, tmp_path / "a.mtx")


def test_formats_that_cannot_hold_conditions_say_so(levelling, tmp_path):
    neq = bn.constrain_datum(levelling, "height", translation=0)
    for name in "a.snx", "a.mtx":
        with pytest.raises(bn.FormatError, match="exact conditions of 'datum'"):
            bn.save(neq, tmp_path / name)
    with pytest.raises(bn.InputError, match="exact conditions of 'datum'"):
        neq.to_scipy()
    assert not [*tmp_path.iterdir()]
    with pytest.warns(bn.BlocknormWarning, match="exact conditions of 'datum'"):
        bn.save(bn.solve(neq), tmp_path / "solution.snx")


def test_selections_by_index_mask_and_component():
    problem, point, _ = free_net(np.random.default_rng(0), 3, 4)
    neq = bn.fix(problem.neq, bn.Selection(point, index=[7, 2], components=1))
    neq = bn.constrain(neq, bn.Selection(point, index=[5, 3], components=0), sigma=0, mean=[1, 2])
    problem.condition(np.array([[0], [0], [1], [2.0]]), (point, np.eye(24)[[15, 5, 10, 6]]))
    x, _, _, dof, sigma0, _ = problem.answer()
    solution = bn.solve(neq)
    np.testing.assert_allclose(solution[point].ravel(), x, atol=1e-12)
    assert (solution.dof, solution.sigma0) == (dof, pytest.approx(sigma0))
    by_mask, by_index = (
        bn.solve(bn.fix(neq, (point, i))) for i in (np.arange(12) % 9 == 0, [9, 0])
    )
    assert by_mask.groups[0].count == 10
    np.testing.assert_array_equal(by_mask["point"], by_index["point"])
    for wrong in {"index": [12]}, {"index": [True, False]}, {"components": 2}, {"index": [1, 1]}:
        with pytest.raises(bn.InputError):
            bn.fix(neq, bn.Selection(point, **wrong))


def test_variance_components_with_conditions():
    rng = np.random.default_rng(0)
    problem, point, _ = free_net(rng, 17, 16)
    i, j = rng.permutation(point.count), np.roll(np.arange(point.count), 1)
    problem.neq.observe(rng.normal(0, 3, (len(i), 2)), point.at(i), point.at(j, -1.0), name="long")
    held = bn.estimate_variances(bn.fix(problem.neq, (point, [0])))
    for neq in (
        bn.constrain_datum(problem.neq, point, translation=0),
        bn.constrain_datum(problem.neq, point, translation=0.1),
        bn.constrain(problem.neq, (point, [4]), sigma=0),
    ):
        assert bn.estimate_variances(neq).factors == pytest.approx(held.factors, rel=1e-8)


def ill_conditioned(rng, condition, defect=0):
    a, b = bn.Group("a", count=12, size=2), bn.Clock(times=np.arange(16.0))
    U, V = (np.linalg.qr(rng.normal(size=(n, 40)))[0] for n in (150, 40))
    values = np.logspace(0, -np.log10(condition), 40) * (np.arange(40) >= defect)
    A, l = U * values @ V.T, rng.normal(size=150)
    neq = bn.NormalEquations(a, b)
    neq.observe(l, a.design(A[:, :24]), b.design(A[:, 24:]))
    return neq, A, l


@pytest.mark.parametrize("plan", ["auto", "eliminate a; solve superlu", "sweep clock; solve"])
@pytest.mark.parametrize("condition", [1e6, 1e8, 1e10])
def test_refinement_goes_beyond_the_normal_equations(condition, plan):
    neq, A, l = ill_conditioned(np.random.default_rng(0), condition)
    Q, R = np.linalg.qr(A)
    x, solution = np.linalg.solve(R, Q.T @ l), bn.solve(neq, plan, refine=True)
    sigma0 = np.linalg.norm(l - Q @ (Q.T @ l)) / np.sqrt(110)
    std, table = sigma0 * np.linalg.norm(np.linalg.inv(R), axis=1), solution.columns()
    tolerance = 1e-14 * condition
    assert np.abs((table["correction"] - x) / std).max() < tolerance
    np.testing.assert_allclose(table["std"], std, rtol=tolerance)
    np.testing.assert_allclose(solution.redundancy(), 1 - np.sum(Q**2, axis=1), atol=tolerance)


def test_without_refinement_the_error_points_to_it_and_a_true_defect_stays_one():
    with pytest.raises(bn.SingularError, match="refine=True"):
        bn.solve(ill_conditioned(np.random.default_rng(0), 1e10)[0])
    with pytest.raises(bn.SingularError, match="rank defect of 2") as error:
        bn.solve(ill_conditioned(np.random.default_rng(0), 1e9, defect=2)[0], refine=True)
    assert "refine" not in str(error.value)

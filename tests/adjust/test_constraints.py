"""Constraints equal the pseudo-observations written out by hand."""

import numpy as np
import pytest

import blocknorm as bn
from tests.combine.arcs import check_normals, close


def rows(A, l, sigma):
    A = np.array(A, float)
    return A, np.broadcast_to(l, len(A)), np.diag(np.broadcast_to(sigma, len(A)) ** -2.0)


def test_absolute_and_linear(levelling):
    height = levelling.group("height")
    neq = bn.constrain(bn.NormalEquations(height), bn.Selection(labels="B?"), sigma=[1, 2], mean=3)
    neq = bn.constrain_linear(neq, [0.5], height.at(0), height.at(3, 2.0), sigma=0.1)
    check_normals(neq, {1: rows(np.eye(4)[1:3], 3, [1, 2]), 2: rows([[1, 0, 0, 2]], 0.5, 0.1)})


def test_neighbours_go_by_label_and_time():
    delay = bn.Group("delay", labels=["A", "B", "A", "B", "A"], times=[90.0, 0, 0, 10, 10])
    neq = bn.constrain_relative(bn.NormalEquations(delay), delay, sigma=2, mean=1, interval=10)
    A = [[0, 0, -1, 0, 1], [1, 0, 0, 0, -1], [0, -1, 0, 1, 0]]
    check_normals(neq, {1: rows(A, 1, 2 * np.sqrt([1, 8, 1]))})


def test_neighbours_without_times_go_by_index():
    pair = bn.Group("pair", count=3, size=2)
    neq = bn.constrain_relative(bn.NormalEquations(pair), pair, sigma=[1, 2])
    check_normals(neq, {1: rows(np.eye(4, 6, 2) - np.eye(4, 6), 0, [1, 2, 1, 2])})


def test_a_removed_constraint_leaves_no_trace(levelling):
    tight = bn.constrain(levelling, "height", sigma=1e-12, name="tight")
    free = bn.remove(bn.set_apriori(tight, "height", [10, 11, 12, 13]), "tight")
    assert (free.names, free.count, free.lpl) == (("loop",), 4, levelling.lpl)
    assert (free.to_scipy()[0] != levelling.to_scipy()[0]).nnz == 0
    with pytest.raises(bn.SingularError, match="defect of 1"):
        bn.solve(free)


def test_a_constraint_on_kept_parameters_outlasts_a_reduction(levelling):
    neq = bn.constrain(levelling, bn.Selection(labels="A"), sigma=1e-12, name="old")
    neq = bn.constrain(neq, bn.Selection(labels=["A", "B1"]), sigma=1.0, name="absorbed")
    reduced = bn.reduce(neq, bn.Selection(labels="B*")).equations
    assert reduced.names == ("old",)
    ours, right = (
        bn.solve(bn.constrain(bn.remove(each, "old"), bn.Selection(labels="C"), sigma=1e-3))
        for each in (reduced, neq)
    )
    close(ours["height"], right["height"][[0, 3]])
    close([ours.sigma0, ours.dof], [right.sigma0, right.dof])


def test_a_name_that_is_partly_eliminated_is_absorbed_whole(levelling):
    for label in ("A", "B1"):
        levelling = bn.constrain(levelling, bn.Selection(labels=label), sigma=1.0, name="both")
    assert bn.reduce(levelling, bn.Selection(labels="B*")).equations.names == ()


def test_a_free_levelling_net(levelling):
    solution = bn.solve(bn.constrain_datum(levelling, "height", translation=1e-3))
    N, b = levelling.to_scipy()
    close(solution["height"], np.linalg.pinv(N.toarray()) @ b)
    close([solution.dof, solution.sigma0], [1, 1.0])


def network(rng, group, r, *, scale_free):
    """Distances between all points, with an unknown common scale if asked."""
    i, j = np.triu_indices(len(r), 1)
    length = np.linalg.norm(r[i] - r[j], axis=1)
    unit, scale = (r[i] - r[j]) / length[:, None], bn.Group("scale")
    neq = bn.NormalEquations(group, *[scale] * scale_free)
    terms = group.at(i, unit), group.at(j, -unit), *[scale.at(0, length)] * scale_free
    neq.observe(0.01 * rng.normal(size=len(i)), *terms, sigma=0.01, name="distance")
    return neq


@pytest.mark.parametrize(("radius", "scale"), [(6e6, None), (6e6, 1e-3), (500.0, 1e-3)])
def test_minimum_constraints(radius, scale):
    rng = np.random.default_rng(1)
    r = np.array([4e6, 1e6, 4.8e6]) + radius * rng.normal(size=(8, 3))
    free = network(rng, bn.Stations(count=8, apriori=r), r, scale_free=bool(scale))
    frame, chosen = 0.1 * rng.normal(size=(5, 3)), bn.Selection("station", labels=range(5))
    neq = bn.constrain_datum(free, chosen, translation=1e-3, rotation=1e-3, scale=scale, mean=frame)
    solution = bn.solve(neq)
    d, arm = solution["station"][:5] - frame, (r[:5] - r[:5].mean(axis=0)) / radius
    close(d.sum(axis=0), np.zeros(3))
    close(np.cross(arm, d).sum(axis=0), np.zeros(3))
    assert (abs(np.sum(arm * d)) < 1e-8) == bool(scale)
    loose = bn.solve(bn.constrain(free, "station", sigma=1e2))
    close(solution.residuals("distance"), loose.residuals("distance"), 1e-7)
    assert solution.dof == 28 - 18
    assert bn.remove(neq, "datum").count == 28


def test_minimum_constraints_on_velocities():
    rng = np.random.default_rng(2)
    r = 6e6 * rng.normal(size=(6, 3))
    station = bn.Stations(labels=list("FEDCBA"), apriori=r[::-1])
    rates = network(rng, bn.Velocities(labels=list("ABCDEF")), r, scale_free=False)
    neq = bn.stack([rates, bn.constrain(bn.NormalEquations(station), station, sigma=1.0)])
    v = bn.solve(bn.constrain_datum(neq, "velocity", translation=1e-3, rotation=1e-3))["velocity"]
    assert np.abs(v).max() > 1e-3
    close([v.sum(axis=0), np.cross(r / 6e6, v).sum(axis=0)], np.zeros(6))


def line():
    return bn.NormalEquations(bn.Stations(count=3, apriori=np.outer([1, 2, 3], [1, 1, 1])))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda neq: bn.constrain(neq, "height", sigma=-1), "sigma must be positive"),
        (lambda neq: bn.constrain(neq, "height", sigma=1, name=3), "name must be a string"),
        (lambda neq: bn.constrain_relative(neq, bn.Selection(labels="A"), sigma=1), "no two"),
        (lambda neq: bn.constrain_relative(neq, "height", sigma=1, interval=1), "needs times"),
        (lambda neq: bn.constrain_datum(neq, "height"), "give a standard deviation"),
        (lambda neq: bn.constrain_datum(neq, "height", rotation=1), "cannot define rotation"),
        (lambda neq: bn.constrain_datum(line(), translation=1, rotation=1), "lie on a line"),
        (lambda neq: bn.constrain_datum(bn.NormalEquations(bn.Stations()), scale=1), "a priori"),
        (lambda neq: bn.remove(neq, "datum"), "nothing is named 'datum'"),
        (lambda neq: bn.reweight(neq, {"loop": -1}), "weight of 'loop' must be one positive"),
    ],
)
def test_bad_input(levelling, call, message):
    with pytest.raises(bn.InputError, match=message):
        call(levelling)


def test_neighbours_keep_to_their_label_without_times():
    neq = bn.NormalEquations(bn.Group("delay", labels=["A", "B", "A", "B"]))
    tied = bn.constrain_relative(neq, "delay", sigma=2.0)
    check_normals(tied, {1: rows([[-1, 0, 1, 0], [0, -1, 0, 1]], 0, 2.0)})


def test_dates_in_whole_years():
    height = bn.Group("height", labels=["A", "A"], times=np.array(["2020", "2021"], "M8[Y]"))
    neq = bn.NormalEquations(height)
    walk = bn.constrain_relative(neq, height, sigma=1.0, interval=86400)
    check_normals(walk, {1: rows([[-1, 1]], 0, 366**0.5)})
    neq.observe([0.0, 366.0], height.at([0, 1]))
    close(bn.solve(bn.add_velocities(neq, height, epoch="2020"))["velocity"], 365.25)

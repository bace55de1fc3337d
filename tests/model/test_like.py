"""`like=` saves work, and never changes the equations."""

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.model.equations import system_of

A, B = bn.Group("a", count=7, size=2), bn.Group("b", count=9)


def build(i, j, seed, like=None, groups=(A, B), **options):
    """Equations, and their dense N and b."""
    rng, m = np.random.default_rng(seed), len(i)
    l, partial = rng.normal(size=m), rng.normal(size=(m, 2))
    neq = bn.NormalEquations(*groups, like=like)
    neq.observe(l, groups[0].at(i, partial), groups[1].at(j), **options)
    design = np.zeros((m, neq.unknowns))
    design[np.arange(m)[:, None], 2 * i[:, None] + [0, 1]] = partial
    design[np.arange(m), 2 * groups[0].count + j] = 1
    N, b = neq.to_scipy()
    np.testing.assert_allclose(N.toarray(), design.T @ design, atol=1e-10)
    np.testing.assert_allclose(b, design.T @ l, atol=1e-10)
    return neq


def pattern(neq):
    return system_of(neq).contributions[0].rows.pattern


@pytest.fixture(params=[40, 1500], ids=["few", "many"])
def indices(request):
    return np.random.default_rng(0).integers([[7], [9]], size=(2, request.param))


def test_the_same_indices_share_their_pattern(indices):
    first = build(*indices, 0)
    before, schedule = bn.solve(first)["a"], bn.analyze(first)
    second = build(*indices.copy(), 1, like=first)
    assert pattern(second) is pattern(first)
    np.testing.assert_array_equal(schedule.solve(second)["a"], bn.solve(build(*indices, 1))["a"])
    np.testing.assert_array_equal(bn.solve(first)["a"], before)


def test_other_indices_are_noticed(indices):
    first = build(*indices, 0)
    indices[1, -1] = (indices[1, -1] + 1) % 9  # in the very array that was given
    for like, given in (first, indices), (first, indices[:, :-1]), (first, indices[:, ::-1]):
        assert pattern(build(*given, 1, like=like)) is not pattern(first)


@pytest.mark.filterwarnings("ignore:input . repeats")
def test_any_equations_may_be_given(indices, levelling, tmp_path):
    first = build(*indices, 0)
    bn.save(first, tmp_path / "first.bneq")
    others = levelling, bn.NormalEquations(), build(*indices, 0, keep=False)
    for like in *others, bn.load(tmp_path / "first.bneq"), bn.stack([first, first]):
        build(*indices, 1, like=like)
    build(*indices, 1, like=first, groups=(bn.Group("a", count=20, size=2), B))
    with pytest.raises(bn.InputError, match="NormalEquations"):
        bn.NormalEquations(A, like=bn.analyze(first))

"""Published solutions as observations, in a stack and as arcs."""

import numpy as np
import pytest

import blocknorm as bn
from tests.frames.series import EPOCH, Series

NOISE = np.tile([1, 4], 6)


@pytest.mark.parametrize("near", [1, 0])
def test_a_stack_of_solutions_has_statistics(near, tmp_path):
    series = Series(parameters=0, noise=NOISE)
    for k, neq in enumerate(series.equations()):
        bn.save(bn.solve(neq), tmp_path / f"{k}.snx")
        bn.save(
            bn.set_apriori(
                bn.load(tmp_path / f"{k}.snx"), "station", near * neq.groups[0].apriori + k
            ),
            tmp_path / f"{k}.bneq",
        )
    stacked = bn.stack(bn.load(tmp_path / f"{k}.bneq") for k in range(12))
    stacked = bn.add_velocities(stacked, epoch=EPOCH)
    solution, right = bn.solve(stacked), series.dense(0)
    assert (solution.dof, solution.sigma0) == (right.dof, pytest.approx(right.sigma0, 1e-5))
    np.testing.assert_allclose(solution.std("velocity").ravel(), right.std[30:], rtol=1e-5)
    v = np.concatenate([solution.residuals(f"input {k}") for k in range(12)])
    np.testing.assert_allclose(v, right.v, atol=1e-7)


@pytest.mark.filterwarnings("ignore:input . repeats")
def test_alone_a_solution_keeps_the_statistics_of_its_file(data):
    path = data / "sinex" / "STR1AUSPOS.SNX"
    neq = bn.load(path)
    for alone in (
        neq,
        bn.stack([neq]),
        bn.reduce(neq, bn.Selection("station", labels="A*")).equations,
    ):
        solution = bn.solve(alone)
        assert (alone.count, alone.lpl, solution.dof) == (54963, None, 54503)
        assert np.isnan(solution.sigma0)
    twice = bn.solve(bn.stack([neq, neq]))
    assert twice.dof == 45 and np.isnan(twice.sigma0)
    np.testing.assert_allclose(twice.std("station"), bn.solve(neq).std("station") / 2**0.5)


def test_freed_solutions_stack_as_their_observations_do(tmp_path):
    series = Series(moving=False, parameters=0)
    for k, neq in enumerate(series.equations()):
        bn.save(bn.solve(bn.constrain(neq, "station", sigma=0.01), sigma0=1), tmp_path / f"{k}.snx")
    inputs = [bn.load(tmp_path / f"{k}.snx", constraints=False) for k in range(12)]
    solution, right = (
        bn.solve(bn.stack(inputs, ignore_times="station")),
        series.dense(0, moving=False),
    )
    assert (solution.dof, solution.sigma0) == (right.dof, pytest.approx(right.sigma0, 1e-5))
    bare = bn.NormalEquations(station := inputs[0].groups[0])
    bare.add_normals({(station, station): np.eye(30)}, {})
    with pytest.warns(bn.BlocknormWarning, match="input 1 lacks l'Pl.*scaled by 1"):
        bn.stack([inputs[0], bare])


def test_a_variance_factor_for_each_arc(tmp_path):
    rng, field, arcs = np.random.default_rng(0), bn.Group("field", count=4), []
    for noise in 1, 3, 0.5:
        clock, A = bn.Clock(count=20), rng.normal(size=(300, 4))
        arcs.append(bn.NormalEquations(clock, field))
        arcs[-1].observe(
            rng.normal(0, noise, 300),
            clock.at(np.arange(300) % 20),
            field.design(A - A.mean(1, keepdims=True)),
        )

    def datum(neq):
        return bn.constrain_datum(neq, field, translation=0)

    sources = [arcs[0].copy, tmp_path / "missing", arcs[1].copy, arcs[2].copy]
    with pytest.warns(bn.BlocknormWarning, match="left out"):
        shared = bn.solve_arcs(sources, "auto", skip_bad=True, constrain=datum, variances=True)
    right = bn.estimate_variances(datum(bn.stack(arcs)))
    assert shared.variance_factors == pytest.approx(
        dict(zip([0, 2, 3], right.factors.values(), strict=True))
    )
    np.testing.assert_allclose(shared.arc(2).std("clock"), right.solution.std("clock_1"))

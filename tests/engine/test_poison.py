"""The mode in which dead work memory holds NaN: it changes no answer, and it shows stale reads."""

import dataclasses

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.analysis.tape_records import EXTEND_ADD, FLUSH, OPEN
from blocknorm.engine import driver, poison
from blocknorm.engine.backends import Breakdown
from blocknorm.model.equations import system_of
from tests.problems import differences, lattice


@pytest.fixture(autouse=True)
def poisoned(monkeypatch):
    monkeypatch.setattr(poison, "ENABLED", True)


@pytest.fixture(scope="module")
def net():
    return differences(lattice(30, 30))


def eliminate(net, tape):
    system = system_of(net)
    values = [each.values for each in system.tiles]
    return driver.eliminate(tape, values, [], system.diagonal, np.zeros(len(system.diagonal)))


def test_the_answers_are_those_of_numpy(net):
    solution, (N, b) = bn.solve(net, sigma0=1), net.to_scipy()
    Q = np.linalg.inv(N.toarray())
    np.testing.assert_allclose(solution["point"], Q @ b, atol=1e-9)
    np.testing.assert_allclose(solution.std("point") ** 2, Q.diagonal(), rtol=1e-9)


def test_a_front_that_is_not_cleared_is_noticed(net):
    tape = bn.analyze(net)._analysis.tape
    eliminate(net, tape)
    opens = np.flatnonzero(tape.ops["kind"] == OPEN)
    assert len(opens) > 10
    for k in opens[[0, len(opens) // 2, -1]]:  # in fresh memory, and in used memory
        ops = tape.ops.copy()
        ops["width"][k] = 0
        with pytest.raises(Breakdown):
            eliminate(net, dataclasses.replace(tape, ops=ops))


@pytest.mark.parametrize("name", ["run_factor", "run_forward", "run_backward", "run_inverse"])
def test_each_pass_finds_nan_in_what_is_dead(net, name, monkeypatch):
    kernel, position = getattr(driver, name), {"run_factor": 12}.get(name, 8)
    backwards, seen = name in ("run_backward", "run_inverse"), set()

    def watched(*arguments):
        ops, fronts, memory = *arguments[:2], arguments[position]
        first, _, work = arguments[-3:]
        assert np.isnan(work).all()
        before = first + 1 if backwards else first - 1
        if 0 <= before < len(ops):
            kind, front = ops[before]["kind"], fronts[ops[before]["front"]]
            stride, matrix, pending = front[["stride", "matrix", "pending_at"]].item()
            if kind == (OPEN if backwards else EXTEND_ADD):
                seen.add("left")
                if memory.ndim == 2:
                    assert np.isnan(memory[:, front["vector"] :][:, :stride]).all()
                else:
                    assert np.isnan(memory[matrix:pending]).all()
            if kind == FLUSH and name == "run_factor":
                seen.add("flushed")
                assert np.isnan(memory[pending:][: stride * front["capacity"]]).all()
        return kernel(*arguments)

    monkeypatch.setattr(driver, name, watched)
    assert np.isfinite(bn.solve(net).std("point")).all()
    assert seen == ({"left", "flushed"} if name == "run_factor" else {"left"})

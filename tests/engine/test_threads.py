"""Subtrees in threads: the same numbers on every run, within the limits that the caller sets."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse.linalg
from threadpoolctl import threadpool_info, threadpool_limits

import blocknorm as bn
from blocknorm.analysis import tasks
from blocknorm.compiled import threads
from tests.problems import differences, lattice


@pytest.fixture(scope="module")
def net():
    return differences(lattice(160, 160))


@pytest.fixture
def started(monkeypatch):
    """The threads that start, on a machine that claims to have four cores."""
    if any(each["version"] in ("0.3.27", "0.3.28") for each in threadpool_info()):
        pytest.skip("this OpenBLAS crashes if it is given more threads than it started with")
    for module in threads, tasks:
        monkeypatch.setattr(module, "cores", lambda: 4)
    seen, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (seen.append(self), start(self)))
    with threadpool_limits(4, "blas"):
        yield seen


def answer(neq):
    solution = bn.solve(neq)
    return np.array([solution["point"], solution.std("point")])


def test_threads_give_the_same_bits_on_every_run(net, started):
    first = answer(net)
    assert started and not any(each.is_alive() for each in started)
    assert {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"} == {4}
    for _ in range(3):
        np.testing.assert_array_equal(answer(net), first)
    N, b = net.to_scipy()
    solve = scipy.sparse.linalg.factorized(N)
    np.testing.assert_allclose(first[0], solve(b), atol=1e-9)
    variance = solve(np.eye(1, len(b), 777)[0])[777] * bn.solve(net).sigma0 ** 2
    assert first[1, 777] ** 2 == pytest.approx(variance, rel=1e-9)


def test_limits_are_respected(net, started, monkeypatch):
    with threadpool_limits(1):
        alone = answer(net)
    assert not started
    with ThreadPoolExecutor(1) as pool:
        np.testing.assert_allclose(pool.submit(answer, net).result(), alone, atol=1e-10)
    assert len(started) == 1  # the pool's own
    monkeypatch.setattr(threads, "cores", lambda: 1)
    answer(net)
    assert len(started) == 1


@pytest.mark.filterwarnings("ignore:This process:DeprecationWarning")
def test_a_forked_child_solves_too(net):
    first = answer(net)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_allclose(pool.apply_async(answer, [net]).get(120), first, atol=1e-10)


def test_a_defect_inside_a_task_is_named(net, started):
    with pytest.raises(bn.SingularError, match="defect of 1"):
        bn.solve(bn.remove(net, "prior"))
    assert started

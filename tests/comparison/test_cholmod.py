"""CHOLMOD is charged with its own work, phase by phase, under either version of scikit-sparse."""

import types

import numpy as np
import pytest
import scipy.sparse as sp

import blocknorm as bn
from blocknorm import stopwatch
from tests.problems import differences, lattice

library = pytest.importorskip("sksparse.cholmod")

# What each call is made to take. The names are those of 0.4 and of 0.5.
SECONDS = {"analyze": 100, "cholesky_inplace": 10, "solve_A": 1}
SECONDS |= {"CholeskyFactor": 100, "factorize": 10, "solve": 1}


class Watched:
    """The real library or its factor, with a clock that only the calls above advance."""

    def __init__(self, real, log):
        self._real, self._log = real, log

    def __getattr__(self, name):
        member = getattr(self._real, name)
        if name not in SECONDS:
            return member

        def call(given, **options):
            if name.startswith("solve"):
                self._log.now += SECONDS[name] * given.shape[1]
                return member(given, **options)
            self._log.now += SECONDS[name]
            self._log.matrices.append(given)
            return Watched(member(given, **options), self._log)

        return call


@pytest.fixture
def log(monkeypatch):
    log = types.SimpleNamespace(now=0.0, matrices=[])
    monkeypatch.setattr("blocknorm.engine.backends.cholmod.cholmod", Watched(library, log))
    monkeypatch.setattr(stopwatch, "time", types.SimpleNamespace(perf_counter=lambda: log.now))
    return log


def booked(neq, plan):
    row = bn.compare(neq, [plan], repeats=1).rows[0]
    phases = "analysis", "factorization", "substitution"
    return [row[f"backend_{phase}_seconds"] for phase in phases]


@pytest.mark.parametrize("plan", ["cholmod", "cholmod_sparse"])
def test_each_call_is_booked_to_its_phase_and_gets_one_triangle(log, plan):
    assert booked(bn.orbit.simulate(hours=1).equations(), plan) == pytest.approx([100, 10, 1])
    assert {sp.triu(N, 1).nnz for N in log.matrices} == {0}


def test_our_work_on_its_matrix_and_vectors_is_not_booked_to_it(log, monkeypatch):
    class SlowNumPy:
        def __getattr__(self, name):
            log.now += 1000
            return getattr(np, name)

    for module in "backends.cholmod", "backends.library_factor":
        monkeypatch.setattr(f"blocknorm.engine.{module}.np", SlowNumPy())
    assert booked(differences(lattice(6, 6)), "cholmod") == pytest.approx([100, 10, 1])


def test_its_factor_counts_the_elements_that_happen_to_be_zero():
    from blocknorm.engine.backends.cholmod import SparseFactor

    N = sp.csc_array(np.ones((4, 4)))
    N.data[:] = np.eye(4).ravel()
    assert SparseFactor(N).cost() == (4 + 3 + 2 + 1, 16 + 9 + 4 + 1)

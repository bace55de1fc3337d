"""Other solvers, each in the settings that suit it best.

Every function returns jobs whose call gives the solution x, for the caller to check and time.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from sksparse import cholmod as suitesparse

from benchmarks.problems import Problem
from benchmarks.timing import CORES, Job, Threads, fastest

_VERSION = version("scikit-sparse")
_OLD_INTERFACE = _VERSION.startswith("0.4.")
_THREADS = list(dict.fromkeys([Threads(1), Threads(CORES)]))
_BLAS_BOUND = 5e9  # flops from which a factorisation without BLAS takes seconds, and cannot win


def cholmod(problem: Problem, *, seconds: float = 0.06, again: bool = True) -> dict[str, Job]:
    """CHOLMOD's `first` solve, and its solve `again` with a kept analysis.

    `from_arrays` and `iteration` are the same after SciPy's A'A.

    Mode, ordering and threads are found by trial, for the first and the repeated solve apart.
    Each setting gets about `seconds` for that.
    """
    N, b = problem.normals()
    lower = sp.tril(N, format="csc")  # it reads no more, and is faster when given no more
    firsts, agains, options_of = [], [], {}
    for ordering in "amd", "metis":
        for mode in "supernodal", "simplicial":
            options = {"mode": mode, "ordering": ordering}
            factor = _analysed(lower, **options)
            blas = [*_THREADS, Threads(CORES, openmp=True)]
            for threads in blas if mode == "supernodal" else blas[:1]:
                settings = f"{mode}, {ordering}, {_describe(threads)}"
                options_of[settings] = options
                firsts.append(Job(partial(_first, lower, b, **options), threads, settings))
                agains.append(Job(partial(_again, factor, lower, b), threads, settings))
            if mode == "supernodal" and _flops(lower, factor) > _BLAS_BOUND:
                break
    first = fastest(firsts, seconds=seconds)
    from_arrays = first._replace(call=lambda: _first(*problem.normals(), **first.call.keywords))
    jobs = {"first": first, "from_arrays": from_arrays}
    if again:
        jobs["again"] = best = fastest(agains, seconds=seconds)
        # Given another pattern than it has analysed, 0.5.1 gives up its supernodes.
        whole = _analysed(N, **options_of[best.settings])
        _again(whole, N, b)  # allocates the factor, outside the clock
        jobs["iteration"] = best._replace(call=lambda: _again(whole, *problem.normals()))
    return jobs


def superlu(problem: Problem) -> Job:
    """SuperLU in its symmetric mode: no pivoting, and the better of two orderings."""
    N, b = problem.normals()

    def solve(ordering: str) -> np.ndarray:
        return splu(N, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}).solve(b)

    return fastest([Job(partial(solve, o), Threads(1), o) for o in ("MMD_AT_PLUS_A", "COLAMD")])


def others(problem: Problem) -> dict[str, Job]:
    """First solves by MKL PARDISO and QDLDL, where they are installed."""
    N, b = problem.normals()
    upper, jobs = sp.triu(N, format="csc"), {}
    with contextlib.suppress(ImportError):
        import pypardiso

        rows, solver = upper.tocsr(), pypardiso.PyPardisoSolver(mtype=2)

        def pardiso(ordering: int) -> np.ndarray:
            # No defaults; the ordering; no steps of refinement; and one call for all phases.
            for number, value in (1, 1), (2, ordering), (8, 0):
                solver.set_iparm(number, value)
            return solver.solve(rows, b)

        orderings = {"minimum degree": 0, "metis": 2, "parallel metis": 3}
        jobs["pardiso first"] = fastest(
            [
                Job(
                    partial(pardiso, number),
                    threads._replace(openmp=True),
                    f"{name}, {_describe(threads)}",
                )
                for name, number in orderings.items()
                for threads in _THREADS
            ]
        )
    with contextlib.suppress(ImportError):
        import qdldl

        if _flops(N, _analysed(N)) < _BLAS_BOUND:
            jobs["qdldl first"] = Job(lambda: qdldl.Solver(upper, upper=True).solve(b), None, "amd")
    return jobs


def solved(problem: Problem) -> np.ndarray:
    return _first(*problem.normals())


def metis_flops(problem: Problem) -> float:
    """The squares of the factor's column counts in METIS's order, which is how we count too."""
    N, _ = problem.normals()
    return _flops(N, _analysed(N, mode="simplicial", ordering="metis"))


def lapack(problem: Problem) -> Job:
    """Cholesky on a copy of a dense N, with no checks and no transposition."""
    N, b = problem.normals()

    def solve(lower: bool) -> np.ndarray:
        factor = scipy.linalg.lapack.dpotrf(N.T, lower=lower, clean=False)[0]
        return scipy.linalg.lapack.dpotrs(factor, b, lower=lower)[0]

    return fastest(
        [
            Job(partial(solve, lower), threads, f"{triangle}, {_describe(threads)}")
            for lower, triangle in ((True, "lower"), (False, "upper"))
            for threads in _THREADS
        ]
    )


def gtsam(d: Mapping[str, np.ndarray]) -> Job:
    """GTSAM on an orbit's arrays, with a constrained factor for each link of the chain.

    The graph is built beforehand. The job is `optimize`, in its best order and factorisation,
    and gives x in the order of `problems.arc`.
    """
    import gtsam

    counts = len(d["gain"]) + 1, len(d["ambiguity_prn"]), len(d["clock_time"])
    state, ambiguity, clock, pulse = np.cumsum([0, *counts]).tolist()
    graph, one, noise = gtsam.GaussianFactorGraph(), np.ones((1, 1)), gtsam.noiseModel
    model = noise.Isotropic.Sigma(1, float(d["phase_sigma"]))
    columns = (d[f"phase_{key}"] for key in ("interval", "partial", "clock", "ambiguity"))
    for i, a, c, k, l in zip(*columns, d["phase_misclosure"][:, None], strict=True):
        graph.add(state + i, a[None], clock + c, one, ambiguity + k, one, l, model)
    for c in np.unique(d["code_clock"]):  # an epoch's codes share their keys, so one factor does
        own = d["code_clock"] == c
        i, l = d["code_interval"][own][0], d["code_misclosure"][own]
        model = noise.Isotropic.Sigma(len(l), float(d["code_sigma"]))
        graph.add(state + i, d["code_partial"][own], clock + c, np.ones((len(l), 1)), l, model)
    exact, prior = noise.Constrained.All(6), noise.Isotropic.Sigma(3, float(d["pulse_sigma"]))
    for i, (T, B) in enumerate(zip(d["transition"], d["gain"], strict=True)):
        graph.add(state + i, T, pulse + i, B, state + i + 1, -np.eye(6), np.zeros(6), exact)
        graph.add(pulse + i, np.eye(3), d["pulse_prior_mean"][i], prior)

    last = np.zeros(pulse + len(d["gain"]))  # the interval in which each key is last needed
    last[:ambiguity], last[pulse:], last[clock:pulse] = range(counts[0]), range(counts[0] - 1), -1
    np.maximum.at(last, ambiguity + d["phase_ambiguity"], d["phase_interval"] - 0.5)
    by_time = gtsam.Ordering()
    for key in np.argsort(last, kind="stable"):
        by_time.push_back(key)

    def solve(*arguments: object) -> np.ndarray:
        x = graph.optimize(*arguments).vector()
        states, rest = x[: 6 * ambiguity].reshape(-1, 6), x[6 * ambiguity :][: pulse - ambiguity]
        return np.concatenate([states[:, :3], states[-1, 3:], rest], axis=None)

    jobs = []
    for order, ordering in ("COLAMD", ()), ("by time", (by_time,)):
        for method, function in ("Cholesky", ()), ("QR", (gtsam.EliminateQR,)):
            with contextlib.suppress(RuntimeError):  # in some orders its Cholesky breaks down
                solve(*ordering, *function)
                jobs.append(Job(partial(solve, *ordering, *function), None, f"{order}, {method}"))
    return fastest(jobs)


def _analysed(N: sp.csc_matrix, mode: str = "auto", ordering: str = "default") -> Any:
    if _OLD_INTERFACE:
        return suitesparse.analyze(N, mode=mode, ordering_method=ordering)
    return suitesparse.CholeskyFactor(N, lower=True, supernodal_mode=mode, order=ordering)


def _solver(analysed: Any, N: sp.csc_matrix) -> Callable[[np.ndarray], np.ndarray]:
    if _OLD_INTERFACE:
        analysed.cholesky_inplace(N)
        return analysed
    return analysed.factorize(N).solve


def _first(N: sp.csc_matrix, b: np.ndarray, **options: str) -> np.ndarray:
    return _solver(_analysed(N, **options), N)(b)


def _again(analysed: Any, N: sp.csc_matrix, b: np.ndarray) -> np.ndarray:
    if _VERSION == "0.5.0" and analysed.is_super:
        analysed = analysed.copy()  # it would lose its supernodes in the first factorisation
    return _solver(analysed, N)(b)


def _flops(N: sp.csc_matrix, analysed: Any) -> float:
    if not _OLD_INTERFACE:
        return float(np.sum(analysed.colcount**2.0))
    analysed.cholesky_inplace(N)
    return float(np.sum(np.diff(analysed.copy().L().indptr) ** 2.0))


def _describe(threads: Threads) -> str:
    return f"{threads.blas} BLAS thread{'s' * (threads.blas > 1)}{', OpenMP' * threads.openmp}"

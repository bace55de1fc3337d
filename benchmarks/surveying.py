"""A large network of GNSS vectors: free against held, pair covariances, and tests for blunders."""

from __future__ import annotations

import resource
from functools import partial

import numpy as np
import scipy.sparse as sp

import blocknorm as bn
from benchmarks import nets
from benchmarks.timing import Job, medians


def network(points: int, *, blunders: float = 0) -> tuple[bn.NormalEquations, np.ndarray]:
    """Correlated vectors along the sides of triangles. `blunders` is the share of bad ones."""
    rng, ends, station = np.random.default_rng(0), nets.delaunay(points), bn.Stations(count=points)
    C = 1e-4 * (0.5 + 0.5 * np.eye(3))
    l = rng.multivariate_normal(np.zeros(3), C, ends.shape[1])
    bad = np.flatnonzero(rng.random(len(l)) < blunders)
    l[bad, 0] += rng.choice([-1, 1], len(bad)) * rng.uniform(0.1, 0.5, len(bad))
    neq = bn.NormalEquations(station)
    terms = station.at(ends[1]), station.at(ends[0], -1.0)
    neq.observe(l, *terms, weight=np.linalg.inv(C), name="gnss")
    return neq, ends


def long_vectors(
    m: int = 4, r: int = 1000, unknowns: int = 100, *, sparse: bool = False
) -> dict[str, Job]:
    """The w statistics of m correlated vectors of length r, once the estimates are known."""
    rng, x = np.random.default_rng(0), bn.Group("x", size=unknowns)
    A, l = rng.normal(size=(m, r, unknowns)), rng.normal(size=(m, r))
    P = np.linalg.inv(0.7 ** np.abs(np.subtract.outer(np.arange(r), np.arange(r))))
    neq = bn.NormalEquations(x)
    if sparse:
        A *= rng.random(A.shape) < 0.05
    term = x.design(sp.csr_array(A.reshape(-1, unknowns))) if sparse else x.at(0, A)
    neq.observe(l, term, weight=P)
    solved = partial(bn.solve, neq, sigma0=1)
    estimate = solved()[x].ravel()

    def dense() -> np.ndarray:
        PA = P @ A
        Q = np.linalg.inv(A.reshape(-1, unknowns).T @ PA.reshape(-1, unknowns))
        return (A @ estimate - l) @ P / np.sqrt(P.diagonal() - np.sum(PA @ Q * PA, axis=2))

    np.testing.assert_allclose(solved().w_statistics(), dense(), atol=1e-9)
    name = "sparse w" if sparse else "w"
    return {name: Job(bn.Solution.w_statistics, prepare=solved), f"{name}, NumPy": Job(dense)}


def run(*, quick: bool) -> dict:
    (neq, (i, j)), least = network(50_000), 2 if quick else 7

    def free(sigma: float) -> bn.Solution:
        return bn.solve(bn.constrain_datum(neq, translation=sigma))

    assert np.abs(free(0).std("station") / free(1e-6).std("station") - 1).max() < 1e-6
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    jobs = {
        "held": Job(lambda: bn.solve(bn.fix(neq, ("station", [0]))).std("station")),
        "free, exact": Job(lambda: free(0).std("station")),
        "free, weighted": Job(lambda: free(1e-4).std("station")),
        "std": Job(lambda s: s.std("station"), prepare=partial(free, 0)),
        "pairs": Job(
            lambda s: s.cross_covariance(("station", i), ("station", j)), prepare=partial(free, 0)
        ),
    }
    for name, points in ("snoop small", 2000), ("snoop large", 20_000):
        spoilt = bn.fix(network(points, blunders=0.005)[0], ("station", [0]))
        jobs[name] = Job(partial(bn.snoop, spoilt, sigma0=1, threshold=5))
    seconds = medians(long_vectors() | long_vectors(sparse=True), seconds=2)
    for names in [*jobs][:3], [*jobs][3:5], [*jobs][5:]:
        seconds |= medians({name: jobs[name] for name in names}, seconds=8, least=least)
    return {"seconds": seconds, "peak_bytes": peak}

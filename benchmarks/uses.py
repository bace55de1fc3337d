"""Using a factor: functions, right-hand sides, samples and edits; and correlated noise."""

from __future__ import annotations

from functools import partial

import numpy as np
import scipy.sparse as sp

import blocknorm as bn
from benchmarks import surveying
from benchmarks.timing import Job, Threads, fastest, medians

COLUMNS = 64


def _cholmod_substitution(N: sp.csc_array, B: np.ndarray) -> Job:
    from sksparse import cholmod

    jobs = []
    for mode in "simplicial", "supernodal":
        factor = cholmod.cholesky(sp.csc_matrix(N), mode=mode, ordering_method="metis")
        jobs += [Job(partial(factor.solve_A, B), Threads(blas), mode) for blas in (1, 2)]
    return fastest(jobs)


def _on_a_network(points: int) -> list[dict[str, Job]]:
    free, (i, j) = surveying.network(points)
    neq, rng = bn.constrain(free, ("station", [0]), sigma=0.01), np.random.default_rng(0)
    station, solution, N = neq.group("station"), bn.solve(neq), neq.to_scipy()[0]
    Q, F = solution.cofactor_operator(), rng.normal(size=(COLUMNS, 3 * points))
    np.testing.assert_allclose(N @ (Q @ F.T), F.T, atol=1e-6)
    edited = bn.remove(neq, "gnss", rows=[10, 20_000])
    edited.observe(np.zeros((3, 3)), station.at([1, 2, 3]), station.at([7, 8, 9], -1), sigma=0.01)
    np.testing.assert_allclose(
        bn.solve(edited, like=solution)[station], bn.solve(edited)[station], atol=1e-9
    )
    sides, fresh = (station.at(j), station.at(i, -1.0)), partial(bn.solve, neq)
    return [
        {
            "one column": Job(partial(Q.matvec, F[0])),
            "one column, CHOLMOD": _cholmod_substitution(N, F[0]),
            "columns": Job(partial(Q.matmat, F.T)),
            "columns, CHOLMOD": _cholmod_substitution(N, F.T),
            "functions": Job(lambda: solution.propagate(F[:, 0], station.design(F)).std),
            "samples": Job(partial(solution.sample, COLUMNS)),
        },
        {
            "all sides": Job(
                lambda s: s.propagate(np.zeros((len(i), 3)), *sides).std, prepare=fresh
            ),
            "std": Job(lambda s: s.std(station), prepare=fresh),
            "contribution": Job(lambda s: s.contribution("gnss"), prepare=fresh),
            "log determinant": Job(lambda s: s.log_determinant, prepare=fresh),
        },
        {
            "edit": Job(partial(bn.solve, edited, like=solution)),
            "edit, fresh": Job(partial(bn.solve, edited)),
        },
    ]


def day(d: dict, correlation: float | None) -> bn.Solution:
    """From the arrays of a simulated arc to its estimates. The weight matrix is on the clock."""
    clock, pulse = bn.Clock(times=d["clock_time"]), bn.Pulses(times=d["pulse_time"])
    passes = bn.Ambiguity(count=d["phase_ambiguity"].max() + 1)
    orbit = bn.Chain(
        "orbit", start=bn.InitialState(), inputs=pulse, gain=d["gain"], transition=d["transition"]
    )
    neq, noise = bn.NormalEquations(clock, passes, orbit), {"sigma": 0.008}
    if correlation is not None:
        noise = {"weight": bn.autoregressive(d["phase_ambiguity"], correlation, **noise)}
    phase, code = (
        (orbit.at(d[f"{kind}_interval"], d[f"{kind}_partial"]), clock.at(d[f"{kind}_clock"]))
        for kind in ("phase", "code")
    )
    neq.observe(d["phase_misclosure"], *phase, passes.at(d["phase_ambiguity"]), **noise)
    neq.observe(d["code_misclosure"], *code, sigma=1.0, name="code")
    neq.constrain(pulse, sigma=1e-5, mean=d["pulse_prior_mean"], name="pulses")
    return bn.solve(neq)


def run(*, quick: bool) -> dict:
    one, ten = (bn.orbit.simulate(hours=hours, pulse_minutes=1).arrays for hours in (24, 240))
    days = {
        "white day": Job(partial(day, one, None)),
        "correlated day": Job(partial(day, one, 0.9)),
        "white days, ten": Job(partial(day, ten, None)),
        "correlated days, ten": Job(partial(day, ten, 0.9)),
        "correlated day, w": Job(bn.Solution.w_statistics, prepare=partial(day, one, 0.9)),
    }
    seconds = {}
    for jobs in days, *_on_a_network(50_000):
        seconds |= medians(jobs, seconds=0.5 if quick else 2, least=2 if quick else 5)
    return {"seconds": seconds}

"""Integer least squares against RTKLIB's, and fixing a day and many independent baselines."""

from __future__ import annotations

import json
from functools import partial

import numpy as np

import blocknorm as bn
from benchmarks.orbit import DATA
from benchmarks.timing import Job, medians

CYCLE = 0.107


def baselines(count: int) -> Job:
    """Fixing so many baselines that share nothing, each with a position and ten ambiguities."""
    rng, k = np.random.default_rng(0), np.tile(np.arange(10 * count), 4)
    ambiguity, station = bn.Ambiguity(count=10 * count), bn.Stations(count=count)
    truth, neq = rng.integers(-50, 50, 10 * count), bn.NormalEquations(ambiguity, station)
    sight = station.at(k // 10, rng.normal(size=(10 * count, 3))[k])
    neq.observe(truth[k] + rng.normal(0, 0.01, len(k)), sight, ambiguity.at(k), sigma=0.01)
    neq.observe(rng.normal(0, 0.3, len(k)), sight, sigma=0.3)
    job = Job(partial(bn.fix_integers, bn.solve(neq), ambiguity))
    found = job.call()
    assert found.fixed == len(truth) and np.array_equal(found.combinations @ truth, found.integers)
    return job


def run(*, quick: bool) -> dict:
    import pyrtklib

    def for_rtklib(values: np.ndarray) -> pyrtklib.Arr1Ddouble:
        array = pyrtklib.Arr1Ddouble(values.size)
        for k, value in enumerate(values.flat):
            array[k] = value
        return array

    cases = json.loads((DATA / "integers" / "integer-cases.json").read_text()).values()
    case = max(cases, key=lambda each: len(each["values"]))
    a, Q = np.array(case["values"]), np.array(case["covariance"])
    arrays = [*map(for_rtklib, (a, Q, np.zeros(2 * len(a)), np.zeros(2)))]
    search = getattr(pyrtklib, "lambda")
    jobs = {
        "ours": Job(lambda: bn.integer_least_squares(a, Q)),
        "rtklib": Job(lambda: search(len(a), 2, *arrays)),
    }
    assert jobs["rtklib"].call() == 0
    np.testing.assert_allclose(jobs["ours"].call().norms, [arrays[3][0], arrays[3][1]])

    arc = bn.orbit.simulate(hours=24, cycle=CYCLE)
    solution = bn.solve(arc.equations(), "rapid")
    day = Job(lambda: bn.fix_integers(solution, "ambiguity", cycle=CYCLE))
    found = day.call()
    assert np.array_equal(
        found.combinations @ np.rint(arc.truth["ambiguity"] / CYCLE), found.integers
    )
    seconds = medians(jobs, seconds=1) | medians({"day": day}, seconds=1 if quick else 4)
    seconds |= medians({f"{n} baselines": baselines(n) for n in (50, 200)}, seconds=2)
    return {"seconds": seconds, "fixed": found.fixed}

"""Integer least squares against RTKLIB's, and fixing the ambiguities of a day."""

from __future__ import annotations

import json

import numpy as np

import blocknorm as bn
from benchmarks.orbit import DATA
from benchmarks.timing import Job, medians

CYCLE = 0.107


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
    return {"seconds": seconds, "fixed": found.fixed}

"""What trust costs: the check of an answer, exact conditions, and refusing a singular system."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

import blocknorm as bn
from benchmarks import surveying
from benchmarks.timing import Job, medians
from blocknorm.factorization import check

EPOCHS = 2880


def clocks(receivers: int, satellites: int, sigma: float | None) -> bn.NormalEquations:
    """A day of a network. Unless sigma is None, each epoch's satellite clocks have a zero mean."""
    rng = np.random.default_rng(0)
    e, r, s = np.indices((EPOCHS, receivers, satellites)).reshape(3, -1)
    rx, tx = bn.Clock("rx", count=receivers * EPOCHS), bn.Clock("tx", count=satellites * EPOCHS)
    station = bn.Stations(count=receivers)
    neq = bn.NormalEquations(rx, tx, station)
    terms = rx.at(receivers * e + r), tx.at(satellites * e + s, -1)
    neq.observe(rng.normal(size=e.size), *terms, station.at(r, rng.normal(size=(e.size, 3))))
    if sigma is None:
        return neq
    sums = tx.design(sp.kron(sp.eye(EPOCHS), np.ones((1, satellites))))
    return bn.constrain_linear(neq, np.zeros(EPOCHS), sums, sigma=sigma)


def refuse(neq: bn.NormalEquations, defect: int) -> None:
    found = 0
    try:
        bn.solve(neq)
    except bn.SingularError as error:
        found = error.defect
    assert found == defect


def unchecked(work: Callable[[], object]) -> None:
    original, check.backward_error = check.backward_error, lambda *_: 0.0
    try:
        work()
    finally:
        check.backward_error = original


def run(*, quick: bool) -> dict:
    day, net = (
        bn.orbit.simulate(hours=24, pulse_minutes=1).equations(),
        surveying.network(50_000)[0],
    )
    again = partial(bn.analyze(day, "rapid").solve, day)
    first = partial(bn.solve, bn.fix(net, ("station", [0])))
    rivals = [
        {"day": again, "day, unchecked": partial(unchecked, again)},
        {"network": first, "network, unchecked": partial(unchecked, first)},
        {"network, singular": partial(refuse, net, 3), "network, regular": first},
    ]
    for name, sizes in ("6 clocks", (4, 6)), ("30 clocks", (10, 30)):
        exact, soft, free = (clocks(*sizes, sigma) for sigma in (0, 1, None))
        assert np.allclose(bn.solve(exact)["tx"], bn.solve(soft)["tx"], atol=1e-9)
        rivals.append(
            {
                f"{name}, exact": partial(bn.solve, exact),
                f"{name}, soft": partial(bn.solve, soft),
                f"{name}, singular": partial(refuse, free, EPOCHS),
            }
        )
    seconds = {}
    for each in rivals:
        jobs = {name: Job(work) for name, work in each.items()}
        seconds |= medians(jobs, seconds=2 if quick else 10, least=2 if quick else 7)
    return {"seconds": seconds}

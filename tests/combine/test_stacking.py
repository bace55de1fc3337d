"""Splitting a problem, reducing, stacking and recovering equals the joint solve."""

import numpy as np
import pytest

import blocknorm as bn
from tests.combine.arcs import SITES, check_arc, close, split_problem

PLANS = [
    "",
    "eliminate clock",
    "eliminate clock; sweep pulse; solve",
    "eliminate clock pulse",
    "sweep pulse carry clock; eliminate orbit",
]


@pytest.mark.parametrize("seed", range(30))
def test_split_reduce_stack_recover(seed, tmp_path):
    rng = np.random.default_rng(seed)
    weights = rng.choice([1, 0.3, 4], size=rng.integers(1, 5))
    joint, arcs = split_problem(rng, weights, keep=bool(seed % 3))
    reductions = [bn.reduce(arc.neq, rng.choice(PLANS)) for arc in arcs]
    parts = [reduction.equations for reduction in reductions]
    if seed % 2:
        for k, each in enumerate(parts):
            bn.save(each, tmp_path / "arc.bneq")
            parts[k] = bn.load(tmp_path / "arc.bneq")
    if len(parts) > 2:
        halves = [bn.stack(parts[s], weights=weights[s] / 2) for s in (slice(2), slice(2, None))]
        stacked = bn.stack(halves, weights=[2, 2])
    else:
        stacked = bn.stack(parts, weights=weights)
    assert stacked.count == joint.neq.count
    if seed % 4 < 2:
        solution = bn.solve(stacked)
    else:
        again = bn.reduce(stacked, "eliminate clock field")
        solution = again.recover(bn.solve(again.equations))
    for k, (arc, reduction) in enumerate(zip(arcs, reductions, strict=True)):
        recovered = reduction.recover(solution)
        (A, l, P), x, Q = check_arc(recovered, arc, k, joint)
        if seed % 3:
            close(recovered.residuals(f"arc{k}"), A @ x - l)
            close(recovered.redundancy(f"arc{k}"), 1 - np.diag(A @ Q @ A.T @ P))


@pytest.mark.parametrize("seed", range(10))
def test_rows_survive_a_stack(seed, tmp_path):
    rng = np.random.default_rng(seed)
    weights = [1, 0.5, 3]
    joint, arcs = split_problem(rng, weights)
    bn.save(bn.stack([arc.neq for arc in arcs], weights=weights), tmp_path / "stack.bneq")
    solution, right = bn.solve(bn.load(tmp_path / "stack.bneq"), refine=True), bn.solve(joint.neq)
    joint.check(right)
    assert sorted(solution.equations.group("station").labels) == list(SITES)
    close(solution.sigma0, right.sigma0)
    for k in range(3):
        close(solution[f"clock_{k}"], right[f"clock{k}"])
        close(solution.std(f"orbit_{k}"), right.std(f"orbit{k}"))
        close(solution.residuals(f"arc{k}"), right.residuals(f"set{3 * k}"))
        close(solution.redundancy(f"arc{k}"), right.redundancy(f"set{3 * k}"))

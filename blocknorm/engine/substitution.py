"""Solving with the factor: the tape forwards, then backwards.

`X` holds one right-hand side in each row, over the stored variables. `vectors` holds as many
parts, with one vector for every front; that stands to the front's slots as X to the variables.
"""

from __future__ import annotations

from blocknorm.compiled.jit import Floats, kernel
from blocknorm.compiled.vector import LANES, dot, fma, load, splat, store, without
from blocknorm.engine.link import map_of, position_of, slot_of
from blocknorm.plan.records import ELIMINATE, MERGE, SUBSTITUTE, Records, padded


@kernel
def run_forward(
    ops: Records,
    fronts: Records,
    runs: Records,
    factor: Floats,
    reciprocals: Floats,
    X: Floats,
    vectors: Floats,
    work: Floats,
) -> None:
    """y = inv(D) inv(L) b. At a link, the right-hand side of z becomes M' times itself."""
    length = len(vectors) // len(X)
    for op in ops:
        for r in range(len(X)):
            v = r * length + fronts[op.front].vector
            if op.kind == MERGE:
                parent = r * length + fronts[op.previous].vector
                for k in range(op.first, op.last):
                    for i in range(runs[k].size):
                        vectors[parent + runs[k].target + i] += vectors[v + runs[k].slot + i]
                        vectors[v + runs[k].slot + i] = 0.0
            if op.kind != ELIMINATE and op.kind != SUBSTITUTE:
                continue
            slot, size, position = op.slot, op.size, op.position
            if op.kind == SUBSTITUTE:
                n, both = op.size, op.size + op.input_size
                slot, size, position = op.input_slot, op.input_size, op.input_position
                for j in range(0, both, LANES):
                    total = splat(0.0)
                    for c in range(both):
                        z = vectors[v + slot_of(op, c)] + X[r, position_of(op, c)]
                        total = fma(
                            splat(z), load(factor, map_of(op) + c * padded(both) + j), total
                        )
                    store(work, j, total)
                for j in range(0, op.width, LANES):
                    values = without(load(vectors, v + j), op.slot - j, n)
                    store(vectors, v + j, without(values, slot - j, size))
                for i in range(n):
                    X[r, op.next_position + i] += work[i]
                for i in range(size):
                    X[r, position + i] = work[n + i]
            for i in range(size):
                y = vectors[v + slot + i] + X[r, position + i]
                X[r, position + i] = y * reciprocals[position + i]
                row = op.rows + i * padded(op.width)
                for j in range(0, op.width, LANES):
                    values = fma(splat(-y), load(factor, row + j), load(vectors, v + j))
                    store(vectors, v + j, without(values, slot + i - j, 1))


@kernel
def run_backward(
    ops: Records,
    fronts: Records,
    runs: Records,
    factor: Floats,
    X: Floats,
    vectors: Floats,
    work: Floats,
) -> None:
    """x = inv(L') y. At a link, z = M (s, u)."""
    length = len(vectors) // len(X)
    for turn in range(len(ops) - 1, -1, -1):
        op = ops[turn]
        for r in range(len(X)):
            v = r * length + fronts[op.front].vector
            if op.kind == MERGE:
                parent = r * length + fronts[op.previous].vector
                for k in range(op.first, op.last):
                    for i in range(runs[k].size):
                        vectors[v + runs[k].slot + i] = vectors[parent + runs[k].target + i]
            if op.kind != ELIMINATE and op.kind != SUBSTITUTE:
                continue
            slot, size, position = op.slot, op.size, op.position
            if op.kind == SUBSTITUTE:
                slot, size, position = op.input_slot, op.input_size, op.input_position
            for i in range(size - 1, -1, -1):
                row = op.rows + i * padded(op.width)
                X[r, position + i] -= dot(factor, row, vectors, v, op.width)
                vectors[v + slot + i] = X[r, position + i]
            if op.kind == SUBSTITUTE:
                n, both = op.size, op.size + op.input_size
                store(work, padded(both) - LANES, splat(0.0))
                for c in range(both):
                    work[c] = vectors[v + op.next_slot + c] if c < n else vectors[v + slot + c - n]
                for c in range(both):
                    z = dot(factor, map_of(op) + c * padded(both), work, 0, both)
                    X[r, position_of(op, c)] = vectors[v + slot_of(op, c)] = z

"""The shapes that a tape repeats, for which the engine generates kernels of their own."""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.slots import Supernodes
from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape_records import ELIMINATE, FLUSH, SUBSTITUTE, Fronts, Ops, Shape
from blocknorm.arrays import Records
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Ints1D, Out
from blocknorm.compiled.vector import padded

OFTEN, _SHARE = 24, 64  # a shape is worth a kernel from so many repeats, and from one in so many
SHAPES = 252  # one more than are told apart, which is a prime
_LINK_ROWS = 16  # the code of a link grows with the square of its rows
_BITS = 6  # for each field of a shape, which is packed into one integer


def gets_shapes(stages: Stages) -> bool:
    """Only a plan that sweeps does, as `python -m benchmarks shapes` shows.

    A sweep repeats a few shapes, the same from one day to the next, so their kernels are generated
    once and save a good part of each solve. A network has shapes of its own, which take longer to
    generate than it takes to solve, and its first solve gains nothing from them.
    """
    return bool(stages.swept) or any(stage.swept for stage in stages.stages)


def find_shapes(ops: Records, supernodes: Records, fronts: Records) -> bytes:
    """Number the shapes in the operations, and return the frequent ones, packed by number."""
    keys, counts = np.zeros(SHAPES, np.int64), np.zeros(SHAPES, np.int64)
    found = _number(ops, supernodes, fronts, max(OFTEN, len(ops) // _SHARE), keys, counts)
    return keys.tobytes() if found else b""


def unpacked(shapes: bytes) -> dict[int, Shape]:
    keys, shifts = np.frombuffer(shapes, np.int64), _BITS * np.arange(len(Shape._fields))[::-1]
    return {
        k: Shape(*((keys[k] >> shifts) % 2**_BITS).tolist()) for k in keys.nonzero()[0].tolist()
    }


@kernel
def _number(
    ops: Out[Ops],
    supernodes: Supernodes,
    fronts: Fronts,
    often: int,
    keys: Out[Ints1D],
    counts: Out[Ints1D],
) -> int:
    for op in ops:
        link = op.kind == SUBSTITUTE and op.input_size and op.next_slot == op.slot
        usual = op.kind == FLUSH or op.kind == ELIMINATE or link
        if not (usual and supernodes[op.front].narrow and op.size + op.input_size <= _LINK_ROWS):
            continue
        key = (op.kind << _BITS | fronts[op.front].stride) << _BITS | padded(op.width)
        key = ((key << _BITS | op.slot) << _BITS | op.size) << _BITS | op.touched
        key = ((key << _BITS | op.input_slot) << _BITS | op.input_size) << _BITS | op.input_touched
        for probe in range(8):  # in a hash table; a shape that finds no place stays general
            k = 1 + (key + probe) % (SHAPES - 1)
            if keys[k] == 0 or keys[k] == key:
                keys[k], op.shape = key, k
                counts[k] += 1
                break
    found = 0
    for k in range(SHAPES):
        keys[k] = keys[k] if counts[k] >= often else 0
        found += keys[k] != 0
    return found

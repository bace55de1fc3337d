"""The shapes that a tape repeats, for which the engine generates kernels of their own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from blocknorm.analysis.slots import Supernodes
from blocknorm.analysis.stages import Stages
from blocknorm.analysis.tape_records import ELIMINATE, FLUSH, SUBSTITUTE, Fronts, Ops, Shape
from blocknorm.arrays import Records
from blocknorm.compiled.kernel import kernel
from blocknorm.compiled.signature import Ints1D, Out
from blocknorm.compiled.vector import padded
from blocknorm.model.tiles import Tiles

OFTEN = 200  # repeats, from which a kernel is worth its hundredths of a second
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


def find_shapes(
    ops: Records, supernodes: Records, fronts: Records
) -> tuple[tuple[int, Shape], ...]:
    """Number the shapes in the operations, and return the frequent ones with their numbers."""
    if len(ops) < OFTEN or not supernodes["narrow"].any():
        return ()
    keys, counts = np.zeros((2, SHAPES), np.int64)
    _number(ops, supernodes, fronts, keys, counts)
    shifts = _BITS * np.arange(len(Shape._fields))[::-1]
    frequent = np.flatnonzero(counts >= OFTEN).tolist()
    fields = ((keys[frequent, None] >> shifts) % 2**_BITS).tolist()
    return tuple(zip(frequent, map(Shape._make, fields), strict=True))


def tile_shapes(tiles: Sequence[Tiles], shaped: bool) -> tuple[tuple[int, int] | None, ...]:
    """For each list of tiles, their shape if the tape is `shaped` and it is small and frequent."""
    if not shaped or sum(len(each.rows) for each in tiles) < 5 * OFTEN:
        return (None,) * len(tiles)
    shapes, counts = [each.values.shape[1:] for each in tiles], Counter[tuple[int, ...]]()
    for each, shape in zip(tiles, shapes, strict=True):
        counts[shape] += len(each.rows)
    return tuple(
        (h, w) if counts[h, w] >= 5 * OFTEN and 0 < h * w <= 144 else None for h, w in shapes
    )


@kernel
def _number(
    ops: Out[Ops], supernodes: Supernodes, fronts: Fronts, keys: Out[Ints1D], counts: Out[Ints1D]
) -> None:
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

"""Which generated kernel serves each shape of a tape."""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.shapes import SHAPES, unpacked
from blocknorm.analysis.tape_records import ELIMINATE, FLUSH, SUBSTITUTE
from blocknorm.arrays import Ints
from blocknorm.compiled.generator import address_of_kernel, is_settled

FACTOR, FORWARD, BACKWARD = range(3)
_NAMES = {
    FLUSH: ["flush"],
    ELIMINATE: ["eliminate", "forward", "backward"],
    SUBSTITUTE: ["substitute", "forward_link", "backward_link"],
}
_complete: dict[bytes, tuple[Ints, ...]] = {}


def kernels_of(shapes: bytes) -> tuple[Ints, ...]:
    """For each pass and each number of a shape, the address of its kernel, or 0."""
    if shapes in _complete:
        return _complete[shapes]
    addresses, complete = np.zeros((3, SHAPES), np.int64), True
    for number, shape in unpacked(shapes).items():
        for k, name in enumerate(_NAMES[shape.kind]):
            generator = f"blocknorm.engine.generated.{name}"
            addresses[k, number] = address_of_kernel(generator, shape)
            complete &= is_settled(generator, shape)
    if complete and len(_complete) < 1000:
        _complete[shapes] = (*addresses,)
    return (*addresses,)

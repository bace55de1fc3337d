"""Which generated kernel serves each shape of a tape."""

from __future__ import annotations

import numpy as np

from blocknorm.analysis.shapes import SHAPES
from blocknorm.analysis.tape_records import ELIMINATE, FLUSH, SUBSTITUTE, Shape
from blocknorm.arrays import Ints
from blocknorm.compiled.generator import address_of_kernel

_MODULE = "blocknorm.engine.generated"
_PASSES = {
    "factor": {FLUSH: "flush", ELIMINATE: "eliminate", SUBSTITUTE: "substitute"},
    "forward": {ELIMINATE: "forward", SUBSTITUTE: "forward_link"},
    "backward": {ELIMINATE: "backward", SUBSTITUTE: "backward_link"},
}


def kernels(shapes: tuple[tuple[int, Shape], ...], direction: str) -> Ints:
    """For each number of a shape, the address of its kernel for one pass, or 0."""
    addresses, names = np.zeros(SHAPES, np.int64), _PASSES[direction]
    for number, shape in shapes:
        if shape.kind in names:
            addresses[number] = address_of_kernel(f"{_MODULE}.{names[shape.kind]}", shape)
    return addresses


def tile_kernels(shapes: tuple[tuple[int, int] | None, ...]) -> Ints:
    """For each source of entries, the address of its kernel, or 0."""
    sources = [(each, transposed) for each in shapes for transposed in (False, True)]
    found = {s: address_of_kernel(f"{_MODULE}.add_tiles", s) for s in {*sources} if s[0]}
    return np.array([found.get(s, 0) for s in sources], np.int64)

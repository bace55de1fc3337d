"""Kernels call SciPy's BLAS rightly, whether it takes integers of 32 or of 64 bits."""

import subprocess
import sys

import pytest

# Stands in for the routines of a BLAS, notes the integers as one of that width would read them,
# and leaves the arithmetic aside.
READER = """
import ctypes, sys
import numpy as np
from llvmlite import binding
from blocknorm.compiled.jit import kernel
from blocknorm.compiled.products import negative_product, subtract_gram

integer, seen, routines = getattr(ctypes, sys.argv[1]), {}, []
for name, count, places in ("dsyrk", 10, (2, 3, 6, 9)), ("dgemm", 13, (2, 3, 4, 7, 9, 12)):
    def note(*pointers, name=name, places=places):
        seen[name] = [integer.from_address(pointers[k]).value for k in places]
    routines.append(ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(note))
    binding.add_symbol(f"blocknorm_{name}", ctypes.cast(routines[-1], ctypes.c_void_p).value)

@kernel
def both(a, stride, width, rows):
    subtract_gram(a, 0, 0, stride, width, rows)
    negative_product(a, 0, a, 0, stride, rows, width)

both(np.zeros(100), 7, 5, 3)
assert seen == {"dsyrk": [5, 3, 7, 7], "dgemm": [5, 3, 5, 7, 7, 7]}, seen
"""


@pytest.mark.parametrize("integer", ["c_int32", "c_int64"])
def test_integers_of_either_width_read_the_same(integer):
    if sys.byteorder == "big" and integer == "c_int64":
        pytest.skip("such a BLAS is refused")
    subprocess.run([sys.executable, "-c", READER, integer], check=True)

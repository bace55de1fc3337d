"""Vector instructions obey Numba's bounds checks."""

import os
import subprocess
import sys

OVERRUNS = """
import numpy as np, pytest
from blocknorm.compiled.jit import kernel
from blocknorm.compiled.products import negative_product, subtract_gram
from blocknorm.compiled.vector import load, load_lanes, load_part, splat, store, store_part, total

@kernel
def touch(a, how, at):
    if how == 0: return total(load(a, at))
    if how == 1: return total(load_part(a, at + 5, 3))
    if how == 2: return total(load_lanes(a, at + 3, 2, 3))
    if how == 3: store(a, at, splat(0.0))
    if how == 4: store_part(a, at + 5, 3, splat(0.0))
    if how == 5: subtract_gram(a, at + 4, 0, 2, 2, 1)
    if how == 6: negative_product(a, at + 6, a, 0, 2, 1, 2)
    return a[at + 7]

for how in range(8):
    touch(np.zeros(100)[40:56], how, 8)
    for at in 9, -8:
        with pytest.raises(IndexError):
            touch(np.zeros(100)[40:56], how, at)
"""


def test_bounds_checks_reach_the_vector_intrinsics():
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    subprocess.run([sys.executable, "-c", OVERRUNS], env=environment, check=True)

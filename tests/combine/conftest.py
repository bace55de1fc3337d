import numpy as np
import pytest

import blocknorm as bn


@pytest.fixture
def levelling():
    """Four benchmarks, a loop of height differences that misses by 4 mm, and no datum."""
    height = bn.Group("height", labels=["A", "B1", "B2", "C"], apriori=[10, 11, 12, 13], units="m")
    neq = bn.NormalEquations(height)
    terms = height.at([1, 2, 3, 0]), height.at([0, 1, 2, 3], -1.0)
    neq.observe(np.array([0.004, 0, 0, 0]), *terms, sigma=0.002, name="loop")
    return neq

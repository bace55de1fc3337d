import os
from pathlib import Path

import numpy as np
import pytest

import blocknorm as bn

ROOT = Path(__file__).resolve().parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of real data, which is not part of the repository."""
    folder = Path(os.environ.get("BLOCKNORM_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        reason = f"no real data in {folder}: set BLOCKNORM_DATA"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    return folder


@pytest.fixture
def levelling():
    """Four benchmarks, a loop of height differences that misses by 4 mm, and no datum."""
    height = bn.Group("height", labels=["A", "B1", "B2", "C"], apriori=[10, 11, 12, 13], units="m")
    neq = bn.NormalEquations(height)
    terms = height.at([1, 2, 3, 0]), height.at([0, 1, 2, 3], -1.0)
    neq.observe(np.array([0.004, 0, 0, 0]), *terms, sigma=0.002, name="loop")
    return neq

import os
import sys
from pathlib import Path

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.engine import poison
from tests.problems import HAS_CHOLMOD

ROOT = Path(__file__).resolve().parent.parent


def poisoned(make):
    """Like `np.empty`, but the library's arrays hold NaN, or integers that no index can be."""

    def allocate(*arguments, **options):
        array = make(*arguments, **options)
        if sys._getframe(1).f_globals.get("__name__", "").startswith("blocknorm."):
            if array.dtype.kind == "f":
                array.fill(np.nan)
            elif array.dtype.names or array.dtype in (np.int32, np.int64):
                array.fill(2**31 - 1)
        return array

    return allocate


def pytest_sessionstart():
    if os.environ.get("CI") == "true" and not HAS_CHOLMOD:
        pytest.exit("under CI=true no test of CHOLMOD may be skipped, but it is not installed", 1)


@pytest.fixture(scope="session", autouse=True)
def poisoned_allocations():
    """The engine poisons the memory that it reuses. This reaches the new arrays of all kernels."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("empty", "empty_like") if poison.ENABLED else ():
            patch.setattr(np, name, poisoned(getattr(np, name)))
        yield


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

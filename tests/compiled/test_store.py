"""No process of a user's compiles, and no stale or damaged kernel runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import blocknorm as bn
from blocknorm.compiled import store
from blocknorm.compiled.processor import this_target
from blocknorm.compiled.toolchain.building import kernels

SAMPLE = """from __future__ import annotations
from blocknorm.compiled.kernel import kernel
from blocknorm.sample_parts import OFFSET, twice

@kernel
def sample(x: int) -> int:
    return twice(x) + OFFSET
"""
PARTS = """from blocknorm.compiled.kernel import routine
from blocknorm.sample_constants import OFFSET

@routine
def twice(x):
    return 2 * x
"""
CALL = "import sys; from blocknorm.sample import sample; print(sample(10), 'numba' in sys.modules)"


@pytest.fixture
def checkout(tmp_path):
    """A copy of the package with all its machine code, and with one more kernel."""
    package = tmp_path / "blocknorm"
    ignored = shutil.ignore_patterns("__pycache__", "machine_code")
    shutil.copytree(Path(bn.__file__).parent, package, ignore=ignored)
    for each in kernels():
        image = store.rebuilt(each.name, each.stamp)
        store.write(each.name, each.stamp, this_target(), package / "compiled/machine_code", image)
    for name, text in ("", SAMPLE), ("_parts", PARTS), ("_constants", "OFFSET = 1"):
        (package / f"sample{name}.py").write_text(text)
    return package


def python(package, program, **variables):
    (package.parent / "no folder").touch()
    variables = {"XDG_CACHE_HOME": str(package.parent / "no folder"), **variables}
    variables |= {"PYTHONPATH": str(package.parent), "PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-P", "-c", program]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    return done.stdout.strip() or done.stderr


def test_what_changes_or_is_damaged_is_built_again(checkout):
    assert python(checkout, CALL, NUMBA_DISABLE_JIT="1") == "21 False"
    (checkout / "sample_parts.py").write_text(PARTS.replace("2 *", "3 *"))
    assert python(checkout, CALL) == "31 False"
    (checkout / "sample_constants.py").write_text("OFFSET = 2")
    assert python(checkout, CALL) == "32 False"
    (file,) = checkout.rglob("blocknorm.sample.sample")
    file.write_bytes(file.read_bytes()[:-20] + bytes(20 * [0xCC]))
    assert python(checkout, CALL) == "32 False"


def test_a_kernel_that_cannot_be_built_says_why(checkout):
    (checkout / "sample_parts.py").write_text(PARTS.replace("2 * x", "x.nothing"))
    printed = python(checkout, CALL)
    assert "blocknorm.sample.sample is missing or stale" in printed and "nothing" in printed


def test_a_first_answer_needs_no_compiler_and_no_cache(checkout):
    program = """
import sys, blocknorm as bn
sys.executable = None  # so nothing can be built
solution = bn.solve(bn.orbit.simulate(hours=4).equations(), "rapid")
print(solution.std("orbit").shape, {"numba", "llvmlite"} & {*sys.modules})
"""
    assert python(checkout, program) == "(240, 6) set()"


def test_an_unknown_level_is_named(checkout):
    assert "BLOCKNORM_PROCESSOR is mmx" in python(checkout, CALL, BLOCKNORM_PROCESSOR="mmx")


def test_the_stamp_of_a_generated_kernel_covers_the_constants_that_it_imports(checkout):
    program = "from blocknorm.compiled.store import checksums_with_imports as of"
    program += "; print(of('blocknorm.sample_parts'))"
    before = python(checkout, program)
    (checkout / "sample_constants.py").write_text("OFFSET = 2")
    assert before.startswith("[") and python(checkout, program) != before

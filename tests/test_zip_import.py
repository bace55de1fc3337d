"""The package works from a zip, and keeps its kernels in the user's cache."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import blocknorm as bn

PROGRAM = """
import numpy as np, blocknorm as bn
from blocknorm.compiled.events import on_compiling
from blocknorm.compiled.vector import NO_WEIGHTS, inner
assert "packed.zip" in bn.__file__ and callable(bn.solve) and callable(bn.orbit.simulate)
with on_compiling(lambda: print("compiling")):
    print(inner(np.arange(4.0), np.ones(4), NO_WEIGHTS), len(bn.__all__))
"""


def test_import_from_a_zip(tmp_path):
    package = Path(bn.__file__).parent
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as packed:
        for file in [*package.rglob("*.py"), *package.rglob("*.pyi")]:
            packed.write(file, file.relative_to(package.parent))
    variables = {"PYTHONPATH": packed.filename, "XDG_CACHE_HOME": tmp_path, "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", PROGRAM]
    first, second = (
        subprocess.check_output(
            command, env=os.environ | variables, cwd=tmp_path, text=True
        ).split()
        for _ in range(2)
    )
    assert second == ["6.0", str(len(bn.__all__))]
    assert first == ["compiling", *second]

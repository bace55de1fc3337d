"""The package works from a zip, with the machine code in it."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import blocknorm as bn
from blocknorm.compiled import store
from blocknorm.compiled.processor import this_target
from blocknorm.compiled.vector import inner

PROGRAM = """
import sys, numpy as np, blocknorm as bn
from blocknorm.compiled.vector import NO_WEIGHTS, inner
assert "packed.zip" in bn.__file__ and callable(bn.solve) and callable(bn.orbit.simulate)
sys.executable = None  # so nothing can be built
print(inner(np.arange(4.0), np.ones(4), NO_WEIGHTS), len(bn.__all__))
"""


def test_import_from_a_zip(tmp_path):
    package = Path(bn.__file__).parent
    store.write(
        inner.name, inner.stamp, this_target(), tmp_path, store.rebuilt(inner.name, inner.stamp)
    )
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as packed:
        for file in [*package.rglob("*.py"), *package.rglob("*.pyi")]:
            packed.write(file, file.relative_to(package.parent))
        name = f"{this_target()}/{inner.name}"
        packed.write(tmp_path / name, f"blocknorm/compiled/machine_code/{name}")
    variables = os.environ | {"PYTHONPATH": packed.filename}
    printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=variables, cwd=tmp_path)
    assert printed.split() == [b"6.0", b"%d" % len(bn.__all__)]

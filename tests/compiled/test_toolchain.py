"""Machine code for every target, with bounds checks, and with either sort of BLAS."""

import ctypes
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from blocknorm.compiled import loader, store
from blocknorm.compiled.processor import targets_of, this_platform, this_target
from blocknorm.compiled.toolchain import machine, translation
from tests.compiled import samples

LEVELS = [each.level for each in targets_of(this_platform())]


@pytest.mark.parametrize("level", LEVELS[LEVELS.index(this_target().level) :])
def test_every_level_that_runs_here_computes_the_same(level):
    rng, C, wide = (
        np.random.default_rng(0),
        np.zeros((20, 32)),
        np.array([0.0, 0, 0, 0, 2, 3, 0, 0]),
    )
    A, B = rng.normal(size=(20, 5)), rng.normal(size=(5, 32))
    assert samples.built(samples.product, level=level)(C, A.ravel(), B, wide) == pytest.approx(
        B[0, 1:4].sum()
    )
    np.testing.assert_allclose(C, A @ B, atol=1e-14)
    np.testing.assert_array_equal(wide, [-4, 0, -6, -9, 2, 3, *A[0, :2]])


@pytest.mark.parametrize("platform", ["linux_aarch64", "macosx_11_0_arm64", "win_amd64"])
def test_other_platforms_build(platform):
    for target in targets_of(platform):
        image = machine.compiled(translation.translated(samples.product, False), target)
        outside = {name for _, name in image.places if name and not name.startswith("Py")}
        assert outside == {"blas_dsyrk"} and image.entry < len(image.code)


def test_bounds_checks_reach_the_vector_instructions():
    touch = samples.built(samples.touch, checked=True)
    for how in range(8):
        touch(np.zeros(100)[40:56], how, 8)
        for at in 9, -8:
            with pytest.raises(IndexError):
                touch(np.zeros(100)[40:56], how, at)


def test_with_them_no_input_may_be_written():
    with pytest.raises(TypeError, match="not marked Out"):
        samples.built(samples.undeclared, checked=True)


@pytest.mark.parametrize("integer", [ctypes.c_int32, ctypes.c_int64])
def test_a_blas_of_either_width_reads_the_same_integers(integer, monkeypatch):
    seen, routines, address = {}, {}, loader._address
    for name, count, places in ("dsyrk", 10, (2, 3, 6, 9)), ("dgemm", 13, (2, 3, 4, 7, 9, 12)):

        def note(*pointers, name=name, places=places):
            seen[name] = [integer.from_address(pointers[k]).value for k in places]

        routines[f"blas_{name}"] = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)(note)
    ours = {name: ctypes.cast(each, ctypes.c_void_p).value for name, each in routines.items()}
    monkeypatch.setattr(loader, "_address", lambda name: ours.get(name) or address(name))
    samples.built(samples.both_routines)(np.zeros(100), 7, 5, 3)
    assert seen == {"dsyrk": [5, 3, 7, 7], "dgemm": [5, 3, 5, 7, 7, 7]}


def test_stamps_cover_the_whole_toolchain():
    files = {file.stem for file in Path(machine.__file__).parent.glob("[a-z]*.py")}
    assert files == {*store.TOOLCHAIN_MODULES, "building"}


def test_finding_the_kernels_needs_only_what_a_build_has():
    program = """
import sys
for name in "typer", "erfa", "psutil", "ncompress", "threadpoolctl", "sparse", "rich", "pymetis":
    sys.modules[name] = None
from blocknorm.compiled.toolchain.building import kernels
print(len([each.stamp for each in kernels()]))
"""
    assert int(subprocess.check_output([sys.executable, "-c", program])) > 60

"""A cache that is damaged, full, unwritable or out of date costs time and nothing else."""

import numpy as np
import pytest
from blocknorm.compiled.events import on_compiling

from blocknorm.compiled import cache
from tests.compiled.tiny import VALUES, tiny_kernel

DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[: len(data) // 2],
    "garbage": lambda data: np.random.default_rng(0).bytes(len(data)),
    "one bit": lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def files(folder):
    return [path for path in folder.rglob("*") if path.is_file()]


def compiles(values=VALUES, factor=2, operator="*"):
    """Whether a fresh kernel has to be compiled. Its result must be right either way."""
    seen = []
    with on_compiling(lambda: seen.append(True)):
        result = tiny_kernel(factor, operator)(values)
    assert result == (values * factor if operator == "*" else values + factor).sum()
    return bool(seen)


def test_bytes_come_back_under_their_key_and_stamp_alone(folder):
    cache.write("a", "old", b"first")
    cache.write("a", "new", b"second")
    cache.write("b/../?", "new", b"third")
    asked = ("a", "old"), ("a", "new"), ("b/../?", "new"), ("c", "new")
    assert [cache.read(*each) for each in asked] == [None, b"second", b"third", None]
    assert len(files(folder)) == 2


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_kernel_is_rebuilt(folder, damage):
    assert compiles()
    (path,) = files(folder)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_other_arguments_constants_and_routines_get_other_code():
    single = VALUES.astype(np.float32)
    assert [compiles(), compiles(single), compiles(), compiles(single)] == [
        True,
        True,
        False,
        False,
    ]
    assert compiles(factor=3)
    assert compiles(factor=3, operator="+")


def test_a_folder_that_cannot_be_made_is_done_without(folder):
    folder.touch()
    assert [compiles(), compiles()] == [True, True]


def test_a_full_folder_is_done_without_and_left_clean(folder):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1024, before[1]))
    try:
        compiled = compiles()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert compiled and not files(folder)


def test_the_users_folder_stands_in_for_the_packages(folder, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr(cache, "_HERE", tmp_path)
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    assert [compiles(), compiles(), len(files(folder))] == [True, False, 1]

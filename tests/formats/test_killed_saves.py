"""A save that is stopped at any step leaves the old data or the new, and no stray input."""

import itertools
import os
import shutil
from functools import partial

import numpy as np
import pytest
import scipy.io

import blocknorm as bn
from blocknorm.cli.outputs import deliver


def equations(value):
    neq = bn.NormalEquations(x := bn.Group("x"))
    neq.observe([value - 1, value + 1], x.at([0, 0]), sigma=value)
    return neq


def value_in(path):
    return round(float(bn.solve(bn.load(path)).estimate("x")[0]), 9)


@pytest.fixture
def killed(tmp_path, monkeypatch):
    """Copies of the folder `work`, as a kill before each step of a function would leave it."""
    (tmp_path / "work").mkdir()

    def killed(function):
        copies = []

        def copying(step, *arguments, **options):
            copies.append(shutil.copytree(tmp_path / "work", tmp_path / str(len(copies))))
            return step(*arguments, **options)

        with monkeypatch.context() as patch:
            for name in "fsync", "link", "replace", "unlink", "rmdir":
                patch.setattr(os, name, partial(copying, getattr(os, name)))
            function()
        return copies

    return killed


def inputs(folder):
    patterns = "*.bneq*", "*.snx*", "*.mtx*", "*.json"
    return {str(each.relative_to(folder)) for p in patterns for each in folder.rglob(p)}


@pytest.mark.parametrize("name", ["a.mtx", "a.mtx.gz", "a.bneq", "a.snx.gz"])
@pytest.mark.parametrize("first", [True, False])
def test_old_or_new(tmp_path, killed, name, first):
    path = tmp_path / "work" / name
    if not first:
        bn.save(equations(2.0), path)
    copies = killed(lambda: bn.save(equations(3.0), path))
    found = [value_in(each / name) if (each / name).exists() else None for each in copies]
    assert [value for value, _ in itertools.groupby(found)] == [None if first else 2, 3]
    whole = {name, name.replace(".mtx", "_rhs1.mtx")}
    assert {*os.listdir(path.parent)} == whole
    assert all(inputs(each) <= whole for each in copies)


def test_several_outputs_are_whole_before_the_first_appears(tmp_path, killed):
    paths = [tmp_path / "work" / name for name in ("a.snx", "b.snx")]
    deliver(None, dict.fromkeys(paths, partial(bn.save, bn.solve(equations(2.0)))))
    copies = killed(
        lambda: deliver(None, dict.fromkeys(paths, partial(bn.save, bn.solve(equations(3.0)))))
    )
    found = [tuple(value_in(each / path.name) for path in paths) for each in copies]
    assert found.count((3, 2)) == 1 and {*found} == {(2, 2), (3, 2), (3, 3)}
    assert all(inputs(each) == {"a.snx", "b.snx"} for each in copies)


def test_a_folder_of_arcs_can_be_used_again(tmp_path, killed):
    arcs = [partial(equations, value) for value in (2.0, 3.0)]
    right = bn.solve(bn.stack([each() for each in arcs]))["x"]
    for each in killed(lambda: bn.solve_arcs(arcs, "auto", folder=tmp_path / "work")):
        np.testing.assert_allclose(bn.solve_arcs(arcs, "auto", folder=each)["x"], right)
        assert len(inputs(each)) == 2


@pytest.mark.parametrize("failing", range(3))
def test_a_move_that_fails_undoes_the_others(tmp_path, monkeypatch, failing):
    bn.save(equations(2.0), tmp_path / "a.mtx")
    before = {each: each.read_bytes() for each in tmp_path.iterdir()}
    calls, replace = itertools.count(), os.replace

    def refusing(*paths):
        if next(calls) == failing:
            raise PermissionError("in use")
        replace(*paths)

    monkeypatch.setattr(os, "replace", refusing)
    with pytest.raises(bn.FileError, match="in use"):
        bn.save(equations(3.0), tmp_path / "a.mtx")
    assert {each: each.read_bytes() for each in tmp_path.iterdir()} == before


def test_another_right_hand_side_has_no_sigma0(tmp_path):
    bn.save(equations(2.0), tmp_path / "a.mtx")
    scipy.io.mmwrite(tmp_path / "a_rhs1.mtx", np.array([[0.25]]))
    with pytest.warns(bn.BlocknormWarning, match="not the one saved with this matrix"):
        solution = bn.solve(bn.load(tmp_path / "a.mtx"))
    assert np.isnan(solution.sigma0) and solution["x"] == pytest.approx(0.5)


def test_replacing_hides_its_file_and_brings_companions_along(tmp_path):
    with bn.files.replacing(tmp_path / "a.mtx") as temporary:
        bn.save(equations(2.0), temporary)
        assert temporary.suffixes == [".mtx"] and not [*tmp_path.glob("*.mtx")]
    assert value_in(tmp_path / "a.mtx") == 2
    assert {*os.listdir(tmp_path)} == {"a.mtx", "a_rhs1.mtx"}

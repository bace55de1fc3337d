import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import blocknorm as bn
from tests.problems import NumPyBackend
from tests.stream.streams import Recording

STORED = Path(__file__).parent / "stored"


def begun(history=False):
    stream = bn.Stream(history=history)
    for span in (0, 2), (2, 6):
        Recording(3).feed(stream, *span)
    return stream


@pytest.mark.parametrize("history", [False, True, "folder"])
def test_a_resumed_stream_goes_on_bit_for_bit(history, tmp_path):
    stream = begun(tmp_path / "folder" if history == "folder" else history)
    stream.save(tmp_path / "state.bstream")
    resumed = bn.Stream.resume(tmp_path / "state.bstream")
    assert repr(resumed) == repr(stream)
    for each in stream, resumed:  # with a folder, both write into it
        Recording(3).feed(each, 6, 12)
    ours, right = (each.smooth() if history else each.solution() for each in (resumed, stream))
    assert (ours.sigma0, ours.dof) == (right.sigma0, right.dof)
    for name, column in right.columns().items():
        assert_array_equal(ours.columns()[name], column)


def test_another_process_goes_on(tmp_path):
    begun(tmp_path / "history").save(tmp_path / "state")
    code = (
        "import sys, blocknorm as bn; from tests.stream.streams import Recording;"
        "s = bn.Stream.resume(sys.argv[1]); Recording(3).feed(s, 6, 12); s.save(sys.argv[1])"
    )
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", code, tmp_path / "state"], cwd=root, check=True)
    Recording(3).problem(12).check(bn.Stream.resume(tmp_path / "state").smooth())


@pytest.mark.parametrize("name", ["memory.bstream", "folder.bstream"])
def test_version_1_resumes_wherever_it_is_moved(name, tmp_path):
    shutil.copytree(STORED / "stream", tmp_path / "moved")
    stream = bn.Stream.resume(tmp_path / "moved" / name)
    chunk = stream.chunk(bn.Clock(count=1), bn.Ambiguity(count=1))
    # Saved: walk[1] - walk[0] = 1, walk[0] = 0, ambiguity[1] - walk[1] = 4, and two readings,
    # 1 and 3, of clock[0] + ambiguity[0] with ambiguity[0] = 0, which has ended.
    chunk.observe([7.0], chunk.at("clock", 1), chunk.at("ambiguity", 1))
    chunk.observe([9.0], chunk.at("ambiguity", 2), chunk.at("walk", 1))
    stream.append(chunk)
    solution = stream.smooth()
    assert solution["walk"] == pytest.approx([0, 1])
    assert solution["clock"] == pytest.approx([2, 2])
    assert solution["ambiguity"] == pytest.approx([0, 5, 8])
    assert (solution.dof, solution.vpv) == (1, pytest.approx(2))
    assert solution.std("walk") ** 2 == pytest.approx([2, 4])


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, stream = tmp_path / "state", begun()
    stream.save(path)
    before = path.read_bytes()
    Recording(3).feed(stream, 6, 12)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(bn.FileError, match="No space"):
        stream.save(path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [before]


def test_a_chunk_that_cannot_be_kept_is_not_taken(tmp_path):
    (tmp_path / "history").write_text("in the way")
    stream = bn.Stream(history=tmp_path / "history")
    chunk = Recording(3).chunk(stream, 0, 12)
    with pytest.raises(bn.FileError, match="history"):
        stream.append(chunk)
    (tmp_path / "history").unlink()
    stream.append(chunk)
    Recording(3).problem(12).check(stream.smooth())


def test_damage_is_refused_or_harmless(tmp_path):
    path, stream = tmp_path / "state", begun()
    stream.save(path)
    data, refused = path.read_bytes(), 0
    for at in [*range(0, len(data) - 200, 97), *range(len(data) - 200, len(data))]:
        for damaged in data[:at], data[:at] + bytes([data[at] ^ 0x55]) + data[at + 1 :]:
            path.write_bytes(damaged)
            try:
                resumed = bn.Stream.resume(path)
            except (bn.FormatError, bn.FileError):
                refused += 1
            else:
                assert_array_equal(resumed.solution()["field"], stream.solution()["field"])
    assert refused > 400


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "of version 2"),
        ({"format": "other"}, "no saved stream"),
        ({"anchor": [0.0]}, "anchor"),
        ({"open": {"ambiguity": [99]}}, "outside"),
        ({"plan": "eliminate field"}, "blocks that the plan eliminates"),
        ({"history": True}, "history/00000000.bneq"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(change, message, tmp_path):
    begun().save(tmp_path / "state")
    with zipfile.ZipFile(tmp_path / "state") as old, zipfile.ZipFile(tmp_path / "new", "w") as new:
        new.writestr("stream.json", json.dumps(json.loads(old.read("stream.json")) | change))
        new.writestr("front.bneq", old.read("front.bneq"))
    with pytest.raises(bn.FormatError, match=message):
        bn.Stream.resume(tmp_path / "new")


def test_missing_files_are_named(tmp_path):
    stream = begun(tmp_path / "history")
    stream.save(tmp_path / "state")
    first, last = sorted((tmp_path / "history").iterdir())
    first.unlink()
    with pytest.raises(FileNotFoundError, match=first.name):
        stream.smooth()
    last.unlink()
    with pytest.raises(FileNotFoundError, match=last.name):
        bn.Stream.resume(tmp_path / "state")
    with pytest.raises(FileNotFoundError, match="absent"):
        bn.Stream.resume(tmp_path / "absent")


def test_a_backend_object_cannot_be_saved(tmp_path):
    with pytest.raises(bn.PlanError, match="backend"):
        bn.Stream(bn.Plan(bn.Solve(NumPyBackend()))).save(tmp_path / "state")

import json
import struct
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import (
    Sinex,
    assert_same_groups,
    assert_same_normals,
    everything,
)
from tests.grace import real_day

STORED = Path(__file__).parent / "stored"


def unpack(data):
    """The header and the arrays, by docs/file-layouts.md alone."""
    size = struct.unpack_from("<Q", data, 16)[0]
    header, arrays, offset = json.loads(data[32 : 32 + size]), [], 32 + size
    for each in header["arrays"]:
        count = int(np.prod(each["shape"]))
        arrays.append(
            np.frombuffer(data, each["type"], count, offset).reshape(each["shape"]).copy()
        )
        offset += 8 * count
    return header, arrays


def pack(header, arrays, version=1):
    text, body = json.dumps(header).encode(), b"".join(each.tobytes() for each in arrays)
    sizes = struct.pack("<IIQQ", version, zlib.crc32(text + body), len(text), len(body))
    return b"\x89BNEQ\r\n\x1a" + sizes + text + body


def stored():
    return (STORED / "version1.bneq").read_bytes()


@pytest.mark.parametrize("name", ["a.bneq", "A.BNEQ.GZ"])
def test_everything_comes_back(through, name):
    neq = everything()
    back = through(neq, name)
    assert_same_groups(back.groups, neq.groups)
    assert_same_normals(back, neq, rtol=0)
    assert (back.metadata, back.names) == (neq.metadata, neq.names)
    assert isinstance(back.group("station"), bn.Stations)
    assert type(back.group("troposphere")) is bn.Group
    assert [each.constraint for each in back._system.contributions] == [0, 0, 0, 0, 1, 0]
    ours, theirs = bn.solve(back), bn.solve(neq)
    for name in neq.names:
        np.testing.assert_array_equal(ours.residuals(name), theirs.residuals(name))


def test_the_same_equations_give_the_same_bytes(tmp_path, through):
    back = through(everything(), "a.bneq")
    back.metadata = dict(reversed(back.metadata.items()))
    bn.save(back, tmp_path / "b.bneq")
    assert (tmp_path / "a.bneq").read_bytes() == (tmp_path / "b.bneq").read_bytes()


def test_a_files_order_and_unknown_statistics_survive(read, through):
    neq = read(Sinex().covariance())
    back = through(neq, "a.bneq")
    assert_same_normals(back, neq, rtol=0)
    assert (back.lpl, back.eliminated, back.metadata) == (None, 2, neq.metadata)


def test_empty_equations(through):
    assert through(bn.NormalEquations(), "a.bneq").unknowns == 0
    group = bn.Clock(times=[])
    neq = bn.NormalEquations(group)
    neq.observe([], group.at([]))
    assert through(neq, "a.bneq").count == 0


@pytest.mark.parametrize("name", ["version1.bneq", "version1.snx", "version1.mtx"])
def test_stored_files_of_version_1(name):
    neq, old = everything(), bn.load(STORED / name)
    kept = [each for each in neq.groups if name.endswith("bneq") or each.name != "orbit"]
    assert_same_groups(old.groups, kept)
    assert_same_normals(old, neq, rtol=1e-11)


def test_the_real_day(data, through):
    neq = real_day(np.load(data / "grace-a/arc.npz"))
    ours, theirs = bn.solve(through(neq, "a.bneq"), "rapid"), bn.solve(neq, "rapid")
    np.testing.assert_array_equal(ours["orbit"], theirs["orbit"])
    np.testing.assert_array_equal(ours.residuals("phase"), theirs.residuals("phase"))
    assert (ours.sigma0, ours.dof) == (theirs.sigma0, 41016)


def test_loading_imports_no_more_than_it_needs(tmp_path):
    def imported(path):
        code = "import sys, blocknorm; blocknorm.load(sys.argv[1]); print(*sys.modules)"
        return {*subprocess.check_output([sys.executable, "-c", code, path], text=True).split()}

    needless = {"blocknorm.formats.sinex", "blocknorm.solution"}
    assert not needless & imported(STORED / "version1.bneq")
    # A chain runs a kernel on its links, and Numba then imports pydata-sparse as a plug-in.
    neq = bn.NormalEquations(bn.Group("x"))
    neq.constrain("x", sigma=1)
    bn.save(neq, tmp_path / "plain.bneq")
    assert not {*needless, "sparse"} & imported(tmp_path / "plain.bneq")


@pytest.mark.parametrize("value", [{1: 2}, float("nan"), np.zeros(2), {"a": [object()]}])
def test_metadata_that_json_would_change_leave_the_file_alone(tmp_path, value):
    neq, path = everything(), tmp_path / "a.bneq"
    path.write_text("old")
    neq.metadata["odd"] = value
    with pytest.raises(bn.FormatError, match=r"metadata\['odd'\].* no JSON value"):
        bn.save(neq, path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_truncation_damage_and_later_versions(read):
    data = stored()
    for size in (0, 3, 20, 32, 500, len(data) - 1):
        with pytest.raises(bn.FormatError, match=r"a\.bneq: the file is truncated"):
            read(data[:size], "a.bneq")
    with pytest.raises(bn.FormatError, match="checksum"):
        read(data[:-5] + bytes([data[-5] ^ 1]) + data[-4:], "a.bneq")
    with pytest.raises(bn.FormatError, match="version 4"):
        read(pack(*unpack(data), version=4), "a.bneq")


def put(array, place, value):
    array[place] = value


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda c, a: put(a[c["tiles"][0]["rows"]], 0, 99), "index out of range"),
        (lambda c, a: put(a[c["tiles"][0]["cols"]], 0, -1), "index out of range"),
        (lambda c, a: [put(a[c["tiles"][0][k]], 1, 0) for k in ("rows", "cols")], "twice"),
        (lambda c, a: put(a[c["tiles"][2]["values"]], (0, 0, 1), 1e3), "not symmetric"),
        (lambda c, a: put(a[c["tiles"][0]["values"]], 0, np.nan), "finite"),
        (lambda c, a: c["tiles"][0].update(a=5, b=5), "wrong shape"),
        (lambda c, a: c["tiles"][0].update(a=6), "does not exist"),
        (lambda c, a: put(a[c["index"]], 0, 10**6), "out of range"),
        (lambda c, a: put(a[c["diagonal"]], 0, -1), "negative"),
        (lambda c, a: put(a[c["rows"]["columns"][0]["index"]], 0, 4), "out of range"),
        (lambda c, a: put(a[c["rows"]["root"]], 0, 0), "not positive"),
        (lambda c, a: c.pop("rhs"), "'rhs' is missing"),
    ],
)
def test_broken_invariants_under_a_right_checksum(read, spoil, message):
    header, arrays = unpack(stored())
    spoil(header["contributions"][0], arrays)
    with pytest.raises(bn.FormatError, match=message):
        read(pack(header, arrays), "a.bneq")


def test_an_absurd_size_is_refused(read):
    header, arrays = unpack(stored())
    header["groups"][0].update(count=10**12, times=None)
    with pytest.raises(bn.FormatError, match="limit of 50,000,000"):
        read(pack(header, arrays), "a.bneq")


def slots(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


@pytest.mark.filterwarnings("ignore::blocknorm.BlocknormWarning")
def test_any_header_gives_equations_or_our_error(read):
    rng, data, loaded = np.random.default_rng(0), stored(), 0
    values = [None, -1, 0, 1, 2, 3, 7, 40, 10**30, 0.5, True, "", "pulse", [], [1], {}, [[0]]]
    for _ in range(600):
        header, arrays = unpack(data)
        places = list(slots(header))
        node, key = places[rng.integers(len(places))]
        node[key] = values[rng.integers(len(values))]
        try:
            solution = bn.solve(read(pack(header, arrays), "a.bneq"))
            solution.residuals("phase")
            loaded += 1
        except bn.BlocknormError:
            pass
    assert 20 < loaded < 300


@pytest.mark.filterwarnings("ignore:input . repeats")
def test_a_stored_solution_with_an_exact_condition():
    """Corrections of 1 and 3 with standard deviations of 1 and 2, which are tied."""
    neq = bn.load(Path(__file__).parent / "stored" / "conditions2.bneq")
    solution = bn.solve(neq)
    np.testing.assert_allclose(solution.estimate("height"), [11.4, 21.4])
    np.testing.assert_allclose(solution.residuals(), [0.4, -1.6])
    assert neq.lpl is None and bn.solve(bn.stack([neq, neq])).vpv == pytest.approx(1.6)


def test_a_stored_series_with_correlated_noise(read):
    """Readings of 1, 2 and 6, whose neighbours are correlated by a half. The ends count double."""
    solution = bn.solve(bn.load(STORED / "correlated3.bneq"), sigma0=1)
    np.testing.assert_allclose(solution.residuals("series"), 3.2 - np.array([1, 2, 6]))
    np.testing.assert_allclose(solution.redundancy("series"), [0.6, 0.8, 0.6])
    np.testing.assert_allclose(solution.std("level") ** 2, 2.4)

    header, arrays = unpack((STORED / "correlated3.bneq").read_bytes())
    values = header["contributions"][0]["rows"]["correlation"]["values"]
    for damage, message in (np.arange(1.0, 8), "not symmetric"), (np.ones(7), "positive definite"):
        with pytest.raises(bn.FormatError, match=message):
            read(pack(header, [*arrays[:values], damage, *arrays[values + 1 :]], 3), "a.bneq")

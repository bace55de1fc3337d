"""Files that are too large, or say that they are: refused by name, before they take the memory."""

import bz2
import gzip
import io
import json
import os
import struct
import threading
import tracemalloc
import zipfile
import zlib

import ncompress
import numpy as np
import pytest

import blocknorm as bn
from blocknorm import memory, packing, size_limits
from blocknorm.orbit.formats.antex import read_antex
from blocknorm.orbit.formats.clock import read_clocks
from blocknorm.orbit.formats.icgem import read_gravity
from blocknorm.orbit.formats.rinex import read_observations
from blocknorm.orbit.formats.sp3 import read_sp3

MB = 10**6


def zipped(method, copies=1):
    def pack(data):
        with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
            for k in range(copies):
                archive.writestr(f"{k}.txt", data)
        return file.getvalue()

    return pack


def gravity(path):
    return read_gravity(path, degree=10**6, time=np.datetime64("2020"))


PACKINGS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "gzip twice": lambda data: gzip.compress(gzip.compress(data)),
    "bzip2": lambda data: bz2.compress(data, 1),
    "compress": lambda data: ncompress.compress(data),
    "zip": zipped(zipfile.ZIP_DEFLATED),
    "zip of bzip2": zipped(zipfile.ZIP_BZIP2),
    "zip of lzma": zipped(zipfile.ZIP_LZMA),
    "zip of gzip": lambda data: zipped(zipfile.ZIP_STORED)(gzip.compress(data)),
}
READERS = [bn.load, bn.files.read_text, read_antex, read_clocks, read_observations, read_sp3]
READERS += [gravity, lambda path: bn.solve_arcs([path], "auto", folder=path.parent / "arcs")]


@pytest.fixture
def small_machine(monkeypatch):
    """It has 10 MB free, and what is done from 64 MB on is done from 1 MB on."""
    monkeypatch.setattr(memory, "free_bytes", lambda: 10 * MB)
    monkeypatch.setattr(memory, "_SURELY", MB)
    monkeypatch.setattr(packing, "_UNCOUNTED", MB)


@pytest.fixture
def refused(tmp_path):
    """The most bytes that a reader holds before it refuses this content."""

    def refused(reader, content, error=bn.MemoryLimitError, cause=""):
        (path := tmp_path / "large").write_bytes(content)
        with pytest.raises(error, match=f"large.*{cause}"):
            reader(path)  # which may import modules
        tracemalloc.start()
        try:
            with pytest.raises(error):
                reader(path)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    return refused


@pytest.mark.parametrize("name", PACKINGS)
def test_every_reader_refuses_what_does_not_fit(small_machine, refused, name):
    content = PACKINGS[name](b" " * 20 * MB)
    for reader in READERS:
        assert refused(reader, content) < 5 * MB


@pytest.mark.parametrize("name", PACKINGS)
def test_what_is_counted_first_comes_out_whole(small_machine, tmp_path, name):
    text = np.random.default_rng(0).bytes(50).hex() * 15_000
    (tmp_path / "a").write_bytes(PACKINGS[name](text.encode()))
    assert bn.files.read_text(tmp_path / "a") == text


def test_the_stated_limits_hold_with_any_memory(refused, monkeypatch):
    monkeypatch.setattr(memory, "free_bytes", lambda: 10**15)
    nested = gzip.compress(gzip.compress(b" " * 10 * MB) * 1000)
    assert refused(bn.load, nested, bn.FormatError, "1,100 times") < 100 * MB
    monkeypatch.setattr(size_limits, "MAX_BYTES", MB)
    refused(bn.load, gzip.compress(b" " * 2 * MB), bn.FormatError, "limit of 1 MB")
    many = zipped(zipfile.ZIP_DEFLATED, copies=20)(b" " * (MB // 10))
    refused(read_sp3, many, bn.FormatError, "limit of 1 MB")


def test_whatever_gzip_packs_is_within_the_ratio(monkeypatch, tmp_path):
    monkeypatch.setattr(size_limits, "_AT_ANY_RATIO", 0)
    (tmp_path / "a").write_bytes(gzip.compress(b" " * 20 * MB, 9))
    assert len(bn.files.read_text(tmp_path / "a")) == 20 * MB


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_bytes, args=[gzip.compress(b"text")])
    writer.start()
    assert bn.files.read_text(pipe) == "text"
    writer.join()


def declaring(tmp_path, groups, count):
    """A .bneq file of a few bytes, with so many groups of so many parameters."""
    neq = bn.NormalEquations(*(bn.Group(f"x{g}") for g in range(groups)))
    bn.save(neq, tmp_path / "a.bneq")
    data = (tmp_path / "a.bneq").read_bytes()
    header = json.loads(data[32:])
    for group in header["groups"]:
        group["count"] = count
    text = json.dumps(header).encode()
    return data[:12] + struct.pack("<IQQ", zlib.crc32(text), len(text), 0) + text


def test_declared_parameters(small_machine, refused, tmp_path):
    matrix = b"%%%%MatrixMarket matrix coordinate real symmetric\n%d %d 1\n1 1 1\n"
    field = b"earth_gravity_constant 3.986e14\nradius 6378e3\nmax_degree %d\nend_of_head\n"
    for error, n, degree in (bn.MemoryLimitError, 49 * MB, 7000), (bn.FormatError, 51 * MB, 10**5):
        assert refused(bn.load, matrix % (n, n), error) < MB
        assert refused(bn.load, declaring(tmp_path, 500, n // 500), error) < MB
        assert refused(gravity, field % degree, error) < MB


def test_a_saved_stream_with_a_large_front(small_machine, refused, tmp_path):
    bn.Stream().save(tmp_path / "a.bstream")
    with zipfile.ZipFile(tmp_path / "a.bstream") as old:
        header = old.read("stream.json")
    with zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        new.writestr("stream.json", header)
        new.writestr("front.bneq", declaring(tmp_path, 1, 100_000))
    assert refused(bn.Stream.resume, file.getvalue(), cause="dense matrix") < 5 * MB


def test_antex_with_more_angles_than_values(refused):
    fields = {
        "ANTEX VERSION / SYST": "",
        "END OF HEADER": "",
        "TYPE / SERIAL NO": " " * 20 + "G01",
        "ZEN1 / ZEN2 / DZEN": "0 14 1e-8",
        "END OF ANTENNA": "",
    }
    text = "".join(f"{values:60}{label}\n" for label, values in fields.items())
    assert refused(read_antex, text.encode(), bn.FormatError, "full offset and pattern") < MB


def test_short_lines_and_numbers_count_as_what_they_become(small_machine, refused):
    assert refused(read_sp3, b"#c\n" + b"ab\n" * 300_000, cause="lines") < 3 * MB
    matrix = b"%%MatrixMarket matrix array real general\n1000 500\n" + b"1\n" * 500_000
    assert refused(bn.load, matrix, cause="numbers") < 3 * MB


@pytest.mark.parametrize("reader", READERS)
def test_an_allocation_that_fails_all_the_same_names_the_file(refused, monkeypatch, reader):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(packing, "content", fail)
    refused(reader, b"text", cause="memory ran out")


@pytest.mark.parametrize("name", [name for name in PACKINGS if name not in ("gzip twice", "plain")])
@pytest.mark.parametrize("place", range(3))
def test_a_file_packed_four_deep_opens(tmp_path, name, place):
    layers = [gzip.compress] * (2 if name == "zip of gzip" else 3)
    layers.insert(place, PACKINGS[name])
    data = b"the content"
    for pack in layers:
        data = pack(data)
    (tmp_path / "deep").write_bytes(data)
    assert bn.files.read_text(tmp_path / "deep") == "the content"

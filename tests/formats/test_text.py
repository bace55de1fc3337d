"""What other programs must find in our SINEX, and numbers as all readers take them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import blocknorm as bn
from blocknorm.numerals import to_float, to_floats
from blocknorm.orbit.formats.lines import epoch, number

EPOCH = r"\d\d:\d{3}:\d{5}"
HEADER = rf"%=SNX 2\.02 \w{{3}} {EPOCH} \w{{3}} {EPOCH} {EPOCH} [A-Z] \d{{5}} [012] S"


def stations(labels, scatter=1.0):
    rng, n = np.random.default_rng(0), len(labels)
    station = bn.Stations(labels=labels, apriori=np.full((n, 3), 3.68e6), units="m")
    neq = bn.NormalEquations(station)
    neq.observe(rng.normal(0, scatter, (5 * n, 3)), station.at(np.arange(5 * n) % n))
    return neq


def test_no_label_breaks_a_line_or_shifts_a_column(through, tmp_path):
    odd = [*map(chr, range(1, 32)), *"\x7f\x85\xa0\u2028ßﬁ高😀", "\r\n-SITE/ID\n"]
    labels = ["Zürich", *(f"a{each}b" for each in odd)]
    assert through(stations(labels), "a.snx").group("station").labels == tuple(labels)
    lines = (tmp_path / "a.snx").read_bytes().decode("ascii").splitlines()
    assert all(re.fullmatch(r"[%*+\- ][ -~]{0,79}", line) for line in lines)
    sites = lines[lines.index("+SITE/ID") + 1 : lines.index("-SITE/ID")]
    assert len(sites) == len(labels) and {*map(len, sites)} == {75}
    assert "Zurich" in sites[0]


@pytest.mark.parametrize(
    "header", [{}, {"agency": "---", "data_agency": "A\n", "start": "2020:1:0", "technique": "-"}]
)
def test_the_header_has_the_standards_form(tmp_path, header):
    neq = stations(["ONSA"])
    neq.metadata["sinex"] = {"header": header}
    bn.save(neq, tmp_path / "a.snx")
    assert re.fullmatch(HEADER, (tmp_path / "a.snx").read_text().splitlines()[0])


@pytest.mark.parametrize("scatter", 10.0 ** np.arange(-9, 13, 1.5))
def test_statistics_are_fixed_where_they_fit_and_keep_their_digits(tmp_path, scatter):
    neq, path = stations(["ONSA"], scatter), tmp_path / "a.snx"
    solution = bn.solve(neq)
    for content, name, value, least, error in (
        (neq, "WEIGHTED SQUARE SUM OF O-C", neq.lpl, 1e-6, 1e-14),
        (solution, "VARIANCE FACTOR", solution.sigma0**2, 1e-11, 1e-9),
    ):
        bn.save(content, path)
        (field,) = (line[32:] for line in path.read_text().splitlines() if name in line)
        assert len(field) == 22
        assert_allclose(float(field), value, rtol=error)
        assert ("E" not in field) == (least <= value < 1e20)


def tied(sigma):
    x = bn.Group("x", count=2)
    neq = bn.NormalEquations(x)
    neq.observe([1.0, 2.0], x.at([0, 1]))
    neq.observe([0.5], x.at([0]), x.at([1], -1), sigma=sigma, name="tie")
    return neq


@pytest.mark.parametrize("name", ["a.snx", "a.mtx"])
def test_tight_observations_give_a_warning(through, tmp_path, name):
    with pytest.warns(bn.BlocknormWarning, match="'tie' is so tight"):
        bn.save(tied(1e-8), tmp_path / name)
    assert_allclose(bn.solve(through(tied(1e-4), name))["x"], [1.75, 1.25], rtol=1e-6)
    assert_allclose(bn.solve(through(tied(1e-8), "a.bneq"))["x"], [1.75, 1.25])


@pytest.mark.parametrize("matrix", ["COVA", "INFO"])
def test_so_does_their_solution(tmp_path, matrix):
    solution = bn.solve(tied(1e-8))
    with pytest.warns(bn.BlocknormWarning, match="'tie' is so tight"):
        bn.save(solution, tmp_path / "a.snx", matrix=matrix)


def test_all_readers_take_the_same_numbers():
    good = {"1.5D+02": 150, "-.5d0": -0.5, "+7": 7, "1e-300": 1e-300}
    bad = ["1_0", "nan", "inf", "1e999", "１", "1,5", "0x1", "1\0"]
    words = [word.encode() for word in (*good, *bad)]
    for found in to_floats(b" ".join(words)), to_floats(b"".join(w.rjust(9) for w in words), 9):
        assert_array_equal(found[: len(good)], [*good.values()])
        assert not np.isfinite(found[len(good) :]).any()
    assert [*map(to_float, good)] == [*map(number, good)] == [*good.values()]
    for word in bad:
        assert to_float(word) is None
        for fields in f"2007 3 21 0 0 {word}", f"2007 3 21 0 {word} 0":
            with pytest.raises(ValueError):
                epoch(fields.split())

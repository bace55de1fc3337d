import gzip
import re

import ncompress
import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import (
    Sinex,
    assert_same_groups,
    assert_same_normals,
    block,
    calc_solve,
    dense,
    site,
)

SAMPLE = Sinex()
TEXT = SAMPLE.normals()


def line_of(text, start):
    """The number and text of the last line that starts so."""
    return [each for each in enumerate(text.split("\n"), 1) if each[1].startswith(start)][-1]


@pytest.mark.parametrize("triangle", "LU")
def test_normal_equations(read, triangle):
    neq = read(SAMPLE.normals(triangle))
    N, b = dense(neq)
    np.testing.assert_allclose(N, SAMPLE.N, rtol=1e-14)
    np.testing.assert_allclose(b, SAMPLE.b, rtol=1e-14)
    solution, x = bn.solve(neq), np.linalg.solve(SAMPLE.N, SAMPLE.b)
    np.testing.assert_allclose(solution.columns()["estimate"], SAMPLE.apriori + x, rtol=1e-13)
    assert solution.dof == 22
    assert solution.sigma0 == pytest.approx(np.sqrt((SAMPLE.lpl - SAMPLE.b @ x) / 22))


@pytest.mark.parametrize("kind", ["COVA", "CORR", "INFO"])
@pytest.mark.parametrize("triangle", "LU")
def test_covariance_solutions(read, triangle, kind):
    text = SAMPLE.covariance(triangle, kind)
    neq = read(text)
    solution = bn.solve(neq)
    np.testing.assert_allclose(solution.columns()["estimate"], SAMPLE.estimate, rtol=1e-13)
    np.testing.assert_allclose(solution.columns()["std"], SAMPLE.std, rtol=1e-10)
    assert np.isnan(solution.sigma0)
    assert neq.metadata["variance_factor"] == 2.5
    N, b = dense(read(text, constraints=False))
    np.testing.assert_allclose(N, SAMPLE.N, rtol=1e-9)
    np.testing.assert_allclose(b, SAMPLE.b, rtol=1e-7)


def test_constraints_from_standard_deviations_and_a_block_in_its_own_order(read):
    text = re.sub(r"(?s)\+SOLUTION/MATRIX_APRIORI.*(?=%END)", "", SAMPLE.covariance())
    lines = re.search(r"(?s)\+SOLUTION/APRIORI\n.*?\n(.*?)\n-", text)[1]
    backwards = (f"{k + 1:6}{line[6:]}" for k, line in enumerate(lines.split("\n")[::-1]))
    N, b = dense(read(text.replace(lines, "\n".join(backwards)), constraints=False))
    np.testing.assert_allclose(N, SAMPLE.N, rtol=1e-4)
    np.testing.assert_allclose(b, SAMPLE.b, rtol=1e-7)


def test_calc_solve_constraints_are_a_named_contribution(read):
    neq, H = read(calc_solve(SAMPLE)), np.eye(8)[1] + np.eye(8)[2]
    N, b = dense(neq)
    np.testing.assert_allclose(N, SAMPLE.N + 1e6 * np.outer(H, H), rtol=1e-13)
    np.testing.assert_allclose(b, SAMPLE.b + 1e4 * H, rtol=1e-13)
    assert (neq.names, neq.count) == (("constraints",), 33)
    assert_same_normals(read(calc_solve(SAMPLE), constraints=False), read(TEXT))


def test_groups(read):
    parameters = [
        *site("WTZR", ["STAZ", "STAX", "STAY"]),
        *site("WTZR", ["VELX", "VELY", "VELZ"], unit="m/yr"),
        *site("WTZR", soln="0002"),
        *site("WTZR"),
        *site("ONSA", point="B", epoch="99:365:86400"),
        *site("HALF", ["STAX", "STAZ"]),
        *site("0002", ["RS_RA", "RS_DE"], unit="rad"),
        *site("----", ["XPOR"], point="", soln="7", unit="masD"),
        *site("  12", ["CN", "SN"], point="--", soln="3", epoch="", unit=""),
        *site("WTZR", ["TROTOT"]),
        *site("ONSA", ["TROTOT"], unit="mm"),
    ]
    sample = Sinex(parameters)
    neq = read(sample.normals(extra=block("SOURCE/ID", [" 0002 1234+567 J123456.7+565656"])))
    assert {each.name: (each.kind, each.labels, each.units) for each in neq.groups} == {
        "station": ("station", ("WTZR", "WTZR:A:2", "WTZR", "ONSA:B"), ("m",) * 3),
        "velocity": ("velocity", ("WTZR",), ("m/y",) * 3),
        "stax": ("group", ("HALF",), ("m",)),
        "staz": ("group", ("HALF",), ("m",)),
        "source": ("source", ("1234+567",), ("rad",) * 2),
        "xpor": ("earth_orientation", ("XPOR",), ("mas/d",)),
        "gravity": ("gravity", ("C_12_3", "S_12_3"), None),
        "trotot": ("group", ("WTZR",), ("m",)),
        "trotot_2": ("group", ("ONSA",), ("mm",)),
    }
    station = neq.group(bn.Stations)
    assert [str(time) for time in station.times[2:]] == [
        "2020-04-09T12:00:00",
        "2000-01-01T00:00:00",
    ]
    np.testing.assert_array_equal(station.apriori[0], sample.apriori[[1, 2, 0]])
    np.testing.assert_allclose(dense(neq)[0], sample.N, rtol=1e-14)
    assert neq.group("gravity").times is None
    assert not any(each.local for each in neq.groups)


def free_form(text):
    return re.sub(r"(?m)^ +\d+ +\d+ +[-\d].*", lambda line: "\t".join(line[0].split()), text)


HABITS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "compress": lambda text: ncompress.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "latin-1": lambda text: text.encode("latin-1"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "D": lambda text: re.sub(r"E([+-]\d)", r"D\1", text),
    "d": lambda text: re.sub(r"E([+-]\d)", r"d\1", text),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n   \n"),
    "padded": lambda text: "".join(line.ljust(80) + "\n" for line in text.splitlines()),
    "long": lambda text: "".join(line.ljust(300) + "\n" for line in text.splitlines()),
    "no final newline": str.rstrip,
    "blank fields": lambda text: text.replace("---- --", "       ").replace(" 0.00000E+00", ""),
    "free form": free_form,
    "loose comment": lambda text: text.replace(
        "+SITE/ID", block("FILE/COMMENT", ["-A/B", "+C", "free"]) + "+SITE/ID"
    ),
}


@pytest.mark.parametrize("habit", HABITS)
def test_files_as_people_have_them(read, habit):
    clean, neq = read(TEXT), read(HABITS[habit](TEXT), "A.SNX.GZ")
    assert_same_normals(neq, clean, rtol=0)
    assert_same_groups(neq.groups, clean.groups)
    assert neq.metadata == clean.metadata


def test_every_spelling_of_a_number_gives_pythons_value(read):
    rng, n = np.random.default_rng(1), 40
    sample = Sinex([each for k in range(n) for each in site(f"{k:04}", ["BIAS"])])
    sample.b[:] = 0
    spellings = [
        "{:21.14E}".format,
        "{:21.13e}".format,
        "{:21.9g}".format,
        lambda x: f"{x:.14E}".replace(".", "").replace("-", "-." if x < 0 else "-", 1),
        lambda x: ("-." if x < 0 else "0.") + f"{abs(x):.14E}".replace(".", ""),
    ]
    for usual in spellings[:3] + spellings[4:]:
        N, lines = np.zeros((n, n)), []
        for i, j in zip(*np.tril_indices(n), strict=True):
            value = (1 if i == j else rng.choice([-1, 1])) * 10 ** rng.uniform(-60, 60)
            word = (usual if rng.random() < 0.8 else spellings[rng.integers(5)])(value)
            N[i, j] = N[j, i] = float(word)
            blanks = min(j, rng.integers(3))  # blank fields before the value
            lines.append(f"{i + 1:6}{j + 1 - blanks:6}{' ' * 22 * blanks} {word:>21}")
        matrix = block("SOLUTION/NORMAL_EQUATION_MATRIX L", lines)
        text = re.sub(r"(?s)\+SOLUTION/NORMAL_EQUATION_MATRIX.*(?=%END)", matrix, sample.normals())
        np.testing.assert_allclose(dense(read(text))[0], N, rtol=2.3e-16, atol=0)


def test_a_matrix_of_several_chunks(read):
    sample = Sinex([each for k in range(110) for each in site(f"{k:04}")])
    text = sample.normals("U")
    assert len(text) > 2**20
    np.testing.assert_allclose(dense(read(text))[0], sample.N, rtol=1e-14)
    number, line = line_of(text, "   329   329")
    with pytest.raises(bn.FormatError, match=f"line {number}: "):
        read(text.replace(line, line.replace("E", "X")))


@pytest.mark.parametrize(
    ("start", "change", "message"),
    [
        ("     5     1", lambda s: s[:20] + "x" + s[21:], "is not a finite number"),
        ("     5     1", lambda s: s[:20] + "_" + s[21:], "is not a finite number"),
        ("     5     1", lambda s: s[:13] + "NaN".rjust(21), "is not a finite number"),
        ("     5     1", lambda s: s[:13] + "1E+999".rjust(21), "is not a finite number"),
        ("     5     1", lambda s: s[:-6], "cut short"),
        ("     5     1", lambda s: s[:-1], "cut short"),
        ("     5     1", lambda s: s[:12], "expected a row, a column"),
        ("     5     1", lambda s: "     9" + s[6:], "index 9 is not among"),
        ("     5     1", lambda s: "     0" + s[6:], "index 0 is not among"),
        ("     5     1", lambda s: "    -5" + s[6:], "whole number"),
        ("     5     1", lambda s: "9" * 20 + s[6:], "limit of 99,999"),
        ("     5     1", lambda s: "     6" + s[6:], "given twice"),
        ("     3 STAY", lambda s: "     2" + s[6:], "comes twice"),
        ("     3 STAY", lambda s: s.replace("20:100", "20:400"), "not an epoch"),
        ("     3 STAY", lambda s: s[:40], "cut short"),
        ("     3 STAY", lambda s: s[:-5], "cut short"),
        ("     3 STAY", lambda s: " " + s, "columns"),
        ("     3 STAY", lambda s: s[:55] + "," + s[56:], "not a finite number"),
        (" WEIGHTED", lambda s: s + "x", "not a finite number"),
    ],
)
def test_faults_name_file_and_line(read, start, change, message):
    number, line = line_of(TEXT, start)
    with pytest.raises(bn.FormatError, match=rf"a\.snx, line {number}: .*{message}"):
        read(TEXT.replace(line, change(line)))


def test_every_truncation_is_refused(read):
    for size in range(0, len(TEXT) - 1, 13):
        with pytest.raises(bn.FormatError, match=r"a\.snx, line \d+"):
            read(TEXT[:size])


@pytest.mark.parametrize("text", [TEXT, SAMPLE.covariance()])
@pytest.mark.parametrize("lost", [r"     8     \d.*\n", r"     8     7.*\n"])
def test_a_matrix_that_lost_its_last_lines(read, text, lost):
    with pytest.raises(bn.FormatError, match=r"a\.snx, line \d+.*truncated"):
        read(re.sub(lost, "", text))


def test_a_covariance_that_is_not_one(read):
    sample = Sinex()
    sample.C[0, 1] = sample.C[1, 0] = 1
    with pytest.raises(bn.FormatError, match="not positive definite from index 2"):
        read(sample.covariance())


def test_a_wrong_header_count_is_a_warning(read):
    with pytest.warns(bn.BlocknormWarning, match="line 1: the header counts 99999999999"):
        assert read(TEXT.replace(" 00008 ", " 99999999999 ")).unknowns == 8


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("WEIGHTED SQUARE SUM OF O-C", "", "lack WEIGHTED"),
        ("WEIGHTED SQUARE SUM OF O-C", "******", "lack WEIGHTED"),
        ("WEIGHTED SQUARE SUM OF O-C", -1.0, "v'Pv would be negative"),
        ("WEIGHTED SQUARE SUM OF O-C", 1e-9, "v'Pv would be negative"),
        ("NUMBER OF OBSERVATIONS", "", "lack NUMBER OF OBSERVATIONS"),
        ("NUMBER OF OBSERVATIONS", -4, "impossible"),
        ("NUMBER OF UNKNOWNS", 3, "impossible"),
    ],
)
def test_missing_or_impossible_statistics(read, name, value, message):
    sample = Sinex()
    sample.statistics[name] = value
    with pytest.warns(bn.BlocknormWarning, match=message):
        solution = bn.solve(read(sample.normals()))
    assert np.isnan(solution.sigma0)
    expected = np.sqrt(np.linalg.inv(sample.N).diagonal())
    np.testing.assert_allclose(solution.columns()["std"], expected)


def test_a_matrix_beyond_the_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: type("Memory", (), {"available": 10**7}))
    line = " {0:5} TROTOT ONSA  A    1 20:100:43200 m    2  0.00000000000000E+00 1.00000E-03"
    vector = block("SOLUTION/NORMAL_EQUATION_VECTOR", [line.format(k + 1) for k in range(3000)])
    matrix = block("SOLUTION/NORMAL_EQUATION_MATRIX L", ["     1     1  1.0"])
    with pytest.raises(bn.MemoryLimitError, match="3000 parameters needs"):
        read(f"%=SNX\n{vector}\n{matrix}\n%ENDSNX\n")

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import blocknorm as bn
from tests.formats.samples import Sinex, assert_same_groups, assert_same_normals, dense, everything

BANNER = "%%MatrixMarket matrix coordinate real symmetric\n"


@pytest.mark.parametrize("name", ["a.mtx", "A.MTX.GZ"])
def test_round_trip(through, name):
    neq = everything()
    back = through(neq, name)
    assert_same_normals(back, neq, rtol=1e-14)
    assert_same_groups(back.groups, [each for each in neq.groups if each.name != "orbit"])


def test_scipy_reads_what_we_write(read, through, tmp_path):
    neq = read(Sinex().normals())
    assert_same_normals(through(neq, "a.mtx"), neq, rtol=0)
    N, b = dense(neq)
    np.testing.assert_array_equal(scipy.io.mmread(tmp_path / "a.mtx").toarray(), N)
    np.testing.assert_array_equal(scipy.io.mmread(tmp_path / "a_rhs1.mtx")[:, 0], b)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["symmetric", "general"])
def test_normal_matrices_from_scipy(tmp_path, form, symmetry):
    sample = Sinex()
    scipy.io.mmwrite(tmp_path / "N.mtx", form(sample.N), symmetry=symmetry)
    scipy.io.mmwrite(tmp_path / "b.mtx", form(sample.b[:, None]))
    with pytest.warns(bn.BlocknormWarning, match="sigma0 is unknown"):
        N, b = dense(bn.load(tmp_path / "N.mtx", rhs=tmp_path / "b.mtx"))
    np.testing.assert_allclose(N, sample.N, rtol=1e-15)
    np.testing.assert_allclose(b, sample.b, rtol=1e-15)


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array])
def test_design_matrices_keep_their_rows(tmp_path, form):
    rng = np.random.default_rng(0)
    A, l = rng.normal(size=(9, 4)), rng.normal(size=9)
    scipy.io.mmwrite(tmp_path / "A.mtx", form(A))
    with pytest.raises(FileNotFoundError, match=r"A_rhs1\.mtx"):
        bn.load(tmp_path / "A.mtx")
    scipy.io.mmwrite(tmp_path / "A_b.mtx", l[:, None])
    solution, x = bn.solve(bn.load(tmp_path / "A.mtx")), np.linalg.lstsq(A, l)[0]
    np.testing.assert_allclose(solution["x"], x)
    np.testing.assert_allclose(solution.residuals("observations"), A @ x - l)
    assert solution.dof == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 2\n1 1 1.0\n", "line 3: the file is truncated"),
        (BANNER + "2 2 99999999999999\n1 1 1.0\n", "line 3: the file is truncated"),
        (BANNER + "2 2 1\n1 1 1.0\n2 2 1.0\n", "line 4: .*more follow"),
        (BANNER + "2 2 2\n1 1 1.0\n%\n3 2 1.0\n", r"line 5: element \(3, 2\) is not in"),
        (BANNER + "2 2 2\n1 1 1.0\n2 2 1,5\n", "line 4: '1,5' is not a finite number"),
        (BANNER + "2 2 2\n1 1\n1.0 2 2 1.5\n", "line 3: expected a row, a column and a value"),
        (BANNER + "2 2 2\n2 1 1.0\n1 2 1.0\n", "line 4: .*above the diagonal"),
        (BANNER + "9999999999 9999999999 0\n", "line 2: .*limit of 50,000,000"),
        (BANNER.replace("real", "complex") + "1 1 0\n", "line 1: .*real"),
    ],
)
def test_faults(read, text, message):
    with pytest.raises(bn.FormatError, match=rf"a\.mtx, {message}"):
        read(text, "a.mtx")


def test_neither_file_changes_if_one_cannot_be_written(tmp_path):
    (tmp_path / "a.mtx").write_text("old")
    with pytest.raises(bn.FileError):
        bn.save(everything(), tmp_path / "a.mtx", rhs=tmp_path / "nowhere/b.mtx")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("form", [np.array, sp.coo_array])
def test_a_normal_matrix_that_rounding_left_unsymmetric(tmp_path, form):
    N = np.array([[4.0, 1.0], [1.0 + 4e-16, 9.0]])
    scipy.io.mmwrite(tmp_path / "a.mtx", form(N), precision=17, symmetry="general")
    scipy.io.mmwrite(tmp_path / "a_b.mtx", np.ones((2, 1)))
    with pytest.warns(bn.BlocknormWarning, match="sigma0 is unknown"):
        solution = bn.solve(bn.load(tmp_path / "a.mtx"))
    np.testing.assert_allclose(solution.cofactor(), np.linalg.inv(N))


def test_packed_and_plain_sets_of_one_name_stay_apart(tmp_path):
    values = {"a.mtx": 1.0, "a.mtx.gz": 2.0}
    for name, value in values.items():
        neq = bn.NormalEquations(x := bn.Group("x"))
        neq.observe([value], x.at(0))
        bn.save(neq, tmp_path / name)
    assert {name: bn.solve(bn.load(tmp_path / name))["x"][0] for name in values} == values

import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import Sinex, assert_same_normals, everything


@pytest.mark.parametrize("format", ["bneq", "sinex", "mtx"])
def test_content_decides_and_not_the_name(through, format):
    assert_same_normals(through(everything(), "a.dat", format=format), everything())


def test_a_temporary_path_keeps_the_format(tmp_path):
    with bn.files.replacing(tmp_path / "a.snx.gz") as temporary:
        bn.save(everything(), temporary)
    assert bn.load(tmp_path / "a.snx.gz").unknowns == 17


def test_refusals(read, tmp_path):
    neq = everything()
    for call, error, message in [
        (lambda: bn.load(tmp_path / "absent.snx"), FileNotFoundError, "absent.snx"),
        (lambda: bn.load(tmp_path), OSError, "cannot read"),
        (lambda: bn.load(3), TypeError, "path"),
        (lambda: read("hello", "a.txt"), bn.FormatError, "a.txt, line 1"),
        (lambda: read(b"\x1f\x8b\x08", "a.gz"), bn.FormatError, "truncated"),
        (lambda: read(Sinex().normals(), rhs="b.mtx"), bn.InputError, "rhs does not apply"),
        (lambda: read(Sinex().normals(), matrix="COVA"), bn.InputError, "'covariance'"),
        (lambda: bn.save(neq, tmp_path / "a.csv"), bn.FormatError, r"\.bneq, \.snx, \.mtx"),
        (lambda: bn.save(neq, tmp_path / "a.snx.Z"), bn.FormatError, r"\.gz"),
        (lambda: bn.save(neq, tmp_path / "a.snx", triangle="X"), bn.InputError, "triangle"),
        (lambda: bn.save(neq, tmp_path / "no/a.bneq"), FileNotFoundError, "cannot write"),
        (lambda: bn.save(bn.solve(neq), tmp_path / "a.bneq"), bn.FormatError, r"\.csv"),
        (lambda: bn.save("neq", tmp_path / "a.bneq"), TypeError, "NormalEquations"),
    ]:
        with pytest.raises(error, match=message) as caught:
            call()
        assert isinstance(caught.value, bn.BlocknormError)


def test_what_is_no_path_or_format(tmp_path):
    for call in (bn.files.read_text, bn.Stream.resume, bn.Stream().save):
        with pytest.raises(bn.InputError, match="expected the path of a file, not NoneType"):
            call(None)
    with pytest.raises(bn.FormatError, match="format must be one of"):
        bn.save(bn.NormalEquations(), tmp_path / "a.bneq", format=["bneq"])


@pytest.mark.parametrize("name", ["a.snx", "a.mtx"])
def test_rounding_errors_are_not_written_as_information(tmp_path, name):
    clock, bias, slope = bn.Clock(count=3), bn.Group("bias"), bn.Group("slope")
    neq, x = bn.NormalEquations(clock, bias, slope), np.arange(9.0)
    terms = clock.at(np.arange(9) // 3), bias.at(0, 0.7), slope.at(0, x)
    neq.observe(np.sin(x), *terms, sigma=0.3 + x / 7)  # the clocks take up the bias
    with pytest.warns(bn.BlocknormWarning, match=r"on 1 of the others, first bias\[0\]"):
        bn.save(bn.reduce(neq, "eliminate clock").equations, tmp_path / name)
    with pytest.warns(bn.BlocknormWarning, match="nothing touches parameters of bias"):
        ours = bn.solve(bn.load(tmp_path / name))
    right = bn.solve(bn.fix(neq, bias))
    assert np.isnan(ours[bias]).all() and ours.dof == right.dof
    np.testing.assert_allclose([ours[slope], ours.std(slope)], [right[slope], right.std(slope)])

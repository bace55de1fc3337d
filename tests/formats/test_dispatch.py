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

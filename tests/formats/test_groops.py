import gzip

import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import Sinex, dense, groops

SAMPLE = Sinex()


def load(folder, files, name="n.info.xml"):
    for each, content in files.items():
        (folder / each).write_bytes(content.encode() if isinstance(content, str) else content)
    return bn.load(folder / name)


@pytest.mark.parametrize("sizes", [None, [3, 4, 1]])
@pytest.mark.parametrize("triangle", ["Upper", "Lower"])
def test_any_file_stands_for_the_set(tmp_path, sizes, triangle):
    files = groops(SAMPLE, sizes, triangle)
    for name in files:
        neq = load(tmp_path, files, name)
        np.testing.assert_array_equal(dense(neq)[0], np.triu(SAMPLE.N) + np.triu(SAMPLE.N, 1).T)
        np.testing.assert_array_equal(dense(neq)[1], SAMPLE.b)
    assert (neq.lpl, neq.count) == (SAMPLE.lpl, 32)
    assert neq.group(bn.GravityCoefficients).labels == ("C_2_1", "C_2_3", "C_2_5")
    assert neq.group("parameter").labels[0] == "GRACE A:bias.0::"
    assert neq.group("unnamed").local


def test_packed_upper_case_utf16_files(tmp_path):
    files = {
        f"{name.upper()}.GZ": gzip.compress(text.replace("e+", "D+").rstrip().encode("utf-16"))
        for name, text in groops(SAMPLE).items()
    }
    np.testing.assert_array_equal(dense(load(tmp_path, files, "N.TXT.GZ"))[1], SAMPLE.b)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("n.txt", lambda s: s[:-27], r"n\.txt, line 9: .*truncated"),
        ("n.txt", lambda s: s[:-7], r"n\.txt, line 10: .*truncated"),
        ("n.txt", lambda s: s + "1\n", r"n\.txt, line 11: .*more follow"),
        ("n.txt", lambda s: s.replace("e+05", "q+05", 1), r"n\.txt, line 3: .*not a finite"),
        ("n.txt", lambda s: s.replace("8 x 8", "9999999999 x 9999999999"), "line 2: .*limit"),
        ("n.txt", lambda s: s.replace("8 x 8", "7 x 7"), "line 2: .*says 8 rows"),
        ("n.info.xml", lambda s: s.replace("Size>8", "Size>8000000000"), "limit"),
        ("n.info.xml", lambda s: s[:-12], "truncated"),
        ("n.parameterNames.txt", lambda s: s[:-9], "expected 8 whole names"),
    ],
)
def test_faults(tmp_path, name, change, message):
    files = groops(SAMPLE)
    with pytest.raises(bn.FormatError, match=message):
        load(tmp_path, files | {name: change(files[name])})


@pytest.mark.parametrize("name", ["n.rightHandSide.txt", "n.00-01.txt"])
def test_a_missing_file_is_named(tmp_path, name):
    files = groops(SAMPLE, [4, 4])
    del files[name]
    with pytest.raises(FileNotFoundError, match=name):
        load(tmp_path, files)

import gzip
import struct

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


def in_form(form, M, triangle=None):
    """A matrix file as GROOPS writes it in binary or XML: column by column."""
    (m, n), upper = M.shape, triangle == "Upper"
    cells = [(i, k) for k in range(n) for i in range(m)]
    cells = [(i, k) for i, k in cells if not triangle or (i <= k if upper else i >= k)]
    if form == "dat":
        title = b"B" + struct.pack("<Q6sQ8s", 6, b"matrix", 8, b"20200123") + b" " * 7
        shape = (1, not upper, n) if triangle else (0, m, n)
        return title + struct.pack(f"<3Q{len(cells)}d", *shape, *(M[each] for each in cells))
    shape = f"<type>0</type><rows>{m}</rows><columns>{n}</columns>"
    if triangle:
        shape = f"<type>1</type><upper>{upper:d}</upper><dimension>{n}</dimension>"
    values = "".join(f'<cell row="{i}" col="{k}">{M[i, k]}</cell>' for i, k in cells if M[i, k])
    return f'<groops type="matrix"><matrix>{shape}{values}</matrix></groops>'


def converted(form, sizes, triangle="Upper"):
    files = {name: text for name, text in groops(SAMPLE, sizes).items() if name[2] in "ip"}
    parts = np.split(np.arange(8), np.cumsum(sizes)[:-1])
    for i, k in zip(*np.triu_indices(len(sizes)), strict=True):
        name = "n" + f".{i:02}-{k:02}" * (len(sizes) > 1)
        block = SAMPLE.N[np.ix_(parts[i], parts[k])]
        files[f"{name}.{form}"] = in_form(form, block, triangle if i == k else None)
    return files | {f"n.rightHandSide.{form}": in_form(form, SAMPLE.b[:, None])}


@pytest.mark.parametrize("form", ["dat", "xml"])
@pytest.mark.parametrize("sizes", [[8], [3, 4, 1]])
@pytest.mark.parametrize("triangle", ["Upper", "Lower"])
def test_binary_and_xml_matrices(tmp_path, form, sizes, triangle):
    files = converted(form, sizes, triangle)
    for name in files:
        N, b = dense(load(tmp_path, files, name))
        np.testing.assert_allclose(N, SAMPLE.N, rtol=1e-14)
        np.testing.assert_array_equal(b, SAMPLE.b)


def test_damaged_binary_files(tmp_path):
    files = converted("dat", [8])
    good = files["n.dat"]
    triangular, nan = good[:38] + b"\2" + good[39:], good[:-8] + struct.pack("<d", np.nan)
    for bad in triangular, nan, good + b"\0", *(good[:size] for size in range(0, len(good), 7)):
        with pytest.raises(bn.FormatError, match=r"n\.dat"):
            load(tmp_path, files | {"n.dat": bad})


def test_two_forms_beside_one_info_file(tmp_path):
    files = groops(Sinex(seed=1)) | converted("dat", [8])
    np.testing.assert_array_equal(dense(load(tmp_path, files, "n.dat"))[1], SAMPLE.b)
    with pytest.warns(bn.BlocknormWarning) as caught:
        load(tmp_path, files)
    assert "different .dat files" in str(caught[0].message)
    load(tmp_path, groops(SAMPLE))  # the same equations in both


def test_only_the_used_blocks_count(tmp_path):
    files = groops(SAMPLE, [4, 4])

    def using(used):
        matrix = in_form("xml", np.array(used), "Upper").split("matrix>")[1][:-2]
        info = files["n.info.xml"].replace("</gr", f"<usedBlocks>{matrix}</usedBlocks></gr")
        return load(tmp_path, files | {"n.info.xml": info})

    right = SAMPLE.N * np.kron(np.eye(2), np.ones((4, 4)))
    np.testing.assert_allclose(dense(using([[1, 0], [0, 1]]))[0], right, rtol=1e-14)
    del files["n.00-01.txt"]
    (tmp_path / "n.00-01.txt").unlink()
    with pytest.raises(FileNotFoundError, match="00-01"):
        using([[1, 1], [1, 1]])


def test_names_in_quotes(tmp_path):
    files = groops(SAMPLE)
    names = files["n.parameterNames.txt"].replace("GRACE A:bias.0::", r'"A #\"1\":bias::"')
    neq = load(tmp_path, files | {"n.parameterNames.txt": names})
    assert neq.group("parameter").labels[0] == 'A #"1":bias::'


@pytest.mark.parametrize("tag", ["blockCount", "rightHandSideCount", "parameterCount"])
def test_counts_that_contradict_the_content(tmp_path, tag):
    files = groops(SAMPLE)
    info = files["n.info.xml"].replace("</gr", f"<{tag}>3</{tag}></gr")
    with pytest.warns(bn.BlocknormWarning, match=f"the {tag} is 3"):
        load(tmp_path, files | {"n.info.xml": info})

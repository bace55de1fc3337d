"""Whatever happens to a valid file, loading it gives finite equations or one of our errors."""

import gzip
import os
import re
from pathlib import Path

import ncompress
import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import Sinex, calc_solve, groops

TRIALS = int(os.environ.get("BLOCKNORM_TRIALS", 150))
STORED = {path.name: path.read_bytes() for path in (Path(__file__).parent / "stored").iterdir()}
WORDS = [*b"0 -1 1e308 -1e308 1e-320 nan inf 99999 1.5 * + - \xff \0 \xc2\xb2".split(), b"9" * 20]
SAMPLE = Sinex()
CASES = {  # the files, of which the first is loaded, and the options
    "normals": ({"a.snx": SAMPLE.normals()}, {}),
    "covariance": ({"a.snx": SAMPLE.covariance()}, {}),
    "freed": ({"a.snx": SAMPLE.covariance("U", "CORR")}, {"constraints": False}),
    "freed information": ({"a.snx": SAMPLE.covariance("U", "INFO")}, {"constraints": False}),
    "diagonal": ({"a.snx": SAMPLE.covariance()}, {"matrix": "diagonal"}),
    "calc/solve": ({"a.snx": calc_solve(SAMPLE)}, {}),
    "remarks": ({"a.snx": STORED["version1.snx"]}, {}),
    "gzip": ({"a.snx.gz": gzip.compress(STORED["version1.snx"], mtime=0)}, {}),
    "compress": ({"a.snx.Z": ncompress.compress(STORED["version1.snx"])}, {}),
    "utf-16": ({"a.snx": SAMPLE.normals().encode("utf-16")}, {}),
    "groops": (groops(SAMPLE, [5, 3]), {}),
    "mtx": ({name: STORED[name] for name in ("version1.mtx", "version1_rhs1.mtx")}, {}),
    "design": (
        {
            "a.mtx": "%%MatrixMarket matrix coordinate real general\n3 2 3\n1 1 1\n2 2 1\n3 2 2\n",
            "a_b.mtx": "%%MatrixMarket matrix array real general\n3 1\n1\n2\n3\n",
        },
        {},
    ),
    "bneq": ({"a.bneq": STORED["version1.bneq"]}, {}),
}


def damaged(data, rng):
    at, lines = rng.integers(len(data) + 1), data.split(b"\n")
    i, j = rng.integers(len(lines), size=2)
    match rng.integers(8):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + rng.bytes(1) + data[at + 1 :]
        case 2:
            return data[:at] + data[at + rng.integers(1, 40) :]
        case 3:
            del lines[i : i + rng.choice([1, 1, 9])]
        case 4:
            lines.insert(i, lines[j])
        case 5:
            lines[i], lines[j] = lines[j], lines[i]
        case _ if words := list(re.finditer(rb"[^\s<>]+", data)):
            start, end = words[rng.integers(len(words))].span()
            return data[:start] + WORDS[rng.integers(len(WORDS))].rjust(end - start) + data[end:]
    return b"\n".join(lines)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::blocknorm.BlocknormWarning")
def test_damage(tmp_path, case):
    (files, options), rng, refused = CASES[case], np.random.default_rng(0), 0
    files = {name: each.encode() if isinstance(each, str) else each for name, each in files.items()}
    for _ in range(TRIALS):
        victim = rng.choice(list(files))
        for name, data in files.items():
            for _ in range(rng.integers(1, 3) * (name == victim)):
                data = damaged(data, rng)
            (tmp_path / name).write_bytes(data)
        try:
            neq = bn.load(tmp_path / next(iter(files)), **options)
        except bn.BlocknormError as error:
            assert str(tmp_path) in str(error)
            refused += 1
        else:
            N, b = neq.to_scipy()
            assert np.isfinite(N.data).all() and np.isfinite(b).all()
    assert refused > TRIALS / 4

import json
import sys

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.cli import main


@pytest.fixture
def command(short, tmp_path, monkeypatch, capsys):
    """Run the command on the short arc in an empty folder: exit code, output, errors."""
    monkeypatch.chdir(tmp_path)
    files = [f"--{name}={short[name]}" for name in ("sp3", "clk", "antex", "gravity")]
    common = ["orbit", str(short["observations"]), *files, "--antenna-offset", "0.413", "0", "0"]

    def run(*options):
        reference = [] if "--reference" in options else [f"--reference={short['reference']}"]
        monkeypatch.setattr(sys, "argv", ["blocknorm", *common, *reference, *options])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code or 0, *capsys.readouterr()

    return run


def test_json_and_every_output(command, baseline, tmp_path):
    code, out, err = command("--json", "-o", "a.sp3", "--equations", "a.bneq", "--plot", "a.png")
    summary = json.loads(out)
    assert code == 0
    assert "iteration 1" in err
    assert summary | {"seconds": None} == baseline.summary | {"seconds": None}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.bneq", "a.png", "a.sp3"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert bn.solve(bn.load("a.bneq"), "rapid").sigma0 == pytest.approx(summary["sigma0"])


def test_an_independent_reader_opens_the_sp3(command, baseline, tmp_path):
    georinex = pytest.importorskip("georinex")
    code, out, _ = command("-o", "a.sp3.gz", "--satellite", "L09")
    assert code == 0
    assert f"{100 * baseline.summary['reference']['rms_3d']:.2f} cm 3D RMS" in out
    read = georinex.load_sp3(tmp_path / "a.sp3.gz", None).sel(sv="L09")
    np.testing.assert_array_equal(read.time, baseline.times)
    np.testing.assert_allclose(1e3 * read.position, baseline.positions, rtol=0, atol=5.1e-4)
    np.testing.assert_allclose(0.1 * read.velocity, baseline.velocities, rtol=0, atol=1e-7)
    np.testing.assert_allclose(1e-6 * read.clock, baseline.clocks, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--max-iterations", "1"], "does not converge"),
        (["--plan", "fastest"], "fastest"),
        (["--clk", "nowhere.clk"], "nowhere.clk"),
        (["--plot", "nowhere/a.png"], "folder does not exist"),
        (["--plot", "a.docx"], "must end in .png"),
        (["--equations", "a.txt"], "must end in .bneq"),
        (["--reference", "a.sp3"], "also an input"),
        (["--satellite", "GRACE"], "a letter and two digits"),
    ],
)
def test_a_failure_names_its_cause_and_leaves_the_files(command, tmp_path, options, cause):
    (tmp_path / "a.sp3").write_text("old")
    code, out, err = command("-o", "a.sp3", *options)
    assert (code, out) == (1, "")
    assert cause in " ".join(err.split())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("module", "extra"), [("erfa", "orbit"), ("matplotlib.figure", "plot")])
def test_a_missing_extra_is_named(command, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    code, _, err = command("--plot", "a.png")
    assert code == 1
    assert f"[{extra}]" in err

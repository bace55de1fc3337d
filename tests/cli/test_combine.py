import csv

import numpy as np
import pytest

import blocknorm as bn
from tests.frames.series import EPOCH, Series


def test_combine_writes_everything(run, tmp_path):
    files = Series().files(tmp_path)
    names = " ".join(file.name for file in files)
    outputs = "-o frame.snx --helmert-table h.csv --residual-table v.csv"
    outputs += " --helmert-plot h.png --residual-plot v.svg"
    outcome = run(f"combine {names} --helmert 7 --epoch 2020-01-01 --variances --json {outputs}")
    document, frame = outcome.json, bn.combine_solutions(files, epoch=EPOCH, variances=True)
    assert "12 of 12 files" in outcome.err and "warning" not in outcome.err
    assert (document["sigma0"], len(document["parameters"])) == (frame.solution.sigma0, 60)
    last = document["inputs"][-1]
    assert (last["name"], last["variance_factor"]) == (
        "011.snx",
        frame.inputs["variance_factor"][-1],
    )
    assert last["helmert"]["rz"] == frame.inputs["rz"][-1] and len(last["helmert_std"]) == 7
    for name, table, key in ("h.csv", frame.inputs, "scale"), ("v.csv", frame.residuals, "up"):
        rows = csv.DictReader((tmp_path / name).read_text().splitlines())
        assert [float(row[key]) for row in rows] == [*table[key]]
    assert (tmp_path / "h.png").stat().st_size and (tmp_path / "v.svg").stat().st_size
    np.testing.assert_allclose(
        bn.solve(bn.load("frame.snx")).std("velocity"), frame.solution.std("velocity"), 1e-5
    )
    assert "10 positions from 12 inputs" in run(f"combine {names}").out


def test_a_bad_file_is_named_and_nothing_is_written(run, tmp_path):
    files = Series(weeks=2).files(tmp_path)
    files[1].write_text(files[1].read_text().replace("E-06", "E-0x", 1))
    outcome = run("combine 000.snx 001.snx -o frame.snx --residual-table v.csv")
    assert outcome.code == 1 and "001.snx, line " in outcome.err
    assert sorted(tmp_path.iterdir()) == files


def test_solve_takes_a_datum(run, tmp_path, data):
    path = data / "sinex" / "21DEC20XA.snx"
    assert "rank defect of 6" in run(f"solve {path}").err
    (tmp_path / "core").write_text("# not this one\n^7390\n")
    with pytest.warns(bn.BlocknormWarning):
        neq = bn.load(path)
    core = bn.Selection("station", exclude="7390")
    right = bn.solve(bn.constrain_datum(neq, core, translation=0, rotation=0))
    for files in f"{path} -o tied.snx", f"{path} --skip-bad":
        found = run(
            f"solve {files} --datum translation,rotation --datum-stations @core --json"
        ).json
        np.testing.assert_allclose(
            [each["correction"] for each in found["parameters"]],
            right.columns()["correction"],
            atol=1e-8,
        )
    again = run(f"solve {path} --reference tied.snx --json").json
    stations = [each["correction"] for each in again["parameters"] if each["group"] == "station"]
    np.testing.assert_allclose(stations, right["station"].ravel(), atol=1e-7)


def test_a_datum_on_a_constrained_solution_warns(run, data):
    line = f"solve {data}/sinex/STR1AUSPOS.SNX --datum translation"
    freed = run(f"{line} --no-constraints").err  # GNSS itself tells where the geocentre is
    assert "can bend" in run(line).err and "can bend" not in freed and "not minimal" in freed


def test_solve_estimates_variances(run, days):
    inputs = run("solve 0.bneq 1.bneq 2.bneq --variances --json").json["inputs"]
    right = bn.estimate_variances(bn.stack(days)).factors.values()
    assert [each["variance_factor"] for each in inputs] == pytest.approx([*right])

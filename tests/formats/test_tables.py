import csv
import json

import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import Sinex


def test_json_and_csv_list_the_files_parameters(read, tmp_path):
    pandas, sample = pytest.importorskip("pandas"), Sinex()
    solution = bn.solve(read(sample.covariance()))
    bn.save(solution, tmp_path / "a.json")
    bn.save(solution, tmp_path / "a.csv.gz")
    document = json.loads((tmp_path / "a.json").read_text(), parse_constant=pytest.fail)
    assert (document["sigma0"], document["dof"]) == (None, 22)
    assert document["parameters"][5] == {
        "group": "station",
        "index": 1,
        "label": "ONSA",
        "component": "y",
        "time": "2020-04-09T12:00:00",
        "correction": pytest.approx(sample.estimate[5] - sample.apriori[5]),
        "estimate": pytest.approx(sample.estimate[5], rel=1e-13),
        "std": pytest.approx(sample.std[5]),
    }
    table = pandas.read_csv(tmp_path / "a.csv.gz")
    assert list(table) == list(document["parameters"][0])
    for name in ("group", "label", "time"):
        assert table[name].tolist() == [each[name] for each in document["parameters"]]
    np.testing.assert_allclose(table["estimate"], sample.estimate, rtol=1e-13)
    np.testing.assert_allclose(table["std"], sample.std, rtol=1e-10)


def test_formulas_stay_text_and_what_is_unknown_is_empty(tmp_path):
    labels = ["=1+1", "+1", "-1", "@A1", "\t=1", 'a;=1,"b"\n', "untouched"]
    group = bn.Group("=x", labels=labels)
    neq = bn.NormalEquations(group)
    neq.observe(-np.ones(6), group.at(np.arange(6)))
    with pytest.warns(bn.BlocknormWarning):
        solution = bn.solve(neq)
    bn.save(solution, tmp_path / "a.csv")
    bn.save(solution, tmp_path / "a.json")
    with open(tmp_path / "a.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows] == [f"'{each}" for each in labels[:5]] + labels[5:]
    assert (rows[0]["group"], rows[0]["correction"], rows[6]["correction"]) == ("'=x", "-1.0", "")
    parameters = json.loads((tmp_path / "a.json").read_text())["parameters"]
    assert [each["label"] for each in parameters] == labels
    assert parameters[6]["std"] is parameters[6]["time"] is None

"""SINEX as programs write it, and files that contradict themselves."""

import re

import numpy as np
import pytest

import blocknorm as bn
from tests.formats.samples import Sinex, assert_same_normals, block, dense, site

SAMPLE = Sinex()
TEXT = SAMPLE.normals()
VPV, FACTOR = "SQUARE SUM OF RESIDUALS (VTPV)", "VARIANCE FACTOR"


@pytest.mark.parametrize("code", ["22", " 2", "  2", "11"])
def test_a_constraint_code_out_of_its_column_is_no_value(read, code):
    shifted = re.sub(r"(?m)^(.{27}20:.{15})2", rf"\g<1>{code}", TEXT)
    assert shifted != TEXT
    assert_same_normals(read(shifted), read(TEXT), rtol=0)


def test_a_header_with_blank_agencies(read, through):
    neq = read(TEXT.replace("ABC", "   "))
    header = {"start": "20:100:00000", "end": "20:101:00000", "technique": "P"}
    assert neq.metadata["sinex"]["header"] == header
    assert header.items() <= through(neq, "b.snx").metadata["sinex"]["header"].items()


def test_repeated_blocks_add_up(read):
    epochs = "ONSA  A    1 P 20:100:00000 20:100:86370 20:100:43185"
    extra = block("SITE/ID", [" METS  A"]) + block("SATELLITE/PHASE_CENTER", [epochs])
    sites = read(SAMPLE.normals(extra=extra)).metadata["sinex"]["sites"]
    assert all({"SITE/ID", "SOLUTION/EPOCHS"} <= {*sites[code]} for code in ("WTZR", "ONSA"))


def test_constraints_that_only_the_table_states(read):
    head, tail = SAMPLE.covariance().split("+SOLUTION/MATRIX_APRIORI")
    text = head + "+SOLUTION/MATRIX_APRIORI" + re.sub(r"(?m)^     8 .*\n", "", tail)
    with pytest.warns(bn.BlocknormWarning, match="first index 8, are not in this matrix"):
        np.testing.assert_allclose(dense(read(text, constraints=False))[0], SAMPLE.N, rtol=1e-5)


def test_lines_that_are_constrained_under_a_free_header(read):
    text = SAMPLE.covariance().replace("m    2", "m    1")
    assert read(text).metadata["sinex"]["constraint_code"] == 1


@pytest.mark.parametrize("kind", ["COVA", "CORR", "INFO"])
def test_standard_deviations_that_contradict_their_matrix(read, kind):
    text = SAMPLE.covariance(kind=kind)
    for table, sigma in ("ESTIMATE", SAMPLE.std[2]), ("APRIORI", SAMPLE.P[2, 2] ** -0.5):
        with pytest.warns(bn.BlocknormWarning, match=f"index 3 .* and SOLUTION/{table} one"):
            read(text.replace(f"{sigma:11.5E}", f"{3 * sigma:11.5E}"), constraints=False)


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ([VPV, FACTOR], FACTOR, "variance factor is stated as"),
        ([VPV], VPV, "does not fit the SQUARE SUM"),
        ([FACTOR], FACTOR, "does not fit the VARIANCE FACTOR"),
        ([], "NUMBER OF DEGREES OF FREEDOM", "do not give the stated 33"),
    ],
)
def test_statistics_that_contradict_each_other(read, right, wrong, message):
    sample, x = Sinex(), np.linalg.solve(SAMPLE.N, SAMPLE.b)
    vpv = sample.lpl - sample.b @ x
    values = {VPV: vpv, FACTOR: vpv / 22, "NUMBER OF DEGREES OF FREEDOM": 22}
    del sample.statistics[FACTOR]
    sample.statistics |= {name: values[name] for name in [*right, wrong]}
    estimates = sample._table("ESTIMATE", sample.apriori + x, sample.std)
    read(sample.normals(extra=estimates))
    sample.statistics[wrong] *= 1.5
    with pytest.warns(bn.BlocknormWarning, match=message):
        read(sample.normals(extra=estimates))


def test_ut_and_ut1_do_not_pass_each_other_in_silence(read):
    inputs = [read(Sinex(site("----", [kind], unit="ms")).normals()) for kind in ("UT", "UT1")]
    with pytest.warns(bn.BlocknormWarning, match="'ut' and others 'ut1'"):
        bn.stack(inputs)


@pytest.mark.parametrize("components", ["xyz", "enu", "en"])
@pytest.mark.parametrize("labels", [None, ["GRAZ", "a long name", "GRAZ:B"]])
def test_stations_from_no_file_are_listed(tmp_path, components, labels):
    station = bn.Stations(count=3, labels=labels, components=[*components])
    neq = bn.NormalEquations(station, bn.Group("delay", labels=["NONE"]))
    neq.constrain(station, sigma=1.0)
    bn.save(neq, tmp_path / "a.snx")

    def lines(name):
        text = (tmp_path / "a.snx").read_text().split(name)[1]
        return [line for line in text.splitlines() if line.startswith(" ")]

    own = sorted({line[14:21] for line in lines("SOLUTION/APRIORI") if "DELAY" not in line})
    assert len(own) == 3
    for name in "SITE/ID", "SOLUTION/EPOCHS":
        assert sorted(line[1:8] for line in lines(name)) == own

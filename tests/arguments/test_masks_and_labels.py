"""No mask is dropped, equal labels are one, and labelled values find their parameters."""

import datetime
from collections import deque
from decimal import Decimal

import astropy.units as u
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import MaskedColumn
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose, assert_array_equal

import blocknorm as bn

G = bn.Group("g", count=3)
GAP = np.ma.masked_equal([1, 0, 2], 0)
WITH_GAPS = {
    "array": GAP,
    "constant": [1, np.ma.masked, 2],
    "rows": [*GAP[:, None]],
    "deep": deque([[GAP]]),
    "objects": np.array([1, np.ma.masked, 2], object),
    "nullable": pd.Series([1, None, 2], dtype="Int64"),
    "categorical": pd.Categorical([1, None, 2]),
    "column": MaskedColumn(GAP),
    "quantity": Masked([1, 0, 2] * u.one, mask=GAP.mask),
    "undecoded": xr.DataArray([1, 0, 2], attrs={"_FillValue": 0}),
}
USES = {
    "misclosure": lambda x: bn.NormalEquations(G).observe(x, G.at(0)),
    "index": G.at,
    "partial": lambda x: G.at(0, x),
    "apriori": lambda x: G.replace(apriori=x),
    "times": lambda x: G.replace(times=x),
    "labels": lambda x: G.replace(labels=x),
    "selection": lambda x: bn.Selection(labels=x),
}


@pytest.mark.parametrize("use", USES)
def test_gaps_are_refused(use):
    with netCDF4.Dataset("gaps", "w", diskless=True) as file:
        file.createDimension("n", 3)
        variable = file.createVariable("l", "i4", ("n",), fill_value=-9)
        variable[:] = GAP
        for values in *WITH_GAPS.values(), variable:
            with pytest.raises(bn.InputError, match="masked"):
                USES[use](values)
        variable[1] = 0
        USES[use](variable)


def test_masked_scalars_are_refused():
    for masked in np.ma.masked, np.ma.array(3, mask=True), pd.NA:
        for option in "count", "apriori", "times":
            with pytest.raises(bn.InputError, match=option):
                bn.Group("g", **{option: masked})
        with pytest.raises(bn.InputError, match="start"):
            bn.Selection(start=masked)


@pytest.mark.parametrize(
    ("label", "values"),
    [
        ("1", [1, 1.0, np.int64(1), np.float32(1), np.array(1), Decimal("1.0"), xr.DataArray(1)]),
        ("0.1", [0.1, np.float32(0.1)]),
        ("A", ["A", b"A", np.str_("A"), np.array(b"A"), xr.DataArray("A")]),
        ("(1, 'A')", [(1, "A"), (np.float64(1), np.str_("A"))]),
        (
            "2020-01-02",
            [datetime.date(2020, 1, 2), pd.Timestamp("2020-01-02"), np.datetime64("2020-01-02T00")],
        ),
    ],
)
def test_equal_values_are_one_label(label, values):
    group = bn.Group("g", labels=values)
    assert set(group.labels) == {label}
    neq = bn.NormalEquations(bn.Group("g", labels=["other", label]))
    for value in values:
        assert bn.Selection(labels=[value]).indices(neq)["g"].tolist() == [1]


def test_labels_in_containers():
    words = ["AB", "C"]
    characters = np.array([[b"A", b"B"], [b"C", b""]])
    for labels in pd.Categorical(words), pd.Index(words), xr.DataArray(words), characters:
        assert bn.Group("g", labels=labels).labels == ("AB", "C")
    assert (
        bn.Selection(labels=b"AB").labels == bn.Selection(labels=np.array("AB")).labels == ("AB",)
    )
    for missing in None, np.nan, pd.NA, pd.NaT:
        with pytest.raises(bn.InputError, match=r"row 1 of labels .* missing"):
            bn.Group("g", labels=["A", missing])


def test_a_number_that_was_stored_as_it_printed():
    old, new = (bn.NormalEquations(bn.Group("g", labels=[each])) for each in ("1.0", 1.0))
    assert bn.Selection(labels=1.0).indices(old) and bn.Selection(labels="1.0").indices(new)
    assert bn.rename(old, "g", labels={1.0: b"A"}).groups[0].labels == ("A",)
    with pytest.warns(bn.BlocknormWarning, match="stay apart"):
        bn.stack([old, new])


SITES = bn.Group("site", labels=["A", "B", "C"], components=["x", "y", "z"])
VALUES = np.arange(1.0, 10).reshape(3, 3)
TABLE = xr.DataArray(VALUES, coords={"site": ["A", "B", "C"], "axis": ["x", "y", "z"]})
MIXED = TABLE[[2, 0, 1], [1, 0, 2]]


@pytest.mark.parametrize("table", [MIXED, MIXED.T, MIXED.to_pandas(), MIXED.to_pandas().T])
def test_values_go_by_their_labels(table):
    assert_array_equal(SITES.replace(apriori=table).apriori, VALUES)
    neq = bn.NormalEquations(SITES)
    two = bn.set_apriori(neq, bn.Selection(labels=["A", "C"]), table).groups[0]
    assert_array_equal(two.apriori, VALUES * [[1], [0], [1]])
    solution = bn.solve(bn.constrain(neq, SITES, sigma=table, mean=table))
    assert_allclose(solution[SITES], VALUES)
    assert_allclose(solution.cofactor().diagonal(), VALUES.ravel() ** 2)
    neq.observe(TABLE, SITES.at([0, 1, 2]), sigma=table)
    assert_allclose(neq.to_scipy()[1], 1 / VALUES.ravel())


def test_vectors_matrices_and_times_go_by_their_labels():
    by_site = SITES.replace(apriori=MIXED.sel(axis="x")).apriori
    assert_array_equal(by_site, VALUES[:, [0, 0, 0]])
    days = pd.date_range("2020-01-01", periods=3)
    assert_array_equal(
        bn.Group("g", times=days, apriori=pd.Series([3, 2, 1], days[::-1])).apriori, [1, 2, 3]
    )
    g, order = bn.Group("g", labels=["A", "B", "C"]), ["C", "A", "B"]
    A = pd.DataFrame(VALUES, columns=g.labels)[order]
    formed, observed = bn.NormalEquations(g), bn.NormalEquations(g)
    formed.add_normals({(g, g): A.T @ A}, {g: A.sum()})
    observed.observe(np.ones(3), g.design(A))
    for neq in formed, observed:
        assert_allclose(neq.to_scipy()[0].toarray(), VALUES.T @ VALUES)
        assert_allclose(neq.to_scipy()[1], VALUES.sum(axis=0))
    neq = bn.NormalEquations(SITES)
    neq.observe([1], SITES.at(0, MIXED.sel(site="A")))
    assert_array_equal(neq.to_scipy()[1][:3], VALUES[0])
    empty = bn.NormalEquations(SITES)
    assert bn.stack([neq, empty], names=["a", "b"], weights=pd.Series({"b": 5, "a": 2})).lpl == 2


def test_labels_that_leave_doubt():
    g = bn.Group("g", labels=[0, 1, 2])
    with pytest.warns(bn.BlocknormWarning, match="another order"):  # as after sort_values
        assert_array_equal(g.replace(apriori=pd.Series([5, 6, 7], [2, 0, 1])).apriori, [5, 6, 7])
    with pytest.warns(bn.BlocknormWarning, match="labels of the misclosure"):
        bn.NormalEquations(SITES).observe(TABLE[::-1], SITES.at([0, 1, 2]))
    with pytest.warns(bn.BlocknormWarning, match="term on 'g'"):
        rows = pd.Series([1.0, 2.0], ["p", "q"])
        bn.NormalEquations(g).observe(rows, g.at(0, rows[::-1]))
    with pytest.warns(bn.BlocknormWarning, match="not 'A'"):
        SITES.replace(apriori=TABLE.assign_coords(site=["a", "b", "c"]))
    with pytest.raises(bn.InputError, match="not 'A'"):
        SITES.replace(apriori=TABLE.assign_coords(site=["B", "C", "D"]))

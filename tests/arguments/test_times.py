"""Every way to give a time means the same instant, to the nanosecond."""

import datetime

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.time import Time, TimeDelta

import blocknorm as bn

FINE = "2020-01-02T03:04:05.000000006"
NANO = np.datetime64(FINE)
EAST = datetime.timezone(datetime.timedelta(hours=1))


def times(values):
    return bn.Group("g", times=values).times


def selected(values, **span):
    found = bn.Selection("g", **span).indices(bn.NormalEquations(bn.Group("g", times=values)))
    return found["g"].tolist() if found else []


@pytest.mark.parametrize(
    ("value", "right"),
    [
        (FINE, NANO),
        (FINE + "000", NANO),
        (FINE.encode(), NANO),
        ("20200102T030405.000000006", NANO),
        ("2020-01-02T01:34:05.000000006-01:30", NANO),
        (pd.Timestamp(FINE), NANO),
        (pd.Timestamp(FINE, tz="UTC").tz_convert(EAST), NANO),
        (Time(FINE), NANO),
        (xr.DataArray(NANO), NANO),
        ("2020", np.datetime64("2020-01-01")),
        ("20200102", np.datetime64("2020-01-02")),
        (pd.Period("2020-02"), np.datetime64("2020-02-01")),
        (datetime.datetime(2020, 1, 2, tzinfo=EAST), np.datetime64("2020-01-01T23")),
        ("1500-01-01T00:00:00.000000000", np.datetime64("1500-01-01")),
        (np.timedelta64(2, "m"), 120.0),
        (datetime.timedelta(minutes=2), 120.0),
        (pd.Timedelta(1500, "ns"), 1.5e-6),
        (2 * u.min, 120.0),
        (TimeDelta(0.5 * u.day), 43_200.0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_one_time(value, right):
    assert bn.Selection(start=value).start == right
    assert times(value).tolist() == times([value]).tolist()
    assert (times([value, value]) == right).all()


def test_vectors_of_dates():
    zoned = pd.DatetimeIndex([FINE], tz="UTC").tz_convert(EAST)
    for values in zoned, pd.Series(zoned), pd.Categorical(zoned), Time([FINE]), pd.Series([FINE]):
        assert times(values)[0] == NANO


@pytest.mark.parametrize(
    "values",
    [
        ["58849"],
        ["2020001"],
        ["20201301"],
        ["01/02/2020"],
        ["20-01-02"],
        ["NaT"],
        [FINE + "1"],
        ["2020-01-01", 5],
        [5, "2020-01-01"],
        [5, NANO],
        [NANO, np.datetime64("3000-01-01")],
        [np.timedelta64(1, "M")],
        [NANO.astype(np.int64)],
        Time(np.ma.masked_equal([58000, 1], 1), format="mjd"),
    ],
    ids=str,
)
def test_what_is_no_time_is_refused(values):
    with pytest.raises(bn.InputError, match="times of 'g'"):
        times(values)


@pytest.mark.parametrize(
    ("values", "right", "doubt"),
    [
        (["3600"], np.datetime64("3600-01-01"), "taken for a year"),
        (["2020-01-01", "2020-01-02T00:00Z"], np.datetime64("2020-01-01"), "only some"),
        (Time(["2020-01-01T00:00:37"], scale="tai"), np.datetime64("2020-01-01"), "TAI"),
        (xr.DataArray([2], attrs={"units": "days since 2020-01-01"}), 172_800, "seconds since"),
    ],
)
def test_doubtful_times(values, right, doubt):
    with pytest.warns(bn.BlocknormWarning, match=doubt):
        assert times(values)[0] == right


def test_mixed_resolutions_do_not_overflow():
    far, near = np.datetime64("3000-01-01"), np.datetime64("2020-01-01", "ns")
    assert times([far, near]).astype("M8[D]").astype(str).tolist() == ["3000-01-01", "2020-01-01"]
    assert selected([NANO], end=far) == selected([far], start=NANO) == [0]
    assert selected([NANO - 1, NANO], start=FINE) == [1]
    parts = [bn.NormalEquations(bn.Group("g", labels=["A"], times=[t])) for t in (far, near)]
    assert bn.stack(parts).groups[0].times[0].astype("M8[D]") == far


def test_a_velocity_over_more_years_than_nanoseconds_can_count():
    g = bn.Group("g", labels=["A", "A"], times=np.array(["1800", "2200"], "M8[ns]"))
    neq = bn.NormalEquations(g)
    neq.observe([0, 146_097 / 365.25], g.at([0, 1]))
    assert bn.solve(bn.add_velocities(neq, g, epoch="1800-01-01"))["velocity"] == pytest.approx(1)

"""Quantities give the answers that the same values give as plain numbers in the right units."""

import datetime

import astropy.units as u
import numpy as np
import pint
import pytest
import xarray as xr
from astropy.table import MaskedColumn
from numpy.testing import assert_allclose

import blocknorm as bn
from blocknorm.arguments.units import ratio

PINT = pint.UnitRegistry()
MAKERS = {
    "astropy": lambda values, unit: u.Quantity(values, unit),
    "pint": lambda values, unit: PINT.Quantity(np.array(values, float), unit),
    "attribute": lambda values, unit: xr.DataArray(values, attrs={"units": unit}),
    "pint in xarray": lambda values, unit: xr.DataArray(PINT.Quantity(np.array(values), unit)),
}
H = bn.Group("h", count=2, units="m")


@pytest.fixture(params=MAKERS)
def q(request):
    return MAKERS[request.param]


def observed(*arguments, groups=(H,), **options):
    neq = bn.NormalEquations(*groups)
    neq.observe(*arguments, **options)
    return neq


def assert_same(ours, theirs):
    (N, b), (M, c) = ours.to_scipy(), theirs.to_scipy()
    assert_allclose(N.toarray(), M.toarray(), rtol=1e-12)
    assert_allclose(b, c, rtol=1e-12)
    assert ours.lpl == pytest.approx(theirs.lpl)


@pytest.mark.parametrize(
    ("unit", "other", "factor"),
    [
        ("m/y", "mm / yr", 1000),
        ("meters", "km", 1e-3),
        ("m s-2", "mm/s**2", 1000),
        ("m / (s d)", "m/s^2", 1 / 86_400),
        ("mm/km", "ppm", 1),
        ("degrees", "mas", 3.6e6),
        ("TECU/h", "TECU/d", 24),
        ("m", "s", None),
        ("rad", "ppb", None),
        ("m(1)", "m", None),
        ("", "1", None),
    ],
)
def test_spellings(unit, other, factor):
    assert ratio(unit, other) == (factor and pytest.approx(factor, rel=1e-14))


def test_observations(q):
    right = observed([0.003, 0.005], H.at([0, 1]), sigma=0.01)
    assert_same(observed(q([3, 5], "mm"), H.at([0, 1]), sigma=q(1, "cm")), right)
    assert_same(observed(q([3, 5], "mm"), H.at([0, 1]), sigma=10), right)
    assert_same(observed([0.003, 0.005], H.at([0, 1]), sigma=q(1, "cm")), right)
    assert_same(observed([q(3, "mm"), q(0.5, "cm")], H.at([0, 1]), sigma=q(1, "cm")), right)
    assert_same(observed(q([3, 5], "mm"), H.design(np.eye(2)), sigma=10), right)
    assert_same(observed(q([[3], [5]], "mm"), H.at([0, 1]), weight=q([[1]], "cm^-2")), right)
    levelled = observed(q([3], "mm"), H.at(1), H.at(0, -1), sigma=q(1, "mm"))
    assert_same(levelled, observed([0.003], H.at(1), H.at(0, -1), sigma=0.001))


def test_partials(q):
    v = bn.Group("v", units="m/y")
    right = observed([0.003], H.at(0), v.at(0, 2), sigma=0.001, groups=(H, v))
    for term in v.at(0, q(730.5, "day")), v.design(q([[730.5]], "day")):
        assert_same(observed(q([3], "mm"), H.at(0), term, groups=(H, v)), right)
    with pytest.warns(bn.BlocknormWarning, match="partial of 'v' has no unit"):
        observed(q([3], "mm"), H.at(0), v.at(0, 2), groups=(H, v))
    with pytest.warns(bn.BlocknormWarning, match="taken to be in 'mm/m'"):
        assert_same(observed(q([3], "mm"), H.at(0, 1000)), observed([3], H.at(0, 1000)))


@pytest.mark.filterwarnings("ignore:the datum of 'h' is not minimal")
def test_values_of_parameters(q):
    assert_allclose(H.replace(apriori=q([1, 2], "km")).apriori, [1000, 2000])
    assert bn.Group("g", apriori=q(1, "km")).units == ("km",)
    neq = observed([1, 2], H.at([0, 1]))
    assert_same(bn.set_apriori(neq, H, q([10, 20], "cm")), bn.set_apriori(neq, H, [0.1, 0.2]))
    for constrain in bn.constrain, bn.constrain_relative:
        ours = constrain(neq, H, sigma=q(1, "cm"), mean=q(5, "mm"))
        assert_same(ours, constrain(neq, H, sigma=0.01, mean=0.005))
    ours = bn.constrain_datum(neq, H, translation=q(1, "mm"))
    assert_same(ours, bn.constrain_datum(neq, H, translation=0.001))
    t = bn.Group("t", count=2, units="s")
    ours = bn.transform(neq, H, t.at([0, 1], q(2, "km/s")), offset=q(1, "cm"))
    assert_same(ours, bn.transform(neq, H, t.at([0, 1], 2000), offset=0.01))
    right = bn.constrain(neq, H, sigma=0.01)
    neq.constrain(H, sigma=q(1, "cm"))
    assert_same(neq, right)


def test_formed_normals_chains_and_streams(q):
    neq = bn.NormalEquations(H)
    neq.add_normals({(H, H): q(np.eye(2), "cm^-2")}, {H: q([1, 2], "cm^-1")}, lpl=5)
    assert_same(neq, observed([0.01, 0.02], H.at([0, 1]), sigma=0.01))
    start, rate = bn.Group("start", units="m"), bn.Group("rate", count=2, units="m/s")
    assert_allclose(bn.Chain("c", start=start, inputs=rate, gain=q(1, "min")).gain, 60)
    stream = bn.Stream("solve")
    chunk = stream.chunk(H)
    chunk.observe(q([4, 8], "mm"), chunk.at(H, [0, 1]), sigma=q(1, "cm"))
    chunk.constrain(H, sigma=q(10, "mm"))
    stream.append(chunk)
    assert_allclose(stream.solution()[H], [0.002, 0.004])


def test_what_cannot_be_converted(q):
    for call in (
        lambda: H.replace(apriori=q(1, "s")),
        lambda: observed(q([1], "m"), H.at(0), sigma=q(1, "s")),
        lambda: observed(q([1], "s"), H.at(0)),
        lambda: bn.Group("g", times=q([1], "m")),
        lambda: bn.orbit.simulate(hours=q(1, "m")),
    ):
        with pytest.raises(bn.InputError, match="cannot be converted"):
            call()
    with pytest.warns(bn.BlocknormWarning, match="taken as they are"):
        assert H.replace(units="cycles", apriori=q(2, "m")).apriori[0] == 2


def test_a_group_without_units(q):
    g = bn.Group("g")
    neq = observed(q([1, 2], "m"), g.at(0), sigma=q(10, "cm"), groups=[g])
    assert_same(neq, observed([1, 2], g.at(0), sigma=0.1, groups=[g]))
    with pytest.warns(bn.BlocknormWarning, match="'g' has no units"):
        neq.observe(q([1], "mm"), g.at(0))
    with pytest.warns(bn.BlocknormWarning, match="no unit to convert it to"):
        neq.constrain(g, sigma=q(1, "mm"))


def test_units_that_only_their_library_knows():
    for feet in 10 * u.imperial.ft, 10 * PINT.foot, MaskedColumn([10, 10], unit=u.imperial.ft):
        assert_allclose(H.replace(apriori=feet).apriori, 3.048)
    for gal in 1 * u.mGal, 1 * PINT.mGal:
        assert_allclose(bn.Group("g", apriori=gal, units="m/s2").apriori, 1e-5)
    assert bn.Group("g", units=u.mm / u.yr).units == ("mm/yr",)
    assert H.replace(apriori=(2 * u.m) / u.m).apriori[0] == 2


def test_options():
    right = bn.orbit.simulate(hours=0.1, sampling=60, phase_sigma=0.005).arrays
    ours = bn.orbit.simulate(
        hours=datetime.timedelta(minutes=6),
        sampling=np.timedelta64(1, "m"),
        phase_sigma=5 * u.mm,
        mask=(13 * PINT.deg).to("rad"),
        seed=np.array(0),
    ).arrays
    assert_allclose(ours["phase_misclosure"], right["phase_misclosure"])
    neq = observed([1, 2], H.at([0, 1]))
    for limit in 1 * u.GB, 1 * PINT.GB, np.inf:
        assert_allclose(bn.solve(neq, memory_limit=limit)[H], [1, 2])
    with pytest.raises(bn.MemoryLimitError):
        bn.solve(neq, memory_limit=8 * u.bit)
    assert_same(bn.stack([neq], weights=[50] * u.percent), bn.stack([neq], weights=[0.5]))

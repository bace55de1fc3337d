import sys

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.analysis.analysis import Analysis
from blocknorm.model.equations import system_of
from blocknorm.plan.plan import as_plan
from blocknorm.plots.pattern import EMPTY, FILL, GIVEN, Pattern
from tests.grace import real_day


def network(count):
    """Random weights, so that no element of the factor cancels by chance."""
    random, point = np.random.default_rng(count), bn.Group("point", count=count)
    neq = bn.NormalEquations(point)
    a, b = random.integers(count, size=(2, count))
    neq.observe(np.zeros(count), point.at(a), point.at(b, random.uniform(1, 2, count)))
    neq.constrain(point, sigma=1)
    return neq


def pattern_of(neq, plan):
    return Pattern(Analysis(system_of(neq), as_plan(plan)).tape, np.arange(len(neq.groups)))


def factored(neq, order):
    """What each element is, from a numerical factorisation."""
    N = neq.to_scipy()[0].toarray()[np.ix_(order, order)]
    L = np.linalg.cholesky(N)
    return np.where(N != 0, GIVEN, np.where(L + L.T != 0, FILL, EMPTY))


@pytest.mark.parametrize("window", [slice(None), slice(100, 180)])
def test_the_fill_is_that_of_the_factor(window):
    neq = network(200)
    pattern = pattern_of(neq, "eliminate point")
    expected = factored(neq, pattern.order)[window, window]
    assert (expected == FILL).any()
    np.testing.assert_array_equal(pattern.raster(pattern.order[window], fill=True).cells, expected)


def test_a_coarse_cell_shows_whatever_it_holds():
    neq = network(1000)
    pattern = pattern_of(neq, "eliminate point")
    raster = pattern.raster(pattern.order, fill=True)
    expected = factored(neq, pattern.order)
    for axis in 0, 1:
        expected = np.maximum.reduceat(expected, raster.edges[:-1], axis)
    assert len(raster.cells) < 1000
    np.testing.assert_array_equal(raster.cells, expected)


def test_the_literal_order_fills_and_the_rapid_one_does_not():
    neq = bn.orbit.simulate(hours=8).equations()
    filled = {}
    for plan in "rapid", "literal":
        pattern = pattern_of(neq, plan)
        filled[plan] = np.mean(pattern.raster(pattern.order, fill=True).cells == FILL)
    assert filled["rapid"] < 0.02
    assert filled["literal"] > 0.5


@pytest.mark.parametrize(("plan", "chain"), [("rapid", ["orbit"]), ("superlu", [])])
def test_the_real_day_is_labelled_by_group(data, plan, chain, tmp_path):
    pytest.importorskip("matplotlib")
    figure = bn.plot_plan(real_day(np.load(data / "grace-a/arc.npz")), plan)
    figure.savefig(tmp_path / "a.png", dpi=30)
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend[1:] == ["fill", "clock", "ambiguity", "initial_state", "pulse", *chain]


def test_many_groups_are_labelled_by_kind():
    pytest.importorskip("matplotlib")
    neq = bn.NormalEquations(*(bn.Clock(f"clock {k}", count=2) for k in range(20)))
    for group in neq.groups:
        neq.constrain(group, sigma=1)
    legend = bn.plot_plan(neq).legends[0]
    assert [text.get_text() for text in legend.get_texts()] == ["N", "fill", "clock"]


def test_nothing_to_draw_is_an_error():
    pytest.importorskip("matplotlib")
    with pytest.raises(bn.InputError, match="no unknowns"):
        bn.plot_plan(bn.NormalEquations())


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(bn.MissingExtraError, match=r"\[plot\]"):
        bn.plot_plan(network(5))

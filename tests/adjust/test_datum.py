"""Minimum constraints against the solution of least norm, and the names of components."""

import numpy as np
import pytest

import blocknorm as bn


def survey(seed=0, *, orientations=False, unseen=0):
    """A levelled network. With `orientations`, directions follow a rotation through these."""
    rng = np.random.default_rng(seed)
    apriori = rng.uniform(0, 1, (8 + unseen, 3)) * [200, 200, 60] + [5e5, 5e6, 300]
    station = bn.Stations(apriori=apriori, count=8 + unseen, units="m", components=[*"enu"])
    zero = bn.Group("zero", count=8)
    i, j = np.nonzero(1 - np.eye(8))
    line, neq = apriori[j] - apriori[i], bn.NormalEquations(station, *[zero] * orientations)
    across = np.cross([0, 0, 1], line) / np.sum(line[:, :2] ** 2, axis=1, keepdims=True)
    for partial in line / np.linalg.norm(line, axis=1)[:, None], np.tile([0.0, 0, 1], (56, 1)):
        neq.observe(
            rng.normal(0, 1e-3, 56), station.at(j, partial), station.at(i, -partial), sigma=1e-3
        )
    if orientations:
        terms = station.at(j, across), station.at(i, -across), zero.at(i, -1)
        neq.observe(rng.normal(0, 1e-5, 56), *terms, sigma=1e-5)
    return neq


def least_norm(neq):
    N, b = neq.to_scipy()
    N, n = N.toarray(), neq.group("station").count * 3
    gone = N[:n, n:] @ np.linalg.inv(N[n:, n:])
    Q = np.linalg.pinv(N[:n, :n] - gone @ N[n:, :n], rtol=1e-10, hermitian=True)
    return (Q @ (b[:n] - gone @ b[n:])).reshape(-1, 3), np.sqrt(Q.diagonal()).reshape(-1, 3)


@pytest.mark.parametrize("orientations", [False, True])
def test_a_levelled_network_has_four_defects(orientations):
    neq = survey(orientations=orientations)
    whole = bn.constrain_datum(neq, translation=0, rotation=(None, None, 0))
    heights = bn.constrain_datum(neq, translation=[None, None, 0])
    in_turn = bn.constrain_datum(heights, translation=(0, 0, None), rotation=[None, None, 0.0])
    x, std = least_norm(neq)
    for each in whole, in_turn:
        solution = bn.solve(each, sigma0=1)
        np.testing.assert_allclose(solution["station"], x, atol=1e-9)
        np.testing.assert_allclose(solution.std("station"), std, rtol=1e-6)


@pytest.mark.parametrize("orientations", [False, True])
@pytest.mark.parametrize("sigma", [0, 1e-4])
def test_conditions_that_are_not_minimal_are_named(orientations, sigma):
    neq = survey(orientations=orientations)
    with pytest.warns(
        bn.BlocknormWarning, match="2 of its 6 .* rotation about n, rotation about e"
    ):
        bn.constrain_datum(neq, translation=sigma, rotation=sigma)
    held = bn.constrain(neq, ("station", [0]), sigma=sigma)
    with pytest.warns(bn.BlocknormWarning, match="2 of its 3"):  # it can still turn
        bn.constrain_datum(held, translation=sigma)
    bn.constrain_datum(held, rotation=(None, None, sigma))
    bn.constrain_datum(bn.constrain(neq, "station", sigma=10), translation=sigma)


@pytest.mark.filterwarnings("ignore:nothing touches")
@pytest.mark.parametrize("prior", [False, True])
def test_a_station_that_nothing_observes_takes_no_part(prior):
    neq = survey(unseen=1)
    x = least_norm(neq)[0]
    if prior:
        neq.constrain("station", sigma=1e3)
    with pytest.warns(bn.BlocknormWarning, match="no part in the datum: in 'station', of 8"):
        neq = bn.constrain_datum(neq, translation=0, rotation=(None, None, 0))
    np.testing.assert_allclose(bn.solve(neq)["station"][:8], x[:8], atol=1e-9)


@pytest.mark.parametrize(
    "options", [{"rotation": (0, 0)}, {"translation": (None,) * 3}, {"translation": (0, -1, 0)}]
)
def test_bad_axes(options):
    with pytest.raises(bn.InputError, match=r"rotation|translation"):
        bn.constrain_datum(survey(), **options)


@pytest.mark.parametrize(
    ("names", "local"),
    [
        (("north", "east", "down"), [[0, 1, 0], [1, 0, 0], [0, 0, -1]]),
        (("Northing", "Easting", "elevation"), [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
        (("z", "dN", "dE"), [[0, 0, 1], [0, 1, 0], [1, 0, 0]]),
        (("south", "west", "h"), [[0, -1, 0], [-1, 0, 0], [0, 0, 1]]),
        (("gridN", "gridE", "H"), [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
        (("x_n", "y_n", "z_n"), np.eye(3)),
        (("x (north)", "y [E]", "z (m/s)"), [[0, 1, 0], [1, 0, 0], [0, 0, 1]]),
        (("u", "v", "w"), np.eye(3)),
        (("x", "y", "z"), np.eye(3)),
    ],
)
def test_ellipses_go_by_the_names_of_components(names, local):
    C = np.array([[9, 2, 1], [2, 4, -1], [1, -1, 6]]) * 1e-4
    station = bn.Stations(labels=["A"], apriori=[[100.0, 200, 5]], components=names, units="m")
    neq = bn.NormalEquations(station)
    neq.observe(np.zeros((1, 3)), station.at([0]), weight=np.linalg.inv(C))
    found = bn.error_ellipses(bn.solve(neq, sigma0=1)).covariance[0]
    np.testing.assert_allclose(found, local @ C @ np.transpose(local))


@pytest.mark.parametrize("levelling", [1e-3, 1e-4, 1e-5])
def test_tilts_are_named_however_precise_the_heights(levelling):
    rng = np.random.default_rng(0)
    apriori = rng.uniform(0, 1, (8, 3)) * [2000, 2000, 10]
    station = bn.Stations(apriori=apriori, count=8, units="m", components=[*"enu"])
    i, j = np.triu_indices(8, 1)
    line, neq = apriori[j] - apriori[i], bn.NormalEquations(station)
    along, up = line / np.linalg.norm(line, axis=1)[:, None], np.tile([0.0, 0, 1], (28, 1))
    for partial, sigma in (along, 0.05), (up, levelling):
        terms = station.at(j, partial), station.at(i, -partial)
        neq.observe(rng.normal(0, sigma, 28), *terms, sigma=sigma)
    with pytest.warns(bn.BlocknormWarning, match="2 of its 6"):
        bn.constrain_datum(neq, translation=0, rotation=0)
    bn.constrain_datum(neq, translation=0, rotation=(None, None, 0))


@pytest.mark.parametrize("names", [("NS", "EW"), ("Hochwert", "Rechtswert"), ("phi", "lambda")])
def test_other_names_for_north_and_east(names):
    station = bn.Stations(count=1, size=2, components=names)
    neq = bn.NormalEquations(station)
    neq.observe(np.zeros((1, 2)), station.at([0]), sigma=[1.0, 2.0])
    assert bn.error_ellipses(bn.solve(neq, sigma0=1)).azimuth == pytest.approx([90])

"""Frames of simulated series against one dense adjustment, and of real files that were moved."""

import re

import numpy as np
import pytest
import scipy.stats
from geodepy import gnss

import blocknorm as bn
from blocknorm.frames import combination
from tests.frames.series import EPOCH, Series, equations, helmert

NAMES = "tx", "ty", "tz", "rx", "ry", "rz", "scale"


def warns(match):
    return pytest.warns(bn.BlocknormWarning, match=match)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("parameters", [0, 3, 6, 7])
def test_internal_constraints(parameters, moving, tmp_path, monkeypatch):
    monkeypatch.setattr(combination, "_IN_MEMORY", 10_000)
    series, calls = Series(moving=moving, parameters=parameters), []
    options = {"helmert": parameters, "epoch": EPOCH if moving else None}
    frame = bn.combine_solutions(
        series.files(tmp_path), progress=lambda *a: calls.append(a), **options
    )
    series.dense(parameters, moving=moving).check(frame)
    assert calls == [(k, 12) for k in range(13)]
    v, Pv = series.v.reshape(-1, 3), (series.P @ series.v).reshape(-1, 3)
    up = series.apriori[np.concatenate([week[0] for week in series.weeks])] / 6.371e6
    east = np.cross([0, 0, 1], up) / np.hypot(*up.T[:2])[:, None]
    np.testing.assert_allclose(frame.residuals["east"], 1e3 * np.sum(east * v, 1), atol=1e-3)
    np.testing.assert_allclose(frame.residuals["up"], 1e3 * np.sum(up * v, 1), atol=0.03)
    M = np.einsum("sisj->sij", series.M.reshape(len(v), 3, len(v), 3))
    T, rest = np.sum(Pv * np.linalg.solve(M, Pv[:, :, None])[:, :, 0], 1), series.dof - 3
    tail = scipy.stats.f.sf(T / 3 / (series.sigma0**2 * series.dof - T) * rest, 3, rest)
    np.testing.assert_allclose(
        scipy.stats.chi2.sf(frame.residuals["statistic"] ** 2, 3), tail, 1e-2
    )


def test_many_stations_and_unequal_noise():
    noise = np.array([1, 3, 1, 0.5, 2, 1])
    series = Series(180, 6, moving=False, noise=noise)
    frame = bn.combine_solutions(series.equations(), variances=True)
    factors = frame.inputs["variance_factor"]
    np.testing.assert_allclose(factors**0.5, noise, rtol=0.15)
    series.dense(moving=False, factors=factors).check(frame)
    ends = np.cumsum([0, *(week[2].size for week in series.weeks)])[:-1]
    shares = (
        np.add.reduceat(each, ends)
        for each in (series.v * (series.P @ series.v), series.redundancy)
    )
    np.testing.assert_allclose(*shares, rtol=2e-3)


def reference(series, path, *, moving=True):
    """The truth five years on, for all stations but the last."""
    options = {"labels": series.labels[:-1], "times": [EPOCH + np.timedelta64(43830, "h")] * 9}
    groups = [bn.Stations(apriori=(series.positions + 5 * series.velocities)[:-1], **options)]
    groups += [bn.Velocities(apriori=series.velocities[:-1], **options)] * moving
    neq = bn.NormalEquations(*groups)
    for group in groups:
        neq.constrain(group, sigma=0.001)
    bn.save(bn.solve(neq, sigma0=1), path)
    return path


def test_minimum_constraints_to_a_reference(tmp_path):
    series, path = Series(), tmp_path / "reference.snx"
    options = {
        "epoch": "2020-01-01",
        "reference": reference(series, path),
        "datum_stations": "S* ^S000",
    }
    frame = bn.combine_solutions(series.equations(), **options)
    B = helmert(series.apriori).T * np.repeat(np.isin(np.arange(10), range(1, 9)), 3)
    truth = np.append(series.positions - series.apriori, series.velocities)
    C = np.kron(np.eye(2), B)
    series.dense(conditions=(C, C @ truth)).check(frame)
    found, std = (np.array([frame.inputs[name + end] for name in NAMES]).T for end in ("", "_std"))
    assert np.abs((found - series.planted) / std).max() < 4

    mixed = bn.combine_solutions(series.equations(), datum="rotation", **options)
    assert np.abs([mixed.inputs[name].sum() for name in ("tx", "scale")]).max() < 1e-6
    np.testing.assert_allclose(
        B[3:6] @ (mixed.solution["velocity"] - series.velocities).ravel(), 0, atol=1e-12
    )
    reference(series, path, moving=False)
    with pytest.raises(bn.InputError, match="has no velocities"):
        bn.combine_solutions(series.equations(), **options)


@pytest.mark.parametrize("parameters", [0, 3, 7])
def test_free_normal_equations_and_removable_constraints(parameters, tmp_path):
    """Both say nothing of translation and rotation, and so must give one frame."""
    series, sources = Series(moving=False), {"free": [], "constrained": []}
    for week in series.weeks:
        NG = week[3] @ (G := helmert(series.apriori[week[0]])[:, :6])
        week[3] = week[3] - NG @ np.linalg.solve(G.T @ NG, NG.T)
        week[3] = (week[3] + week[3].T) / 2
    for k, neq in enumerate(series.equations()):
        sources["free"].append(neq)
        sources["constrained"].append(tmp_path / f"{k}.snx")
        bn.save(bn.solve(bn.constrain(neq, "station", sigma=0.01), sigma0=1), tmp_path / f"{k}.snx")
    one, other = (bn.combine_solutions(each, helmert=parameters) for each in sources.values())
    np.testing.assert_allclose(one.solution["station"], other.solution["station"], atol=1e-7)
    np.testing.assert_allclose(one.residuals["up"], other.residuals["up"], atol=1e-4)
    assert (
        one.solution.dof
        == other.solution.dof
        == 324 - 12 * max(6, parameters) - 30 + max(6, parameters)
    )
    assert one.solution.sigma0 == pytest.approx(other.solution.sigma0, rel=1e-5)
    kept = bn.combine_solutions(sources["constrained"], helmert=parameters, constraints=True)
    assert np.abs(kept.solution["station"] - one.solution["station"]).max() > 1e-4


BREAKS = """%=SNX 2.02 --- 20:001:00000 --- 00:000:00000 00:000:00000 P 00000 0
+SOLUTION/DISCONTINUITY
*CODE PT SOLN T _DATA_START_ __DATA_END__ M __DESCRIPTION__
 S001  A    1 P 00:000:00000 20:300:00000 P - antenna change
 S001  A    2 P 20:300:00000 00:000:00000 P -
 S001  A    1 P 00:000:00000 00:000:00000 V -
 S002  A    3 P 00:000:00000 20:300:00000 P - earthquake
 S002  A    4 P 20:300:00000 00:000:00000 P -
 S002  A    1 P 00:000:00000 20:300:00000 V - earthquake
 S002  A    2 P 20:300:00000 00:000:00000 V -
-SOLUTION/DISCONTINUITY
%ENDSNX
"""


def test_breaks_and_the_written_frame(tmp_path):
    series, extra, steps = Series(), [], np.linspace(-0.05, 0.05, 9)
    for seen, time, y, _ in series.weeks:
        E = np.eye(30) * (time > np.datetime64("2020-10-26"))
        extra.append(np.hstack([E[:, 3:9], series.years(time) * E[:, 6:9]]))
        y += (extra[-1] @ steps).reshape(-1, 3)[seen]
    (tmp_path / "breaks.snx").write_text(BREAKS)
    frame = bn.combine_solutions(
        series.files(tmp_path), epoch=EPOCH, discontinuities=tmp_path / "breaks.snx"
    )
    solution, right = frame.solution, series.dense(extra=extra)
    assert solution.groups[0].labels[:6] == (
        "S000",
        "S001",
        "S001:A:2",
        "S002:A:3",
        "S002:A:4",
        "S003",
    )
    assert (solution.dof, solution.sigma0) == (right.dof, pytest.approx(right.sigma0, 1e-4))
    X, V, first = solution.estimate("station"), solution["velocity"], [0, 1, 3, *range(5, 12)]
    np.testing.assert_allclose(
        np.append(X[first] - series.apriori, V[first]), right.x[:60], atol=1e-7
    )
    np.testing.assert_allclose(solution.std("velocity")[first].ravel(), right.std[30:60], rtol=1e-4)
    np.testing.assert_allclose(
        np.r_[X[2] - X[1], X[4] - X[3], V[4] - V[3]], right.x[-9:], atol=1e-7
    )
    np.testing.assert_array_equal(V[1], V[2])

    with warns("exact conditions of 'velocity ties'"):
        bn.save(solution, path := tmp_path / "frame.snx")
    assert re.search(r"S001  A    2 C 20:351:00000 21:2\d\d:00000", path.read_text())
    theirs = gnss.read_sinex_estimate(str(path))
    assert [each[:2] for each in theirs[1:3]] == [("S001", "1"), ("S001", "2")]
    np.testing.assert_allclose([each[9:12] for each in theirs], V, atol=1e-12)
    again = bn.solve(bn.load(path))
    np.testing.assert_allclose(again.estimate("station"), X, rtol=0, atol=1e-7)
    np.testing.assert_allclose(again.std("velocity"), solution.std("velocity"), rtol=1e-5)

    tied = bn.combine_solutions(
        series.equations(),
        epoch="2021-01-01",
        discontinuities=tmp_path / "breaks.snx",
        reference=path,
    )
    np.testing.assert_allclose(tied.solution.estimate("station"), X + V * 366 / 365.25, 0, 1e-7)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2 P 20:300", "2 P 20:400", "line 5: '20:400:00000' is not an epoch"),
        (" V - earthquake", "", "line 9: expected a site"),
        (
            "20:300:00000 00:000:00000 V",
            "20:300:00000 19:001:00000 V",
            "line 10: the interval ends",
        ),
        ("-SOLUTION/DISCONTINUITY", "", "truncated"),
        ("DISCONTINUITY", "EPOCHS", "is missing"),
    ],
)
def test_a_bad_list_of_breaks(old, new, message, tmp_path):
    (tmp_path / "breaks.snx").write_text(BREAKS.replace(old, new))
    with pytest.raises(bn.FormatError, match=message):
        bn.combine_solutions(["unread"], discontinuities=tmp_path / "breaks.snx")


def test_a_station_seen_once_is_named_and_changes_nothing():
    series, sources = Series(), Series().equations()
    _, time, y, _ = series.weeks[9]
    sources[9] = bn.stack([sources[9], equations(["NEW"], time, -y[:1], -y[:1], 1e6 * np.eye(3))])
    with warns("too briefly seen for a velocity.*: NEW$"):
        frame = bn.combine_solutions(sources, epoch=EPOCH)
    right, solution = series.dense(), frame.solution
    assert frame.short_spans == ("NEW",) and np.isnan(frame.residuals["statistic"]).sum() == 1
    assert (solution.dof, solution.sigma0) == (right.dof, pytest.approx(right.sigma0, 1e-4))
    np.testing.assert_allclose(solution["velocity"][1:].ravel(), right.x[30:60], atol=1e-7)
    np.testing.assert_allclose(solution.std("velocity")[0], 0.1 * right.sigma0, rtol=1e-3)


@pytest.mark.parametrize("variances", [False, True])
def test_outliers_are_reported_and_dropped(variances):
    series, planted = Series(20), {(3, 4): 0.05, (3, 9): 0.5, (6, 4): -0.06, (6, 0): 0.06}
    extra = [np.zeros((60, 12)) for _ in series.weeks]
    for j, ((k, station), size) in enumerate(planted.items()):
        series.weeks[k][2][station] += size
        extra[k][3 * station : 3 * station + 3, 3 * j : 3 * j + 3] = np.eye(3)
    options = {"epoch": EPOCH, "variances": variances}
    reported, frame = (
        bn.combine_solutions(series.equations(), reject=r, **options) for r in (False, True)
    )

    def flagged(residuals, key):
        pairs = zip(
            *(residuals[name][residuals[key]] for name in ("input", "station")), strict=True
        )
        return {(k, int(label[1:])) for k, label in pairs}

    assert (3, 9) in flagged(reported.residuals, "outlier") and not reported.residuals[
        "dropped"
    ].any()
    assert flagged(frame.residuals, "dropped") == flagged(frame.residuals, "outlier") == {*planted}
    series.dense(extra=extra, factors=frame.inputs["variance_factor"] if variances else None).check(
        frame
    )
    assert "4 outliers, of which 4 were dropped" in str(frame)
    assert len(frame.plot_residuals("S004").axes[0].lines[1].get_xdata()) == 2
    assert len(frame.plot_helmert().axes) == 7


def moved(path, parameters, target):
    """A copy of a file in which the estimates and the a priori values are transformed."""
    station = bn.load(path).group("station")
    shifts = (helmert(station.apriori) @ parameters).reshape(-1, 3)
    shifts = dict(zip((label[:4] for label in station.labels), shifts, strict=True))

    def move(found):
        value = float(found[4].replace("D", "E")) + shifts[found[3]]["XYZ".index(found[2])]
        return f"{found[1]} {value:21.14E}"

    text = re.sub(
        r"(?m)^( +\d+ STA([XYZ])   (....).{22}m    [012]) +(\S+)", move, path.read_text("latin-1")
    )
    target.write_text(text, "latin-1")
    return target


@pytest.mark.parametrize(
    "name", ["STR1AUSPOS.SNX", "testsnx1.in.snx", "TEST_ITRF05.SNX", "linz_test.snx"]
)
def test_a_real_file_moved_by_a_known_transformation(data, name, tmp_path):
    known, path = np.array([120, -40, 75, 2, -1.5, 0.5, 8]), data / "sinex" / name
    with pytest.warns(bn.BlocknormWarning) as caught:
        frame = bn.combine_solutions([path, moved(path, known, tmp_path / name)])
    said = " ".join(str(each.message) for each in caught)
    assert "agree but for rounding" in said and ("kept" in said) == (name[0] in "Tl")
    found = np.array([frame.inputs[key] for key in NAMES]).T
    np.testing.assert_allclose(found, [-known / 2, known / 2], atol=0.02)
    assert np.abs(frame.residuals["up"]).max() < 1e-3


def test_a_free_vlbi_session(data):
    with pytest.warns(bn.BlocknormWarning):
        free = bn.load(data / "sinex" / "21DEC20XA.snx")
        frame = bn.combine_solutions([data / "sinex" / "21DEC20XA.snx"])
        right = bn.solve(bn.constrain_datum(free, translation=0, rotation=0))
    order = np.argsort(free.group("station").labels)
    np.testing.assert_allclose(frame.solution["station"], right["station"][order], atol=1e-6)


@pytest.mark.parametrize("epoch", ["2020.5", 2020.5, "20:184:00000"])
def test_other_forms_of_the_epoch(epoch):
    frame = bn.combine_solutions(Series().equations(), epoch=epoch)
    assert frame.solution.groups[0].times[0] == np.datetime64("2020-07-02")


def baselines(week, series):
    NG = week[3] @ (G := helmert(series.apriori[week[0]])[:, :3])
    week[3] = week[3] - NG @ np.linalg.solve(G.T @ NG, NG.T)
    week[3] = (week[3] + week[3].T) / 2


def test_free_inputs_have_no_say_in_internal_constraints():
    series = Series(parameters=0)
    series.apriori += 0.5
    for week in series.weeks[::2]:
        baselines(week, series)
    solution = bn.combine_solutions(series.equations(), epoch=EPOCH).solution
    assert (
        np.abs((solution.estimate("station") - series.positions) / solution.std("station")).max()
        < 4
    )


def test_a_small_network_of_baselines_keeps_its_scale():
    series = Series(moving=False, parameters=0)
    old, series.apriori = series.apriori, [0, 4.5e6, 4.5e6] + series.apriori / 2e4
    for week in series.weeks:
        week[2] += (series.apriori - old)[week[0]]
        baselines(week, series)
    frame = bn.combine_solutions(series.equations(), helmert=0)
    assert frame.solution.dof == 324 - 12 * 3 - 27 and abs(frame.solution.sigma0 - 2) < 0.2
    with warns("determine the scale themselves"):
        bn.combine_solutions(series.equations(), helmert=0, datum="scale")


def test_a_blunder_in_one_of_two_inputs_is_dropped_from_neither():
    series = Series(moving=False)
    sources, place = series.equations(), -series.apriori[:1]
    for k in 3, 4:
        new = equations(["NEW"], series.weeks[k][1], place, place + 0.2 * k, 1e6 * np.eye(3))
        sources[k] = bn.stack([sources[k], new])
    with warns("NEW is in too few inputs"):
        residuals = bn.combine_solutions(sources, reject=True).residuals
    assert residuals["input"][residuals["outlier"]].tolist() == [3, 4]
    assert not residuals["dropped"].any()


def test_small_clean_inputs_have_no_outliers():
    for seed in range(8):
        frame = bn.combine_solutions(Series(seed=seed).equations(), epoch=EPOCH, variances=True)
        assert not frame.residuals["outlier"].any()


def test_an_open_span_in_the_reference(tmp_path):
    series, path = Series(moving=False), tmp_path / "reference.snx"
    positions = np.vstack([series.positions[0] + 0.5, series.positions])
    labels = ["S000", "S000:A:2", *series.labels[1:]]
    bn.save(bn.solve(equations(labels, EPOCH, positions, positions, 1e6 * np.eye(33))), path)
    text = re.sub(
        r"(S000  A    1 C) .*", r"\1 10:001:00000 15:001:00000", path.read_text(), count=1
    )
    path.write_text(re.sub(r"(S000  A    2 C) .*", r"\1 15:001:00000 00:000:00000", text, count=1))
    solution = bn.combine_solutions(series.equations(), reference=path).solution
    assert np.abs(solution.estimate("station") - series.positions).max() < 0.003


def test_bad_input(tmp_path):
    series = Series(4, 3, moving=False)
    files, sources = series.files(tmp_path), series.equations()
    for options, message in [
        ({"helmert": 5}, "0, 3, 6 or 7"),
        ({"epoch": "2060-01-01"}, "must be a date"),
        ({"epoch": "20:400:00000"}, "must be a date"),
        ({"datum": "shear"}, "not 'shear'"),
        ({}, "002.snx: its 2 stations are too few"),
        ({"helmert": 3, "datum_stations": "^S*"}, "no station is left"),
    ]:
        with pytest.raises(bn.InputError, match=message):
            bn.combine_solutions(files, **options)
    with pytest.raises(bn.InputError, match=r"input 1: .*'station'"):
        bn.combine_solutions([sources[0], bn.NormalEquations(bn.Group("x"))])
    strangers = bn.rename(
        sources[0], "station", labels={label: f"X{label}" for label in series.labels}
    )
    with pytest.raises(bn.SingularError):
        bn.combine_solutions([sources[0], strangers])

"""When labels are one site and one segment, in inputs, lists of breaks and references."""

import numpy as np
import pytest

import blocknorm as bn
from blocknorm.frames import adjustment
from blocknorm.frames.datum import Datum
from blocknorm.model.equations import system_of
from tests.frames.series import EPOCH, Series, helmert

RNG = np.random.default_rng(1)
UP = RNG.normal(size=(8, 3))
X = (6.371e6 * UP / np.linalg.norm(UP, axis=1, keepdims=True)).round()
NAMES, JUMP = [f"ST{k:02}" for k in range(8)], np.array([0.1, 0, 0])


def warns(match):
    return pytest.warns(bn.BlocknormWarning, match=match)


def solution_for(labels, day, positions, seed=None, **options):
    times = [np.datetime64("2022-01-01") + day - 1] * len(labels)
    station = bn.Stations(labels=labels, times=times, apriori=positions, units="m", **options)
    neq, rng = bn.NormalEquations(station), np.random.default_rng(day if seed is None else seed)
    neq.observe(rng.normal(0, 1e-4, positions.shape), station.at(range(len(labels))), sigma=1e-4)
    return neq


def sinex(path, rows, *, rates=False):
    """Each row has a code, a solution number, an epoch, a start and an end, and a position."""
    spans, lines = [], []
    for code, number, epoch, start, end, position in rows:
        spans.append(f" {code}  A {number:4} P {start}:00000 {end}:00000 {epoch}:00000")
        values = [(f"STA{c}", "m", x) for c, x in zip("XYZ", position, strict=True)]
        for kind, unit, value in values + [(f"VEL{c}", "m/y", 0.0) for c in "XYZ" if rates]:
            lines.append(
                f"{len(lines) + 1:6} {kind:6} {code}  A {number:4} {epoch}:00000 {unit:4} 2 "
                f"{value + RNG.normal(0, 1e-5):21.14E} 1.00000E-04"
            )
    n = len(lines)
    head = f"%=SNX 2.02 XXX 25:001:00000 XXX 00:000:00000 00:000:00000 P {n:05} 2 S"
    variances = [f"{k:6}{k:6} {1e-8:21.14E}" for k in range(1, n + 1)]
    blocks = {"EPOCHS": spans, "ESTIMATE": lines, "MATRIX_ESTIMATE L COVA": variances}
    body = [each for k, v in blocks.items() for each in (f"+SOLUTION/{k}", *v, f"-SOLUTION/{k}")]
    path.write_text("\n".join([head, *body, "%ENDSNX\n"]))
    return path


def breaks(path, site="ST00  A", day="22:017"):
    path.write_text(
        f"+SOLUTION/DISCONTINUITY\n {site}    1 P 00:000:00000 {day}:00000 P -\n"
        f" {site}    2 P {day}:00000 00:000:00000 P -\n-SOLUTION/DISCONTINUITY\n"
    )
    return path


def jumping(spellings):
    """Inputs on days 10, 15, 20 and 25, in which the first station jumps on day 17."""
    moved = [X + np.outer(np.arange(8) == 0, JUMP * (day > 17)) for day in (10, 15, 20, 25)]
    days = zip(spellings, (10, 15, 20, 25), moved, strict=True)
    return [solution_for([name, *NAMES[1:]], day, x) for name, day, x in days]


def jump_of(frame, name):
    labels, x = frame.solution.groups[0].labels, frame.solution.estimate("station")
    assert len(labels) == 9
    return x[labels.index(f"{name}:A:2")] - x[labels.index(name)]


@pytest.mark.parametrize("listed", ["ST00", "st00", "ST0000XYZ"])
@pytest.mark.parametrize(
    ("spellings", "name"),
    [(["ST00"] * 4, "ST00"), (["st00", "ST0000XYZ", "ST00:A:7", "ST00:A:7"], "ST0000XYZ")],
)
def test_spellings_of_one_site(listed, spellings, name, tmp_path):
    path = breaks(tmp_path / "breaks", f"{listed}  A")
    frame = bn.combine_solutions(jumping(spellings), discontinuities=path)
    np.testing.assert_allclose(jump_of(frame, name), JUMP, atol=1e-3)


def test_lists_add_up_and_those_that_miss_are_named(tmp_path):
    sources = jumping(["ST0000XYZ"] * 4)
    lists = [breaks(tmp_path / "a"), breaks(tmp_path / "b", "ST01  A")]
    assert bn.combine_solutions(sources, discontinuities=lists).solution.groups[0].count == 10
    for site in "ST00  B", "ST0001XYZ  A", "S000  A":
        with pytest.warns(bn.BlocknormWarning) as caught:
            bn.combine_solutions(sources, discontinuities=breaks(tmp_path / "c", site))
        said = " ".join(str(each.message) for each in caught)
        assert "gives no break" in said and ("another point" in said) == (site != "S000  A")


@pytest.mark.parametrize(
    "form", ["DE:BY:1{}", "12:3{}:00", "TS:0{}:N", "net:2020:{}", "LINE:A:{}", "a:b:c:{}"]
)
def test_a_users_own_labels_stay_whole(form):
    series = Series(stations=8)
    series.labels = np.array([form.format(k) for k in range(8)])
    frame = bn.combine_solutions(series.equations(), epoch=EPOCH)
    assert frame.solution.groups[0].labels == tuple(series.labels)
    series.dense().check(frame)


def test_a_code_that_two_monuments_share_is_not_guessed():
    positions = np.vstack([X[0] + 3, X])
    both = solution_for(["ST0001XYZ", "ST0000XYZ", *NAMES[1:]], 1, positions)
    with warns("ST00 is not taken for ST0001XYZ or ST0000XYZ"):
        frame = bn.combine_solutions([both, solution_for(NAMES, 2, X)])
    assert frame.solution.groups[0].count == 10


def test_a_solution_lies_where_its_data_lie(tmp_path):
    def weeks(*own):
        others = [
            (name, 1, "22:019", "22:016", "22:023", x) for name, x in zip(NAMES, X, strict=True)
        ]
        rows = [("ST00", n, "22:019", a, b, X[0] + (n - 1) * JUMP) for n, a, b in own]
        files = [*jumping(["ST00"] * 4), sinex(tmp_path / "week.snx", others[1:] + rows)]
        return bn.combine_solutions(files, helmert=0, discontinuities=breaks(tmp_path / "breaks"))

    before, after = (1, "22:016", "22:017"), (2, "22:017", "22:023")
    for frame in weeks(before), weeks(before, after):
        np.testing.assert_allclose(jump_of(frame, "ST00"), JUMP, atol=5e-4)
    with warns("both sides of a break.*ST00:A:2 in .*week.snx"):
        weeks((2, "22:016", "22:023"))


@pytest.mark.parametrize("listed", [False, True])
@pytest.mark.parametrize("end", ["20:365", "00:000"])
def test_no_datum_across_a_break(listed, end, tmp_path):
    rows = [(name, 1, "23:001", "20:001", end, x) for name, x in zip(NAMES, X, strict=True)]
    now = X + np.outer(np.arange(8) == 0, 4 * JUMP)
    sources = [solution_for(["ST00" if listed else "ST00:A:2", *NAMES[1:]], d, now) for d in (1, 8)]
    options = {"discontinuities": breaks(tmp_path / "breaks", day="21:100")} if listed else {}
    reference = sinex(tmp_path / "reference.snx", rows, rates=True)
    with warns("a break may lie between .* ST00,"):
        frame = bn.combine_solutions(sources, reference=reference, **options)
    np.testing.assert_allclose(frame.solution.estimate("station"), now, rtol=0, atol=5e-4)
    sinex(reference, [*rows, ("ST00", 2, "23:001", "21:100", "21:300", now[0])], rates=True)
    frame = bn.combine_solutions(sources, reference=reference, **options)
    np.testing.assert_allclose(frame.solution.estimate("station"), now, rtol=0, atol=5e-4)


@pytest.mark.parametrize("form", ["{}00XYZ", "pillar {}"])
def test_a_saved_frame_with_long_names_is_a_reference(form, tmp_path):
    names = dict(zip(NAMES, map(form.format, NAMES), strict=True))
    names["ST00:A:2"] = names["ST00"] + ":A:2"
    sources = jumping(["ST00", "ST00", "ST00:A:2", "ST00:A:2"])
    sources = [
        bn.rename(each, "station", labels={k: names[k] for k in each.group("station").labels})
        for each in sources
    ]
    first = bn.combine_solutions(sources).solution
    bn.save(first, path := tmp_path / "frame.snx")
    later = bn.combine_solutions(sources[2:], reference=path).solution
    np.testing.assert_allclose(later.estimate("station"), first.estimate("station")[1:], 0, 5e-4)
    assert (" ST00  A    2 " in path.read_text()) == (form == "{}00XYZ")


def test_words_for_the_datum():
    sources = jumping(["ST00", "ST00", "ST00:A:2", "ST00:A:2"])
    frame = bn.combine_solutions(sources, datum="Translation", datum_stations="st0*,^ST0000XYZ")
    np.testing.assert_allclose(frame.solution["station"][2:].sum(axis=0), 0, atol=1e-9)
    with pytest.raises(bn.InputError, match="no station matches ALIC, WTZ"):
        bn.combine_solutions(sources, datum_stations="ALIC WTZ*")


def test_a_selection_keeps_to_labels_and_says_so():
    neq = solution_for(["ST00", "ST00:A:2", "ST0100XYZ", "ST02:B"], 1, X[:4])

    def chosen(**options):
        return bn.Selection("station", **options).indices(neq)["station"].tolist()

    with warns("passes over ST00:A:2"):
        assert chosen(exclude="ST00") == [1, 2, 3]
    assert chosen(labels="ST00:A:1") == chosen(labels="ST00", exclude="ST00:*") == [0]
    assert chosen(labels="ST00*") == chosen(labels="st00") == [0, 1]
    assert chosen(labels=["ST01", "ST02"]) == [2, 3]


def test_an_input_given_twice_is_noticed(tmp_path):
    a, b = (solution_for(NAMES, 1, X, seed) for seed in (1, 2))
    bn.save(a, path := tmp_path / "a.snx")
    for inputs in [a, b, bn.load(path)], [bn.stack([a, b]), solution_for(NAMES, 2, X), a]:
        with warns("input 2 repeats input 0"):
            bn.stack(inputs)
    with warns("a.snx repeats input 0"):
        bn.combine_solutions([a, b, path])
    with warns(r"arc 2 \(.*a.snx\) repeats arc 0"):
        bn.solve_arcs([a.copy, b.copy, path], "auto")
    with warns("the label '(ST00|st00)' in one input"):
        bn.stack([a, bn.rename(b, "station", labels={"ST00": "st00"})])
    bn.stack([a, solution_for(NAMES, 2, X, 1)])  # the same numbers, for another day


def test_components_in_another_order(tmp_path):
    plain = [solution_for(NAMES, day, X) for day in (1, 2, 3)]
    station = plain[1].group("station")
    turned = station.replace(apriori=X[:, [2, 0, 1]], components=["Z", "X", "Y"])
    neq = bn.NormalEquations(turned)
    neq.observe(bn.solve(plain[1])["station"][:, [2, 0, 1]], turned.at(range(8)), sigma=1e-4)
    right = bn.combine_solutions(plain).solution
    got = bn.combine_solutions([plain[0], neq, plain[2]]).solution
    np.testing.assert_allclose(got["station"], right["station"], atol=1e-9)
    bn.save(bn.solve(neq, sigma0=1), path := tmp_path / "turned.snx")
    tied = bn.combine_solutions(plain, reference=path).solution
    np.testing.assert_allclose(tied.estimate("station"), X, rtol=0, atol=1e-3)
    with pytest.raises(bn.InputError, match="geocentric"):
        bn.combine_solutions([solution_for(NAMES, 1, X, components=["east", "north", "up"])])


@pytest.mark.parametrize("tight", [1e-6, 1e-8])
def test_a_tight_datum_is_not_taken_for_a_free_one(tight):
    G, moved = helmert(X), RNG.normal(0, 0.01, (3, 24)) + np.outer([-5e-9, 0, 5e-9], X)
    sources = []
    for k, y in enumerate(moved):
        station = solution_for(NAMES, k + 1, X).group("station")
        sources.append(neq := bn.NormalEquations(station))
        neq.observe(y.reshape(8, 3), station.at(range(8)), sigma=0.01)
    with warns("not minimal"):
        sources[2] = bn.constrain_datum(sources[2], rotation=tight)
    moved[2] -= G[:, 3:6] @ np.linalg.lstsq(G[:, 3:6], moved[2])[0]
    scales = np.linalg.lstsq(G, moved.T)[0][6]
    frame = bn.combine_solutions(sources, constraints=True)
    np.testing.assert_allclose(frame.inputs["scale"], scales - scales.mean(), atol=0.02)


def test_a_frame_that_would_not_fit_is_refused_in_advance(monkeypatch):
    monkeypatch.setattr(adjustment, "allowed_bytes", lambda needed: 1000.0)
    with pytest.raises(bn.MemoryLimitError, match="10 positions and 10 velocities"):
        bn.combine_solutions(Series().equations(), epoch=EPOCH)


def test_a_monument_some_metres_away_is_another_site(tmp_path):
    rows = [(name, 1, "22:001", "21:300", "22:002", x) for name, x in zip(NAMES, X, strict=True)]
    now = X + np.outer(np.arange(8) == 0, [30, 0, 0])
    sources = [solution_for(["ST0001AUS", *NAMES[1:]], day, now) for day in (1, 2)]
    with warns("ST00 is not taken for ST0001AUS, since it lies elsewhere"):
        frame = bn.combine_solutions(sources, reference=sinex(tmp_path / "frame.snx", rows))
    np.testing.assert_allclose(frame.solution.estimate("station"), now, rtol=0, atol=5e-4)


def test_a_list_that_is_out_of_date_is_named(tmp_path):
    sources = jumping(["ST00:A:2", "ST00:A:2", "ST00:A:3", "ST00:A:3"])
    with warns("numbers rise where no break is listed, within ST00:A:2"):
        bn.combine_solutions(sources, discontinuities=breaks(tmp_path / "old", day="21:001"))


def test_an_input_with_a_tight_datum_in_all_seven_parameters():
    sources = [solution_for(NAMES, day, X) for day in (1, 2, 3)]
    right = bn.combine_solutions(sources)
    with warns("not minimal"):
        sources[1] = bn.constrain_datum(sources[1], translation=3e-10, rotation=3e-10, scale=3e-10)
    frame = bn.combine_solutions(sources, constraints=True)
    assert frame.solution.dof == right.solution.dof
    np.testing.assert_allclose(frame.residuals["up"], right.residuals["up"], atol=1e-3)


def series(days, first, *, moved):
    """Positions and velocities from our own equations, which state no span of their data."""
    positions = X + np.outer(np.arange(8) == 0, JUMP * moved)
    return bn.stack([solution_for([first, *NAMES[1:]], day, positions, abs(day)) for day in days])


def test_the_epoch_of_a_moving_reference_is_no_span_of_data(tmp_path):
    before = bn.add_velocities(series([-900, -500, -100], "ST00", moved=False), epoch="2022-02-01")
    bn.save(bn.solve(before), path := tmp_path / "before.snx")
    listed, sources = breaks(tmp_path / "list"), jumping(["ST00"] * 4)
    with warns("a break may lie between .* ST00, which so take no part"):
        frame = bn.combine_solutions(sources[2:], reference=path, discontinuities=listed)
    right = X + np.outer(np.arange(8) == 0, JUMP)
    np.testing.assert_allclose(frame.solution.estimate("station"), right, rtol=0, atol=1e-3)
    with warns("ST00, and the spans of the data are not known"):
        frame = bn.combine_solutions(sources, reference=path, discontinuities=listed)
    np.testing.assert_allclose(frame.solution.estimate("station")[0], X[0], rtol=0, atol=1e-3)


def test_our_own_epoch_does_not_choose_the_solution_of_a_reference(tmp_path):
    rows = [(name, 1, "20:001", "15:001", "22:016", x) for name, x in zip(NAMES, X, strict=True)]
    rows.append(("ST00", 2, "20:001", "22:017", "24:001", X[0] + JUMP))
    path = sinex(tmp_path / "frame.snx", rows, rates=True)
    neq = bn.add_velocities(series([100, 700], "ST00:A:2", moved=True), epoch="2020-01-01")
    with warns("spans of the data are not known"):
        positions, _ = Datum.of(None, None, path).targets(system_of(neq), np.ones(8, bool), {})
    assert len(positions.blocks) == 8
    np.testing.assert_allclose(positions.mean, 0, atol=1e-4)


@pytest.mark.parametrize("route", ["files", "one file"])
def test_each_date_of_a_stack_has_its_own_side_of_a_break(route, tmp_path):
    days = jumping(["ST00"] * 4)
    if route == "files":
        for k, each in enumerate(days):
            bn.save(each, tmp_path / f"{k}.snx")
        whole = bn.stack([bn.load(tmp_path / f"{k}.snx") for k in range(4)])
    else:
        bn.save(bn.stack(days), whole := tmp_path / "all.snx")
    frame = bn.combine_solutions([whole], helmert=0, discontinuities=breaks(tmp_path / "list"))
    np.testing.assert_allclose(jump_of(frame, "ST00"), JUMP, atol=5e-4)


def test_times_that_a_stack_has_merged_are_named(tmp_path):
    days = jumping(["ST00"] * 4)
    sources = [days[0], bn.stack(days[1:3], ignore_times="station"), days[3]]
    with warns("input 1 were merged by ignore_times"):
        bn.combine_solutions(sources, discontinuities=breaks(tmp_path / "list"))


def test_one_label_for_two_monuments_is_named(tmp_path):
    sources, first = [solution_for(NAMES, day, X) for day in (1, 2)], np.eye(8)[:, :1]
    bn.save(bn.solve(solution_for(NAMES, 3, X + 40 * first)), path := tmp_path / "frame.snx")
    with warns("ST00 lies .* m from where"):
        bn.combine_solutions(sources, reference=path)
    bn.combine_solutions(sources, reference=path, datum_stations="^ST00")
    with warns("ST00 over 1000 m apart"):
        bn.combine_solutions([*sources, solution_for(NAMES, 3, X + 1e4 * first)])


def test_a_repeat_in_another_spelling_or_with_no_apriori_values(tmp_path):
    a, b = (solution_for(NAMES, 1, X, seed) for seed in (1, 2))
    with warns("input 2 repeats input 0"):
        bn.combine_solutions([a, b, bn.rename(a, "station", labels={"ST00": "st0000XYZ"})])
    rows = [(name, 1, "22:001", "22:001", "22:002", x) for name, x in zip(NAMES, X, strict=True)]
    one, other = (sinex(tmp_path / name, rows) for name in ("one.snx", "other.snx"))
    with warns("input 1 repeats input 0"):
        bn.stack([bn.load(one), bn.load(one)])
    bn.stack([bn.load(one), bn.load(other)])


@pytest.mark.parametrize(("unit", "factor"), [("mm/y", 1e3), ("m/s", 1 / 31_557_600)])
def test_a_reference_gives_velocities_in_our_unit(unit, factor, tmp_path):
    V = np.random.default_rng(0).normal(0, 0.02, (8, 3))
    years = [solution_for(NAMES, 1 + 1461 * k, X + 4 * k * V) for k in range(3)]
    frame = bn.solve(bn.add_velocities(bn.stack(years), epoch="2022-01-01"))
    bn.save(frame, path := tmp_path / "frame.snx")
    station, i, j = years[0].group("station"), np.arange(8), np.roll(np.arange(8), 1)

    def tied(velocity):
        neq = bn.NormalEquations(station, velocity)
        neq.observe(0 * V, station.at(i), station.at(j, -1.0))
        neq.observe(factor * (V - V[j]), velocity.at(i), velocity.at(j, -1.0), sigma=factor)
        return bn.solve(Datum.of("translation", None, path).added_to(neq), sigma0=1)

    found = tied(bn.Velocities(labels=NAMES, units=unit))["velocity"]
    np.testing.assert_allclose(found / factor, V, atol=1e-4)
    with pytest.raises(bn.InputError, match="geocentric speeds"):
        tied(bn.Velocities(labels=NAMES, units=unit, components=[*"enu"]))


def components_of_stack(*names):
    inputs = [
        solution_for(NAMES, 1, X[:, : len(each or "xyz")], k, components=each and [*each])
        for k, each in enumerate(names)
    ]
    return bn.stack(inputs).group("station").components


@pytest.mark.parametrize(
    ("first", "second", "united"),
    [
        ("ENh", "ENH", "ENhH"),
        (("E", "N", "h_ell"), ("E", "N", "h_geoid"), ("E", "N", "h_ell", "h_geoid")),
        ("xy", "XYZ", "xyZ"),
        ("enu", ("North", "East"), "enu"),
        ("xyz", ("dz", "dy", "dx"), "xyz"),
        (None, "xyz", "xyz"),
    ],
)
def test_a_stack_joins_only_spellings_of_one_coordinate(first, second, united):
    assert components_of_stack(first, second) == tuple(united)


@pytest.mark.parametrize(
    ("first", "second", "count"),
    [
        ("enu", "ned", 4),
        ("enh", "ENH", 4),
        (("lat", "lon"), ("north", "east"), 4),
        (("x_old", "y_old"), ("x_new", "y_new"), 4),
        (None, "zyx", 3),
    ],
)
def test_a_stack_names_the_components_in_doubt(first, second, count):
    with warns("has the component"):
        assert len(components_of_stack(first, second)) == count


def test_a_stack_knows_axes_in_any_spelling():
    a = solution_for(NAMES, 1, X, 1, components=[*"xyz"])
    b = solution_for(NAMES, 1, X[:, ::-1], 2, components=[*"ZYX"])
    right = (bn.solve(a)["station"] + bn.solve(b)["station"][:, ::-1]) / 2
    np.testing.assert_allclose(bn.solve(bn.stack([a, b]))["station"], right, atol=1e-12)

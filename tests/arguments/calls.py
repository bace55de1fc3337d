"""A small, valid call for each public argument that takes numbers, indices, times or labels.

Each is a function of that one argument, and returns something that can be compared.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np

import blocknorm as bn


class Call(NamedTuple):
    run: Callable[[Any], Any]
    value: Any  # a valid one, whose type tells reals, integers, masks, dates and labels apart
    unit: str | None = None  # None for a pure number
    labels: tuple[str, ...] = ()  # those of the first axis, if values are to follow them
    blocks: int | None = None  # for an index, the first that is out of range


ABC, ALL, MASK = ("A", "B", "C"), [0, 1, 2], [True, True, False]
VALUES, SIGMAS, FACTORS = [0.5, 2.0, 1.0], [0.25, 0.5, 1.0], [2.0, 1.0, 4.0]
MATRIX, WEIGHT = [[4.0, 1.0, 0.0], [1.0, 3.0, 0.5], [0.0, 0.5, 2.0]], [[2.0, 1.0], [1.0, 3.0]]
DAY = np.datetime64("2020-06-01")
H = bn.Group("h", labels=ABC, apriori=[1.0, 2.0, 3.0], units="m", local=False)
TIMED = bn.Group("h", times=[0.0, 10.0, 30.0], units="m")
PLANE = bn.Group("h", size=2, units="m")
CORNERS = 3.68e6 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1], [1, 1, -1]])


def levelling(group=H):
    neq = bn.NormalEquations(group)
    heights = np.random.default_rng(0).normal(size=12) + 9 * np.eye(12)[4]
    neq.observe(heights, group.at(4 * ALL), name="l")
    return neq


def survey(day=0):
    time = DAY + np.timedelta64(day, "D")
    station = bn.Stations(labels=[*"ABCDE"], times=[time] * 5, apriori=CORNERS, units="m")
    neq, random = bn.NormalEquations(station), np.random.default_rng(day)
    neq.observe(random.normal(0, 0.01, (10, 3)), station.at(2 * [*range(5)]), sigma=0.01)
    return neq


def baselines():
    (station,) = survey().groups
    neq = bn.NormalEquations(station)
    neq.observe(np.eye(4, 3), station.at([1, 2, 3, 4]), station.at(0, -1.0))
    return neq


def metres(values):
    return values * u.m


def normals(neq):
    N, b = neq.to_scipy()
    return N.toarray(), b, neq.lpl, neq.count


def solved(solution):
    return [(solution.estimate(group), solution.std(group)) for group in solution.groups]


def recovered(reduction):
    return solved(reduction.recover(bn.solve(reduction.equations, memory_limit=2e9)))


def described(group):
    return group.shape, group.labels, group.components, group.times, group.apriori


def added(method, *arguments, group=H, **options):
    neq = levelling() if group is H else bn.NormalEquations(group)
    getattr(neq, method)(*arguments, **options)
    return normals(neq)


def streamed(fill):
    stream = bn.Stream("solve")
    chunk = stream.chunk(H, PLANE.replace(name="p", local=False))
    chunk.observe([0.1, 0.7, 0.4], chunk.at("h", ALL))
    chunk.constrain("p", sigma=1.0)
    fill(chunk)
    stream.append(chunk)
    return solved(stream.solution())


def ended(index):
    stream = bn.Stream("sweep clock carry ambiguity; solve")
    chunk = stream.chunk(bn.Clock(times=[0.0]), bn.Ambiguity(count=3))
    chunk.observe(VALUES, chunk.at("clock", 0), chunk.at("ambiguity", ALL))
    chunk.constrain("clock", sigma=1.0)
    chunk.end("ambiguity", index)
    stream.append(chunk)
    return solved(stream.solution())


def chain(**options):
    start, inputs = bn.InitialState(size=1, units="m"), bn.Group("u", count=3, units="m")
    return bn.Chain("c", start=start, inputs=inputs, **{"gain": 1.0} | options)


def chosen(group=H, **options):
    return bn.Selection(**options).indices(bn.NormalEquations(group))


def combined(**options):
    frame = bn.combine_solutions([survey(day) for day in (0, 1, 2)], **options)
    return solved(frame.solution)


def drawn(**options):
    axes = bn.plot_network(bn.solve(survey()), **options).axes[0]
    return axes.get_title(), axes.get_xlim(), [text.get_text() for text in axes.texts]


def compared(**options):
    return [row["plan"] for row in bn.compare(levelling(), ["solve"], **options).rows]


def simulated(**options):
    return bn.solve(bn.orbit.simulate(**{"hours": 0.1} | options).equations()).vpv


def determined(**options):
    """The arguments are checked before any file is read. tests/orbit has their effect."""
    try:
        bn.orbit.determine("none", sp3="none", antex="none", gravity="none", **options)
    except (bn.FileError, bn.MissingExtraError):
        return "accepted"


def options(name, run, **values):
    """For keywords of one function. A value may come in a tuple with the rest of its `Call`."""
    calls = {}
    for key, value in values.items():
        rest = value if isinstance(value, tuple) else (value,)
        calls[f"{name}({key})"] = Call(lambda x, key=key: run(**{key: x}), *rest)
    return calls


def one_of(run, **defaults):
    return lambda **given: run(**defaults | given)


SOLUTION = functools.cache(lambda: bn.solve(levelling()))
GROUP = {
    "count": 3,
    "size": 2,
    "labels": [*ABC],
    "components": [*ABC],
    "times": ([0.0, 10.0, 30.0], "s"),
}
SOLVING = {"sigma0": 2.0, "memory_limit": (1e9, "byte")}
PRIOR = {"sigma": (SIGMAS, "m", ABC), "mean": (VALUES, "m", ABC), "value": (VALUES, "m", ABC)}
INDEX = ([2, 0], None, (), 3)
PAIRS = ([[0, 1], [2, 4]], None, (), 5)
ARC = {
    "hours": (0.125, "h"),
    "pulse_minutes": (2.0, "min"),
    "sampling": (15.0, "s"),
    "mask": (10.0, "deg"),
    "phase_sigma": (0.01, "m"),
    "code_sigma": (2.0, "m"),
    "pulse_sigma": (1e-4, "m/s"),
}

CALLS = {
    # Groups and terms
    **options("Group", lambda **o: described(bn.Group("g", **o)), **GROUP),
    "Group(apriori)": Call(
        lambda x: bn.Group("g", labels=ABC, units="m", apriori=x).apriori, VALUES, "m", ABC
    ),
    "Group.replace(changes)": Call(lambda x: H.replace(apriori=x).apriori, VALUES, "m", ABC),
    "Group.at(index)": Call(lambda x: added("observe", [1.0, 2.0], H.at(x)), *INDEX),
    "Group.at(partial)": Call(lambda x: added("observe", metres(VALUES), H.at(ALL, x)), FACTORS),
    "Group.design(A)": Call(lambda x: added("observe", metres(VALUES), H.design(x)), MATRIX),
    "Chain(gain)": Call(lambda x: chain(gain=x).gain, FACTORS),
    "Chain(transition)": Call(lambda x: chain(transition=x).transition, FACTORS),
    "Chain.replace(changes)": Call(lambda x: chain().replace(gain=x).gain, FACTORS),
    # Equations
    "NormalEquations.observe(misclosure)": Call(
        lambda x: added("observe", x, H.at(ALL), sigma=metres(1)), VALUES, "m"
    ),
    "NormalEquations.observe(sigma)": Call(
        lambda x: added("observe", metres(VALUES), H.at(ALL), sigma=x), SIGMAS, "m"
    ),
    "NormalEquations.observe(weight)": Call(
        lambda x: added("observe", metres([[1.0, 2.0]]), PLANE.at(0), group=PLANE, weight=x),
        WEIGHT,
        "m**-2",
    ),
    **options(
        "NormalEquations.constrain",
        one_of(lambda **o: added("constrain", H, **o), sigma=1.0),
        **PRIOR,
    ),
    "NormalEquations.add_normals(blocks)": Call(
        lambda x: added("add_normals", {(H, H): x}, {}, lpl=0.0, count=3), MATRIX, "m**-2"
    ),
    "NormalEquations.add_normals(rhs)": Call(
        lambda x: added("add_normals", {(H, H): MATRIX}, {H: x}, lpl=9.0, count=3),
        VALUES,
        "m**-1",
        ABC,
    ),
    **options(
        "NormalEquations.add_normals",
        one_of(lambda **o: added("add_normals", {(H, H): MATRIX}, {}, **o), lpl=1.0, count=3),
        lpl=2.0,
        count=5,
    ),
    "NormalEquations.observe(weight) between rows": Call(
        lambda x: added("observe", metres(VALUES), H.at(ALL), weight=x), MATRIX, "m**-2"
    ),
    **options(
        "autoregressive",
        one_of(lambda **o: bn.autoregressive(**o).toarray(), series=[*"aba"], coefficients=0.5),
        series=[*"aab"],
        coefficients=[0.5, 0.25],
        sigma=SIGMAS,
    ),
    "Solution.propagate(values)": Call(
        lambda x: SOLUTION().propagate(x, H.at(ALL)).test()[0], VALUES, "m"
    ),
    **options(
        "Propagation.test",
        lambda **o: [*SOLUTION().propagate(metres(VALUES), H.at(ALL)).test(**o)],
        mean=(FACTORS, "m"),
        alpha=0.25,
    ),
    **options(
        "Solution.sample",
        one_of(lambda **o: SOLUTION().sample(**o)["h"], count=2, seed=0),
        count=3,
        seed=1,
    ),
    # Streams
    "Chunk.at(index)": Call(
        lambda x: streamed(lambda c: c.observe([1.0, 2.0], c.at("h", x))), *INDEX
    ),
    "Chunk.at(partial)": Call(
        lambda x: streamed(lambda c: c.observe(metres(VALUES), c.at("h", ALL, x))), FACTORS
    ),
    "Chunk.observe(misclosure)": Call(
        lambda x: streamed(lambda c: c.observe(x, c.at("h", ALL), sigma=metres(1))), SIGMAS, "m"
    ),
    "Chunk.observe(sigma)": Call(
        lambda x: streamed(lambda c: c.observe(metres(FACTORS), c.at("h", ALL), sigma=x)),
        SIGMAS,
        "m",
    ),
    "Chunk.observe(weight)": Call(
        lambda x: streamed(lambda c: c.observe(metres([[1.0, 2.0]]), c.at("p", 0), weight=x)),
        WEIGHT,
        "m**-2",
    ),
    **options(
        "Chunk.constrain",
        one_of(lambda **o: streamed(lambda c: c.constrain("h", **o)), sigma=1.0),
        **PRIOR,
    ),
    "Chunk.end(index)": Call(ended, *INDEX),
    # Selections
    **options("Selection", chosen, labels=["C", "A"], exclude=["B"], index=INDEX),
    "Selection(index) as a mask": Call(lambda x: chosen(index=x), MASK, labels=ABC),
    **options("Selection", one_of(chosen, group=TIMED), start=(5.0, "s"), end=(20.0, "s")),
    "Selection(components)": Call(
        lambda x: normals(
            bn.constrain(bn.NormalEquations(PLANE), bn.Selection(components=x), sigma=1.0)
        ),
        [1],
        blocks=2,
    ),
    # Operations on equations
    **options(
        "constrain",
        one_of(lambda **o: normals(bn.constrain(levelling(), H, **o)), sigma=1.0),
        **PRIOR,
    ),
    "constrain(selection)": Call(
        lambda x: normals(bn.constrain(levelling(), (H, x), sigma=1.0)), *INDEX
    ),
    **options(
        "constrain_relative",
        one_of(lambda **o: normals(bn.constrain_relative(levelling(TIMED), "h", **o)), sigma=1.0),
        sigma=([0.5, 2.0], "m"),
        mean=([0.5, 2.0], "m"),
        value=([0.5, 2.0], "m"),
        interval=(5.0, "s"),
    ),
    "constrain_relative(selection)": Call(
        lambda x: normals(bn.constrain_relative(levelling(TIMED), ("h", x), sigma=1.0)), *INDEX
    ),
    "constrain_linear(mean)": Call(
        lambda x: normals(bn.constrain_linear(levelling(), x, H.at(ALL), sigma=metres(1))),
        VALUES,
        "m",
    ),
    "constrain_linear(sigma)": Call(
        lambda x: normals(bn.constrain_linear(levelling(), metres(VALUES), H.at(ALL), sigma=x)),
        SIGMAS,
        "m",
    ),
    "constrain_linear(weight)": Call(
        lambda x: normals(
            bn.constrain_linear(
                bn.NormalEquations(PLANE), metres([[1.0, 2.0]]), PLANE.at(0), weight=x
            )
        ),
        WEIGHT,
        "m**-2",
    ),
    **options(
        "constrain_datum",
        one_of(lambda **o: normals(bn.constrain_datum(baselines(), **o)), translation=1.0),
        translation=(0.5, "m"),
        mean=(np.eye(5, 3).tolist(), "m", (*"ABCDE",)),
    ),
    **options(
        "constrain_datum",
        lambda **o: normals(bn.constrain_datum(bn.NormalEquations(*survey().groups), **o)),
        rotation=(0.5, "m"),
        scale=(0.5, "m"),
    ),
    "fix(selection)": Call(lambda x: normals(bn.fix(levelling(), (H, x))), *INDEX),
    "fix(selection) as a mask": Call(
        lambda x: normals(bn.fix(levelling(), (H, x))), MASK, labels=ABC
    ),
    "set_apriori(values)": Call(
        lambda x: normals(bn.set_apriori(levelling(), H, x)), VALUES, "m", ABC
    ),
    "transform(offset)": Call(
        lambda x: normals(bn.transform(levelling(), H, H.at(ALL), offset=x)), VALUES, "m", ABC
    ),
    "add_velocities(epoch)": Call(
        lambda x: normals(bn.add_velocities(bn.stack([survey(), survey(200)]), epoch=x)), DAY
    ),
    "rename(labels)": Call(
        lambda x: bn.rename(levelling(), H, labels={"A": x}).group("h").labels, "Z"
    ),
    "remove(rows)": Call(lambda x: normals(bn.remove(levelling(), "l", rows=x)), [7, 2], blocks=12),
    "remove(rows) as a mask": Call(
        lambda x: normals(bn.remove(levelling(), "l", rows=x)), 4 * MASK
    ),
    "reweight(weights)": Call(lambda x: normals(bn.reweight(levelling(), {"l": x})), 2.0),
    "reweight(weights) of rows": Call(
        lambda x: normals(bn.reweight(levelling(), {"l": x})), 4 * FACTORS
    ),
    "stack(weights)": Call(
        lambda x: normals(bn.stack([survey(k) for k in ALL], weights=x, names=ABC)),
        FACTORS,
        labels=ABC,
    ),
    "reduce(memory_limit)": Call(
        lambda x: recovered(bn.reduce(levelling(), bn.Selection(index=0), memory_limit=x)),
        1e9,
        "byte",
    ),
    # Solving
    **options("solve", lambda **o: solved(bn.solve(levelling(), **o)), **SOLVING),
    **options(
        "Schedule.solve",
        lambda **o: solved(bn.analyze(levelling()).solve(levelling(), **o)),
        **SOLVING,
    ),
    **options("compare", one_of(compared, repeats=1), repeats=2, memory_limit=(1e9, "byte")),
    "SharedSolution.arc(index)": Call(
        lambda x: solved(bn.solve_arcs([survey, lambda: survey(1)], "auto").arc(x)), 1, blocks=2
    ),
    **options(
        "snoop",
        lambda **o: solved(bn.snoop(levelling(), **o).solution),
        threshold=2.5,
        sigma0=1.5,
        max_outliers=5,
    ),
    **options(
        "solve_robust",
        lambda **o: solved(bn.solve_robust(levelling(), **o).solution),
        threshold=2.0,
        sigma0=1.5,
        tolerance=0.125,
        max_iterations=99,
    ),
    **options(
        "estimate_variances",
        lambda **o: solved(bn.estimate_variances(levelling(), **o).solution),
        tolerance=0.125,
        max_iterations=99,
    ),
    **options("combine_solutions", combined, helmert=3, epoch=DAY, threshold=9.0),
    "combine_solutions(min_span)": Call(lambda x: combined(epoch=DAY, min_span=x), 0.002, "year"),
    # Solutions
    "Solution.cofactor(groups)": Call(lambda x: SOLUTION().cofactor((H, x)), *INDEX),
    "Solution.covariance(groups)": Call(lambda x: SOLUTION().covariance((H, x)), *INDEX),
    "Solution.cross_covariance(first)": Call(
        lambda x: SOLUTION().cross_covariance((H, x), (H, 0)), *INDEX
    ),
    "Solution.cross_covariance(second)": Call(
        lambda x: SOLUTION().cross_covariance((H, 0), (H, x)), *INDEX
    ),
    **options(
        "Solution.detectable_bias",
        lambda **o: SOLUTION().detectable_bias("l", **o),
        alpha=0.125,
        power=0.75,
    ),
    "Solution.global_test(alpha)": Call(lambda x: SOLUTION().global_test(x).upper, 0.125),
    **options(
        "error_ellipses",
        lambda **o: [*vars(bn.error_ellipses(bn.solve(survey()), **o)).values()],
        pairs=PAIRS,
        confidence=0.75,
    ),
    **options("plot_network", drawn, pairs=PAIRS, confidence=0.75, magnification=1e7),
    **options(
        "fix_integers",
        lambda **o: solved(bn.fix_integers(SOLUTION(), H, **{"cycle": 32.0} | o).solution),
        cycle=([32.0, 64.0, 48.0], "m", ABC),
        success_rate=0.75,
    ),
    **options(
        "integer_least_squares",
        one_of(
            lambda **o: bn.integer_least_squares(**o).norms,
            values=[0.4, 2.2, 1.1],
            covariance=MATRIX,
        ),
        values=VALUES,
        covariance=MATRIX,
        candidates=3,
        max_steps=999,
    ),
    # Orbits
    **options("orbit.simulate", simulated, **ARC, seed=3, cycle=(0.25, "m")),
    **options(
        "orbit.determine",
        determined,
        **ARC,
        antenna_offset=(VALUES, "m"),
        start=DAY,
        degree=30,
        max_iterations=9,
    ),
}

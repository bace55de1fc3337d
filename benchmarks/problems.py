"""The benchmark problems, each in two forms: ours, and the one that suits CHOLMOD best."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import blocknorm as bn
from benchmarks import graphs, nets, network
from benchmarks.design import Design, Normals, Rows, design, position_form, scalar_rows
from blocknorm.model.equations import system_of
from blocknorm.model.tiles import to_sparse

DATA = Path(os.environ.get("BLOCKNORM_DATA", Path(__file__).resolve().parents[2] / "shared/data"))
ORBIT_PLANS = ("rapid", "sweep pulse clock carry ambiguity; solve")


@dataclass(frozen=True)
class Problem:
    """Both builders start from arrays in memory, so either can be timed.

    Attributes
    ----------
    equations : callable
        Assembles our normal equations. Those of an orbit take `like`.
    normals : callable
        Forms the N and b that an expert would give a peer, with SciPy alone. Where there are
        observations, it starts from a weighted matrix A in compressed rows that is built already.
    unknowns : callable
        Puts a result of ours, such as `solution.__getitem__` or `solution.std`, in the order of
        the peer's unknowns.
    plans : tuple of str
        Plans written by hand, the most obvious first.
    """

    equations: Callable[..., bn.NormalEquations]
    normals: Callable[[], Normals]
    unknowns: Callable[[Callable[[str], np.ndarray]], np.ndarray]
    plans: tuple[str, ...]


def real_arrays() -> dict[str, np.ndarray]:
    with np.load(DATA / "grace-a/arc.npz") as arrays:
        return dict(arrays)


def real_day() -> Problem:
    """GRACE-A on 2007-03-21, with pulses every minute."""
    return arc(real_arrays())


def simulated(hours: float, *, pulse_minutes: float = 1, sampling: float = 30) -> Problem:
    return arc(
        bn.orbit.simulate(hours=hours, pulse_minutes=pulse_minutes, sampling=sampling).arrays
    )


def three_systems() -> Problem:
    """A day with three constellations, and so about 30 ambiguities open at a time.

    They are one constellation under three masks, so that their passes begin and end apart.
    """
    days = [bn.orbit.simulate(hours=24, mask=mask).arrays for mask in (3, 6, 9)]
    d, passes = dict(days[0]), np.cumsum([0, *(len(each["ambiguity_prn"]) for each in days)])
    for key in d:
        if key.startswith(("phase_", "code_", "ambiguity_")) and np.ndim(d[key]):
            shifts = passes if key == "phase_ambiguity" else 0 * passes
            d[key] = np.concatenate([each[key] + k for each, k in zip(days, shifts, strict=False)])
    return arc(d)


def arc(d: Mapping[str, np.ndarray]) -> Problem:
    """An orbit from its arrays. The peer's unknowns are positions, ambiguities and clocks."""
    ambiguities = 3 * (len(d["gain"]) + 2)
    clocks = ambiguities + len(d["ambiguity_prn"])

    def in_positions() -> Design:
        states, pulses = position_form(d["transition"], d["gain"])
        batches = []
        for kind in "phase", "code":
            interval = d[f"{kind}_interval"]
            partials = np.einsum("mi,mij->mj", d[f"{kind}_partial"], states[interval])
            terms = [(3 * interval, partials), (clocks + d[f"{kind}_clock"], 1.0)]
            if kind == "phase":
                terms.insert(1, (ambiguities + d["phase_ambiguity"], 1.0))
            batches.append(scalar_rows(d[f"{kind}_misclosure"], d[f"{kind}_sigma"], *terms))
        sigma, first = d["pulse_sigma"], 3 * np.arange(len(pulses))
        batches.append(Rows(d["pulse_prior_mean"] / sigma, [(first, pulses / sigma)]))
        return design(batches, clocks + len(d["clock_time"]))

    return Problem(
        bn.orbit.SimulatedArc(d, {}).equations, in_positions().normals, _positions, ORBIT_PLANS
    )


def formed_arc(neq: bn.NormalEquations) -> Problem:
    """An orbit of which only the normal equations are known; the peer's are transformed."""

    def in_positions() -> Normals:
        system, orbit = system_of(neq), neq.group("orbit")
        layout = system.layout
        width = 3 * (orbit.count + 1)
        names = "orbit", "pulse", "initial_state", "ambiguity", "clock"
        states, pulses = position_form(orbit.transition, orbit.gain)
        chain = sp.vstack([_banded(maps, width) for maps in (states, pulses, states[:1])])
        stored = layout.positions(map(layout.find, names))
        change = sp.block_diag([chain, sp.identity(len(stored) - chain.shape[0])], format="csc")
        N = to_sparse(layout, system.tiles).tocsc()[stored][:, stored]
        return sp.csc_matrix(change.T @ N @ change).sorted_indices(), change.T @ system.rhs[stored]

    return Problem(neq.copy, in_positions, _positions, ORBIT_PLANS)


def ladybug() -> Problem:
    """One Levenberg-Marquardt step of a bundle adjustment with 49 cameras and 7,776 points."""
    i, j, misclosure, by_camera, by_point = graphs.bundle(
        DATA / "graphs/problem-49-7776-pre.txt.gz"
    )
    damping = {}
    for name, index, partials in ("camera", i, by_camera), ("point", j, by_point):
        diagonal = np.zeros((index.max() + 1, partials.shape[2]))
        np.add.at(diagonal, index, np.sum(partials**2, axis=1))
        damping[name] = 1e-4 * diagonal

    def equations() -> bn.NormalEquations:
        camera, point = (bn.Group(n, count=len(w), size=w.shape[1]) for n, w in damping.items())
        neq = bn.NormalEquations(camera, point)
        neq.observe(misclosure, camera.at(i, by_camera), point.at(j, by_point))
        for name, weight in damping.items():
            neq.constrain(name, sigma=weight**-0.5)
        return neq

    def damped() -> Design:
        diagonal = _joined("camera", "point")(damping.get)
        terms = [(9 * i, by_camera), (damping["camera"].size + 3 * j, by_point)]
        return design([Rows(misclosure, terms)], len(diagonal))._replace(damping=diagonal)

    plans = "eliminate point; solve dense", "eliminate point; solve"
    return Problem(equations, damped().normals, _joined("camera", "point"), plans)


def pose_graph(file: str) -> Problem:
    """One Gauss-Newton step, with the first pose held."""
    i, j, misclosure, by_first, by_second, weight = graphs.pose_graph(DATA / "graphs" / file)
    count, size = int(max(i.max(), j.max())) + 1, misclosure.shape[1]

    def equations() -> bn.NormalEquations:
        pose = bn.Group("pose", count=count, size=size)
        neq = bn.NormalEquations(pose)
        neq.observe(misclosure, pose.at(i, by_first), pose.at(j, by_second), weight=weight)
        neq.observe(np.zeros((1, size)), pose.at(0), sigma=1e-3)
        return neq

    def weighted() -> Design:
        root = np.linalg.cholesky(weight).mT
        terms = [(size * i, root @ by_first), (size * j, root @ by_second)]
        held = Rows(np.zeros((1, size)), [(np.zeros(1, int), np.eye(size)[None] / 1e-3)])
        return design([Rows((root @ misclosure[..., None])[..., 0], terms), held], count * size)

    return Problem(
        equations, weighted().normals, _joined("pose"), ("solve", "eliminate pose; solve")
    )


def dense(n: int = 5000) -> Problem:
    """A full matrix. Here `normals` gives a NumPy array, for LAPACK."""
    random = np.random.default_rng(0)
    A, b = random.normal(size=(50, n)), random.normal(size=n)
    N = A.T @ A
    N[np.diag_indices(n)] += 50

    def equations() -> bn.NormalEquations:
        neq = bn.NormalEquations(bn.Group("x", count=n))
        neq.add_normals({("x", "x"): N}, {"x": b})
        return neq

    return Problem(equations, lambda: (N, b), _joined("x"), ("solve dense",))


class Walk(bn.Group):
    """The steps of a random walk."""

    kind = "walk"


def gnss_network(stations: int = 50, epochs: int = 288) -> Problem:
    """A day at 5 minutes. The peer's unknowns are the zenith delays in place of their steps."""
    d = network.simulate(stations, epochs)
    sigmas = {"phase": network.PHASE_SIGMA, "code": network.CODE_SIGMA}
    counts = {
        "coordinates": 3 * stations,
        "ambiguity": d["ambiguity"][-1] + 1,
        "station_clock": (stations - 1) * epochs,
        "satellite_clock": len(d["satellite_clock_time"]),
    }
    bounds = np.searchsorted(d["station"], np.arange(stations + 1))

    def equations() -> bn.NormalEquations:
        coordinates = bn.Group("coordinates", count=stations, size=3)
        ambiguity = bn.Ambiguity(count=counts["ambiguity"])
        receiver = bn.Clock("station_clock", times=np.repeat(d["times"], stations - 1))
        satellite = bn.Clock("satellite_clock", times=d["satellite_clock_time"])
        chains = [
            bn.Chain(
                f"troposphere_{s}",
                start=bn.Group(f"zenith_delay_{s}"),
                inputs=Walk(f"walk_{s}", times=d["times"][1:]),
                gain=np.ones((epochs - 1, 1, 1)),
            )
            for s in range(stations)
        ]
        neq = bn.NormalEquations(coordinates, ambiguity, receiver, satellite, *chains)
        for s, chain in enumerate(chains):
            own = slice(bounds[s], bounds[s + 1])
            terms = [
                coordinates.at(s, d["partial"][own]),
                chain.at(d["epoch"][own], d["mapping"][own]),
                satellite.at(d["satellite_clock"][own], -1.0),
                *([receiver.at(d["station_clock"][own])] if s else []),
            ]
            passes = ambiguity.at(d["ambiguity"][own])
            neq.observe(d["phase"][own], *terms, passes, sigma=sigmas["phase"], name="phase")
            neq.observe(d["code"][own], *terms, sigma=sigmas["code"], name="code")
            neq.constrain(chain.inputs, sigma=network.WALK_SIGMA)
        neq.constrain(coordinates, sigma=network.COORDINATE_SIGMA)
        return neq

    def in_states() -> Design:
        *starts, delays = np.cumsum([0, *counts.values()])
        first, batches = dict(zip(counts, starts, strict=True)), []
        for own in slice(bounds[1]), slice(bounds[1], None):
            terms = [
                (3 * d["station"][own], d["partial"][own]),
                (first["satellite_clock"] + d["satellite_clock"][own], -1.0),
                (delays + epochs * d["station"][own] + d["epoch"][own], d["mapping"][own, None]),
                *([(first["station_clock"] + d["station_clock"][own], 1.0)] if own.start else []),
            ]
            passes = first["ambiguity"] + d["ambiguity"][own], 1.0
            batches.append(scalar_rows(d["phase"][own], sigmas["phase"], *terms, passes))
            batches.append(scalar_rows(d["code"][own], sigmas["code"], *terms))
        steps = delays + np.arange(stations * epochs).reshape(stations, -1)[:, :-1].ravel()
        for columns, partials, sigma in (
            (steps, np.array([[-1.0, 1.0]]), network.WALK_SIGMA),
            (np.arange(3 * stations), 1.0, network.COORDINATE_SIGMA),
        ):
            batches.append(scalar_rows(np.zeros(len(columns)), sigma, (columns, partials)))
        return design(batches, delays + stations * epochs)

    plans = (
        "eliminate station_clock satellite_clock; sweep walk carry ambiguity; solve",
        "eliminate station_clock; sweep walk satellite_clock carry ambiguity; solve",
        "sweep walk station_clock satellite_clock carry ambiguity; solve",
    )
    unknowns = _joined(*counts, *(f"troposphere_{s}" for s in range(stations)))
    return Problem(equations, in_states().normals, unknowns, plans)


def differences(graph: Callable[[], np.ndarray], size: int = 1) -> Problem:
    """A measured difference of `size` components along each edge, with the first point held."""
    ends, random = graph(), np.random.default_rng(0)
    misclosure, sigma = (
        random.normal(size=(ends.shape[1], size)),
        random.uniform(1, 2, ends.shape[1]),
    )
    return _vectors(ends, misclosure, np.eye(size) / sigma[:, None, None] ** 2, np.zeros(1, int))


def czech_network() -> Problem:
    """The baselines of S-JTSK/05 with their full covariances, and its fixed stations held."""
    with np.load(DATA / "networks/sjtsk05.npz") as d:
        kept, apriori = ~d["rejected"], d["apriori"]
        ends = d["ends"][kept].T
        misclosure = d["vector"][kept] - (apriori[ends[1]] - apriori[ends[0]])
        weight, held = np.linalg.inv(d["covariance"][kept]), np.flatnonzero(d["fixed"])
    return _vectors(ends, misclosure, weight, held)


def _vectors(ends: np.ndarray, l: np.ndarray, weight: np.ndarray, held: np.ndarray) -> Problem:
    count, size, sigma = int(ends.max()) + 1, l.shape[1], 1e-5

    def equations() -> bn.NormalEquations:
        point = bn.Group("point", count=count, size=size)
        neq = bn.NormalEquations(point)
        neq.observe(l, point.at(ends[1]), point.at(ends[0], -1.0), weight=weight)
        neq.observe(np.zeros((len(held), size)), point.at(held), sigma=sigma)
        return neq

    root = np.linalg.cholesky(weight).mT
    rows = Rows((root @ l[..., None])[..., 0], [(size * ends[1], root), (size * ends[0], -root)])
    datum = Rows(np.zeros((len(held), size)), [(size * held, np.eye(size)[None] / sigma)])
    normals = design([rows, datum], count * size).normals
    return Problem(equations, normals, _joined("point"), ("solve", "solve by minimum_fill"))


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "day": real_day,
    "simulated-day": partial(simulated, 24),
    "ladybug": ladybug,
    "intel": partial(pose_graph, "intel.g2o.gz"),
    "city": partial(pose_graph, "city10000.g2o.gz"),
    "three-gnss": three_systems,
    "sphere": partial(pose_graph, "sphere2500.g2o.gz"),
    "dense": dense,
    "network": gnss_network,
    "czech": czech_network,
    "levelling": partial(differences, partial(nets.delaunay, 200_000)),
    "volume": partial(differences, partial(nets.lattice, 37, 37, 37)),
    "plane": partial(differences, partial(nets.delaunay, 60_000), 3),
    "1-day": partial(simulated, 24, sampling=10),
    "10-days": partial(simulated, 240, sampling=10),
}


def _joined(*names: str) -> Callable[..., np.ndarray]:
    return lambda of: np.concatenate([of(name) for name in names], axis=None)


def _positions(of: Callable[[str], np.ndarray]) -> np.ndarray:
    orbit = of("orbit")
    return np.concatenate([orbit[:, :3], orbit[-1, 3:], of("ambiguity"), of("clock")], axis=None)


def _banded(maps: np.ndarray, width: int) -> sp.coo_matrix:
    """Matrices one below the other, each three columns further right."""
    block, row, column = np.indices(maps.shape).reshape(3, -1)
    places = block * maps.shape[1] + row, 3 * block + column
    return sp.coo_matrix((maps.ravel(), places), shape=(len(maps) * maps.shape[1], width))

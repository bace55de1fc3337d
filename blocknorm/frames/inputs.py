"""One input of a combination: a solution for stations alone, and its weight matrix."""

from __future__ import annotations

import os
from collections.abc import Hashable
from dataclasses import dataclass
from typing import IO

import numpy as np

from blocknorm.arrays import Floats
from blocknorm.combine.parameter_edits import fix, set_apriori
from blocknorm.combine.reduction.reduction import reduce
from blocknorm.errors import BlocknormError, InputError, prefixed, warn
from blocknorm.factorization.semidefinite import any_solution
from blocknorm.files import PathLike, file_errors
from blocknorm.formats.dispatch import read
from blocknorm.frames import helmert
from blocknorm.frames.dates import dates_and_spans
from blocknorm.model import axes
from blocknorm.model.border_rows import exact_parts, with_dense_inside
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.facts import Role
from blocknorm.model.groups import Invented, invented_of
from blocknorm.model.sites import Site, short_name
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import to_sparse
from blocknorm.plan.plan import Plan
from blocknorm.plan.steps import Eliminate

Source = PathLike | NormalEquations
_NEAR = 10.0  # metres, within which an a priori position is taken seriously


@dataclass(eq=False)
class Input:
    name: str
    labels: tuple[str, ...]
    times: np.ndarray  # of the positions; NaT if unknown
    spans: np.ndarray  # of their data
    apriori: Floats
    positions: Floats
    kept: np.ndarray  # the stations that were not dropped
    rank: int
    free_sorts: set[str]  # what its equations left free of translation, rotation and scale
    free_motions: Floats  # what they still leave free, since no Helmert parameter takes it up
    constrained: bool
    has_velocities: bool
    merged_times: bool  # by ignore_times, which kept only the first
    store: IO[bytes]  # a series' matrices may not fit in memory
    offset: int

    @property
    def time(self) -> np.datetime64:
        return self.times[0] + (self.times - self.times[0]).mean()

    @property
    def identity(self) -> Hashable:
        """What another copy of it has too, in any order or spelling and rounded by any file."""
        millimetres = np.round(1e3 * self.positions, 1)
        order = np.lexsort((self.times, *millimetres.T))
        codes = sorted(short_name(Site.of(label).name).upper() for label in self.labels)
        return *codes, self.times[order].tobytes(), millimetres[order].tobytes()

    def weights(self) -> Floats:
        N = np.empty((self.positions.size,) * 2)
        self.store.seek(self.offset)
        self.store.readinto(N.data)  # type: ignore[attr-defined]
        return N

    def keep_weights(self, N: Floats) -> None:
        with file_errors("a temporary file", "write"):
            self.store.seek(self.offset)
            self.store.write(np.ascontiguousarray(N).data)

    def drop(self, station: int) -> None:
        """By pre-eliminating it, which keeps what the input tells about the others."""
        N, own = self.weights(), slice(3 * station, 3 * station + 3)
        N -= N[:, own] @ np.linalg.solve(N[own, own], N[own])
        N[own] = N[:, own] = 0
        self.keep_weights(N)
        self.kept[station], self.rank = False, self.rank - 3


def read_input(
    source: Source, name: str, parameters: int, store: IO[bytes], *, constraints: bool
) -> tuple[Input, NormalEquations]:
    """Also the equations as they came, for their descriptions."""
    neq = source if isinstance(source, NormalEquations) else read(source, freeing=not constraints)
    try:
        return _prepared(neq, name, parameters, store, constraints), neq
    except BlocknormError as error:
        raise prefixed(error, name) from None


def _prepared(
    neq: NormalEquations, name: str, parameters: int, store: IO[bytes], constraints: bool
) -> Input:
    whole = system_of(neq) if constraints else _without_datum(system_of(neq))
    system = _stations_alone(whole)
    station, N, b = system.layout.groups[0], _dense(system), system.rhs
    assert station.apriori is not None and station.labels is not None
    order = (3 * np.arange(station.count)[:, None] + axes.to_xyz(station).argmax(axis=1)).ravel()
    apriori = station.apriori.ravel()[order].reshape(-1, 3)
    if (np.diff(order) != 1).any():
        N, b = N[np.ix_(order, order)], b[order]
    G, diagonal = helmert.design(apriori), system.diagonal[order]
    if parameters and np.linalg.matrix_rank(G[:, :parameters], rtol=1e-9) < parameters:
        raise InputError(
            f"its {station.count} stations are too few for {parameters} Helmert parameters, or lie "
            "on a line"
        )

    def free(G: Floats) -> Floats:
        return helmert.free_motions(N, diagonal, G)

    constrained = system.facts.role is not Role.OBSERVATIONS
    if constrained or system.contributions[0].estimates is None or free(G).size:
        diagonal = helmert.without_tight_datum(N, diagonal, constrained=constrained)
    left, sorts = free(G), set()
    if singular := left.size:
        # In a small network, turning or scaling about the geocentre is nearly a translation.
        shifting = free(G[:, :3]).shape[1] == 3
        about = helmert.design(apriori - shifting * apriori.mean(axis=0))
        sorts = {
            s
            for s, at in helmert.SORTS.items()
            if free(about[:, at]).shape[1] == at.stop - at.start
        }
        if parameters:  # it gets the datum of its a priori positions, which they then take up
            Z = free(G[:, :parameters])
            N += np.median(diagonal) * Z @ Z.T
        left = free(G)
    (part, *more), rank = system.contributions, len(b)
    if part.estimates is not None and not (singular or more):
        x = (part.estimates.matrix(system.layout).T @ part.estimates.misclosure[:, 0])[order]
    else:
        x, rank = any_solution(N, b, diagonal)

    x, described = x.reshape(-1, 3), neq.metadata.get("sinex")
    times, spans = dates_and_spans(station, whole)
    found = Input(
        name=name,
        labels=station.labels,
        times=times,
        spans=spans,
        apriori=apriori + x * (np.abs(x) > _NEAR).any(axis=1, keepdims=True),
        positions=apriori + x,
        kept=np.ones(station.count, bool),
        rank=rank,
        free_sorts=sorts,
        free_motions=left,
        constrained=isinstance(described, dict) and "constraint_code" in described,
        has_velocities="velocity" in whole.layout.numbers,
        merged_times=Invented.TIMES
        in invented_of(whole.layout.groups[whole.layout.find("station")]),
        store=store,
        offset=store.seek(0, os.SEEK_END),
    )
    found.keep_weights(N)
    return found


def _without_datum(system: System) -> System:
    """Without the constraints that lie on stations alone."""

    def on_stations(each: Contribution) -> bool:
        groups = {g for t in each.tiles for g in (t.a, t.b)}
        groups |= {columns.group for columns in (each.rows.columns if each.rows else ())}
        return all("station" in system.layout.groups[g].kinds for g in groups)

    return system.rebuilt(c for c in system.contributions if not (c.constraint and on_stations(c)))


def _stations_alone(system: System) -> System:
    """With all else eliminated, and without stations that nothing touches."""
    neq, layout = equations_of(system), system.layout
    g = layout.find("station")
    station = layout.groups[g]
    axes.check_geocentric(station)
    if station.labels is None or station.apriori is None:
        raise InputError(f"{station.name!r} needs labels")
    if (missing := ~station.apriori.any(axis=1)).any():
        if (estimates := system.contributions[0].estimates) is None:
            raise InputError(f"{station.labels[missing.argmax()]} has no a priori position")
        x = (estimates.matrix(layout).T @ estimates.misclosure)[layout.span(g)].reshape(-1, 3)
        neq = set_apriori(neq, (station, missing), x[missing])
    if others := [
        each.name for h, each in enumerate(layout.groups) if h != g and h not in layout.chains
    ]:
        neq = reduce(neq, Plan(Eliminate(*others))).equations
    system = with_dense_inside(system_of(neq))
    if names := exact_parts(system):
        raise InputError(f"an input cannot keep the exact conditions of {names}")
    if (void := ~system.diagonal.reshape(-1, 3).any(axis=1)).all():
        raise InputError("nothing touches its stations")
    if void.any():
        warn(f"{station.labels[void.argmax()]} and {void.sum() - 1} more have no data in an input")
        system = system_of(fix(equations_of(system), (station.name, void)))
    return system


def _dense(system: System) -> Floats:
    n = system.layout.length
    whole, others = ([t for t in system.tiles if (t.height == n) == side] for side in (True, False))
    N = to_sparse(system.layout, others).toarray()
    for each in whole:
        N += each.values[0]
    return N

"""The adjustment of a frame. Input k observes its stations, each at its own time t, as

    y = X + (t - epoch) V + G h[k]

with its weight matrix N. The groups are `station`, `velocity` and `helmert`, and the plan
eliminates the last block by block. Internal constraints are exact conditions on it: over all
inputs, the sum of h is zero, and so is the sum of t h.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from blocknorm.adjust.constraints import constrain, constrain_linear, with_constraints
from blocknorm.adjust.datum import datum_rows, motions_of
from blocknorm.adjust.variance_components import Shares
from blocknorm.arguments.units import YEAR
from blocknorm.arrays import Floats, Ints
from blocknorm.combine.reduction.reduction import reduce
from blocknorm.errors import MemoryLimitError, warn
from blocknorm.formats.sinex.site_lines import epochs_line
from blocknorm.formats.sinex.sites import EPOCHS
from blocknorm.frames import helmert
from blocknorm.frames.datum import Datum, Target
from blocknorm.frames.inputs import Input
from blocknorm.frames.linear_motion import add_weights, propagate
from blocknorm.frames.segments import Segments
from blocknorm.frames.tied_velocities import moving_velocities, with_all_velocities
from blocknorm.memory import allowed_bytes
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.geodetic_groups import Stations, Velocities
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.metadata import with_edits
from blocknorm.model.parameter_map import subset
from blocknorm.model.sites import Site
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles, diagonal_tiles, mirror_lower, tiles_of
from blocknorm.printing import in_units
from blocknorm.solution.fit import Fit
from blocknorm.solution.schedule import solve
from blocknorm.solution.solution import Solution, fit_of

LOOSE = 0.1  # m/y, on a velocity that is seen too briefly
AGREEING = 1e-3  # a sigma0 that is only the rounding of the files
_MATRICES = 6  # of the frame's size, and of an input's, that are held at once


class Observed(NamedTuple):
    """One input as observation equations."""

    N: Floats
    x: Ints  # the places of its coordinates among the positions, and among the velocities
    v: Ints
    t: Floats  # years since the epoch
    G: Floats
    l: Floats


class Adjustment:
    """`solve` may be called again, with other factors or after stations were dropped."""

    def __init__(
        self,
        inputs: Sequence[Input],
        segments: Segments,
        parameters: int,
        epoch: np.datetime64 | None,
        min_span: float | None,
        datum: Datum,
        described: dict[str, Any],
    ) -> None:
        self.inputs, self.segments = inputs, segments
        self.parameters, self.epoch = parameters, epoch
        self._n = 3 * segments.count  # coordinates of positions, and of distinct velocities
        self._m = 0 if epoch is None else 3 * (int(segments.velocity.max()) + 1)
        self._check_memory()
        self.names = [f"input {k} ({each.name})" for k, each in enumerate(inputs)]
        self._min_span, self._described = min_span, described
        own = [sort for sort, at in helmert.SORTS.items() if at.stop <= parameters]
        free = [s for s in helmert.SORTS if s not in own and all(s in i.free_sorts for i in inputs)]
        tied = (datum.sorts or own + free or helmert.SORTS) if datum else ()
        self._datum = datum._replace(sorts=(*tied, *free))
        self._targets: list[Target] = []
        self._internal = [sort for sort in own if sort not in tied]
        if forced := [sort for sort in tied if sort not in own + free]:
            warn(
                f"the inputs determine the {' and '.join(forced)} themselves, so minimum "
                "constraints on that can bend the frame: give them more Helmert parameters"
            )

    def solve(self, factors: Mapping[str, float]) -> Solution:
        self._Q: list[Floats] | None = None
        vars(self).update(solution=None, _reduction=None)  # two might not fit in memory
        self.weights = np.array([1 / factors[name] for name in self.names])
        self._shown = self._empty_frame()
        neq = self._constrained(self._normal_equations())
        reduction = reduce(neq, "eliminate helmert") if self.parameters else None
        solution = solve(reduction.equations if reduction else neq)
        self._x = np.nan_to_num(fit_of(solution).x)
        self._h = (
            reduction.recover(solution)["helmert"] if reduction else np.zeros((len(self.inputs), 0))
        )
        self._reduction, self.solution = reduction, solution
        return solution

    def shares(self, factors: Mapping[str, float]) -> tuple[Solution, Shares, Shares]:
        """For variance components."""
        solution, squares, redundancy = self.solve(factors), {}, {}
        for k, (N, Q, v) in enumerate(self.fits()):
            vpv = float(v @ N @ v)
            squares[self.names[k]] = vpv * (vpv > AGREEING**2 * self.weights[k])
            redundancy[self.names[k]] = self.redundancy(k, N, Q)
        return solution, squares, redundancy

    def redundancy(self, k: int, N: Floats, Q: Floats) -> float:
        return self.inputs[k].rank - self.parameters - float(np.vdot(N, Q))

    def fits(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """For each input, its weights with h eliminated, A Q A', and its residuals."""
        if self._Q is None:
            self._Q = self._cofactors()
        xx, xv, vv = self._Q
        for k, each in enumerate(self.inputs):
            N, x, v, t, G, l = self._observed(k)
            NG, own = N @ G, np.empty(N.shape)
            N -= NG @ np.linalg.solve(G.T @ NG, NG.T)
            N *= self.weights[k]
            propagate(x, v, t, xx, xv, vv, own)
            residuals, Z = self._x[x] + G @ self._h[k] - l, each.free_motions
            if len(v):
                residuals += t * self._x[self._n + v]
            yield N, own, residuals - Z @ (Z.T @ residuals)

    def results(self, vpv: float) -> tuple[Solution, Floats, Floats]:
        """The frame, and the Helmert parameters with their standard deviations.

        The inputs' v'Pv comes from their residuals, since in l'Pl it would cancel.
        """
        fit, short = fit_of(self.solution), np.unique(self.segments.velocity[self.short()])
        vpv += float(np.sum((self._x[self._n :].reshape(-1, 3)[short] / LOOSE) ** 2))
        statistics = replace(fit.statistics, reduced=vpv, rounding=0.0)
        if agreeing := statistics.sigma0 < AGREEING:
            warn("the inputs agree but for rounding, so standard deviations are scaled by 1")
        fit = replace(fit, statistics=statistics, apriori_sigma=1.0 if agreeing else None)
        if self._targets:
            corrections = self._x[: self._n].reshape(-1, 3)
            self._datum.warn_of_misfits(self._targets[0], corrections, self.segments.labels)
        self._Q = None
        std = self._helmert_std(fit)
        self._reduction = None
        if self.epoch is not None:
            fit = with_all_velocities(fit, self._shown, self.segments.leader)
        return Solution(fit), self._h, std

    def short(self) -> Ints:
        """The segments whose velocity is seen too briefly."""
        if self.epoch is None:
            return np.empty(0, np.int64)
        whole = np.ptp(self.segments.times).astype(float) / YEAR
        limit = min(0.5, whole / 4) if self._min_span is None else self._min_span
        return np.flatnonzero(self.segments.velocity_spans() < max(limit, 1e-9))

    def _cofactors(self) -> list[Floats]:
        """Between positions, between positions and velocities, and between velocities."""
        fit, n, lengths = fit_of(self.solution), self._n, (self._n, self._m)
        whole = {} if self._m else {(0, 1): np.zeros((n, 0)), (1, 1): np.zeros((0, 0))}
        for each in fit.inverse.cofactor_tiles():
            if (each.height, each.width) == (lengths[each.a], lengths[each.b]):
                whole[each.a, each.b] = each.values[0]
        if whole.keys() == {(0, 0), (0, 1), (1, 1)}:
            return [whole[pair] for pair in sorted(whole)]
        Q = fit.joint_cofactors(np.arange(sum(lengths)))  # the reduction has left N in blocks
        return [np.ascontiguousarray(each) for each in (Q[:n, :n], Q[:n, n:], Q[n:, n:])]

    def _helmert_std(self, frame: Fit) -> Floats:
        if self._reduction is None:
            return self._h
        whole = self._reduction.recover(Solution(frame))
        if self._h.size > self._n + self._m:
            return whole.std("helmert")
        at = self._n + self._m + np.arange(self._h.size)  # so few cost less than all variances
        variances = fit_of(whole).inverse.elements(at, at).clip(0)
        return frame.sigma * np.sqrt(variances).reshape(self._h.shape)

    def _check_memory(self) -> None:
        largest = max(each.positions.size for each in self.inputs)
        unknowns, sides = self._n + self._m, len(self.inputs) * (self.parameters + 1)
        needed = 8.0 * _MATRICES * (unknowns * (unknowns + sides) + largest**2)
        allowed = allowed_bytes(needed)
        if needed > allowed:
            raise MemoryLimitError(
                f"a frame of {self._n // 3} positions and {self._m // 3} velocities needs about "
                f"{in_units(needed, 'B')}, but only {in_units(allowed, 'B')} are free: combine "
                "fewer stations, or a shorter series with fewer breaks"
            )

    def _observed(self, k: int) -> Observed:
        each, segment = self.inputs[k], self.segments.of_input[k]
        t, apriori = np.zeros(len(segment)), self.segments.apriori[segment]
        velocity = segment[:0]
        if self.epoch is not None:
            t = (each.times - self.epoch).astype(float) / YEAR
            velocity = self.segments.velocity[segment]
        x, v = ((3 * blocks[:, None] + np.arange(3)).ravel() for blocks in (segment, velocity))
        G, l = helmert.design(apriori)[:, : self.parameters], (each.positions - apriori).ravel()
        return Observed(each.weights(), x, v, np.repeat(t, 3), G, l)

    def _empty_frame(self) -> System:
        """With a velocity for each position, as users see it."""
        segments = self.segments
        times = segments.mean_times() if self.epoch is None else np.full(segments.count, self.epoch)
        blocks: dict[str, Any] = {"labels": segments.labels, "components": [*"xyz"]}
        blocks["times"] = None if np.isnat(segments.times).any() else times
        groups: list[Group] = [Stations(apriori=segments.apriori, units="m", **blocks)]
        if self.epoch is not None:
            groups.append(Velocities(apriori=0.0, units="m/y", **blocks))
        # Other programs expect a station's velocity to follow its position.
        order = np.arange(len(groups) * self._n).reshape(len(groups), -1, 3).transpose(1, 0, 2)
        return with_edits(System.of(Layout(groups), [], order.ravel()), self._metadata())

    def _normal_equations(self) -> NormalEquations:
        n, m, h, count = self._n, self._m, self.parameters, len(self.inputs)
        xx, xv, vv = np.zeros((n, n)), np.zeros((n, m)), np.zeros((m, m))
        # For each input, A'N and G'N times its G and its l.
        sides, own = np.zeros((count, h + 1, n + m)), np.zeros((count, h, h + 1))
        for k, weight in enumerate(self.weights):
            N, x, v, t, G, l = self._observed(k)
            N *= weight
            add_weights(N, x, v, t, xx, xv, vv)
            product = N @ np.column_stack([G, l])
            own[k] = G.T @ product
            np.add.at(sides[k].T, x, product)
            np.add.at(sides[k].T, n + v, (product * t[:, None])[: len(v)])
        H, inputs = (own[:, :, :h] + own[:, :, :h].mT) / 2, np.arange(count)
        layout = self._layout()
        tiles = [tiles_of(layout, 0, 0, mirror_lower(xx))]
        if m:
            tiles += [tiles_of(layout, 0, 1, xv), tiles_of(layout, 1, 1, mirror_lower(vv))]
        if h:
            last = len(layout.groups) - 1
            tiles.append(diagonal_tiles(last, H))
            for g in range(last):
                values = sides[:, :h, layout.span(g)].copy()
                tiles.append(Tiles(last, g, inputs, 0 * inputs, values))
        b = np.append(sides[:, h].sum(axis=0), own[:, :, h])
        diagonal = np.r_[xx.diagonal(), vv.diagonal(), H.diagonal(axis1=1, axis2=2).ravel()]
        rank = sum(each.rank for each in self.inputs)
        total = Contribution("inputs", tuple(tiles), np.arange(len(b)), b, diagonal, None, rank)
        merging = moving_velocities(self._shown.layout, layout, self.segments.velocity)
        system = merging.system(self._with_datum()).plus(total)
        return equations_of(system, self._metadata())

    def _layout(self) -> Layout:
        """What is adjusted: each velocity once, and the Helmert parameters."""
        groups, segments, h = [*self._shown.layout.groups], self.segments, self.parameters
        if self._m:
            groups[1] = subset(groups[1], segments.leader == np.arange(segments.count))[0]
        if h:
            groups.append(Group("helmert", count=len(self.inputs), size=h, units=helmert.UNITS[:h]))
        return Layout(groups)

    def _with_datum(self) -> System:
        """The empty frame with its minimum constraints."""
        system, segments, datum = self._shown, self.segments, self._datum
        if not datum.sorts:
            return system
        usable = np.bincount(segments.of_entry, segments.kept(), segments.count) > 0
        usable[self.short()] = False
        layout, batches = system.layout, []
        self._targets = datum.targets(system, usable, segments.pieces)
        for g, blocks, mean in self._targets:
            motions = motions_of(layout.groups[g], datum.sigmas)
            batches.append(datum_rows(layout, g, blocks, motions, mean))
        return system_of(with_constraints(equations_of(system), batches, "datum"))

    def _constrained(self, neq: NormalEquations) -> NormalEquations:
        if self._internal:
            own = sp.eye_array(self.parameters, format="csr")
            A = sp.vstack(
                [
                    sp.kron(self._internal_sums(s), own[helmert.SORTS[s]], "csr")
                    for s in self._internal
                ]
            )
            term = neq.group("helmert").design(A)
            neq = constrain_linear(neq, np.zeros(A.shape[0]), term, sigma=0, name="internal")
        short = np.unique(self.segments.velocity[self.short()])
        if len(short):
            neq = constrain(neq, ("velocity", short), sigma=LOOSE, name="short spans")
        return neq

    def _internal_sums(self, sort: str) -> Floats:
        """Factors for the inputs. One that leaves this sort free has no say, unless all do."""
        members = np.array([sort not in each.free_sorts for each in self.inputs])
        members |= not members.any()
        if self.epoch is None:
            return 1.0 * members[None]
        t = np.array([each.time - self.epoch for each in self.inputs]).astype(float) / YEAR
        spread = members | (np.ptp(t[members]) == 0)
        return np.array([members, (t - t[spread].mean()) * spread][: 1 + bool(np.ptp(t))], float)

    def _metadata(self) -> dict[str, Any]:
        """The inputs' descriptions, with the span of each segment's data."""
        segments, technique = self.segments, self._described["header"]["technique"]
        sites: dict[str, Any] = {}
        for name, each in self._described["sites"].items():
            sites.setdefault(segments.names.get(name, name), dict(each))
        for label, span in zip(segments.labels, segments.data_spans(), strict=True):
            name, point, number = Site.of(label)
            line = epochs_line(name[:4], point, number, technique, [*span[~np.isnat(span)]])
            sites.setdefault(name, {}).setdefault(EPOCHS, {})[label] = [line]
        return {"sinex": self._described | {"sites": sites, "constraint_code": 1}}

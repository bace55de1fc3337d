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

from blocknorm.adjust.constraints import constrain, constrain_linear
from blocknorm.adjust.variance_components import Shares
from blocknorm.arguments.units import YEAR
from blocknorm.combine.reduction.reduction import reduce
from blocknorm.compiled.jit import Floats, Ints
from blocknorm.errors import warn
from blocknorm.formats.sinex.grouping import site_of
from blocknorm.formats.sinex.site_lines import epochs_line
from blocknorm.formats.sinex.sites import EPOCHS
from blocknorm.frames import helmert
from blocknorm.frames.datum import Datum
from blocknorm.frames.inputs import Input
from blocknorm.frames.linear_motion import add_half, propagate
from blocknorm.frames.segments import Segments
from blocknorm.model.equations import NormalEquations, equations_of, system_of
from blocknorm.model.geodetic_groups import Stations, Velocities
from blocknorm.model.groups import Group
from blocknorm.model.layout import Layout
from blocknorm.model.system import Contribution, System
from blocknorm.model.tiles import Tiles, diagonal_tiles
from blocknorm.model.tiling import cut_dense
from blocknorm.solution.schedule import solve
from blocknorm.solution.solution import Solution, fit_of

LOOSE = 0.1  # m/y, on a velocity that is seen too briefly
AGREEING = 1e-3  # a sigma0 that is only the rounding of the files


class Observed(NamedTuple):
    """One input as observation equations."""

    N: Floats
    place: Ints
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
        self.inputs, self.segments, self.parameters, self.epoch = (
            inputs,
            segments,
            parameters,
            epoch,
        )
        self.names = [f"input {k} ({each.name})" for k, each in enumerate(inputs)]
        self._min_span, self._described = min_span, described
        own = [sort for sort, at in helmert.SORTS.items() if at.stop <= parameters]
        free = [s for s in helmert.SORTS if s not in own and all(s in i.free_sorts for i in inputs)]
        tied = (datum.sorts or own + free or helmert.SORTS) if datum else ()
        self._datum = datum._replace(sorts=(*tied, *free))
        self._internal = [sort for sort in own if sort not in tied]
        if forced := [sort for sort in tied if sort not in own + free]:
            warn(
                f"the inputs determine the {' and '.join(forced)} themselves, so minimum "
                "constraints on that can bend the frame: give them more Helmert parameters"
            )

    def solve(self, factors: Mapping[str, float]) -> Solution:
        self._Q: Floats | None = None
        self.weights = np.array([1 / factors[name] for name in self.names])
        neq = self._constrained(self._normal_equations())
        reduction = reduce(neq, "eliminate helmert") if self.parameters else None
        solution = solve(reduction.equations if reduction else neq)
        self._x = np.zeros((2, 3 * self.segments.count))
        self._x[: len(solution.groups)] = [solution[group].ravel() for group in solution.groups]
        self._h = (
            reduction.recover(solution)["helmert"] if reduction else np.zeros((len(self.inputs), 0))
        )
        self._x = np.nan_to_num(self._x)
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
        n, parts = 3 * self.segments.count, len(self.solution.groups)
        if self._Q is None:
            Q = np.nan_to_num(self.solution.cofactor(), copy=False).reshape(parts, n, parts, n)
            self._Q = np.ascontiguousarray(Q.transpose(1, 3, 0, 2)).reshape(n, n, -1)
        for k in range(len(self.inputs)):
            N, place, t, G, l = self._observed(k)
            NG, own = N @ G, np.empty(N.shape)
            N -= NG @ np.linalg.solve(G.T @ NG, NG.T)
            N *= self.weights[k]
            propagate(self._Q, place, t, own)
            v, Z = (
                self._x[0, place] + t * self._x[1, place] + G @ self._h[k] - l,
                self.inputs[k].free_motions,
            )
            yield N, own, v - Z @ (Z.T @ v)

    def results(self, vpv: float) -> tuple[Solution, Floats, Floats]:
        """The frame, and the Helmert parameters with their standard deviations.

        The inputs' v'Pv comes from their residuals, since in l'Pl it would cancel.
        """
        fit, short = fit_of(self.solution), np.unique(self.segments.leader[self.short()])
        vpv += float(np.sum((self._x[1].reshape(-1, 3)[short] / LOOSE) ** 2))
        statistics = replace(fit.statistics, reduced=vpv, rounding=0.0)
        if agreeing := statistics.sigma0 < AGREEING:
            warn("the inputs agree but for rounding, so standard deviations are scaled by 1")
        frame = Solution(
            replace(fit, statistics=statistics, apriori_sigma=1.0 if agreeing else None)
        )
        std = self._reduction.recover(frame).std("helmert") if self._reduction else self._h
        return frame, self._h, std

    def short(self) -> Ints:
        """The segments whose velocity is seen too briefly."""
        if self.epoch is None:
            return np.empty(0, np.int64)
        whole = np.ptp(self.segments.times).astype(float) / YEAR
        limit = min(0.5, whole / 4) if self._min_span is None else self._min_span
        return np.flatnonzero(self.segments.velocity_spans() < max(limit, 1e-9))

    def _observed(self, k: int) -> Observed:
        each, segment = self.inputs[k], self.segments.of_input[k]
        t, apriori = np.zeros(len(segment)), self.segments.apriori[segment]
        if self.epoch is not None:
            t = (each.times - self.epoch).astype(float) / YEAR
        place, G = (3 * segment[:, None] + np.arange(3)).ravel(), helmert.design(apriori)
        l = (each.positions - apriori).ravel()
        return Observed(each.weights(), place, np.repeat(t, 3), G[:, : self.parameters], l)

    def _groups(self) -> list[Group]:
        segments, h = self.segments, self.parameters
        times = segments.mean_times() if self.epoch is None else np.full(segments.count, self.epoch)
        blocks: dict[str, Any] = {"labels": segments.labels, "components": [*"xyz"]}
        blocks["times"] = None if np.isnat(segments.times).any() else times
        groups: list[Group] = [Stations(apriori=segments.apriori, units="m", **blocks)]
        if self.epoch is not None:
            groups.append(Velocities(apriori=0.0, units="m/y", **blocks))
        if h:
            groups.append(Group("helmert", count=len(self.inputs), size=h, units=helmert.UNITS[:h]))
        return groups

    def _normal_equations(self) -> NormalEquations:
        groups, n, h, count = (
            self._groups(),
            3 * self.segments.count,
            self.parameters,
            len(self.inputs),
        )
        parts = len(groups) - bool(h)
        sums, own = np.zeros((n, n, parts**2)), np.zeros((count, h, h + 1))
        sides = np.zeros((parts, count, h + 1, n))  # for each input, N A times its G and its l
        for k, weight in enumerate(self.weights):
            N, place, t, G, l = self._observed(k)
            add_half(N, weight, place, t, sums)
            product = weight * (N @ np.column_stack([G, l]))
            own[k] = G.T @ product
            for part in range(parts):
                np.add.at(sides[part, k].T, place, product * t[:, None] ** part)
        N = sums.reshape(n, n, parts, parts).transpose(2, 0, 3, 1).reshape(parts * n, -1)
        N += N.T
        tiles, blocks = cut_dense(Layout(groups[:parts]), N), np.arange(count)
        H = (own[:, :, :h] + own[:, :, :h].mT) / 2
        if h:
            tiles.append(diagonal_tiles(parts, H))
            tiles += [
                Tiles(parts, g, blocks, 0 * blocks, sides[g, :, :h].copy()) for g in range(parts)
            ]
        b = np.append(sides[:, :, h].sum(axis=1), own[:, :, h])
        diagonal = np.append(N.diagonal(), H.diagonal(axis1=1, axis2=2))
        rank = sum(each.rank for each in self.inputs)
        total = Contribution("inputs", tuple(tiles), np.arange(len(b)), b, diagonal, None, rank)
        # Other programs expect a station's velocity to follow its position.
        order = np.arange(parts * n).reshape(parts, -1, 3).transpose(1, 0, 2)
        neq = equations_of(
            System.of(Layout(groups), [total], np.append(order, np.arange(parts * n, len(b))))
        )
        neq.metadata = {"sinex": self._descriptions()}
        return equations_of(system_of(neq), neq.metadata)

    def _constrained(self, neq: NormalEquations) -> NormalEquations:
        segments, short = self.segments, self.short()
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
        if self._datum.sorts:
            neq = self._datum.added_to(neq, [segments.labels[k] for k in short])
        later = np.flatnonzero(segments.leader != np.arange(segments.count))
        if self.epoch is not None and len(later):
            velocity = neq.group("velocity")
            terms = velocity.at(later), velocity.at(segments.leader[later], -1.0)
            neq = constrain_linear(
                neq, np.zeros((len(later), 3)), *terms, sigma=0, name="velocity ties"
            )
        if len(short):
            neq = constrain(
                neq,
                ("velocity", np.unique(segments.leader[short])),
                sigma=LOOSE,
                name="short spans",
            )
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

    def _descriptions(self) -> dict[str, Any]:
        """Those of the inputs, with the span of each segment's data."""
        technique = self._described["header"]["technique"]
        sites = {code: dict(each) for code, each in self._described["sites"].items()}
        for label, span in zip(self.segments.labels, self.segments.data_spans(), strict=True):
            code, point, number = site_of(label)
            line = epochs_line(code[:4], point, number, technique, [*span[~np.isnat(span)]])
            sites.setdefault(code, {}).setdefault(EPOCHS, {})[label] = [line]
        return self._described | {"sites": sites, "constraint_code": 1}

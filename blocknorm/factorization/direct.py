"""A system factored by a tape."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import numpy as np

from blocknorm.analysis import cost
from blocknorm.analysis.auto import choose
from blocknorm.analysis.tape import Tape, make_tape
from blocknorm.arrays import Floats, Ints
from blocknorm.compiled.threads import blas_in_one_thread
from blocknorm.compiled.vector import NO_WEIGHTS, inner
from blocknorm.engine.backends import (
    Breakdown,
    Factor,
    Noise,
    factor_remainder,
    failure_as_breakdown,
)
from blocknorm.engine.driver import Elimination, eliminate
from blocknorm.engine.link_substitution import FOR_RANK
from blocknorm.engine.remainder import Remainder
from blocknorm.errors import InputError, PrecisionError
from blocknorm.factorization.information import (
    has_no_zero,
    information_diagonal,
    link_information,
    positive,
    probe_noise,
)
from blocknorm.factorization.inverse import Inverse
from blocknorm.factorization.orthogonal_basis import OrthogonalBasis
from blocknorm.factorization.sparse_form import SparseForm
from blocknorm.factorization.tolerances import SLIGHT
from blocknorm.model.arithmetic import EPS
from blocknorm.model.chain import links_of
from blocknorm.model.expansion import Expansion
from blocknorm.model.layout import Layout
from blocknorm.model.links import invert_links
from blocknorm.model.local_basis import LocalBasis
from blocknorm.model.local_unknowns import LocalUnknowns
from blocknorm.model.system import System
from blocknorm.model.tiles import Tiles, diagonal_tiles

_MANY = 4  # right-hand sides, from which they are quicker side by side


class Pivoting(Enum):
    """Ways to pivot in the links of a chain, each slower and safer than the one before."""

    STATIC = auto()  # with the pivots that the chain chose for its links
    SCALED = auto()  # with pivots chosen against the information in these equations
    ORTHOGONAL = auto()  # and in an orthogonal basis


class Change(Protocol):
    """From the stored variables of some chains to others, and back."""

    @property
    def chains(self) -> Sequence[int]: ...

    def pull(self, B: Floats) -> None: ...

    def push(self, X: Floats) -> None: ...

    def lift(self, cofactors: Sequence[Floats], variances: Floats) -> list[Floats]: ...


class _Local(NamedTuple):
    unknowns: LocalUnknowns
    basis: LocalBasis
    chains: Sequence[int]

    def pull(self, B: Floats) -> None:
        self.basis.multiply(self.unknowns.layout, B.T, transposed=True)

    def push(self, X: Floats) -> None:
        self.basis.multiply(self.unknowns.layout, X.T, transposed=False)

    def lift(self, cofactors: Sequence[Floats], variances: Floats) -> list[Floats]:
        return self.unknowns.lift(self.basis, cofactors, variances)


class FixedRemainder(Factor):
    """Stands in for the factor of a remainder that is fixed at zero, or of none."""

    size = 0

    def solve(self, B: Floats) -> Floats:
        return np.zeros(B.shape)

    def draw(self, noise: Noise) -> Floats:
        return noise.white(0)

    def cost(self) -> tuple[int, float]:
        return 0, 0.0


class Probed(NamedTuple):
    """The solution, the growth of rounding errors in it, and vectors for which N X' = B'."""

    x: Floats
    growth: float
    X: Floats
    B: Floats


@dataclass(eq=False)
class DirectFactor(Inverse):
    """N, factored with a 1 on the diagonal of untouched variables, which so come out as 0."""

    system: System
    tape: Tape
    pivoting: Pivoting
    elimination: Elimination
    rest: Factor  # of what the tape leaves
    remainder: Remainder | None  # that itself, if the tape is partial
    changes: list[Change]  # from the stored variables to the engine's
    untouched: np.ndarray
    information: Floats  # on the engine's variables
    # Once it has been probed: the solution, and the growth of rounding errors.
    x: Floats | None = None
    growth: float = math.inf

    def __post_init__(self) -> None:
        stages = self.tape.stages
        self.shared = self.tape.remaining if stages.partial else self.shared
        self.chains = [*stages.swept, *stages.opened, *stages.sparse]  # whose links it follows
        self._diagonal: Floats | None = None  # of the selected inverse, once that has been made

    @property
    def direct(self) -> DirectFactor:  # type: ignore[override]
        return self

    @property
    def loss(self) -> float:
        """The largest factor by which cancellation shrank a diagonal element, along a chain."""
        if self.remainder is None or not self.tape.local:
            return self.elimination.loss
        # A start that remains has the weight of its manoeuvre to rest, which must cancel.
        layout, left = self.system.layout, self.tape.remaining
        starts = layout.positions(layout.chains[c].start for c in self.tape.stages.local)
        own = np.isin(left, starts)
        if not self.information[left[own]].all():  # to exactly nothing, which rounding prevents
            return 1 / EPS
        kept = (self.remainder.diagonal[own] / self.information[left[own]]).min(initial=1.0)
        return max(self.elimination.loss, 1 / max(float(kept), EPS))

    def pivots(self) -> Floats:
        """D in N = L D L', for each variable that has one; else NaN."""
        pivots = np.full(len(self.information), np.nan)
        pivots[self.tape.variables] = 1 / self.elimination.reciprocals
        pivots[self.tape.remaining] = self.rest.pivots()
        return pivots

    def solve(self, B: Floats) -> Floats:
        if B.shape[1] >= _MANY and not self.chains:
            X, left = np.array(B, float, order="C"), self.tape.remaining
            self.elimination.forward_columns(X)
            X[left] = self.rest.solve(X[left])
            self.elimination.backward_columns(X)
            return X
        X = self._pulled(B)
        self.elimination.solve(X, self.rest)
        return self._pushed(X)

    def variances_of(self, B: Floats) -> Floats:
        """They are z'D z after the forward pass, and that of what remains."""
        if B.shape[1] < _MANY or self.chains:
            return super().variances_of(B)
        X, left, pivots = np.array(B, float, order="C"), self.tape.remaining, np.zeros(len(B))
        self.elimination.forward_columns(X)
        pivots[self.tape.variables] = 1 / self.elimination.reciprocals
        own = np.einsum("i,ij,ij->j", pivots, X, X)
        return own + np.einsum("ij,ij->j", X[left], self.rest.solve(X[left]))

    def solve_at(self, at: Ints, W: Floats) -> Floats:
        """For right-hand sides that are zero but at some variables."""
        B = np.zeros((len(self.information), W.shape[1]))
        B[at] = W
        return self.solve(B) if B.size else B

    def forms(self, at: Ints, W: Floats) -> Floats:
        """W'Q W for such."""
        if self.chains:
            return W.T @ self.solve_at(at, W)[at]
        with blas_in_one_thread():  # its idle threads would spin, and hinder ours afterwards
            return self.elimination.forms(at, W, self.rest, len(self.information))

    def draw(self, noise: Noise) -> Floats:
        remaining = self.rest.draw(noise)
        return super().draw(noise) if remaining is None else self.draw_given(noise, remaining)

    def draw_given(self, noise: Noise, remaining: Floats) -> Floats:
        """Samples of all variables, from those of what remains: inv(L') z / sqrt(D)."""
        elimination, variables = self.elimination, self.tape.variables
        X = np.zeros((remaining.shape[1], len(self.information)))
        X[:, variables] = noise.white(len(variables)).T * np.sqrt(elimination.reciprocals)
        elimination.backward(X, remaining.T)
        return self._pushed(X)

    def log_determinant(self) -> float:
        if len(self.shared):
            raise InputError(
                "a recovered solution has no determinant of its own: ask the joint solution for "
                "that of the reduced equations"
            )
        factor, system = self, self.system
        if self.tape.local or self.tape.stages.sparse or np.isnan(self.rest.pivots()).any():
            tape = choose(system.layout, system.pattern, local=False)[1]
            factor = best_factor(system, tape)
        return factor.log_eliminated() + math.fsum(np.log(factor.rest.pivots()))

    def log_eliminated(self) -> float:
        """The share of the tape's pivots. A link's map M has multiplied it by det(M) squared."""
        logs = -math.fsum(np.log(self.elimination.reciprocals))
        for c, maps in zip(self.tape.stages.swept, self.elimination.links, strict=True):
            logs -= 2 * math.fsum(np.linalg.slogdet(maps[0, : self.system.layout.counts[c]])[1])
        return logs

    def reduce(self, B: Floats) -> Floats:
        """The right-hand sides of what remains."""
        if not B.size:
            return np.zeros((len(self.tape.remaining), B.shape[1]))
        return self.elimination.forward(self._pulled(B)).T

    def recover(self, B: Floats, remaining: Floats) -> Floats:
        """The whole solutions, from those of what remains."""
        X = self._pulled(B)
        self.elimination.forward(X)
        self.elimination.backward(X, remaining.T)
        return self._pushed(X)

    def solve_and_probe(self) -> Probed:
        """A factorisation that succeeds does not prove full rank.

        So a random right-hand side goes along, and the smallest eigenvalue of the scaled matrix
        shows in how much it is amplified.
        """
        layout, growth = self.system.layout, 1.0
        B = np.empty((2, layout.length))
        B[0], probe = self.system.rhs, np.sqrt(self.information, out=B[1])
        probe *= probe_noise(layout.length)
        for change in self.changes:  # on the unknowns alone, it is the same in most variables
            for c in change.chains:
                probe[layout.span(c)] = 0
        B = B if self.rest.probe_rank else B[:1]
        X = self._pulled(B.T)
        if self.tape.local and self.rest.probe_rank:  # local unknowns have a condition of their own
            X = np.vstack([X, probe])
        foreign = not isinstance(self.tape.stages.backend, str | None)
        with failure_as_breakdown() if foreign else nullcontext():
            self.elimination.solve(X, self.rest)
            if self.rest.probe_rank:
                y, X = X[-1], X[:2]
                energy, length = inner(probe, y, NO_WEIGHTS), inner(y, y, self.information)
                growth = 1.0 if length == 0 else length / energy if energy else np.inf
                growth = max(growth, self.rest.growth()) if growth > 0 else growth
        if np.count_nonzero(self.untouched):
            self._check_untouched(X)
        x = self._pushed(X)[:, 0]
        if not (
            0 < growth < np.inf and (math.isfinite(inner(x, x, NO_WEIGHTS)) or np.isfinite(x).all())
        ):
            raise Breakdown
        if self.remainder is not None:
            X, B = self._with_remainder(self.remainder, X, B)
        self.x, self.growth = x, float(max(growth, self.loss))
        return Probed(x, self.growth, X, B)

    def variances(self) -> Floats:
        if self._diagonal is None:
            return self.selected(on_tiles=False)[0]
        return self._diagonal.copy()

    def cofactor_tiles(self) -> list[Tiles]:
        cofactors = self.selected(on_tiles=True)[1]
        numbers = self.system.summed.numbers
        return [
            t._replace(values=cofactors[k]) for t, k in zip(self.system.tiles, numbers, strict=True)
        ]

    def cofactor_blocks(self) -> list[Floats]:
        groups, first = range(len(self.system.layout.groups)), len(self.system.pattern)
        twin = run_tape(self.system, self.tape, self.pivoting, blocks=groups, rest=self.rest)
        return twin.selected(on_tiles=True)[1][first:]

    def bytes_held(self) -> int:
        """That of a sparse backend is not known, and not counted."""
        tape, n = self.tape, len(self.tape.remaining)
        dense = tape.stages.backend in ("auto", "dense")
        return 8 * (tape.factor + dense * n * n + 6 * len(self.information))

    def inverse_bytes(self, *, on_tiles: bool, blocks: bool = False) -> int:
        needed = cost.inverse_bytes(self.tape, on_tiles or bool(self.changes))
        if blocks:  # they take a tape and a factor of their own
            needed += cost.peak_bytes(self.tape, None, self.system.pattern, backend=False)
            needed += sum(16 * each.count * each.size**2 for each in self.system.layout.groups)
        return needed

    def _with_remainder(self, remainder: Remainder, X: Floats, B: Floats) -> tuple[Floats, Floats]:
        """What remains was held at zero, against its reduced right-hand side. It moves too."""
        left, information = self.tape.remaining, self.information[self.tape.remaining]
        B[:, left] = 0
        B[:, left] = -self.reduce(B.T).T
        move = probe_noise(len(left)) / np.sqrt(np.where(information > 0, information, np.inf))
        force = np.zeros((1, X.shape[1]))
        follows = self.recover(force.T, move[:, None]).T
        force[0, left] = remainder.times(move)
        return np.vstack([X, follows]), np.vstack([B, force])

    def _check_untouched(self, X: Floats) -> None:
        """With a zero diagonal, the rest of the row and the right-hand side must be zero too."""
        layout, stray = self.system.layout, self.untouched & (np.abs(X) > 0).any(axis=0)
        stray[layout.positions(layout.chained)] = False
        if stray.any():
            raise InputError(
                f"{layout.describe(int(np.argmax(stray)))} has a zero diagonal but is not free of "
                "the equations: N is not positive semi-definite, or the units make it underflow"
            )

    def selected(self, *, on_tiles: bool) -> tuple[Floats, list[Floats]]:
        """The selected inverse: its diagonal, and if asked, its tiles."""
        on_tiles = on_tiles or bool(self.changes)
        variances, cofactors = self.elimination.inverse(
            self.rest, len(self.information), on_tiles=on_tiles
        )
        for change in reversed(self.changes):
            cofactors = change.lift(cofactors, variances)
        self._diagonal = variances.copy()
        return variances, cofactors

    def _pulled(self, B: Floats) -> Floats:
        X = np.array(B.T, float, order="C")
        for change in self.changes:
            change.pull(X.T)
        return X

    def _pushed(self, X: Floats) -> Floats:
        for change in reversed(self.changes):
            change.push(X.T)
        return X.T


def run_tape(
    system: System,
    tape: Tape,
    pivoting: Pivoting,
    *,
    blocks: Sequence[int] = (),
    damping: Floats | None = None,
    rest: Factor | None = None,
) -> DirectFactor:
    """Factor, with no check. `damping` adds that share of its information to each diagonal.

    The selected inverse will have the diagonal `blocks` of these groups, whether or not N has tiles
    there. `rest` is the factor of what the tape leaves, if that is at hand already.
    """
    tape, basis = _with_local_basis(system, tape)
    layout, stages, tiles = system.layout, tape.stages, system.summed.tiles
    information = information_diagonal(system)
    all_touched = has_no_zero(information)
    untouched = np.zeros(layout.length, bool) if all_touched else system.untouched()
    # The engine gives the variances of the variables it sees; others need their tiles.
    blocked = [*blocks, *(stages.swept if pivoting is Pivoting.ORTHOGONAL else ())]
    if blocked:
        shapes = {g: (layout.counts[g], layout.sizes[g], layout.sizes[g]) for g in blocked}
        tiles = tiles + [diagonal_tiles(g, np.zeros(shape)) for g, shape in shapes.items()]
        tape = make_tape(stages, [each.pattern() for each in tiles], like=tape)

    changes: list[Change] = []
    links: list[Any] = [links_of(layout.chain(c)).inverses for c in stages.swept]
    if pivoting is not Pivoting.STATIC or stages.opened:
        with np.errstate(over="ignore", invalid="ignore"):  # an overflow ends as a breakdown
            if pivoting is not Pivoting.STATIC:
                tiles, links = _pivoted_anew(layout, tape, pivoting, tiles, information, changes)
            tiles = _opened(layout, tape, basis, tiles, information, changes)
    for c, maps in zip(stages.swept, links, strict=True):
        if maps is None:
            link = np.argmin(np.linalg.matrix_rank(layout.links(c)))
            raise Breakdown(layout.offsets[c] + int(link) * layout.sizes[c])
    shift = NO_WEIGHTS if all_touched else _ones_for(untouched, layout, tape)
    if damping is not None:
        metric = np.where(information > 0, information, 1.0)  # a new basis has no units
        metric = metric if changes else positive(layout, information)
        shift = damping * metric + (shift if len(shift) else 0)

    done, remainder = eliminate(tape, [each.values for each in tiles], links, information, shift)
    if remainder is not None:
        left = tape.remaining
        information[left] = np.maximum(information[left], remainder.diagonal)
        if links:
            information[left] = np.maximum(information[left], done.unreduced[FOR_RANK, left])
    if not all_touched:
        information[untouched] = 0
    rest, kept = rest or _factor_of(remainder, layout, tape), remainder if stages.partial else None
    return DirectFactor(system, tape, pivoting, done, rest, kept, changes, untouched, information)


def best_factor(system: System, tape: Tape) -> DirectFactor:
    """Of equations that are known to be regular, with the pivots that lose least at the links."""
    found = []
    for pivoting in Pivoting:
        with suppress(Breakdown):
            found.append(run_tape(system, tape, pivoting))
        if found and found[-1].loss < SLIGHT:
            break
    if not found:
        raise PrecisionError("the equations lose every digit under any plan but their own")
    return min(found, key=lambda each: each.loss)


def _pivoted_anew(
    layout: Layout,
    tape: Tape,
    pivoting: Pivoting,
    tiles: list[Tiles],
    information: Floats,
    changes: list[Change],
) -> tuple[list[Tiles], list[Any]]:
    """The tiles and the inverted links. It adds to the changes, and transforms the information."""
    links = []
    for c in tape.stages.swept:
        G = layout.links(c)
        if pivoting is Pivoting.ORTHOGONAL:
            turned = OrthogonalBasis(layout, c, tiles, information)
            changes.append(turned)
            tiles, G = turned.apply(), turned.links
            turned.transform_diagonal(information)
        links.append(invert_links(G, link_information(layout, c, G, information)))
    return tiles, links


def _opened(
    layout: Layout,
    tape: Tape,
    basis: LocalBasis | None,
    tiles: list[Tiles],
    information: Floats,
    changes: list[Change],
) -> list[Tiles]:
    """Likewise, the tiles in local unknowns and of expanded chains."""
    if tape.local is not None and basis is not None:
        changes.append(_Local(tape.local, basis, tape.stages.local))
        tiles = tape.local.applied(basis, tiles)
        squares = basis._replace(values=basis.values**2)
        squares.multiply(layout, information[None], transposed=True)
    for c in tape.stages.expanded:
        expansion = Expansion(layout, c, tiles)
        changes.append(expansion)
        tiles, diagonal = expansion.expanded()
        information += diagonal
        information[layout.span(c)] = 0
    return tiles


def _ones_for(untouched: np.ndarray, layout: Layout, tape: Tape) -> Floats:
    shift = untouched.astype(float)
    for c in layout.chains:
        shift[layout.span(c)] = 0
    if tape.stages.partial:
        shift[tape.remaining] = 0
    return shift if shift.any() else NO_WEIGHTS


def _factor_of(remainder: Remainder | None, layout: Layout, tape: Tape) -> Factor:
    if remainder is None or tape.stages.partial:
        return FixedRemainder()
    if tape.stages.sparse:
        return SparseForm(layout, tape, remainder)
    return factor_remainder(remainder, tape.stages.backend)


def _with_local_basis(system: System, tape: Tape) -> tuple[Tape, LocalBasis | None]:
    """A tape serves chains with other matrices too, as long as their manoeuvres are as short."""
    if tape.local is None or system.layout is tape.stages.layout:
        return tape, tape.local.basis if tape.local else None
    stages = tape.stages.with_links_of(system.layout)
    if stages.local != tape.stages.local:
        raise Breakdown
    basis = stages.local_basis()
    if basis is None or not np.array_equal(basis.terms, tape.local.basis.terms):
        tape = make_tape(stages, system.pattern)
    return tape, basis

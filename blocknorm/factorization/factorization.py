"""A system factored by a tape: the operator inv(N) on the stored variables."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from enum import Enum, auto

import numpy as np

from blocknorm.analysis import cost
from blocknorm.analysis.tape import Tape, make_tape
from blocknorm.compiled.jit import Floats
from blocknorm.compiled.vector import NO_WEIGHTS, inner
from blocknorm.engine.backends import Breakdown, Factor, factor_remainder, failure_as_breakdown
from blocknorm.engine.driver import eliminate
from blocknorm.engine.link_substitution import FOR_RANK
from blocknorm.engine.remainder import Remainder
from blocknorm.errors import InputError
from blocknorm.factorization.information import information_diagonal, link_information, probe_noise
from blocknorm.factorization.orthogonal_basis import OrthogonalBasis
from blocknorm.factorization.sparse_form import SparseForm
from blocknorm.model.chain import links_of
from blocknorm.model.expansion import Expansion
from blocknorm.model.links import invert_links
from blocknorm.model.system import System
from blocknorm.model.tiles import Tiles, diagonal_tiles

_PROBES = 4


class Pivoting(Enum):
    """Ways to pivot in the links of a chain, each slower and safer than the one before."""

    STATIC = auto()  # with the pivots that the chain chose for its links
    SCALED = auto()  # with pivots chosen against the information in these equations
    ORTHOGONAL = auto()  # and in an orthogonal basis


class FixedRemainder(Factor):
    """Stands in for the factor of a remainder that is fixed at zero."""

    def solve(self, B: Floats) -> Floats:
        return np.zeros(B.shape)


class Factorization:
    """N + diag(shift), factored; the shift is 1 on untouched variables, which so come out as 0.

    Parameters
    ----------
    pivoting : Pivoting
        How the chains are swept.
    blocks : sequence of int
        Groups whose diagonal blocks `inverse` must give, whether or not N has tiles there.
    damping : array
        Also shift by this share of each variable's information.
    rest : Factor
        The factor of what the tape leaves, if that is at hand already.
    """

    def __init__(
        self,
        system: System,
        tape: Tape,
        *,
        pivoting: Pivoting = Pivoting.STATIC,
        blocks: Sequence[int] = (),
        damping: Floats | None = None,
        rest: Factor | None = None,
    ) -> None:
        layout, stages = system.layout, tape.stages
        self.system, self.tape, self.pivoting = system, tape, pivoting
        orthogonal = pivoting is Pivoting.ORTHOGONAL
        self.untouched, information = system.untouched(), information_diagonal(system)
        # The engine gives the variances of the variables it sees; others need their tiles.
        retaped = [*blocks, *(stages.swept if orthogonal else ())]
        self.blocked = list(dict.fromkeys([*retaped, *stages.expanded]))
        shapes = {g: (layout.counts[g], layout.sizes[g], layout.sizes[g]) for g in self.blocked}
        tiles = system.tiles + [diagonal_tiles(g, np.zeros(shape)) for g, shape in shapes.items()]
        if retaped:
            tape = make_tape(stages, [each.pattern() for each in tiles], like=tape)

        self._changes: list[Expansion | OrthogonalBasis] = []
        links = []
        with np.errstate(over="ignore", invalid="ignore"):  # an overflow ends as a breakdown
            for c in stages.swept:
                G, maps = links_of(layout.chain(c))
                if orthogonal:
                    self._changes.append(basis := OrthogonalBasis(layout, c, tiles, information))
                    tiles, G = basis.apply(), basis.links
                    basis.transform_diagonal(information)
                if pivoting is not Pivoting.STATIC:
                    maps = invert_links(G, link_information(layout, c, G, information))
                if maps is None:
                    link = np.argmin(np.linalg.matrix_rank(G))
                    raise Breakdown(layout.offsets[c] + int(link) * layout.sizes[c])
                links.append(maps)
            for c in stages.expanded:
                self._changes.append(expansion := Expansion(layout, c, tiles))
                tiles, diagonal = expansion.expanded()
                information += diagonal
                information[layout.span(c)] = 0
        shift = self.untouched.astype(float)
        for c in layout.chains:
            shift[layout.span(c)] = 0
        if stages.partial:
            shift[tape.remaining] = 0
        if damping is not None:
            shift += damping * np.where(information > 0, information, 1.0)

        values = [each.values for each in tiles]
        self._elimination, remainder = eliminate(tape, values, links, information, shift)
        left = tape.remaining
        unreduced = np.maximum(remainder.diagonal, self._elimination.unreduced[FOR_RANK, left])
        information[left] = np.maximum(information[left], unreduced)
        information[self.untouched] = 0
        self.information, self.loss = information, self._elimination.loss
        self.remainder: Remainder | None = remainder if stages.partial else None
        if rest is None and not stages.partial:
            if stages.sparse:
                rest = SparseForm(layout, tape, remainder)
            else:
                rest = factor_remainder(remainder, stages.backend)
        self.rest = FixedRemainder() if rest is None else rest

    def completed(self, rest: Factor) -> Factorization:
        """A partial factorisation, with `rest` to solve for what remains."""
        whole = copy.copy(self)
        whole.rest, whole.remainder = rest, None
        return whole

    def solve(self, B: Floats) -> Floats:
        """inv(N) B, for B of shape (stored variables, r). The result obeys the chains."""
        X = self._pulled(B)
        self._elimination.solve(X, self.rest)
        return self._pushed(X)

    def solve_and_probe(self) -> tuple[Floats, float]:
        """The solution, and an estimate of the factor by which rounding errors grow in it.

        A factorisation that succeeds does not prove full rank. So a random right-hand side goes
        along, and the smallest eigenvalue of the scaled matrix shows in how much it is amplified.
        """
        probed, growth = self.rest.probe_rank, 1.0
        X, probe = self._pulled(self.system.rhs[:, None], spare=probed), np.sqrt(self.information)
        probe *= probe_noise(len(probe))
        X[1:] = probe
        foreign = not isinstance(self.tape.stages.backend, str | None)
        with failure_as_breakdown() if foreign else nullcontext():
            self._elimination.solve(X, self.rest)
            if probed:
                energy, length = inner(probe, X[1], NO_WEIGHTS), inner(X[1], X[1], self.information)
                growth = 1.0 if length == 0 else length / energy if energy else np.inf
                growth = max(growth, self.rest.growth()) if growth > 0 else growth
        if self.untouched.any():
            self._check_untouched(X)
        x = self._pushed(X[:1])[:, 0]
        if not (0 < growth < np.inf and np.isfinite(x).all()):
            raise Breakdown
        return x, float(max(growth, self.loss))

    def reduce(self, b: Floats) -> tuple[Floats, Floats]:
        """The right-hand side of what remains, and the state from which `recover` goes on."""
        X = self._pulled(b[:, None])
        return self._elimination.forward(X)[0], X

    def reduce_columns(self, B: Floats) -> Floats:
        """The same for the columns of B, as rows and without the state."""
        return (
            self._elimination.forward(self._pulled(B))
            if B.size
            else np.zeros((B.shape[1], len(self.tape.remaining)))
        )

    def handed_on(self) -> Floats:
        """For each variable that remains, the size of the eliminated terms in its diagonal.

        When it moves by 1, the eliminated variables follow by some t. The rounding errors of
        their rows then reach it as the sum of information t**2, which random signs estimate.
        """
        length = len(self.information)
        signs = np.sign(probe_noise(_PROBES * length)).reshape(_PROBES, length)
        X = signs * np.sqrt(self.information)
        X[:, self.tape.remaining] = 0
        return np.square(self._elimination.forward(X)).sum(axis=0) / _PROBES

    def recover(self, state: Floats, remaining: Floats) -> Floats:
        """The whole solution, from that of what remains."""
        X = state.copy()
        self._elimination.backward(X, remaining[None])
        return self._pushed(X)[:, 0]

    def variances(self) -> Floats:
        """The diagonal of inv(N), by selected inversion."""
        layout = self.system.layout
        variances, cofactors = self.inverse(on_tiles=bool(self.blocked))
        for g, Q in zip(self.blocked[::-1], cofactors[::-1], strict=False):
            variances[layout.span(g)] = np.diagonal(Q, axis1=1, axis2=2).ravel()
        return variances

    def cofactor_tiles(self) -> list[Tiles]:
        """inv(N) on the tiles of N."""
        cofactors = self.inverse(on_tiles=True)[1]
        return [t._replace(values=Q) for t, Q in zip(self.system.tiles, cofactors, strict=False)]

    def cofactor_blocks(self) -> list[Floats]:
        """For each group, the diagonal blocks of inv(N)."""
        groups, first = range(len(self.system.layout.groups)), len(self.system.tiles)
        twin = Factorization(
            self.system, self.tape, pivoting=self.pivoting, blocks=groups, rest=self.rest
        )
        return twin.inverse(on_tiles=True)[1][first:]

    def bytes_held(self) -> int:
        """Of the factor. That of a sparse backend is not known, and not counted."""
        tape, n = self.tape, len(self.tape.remaining)
        dense = tape.stages.backend in ("auto", "dense")
        return 8 * (tape.factor + dense * n * n + 6 * len(self.information))

    def inverse_bytes(self, *, on_tiles: bool, blocks: bool = False) -> int:
        """What the selected inverse needs beside the factor."""
        needed = cost.inverse_bytes(self.tape, on_tiles or bool(self.blocked))
        if blocks:  # they take a tape and a factor of their own
            needed += cost.peak_bytes(self.tape, None, self.system.tiles, backend=False)
            needed += sum(16 * each.count * each.size**2 for each in self.system.layout.groups)
        return needed

    def _check_untouched(self, X: Floats) -> None:
        """With a zero diagonal, the rest of the row and the right-hand side must be zero too."""
        layout, stray = self.system.layout, self.untouched & (np.abs(X) > 0).any(axis=0)
        stray[layout.positions(layout.chained)] = False
        if stray.any():
            raise InputError(
                f"{layout.describe(int(np.argmax(stray)))} has a zero diagonal but is not free of "
                "the equations: N is not positive semi-definite, or the units make it underflow"
            )

    def inverse(self, *, on_tiles: bool) -> tuple[Floats, list[Floats]]:
        variances, cofactors = self._elimination.inverse(self.rest, on_tiles=on_tiles)
        for change in reversed(self._changes):
            cofactors = change.lift(cofactors)
        return variances, cofactors

    def _pulled(self, B: Floats, spare: int = 0) -> Floats:
        X = np.empty((B.shape[1] + spare, len(B)))
        given = X[: B.shape[1]].T
        given[...] = B
        for change in self._changes:
            change.pull(given)
        return X

    def _pushed(self, X: Floats) -> Floats:
        for change in reversed(self._changes):
            change.push(X.T)
        return X.T

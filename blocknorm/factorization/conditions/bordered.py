"""Factoring a system with a border. With the multipliers m, its equations are

    N x + C'm = b        C x - S m = c

where S is the covariance of the rows, and zero for exact ones. N may be singular, so the plan
factors K = N + E E', in which the columns of E pin a few parameters. With W = [C' E], the rest is
of low rank:

    Q = inv(K) + Y diag(signs) Y'        Y = inv(K) W J

The first columns of J bring in the rows, and take from Q. The others release the pins, and add to
it. Pins also serve a problem that is too ill-conditioned for N: once its few weak directions are
pinned, K is harmless, and the observation rows tell to full precision what releasing them adds.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from blocknorm.analysis.same_structure import same_tiles
from blocknorm.analysis.tape import Tape, make_tape
from blocknorm.compiled.jit import Floats
from blocknorm.errors import PrecisionError, SingularError, prefixed
from blocknorm.factorization import rank_defect
from blocknorm.factorization.conditions.conditioned import BorderFit, Conditioned
from blocknorm.factorization.conditions.preparation import Prepared, largest_columns
from blocknorm.factorization.rank_defect import Directions, singular_error, weak_directions
from blocknorm.factorization.refinement import refined
from blocknorm.factorization.trust import (
    DOUBT,
    Attempt,
    believed,
    best_attempt,
    check_digits,
    held_fixed,
)
from blocknorm.model.tiles import multiply

_WEAK, _WEAK_IF_REFINED = 1e-11, 1e-8  # x'N x / x'D x, below which a direction is pinned
_NULL_IF_REFINED = 1e-25
_FEW = 32  # columns: extended precision has no BLAS
_CERTAIN = 1e-13  # an eigenvalue of the rows' scaled covariance, in a reduction


class Bordered:
    """Vectors are those of the substitution, y, unless they are called x.

    On a partial tape, what remains is held at zero. The combinations of rows that then have no
    freedom left are the columns of `passed`: they are exact conditions on what remains.
    """

    def __init__(self, prepared: Prepared, tape: Tape, *, refine: bool = False) -> None:
        self.prepared, self.functions, self._refine = prepared, prepared.functions, refine
        self._rows = [each.rows for each in prepared.inside.contributions if each.rows is not None]
        self._has_rows = len(self._rows) == len(prepared.inside.contributions)
        (self.inner, y, self.growth), pins = self._pinned(tape)
        if tape.stages.expanded:
            y = refined(self.inner, y, None)
        self._pins, at, k = pins, np.flatnonzero(pins), len(self.functions.mean)
        self._E = sp.csc_array(
            (np.sqrt(pins[at]), at, np.arange(len(at) + 1)), (len(pins), len(at))
        )
        self.W = sp.hstack([self.functions.C.T, self._E], format="csc")
        self.values = np.append(self.functions.mean, np.zeros(len(at)))
        Z = self.inner.solve(self.W.toarray()) if self.W.shape[1] else np.zeros((len(pins), 0))

        J, passed = self._rows_in(Z[:, :k])
        self.J, self.passed = (np.vstack([M, np.zeros((len(at), M.shape[1]))]) for M in (J, passed))
        self.Y, self.signs = (J.T @ Z.T[:k]).T, -np.ones(J.shape[1])
        if len(at):
            self._release(Z[:, k:])
        check_digits(self.growth if self.growth > self._checked else 1.0)

        self.pinned_solution = y
        shares = self.signs * (self.J.T @ (self.W.T @ y - self.values))
        self.y, self.multipliers = y + self.Y @ shares, -self.J[:k] @ shares
        if not tape.stages.partial and (refine or self.growth > 1e8):
            self._improve()

    @property
    def x(self) -> Floats:
        return self.prepared.substitution.T @ self.y + self.prepared.substitution.offset

    def residuals(self, multipliers: Floats) -> Floats:
        """Of the weighted rows of the border."""
        _, _, root, design, offset, _ = self.functions
        return design @ (root @ (root.T @ multipliers)) + offset

    def attempt(self) -> Attempt:
        substitution, G = self.prepared.substitution, np.diag(self.signs)
        Y = substitution.T @ self.Y if len(substitution.used) else self.Y
        whole = Conditioned(self.prepared.system, self.inner, substitution, Y, G)
        whole.border = self.fits(self.multipliers, G)
        return Attempt(whole, self.x, self.growth)  # type: ignore[arg-type]

    def fits(self, multipliers: Floats, G: Floats) -> dict[int, BorderFit]:
        """By the number of the contribution. The multipliers have the covariance -J G J'."""
        prepared, (_, mean, root, design, _, _) = self.prepared, self.functions
        weighted, basis = prepared.rows.picked(np.flatnonzero(~prepared.rows.exact)), design @ root
        v, moved, found = self.residuals(multipliers), basis @ (root.T @ self.J[: len(mean)]), {}
        for k in np.unique(weighted.part).tolist():
            own, rows = weighted.part == k, prepared.system.contributions[k].rows
            assert rows is not None
            mask = np.zeros(rows.misclosure.shape, bool)
            mask.flat[weighted.row[own]] = True
            R = np.eye(len(v[own])) - basis[own] @ basis[own].T - moved[own] @ G @ moved[own].T
            found[k] = BorderFit(mask, v[own], R)
        return found

    def _pinned(self, tape: Tape) -> tuple[Attempt, Floats]:
        """K, with more pins while it is in doubt. A reduction takes no more than it must."""
        prepared, fixed = self.prepared, held_fixed(tape)
        pins = prepared.first_pins(for_rows=not tape.stages.partial)
        pins[fixed] = 0
        most = np.count_nonzero(pins) + len(self.functions.mean) + rank_defect.MOST
        for tries in range(8, -1, -1):
            system = prepared.pinned(pins)
            own = tape
            if not same_tiles(prepared.inner.tiles, system.tiles):
                own = make_tape(tape.stages, [each.pattern() for each in system.tiles], like=tape)
            best, failure = best_attempt(system, own)
            if (best and best.growth < DOUBT) or not tries or np.count_nonzero(pins) >= most:
                break
            weak = weak_directions(system, fixed, _WEAK_IF_REFINED if self._refine else _WEAK)
            if weak.indefinite or not weak.Y.size:
                break
            at = largest_columns(weak.Y.T)
            pins[at] += weak.root[at, 0] ** 2
            prepared.check_memory(len(self.functions.mean) + np.count_nonzero(pins))
        try:
            attempt = believed(system, own, best, failure)
        except SingularError as error:
            if self._refine and np.count_nonzero(pins) >= most:
                prefixed(
                    error,
                    f"refine copes with {rank_defect.MOST} weak combinations, and beyond those",
                )
            raise
        self._checked = attempt.growth
        return attempt, pins

    def _rows_in(self, Z: Floats) -> tuple[Floats, Floats]:
        """J with J J' = inv(S + C inv(K) C'), and the null space of that matrix."""
        C, _, root, *_ = self.functions
        M = C @ Z + root @ root.T
        scale = np.where(M.diagonal() > 0, M.diagonal(), 1.0)[:, None] ** -0.5
        values, vectors = np.linalg.eigh(scale * M * scale.T)
        free = values > (_CERTAIN if self.inner.tape.stages.partial else 0)
        if not (free.all() or self.inner.tape.stages.partial):
            raise PrecisionError("the conditions nearly repeat each other, so every digit is lost")
        self.growth = max(self.growth, 1 / values[free].min(initial=1))
        return scale * vectors[:, free] / np.sqrt(values[free]), scale * vectors[:, ~free]

    def _release(self, Z: Floats) -> None:
        """With Z = Q E for the pinned Q, and P = I - E'Z, releasing adds Z inv(P) Z'."""
        k, p = len(self.functions.mean), Z.shape[1]
        shares = self._E.T @ self.Y
        held, turn = np.linalg.eigh(self._E.T @ Z - shares @ shares.T)
        Z, J = Z @ turn, (np.eye(k + p, p, -k) - self.J @ shares.T) @ turn
        Z -= self.Y @ (shares.T @ turn)
        information = np.maximum(self.inner.information, self._pins)
        root = np.sqrt(np.where(information > 0, information, 1.0))[:, None]
        moving = held > 1e-8  # the others are pins on what the conditions have fixed
        V = Z if moving.all() else Z[:, moving]
        weakest, where = self._weakest(V, root, np.diag((held * (1 - held))[moving]))
        doubtful = weakest.min(initial=1) < 1 / DOUBT
        if doubtful and self._has_rows:
            F, signs = self._from_rows(Z, J, self._E @ turn, moving, root)
        else:
            if doubtful:
                self._refuse(weakest, V @ where, root, rank_defect.NULL_FROM_NORMALS)
            self.growth = max(self.growth, 1 / weakest.min(initial=1))
            F, signs = np.diag((1 - held) ** -0.5), np.ones(p)
        self.Y, self.J = np.vstack([self.Y.T, F.T @ Z.T]).T, np.hstack([self.J, J @ F])
        self.signs = np.append(self.signs, signs)

    def _from_rows(
        self, Z: Floats, J: Floats, E: Floats, moving: np.ndarray, root: Floats
    ) -> tuple[Floats, Floats]:
        """F and signs with inv(P) = F diag(signs) F'.

        P has cancelled, but Z'N Z = P (I - P) has not.
        So inv(P) = inv(Z'N Z) - inv(E'Z). Z and J are improved in place.
        """
        k, S = len(self.functions.mean), self.functions.root
        for _ in range(2):
            gradient = E - self._times_N(Z) - self._E @ (self._E.T @ Z) + self.functions.C.T @ J[:k]
            step, multipliers = self._solve(gradient, -self.functions.C @ Z - S @ (S.T @ J[:k]))
            Z += step
            J[:k] -= multipliers
        basis = _orthonormalizing(root * Z[:, moving])
        V, R = Z[:, moving] @ basis, S.T @ J[:k, moving] @ basis
        X = self._precise(self.prepared.substitution.T @ V)
        for rows in self._rows:
            R = np.linalg.qr(np.vstack([R, rows.multiply(self.prepared.system.layout, X)]))[1]
        _, roots, turn = np.linalg.svd(
            np.vstack([R, np.zeros((V.shape[1],) * 2)]), full_matrices=False
        )
        limit = _NULL_IF_REFINED if self._refine else rank_defect.NULL_FROM_ROWS
        self._refuse(roots**2, V @ turn.T, root, limit)
        self.growth = max(self.growth, roots[-1] ** (-1 if self._refine else -2))
        held = scipy.linalg.cholesky((E.T @ Z)[moving][:, moving])
        F = np.eye(len(moving))[:, moving] @ np.hstack(
            [basis @ turn.T / roots, np.linalg.inv(held)]
        )
        signs = np.repeat([1.0, -1.0, 1.0], [len(roots), len(roots), len(moving) - len(roots)])
        return np.hstack([F, np.eye(len(moving))[:, ~moving]]), signs

    @staticmethod
    def _weakest(Z: Floats, root: Floats, energy: Floats) -> tuple[Floats, Floats]:
        """The stationary values of x'N x / x'D x in the span of Z, and their combinations."""
        basis = _orthonormalizing(root * Z)
        values, vectors = np.linalg.eigh(basis.T @ energy @ basis)
        return values, basis @ vectors

    def _refuse(self, energies: Floats, V: Floats, root: Floats, limit: float) -> None:
        if (null := energies < limit).any():
            found = Directions(root * (self.prepared.substitution.T @ V[:, null]), root)
            refinable = self._has_rows and not self._refine
            raise singular_error(self.prepared.system.layout, found, refinable=refinable)

    def _improve(self) -> None:
        """Iterative refinement of the solution and the multipliers together."""
        C, mean, S, *_ = self.functions
        prepared, last = self.prepared, np.inf
        for _ in range(10 if self._refine else 1):
            y, multipliers = self.y[:, None], self.multipliers[:, None]
            if self._has_rows:
                gradient, layout, x = np.zeros(y.shape), prepared.system.layout, self.x
                for rows in self._rows:
                    v = rows.misfit(layout, self._precise(x[:, None])[:, 0]).reshape(-1, 1)
                    rows.add_transposed(layout, self._precise(-v), gradient)
                gradient = prepared.substitution.T.T @ gradient
            else:
                inner = prepared.inner
                gradient = inner.rhs[:, None] - multiply(inner.layout, inner.tiles, y)
            gradient -= C.T @ multipliers
            step, more = self._solve(gradient, mean[:, None] - C @ y + S @ (S.T @ multipliers))
            size = abs(float(np.vdot(step, gradient)))
            if not size < last:
                break
            self.y, self.multipliers = self.y + step[:, 0], self.multipliers + more[:, 0]
            last = size / 2

    def _precise(self, X: Floats) -> Floats:
        """So that its products with the rows, which cancel, are summed in extended precision."""
        return X.astype(np.longdouble) if self._refine and X.shape[1] <= _FEW else X

    def _solve(self, B: Floats, c: Floats) -> tuple[Floats, Floats]:
        """The bordered equations, with as much of the low-rank part as there is so far."""
        J = self.J[: len(c)]
        shares = self.signs[:, None] * (self.Y.T @ B - J.T @ c)
        return self.inner.solve(B) + self.Y @ shares, -J @ shares

    def _times_N(self, Y: Floats) -> Floats:
        layout, T, product = (
            self.prepared.system.layout,
            self.prepared.substitution.T,
            np.zeros(Y.shape),
        )
        for rows in self._rows:
            rows.add_transposed(layout, rows.multiply(layout, T @ Y), product)
        return T.T @ product


def _orthonormalizing(Z: Floats) -> Floats:
    """B for which Z B has orthonormal columns. Z'Z is the quick way, where it keeps its digits."""
    values, vectors = np.linalg.eigh(Z.T @ Z)
    if values.min(initial=np.inf) > 1e-4 * values.max(initial=0):
        return vectors / np.sqrt(values)
    return np.linalg.inv(np.linalg.qr(Z)[1]).astype(float, copy=False)

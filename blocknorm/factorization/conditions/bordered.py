"""Solving with a border. With the Lagrange multipliers m, its equations are

    N x + C'm = b        C x - S m = c

where S is the covariance of the rows, and zero for exact ones. N may be singular, so the plan
factors K = N + E E', in which the columns of E pin a few parameters. Two steps lead from inv(K) to
the cofactors Q. Each is Woodbury's formula for the inverse of a modified matrix (M. A. Woodbury,
1950; see "Woodbury Formula" in MathWorld), which holds for S = 0 too.

1. Bring in the rows. With Z = inv(K) C' and J J' = inv(S + C Z), take (Z J)(Z J)' from inv(K).
2. Release the pins. With Z = Q E for that Q, and F F' = inv(I - E'Z), add (Z F)(Z F)'.

Both are combinations of the columns of W = [C' E], so with one J for both, and y = inv(K) b,

    Q = inv(K) + Y diag(signs) Y'        Y = inv(K) W J
    x = y + Y s        m = -J s        s = signs J'(W'y - (c, 0))

I - E'Z is singular where the conditions leave a rank defect, and cancels where they nearly do. Then
the observation rows tell it to full precision. That also serves a problem that is too
ill-conditioned for N: once its few weak directions are pinned, K is harmless.

On a partial tape, what remains is held at zero. The combinations of rows that then have no freedom
left are the columns of `passed`: they are exact conditions on what remains.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from blocknorm.arrays import Floats
from blocknorm.errors import PrecisionError
from blocknorm.factorization import check
from blocknorm.factorization.conditions.border import Border
from blocknorm.factorization.conditions.substituted import Substituted
from blocknorm.factorization.direct import DirectFactor
from blocknorm.factorization.information import positive
from blocknorm.factorization.inverse import BorderFit, Inverse
from blocknorm.factorization.low_rank import LowRank, Obeyed
from blocknorm.factorization.null_space import NullSpace, substituted_root
from blocknorm.factorization.tolerances import (
    CANCELLED,
    DOUBT,
    FEW_DIGITS,
    HALF_LOST,
    NULL_FROM_NORMALS,
    NULL_FROM_ROWS,
    NULL_IF_REFINED,
    SLIGHT,
)
from blocknorm.model.system import System
from blocknorm.model.tiles import multiply

_FEW = 32  # columns: extended precision has no BLAS
_REPEATING = "the conditions nearly repeat each other, so every digit is lost"


class Bordered:
    """Vectors are those of the substitution, y, unless they are called x. `solve` fills it."""

    J: Floats
    Y: Floats
    signs: Floats
    unmoved: int
    passed: Floats
    y: Floats
    multipliers: Floats

    def __init__(self, border: Border, inner: DirectFactor, pins: Floats, *, refine: bool) -> None:
        self.border, self.functions, self.inner = border, border.functions, inner
        self.growth, self._pins, self._refine = 1.0, pins, refine  # the growth beyond that in K
        self._rows = [each.rows for each in border.inside.contributions if each.rows is not None]
        self._has_rows = len(self._rows) == len(border.inside.contributions)
        self._log_released = 0.0  # the logarithm of det(I - E'Z)
        at = np.flatnonzero(pins)
        starts = np.arange(len(at) + 1)
        self._E = sp.csc_array((np.sqrt(pins[at]), at, starts), (len(pins), len(at)))
        self.W = sp.hstack([self.functions.C.T, self._E], format="csc")
        self.values = np.append(self.functions.mean, np.zeros(len(at)))

    def solve(self, pinned: Floats) -> None:
        """From the solution of K y = b."""
        k, W = len(self.functions.mean), self.W
        Z = self.inner.solve(W.toarray()) if W.shape[1] else np.zeros(W.shape)
        self._bring_in(Z[:, :k])
        if W.shape[1] > k:
            self._release(Z[:, k:])
        self.y, self.multipliers = self.corrected(pinned)

    def corrected(self, pinned: Floats) -> tuple[Floats, Floats]:
        """The solution and the multipliers, from the solution of the pinned system."""
        shares = self.signs * (self.J.T @ (self.W.T @ pinned - self.values))
        return pinned + self.Y @ shares, -self.J[: len(self.functions.mean)] @ shares

    def without_borne(self, B: Floats) -> tuple[Floats, Floats]:
        """Right-hand sides and values for W'y with the same solution, in which less cancels.

        The rows bear a part of B. It moves y only as far as they give way.
        """
        (C, mean, S, *_), taken = self.functions, self.signs < 0
        m = self.J[: len(mean), taken] @ (self.Y[:, taken].T @ B)
        return B - C.T @ m, np.pad(S @ (S.T @ m), [(0, self._E.shape[1]), (0, 0)])

    def x_of(self, y: Floats) -> Floats:
        return self.border.substitution.T @ y + self.border.substitution.offset

    def residuals(self, multipliers: Floats) -> Floats:
        """Of the weighted rows of the border."""
        _, _, root, design, offset = self.functions
        return design @ (root @ (root.T @ multipliers)) + offset

    def inverse(
        self, system: System, inner: Inverse, Y: Floats, G: Floats, multipliers: Floats
    ) -> LowRank:
        """T (inner + Y G Y') T'. The first columns of Y are ours, and G Y'b gives their shares."""
        substitution, (C, mean, root, design, _) = self.border.substitution, self.functions
        if substitution.dependent.any():
            inner, Y = Substituted(system, inner, substitution), substitution.T @ Y
        J, ours = self.J[: len(mean)], len(self.signs)
        rows_in = J[:, : len(mean) - self.passed.shape[1]]
        obeyed = Obeyed(C, rows_in, root.T @ rows_in, -root.T @ J @ G[:ours])

        # The multipliers have the covariance -J G J'.
        weighted, basis = self.border.rows.picked(~self.border.rows.exact), design @ root
        v, moved, fits = self.residuals(multipliers), basis @ (root.T @ J), {}
        for k in np.unique(weighted.part).tolist():
            own, rows = weighted.part == k, system.contributions[k].rows
            assert rows is not None
            mask = np.zeros(rows.misclosure.shape, bool)
            mask.flat[weighted.row[own]] = True
            forms = basis[own] @ basis[own].T + moved[own] @ G[:ours, :ours] @ moved[own].T
            fits[k] = BorderFit(mask, v[own], np.eye(len(forms)) - forms, (basis[own] @ obeyed.F).T)
        log_ratio = math.nan  # det N / det K = det(S + C Z) / det S times det(I - E'Z)
        if obeyed.R.shape == (len(mean), len(mean)):
            log_ratio = self._log_released - 2 * float(np.linalg.slogdet(obeyed.R)[1])
        return LowRank(system, inner, Y, G, obeyed, fits, log_ratio)

    def backward_error(self) -> float:
        """Of the solution, in the equations and the exact conditions as they were given."""
        border, (C, mean, S, *_), m = self.border, self.functions, self.multipliers
        system, x, left = border.inside, self.x_of(self.y), self.inner.shared
        scale = check.Scale(np.maximum(self.inner.information, self.inner.system.diagonal))
        scale.inverse[border.substitution.dependent] = 0
        forces, layout = abs(C.T) @ np.abs(m), self.inner.system.layout
        for c, parts in layout.chains.items():  # on states that only the border knows, too
            unseen = forces[layout.span(c)] * (scale.root[layout.span(c)] == 0)
            links = layout.links(c)
            own = np.einsum("irc,ir->ic", abs(links), unseen.reshape(links.shape[:2]))
            forces[layout.span(parts.inputs)] += own[1:, layout.sizes[c] :].ravel()
        size = max(
            scale.size(self.y, forces),
            check.Scale(system.diagonal).size(x, system.rhs),
        )
        r = system.rhs - multiply(system.layout, system.tiles, x[:, None])[:, 0]
        r = border.substitution.T.T @ r - C.T @ m
        if len(left):  # it is held at zero, by whatever force that takes
            r[left] -= self.inner.reduce(r[:, None])[:, 0]
        chains = self.inner.chains
        errors = [check.imbalance(layout, scale, chains, self.y / size, r / size)]

        reach = abs(border.substitution.T) @ scale.inverse * size + np.abs(x)
        taken = border.whole.picked(
            np.setdiff1d(border.whole.number, border.substitution.rows.number)
        )
        errors.append(
            np.max(abs(taken.C @ x - taken.c) / (abs(taken.C) @ reach + 1e-300), initial=0)
        )
        if not self.passed.size:
            misfit = C @ self.y - mean - S @ (S.T @ m)
            terms = abs(C) @ reach + size * self._deviations + abs(mean) + 1e-300
            errors.append(np.max(abs(misfit) / terms, initial=0))
        return float(np.max(errors))

    def improve(self, steps: int) -> None:
        """Iterative refinement of the solution and the multipliers together."""
        C, mean, S, *_ = self.functions
        border, last = self.border, np.inf
        for _ in range(steps):
            y, multipliers = self.y[:, None], self.multipliers[:, None]
            if self._has_rows:
                gradient, layout = np.zeros(y.shape), border.system.layout
                x = self._precise(self.x_of(self.y)[:, None])[:, 0]
                for rows in self._rows:
                    v = rows.misfit(layout, x).reshape(-1, 1)
                    rows.add_transposed(layout, self._precise(-v), gradient)
                gradient = border.substitution.T.T @ gradient
            else:
                bare = border.bare
                gradient = bare.rhs[:, None] - multiply(bare.layout, bare.tiles, y)
            gradient -= C.T @ multipliers
            step, more = self._solve(gradient, mean[:, None] - C @ y + S @ (S.T @ multipliers))
            size = abs(float(np.vdot(step, gradient)))
            if not size < last:
                break
            self.y, self.multipliers = self.y + step[:, 0], self.multipliers + more[:, 0]
            last = size / 2

    def _bring_in(self, Z: Floats) -> None:
        """J J' = inv(S + C Z), where S = root root'."""
        C, mean, root, *_ = self.functions
        CZ = C @ Z
        variances = CZ.diagonal() + np.sum(root**2, axis=1)
        self._deviations = np.sqrt(np.abs(variances))
        if self.inner.tape.stages.partial:
            J, moving, passed, k = _apart(CZ, root, variances)
            # What a row gives is known only as well as its value, less the part of what remains.
            magnified = float(np.max(np.abs(mean) @ np.abs(J[:, k:]), initial=0))
            self.growth = magnified if magnified > FEW_DIGITS else 1.0
        else:
            J, passed = _whitening(CZ + root @ root.T, variances, 0)
            moving, k = J, 0
            if passed.size:
                raise PrecisionError(_REPEATING)
        self.Y, self.signs, self.unmoved = (moving.T @ Z.T).T, -np.ones(J.shape[1]), k
        self.growth = float(np.max(variances @ J[:, k:] ** 2, initial=self.growth))
        pins = [(0, self._E.shape[1]), (0, 0)]
        self.J, self.passed = np.pad(J, pins), np.pad(passed, pins)

    def _release(self, Z: Floats) -> None:
        """With Z = Q E for the pinned Q, and P = I - E'Z, releasing adds Z inv(P) Z'."""
        k, p = len(self.functions.mean), Z.shape[1]
        shares = self._E.T @ self.Y
        held, turn = np.linalg.eigh(self._E.T @ Z - shares @ shares.T)
        Z, J = Z @ turn, (np.eye(k + p, p, -k) - self.J @ shares.T) @ turn
        Z -= self.Y @ (shares.T @ turn)
        information = np.maximum(self.inner.information, self._pins)
        root = np.sqrt(positive(self.inner.system.layout, information))[:, None]
        moving = held > 1 / HALF_LOST  # the others are pins on what the conditions have fixed
        V = Z if moving.all() else Z[:, moving]
        weakest, where = self._weakest(V, root, np.diag((held * (1 - held))[moving]))
        doubtful = weakest.min(initial=np.inf) < max(self.inner.loss, self.growth) / DOUBT
        if (doubtful or (self._refine and moving.any())) and self._has_rows:
            F, signs = self._from_rows(Z, J, self._E @ turn, moving, root)
        else:
            if doubtful:
                self._refuse(weakest, V @ where, root, NULL_FROM_NORMALS)
            self.growth = max(self.growth, 1 / weakest.min(initial=1))
            F, signs = np.diag((1 - held) ** -0.5), np.ones(p)
            self._log_released = math.fsum(np.log1p(-held))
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
        X = self._precise(self.border.substitution.T @ V)
        for rows in self._rows:
            R = np.linalg.qr(np.vstack([R, rows.multiply(self.border.system.layout, X)]))[1]
        _, roots, turn = np.linalg.svd(
            np.vstack([R, np.zeros((V.shape[1],) * 2)]), full_matrices=False
        )
        limit = NULL_IF_REFINED if self._refine else NULL_FROM_ROWS
        self._refuse(roots**2, V @ turn.T, root, limit)
        self.growth = max(self.growth, roots[-1] ** (-1 if self._refine else -2))
        held = scipy.linalg.cholesky((E.T @ Z)[moving][:, moving])
        logs = np.log(roots / held.diagonal()).sum() - np.linalg.slogdet(basis)[1]
        self._log_released = 2 * float(logs)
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
        null = energies < limit
        if null.any():
            layout, T = self.border.system.layout, self.border.substitution.T
            found = NullSpace.of(layout, substituted_root(root[:, 0], T), T @ V[:, null])
            raise found.error(refinable=self._has_rows and not self._refine)

    def _precise(self, X: Floats) -> Floats:
        """So that its products with the rows, which cancel, are summed in extended precision."""
        return X.astype(np.longdouble) if self._refine and X.shape[1] <= _FEW else X

    def _solve(self, B: Floats, c: Floats) -> tuple[Floats, Floats]:
        """The bordered equations, with as much of the low-rank part as there is so far."""
        J = self.J[: len(c)]
        shares = self.signs[:, None] * (self.Y.T @ B - J.T @ c)
        return self.inner.solve(B) + self.Y @ shares, -J @ shares

    def _times_N(self, Y: Floats) -> Floats:
        layout, T = self.border.system.layout, self.border.substitution.T
        product = np.zeros(Y.shape)
        for rows in self._rows:
            rows.add_transposed(layout, rows.multiply(layout, T @ Y), product)
        return T.T @ product


def _apart(CZ: Floats, root: Floats, variances: Floats) -> tuple[Floats, Floats, Floats, int]:
    """For a reduction: J, its part that moves anything, the rows to be passed on, and `unmoved`.

    Combinations of rows that no eliminated variable moves are set apart first. Their part of C Z is
    rounding, beside which the variance of a tight row would keep few digits. They are the first
    `unmoved` columns of J, and so stay free of the others and of the pins.
    """
    moving, still = _whitening(CZ, variances, CANCELLED)
    noise = still.T @ root
    weighted, passed = _whitening(noise @ noise.T, np.sum(noise**2, axis=1), CANCELLED)
    J, k = np.hstack([still @ weighted, moving]), weighted.shape[1]
    M = np.diag(1.0 * (np.arange(J.shape[1]) >= k)) + (J.T @ root) @ (root.T @ J)
    try:
        turn = np.linalg.inv(np.linalg.cholesky(M)).T if root.size else M
    except np.linalg.LinAlgError:
        raise PrecisionError(_REPEATING) from None
    return J @ turn, moving @ turn[k:], still @ passed, k


def _whitening(M: Floats, diagonal: Floats, limit: float) -> tuple[Floats, Floats]:
    """J with J'M J = I, and the null space of M, as far as it is below `limit` of the diagonal.

    J is triangular but for its order. A rotation would mix tight rows into those that are not.
    """
    scale = np.where(diagonal > 0, diagonal, 1.0)[:, None] ** -0.5
    scaled, basis, rank = scale * M * scale.T, np.eye(len(M)), 0
    if scaled.diagonal().max(initial=0) > limit:
        R, order, rank, _ = scipy.linalg.lapack.dpstrf(scaled, limit)
        basis[:rank, :rank] = scipy.linalg.lapack.dtrtri(np.triu(R[:rank, :rank]))[0]
        basis[:rank, rank:] = -basis[:rank, :rank] @ R[:rank, rank:]
        basis[:, rank:] *= np.abs(basis[:, rank:]) > CANCELLED
        basis = basis[order.argsort()]
    return scale * basis[:, :rank], scale * basis[:, rank:]


def _orthonormalizing(Z: Floats) -> Floats:
    """B for which Z B has orthonormal columns. Z'Z is the quick way, where it keeps its digits."""
    values, vectors = np.linalg.eigh(Z.T @ Z)
    if values.min(initial=np.inf) > values.max(initial=0) / SLIGHT:
        return vectors / np.sqrt(values)
    return np.linalg.inv(np.linalg.qr(Z)[1]).astype(float, copy=False)

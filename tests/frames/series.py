"""A simulated series of weekly solutions, and its combination by dense NumPy."""

import numpy as np
import pytest
import scipy.linalg

import blocknorm as bn

EPOCH, MAS = np.datetime64("2020-01-01", "s"), np.radians(1 / 3.6e6)


def helmert(positions):
    """The rows of the IERS Conventions, for tx, ty, tz in mm, rx, ry, rz in mas, and ppb."""
    rows = [
        [[1, 0, 0, 0, z, -y, x], [0, 1, 0, -z, 0, x, y], [0, 0, 1, y, -x, 0, z]]
        for x, y, z in positions
    ]
    return np.vstack(rows) * [1e-3, 1e-3, 1e-3, MAS, MAS, MAS, 1e-9]


def equations(labels, time, apriori, positions, N):
    station = bn.Stations(
        labels=labels, times=[time] * len(labels), apriori=apriori, units="m", components=[*"xyz"]
    )
    neq, l = bn.NormalEquations(station), (positions - apriori).ravel()
    neq.add_normals({(station, station): N}, {station: N @ l}, lpl=l @ N @ l, count=len(l))
    return neq


class Series:
    """Each week lacks a few stations. `weeks` holds the stations, time, positions and weights."""

    def __init__(self, stations=10, weeks=12, *, moving=True, parameters=7, noise=None, seed=0):
        rng = np.random.default_rng(seed)
        up = rng.normal(size=(stations, 3))
        self.apriori = (6.371e6 * up / np.linalg.norm(up, axis=1, keepdims=True)).round(3)
        self.labels = np.array([f"S{k:03}" for k in range(stations)])
        self.positions = self.apriori + rng.normal(0, 0.02, up.shape)
        self.velocities = rng.normal(0, 0.02, up.shape) * moving
        self.planted = rng.normal(0, [9, 9, 9, 0.3, 0.3, 0.3, 1], (weeks, 7)) * (
            np.arange(7) < parameters
        )
        self.weeks = []
        for k in range(weeks):
            seen = np.sort(rng.permutation(stations)[: stations - k % 3])
            time, n = EPOCH + np.timedelta64((70 if moving else 7) * (k - 2), "D"), 3 * len(seen)
            root = 1e-3 * (np.eye(n) + rng.normal(size=(n, n)) / (3 * n**0.5))
            y = (self.positions + self.years(time) * self.velocities)[seen].ravel()
            y += helmert(self.apriori[seen]) @ self.planted[k]
            y += root @ rng.normal(size=n) * (2 if noise is None else noise[k])
            self.weeks.append([seen, time, y.reshape(-1, 3), np.linalg.inv(root @ root.T)])

    @staticmethod
    def years(time):
        return (time - EPOCH) / np.timedelta64(1, "D") / 365.25

    def equations(self):
        return [
            equations(self.labels[seen], time, self.apriori[seen], y, N)
            for seen, time, y, N in self.weeks
        ]

    def files(self, folder):
        """Covariance solutions, and every third as normal equations."""
        for k, neq in enumerate(self.equations()):
            bn.save(neq if k % 3 == 2 else bn.solve(neq), folder / f"{k:03}.snx")
        return sorted(folder.glob("[0-9]*.snx"))

    def dense(self, parameters=7, *, moving=True, factors=None, conditions=None, extra=None):
        """Over positions, velocities, Helmert parameters, and the columns `extra` for each week."""
        count, n = len(self.weeks), self.apriori.size
        A, l, P = [], [], []
        for k, (seen, time, y, N) in enumerate(self.weeks):
            E = np.eye(n).reshape(-1, 3, n)[seen].reshape(-1, n)
            G = np.kron(np.eye(count)[[k]], helmert(self.apriori[seen])[:, :parameters])
            A.append(
                np.hstack(
                    [E, *[self.years(time) * E] * moving, G, *([E @ extra[k]] if extra else [])]
                )
            )
            l.append((y - self.apriori[seen]).ravel())
            P.append(N / (1 if factors is None else factors[k]))
        A, l, P = np.vstack(A), np.concatenate(l), scipy.linalg.block_diag(*P)
        if conditions is None:
            sums = [np.ones(count), [self.years(week[1]) for week in self.weeks]][: 1 + moving]
            C = np.kron(sums, np.eye(parameters))
            conditions = np.hstack([np.zeros((len(C), n * (1 + moving))), C]), np.zeros(len(C))
        C, c = conditions
        C = np.pad(C, [(0, 0), (0, A.shape[1] - C.shape[1])])
        x0, Z = np.linalg.pinv(C) @ c, scipy.linalg.null_space(C)
        Q = Z @ np.linalg.inv(Z.T @ A.T @ P @ A @ Z) @ Z.T
        self.x = x0 + Q @ A.T @ P @ (l - A @ x0)
        self.v, self.dof = A @ self.x - l, len(l) - Z.shape[1]
        self.sigma0 = np.sqrt(self.v @ P @ self.v / self.dof)
        self.std = self.sigma0 * np.sqrt(Q.diagonal())
        self.P, self.M, self.redundancy = P, P - P @ A @ Q @ A.T @ P, 1 - np.diag(A @ Q @ A.T @ P)
        return self

    def check(self, frame, tolerance=1e-4):
        solution, names = frame.solution, [*frame.inputs][3:]
        h = len(names) // 2
        table = np.array([frame.inputs[name] for name in names]).reshape(2, h, len(self.weeks))
        x = [solution.estimate(g) - self.apriori * (g.name == "station") for g in solution.groups]
        x = np.append(x, table[0].T)
        std = np.append([solution.std(g) for g in solution.groups], table[1].T)
        assert (solution.dof, solution.sigma0) == (self.dof, pytest.approx(self.sigma0, tolerance))
        assert np.abs((x - self.x[: len(x)]) / std).max() < 10 * tolerance
        np.testing.assert_allclose(std, self.std[: len(x)], rtol=tolerance)

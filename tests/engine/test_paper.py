"""The paper's equations 3 to 32, one by one, against the library."""

import numpy as np
from numpy.linalg import inv
from numpy.testing import assert_allclose

import blocknorm as bn


def test_clocks_and_ambiguities():
    rng = np.random.default_rng(0)
    epoch, passes = np.arange(40) // 4, np.arange(40) % 4
    Ax, (phase, code) = rng.normal(size=(40, 6)), rng.normal(size=(2, 40))
    c, x, b = bn.Clock(count=10), bn.InitialState(), bn.Ambiguity(count=4)
    neq = bn.NormalEquations(c, x, b)
    neq.observe(phase, c.at(epoch), x.at(0, Ax), b.at(passes))
    neq.observe(code, c.at(epoch), x.at(0, Ax))
    solution = bn.solve(neq, "eliminate clock ambiguity; solve")

    Ac, Ab = np.eye(10)[epoch], np.eye(4)[passes]
    A, l = np.block([[Ac, Ax, Ab], [Ac, Ax, 0 * Ab]]), np.concatenate([phase, code])
    N, rhs = A.T @ A, A.T @ l  # [3]
    assert_allclose(neq.to_scipy()[0].toarray(), N, atol=1e-12)
    assert_allclose(neq.to_scipy()[1], rhs)
    p, o = np.r_[:10, 16:20], np.r_[10:16]  # [4]
    Npp, Npx, Nxx = N[np.ix_(p, p)], N[np.ix_(p, o)], N[np.ix_(o, o)]  # [5]
    reduced, reduced_rhs = Nxx - Npx.T @ inv(Npp) @ Npx, rhs[o] - Npx.T @ inv(Npp) @ rhs[p]  # [6]
    assert_allclose(
        bn.reduce(neq, "eliminate clock ambiguity").equations.to_scipy()[0].toarray(), reduced
    )
    assert_allclose(solution[x], inv(reduced) @ reduced_rhs)  # [7]
    assert_allclose(np.r_[solution[c], solution[b]], inv(Npp) @ (rhs[p] - Npx @ solution[x]))  # [8]
    Qxx = inv(reduced)  # [9]
    assert_allclose(solution.cofactor(x), Qxx)
    Qpp = inv(Npp) + inv(Npp) @ Npx @ Qxx @ Npx.T @ inv(Npp)  # [10]
    assert_allclose(solution.cofactor(c, b), Qpp)


def test_pulses():
    rng = np.random.default_rng(1)
    n, rows = 5, 12
    A, l, B = rng.normal(size=(n, rows, 6)), rng.normal(size=(n, rows)), rng.normal(size=(n, 6, 3))
    pulse = bn.Pulses(count=n - 1)
    orbit = bn.Chain("orbit", start=bn.InitialState(), inputs=pulse, gain=B[1:])
    neq = bn.NormalEquations(orbit)
    neq.observe(l.ravel(), orbit.at(np.repeat(np.arange(n), rows), A.reshape(-1, 6)))
    solution = bn.solve(neq, "sweep pulse; solve")

    # [11], [12]: interval i sees the start and the pulses 1 to i.
    design = np.block([[A[i], *(A[i] @ B[m] * (m <= i) for m in range(1, n))] for i in range(n)])
    assert_allclose(neq.to_scipy()[0].toarray(), design.T @ design, atol=1e-11)
    o, v = solution[orbit], np.vstack([np.zeros(3), solution[pulse]])
    assert_allclose(o, o[0] + np.cumsum(np.einsum("ijk,ik->ij", B, v), axis=0))  # [13]

    N, b, s, history = A[0].T @ A[0], A[0].T @ l[0], l[0] @ l[0], []  # [15], [16], [21]
    for i in range(1, n):
        back = np.hstack([np.eye(6), -B[i]])
        assert_allclose(o[i - 1], back @ np.r_[o[i], v[i]])  # [14]
        joint, joint_rhs = back.T @ (N @ back), back.T @ b  # [17], [18]
        history.append((N, b))
        H = inv(joint[6:, 6:])
        s = s - joint_rhs[6:] @ H @ joint_rhs[6:]  # [22]
        N, b = (
            N - joint[:6, 6:] @ H @ joint[6:, :6],
            b - joint[:6, 6:] @ H @ joint_rhs[6:],
        )  # [19], [20]
        N, b, s = N + A[i].T @ A[i], b + A[i].T @ l[i], s + l[i] @ l[i]  # [16], [21]
    assert_allclose(o[-1], inv(N) @ b)  # [23]
    m0 = np.sqrt((s - o[-1] @ b) / (n * rows - 6 - 3 * (n - 1)))  # [24]
    assert_allclose(solution.sigma0, m0)
    assert_allclose(solution.covariance((orbit, n - 1)), m0**2 * inv(N))  # [25]

    N, b = history[-1]
    whole, whole_rhs = N + A[-1].T @ A[-1], b + A[-1].T @ l[-1]  # [26]
    last = np.block([[whole, -N @ B[-1]], [-B[-1].T @ N, B[-1].T @ N @ B[-1]]])
    assert_allclose(last @ np.r_[o[-1], v[-1]], np.r_[whole_rhs, -B[-1].T @ b])  # [27]
    assert_allclose(
        last @ solution.cofactor((orbit, n - 1), (pulse, n - 2)), np.eye(9), atol=1e-12
    )  # [29]
    for i in range(n - 1, 0, -1):
        N, b = history[i - 1]
        H, Q = inv(B[i].T @ N @ B[i]), solution.cofactor((orbit, i), (pulse, i - 1))
        assert_allclose(v[i], H @ (B[i].T @ N @ o[i] - B[i].T @ b))  # [28]
        Qov = Q[:6, :6] @ N @ B[i] @ H  # [30]
        assert_allclose(Q[:6, 6:], Qov)
        Qvv = H @ (np.eye(3) + B[i].T @ N @ Qov)  # [31], with its sign corrected
        assert_allclose(solution.covariance_blocks(pulse)[i - 1], m0**2 * Qvv)  # [32]

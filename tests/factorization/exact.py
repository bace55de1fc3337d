"""Least squares in rational numbers, for weights that are too far apart for doubles."""

from fractions import Fraction

import numpy as np

rational = np.vectorize(Fraction, otypes=[object])


def exact_answer(A, l, sigma):
    """x, Q and v'Pv. A sigma of zero makes a row an exact condition."""
    sigma = np.broadcast_to(np.asarray(sigma, float), len(l))
    A, l, hard, n = rational(1.0 * A), rational(1.0 * np.asarray(l)), sigma == 0, A.shape[1]
    P = 1 / rational(sigma[~hard]) ** 2
    zeros = np.zeros((hard.sum(),) * 2, int)
    K = np.block([[A[~hard].T * P @ A[~hard], A[hard].T], [A[hard], zeros]])
    M = np.hstack([K, np.eye(len(K), dtype=int)]) + Fraction(0)
    for k in range(len(M)):
        pivot = k + np.flatnonzero(M[k:, k])[0]
        M[[k, pivot]] = M[[pivot, k]]
        M[k] /= M[k, k]
        others = np.arange(len(M)) != k
        M[others] -= np.outer(M[others, k], M[k])
    x = M[:n, len(M) :] @ np.append(A[~hard].T @ (P * l[~hard]), l[hard])
    squares = P @ (A[~hard] @ x - l[~hard]) ** 2
    return x.astype(float), M[:n, len(M) : len(M) + n].astype(float), float(squares)


def assert_cofactors(ours, right, tolerance=1e-6):
    """Each element against its own two standard deviations, however small these are."""
    root = np.sqrt(right.diagonal()) + 1e-13
    assert np.abs((ours - right) / root / root[:, None]).max() < tolerance

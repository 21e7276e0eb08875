"""A dense covariance matrix from the tables of its terms, and a gradient back to them.

The tables ``space``, ``time`` and ``B`` have the term as their last axis. ``rows`` (pairs, 3) holds each pair's row in
the three, along the lower triangle.
"""

import numpy as np

from bayes_stlcm.solvers.linalg import kernel


@kernel
def lower_covariance(
    space: np.ndarray, time: np.ndarray, B: np.ndarray, rows: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """The lower triangle of K (n, n), with ``noise`` (n,) on its diagonal. The rest is not set."""
    n = noise.size
    K = np.empty((n, n))
    pair = 0
    for i in range(n):
        for j in range(i + 1):
            h, u, ab = rows[pair + j, 0], rows[pair + j, 1], rows[pair + j, 2]
            total = 0.0
            for q in range(B.shape[1]):
                total += space[h, q] * time[u, q] * B[ab, q]
            K[i, j] = total
        K[i, i] += noise[i]
        pair += i + 1
    return K


@kernel
def pulled_back(
    space: np.ndarray, time: np.ndarray, B: np.ndarray, rows: np.ndarray, G: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gradient in the three tables of a function whose differential is tr(G dK) / 2, for a symmetric G (n, n)."""
    d_space, d_time, d_B = np.zeros(space.shape), np.zeros(time.shape), np.zeros(B.shape)
    pair = 0
    for i in range(len(G)):
        for j in range(i + 1):
            h, u, ab = rows[pair + j, 0], rows[pair + j, 1], rows[pair + j, 2]
            g = G[i, j] * (0.5 if i == j else 1.0)
            for q in range(B.shape[1]):
                rho_s, rho_t, sill = space[h, q], time[u, q], B[ab, q]
                d_space[h, q] += g * sill * rho_t
                d_time[u, q] += g * sill * rho_s
                d_B[ab, q] += g * rho_s * rho_t
        pair += i + 1
    return d_space, d_time, d_B

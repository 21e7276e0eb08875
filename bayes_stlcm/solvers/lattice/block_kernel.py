"""The compiled precision of a block of cells."""

import numpy as np

from bayes_stlcm.solvers.linalg import kernel, whiten


@kernel
def block_root(
    entries: np.ndarray, rows: np.ndarray, sums: np.ndarray, times: np.ndarray, series: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """U, where U Uᵀ is the covariance of some cells given all others; zero if rounding spoils it.

    Two cells have the precision Σ_b P_b[i, j] (w_b[|t − u|] + w_b[t + u + 1]), where P_b[i, j] is
    ``entries[rows[i, j], b]`` and w are the basis's cosine ``sums``. ``weights`` are the cells' own precisions.
    """
    U = np.zeros((times.size, times.size))
    for i in range(times.size):
        for j in range(i + 1):
            pair = rows[series[i], series[j]]
            direct = abs(times[i] - times[j])
            mirrored = times[i] + times[j] + 1
            total = 0.0
            for b in range(entries.shape[1]):
                total += entries[pair, b] * (sums[direct, b] + sums[mirrored, b])
            U[i, j] = total
        U[i, i] += weights[i]
    return U if whiten(U) else np.zeros(U.shape)

"""Few nodes for an integral over a, chosen to meet a tolerance at given lags."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from bayes_stlcm.covariance.mixing import Mixing
from bayes_stlcm.errors import InputError

Kernel = Callable[[np.ndarray], np.ndarray]  # nodes (N,) to correlations (N, lags)


def probe_lags(reach: float, n: int) -> np.ndarray:
    """n lags from 0 to ``reach``, dense both near 0 and on a linear scale."""
    return reach * np.unique(np.concatenate([np.linspace(0, 1, n - n // 2), np.geomspace(1e-5, 1, n // 2)]))


def converged_rule(phi: Mixing, kernel: Kernel, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, doubled until the integral changes by less than ``tolerance``."""
    previous = None
    for n in 80 * 2 ** np.arange(7):
        a, weights = phi.rule(int(n))
        integral = weights @ kernel(a)
        if previous is not None and np.abs(integral - previous).max() < tolerance:
            return a, weights
        previous = integral
    raise InputError(
        f"The integral over φ = {phi} does not reach a tolerance of {tolerance:.1g} at these lags. "
        "Choose a φ with a lighter tail, a smaller omega or a larger tolerance."
    )


def sparse_rule(phi: Mixing, kernel: Kernel, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """A subset of a fine rule's nodes, with positive weights that keep the error below ``tolerance``.

    Nodes join one by one, each the best against the remaining error. Positive weights keep the sum
    a covariance.
    """
    a, weights = converged_rule(phi, kernel, tolerance / 10)
    table = kernel(a)
    target = weights @ table
    chosen = np.zeros(0, dtype=int)
    error, basis = target, np.zeros((target.size, 0))
    for _ in range(min(3 * a.size, 600)):
        novelty = np.sqrt(np.maximum((table**2).sum(axis=1) - ((table @ basis) ** 2).sum(axis=1), 1e-10))
        gain = table @ error / novelty
        gain[chosen] = -np.inf
        chosen = np.append(chosen, np.argmax(gain))
        w = nnls(table[chosen].T, target, maxiter=100 * chosen.size)[0]
        chosen, w = chosen[w > 0], w[w > 0]
        if np.abs(target - (w / w.sum()) @ table[chosen]).max() < tolerance / 3:
            return a[chosen], w / w.sum()
        error, basis = target - w @ table[chosen], np.linalg.qr(table[chosen].T)[0]
    return a, weights

"""The dense likelihood, plus a function of each value's error given all the others."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bayes_stlcm.solvers.dense.pairs import lower_covariance, pulled_back
from bayes_stlcm.solvers.likelihood import Mean, Tables
from bayes_stlcm.solvers.linalg import inverse_of_whitener, whiten


class Correction(Protocol):
    """A log factor that depends on each value's error given the others, and on that error's variance; arrays (n,).

    It was made for some ``values`` with some ``noise``. If it ``moves``, it first makes better ones.
    """

    @property
    def values(self) -> np.ndarray: ...

    @property
    def noise(self) -> np.ndarray: ...

    @property
    def moves(self) -> bool: ...

    def moved(self, errors: np.ndarray, variance: np.ndarray) -> "Correction": ...

    def __call__(self, errors: np.ndarray, variance: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The factor's logarithm, and its gradients in both arguments."""


@dataclass(frozen=True, eq=False)
class CorrectedLikelihood:
    """log N(r | 0, K) + c(e, w), where with P = K⁻¹ and α = P r the errors are e = α / diag P, and w = 1 / diag P.

    If dc = aᵀ dα + bᵀ d(diag P), the whole differential is tr(G dK) / 2 + (P a − α)ᵀ dr, with
    G = α αᵀ − P − P a αᵀ − α aᵀ P − 2 P diag(b) P. A move of the values changes the sum only to second order,
    so the gradient leaves it out.
    """

    rows: np.ndarray
    mean: Mean
    noise: np.ndarray
    correction: Correction

    def __call__(self, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        space, time, B = (np.ascontiguousarray(x.reshape(len(x), -1).T) for x in tables[:3])
        residuals = self.mean.residuals(tables.coefficients)
        no_gradient = Tables(*map(np.zeros_like, tables))
        K = lower_covariance(space, time, B, self.rows, self.noise)
        first = correction = self.correction
        for moving in [True, False] if first.moves else [False]:
            U = K.copy()
            U[np.diag_indices_from(U)] += correction.noise - first.noise
            if not whiten(U):
                return -np.inf, no_gradient
            white = (residuals + correction.values - first.values) @ U
            alpha = U @ white
            w = 1 / np.einsum("ij,ij->i", U, U)
            if moving:
                correction = correction.moved(alpha * w, w)
        log_factor, d_errors, d_variances = correction(alpha * w, w)
        logp = np.log(np.diag(U)).sum() - (white @ white + white.size * np.log(2 * np.pi)) / 2 + log_factor
        if not np.isfinite(logp):
            return -np.inf, no_gradient
        if not gradient:
            return logp, no_gradient

        P = np.empty(U.shape)
        inverse_of_whitener(U, P)
        pulled = P @ (d_errors * w)
        b = -(d_errors * alpha + d_variances) * w**2
        G = np.outer(alpha - pulled, alpha) - np.outer(alpha, pulled) - P - 2 * (P * b) @ P
        d_space, d_time, d_B = pulled_back(space, time, B, self.rows, G)
        return logp, Tables(d_space.T, d_time.T, d_B.T.reshape(tables.B.shape), self.mean.pull(pulled - alpha))

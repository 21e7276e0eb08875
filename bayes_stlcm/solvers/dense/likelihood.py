"""The exact likelihood, by one factorization."""

from functools import partial

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.likelihood import Engine, Lags, Likelihood, Mean, Near, Tables, site_pairs
from bayes_stlcm.solvers.linalg import inverse_of_whitener, kernel, whiten

MAX_VALUES = 5500


@kernel
def _dense_logp(
    space: np.ndarray,
    time: np.ndarray,
    B: np.ndarray,
    residuals: np.ndarray,
    noise: np.ndarray,
    rows: np.ndarray,
    gradient: bool,
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density and its gradient in the first four arguments, whose last axis is the term.

    With α = K⁻¹ residuals, the gradient in K is (α αᵀ − K⁻¹) / 2.
    ``rows`` holds each pair's row in the three tables, for the lower triangle.
    """
    n = residuals.size
    d_space, d_time, d_B = np.zeros(space.shape), np.zeros(time.shape), np.zeros(B.shape)
    U = np.empty((n, n))  # K, then its whitener
    e = 0
    for i in range(n):
        for j in range(i + 1):
            h, u, ab = rows[e + j, 0], rows[e + j, 1], rows[e + j, 2]
            total = 0.0
            for q in range(B.shape[1]):
                total += space[h, q] * time[u, q] * B[ab, q]
            U[i, j] = total
        U[i, i] += noise[i]
        e += i + 1
    if not whiten(U):
        return -np.inf, d_space, d_time, d_B, np.zeros(n)
    white = residuals @ U
    alpha = U @ white
    logp = np.log(np.diag(U)).sum() - 0.5 * (white @ white + n * np.log(2 * np.pi))
    if gradient:
        P = np.empty((n, n))
        e = 0
        inverse_of_whitener(U, P)
        for i in range(n):
            for j in range(i + 1):
                h, u, ab = rows[e + j, 0], rows[e + j, 1], rows[e + j, 2]
                g = (alpha[i] * alpha[j] - P[i, j]) * (0.5 if i == j else 1.0)
                for q in range(B.shape[1]):
                    rho_s, rho_t, sill = space[h, q], time[u, q], B[ab, q]
                    d_space[h, q] += g * sill * rho_t
                    d_time[u, q] += g * sill * rho_s
                    d_B[ab, q] += g * rho_s * rho_t
            e += i + 1
    return logp, d_space, d_time, d_B, -alpha


class DenseEngine(Engine):
    """The multivariate normal density of all values. ``paired`` serves models that are no sum of separable terms."""

    name = "dense"
    method = "dense (exact)"

    def __init__(self, data: Data, trend: Trend, paired: bool = False) -> None:
        self._layout = data
        self._trend = trend
        n = len(data)
        if n > MAX_VALUES:
            raise InputError(
                f"The dense engine takes up to {MAX_VALUES:,} values, and there are {n:,}. "
                "Fit a subset, or use another engine; Gneiting basics have no other."
            )
        i, j = np.tril_indices(n)
        lags, index = site_pairs(data.places)
        space = index[data.site[i], data.site[j]]
        u, time = np.unique(np.abs(data.t[i] - data.t[j]), return_inverse=True)
        self.lags = Lags.of(lags, u)
        if paired:
            both, space = np.unique(space * u.size + time, return_inverse=True)
            self.lags = Lags.of(lags[both // u.size], u, u[both % u.size])
        pair = data.variable[i] * len(data.variables) + data.variable[j]
        self._rows = np.stack([space, time, pair], axis=1, dtype=np.uint32, casting="unsafe")
        self.work = 1.5 * n**3 + 1000.0 * n**2 + 8000.0 * (self.lags.dx.size + u.size)

    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        return partial(self._evaluate, Mean(self._layout, self._trend, observed), observed.noise)

    def _evaluate(self, mean: Mean, noise: np.ndarray, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        space, time, B = (np.ascontiguousarray(x.reshape(len(x), -1).T) for x in tables[:3])
        residuals = mean.residuals(tables.coefficients)
        logp, d_space, d_time, d_B, d_residuals = _dense_logp(space, time, B, residuals, noise, self._rows, gradient)
        return logp, Tables(d_space.T, d_time.T, d_B.T.reshape(tables.B.shape), mean.pull(d_residuals))

"""The exact likelihood, by one factorization."""

from functools import partial

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.dense.corrected import CorrectedLikelihood, Correction
from bayes_stlcm.solvers.dense.pairs import lower_covariance, pulled_back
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
    """The log density and its gradient in the first four arguments, which are as in ``pairs``.

    With P = K⁻¹ and α = P r, its differential is tr((α αᵀ − P) dK) / 2 − αᵀ dr.
    """
    n = residuals.size
    d_space, d_time, d_B = np.zeros(space.shape), np.zeros(time.shape), np.zeros(B.shape)
    U = lower_covariance(space, time, B, rows, noise)
    if not whiten(U):
        return -np.inf, d_space, d_time, d_B, np.zeros(n)
    white = residuals @ U
    alpha = U @ white
    logp = np.log(np.diag(U)).sum() - 0.5 * (white @ white + n * np.log(2 * np.pi))
    if gradient:
        G = np.empty((n, n))
        inverse_of_whitener(U, G)
        for i in range(n):
            for j in range(i + 1):
                G[i, j] = alpha[i] * alpha[j] - G[i, j]
        d_space, d_time, d_B = pulled_back(space, time, B, rows, G)
    return logp, d_space, d_time, d_B, -alpha


class DenseEngine(Engine):
    """The multivariate normal density of all values. ``paired`` serves models that are no sum of separable terms."""

    name = "dense"
    method = "dense (exact)"
    exact = True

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
        self.work = 1.5 * n**3 + 700.0 * n**2 + 1500.0 * (self.lags.dx.size + u.size)

    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        return partial(self._evaluate, Mean(self._layout, self._trend, observed), observed.noise)

    def corrected(self, observed: Observed, correction: Correction) -> Likelihood:
        """The likelihood of ``observed``, plus a ``correction`` by each value's error given all the others."""
        return CorrectedLikelihood(self._rows, Mean(self._layout, self._trend, observed), observed.noise, correction)

    def _evaluate(self, mean: Mean, noise: np.ndarray, tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        space, time, B = (np.ascontiguousarray(x.reshape(len(x), -1).T) for x in tables[:3])
        residuals = mean.residuals(tables.coefficients)
        logp, d_space, d_time, d_B, d_residuals = _dense_logp(space, time, B, residuals, noise, self._rows, gradient)
        return logp, Tables(d_space.T, d_time.T, d_B.T.reshape(tables.B.shape), mean.pull(d_residuals))

"""What both spectral likelihoods need of a lattice: its bands of frequencies, and its regressors in every cell."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr
from scipy.sparse import eye_array

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Constant, Cosine, Exponential, Nugget
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.lattice.cosine_basis import cosine_basis


def _few_lags(size: int, smooth: bool, periods: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Some lags (k,), and the matrix (k, T) that takes correlations there to all lags.

    It is right to about 1e-10 for sums of a nugget, exponentials and cosines of the ``periods`` (in steps).
    """
    steps = np.arange(size)
    if not smooth or size < 200:
        return steps, eye_array(size, format="csr")
    decays = np.exp(-np.geomspace(1e-4 / size, 30, 300)[:, None] * steps)
    curves = np.vstack([decays, steps == 0, steps >= 0, *(np.cos(2 * np.pi * steps / period) for period in periods)])
    _, sizes, basis = np.linalg.svd(curves, full_matrices=False)
    basis = basis[sizes > 1e-12 * sizes[0]]
    chosen = np.sort(qr(basis, mode="r", pivoting=True)[1][: len(basis)])
    return chosen, np.linalg.solve(basis[:, chosen], basis)


class BandedLattice:
    """The m series of ``layout`` in ``count`` bands, besides the lines of the cycles of ``model`` and ``trend``.

    It serves models with the structures and the periods of ``model``; with ``any_period``, also other periods.

    Attributes
    ----------
    time_lags : ndarray, shape (k,)
        Where the correlations in time are needed.
    all_lags : array, shape (k, T)
        Takes them to all lags.
    lag_weights : ndarray, shape (bands, k)
        Takes them to the bands' variances.
    owner : ndarray, shape (m, p)
        1 for each series' variable.
    """

    def __init__(self, layout: Data, trend: Trend, model: LCM, count: int, any_period: bool) -> None:
        self.layout = layout
        self.lattice = layout.regular
        m, size = self.lattice.shape
        periods = [period / layout.step for period in model.periods]
        self.basis = cosine_basis(size, count, (*periods, *(cycle / layout.step for cycle in trend.cycles)))
        kinds = {type(s) for term in model.terms(Reach(layout.extent, layout.span)) for s in term.time.structures}
        smooth = kinds <= {Nugget, Constant, Exponential, Cosine} and not any_period
        steps, self.all_lags = _few_lags(size, smooth, periods)
        self.time_lags = layout.step * steps
        self.lag_weights = self.basis.lag_weights @ self.all_lags.T
        self.owner = np.eye(len(layout.variables))[self.lattice.variable]
        known = {name: self.lattice.spread(layout.covariates[name], np.nan) for name in trend.covariates}
        whole = {name: np.where(np.isnan(x), np.nanmean(x, axis=1, keepdims=True), x) for name, x in known.items()}
        self._design = trend.design(np.broadcast_to(self.lattice.t, (m, size)), whole).transpose(1, 2, 0)

    def design(self, observed: Observed) -> np.ndarray:
        """The regressors (T, J, m), with that of the values' slope if they have one."""
        if observed.slope is None:
            return self._design
        return np.concatenate([self._design, -self.lattice.spread(observed.slope).T[:, None]], axis=1)

    def residuals(self, observed: Observed, coefficients: np.ndarray) -> np.ndarray:
        """The values less their mean, shape (T, 1, m); 0 in the gaps."""
        mean = np.einsum("tjm,jm->tm", self.design(observed), coefficients @ self.owner.T)
        return ((self.lattice.spread(observed.values).T - mean) * self.lattice.observed.T)[:, None]

    def slack(self, observed: Observed, taken: np.ndarray) -> np.ndarray:
        """Σ a b / noise over each variable's noisy values, (k, k, p), of what filling has ``taken`` (T, k, m)."""
        noise = self.lattice.spread(observed.own_noise).T
        scaled = taken / np.sqrt(np.where(noise > 0, noise, np.inf))[:, None]
        by_series = scaled.transpose(2, 1, 0)
        return np.moveaxis(by_series @ by_series.transpose(0, 2, 1), 0, -1) @ self.owner


def slack_logp(slack: np.ndarray, change: np.ndarray) -> tuple[float, np.ndarray]:
    """What the noisy values' own densities gain when the coefficients ``change`` (J, p), and its gradient.

    The first row of ``slack`` (1 + J, 1 + J, p) is of the residuals, and the others of the regressors.
    """
    pull = np.einsum("jka,ka->ja", slack[1:, 1:], change)
    return float(np.sum(change * (slack[0, 1:] - pull / 2))), slack[0, 1:] - pull

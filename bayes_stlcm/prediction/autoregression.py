"""Forecasts of what the whole network shares.

A separable term gives patterns of every size the same memory. Of m stations' record, m − 1 parts are contrasts
between them and one is their mean, so the contrasts decide that memory. But weather systems outlast local patterns,
keep rising once they rise, and repeat yesterday's course. Maps hardly notice, since the stations show the mean at each
time. Forecasts do.

If the model were right, its one-step errors for the network's mean would be white noise. Whatever an autoregression can
predict of them is therefore added to the forecasts. Its coefficients are shrunk towards 0.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy.linalg import cholesky, solve_triangular, toeplitz
from scipy.signal import lfilter, lfiltic

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.problem import sites_of

MEMORY, REACH = 720, 120  # time steps: of the record that is learned from, and of the forecasts that are corrected
FEWEST_TIMES = 30
STATIONS = 20  # enough to average the model's covariance over the network
RECENT_LAGS = (1, 2, 3, 4)
PRIOR_SDS = np.array([1e-4, 0.05, 0.1, 0.2, 0.4])  # of a group of coefficients; the first stands for "nothing here"
PRIOR_WEIGHTS = np.array([0.8, 0.05, 0.05, 0.05, 0.05])
LOG_VARIANCE_SD = 0.2  # a priori, of the errors' variance about the model's


@dataclass(frozen=True, eq=False)
class Autoregression:
    """How one variable's forecasts differ from the covariance model's.

    Attributes
    ----------
    t : ndarray, shape (h,)
        From the end of the record on.
    shift, factor : ndarray, shape (h,)
        What is added on the working scale, and the factor on the errors' sd.
    """

    t: np.ndarray
    shift: np.ndarray
    factor: np.ndarray

    def at(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shift and the factor at the times ``t`` (n,); 0 and 1 within the record and far beyond it."""
        return np.interp(t, self.t, self.shift), np.interp(t, self.t, self.factor)

    @classmethod
    def learn(cls, model: LCM, layout: Data, residuals: Observed, a: int, cycles: tuple[float, ...]) -> Self | None:
        """For variable ``a``, from the ``residuals`` of the trend with these ``cycles``; None if there is no series.

        With L the Cholesky factor of the model's covariance of the network's means r, the errors are e = L⁻¹ r. The
        autoregression gives the coming errors a mean ê and a covariance σ² M Mᵀ in place of 0 and I. So the coming
        means move by L ê, and have the covariance σ² L M Mᵀ Lᵀ, where L is now the block of the coming times.
        """
        if layout.lattice is None:
            return None
        size = min(layout.lattice.t.size, MEMORY)
        column = layout.lattice.column - (layout.lattice.t.size - size)
        rows = np.flatnonzero((layout.variable == a) & (column >= 0))
        if np.unique(column[rows]).size < FEWEST_TIMES:
            return None
        shared, local = _autocovariances(model, layout, rows, size + REACH)
        known, means, noise = _network_means(layout.site[rows], column[rows], residuals.take(rows), local[0], shared[0])
        times = np.append(known, size + np.arange(REACH))
        covariance = shared[np.abs(times[:, None] - times)] + np.diag(np.append(noise, np.full(REACH, noise.min())))
        root = cholesky(covariance + 1e-9 * shared[0] * np.eye(times.size), lower=True)
        errors = np.zeros(size)
        errors[known] = solve_triangular(root[: known.size, : known.size], means, lower=True)

        polynomial, variance = _fitted(errors, known, _lag_groups(cycles, layout.step, size))
        expected = lfilter([1], polynomial, np.zeros(REACH), zi=lfiltic([1], polynomial, errors[::-1]))[0]
        coming = root[known.size :, known.size :]
        responses = coming @ lfilter([1], polynomial, np.eye(REACH), axis=0)
        apart = _forecast_variances(local)
        ratio = (variance * np.sum(responses**2, axis=1) + apart) / (np.sum(coming**2, axis=1) + apart)
        steps = np.append(np.arange(REACH + 1), 2 * REACH)
        return cls(
            layout.lattice.t[-1] + layout.step * steps,
            np.pad(coming @ expected, 1),
            np.pad(np.sqrt(ratio), 1, constant_values=1),
        )


def _autocovariances(model: LCM, layout: Data, rows: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At each lag, the model's autocovariance of the stations' mean, and of a station's departure from it."""
    first = rows[np.unique(layout.site[rows], return_index=True)[1]]
    xy, count = layout.xy[layout.site[first]], first.size
    outward = np.argsort(np.linalg.norm(xy - xy.mean(axis=0), axis=1))
    chosen = first[outward[np.unique(((np.arange(STATIONS) + 0.5) * count / STATIONS).astype(int))]]
    m = chosen.size
    now = sites_of(layout).take(chosen)._replace(t=np.zeros(m))
    later = now.take(np.tile(np.arange(m), lags))._replace(t=np.repeat(layout.step * np.arange(lags), m))
    covariance = model.between(now, later).reshape(m, lags, m)
    same = np.einsum("iui->u", covariance) / m
    different = (covariance.sum(axis=(0, 2)) - m * same) / max(m * (m - 1), 1)
    shared = same / count + different * (1 - 1 / count)
    return shared, same - shared


def _network_means(
    site: np.ndarray, column: np.ndarray, residuals: Observed, local: float, shared: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns that have values; the stations' mean in each; and the variance that gaps and noise add to it.

    Each station's usual departure is taken out, so that the mean does not jump when it is absent. ``local`` is the
    variance of a station about the mean, and ``shared`` that of the mean.
    """
    known, time = np.unique(column, return_inverse=True)
    site = np.unique(site, return_inverse=True)[1]
    local = max(local, 1e-6 * shared)  # a lone station is its network's mean
    weight = 1 / (local + residuals.noise)
    total = np.bincount(time, weight)
    level = np.zeros(site.max() + 1)
    for _ in range(4):
        means = np.bincount(time, weight * (residuals.values - level[site])) / total
        level = np.bincount(site, weight * (residuals.values - means[time])) / np.bincount(site, weight)
        level -= level.mean()
    return known, means, np.maximum(1 / total - local / level.size, 0)


def _forecast_variances(autocovariance: np.ndarray) -> np.ndarray:
    """The variances (REACH,) of a series' forecasts from its last ``REACH`` values."""
    if autocovariance[0] <= 0:
        return np.zeros(REACH)
    known = min(REACH, autocovariance.size - REACH)
    covariance = toeplitz(autocovariance[: known + REACH]) + 1e-9 * autocovariance[0] * np.eye(known + REACH)
    return np.sum(cholesky(covariance, lower=True)[known:, known:] ** 2, axis=1)


def _lag_groups(cycles: tuple[float, ...], step: float, size: int) -> list[np.ndarray]:
    """The recent lags; and around one and two of each cycle that is no harmonic, if the record holds it four times."""
    groups = [np.array(RECENT_LAGS)]
    for cycle in cycles:
        harmonic = any(other > cycle and np.isclose(other / cycle, round(other / cycle)) for other in cycles)
        period = round(cycle / step)
        if not harmonic and 4 * period <= size:
            around = np.add.outer([period, 2 * period], np.arange(-2, 3))
            groups.append(np.setdiff1d(around[around > 0], np.concatenate(groups)))
    return groups


def _fitted(errors: np.ndarray, known: np.ndarray, groups: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """The polynomial (1, −φ₁, −φ₂ …) and the variance σ² of e_t = Σ φ_k e_{t−k} + σ ε_t, as posterior means.

    Each group of lags has a normal prior, with one of the ``PRIOR_SDS``. These choices are averaged by their evidence.
    """
    lags = np.concatenate(groups)
    padded = np.append(np.zeros(lags.max()), errors)
    X, y = padded[lags.max() + known[:, None] - lags], errors[known]
    gram, moments = X.T @ X / np.mean(y**2), X.T @ y / np.mean(y**2)
    evidence, means = [], []
    for choice in product(range(PRIOR_SDS.size), repeat=len(groups)):
        prior = np.repeat(PRIOR_SDS[list(choice)] ** 2, [group.size for group in groups])
        precision = gram + np.diag(1 / prior)
        means.append(np.linalg.solve(precision, moments))
        unexplained = max(1 - moments @ means[-1] / y.size, 1e-12)
        log_prior = np.log(PRIOR_WEIGHTS[list(choice)]).sum()
        evidence.append(
            log_prior - (y.size * np.log(unexplained) + np.linalg.slogdet(precision)[1] + np.log(prior).sum()) / 2
        )
    coefficients = np.average(means, axis=0, weights=np.exp(evidence - np.max(evidence)))
    polynomial = np.zeros(lags.max() + 1)
    polynomial[0] = 1
    polynomial[lags] = -coefficients
    # Forecasts must fade: draw the roots inside the unit circle.
    largest = np.abs(np.roots(polynomial)).max(initial=0)
    polynomial *= min(1, 0.995 / max(largest, 1e-12)) ** np.arange(polynomial.size)
    # The logarithm of a mean square of n values has the variance 2 / n.
    trust = LOG_VARIANCE_SD**2 / (LOG_VARIANCE_SD**2 + 2 / y.size)
    return polynomial, float(np.mean((y + X @ polynomial[lags]) ** 2) ** trust)

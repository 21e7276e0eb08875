"""Counts: Poisson, with the logarithm of the rate as the field. The LCM's nugget gives them more spread."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammainc, gammaln, logsumexp, ndtr, ndtri, softmax, wrightomega

from bayes_stlcm.observation.families.base import Family, Latent, Results, Tilt

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
GAMMA_NODES = np.arange(-12, 5, 0.5)  # of the logarithm of a gamma variable, in its sds
CRPS_NODES = 48
LARGEST_LOG = 34.0  # of a count that a float holds exactly


@dataclass(frozen=True)
class Count(Family):
    """y ~ Poisson(exposure · exp z). The ``column`` holds the exposures.

    If ``white`` is given, the measurement is the expected count, exposure · exp(z + white / 2).
    """

    white: float | None = None

    name = "count"
    domain = "a whole number, 0 or more"
    gaussian = False
    without_column = "for an exposure of 1"

    def words(self) -> list[str]:
        return [f"counts in proportion to {self.column}" if self.column else "counts", "modelled as a log rate"]

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return (y < 0) | (y != np.round(y))

    def working(self, results: Results) -> np.ndarray:
        return np.log(results.y + 0.5) - _log_exposure(results.column)

    def first_noise(self, results: Results) -> np.ndarray:
        return 1 / (results.y + 0.5)

    def tilt(self, results: Results, mean: np.ndarray, variance: np.ndarray) -> Tilt:
        mean = mean + _log_exposure(results.column)
        nodes, log_terms = _given_count(results.y, mean, variance)
        weights = softmax(log_terms, axis=0)
        tilted = np.sum(weights * nodes, axis=0)
        return Tilt(tilted - mean, 1 - np.sum(weights * (nodes - tilted) ** 2, axis=0) / variance)

    def noiseless(self, white: float) -> Self:
        return replace(self, white=white)

    def measure(self, z: np.ndarray, column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        log_rate = np.minimum(z[0] + _log_exposure(column), LARGEST_LOG)
        if self.white is not None:
            return np.exp(log_rate + self.white / 2)
        return rng.poisson(np.exp(log_rate)).astype(float)

    def _log_rate(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd (n,) of the logarithm of the expected count, which is taken as Gaussian."""
        mean, variance, _ = latent.field.working
        return mean + _log_exposure(latent.column) + (self.white or 0) / 2, np.sqrt(np.maximum(variance, 1e-12))

    def moments(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        centre, sd = self._log_rate(latent)
        mean = np.exp(centre + sd**2 / 2)
        variance = mean**2 * np.expm1(sd**2)
        return mean, np.sqrt(variance + mean if self.white is None else variance)

    def exceedance(self, latent: Latent, y: np.ndarray | float) -> np.ndarray:
        centre, sd = self._log_rate(latent)
        if self.white is not None:
            positive = np.greater(y, 0)  # a rate exceeds anything else
            return np.where(positive, ndtr((centre - np.log(np.where(positive, y, 1))) / sd), 1.0)
        return _more_than(np.broadcast_to(np.floor(y), centre.shape), centre, sd)

    def quantile(self, latent: Latent, probability: float) -> np.ndarray:
        centre, sd = self._log_rate(latent)
        rate = np.exp(np.minimum(centre + sd * ndtri(probability), LARGEST_LOG))
        if self.white is not None:
            return rate
        # Bisection, between a count that is too low and one that is high enough.
        reach = (abs(ndtri(probability)) + 2) * (np.sqrt(rate) + 2)
        low = np.maximum(np.floor(rate - reach), -1)
        high = np.ceil(rate + reach)
        while (unsettled := np.flatnonzero(high - low > 1)).size:
            middle = (low[unsettled] + high[unsettled]) // 2
            enough = _more_than(middle, centre[unsettled], sd[unsettled]) <= 1 - probability
            high[unsettled[enough]] = middle[enough]
            low[unsettled[~enough]] = middle[~enough]
        return high

    def log_probability(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        centre, sd = self._log_rate(latent)
        return logsumexp(_given_count(y, centre, sd**2)[1], axis=0)

    def crps(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Σ_k (F(k) − 1{y ≤ k})². Where many counts are possible, they are summed in runs of equal width in log k."""
        centre, sd = self._log_rate(latent)
        low = self.quantile(latent, 1e-3)
        high = self.quantile(latent, 1 - 1e-3) + 1
        total = np.maximum(low - y, 0) + np.maximum(y - high, 0)
        start = low
        for left in range(CRPS_NODES, 0, -1):
            even = (start + 1) * ((high + 1) / (start + 1)) ** (1 / left) - 1
            stop = np.minimum(np.maximum(np.round(even), start + 1), high)
            run = np.flatnonzero(stop > start)
            above = _more_than((start[run] + stop[run] - 1) / 2, centre[run], sd[run])
            cut = np.clip(y, start, stop)
            total[run] += (cut - start)[run] * (1 - above) ** 2 + (stop - cut)[run] * above**2
            start = stop
        return total


def _log_exposure(column: np.ndarray) -> np.ndarray:
    return np.log(np.where(np.isnan(column), 1.0, column))


def _given_count(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature (nodes, n) for ∫ Poisson(y | eᶻ) N(z | mean, variance) dz: its nodes, and the logs of its terms.

    It is centred on the integrand's mode, which solves z + variance · eᶻ = mean + variance · y.
    """
    rate = wrightomega(mean + variance * y + np.log(variance)).real / variance
    mode = mean + variance * (y - rate)
    width = 1 / np.sqrt(rate + 1 / variance)
    z = mode + width * NODES[:, None]
    log_poisson = y * z - np.exp(z) - gammaln(y + 1)
    log_normal = -((z - mean) ** 2) / variance / 2 + np.log(width / np.sqrt(variance))
    return z, log_poisson + log_normal + (np.log(WEIGHTS) + NODES**2 / 2)[:, None]


def _more_than(k: np.ndarray, centre: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """P(Y > k) for Y ~ Poisson(eᶻ) and z ~ N(centre, sd²); arrays (n,).

    Y > k just if a Gamma(k + 1) variable G lies below eᶻ. The quadrature runs over the narrower of z and log G.
    """
    chance = np.where(k < 0, 1.0, np.nan)
    narrow = sd**2 * (k + 1) < 0.5
    rows = np.flatnonzero((k >= 0) & narrow)
    chance[rows] = WEIGHTS @ gammainc(k[rows] + 1, np.exp(centre[rows] + sd[rows] * NODES[:, None]))
    rows = np.flatnonzero((k >= 0) & ~narrow)
    shape = k[rows] + 1
    offset = GAMMA_NODES[:, None] / np.sqrt(shape)  # log G less its mode
    weights = softmax(shape * (offset - np.expm1(offset)), axis=0)
    chance[rows] = np.sum(weights * ndtr((centre[rows] - np.log(shape) - offset) / sd[rows]), axis=0)
    return chance

"""Yes or no: a probit of the field."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, owens_t

from bayes_stlcm.observation.families.base import Family, Latent, Results, Tilt
from bayes_stlcm.observation.families.continuous import normal_hazard

# The Gaussian value that does to a field N(0, 1) what a yes does, and the variance of its noise.
YES, FIRST_NOISE = np.sqrt(np.pi), np.pi - 1


@dataclass(frozen=True)
class Binary(Family):
    """y = 1 with the chance Φ(z), else 0.

    If ``white`` is given, the measurement is the chance itself, Φ(z / √(1 + white)).
    """

    white: float | None = None

    name = "binary"
    domain = "0 or 1"
    gaussian = False

    def words(self) -> list[str]:
        return ["yes or no", "modelled as the probit of its chance"]

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return (y != 0) & (y != 1)

    def working(self, results: Results) -> np.ndarray:
        return YES * (2 * results.y - 1)

    def first_noise(self, results: Results) -> np.ndarray:
        return np.full(results.y.size, FIRST_NOISE)

    def tilt(self, results: Results, mean: np.ndarray, variance: np.ndarray) -> Tilt:
        """The closed form of Rasmussen and Williams (2006, Gaussian Processes for Machine Learning, eq. 3.58)."""
        sign = 2 * results.y - 1
        sd = np.sqrt(1 + variance)
        inside = np.clip(sign * mean / sd, -30, 8)
        hazard = normal_hazard(inside)
        return Tilt(sign * variance * hazard / sd, variance * hazard * (inside + hazard) / sd**2)

    def noiseless(self, white: float) -> Self:
        return replace(self, white=white)

    def measure(self, z: np.ndarray, column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.white is not None:
            return ndtr(z[0] / np.sqrt(1 + self.white))
        return 1.0 * (z[0] + rng.standard_normal(z.shape[1]) > 0)

    def _probit(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd (n,) of the chance's probit, which is taken as Gaussian."""
        mean, variance, _ = latent.field.working
        size = np.sqrt(1 + (self.white or 0))
        return mean / size, np.sqrt(np.maximum(variance, 1e-12)) / size

    def _chance(self, latent: Latent) -> np.ndarray:
        mean, sd = self._probit(latent)
        return ndtr(mean / np.sqrt(1 + sd**2))

    def moments(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        chance = self._chance(latent)
        variance = chance * (1 - chance)
        if self.white is not None:  # less the mean of Φ(1 − Φ), by Owen's T
            mean, sd = self._probit(latent)
            variance -= 2 * owens_t(mean / np.sqrt(1 + sd**2), 1 / np.sqrt(1 + 2 * sd**2))
        return chance, np.sqrt(np.maximum(variance, 0))

    def quantile(self, latent: Latent, probability: float) -> np.ndarray:
        if self.white is None:
            return np.heaviside(self._chance(latent) - (1 - probability), 0)
        mean, sd = self._probit(latent)
        return ndtr(mean + sd * ndtri(probability))

    def exceedance(self, latent: Latent, y: np.ndarray | float) -> np.ndarray:
        if self.white is None:
            return np.where(y < 0, 1.0, self._chance(latent) * (y < 1))
        mean, sd = self._probit(latent)
        return ndtr((mean - ndtri(np.clip(y, 0, 1))) / sd)

    def log_probability(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        mean, sd = self._probit(latent)
        return log_ndtr((2 * y - 1) * mean / np.sqrt(1 + sd**2))

    def crps(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Brier's score."""
        return (self._chance(latent) - y) ** 2

"""The predictive distribution of measurements, in the user's units."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from bayes_stlcm.observation.families import Continuous, Family
from bayes_stlcm.observation.families.base import Latent
from bayes_stlcm.observation.mixture import Mixture, Working
from bayes_stlcm.observation.warps import Warp


class Moments(NamedTuple):
    """A Gaussian summary of predictions on the working scale.

    Attributes
    ----------
    mean, variance : ndarray
    between : ndarray
        The part of the variance that is due to the parameters: the variance of the cokriging means.
    method : str
        How it was computed, with any approximation.
    """

    mean: np.ndarray
    variance: np.ndarray
    between: np.ndarray
    method: str


@dataclass(frozen=True, eq=False)
class Predictive:
    """n measurements of one variable. Results have the shape (n,).

    Attributes
    ----------
    family : Family
    latent : Latent
    measured : ndarray, shape (n,)
        The measurement, where it was made and so is its own prediction; else NaN.
    """

    family: Family
    latent: Latent
    measured: np.ndarray

    @classmethod
    def of(cls, warp: Warp, mean: np.ndarray, variance: np.ndarray) -> Self:
        """Continuous measurements whose working values are a mixture of N(mean, variance), arrays (R, n)."""
        return cls.of_mixture(Mixture.of(warp, mean, variance))

    @classmethod
    def of_mixture(cls, field: Mixture) -> Self:
        """Continuous measurements of the ``field``."""
        nothing = np.full(field.location.shape[1], np.nan)
        return cls(Continuous(field.warp), Latent((field,), nothing), nothing)

    def take(self, index: np.ndarray | slice) -> Self:
        """A selection of the measurements."""
        return type(self)(self.family, self.latent.take(index), self.measured[index])

    def blurred(self, sd: np.ndarray) -> Self:
        """With a further Gaussian error of this ``sd`` (n, fields) on the working scale."""
        fields = tuple(
            replace(field, spread=np.hypot(field.spread, added))
            for field, added in zip(self.latent.fields, sd.T, strict=True)
        )
        return replace(self, latent=self.latent._replace(fields=fields))

    def _unless_measured(self, predicted: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        return np.where(np.isnan(self.measured), predicted, otherwise)

    def working(self) -> Working:
        """The moments on the working scale; of a direction, those of its first component."""
        return self.latent.field.working

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd."""
        mean, sd = self.family.moments(self.latent)
        return self._unless_measured(mean, self.measured), self._unless_measured(sd, 0)

    def quantile(self, probability: float) -> np.ndarray:
        """The least measurement that is not exceeded with this ``probability``."""
        return self._unless_measured(self.family.quantile(self.latent, probability), self.measured)

    def exceedance(self, y: np.ndarray | float) -> np.ndarray:
        """The chance of a measurement above ``y``."""
        return self._unless_measured(self.family.exceedance(self.latent, y), self.measured > y)

    def summary(self, level: float) -> dict[str, np.ndarray]:
        """The ``mean``, ``sd``, ``median``, and the ends ``lower`` and ``upper`` of a reported value's interval."""
        mean, sd = self.moments()
        median = self.quantile(0.5)
        lower, upper = (self._unless_measured(end, median) for end in self.family.interval(self.latent, level, median))
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "median": median}

    def drawn(self, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The measurements that a draw ``z`` (fields, n) of their working values gives."""
        return self._unless_measured(self.family.drawn(self.latent, z, rng), self.measured)

    def log_probability(self, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """The log density of results ``y``, or their log chance where they have one; ``side`` marks limits."""
        return self.family.log_probability(self.latent, y, side)

    def crps(self, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """∫ (F − 1{y ≤ ·})², over the range where a result that lies on that ``side`` of ``y`` tells the outcome."""
        return self.family.crps(self.latent, y, side)

    def placed(self, y: np.ndarray, side: np.ndarray, uniform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where results lie in the distribution: the chance of less, and the prediction less the result in sds.

        A result that has a chance of its own is placed within it by ``uniform``, so that it is uniform too.
        """
        below, above = self.family.outside(self.latent, y, side)
        mass = np.maximum(1 - below - above, 0) * self.family.has_mass(y, side)
        below = below + mass * uniform
        above = above + mass * (1 - uniform)
        error = np.where(below < 0.5, -ndtri(below), ndtri(above))
        # Beyond some 38 sds the chances underflow.
        mean, sd = self.moments() if np.isinf(error).any() else (y, np.ones(y.size))
        return below, np.where(np.isinf(error), (mean - y) / np.maximum(sd, 1e-150), error)

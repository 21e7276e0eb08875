"""The predictive distribution of measurements, in the user's units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from bayes_stlcm.observation.errors import Errors
from bayes_stlcm.observation.families import Continuous, Family
from bayes_stlcm.observation.families.base import Latent
from bayes_stlcm.observation.mixture import LEAST_SD, Mixture, Working
from bayes_stlcm.observation.warps import Warp
from bayes_stlcm.parallel import in_threads

CHUNK_ENTRIES = 60_000  # values times components that are summarized at once, to stay in the cache
NODES = ndtri((np.arange(64) + 0.5) / 64)  # equally likely deviates, for the moments of a censored result
NODES /= NODES.std()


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
    bounds : ndarray, shape (2, n), or None
        The least and the greatest that each can be. A censored result's Gaussian approximation spills over its limit,
        and is held there.
    """

    family: Family
    latent: Latent
    measured: np.ndarray
    bounds: np.ndarray | None = None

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
        bounds = None if self.bounds is None else self.bounds[:, index]
        return type(self)(self.family, self.latent.take(index), self.measured[index], bounds)

    @property
    def chunks(self) -> list[slice]:
        """Runs of the measurements whose mixtures are small enough to work on."""
        size = max(CHUNK_ENTRIES // self.latent.components, 1)
        return [slice(start, start + size) for start in range(0, max(self.measured.size, 1), size)]

    def in_chunks(self, quantity: Callable[[Self], np.ndarray]) -> np.ndarray:
        """A ``quantity`` (..., n) of any number of measurements."""
        return np.concatenate(list(in_threads(lambda chunk: quantity(self.take(chunk)), self.chunks)), axis=-1)

    def blurred(self, sd: np.ndarray) -> Self:
        """With a further Gaussian error of this ``sd`` (n, fields) on the working scale."""
        errors = self.latent.errors or [Errors.none(len(sd))] * sd.shape[1]
        widened = tuple(replace(one, stated=one.stated + added**2) for one, added in zip(errors, sd.T, strict=True))
        return replace(self, latent=replace(self.latent, errors=widened))

    def _unless_measured(self, predicted: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
        return np.where(np.isnan(self.measured), predicted, otherwise)

    def _as_known(self, y: np.ndarray) -> np.ndarray:
        """Values ``y`` (n,), put right by what is known of the measurements."""
        return self._unless_measured(y if self.bounds is None else np.clip(y, *self.bounds), self.measured)

    def working(self) -> Working:
        """The moments on the working scale; of a direction, those of its first component."""
        return self.latent.field.working

    def working_moments(self) -> np.ndarray:
        """The mean and the variance of ``working``, shape (2, n), of any number of measurements."""
        return self.in_chunks(lambda part: np.stack(part.working()[:2]))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd."""
        mean, sd = np.array(self.family.moments(self.latent))
        if self.bounds is not None and (censored := np.isfinite(self.bounds).any(axis=0)).any():
            mean[censored], sd[censored] = self.take(np.flatnonzero(censored))._moments_within_bounds()
        return self._unless_measured(mean, self.measured), self._unless_measured(sd, 0)

    def _moments_within_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        field = self.latent.field
        first, second = np.zeros((2, self.measured.size))
        for node in NODES:
            y = self._as_known(field.warps.measure(field.location + node * field.spread))
            first += field.average(y) / NODES.size
            second += field.average(y**2) / NODES.size
        return self._as_known(first), np.sqrt(np.maximum(second - first**2, 0))

    def quantile(self, probability: float) -> np.ndarray:
        """The least measurement that is not exceeded with this ``probability``."""
        return self._as_known(self.family.quantile(self.latent, probability))

    def exceedance(self, y: np.ndarray | float) -> np.ndarray:
        """The chance of a measurement above ``y``."""
        chance = self.family.exceedance(self.latent, y)
        if self.bounds is not None:
            chance = np.where(y < self.bounds[0], 1, np.where(y >= self.bounds[1], 0, chance))
        return self._unless_measured(chance, self.measured > y)

    def summary(self, level: float) -> dict[str, np.ndarray]:
        """The ``mean``, ``sd``, ``median``, and the ends ``lower`` and ``upper`` of a reported value's interval."""
        mean, sd = self.moments()
        median = self.quantile(0.5)
        lower, upper = map(self._as_known, self.family.interval(self.latent, level, median))
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, "median": median}

    def drawn(self, errors: np.ndarray, deviates: Sequence[np.ndarray | float], rng: np.random.Generator) -> np.ndarray:
        """The measurements, from a draw of the Gaussian ``errors`` (fields, n) and ``deviates`` of their size."""
        latent = self.latent
        z = [
            field.working.mean + latent.errors[k].drawn(errors[k], deviates[k], rng)
            for k, field in enumerate(latent.predicted)
        ]
        return self._as_known(self.family.drawn(latent, np.stack(z), rng))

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
        return below, np.where(np.isinf(error), (mean - y) / np.maximum(sd, LEAST_SD), error)

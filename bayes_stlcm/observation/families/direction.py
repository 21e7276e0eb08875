"""Directions in degrees, such as the wind's: the two components of a unit vector are two variables of the field."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, ndtr

from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.families.base import Family, Latent, Results
from bayes_stlcm.observation.mixture import LEAST_SD

WIDEST = 3.5  # radians: a wrapped normal of this sd is uniform to half a percent
TURNS = 2 * np.pi * np.arange(-3, 4)
ODD = range(1, 400, 2)  # the terms of the Fourier series of |angle|


def turn(degrees: np.ndarray) -> np.ndarray:
    """Differences of directions, from −180 to 180."""
    return (degrees + 180) % 360 - 180


def circular_mean(degrees: np.ndarray) -> float:
    """The direction of the mean of the unit vectors."""
    return float(np.angle(np.exp(1j * np.radians(degrees)).sum(), deg=True) % 360)


class _Wrapped(NamedTuple):
    """Mixtures of wrapped normals about n directions ``centre`` in degrees, with ``sds`` (K, n) in radians."""

    centre: np.ndarray
    sds: np.ndarray
    chances: np.ndarray

    def offset(self, y: np.ndarray) -> np.ndarray:
        """The angle from the centre to ``y``, in radians."""
        return np.radians(turn(y - self.centre))

    def below(self, offset: np.ndarray) -> np.ndarray:
        """The chance of an angle from the centre between −π and ``offset``."""
        parts = [ndtr((offset + whole) / self.sds) - ndtr((whole - np.pi) / self.sds) for whole in TURNS]
        return self.chances @ np.sum(parts, axis=0)

    def mean_cosine(self, k: int) -> np.ndarray:
        """E[cos(k · angle from the centre)]."""
        return self.chances @ np.exp(-((k * self.sds) ** 2) / 2)


@dataclass(frozen=True)
class Direction(Family):
    """The field's two variables are cos(y − ``prevailing``) and, ``across`` that, the sine.

    So they are nearly uncorrelated, and do not depend on which way is north. If the vector has the predicted mean m and
    the total variance v, the direction is a wrapped normal about m's. Its mean resultant length is |m| / √(|m|² + v),
    which is exact for unit vectors, so that its variance is log(1 + v / |m|²).
    """

    prevailing: float = 0.0
    across: bool = False

    name = "direction"
    domain = "a direction from 0 to 360 degrees"
    gaussian = True
    ordered = False

    def words(self) -> list[str]:
        return [f"a direction, modelled by its components along and across {self.prevailing:.0f}°"]

    def further_fields(self) -> dict[str, Family]:
        return {" (across)": replace(self, across=True)}

    def invalid(self, y: np.ndarray) -> np.ndarray:
        return (y < -180) | (y > 360)

    def pooled(self, y: np.ndarray, group: np.ndarray) -> np.ndarray:
        angle = np.radians(y)
        return np.degrees(np.arctan2(np.bincount(group, np.sin(angle)), np.bincount(group, np.cos(angle)))) % 360

    def working(self, results: Results) -> np.ndarray:
        angle = np.radians(results.y - self.prevailing)
        return np.sin(angle) if self.across else np.cos(angle)

    def noiseless(self, white: float) -> Self:
        return self

    def measure(self, z: np.ndarray, column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return (self.prevailing + np.degrees(np.arctan2(z[1], z[0]))) % 360

    def _wrapped(self, latent: Latent) -> _Wrapped:
        along, across = latent.fields
        mean = along.working.mean + 1j * across.working.mean
        variance = along.working.variance + across.working.variance
        # The errors' size is a mixture, of the shape that the wider of the two components shows.
        wider = max(latent.fields, key=len)
        typical = wider.average(wider.spread**2)
        sizes = np.divide(wider.spread**2, typical, out=np.ones(wider.spread.shape), where=typical > 0)
        chances = np.full(len(wider), 1 / len(wider)) if wider.weights is None else wider.weights
        # A mean of no length points nowhere, which is the widest spread.
        relative = np.divide(sizes * variance, np.abs(mean) ** 2, out=np.full(sizes.shape, np.inf), where=mean != 0)
        sds = np.sqrt(np.log1p(relative))
        return _Wrapped((self.prevailing + np.angle(mean, deg=True)) % 360, np.clip(sds, LEAST_SD, WIDEST), chances)

    def drawn(self, latent: Latent, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The draw's error at right angles to the mean turns the direction, by as many sds as it is long."""
        along, across = (field.working for field in latent.fields)
        angle = np.arctan2(across.mean, along.mean)
        error = np.cos(angle) * (z[1] - across.mean) - np.sin(angle) * (z[0] - along.mean)
        variance = np.cos(angle) ** 2 * across.variance + np.sin(angle) ** 2 * along.variance
        wrapped = self._wrapped(latent)
        wanted = wrapped.chances @ wrapped.sds**2
        stretch = np.sqrt(np.divide(wanted, variance, out=np.zeros(variance.size), where=variance > 0))
        return (wrapped.centre + np.degrees(stretch * error)) % 360

    def moments(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        """The central direction, and the root mean square of the angle to it."""
        wrapped = self._wrapped(latent)
        series = np.pi**2 / 3 + sum(4 * (-1) ** k / k**2 * np.exp(-((k * wrapped.sds) ** 2) / 2) for k in range(1, 8))
        squares = np.where(wrapped.sds < 0.7, wrapped.sds**2, series)
        return wrapped.centre, np.degrees(np.sqrt(wrapped.chances @ squares))

    def _offset_at(self, wrapped: _Wrapped, probability: float) -> np.ndarray:
        """The angle from the centre, in degrees, that ``below`` gives this probability; by bisection."""
        offset = np.zeros(wrapped.centre.size)
        step = np.minimum(np.pi, 8 * wrapped.sds.max(axis=0))
        for _ in range(14):
            step = step / 2
            offset += step * np.sign(probability - wrapped.below(offset))
        return np.degrees(offset)

    def quantile(self, latent: Latent, probability: float) -> np.ndarray:
        """The circle is cut opposite the central direction, and counted clockwise from there."""
        wrapped = self._wrapped(latent)
        if probability == 0.5:
            return wrapped.centre
        return (wrapped.centre + self._offset_at(wrapped, probability)) % 360

    def interval(self, latent: Latent, level: float, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        half = self._offset_at(self._wrapped(latent), (1 + level) / 2)
        return (median - half) % 360, (median + half) % 360

    def exceedance(self, latent: Latent, y: np.ndarray | float) -> np.ndarray:
        raise InputError("A direction cannot exceed a threshold. Take draws, and count those in the sector.")

    def log_probability(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        wrapped = self._wrapped(latent)
        with np.errstate(over="ignore"):
            distances = (wrapped.offset(y) + TURNS[:, None, None]) / wrapped.sds
            per_degree = -(distances**2) / 2 - np.log(np.degrees(wrapped.sds) * np.sqrt(2 * np.pi))
        return logsumexp(per_degree + np.log(wrapped.chances)[:, None], axis=(0, 1))

    def outside(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wrapped = self._wrapped(latent)
        return wrapped.below(wrapped.offset(y)), wrapped.below(-wrapped.offset(y))

    def crps(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """E|Y − y| − E|Y − Y'| / 2 along the circle, with |angle| = π/2 − (4/π) Σ cos(k · angle) / k² over odd k."""
        wrapped = self._wrapped(latent)
        offset = wrapped.offset(y)
        total = np.full(y.size, np.pi / 4)
        for k in ODD:
            cosine = wrapped.mean_cosine(k)
            total -= 4 / np.pi * cosine * (np.cos(k * offset) - cosine / 2) / k**2
            if cosine.max() < 1e-6:
                break
        return np.degrees(total)

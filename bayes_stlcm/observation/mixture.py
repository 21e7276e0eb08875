"""Predictions of the Gaussian field: a mixture, over the parameters and over the size of the errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, ndtr

from bayes_stlcm.observation.warps import Warp

BLOCK = 100_000  # entries that are worked on at once, to stay in the cache
LEAST_SD = 1e-150  # stands for the sd of a known value, whose distribution is then a step


class Working(NamedTuple):
    """The mean and variance (n,) on the working scale, and the part of the variance ``between`` the components."""

    mean: np.ndarray
    variance: np.ndarray
    between: np.ndarray


@dataclass(frozen=True, eq=False)
class Mixture:
    """n values of one variable of the field, each a mixture of R Gaussians.

    Attributes
    ----------
    warp : Warp
        It defines the working scale.
    location, spread : ndarray, shape (R, n)
        Each component's mean and sd.
    powers : ndarray, shape (R, 1), or None
        Each component's own parameter of the warp, which gives it a working scale of its own.
    weights : ndarray, shape (R,), or None
        The components' chances, unless they are equal.
    """

    warp: Warp
    location: np.ndarray
    spread: np.ndarray
    powers: np.ndarray | None = None
    weights: np.ndarray | None = None

    @classmethod
    def of(cls, warp: Warp, mean: np.ndarray, variance: np.ndarray, powers: np.ndarray | None = None) -> Self:
        """From the ``mean`` and ``variance`` (R, n) under R draws of the parameters, and their ``powers`` (R,)."""
        count = len(mean)
        spread = np.sqrt(variance)
        # A sample of means is narrower about its own centre than about the true one.
        centre = mean.mean(axis=0)
        location = mean - centre
        location *= np.sqrt(count / max(count - 1, 1))
        location += centre
        if powers is None or warp.learned is None:
            return cls(warp, location, spread)
        return cls(warp, location, spread, powers[:, None])

    def __len__(self) -> int:
        return len(self.location)

    def take(self, index: np.ndarray | slice) -> Self:
        """A selection of the values."""
        return replace(self, location=self.location[:, index], spread=self.spread[:, index])

    @cached_property
    def warps(self) -> Warp:
        """The components' warps, as one that broadcasts over them."""
        return self.warp if self.powers is None else self.warp.at(self.powers)

    def average(self, x: np.ndarray) -> np.ndarray:
        """The mean (n,) over the components of ``x`` (R, n)."""
        return x.mean(axis=0) if self.weights is None else self.weights @ x

    def log_average(self, log_x: np.ndarray) -> np.ndarray:
        """The logarithm of ``average``, from logarithms."""
        log_weights = -np.log(len(self)) if self.weights is None else np.log(self.weights)[:, None]
        return logsumexp(log_x + log_weights, axis=0)

    def _stretch(self, y: np.ndarray) -> np.ndarray:
        """How much longer a small step at the values ``y`` is on each component's scale than on that of ``warp``."""
        return np.exp(self.warps.log_slope(y) - self.warp.log_slope(y))

    def centred(self) -> Self:
        """The same, to first order, with all components under the one ``warp``."""
        if self.powers is None:
            return self
        y = self.warps.inverse(self.location)
        return replace(self, location=self.warp.forward(y), spread=self.spread / self._stretch(y), powers=None)

    @cached_property
    def working(self) -> Working:
        """The moments under the one ``warp``."""
        width = max(BLOCK // len(self), 1)
        if self.location.shape[1] > width:
            parts = [self.take(slice(i, i + width)).working for i in range(0, self.location.shape[1], width)]
            return Working(*map(np.concatenate, zip(*parts, strict=True)))
        centred = self.centred()
        mean = self.average(centred.location)
        between = self.average((centred.location - mean) ** 2)
        return Working(mean, self.average(centred.spread**2) + between, between)

    def matched(self) -> Self:
        """One Gaussian with the same mean and variance."""
        mean, variance, _ = self.working
        return type(self)(self.warp, mean[None], np.sqrt(variance)[None])

    def shifted(self, shift: np.ndarray) -> Self:
        """Moved by ``shift`` (n,) on the scale of ``warp``."""
        if self.powers is not None:
            shift = shift * self._stretch(self.warps.inverse(self.location))
        return replace(self, location=self.location + shift)

    def among(self, rows: np.ndarray, n: int) -> Self:
        """As the ``rows`` of n values, of which the others are yet to be ``replaced``."""
        location, spread = np.full((2, len(self), n), np.nan)
        location[:, rows] = self.location
        spread[:, rows] = self.spread
        return replace(self, location=location, spread=spread)

    def replaced(self, where: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Self:
        """With Gaussians of this ``mean`` and ``variance`` (n,), on the scale of ``warp``, for the values ``where``."""
        if not where.any():
            return self
        centre, sd = mean[where], np.sqrt(variance[where])
        if self.powers is not None:
            y = self.warp.inverse(centre)
            centre, sd = self.warps.forward(y), sd * self._stretch(y)
        location, spread = self.location.copy(), self.spread.copy()
        location[:, where] = centre
        spread[:, where] = sd
        return replace(self, location=location, spread=spread)

    def sds_from_mean(self, z: np.ndarray) -> np.ndarray:
        """Where values ``z``, on each component's own scale, lie in it; shape (R, n)."""
        return (z - self.location) / np.maximum(self.spread, LEAST_SD)

    def below(self, z: np.ndarray) -> np.ndarray:
        """The chance (n,) that the field lies below ``z`` on the scale of ``warp``."""
        if self.powers is not None:
            z = self.warps.forward(self.warp.inverse(z))
        return self.average(ndtr(self.sds_from_mean(z)))

    def ends(self, sds: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest (n,) of the components' points at so many ``sds``, on the scale of ``warp``."""
        z = self.location + sds * self.spread
        if self.powers is not None:
            z = self.warp.forward(self.warps.inverse(z))
        return z.min(axis=0), z.max(axis=0)

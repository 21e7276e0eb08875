"""Predictions of the Gaussian field: a mixture, over the parameters and over the size of the errors."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import logsumexp, ndtr

from bayes_stlcm.observation.warps import Warp

BLOCK = 100_000  # entries that are worked on at once, to stay in the cache
LEAST_SD = 1e-150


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
        """From R sampled means (R, n), S variances (S, n) that each serve R / S of them, and powers (R,)."""
        count = len(mean)
        if len(variance) == 1:
            spread = np.broadcast_to(np.sqrt(variance), mean.shape)
        else:
            dealt = variance[np.arange(count) * len(variance) // count]
            spread = np.sqrt(dealt * (variance.mean(axis=0) / np.maximum(dealt.mean(axis=0), 1e-300)))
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

    def centred(self) -> Self:
        """The same, to first order, with all components under the one ``warp``."""
        if self.powers is None:
            return self
        y = self.warps.inverse(self.location)
        spread = self.spread * np.exp(self.warp.log_slope(y) - self.warps.log_slope(y))
        return replace(self, location=self.warp.forward(y), spread=spread, powers=None)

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

    def thinned(self, count: int) -> Self:
        """At most ``count`` of the equally likely components, moved to keep the mean and the variances of all."""
        if len(self) <= count:
            return self
        mean, variance, between = self.working
        kept = ((np.arange(count) + 0.5) * len(self) / count).astype(int)
        powers = None if self.powers is None else self.powers[kept]
        centred = replace(self, location=self.location[kept], spread=self.spread[kept], powers=powers).centred()
        offset = centred.location - centred.location.mean(axis=0)
        differ = np.ptp(centred.location, axis=0) > 0  # else the offsets are rounding error, and the spread takes all
        offset *= np.sqrt(np.divide(between, np.mean(offset**2, axis=0), out=np.zeros_like(between), where=differ))
        within = variance - between * differ
        spread = centred.spread
        spread = spread * np.sqrt(np.maximum(within, 0) / np.maximum(np.mean(spread**2, axis=0), 1e-300))
        return replace(centred, location=mean + offset, spread=spread)

    def replaced(self, where: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Self:
        """With plain Gaussians of this ``mean`` and ``variance`` (n,) for the values ``where`` (n,)."""
        if not where.any():
            return self
        centred = self.centred()
        location = np.where(where, mean, centred.location)
        return replace(centred, location=location, spread=np.where(where, np.sqrt(variance), centred.spread))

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

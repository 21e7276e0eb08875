"""How far each parameter's posterior is from the exact one, from the differences of their gradients at a few draws.

Let the exact posterior be q · exp(c), and f a parameter in its own sds under q. Take w = Cov(x, f). If q is Gaussian,
then w · ∇c is the slope of c along f, with the other parameters following f as they do under q. Regressed on f it is
a − b f, so that f has the precision 1 + b and the mean a / (1 + b) under the exact posterior.
"""

from collections.abc import Mapping
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

SHIFT = 0.3  # sds, and
SD_RATIO = 1.2  # the factor in an sd, within which a posterior counts as the exact one
CLEAR = 3.0  # standard errors, since the worst of many parameters is judged
POOLED = 8  # the draws that the mean noise of all quantities counts for in each one's
LEAST_PRECISION = 0.1


class Shifts(NamedTuple):
    """For q quantities: the mean less the exact one in exact sds, the sd over the exact one, and their errors."""

    shift: np.ndarray
    shift_error: np.ndarray
    sd_ratio: np.ndarray
    sd_ratio_error: np.ndarray

    @property
    def too_far(self) -> np.ndarray:
        """Which are clearly further off than is allowed."""
        shifted = np.abs(self.shift) - CLEAR * self.shift_error > SHIFT
        log_error = self.sd_ratio_error / self.sd_ratio
        return shifted | (np.abs(np.log(self.sd_ratio)) - CLEAR * log_error > np.log(SD_RATIO))


@dataclass(frozen=True)
class Slopes:
    """The a and b of q quantities, and the variances of those estimates; arrays (q,). They add up as c does."""

    a: np.ndarray
    b: np.ndarray
    a_variance: np.ndarray
    b_variance: np.ndarray

    def __add__(self, other: "Slopes") -> "Slopes":
        return Slopes(*map(np.add, astuple(self), astuple(other)))

    @classmethod
    def regressed(cls, f: np.ndarray, slopes: np.ndarray) -> "Slopes":
        """From the ``slopes`` (n, q) of c at draws ``f`` (n, q)."""
        middle = f.mean(axis=0)
        # One draw's worth of belief in no change of the curvature, as a few draws may happen to agree in some f.
        scatter = np.sum((f - middle) ** 2, axis=0) + 1
        b = -np.sum((f - middle) * slopes, axis=0) / scatter
        a = slopes.mean(axis=0) + b * middle
        squares = np.sum((slopes - a + b * f) ** 2, axis=0)
        # A few draws show a variance poorly, and the worst of many quantities would be one whose noise seems small.
        noise = (squares + POOLED * squares.mean() / (len(f) - 2)) / (len(f) - 2 + POOLED)
        return cls(a, b, noise * (1 / len(f) + middle**2 / scatter), noise / scatter)

    @classmethod
    def weighted(cls, f: np.ndarray, c: np.ndarray) -> "Slopes":
        """From c itself (n,) at draws ``f`` (n, q): to first order, a mean changes by its covariance with c."""
        c = (c - c.mean())[:, None]
        first = f * c
        second = (1 - f**2) * c
        return cls(first.mean(axis=0), second.mean(axis=0), first.var(axis=0) / len(f), second.var(axis=0) / len(f))

    def shifts(self, f: np.ndarray) -> Shifts:
        """Those of a sample ``f`` (N, q)."""
        root = np.sqrt(np.maximum(1 + self.b, LEAST_PRECISION))
        sd = f.std(axis=0)
        shift = f.mean(axis=0) * root - self.a / root
        return Shifts(shift, np.sqrt(self.a_variance) / root, sd * root, sd * np.sqrt(self.b_variance) / (2 * root))


class Quantities:
    """The entries of some variables that vary over a sample ``x`` (N, d), as logarithms where all are positive.

    Attributes
    ----------
    entries : list of (str, tuple of int)
        Each one's variable, and its index in that.
    """

    def __init__(self, x: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
        self._names = list(values)
        flat = self._flat(values)
        self._varying = np.ptp(flat, axis=0) > 1e-9 * np.abs(flat).max(axis=0)
        self._positive = flat[:, self._varying].min(axis=0) > 0
        entries = [(name, index) for name, value in values.items() for index in np.ndindex(value.shape[1:])]
        self.entries = [entry for entry, varies in zip(entries, self._varying, strict=True) if varies]
        scaled = self._scaled(values)
        self._mean = scaled.mean(axis=0)
        self._sd = scaled.std(axis=0)
        self._directions = (x - x.mean(axis=0)).T @ self.standardized(values) / len(x)

    def _flat(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.hstack([values[name].reshape(len(values[name]), -1) for name in self._names])

    def _scaled(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        flat = self._flat(values)[:, self._varying]
        flat[:, self._positive] = np.log(flat[:, self._positive])
        return flat

    def standardized(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Those (n, q) of other ``values`` (n, ...), in the sample's sds from its means."""
        return (self._scaled(values) - self._mean) / self._sd

    def along(self, gradients: np.ndarray) -> np.ndarray:
        """The slopes (n, q) along each quantity, of ``gradients`` (n, d) in x."""
        return gradients @ self._directions

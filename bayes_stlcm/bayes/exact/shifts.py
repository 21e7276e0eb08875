"""How far each parameter's posterior is from the exact one, from the differences of their gradients at a few draws.

Let the exact posterior be q · exp(c), with q nearly Gaussian. In units z in which q is a standard one, c has about the
curvature A. A parameter f, in its own sds, has w = Cov(z, f). Then one Newton step moves its mean by the mean of
s = wᵀ (I + A)⁻¹ ∇c, and changes its variance by the slope of s on f. So s is regressed as a − b f.

A few draws show only a part of A. That part is taken in full, and what b shows beyond it to first order in f alone.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.exact.discrepancy import FLATTEST, Quadratic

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
        square = self.sd_ratio**2  # whose errors are about normal
        margin = CLEAR * 2 * self.sd_ratio * self.sd_ratio_error
        return shifted | (square - margin > SD_RATIO**2) | (square + margin < SD_RATIO**-2)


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
        """From the ``slopes`` s (n, q) at draws ``f`` (n, q)."""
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

    def shifts(self, f: np.ndarray, variance: np.ndarray) -> Shifts:
        """Those of a sample ``f`` (N, q), given the exact ``variance`` (q,) that the curvature A alone would give."""
        beyond = np.maximum(1 + (self.b - 1 + variance) / variance, LEAST_PRECISION)
        exact_sd = np.sqrt(variance / beyond)
        ratio = f.std(axis=0) / exact_sd
        shift = (f.mean(axis=0) - self.a / beyond) / exact_sd
        shift_error = np.sqrt(self.a_variance) / beyond / exact_sd
        return Shifts(shift, shift_error, ratio, ratio * np.sqrt(self.b_variance) / variance / beyond / 2)


class Differences(NamedTuple):
    """The ``gradients`` (n, d) of a part of c at the points ``x`` (n, d), where the variables have these ``values``."""

    x: np.ndarray
    gradients: np.ndarray
    values: Mapping[str, np.ndarray]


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
        self._centre = x.mean(axis=0)
        sds = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)  # a chain may never have moved
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov((x / sds).T, bias=True)))
        self._scale = sds[:, None] * axes * np.sqrt(np.maximum(sizes, 1e-10))  # there may be fewer draws than axes
        self._directions = np.linalg.solve(self._scale, (x - self._centre).T) @ self.standardized(values) / len(x)

    def _flat(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return np.hstack([values[name].reshape(len(values[name]), -1) for name in self._names])

    def _scaled(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        flat = self._flat(values)[:, self._varying]
        flat[:, self._positive] = np.log(flat[:, self._positive])
        return flat

    def standardized(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Those (n, q) of other ``values`` (n, ...), in the sample's sds from its means."""
        return (self._scaled(values) - self._mean) / self._sd

    def slopes(self, parts: Sequence[Differences]) -> tuple[Slopes, np.ndarray]:
        """Those of the sum of the ``parts``; and the exact variances (q,) as far as its curvature shows them."""
        curvatures = [Quadratic.fitted(self._centre, self._scale, part.x, part.gradients).curvature for part in parts]
        sizes, axes = np.linalg.eigh(np.sum(curvatures, axis=0))
        directions = axes / (1 + np.maximum(sizes, FLATTEST)) @ axes.T @ self._directions
        variance = 1 + np.sum((directions - self._directions) * self._directions, axis=0)
        first, *others = (
            Slopes.regressed(self.standardized(part.values), part.gradients @ self._scale @ directions)
            for part in parts
        )
        return sum(others, first), variance

"""The built-in correlation structures, of which the marginals in space and in time are made."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import xlogy

from bayes_stlcm.covariance.arrays import Value, is_symbolic, math
from bayes_stlcm.covariance.kernel import fixed, parameter
from bayes_stlcm.covariance.structure import BellMixture, Marginal, Ranged, Structure
from bayes_stlcm.errors import InputError


@dataclass(frozen=True)
class Nugget(Structure):
    """ρ = 1 at lag 0, else 0."""

    kind = "nugget"
    white = True

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return ((np.asarray(dx) == 0) & (np.asarray(dy) == 0)).astype(float)

    def at(self, dx: Value, dy: Value, *df: Value) -> Value:
        same = self.correlation(dx, dy)
        for difference in df:
            same = same * (np.asarray(difference) == 0)
        return same


@dataclass(frozen=True)
class Constant(Structure):
    """ρ = 1: the other factor of a term that depends on space alone, or on time alone."""

    kind = "constant"
    flat = True

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return np.ones(np.broadcast(dx, dy).shape)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.zeros((n, 2))


@dataclass(frozen=True)
class Exponential(BellMixture):
    """ρ = exp(−3r). The range is the effective one, where the variogram reaches 95 % of its sill."""

    kind = "exponential"

    def shape(self, r: Value) -> Value:
        return math.exp(-3 * r)

    def spreads(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return 3 / np.sqrt(rng.chisquare(1, n))


@dataclass(frozen=True)
class Gaussian(BellMixture):
    """ρ = exp(−3r²), with the effective range."""

    kind = "gaussian"

    def shape(self, r: Value) -> Value:
        return math.exp(-3 * r * r)

    def spreads(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.full(n, np.sqrt(6))


@dataclass(frozen=True)
class Spherical(Ranged):
    """ρ = 1 − 1.5r + 0.5r³ up to r = 1, then 0."""

    kind = "spherical"

    def shape(self, r: Value) -> Value:
        r = math.minimum(r, 1.0)
        return 1 - r * (1.5 - 0.5 * r * r)

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        # In three dimensions half the radius has a density ∝ j1(x)²; project it onto the plane.
        x = np.concatenate([np.linspace(1e-6, 200, 8000), np.geomspace(200.1, 1e7, 2000)])
        density = np.where(x <= 200, (np.sin(x) / x - np.cos(x)) ** 2, 0.5) / x**2
        mass = np.concatenate([[0], np.cumsum(np.diff(x) * (density[1:] + density[:-1]))])
        return 2 * np.interp(rng.uniform(0, mass[-1], n), mass, x) * np.sqrt(1 - rng.uniform(size=n) ** 2)


@dataclass(frozen=True)
class Matern(BellMixture):
    """ρ = 2^(1−ν) / Γ(ν) · x^ν K_ν(x), with x ∝ r such that ρ = e⁻³ at the range.

    Attributes
    ----------
    smoothness : float
        ν, from 0.1 to 20. It is chosen, not fitted; 0.5 gives the exponential.
    """

    smoothness: float = fixed(1.5, at_least=0.1, at_most=20)
    kind = "matern"

    def shape(self, r: Value) -> Value:
        return _matern(r * _matern_scale(self.smoothness), self.smoothness)

    def spreads(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return _matern_scale(self.smoothness) / np.sqrt(np.maximum(rng.chisquare(2 * self.smoothness, n), 1e-30))


def _matern(x: Value, nu: float) -> Value:
    polynomial = {0.5: lambda: 1, 1.5: lambda: 1 + x, 2.5: lambda: 1 + x + x * x / 3}.get(nu)
    if polynomial:
        return polynomial() * math.exp(-x)
    zero = x <= 1e-12
    x = math.minimum(x + zero, 1e4)  # kve is NaN for huge arguments, where the correlation is 0
    value = math.exp((1 - nu) * np.log(2) - math.gammaln(nu) + nu * math.log(x) - x) * math.kve(nu, x)
    return math.where(zero, 1.0, value)


@cache
def _matern_scale(nu: float) -> float:
    return brentq(lambda x: _matern(np.float64(x), nu) - np.exp(-3), 1e-3, 100, xtol=1e-14)


@dataclass(frozen=True)
class Stable(BellMixture):
    """ρ = exp(−3r^exponent), with the effective range.

    Attributes
    ----------
    exponent : float
        In (0, 2]: 1 is the exponential and 2 the Gaussian.
    """

    exponent: Value = parameter(1.0, above=0, at_most=2, prior="fixed")
    kind = "stable"

    def shape(self, r: Value) -> Value:
        return math.exp(-3 * math.power(r, self.exponent))

    def spreads(self, rng: np.random.Generator, n: int) -> np.ndarray:
        # A Gaussian scale mixture over a positive stable variable (Kanter 1975, Annals of Probability).
        a, u, e = self.exponent / 2, rng.uniform(1e-9, np.pi - 1e-9, n), rng.exponential(size=n)
        # In logarithms, and capped: small exponents overflow.
        log_mix = np.log(np.sin(a * u)) + (np.log(3 / np.sin(u)) + xlogy(1 - a, np.sin((1 - a) * u) / e)) / a
        return np.sqrt(2 * np.exp(np.minimum(log_mix, 200)))


@dataclass(frozen=True)
class Cosine(Ranged):
    """ρ = cos(2πr): the range is the period. Valid in time, and in space on a line only.

    With a ``ratio`` of at most 1e-6 it is a wave along the minor axis alone, which is valid in the plane.
    """

    kind = "cosine"
    decays, oscillates, periodic = False, True, True
    turns: ClassVar[float] = 1.0

    @property
    def planar(self) -> bool:
        return not is_symbolic(self.ratio) and self.ratio <= 1e-6

    @property
    def period(self) -> Value:
        """The lag after which the correlation repeats."""
        return self.range / self.turns

    def shape(self, r: Value) -> Value:
        return math.cos(2 * np.pi * self.turns * r)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        angle = 0.0 if self.isotropic else np.radians(self.angle)
        return np.tile(2 * np.pi / (self.period * self.ratio) * np.array([np.cos(angle), -np.sin(angle)]), (n, 1))


@dataclass(frozen=True)
class HoleEffect(Cosine):
    """ρ = cos(πr), GSLib's hole effect: the range is the lag of the hole. In the plane use ``Bessel``."""

    kind = "hole"
    turns = 0.5


@dataclass(frozen=True)
class Bessel(Ranged):
    """ρ = J0(πr), the hole effect that is valid in the plane."""

    kind = "bessel"
    oscillates = True

    def shape(self, r: Value) -> Value:
        return math.j0(np.pi * r)

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.full(n, np.pi)


@dataclass(frozen=True)
class Product(Structure):
    """The product of two structures' correlations."""

    first: Structure
    second: Structure
    kind = "product"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.first.attribute_count or self.second.attribute_count:
            raise InputError("The factors of a product structure cannot have attribute_ranges. Leave those out.")

    @property
    def isotropic(self) -> bool:
        return self.first.isotropic and self.second.isotropic

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return self.first.correlation(dx, dy) * self.second.correlation(dx, dy)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.first.frequencies(rng, n) + self.second.frequencies(rng, n)

    def stretched(self, factor: float) -> "Product":
        return Product(self.first.stretched(factor), self.second.stretched(factor), sill=self.sill)


CONSTANT = Marginal((Constant(),))

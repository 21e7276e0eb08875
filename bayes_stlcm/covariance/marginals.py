"""Correlation structures in space or in time, and their nested sums."""

from dataclasses import dataclass, field, fields, replace
from functools import cache
from typing import ClassVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import xlogy

from bayes_stlcm.covariance.arrays import (
    Value,
    is_symbolic,
    namespace,
    power,
    require_positive,
    require_within,
    special,
)
from bayes_stlcm.errors import InputError


@dataclass(frozen=True)
class Structure:
    """A correlation function with a sill. ``2.9 * Exponential(12) + Cosine(24)`` nests structures.

    Attributes
    ----------
    sill : float
        The structure's contribution to its marginal variogram.
    """

    sill: Value = field(default=1.0, kw_only=True)
    kind: ClassVar[str]

    def __post_init__(self) -> None:
        require_positive(f"The sill of a {self.kind} structure", self.sill)

    @property
    def planar(self) -> bool:
        """Whether the structure is a covariance in the plane, not on a line alone."""
        return True

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        """The correlation at the lags (dx, dy). A time lag is passed as ``dx``."""
        raise NotImplementedError

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draws w, shape (n, 2), from the spectral measure: E cos(w · h) is the correlation."""
        raise NotImplementedError

    def stretched(self, factor: float) -> "Structure":
        """The same structure after lags are multiplied by ``factor``."""
        return self

    def __rmul__(self, factor: float) -> "Structure":
        return replace(self, sill=factor * self.sill)

    def __add__(self, other: "Structure | Marginal") -> "Marginal":
        return Marginal((self,)) + other

    def __str__(self) -> str:
        return f"{self.sill:.4g} {self.kind}"


@dataclass(frozen=True)
class Nugget(Structure):
    """ρ = 1 at lag 0, else 0."""

    kind = "nugget"

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return ((np.asarray(dx) == 0) & (np.asarray(dy) == 0)).astype(float)


@dataclass(frozen=True)
class Constant(Structure):
    """ρ = 1: the other factor of a term that depends on space alone, or on time alone."""

    kind = "constant"

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return np.ones(np.broadcast(dx, dy).shape)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.zeros((n, 2))


@dataclass(frozen=True)
class Ranged(Structure):
    """A structure that is a function of r = distance / range.

    Attributes
    ----------
    range : float
        In the units of the lags; along the major axis if anisotropic.
    ratio : float
        The minor range over the major range, in (0, 1].
    angle : float
        The major axis, in degrees clockwise from north.
    """

    range: Value
    ratio: Value = field(default=1.0, kw_only=True)
    angle: Value = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(f"The range of a {self.kind} structure", self.range)
        require_within("The anisotropy ratio (minor over major range)", self.ratio, 0, 1, open_low=True)
        require_within("The anisotropy angle", self.angle, -360, 360)

    @property
    def isotropic(self) -> bool:
        """Whether the range is the same in all directions."""
        return not is_symbolic(self.ratio) and self.ratio == 1

    def shape(self, r: Value) -> Value:
        """The correlation at r = distance / range."""
        raise NotImplementedError

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Lengths of n draws from the planar spectral measure of ``shape``."""
        raise NotImplementedError

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        if self.isotropic:
            return self.shape(np.sqrt(dx * dx + dy * dy) / self.range)
        xp = namespace(self.angle)
        sin, cos = xp.sin(self.angle * np.pi / 180), xp.cos(self.angle * np.pi / 180)
        squared = (sin * dx + cos * dy) ** 2 + ((cos * dx - sin * dy) / self.ratio) ** 2
        return self.shape(power(squared, 0.5) / self.range)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        radius, turn = self.radii(rng, n) / self.range, rng.uniform(0, 2 * np.pi, n)
        major, minor = radius * np.cos(turn), radius * np.sin(turn) / self.ratio
        sin, cos = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        return np.column_stack([sin * major + cos * minor, cos * major - sin * minor])

    def stretched(self, factor: float) -> "Ranged":
        return replace(self, range=self.range * factor)

    def __str__(self) -> str:
        axes = "" if self.isotropic else f", ratio {self.ratio:.3g}, angle {self.angle:.4g}°"
        own = "".join(f", {f.name} {getattr(self, f.name):.3g}" for f in fields(self)[len(fields(Ranged)) :])
        return f"{self.sill:.4g} {self.kind}({self.range:.4g}{own}{axes})"


@dataclass(frozen=True)
class Exponential(Ranged):
    """ρ = exp(−3r). The range is the effective one, where the variogram reaches 95 % of its sill."""

    kind = "exponential"

    def shape(self, r: Value) -> Value:
        return namespace(r).exp(-3 * r)

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return 3 * np.sqrt(rng.chisquare(2, n) / rng.chisquare(1, n))


@dataclass(frozen=True)
class Gaussian(Ranged):
    """ρ = exp(−3r²), with the effective range."""

    kind = "gaussian"

    def shape(self, r: Value) -> Value:
        return namespace(r).exp(-3 * r * r)

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.sqrt(6 * rng.chisquare(2, n))


@dataclass(frozen=True)
class Spherical(Ranged):
    """ρ = 1 − 1.5r + 0.5r³ up to r = 1, then 0."""

    kind = "spherical"

    def shape(self, r: Value) -> Value:
        r = namespace(r).minimum(r, 1.0)
        return 1 - r * (1.5 - 0.5 * r * r)

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        # In three dimensions half the radius has a density ∝ j1(x)²; project it onto the plane.
        x = np.concatenate([np.linspace(1e-6, 200, 8000), np.geomspace(200.1, 1e7, 2000)])
        density = np.where(x <= 200, (np.sin(x) / x - np.cos(x)) ** 2, 0.5) / x**2
        mass = np.concatenate([[0], np.cumsum(np.diff(x) * (density[1:] + density[:-1]))])
        return 2 * np.interp(rng.uniform(0, mass[-1], n), mass, x) * np.sqrt(1 - rng.uniform(size=n) ** 2)


@dataclass(frozen=True)
class Matern(Ranged):
    """ρ = 2^(1−ν) / Γ(ν) · x^ν K_ν(x), with x ∝ r such that ρ = e⁻³ at the range.

    Attributes
    ----------
    smoothness : float
        ν, from 0.1 to 20. It is chosen, not fitted; 0.5 gives the exponential.
    """

    smoothness: float = 1.5
    kind = "matern"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within("The Matérn smoothness", self.smoothness, 0.1, 20)

    def shape(self, r: Value) -> Value:
        return _matern(r * _matern_scale(self.smoothness), self.smoothness)

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        spread = np.maximum(rng.chisquare(2 * self.smoothness, n), 1e-30)
        return _matern_scale(self.smoothness) * np.sqrt(rng.chisquare(2, n) / spread)


def _matern(x: Value, nu: float) -> Value:
    xp = namespace(x)
    polynomial = {0.5: lambda: 1, 1.5: lambda: 1 + x, 2.5: lambda: 1 + x + x * x / 3}.get(nu)
    if polynomial:
        return polynomial() * xp.exp(-x)
    zero = x <= 1e-12
    x = xp.minimum(x + zero, 1e4)  # kve is NaN for huge arguments, where the correlation is 0
    value = xp.exp((1 - nu) * np.log(2) - special().gammaln(nu) + nu * xp.log(x) - x) * special(x).kve(nu, x)
    return xp.where(zero, 1.0, value)


@cache
def _matern_scale(nu: float) -> float:
    return brentq(lambda x: _matern(np.float64(x), nu) - np.exp(-3), 1e-3, 100, xtol=1e-14)


@dataclass(frozen=True)
class Stable(Ranged):
    """ρ = exp(−3r^exponent), with the effective range.

    Attributes
    ----------
    exponent : float
        In (0, 2]: 1 is the exponential and 2 the Gaussian.
    """

    exponent: Value = 1.0
    kind = "stable"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_within("The exponent of a stable structure", self.exponent, 0, 2, open_low=True)

    def shape(self, r: Value) -> Value:
        return namespace(r, self.exponent).exp(-3 * power(r, self.exponent))

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        # A Gaussian scale mixture over a positive stable variable (Kanter 1975, Annals of Probability).
        a, u, e = self.exponent / 2, rng.uniform(1e-9, np.pi - 1e-9, n), rng.exponential(size=n)
        # In logarithms, and capped: small exponents overflow.
        log_mix = np.log(np.sin(a * u)) + (np.log(3 / np.sin(u)) + xlogy(1 - a, np.sin((1 - a) * u) / e)) / a
        return np.sqrt(2 * np.exp(np.minimum(log_mix, 200)) * rng.chisquare(2, n))


@dataclass(frozen=True)
class Cosine(Ranged):
    """ρ = cos(2πr): the range is the period. Valid in time, and in space on a line only.

    With a ``ratio`` of at most 1e-6 it is a wave along the minor axis alone, which is valid in the plane.
    """

    kind = "cosine"
    turns: ClassVar[float] = 1.0

    @property
    def planar(self) -> bool:
        return not is_symbolic(self.ratio) and self.ratio <= 1e-6

    @property
    def period(self) -> Value:
        """The lag after which the correlation repeats."""
        return self.range / self.turns

    def shape(self, r: Value) -> Value:
        return namespace(r).cos(2 * np.pi * self.turns * r)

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

    def shape(self, r: Value) -> Value:
        return special(r).j0(np.pi * r)

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.full(n, np.pi)


@dataclass(frozen=True)
class Product(Structure):
    """The product of two structures' correlations."""

    first: Structure
    second: Structure
    kind = "product"

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return self.first.correlation(dx, dy) * self.second.correlation(dx, dy)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.first.frequencies(rng, n) + self.second.frequencies(rng, n)


STRUCTURES: dict[str, type[Structure]] = {
    s.kind: s for s in (Nugget, Spherical, Exponential, Gaussian, Matern, Stable, HoleEffect, Bessel, Cosine)
}


@dataclass(frozen=True)
class Marginal:
    """A nested sum of structures, in space or in time."""

    structures: tuple[Structure, ...]

    def __post_init__(self) -> None:
        if not self.structures:
            raise InputError("A marginal is empty. Give it at least one structure.")

    @classmethod
    def of(cls, marginal: "Structure | Marginal") -> "Marginal":
        """``marginal`` itself, or a single structure as a marginal."""
        return marginal if isinstance(marginal, Marginal) else cls((marginal,))

    @property
    def sill(self) -> Value:
        """The sum of the structures' sills."""
        return sum(s.sill for s in self.structures)

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        """The sill-weighted mean of the structures' correlations at the lags (dx, dy)."""
        if len(self.structures) == 1:
            return self.structures[0].correlation(dx, dy)
        return sum(s.sill * s.correlation(dx, dy) for s in self.structures) / self.sill

    def variogram(self, dx: Value, dy: Value = 0.0) -> Value:
        """sill · (1 − correlation)."""
        return self.sill * (1 - self.correlation(dx, dy))

    def with_sill(self, sill: float) -> "Marginal":
        """The same correlation with another total sill."""
        return Marginal(tuple(float(sill / self.sill) * s for s in self.structures))

    def stretched(self, factor: float) -> "Marginal":
        """The same marginal after lags are multiplied by ``factor``."""
        return Marginal(tuple(s.stretched(factor) for s in self.structures))

    def __add__(self, other: "Structure | Marginal") -> "Marginal":
        return Marginal(self.structures + Marginal.of(other).structures)

    def __str__(self) -> str:
        return " + ".join(map(str, self.structures))


CONSTANT = Marginal((Constant(),))

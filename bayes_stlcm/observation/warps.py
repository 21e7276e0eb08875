"""Warps: monotone maps from measurements to the scale of the Gaussian field, with the measurements' bounds."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np
from scipy.special import ndtr

from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError

Value = TypeVar("Value")
REACH = 8.0  # sds, beyond which a Gaussian has no mass that matters
STEEPEST = 3.0  # the factor by which a learned warp's inverse may steepen, beyond what a logarithm's does
NEAREST_END = 0.1  # in the logarithm of its ratio to the centre; an end that is nearer says nothing of the power
NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)


@dataclass(frozen=True)
class Warp(ABC):
    """z = forward(y). A measurement is the inverse of z, held between ``lower`` and ``upper``.

    A coarse instrument reports it as a multiple of ``resolution``.
    """

    lower: float = field(default=-np.inf, kw_only=True)
    upper: float = field(default=np.inf, kw_only=True)
    resolution: float = field(default=0.0, kw_only=True)

    @abstractmethod
    def forward(self, y: np.ndarray) -> np.ndarray:
        """The working scale of values ``y``; -inf below the domain."""

    @abstractmethod
    def inverse(self, z: np.ndarray) -> np.ndarray:
        """The user's units of working values ``z``; the end of the domain for those beyond it."""

    @abstractmethod
    def log_slope(self, y: np.ndarray) -> np.ndarray:
        """The logarithm of dz / dy."""

    @property
    def linear(self) -> bool:
        """Whether z = y."""
        return False

    @property
    def learned(self) -> float | None:
        """The parameter that the posterior holds, if there is one."""
        return None

    @property
    def tame_range(self) -> tuple[float, float]:
        """The least and the greatest ``learned`` parameter with which the inverse explodes on neither side."""
        return -np.inf, np.inf

    def at(self, parameter: float | np.ndarray) -> Self:
        """The warp with another value of its ``learned`` parameter, or an array of them that broadcasts."""
        return self

    @property
    def least(self) -> float:
        """The least possible measurement."""
        return self.lower

    def measure(self, z: np.ndarray) -> np.ndarray:
        """The measurement that working values ``z`` give."""
        return np.clip(self.inverse(z), self.lower, self.upper)

    def reported(self, y: np.ndarray) -> np.ndarray:
        """The measurements ``y`` as the instrument would show them."""
        if not self.resolution:
            return y
        return np.clip(np.round(np.round(y / self.resolution) * self.resolution, 12), self.lower, self.upper)

    def threshold(self, y: np.ndarray) -> np.ndarray:
        """The working value below which the measurement is at most ``y``."""
        return np.where(y < self.lower, -np.inf, np.where(y >= self.upper, np.inf, self.forward(y)))

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of the measurement, for z ~ N(mean, sd²).

        With z = mean + sd · u, a quadrature covers the u between the bounds, and each bound has the chance beyond it.
        """
        if self.linear and self.upper == -self.lower == np.inf:
            return mean, sd
        ends = self.forward(np.array(self.least)), self.forward(np.array(self.upper))
        unit = np.where(sd > 0, sd, 1.0)  # with no spread, every point gives the measurement at the mean
        low, high = (np.clip(end - mean, -REACH * unit, REACH * unit) / unit for end in ends)

        def points() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            yield low, ndtr(low)
            yield high, ndtr(-high)
            for node, weight in zip(NODES, WEIGHTS, strict=True):
                u = low + (high - low) * (1 + node) / 2
                yield u, weight * (high - low) * np.exp(-u * u / 2) / np.sqrt(8 * np.pi)

        centre = self.measure(mean)
        first, second = np.zeros((2, *centre.shape))  # the moments about the centre
        for u, chance in points():
            deviation = self.measure(mean + sd * u) - centre
            first += chance * deviation
            second += chance * deviation**2
        return np.clip(centre + first, self.lower, self.upper), np.sqrt(np.maximum(second - first**2, 0))


@dataclass(frozen=True)
class Transform(Warp):
    """z = y, log(y + shift) or sqrt(y + shift). Under sqrt, a negative z stands for y + shift = 0."""

    kind: str = "none"
    shift: float = 0.0

    @classmethod
    def parse(cls, text: str) -> "Transform":
        """Read "none", "log", "sqrt", or one with a shift such as "log+0.5"."""
        match = re.fullmatch(r"none|(log|sqrt)(?:\+(\d*\.?\d+(?:e[-+]?\d+)?))?", text.replace(" ", "").lower())
        if match is None:
            raise InputError(f"Unknown transform {text!r}. Use auto, log, sqrt, none, or a shift such as log+1.")
        return cls(match[1] or "none", float(match[2] or 0))

    def __str__(self) -> str:
        return f"{self.kind}+{self.shift!r}" if self.shift else self.kind

    @property
    def linear(self) -> bool:
        return self.kind == "none"

    @property
    def least(self) -> float:
        return self.lower if self.linear else max(self.lower, -self.shift)

    def forward(self, y: np.ndarray) -> np.ndarray:
        if self.linear:
            return y
        y = np.asarray(y, dtype=float) + self.shift
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(y < 0, -np.inf, np.log(y) if self.kind == "log" else np.sqrt(y))

    def inverse(self, z: np.ndarray) -> np.ndarray:
        if self.linear:
            return z
        return (np.exp(z) if self.kind == "log" else np.maximum(z, 0) ** 2) - self.shift

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", invalid="ignore"):
            z = self.forward(y)
            return np.zeros_like(z) if self.linear else -z if self.kind == "log" else -np.log(2 * z)

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.kind != "log" or self.lower > -self.shift or self.upper < np.inf:
            return super().moments(mean, sd)
        first = np.exp(mean + sd**2 / 2)  # the tail is too long for a quadrature
        return first - self.shift, first * np.sqrt(np.expm1(sd**2))


@dataclass(frozen=True)
class BoxCox(Warp):
    """(y + shift) ** power, scaled to have the value y and the slope 1 at ``centre``.

    Beyond ``bottom`` and ``top`` it goes on straight: the data say nothing there, and a small power would explode.
    """

    power: float | np.ndarray
    shift: float
    centre: float
    bottom: float
    top: float

    def __str__(self) -> str:
        return f"power {round(self.learned, 2) + 0.0:.2f}" + (f" (after adding {self.shift:.3g})" if self.shift else "")

    @property
    def learned(self) -> float:
        return float(self.power)

    @property
    def tame_range(self) -> tuple[float, float]:
        """The inverse has the slope ratio ** (1 − power), for the ratio of y + shift to centre + shift.

        At the top that may be ``STEEPEST`` times the logarithm's, and at the bottom ``STEEPEST`` times the centre's.
        """
        below, above = np.abs(np.log(self._ratio(np.array([self.bottom, self.top])))).clip(NEAREST_END)
        return float(-np.log(STEEPEST) / above), float(1 + np.log(STEEPEST) / below)

    def at(self, parameter: float | np.ndarray) -> Self:
        return replace(self, power=parameter)

    def _ratio(self, y: np.ndarray) -> np.ndarray:
        return (np.clip(y, self.bottom, self.top) + self.shift) / (self.centre + self.shift)

    @property
    def _exponent(self) -> np.ndarray:
        """The power. The logarithm is the limit at 0, which a power of 1e-20 equals to the last digit."""
        return np.where(self.power == 0, 1e-20, self.power)

    def forward(self, y: np.ndarray) -> np.ndarray:
        ratio = self._ratio(y)
        growth = np.expm1(self._exponent * np.log(ratio))  # ratio ** power − 1
        beyond = y - np.clip(y, self.bottom, self.top)
        return self.centre + (self.centre + self.shift) / self._exponent * growth + self._straight(beyond, 1)

    def inverse(self, z: np.ndarray) -> np.ndarray:
        size = self.centre + self.shift
        inside = np.clip(z, self.forward(np.array(self.bottom)), self.forward(np.array(self.top)))
        # Where the curve is flat at an end, rounding may carry a value past it; it then belongs to that end.
        growth = np.maximum(self._exponent / size * (inside - self.centre), -1)
        with np.errstate(divide="ignore"):
            ratio = np.exp(np.log1p(growth) / self._exponent)
        return np.clip(size * ratio - self.shift, self.bottom, self.top) + self._straight(z - inside, -1)

    def _straight(self, beyond: np.ndarray, direction: int) -> np.ndarray:
        """A distance ``beyond`` the curve's ends, along the lines that go on from them: forwards (1), or back (−1)."""
        below, above = (np.exp(direction * self.log_slope(np.array(end))) for end in (self.bottom, self.top))
        return beyond * np.where(beyond < 0, below, above)

    def log_slope(self, y: np.ndarray) -> np.ndarray:
        return (self.power - 1) * np.log(self._ratio(y))


def by_variable_name(given: Mapping[str, Value], data: Data, what: str) -> list[Value | None]:
    """The entry of ``given`` for each variable. ``what`` names the option in an error."""
    named = {matching(name, data.variables) or name: value for name, value in given.items()}
    for name in named.keys() - set(data.variables):
        raise InputError(f"Cannot give {name!r} {what}: the variables are {', '.join(data.variables)}.")
    return [named.get(name) for name in data.variables]


def transforms_for(data: Data, transform: str | Mapping[str, str] | None) -> tuple[Transform | None, ...]:
    """One transform per variable, from one name for all or a mapping from variable to name.

    It is None for "auto", and for a variable that the mapping leaves out.
    """
    named = dict.fromkeys(data.variables, transform or "none") if not isinstance(transform, Mapping) else transform
    texts = by_variable_name(named, data, "a transform")
    return tuple(None if text is None or text.lower() == "auto" else Transform.parse(text) for text in texts)


def transformed(data: Data, warps: tuple[Warp | None, ...]) -> Data:
    """``data`` on the working scale. Values outside a warp's domain are refused."""
    values = data.values.copy()
    for a, (name, warp) in enumerate(zip(data.variables, warps, strict=True)):
        rows = np.flatnonzero(data.variable == a)
        y = data.values[rows]
        values[rows] = warp.forward(y) if warp else y
        bad = rows[~np.isfinite(values[rows])]
        if bad.size:
            shift = (y[y > 0].min() if (y > 0).any() else 1.0) - 1.01 * y.min()
            other = ", or sqrt, which takes zeros" if y.min() == 0 else ""
            kind = "sqrt" if str(warp).startswith("sqrt") else "log"
            raise InputError(
                f"{name} has {bad.size:,} values outside the domain of {warp}, the first "
                f"{data.values[bad[0]]:g} at station {data.stations[data.site[bad[0]]]}, "
                f"{data.frame.clock.decode(data.t[bad[:1]])[0]}. "
                f"Use a shift (--transform {name}={kind}+{shift:.3g}){other}."
            )
    return replace(data, values=values)

"""What a correlation structure in space or in time is, and the nested sums of structures."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from bayes_stlcm.covariance.arrays import Value, is_symbolic, math
from bayes_stlcm.covariance.kernel import Kernel, Law, Setting, fixed, parameter
from bayes_stlcm.covariance.spectrum import spectral_radii
from bayes_stlcm.errors import InputError

# At the prior's median, one sd of every attribute counts as this share of the stations' spacing. The sd of the
# logarithm puts "as much as ten spacings" 2.3 sd away.
ATTRIBUTE_SHARE, ATTRIBUTE_SIGMA = 0.3, 1.5


def range_prior(setting: Setting, axis: str = "") -> Law | Value:
    """A range lies between the data's resolution and their extent."""
    if not axis and setting.axis == "time" and setting.owner.periodic:
        return setting.value
    if not axis and setting.axis == "space" and setting.owner.oscillates:
        return Law("LogNormal", (np.log(setting.value), 0.5))  # the likelihood has many peaks: stay near the given one
    median, sigma = setting.ranges[axis or setting.axis.partition("_")[0]]
    return Law("LogNormal", (np.log(median), sigma))


def attribute_ranges_prior(setting: Setting) -> Law:
    """Attributes drop out unless the data ask for them: together they add little to the distance between neighbours.

    A depth, which comes first, has a range as space and time have: between the data's resolution and their extent.
    """
    space_range = setting.earlier.get("space_range", setting.owner.range)
    median = setting.attribute_sd / setting.spacing * np.sqrt(setting.attribute_sd.size) / ATTRIBUTE_SHARE
    if "depth" not in setting.ranges:
        return Law("LogNormal", (math.log(space_range) + np.log(median), ATTRIBUTE_SIGMA))
    is_attribute = np.minimum(np.arange(median.size), 1.0)
    sigma = np.full(median.size, ATTRIBUTE_SIGMA)
    median[0], sigma[0] = setting.ranges["depth"]
    return Law("LogNormal", (math.log(space_range) * is_attribute + np.log(median), sigma))


@dataclass(frozen=True, kw_only=True)
class Structure(Kernel, abstract=True):
    """A correlation function with a sill. ``2.9 * Exponential(12) + Cosine(24)`` nests structures.

    Attributes
    ----------
    sill : float
        The structure's contribution to its marginal variogram.
    """

    sill: Value = fixed(1.0, above=0)  # a fit estimates the shares of a marginal instead
    noun = "structure"
    decays: ClassVar[bool] = False  # whether it has a range over which it dies away
    white: ClassVar[bool] = False  # whether it is 0 at every lag but 0
    flat: ClassVar[bool] = False  # whether it is 1 at every lag
    by_depth_alone: ClassVar[bool] = False  # whether it is 1 between all places of one depth
    oscillates: ClassVar[bool] = False
    periodic: ClassVar[bool] = False

    @property
    def planar(self) -> bool:
        """Whether the structure is a covariance in the plane, not on a line alone."""
        return True

    @property
    def isotropic(self) -> bool:
        """Whether it is the same in all directions."""
        return True

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        """The correlation at the lags (dx, dy). A time lag is passed as ``dx``."""
        raise NotImplementedError

    @property
    def attribute_count(self) -> int:
        """The number k of the places' attributes that it takes as coordinates."""
        return 0

    def at(self, dx: Value, dy: Value, *df: Value) -> Value:
        """The correlation between places that lie (dx, dy) apart, and whose attributes differ by ``df``."""
        return self.correlation(dx, dy)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draws w, shape (n, 2 + k), from the spectral measure: E cos(w · h) is the correlation."""
        raise InputError(f"Large draws need the frequencies of {self.title()}. Define them, or subclass Ranged.")

    def weighted_frequencies(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies w (n, 2 + k) for random waves, and amplitudes a (n,): E a² cos(w · h) is the correlation."""
        return self.frequencies(rng, n), np.ones(n)

    def stretched(self, factor: float) -> "Structure":
        """The same structure after lags are multiplied by ``factor``."""
        return self

    def _called(self, name: str) -> str:
        return f"The {name} of {self.title()}"

    def __rmul__(self, factor: float) -> "Structure":
        return replace(self, sill=factor * self.sill)

    def __add__(self, other: "Structure | Marginal") -> "Marginal":
        return Marginal((self,)) + other

    def __str__(self) -> str:
        return f"{self.sill:.4g} {self.kind}"


@dataclass(frozen=True, kw_only=True)
class Ranged(Structure, abstract=True):
    """A structure that is a function of r = distance / range. A subclass gives that function as ``shape``.

    Attributes
    ----------
    range : float
        In the units of the lags; along the major axis if anisotropic.
    ratio : float
        The minor range over the major range, in (0, 1].
    angle : float
        The major axis, in degrees clockwise from north.
    """

    range: Value = field(kw_only=False, metadata=parameter(above=0, prior=range_prior).metadata)
    ratio: Value = parameter(1.0, above=0, at_most=1, prior=Law("Beta", (3, 1.5)))
    angle: Value = parameter(
        0.0, at_least=-360, at_most=360, prior=lambda setting: Law("Uniform", (setting.value - 90, setting.value + 90))
    )
    decays = True

    @property
    def isotropic(self) -> bool:
        return not is_symbolic(self.ratio) and self.ratio == 1

    def roles(self, axis: str) -> dict[str, str]:
        roles = super().roles(axis)
        axes = {name: name for name in ("ratio", "angle") if roles.pop(name, None) and not self.isotropic}
        if self.periodic and axis == "time":
            roles["range"] = "period"
        return roles | axes

    def shape(self, r: Value) -> Value:
        """The correlation at r = distance / range."""
        raise NotImplementedError

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Lengths of n draws from the planar spectral measure of ``shape``; by default found numerically."""
        return spectral_radii(self.shape, self.planar, self.title(), rng, n)

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return self.shape(_root(self._squared_distance(dx, dy)) / self.range)

    def _squared_distance(self, dx: Value, dy: Value) -> Value:
        if self.isotropic:
            return dx * dx + dy * dy
        sin, cos = math.sin(self.angle * np.pi / 180), math.cos(self.angle * np.pi / 180)
        return (sin * dx + cos * dy) ** 2 + ((cos * dx - sin * dy) / self.ratio) ** 2

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        radius, turn = self.radii(rng, n) / self.range, rng.uniform(0, 2 * np.pi, n)
        if not self.planar:
            return np.column_stack([radius, np.zeros(n)])
        return self._east_and_north(radius * np.cos(turn), radius * np.sin(turn) / self.ratio)

    def _east_and_north(self, major: np.ndarray, minor: np.ndarray) -> np.ndarray:
        sin, cos = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        return np.column_stack([sin * major + cos * minor, cos * major - sin * minor])

    def stretched(self, factor: float) -> "Ranged":
        return replace(self, range=self.range * factor)

    def __str__(self) -> str:
        axes = "" if self.isotropic else f", ratio {self.ratio:.3g}, angle {self.angle:.4g}°"
        others = "".join(f", {text}" for text in self._listed(without=("sill", "range", "ratio", "angle")))
        return f"{self.sill:.4g} {self.kind}({self.range:.4g}{others}{axes})"


@dataclass(frozen=True, kw_only=True)
class BellMixture(Ranged, abstract=True):
    """A structure that is a mixture of Gaussian bells, and so a covariance in any number of dimensions.

    It can take the places' attributes f as further coordinates: r² = (h / range)² + Σ_k (Δf_k / attribute_ranges_k)².

    Attributes
    ----------
    attribute_ranges : tuple of float
        A range for each of the model's ``attributes``, in that attribute's units; or none.
    """

    attribute_ranges: Value = parameter((), above=0, prior=attribute_ranges_prior)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not is_symbolic(self.attribute_ranges):
            object.__setattr__(self, "attribute_ranges", tuple(map(float, np.ravel(self.attribute_ranges))))

    @property
    def attribute_count(self) -> int:
        ranges = self.attribute_ranges
        return int(ranges.type.shape[0]) if is_symbolic(ranges) else len(ranges)

    def roles(self, axis: str) -> dict[str, str]:
        roles = super().roles(axis)
        del roles["attribute_ranges"]
        return roles | {"attribute_ranges": "attribute_ranges"} if self.attribute_count else roles

    def at(self, dx: Value, dy: Value, *df: Value) -> Value:
        if not self.attribute_count:
            return self.correlation(dx, dy)
        if len(df) != self.attribute_count:
            raise InputError(
                f"The model takes {self.attribute_count} attributes as coordinates, and these places have {len(df)}. "
                "Give the places the model's attributes."
            )
        squared = self._squared_distance(dx, dy) * self.range**-2.0
        for k, difference in enumerate(df):
            squared = squared + difference**2 * self.attribute_ranges[k] ** -2.0
        return self._of_square(squared)

    def _of_square(self, squared: Value) -> Value:
        """The ``shape`` as a function of r²."""
        return self.shape(_root(squared))

    def spreads(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """n draws s such that E exp(−s² r² / 2) is the ``shape``."""
        raise NotImplementedError

    def radii(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.sqrt(rng.chisquare(2, n)) * self.spreads(rng, n)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        if not self.attribute_count:
            return super().frequencies(rng, n)
        return self._per_lag(rng.standard_normal((2 + self.attribute_count, n)) * self.spreads(rng, n))

    def _per_lag(self, per_range: np.ndarray) -> np.ndarray:
        """Frequencies (n, 2 + k) from those (2 + k, n) of a structure whose ranges are all 1."""
        plane = self._east_and_north(per_range[0] / self.range, per_range[1] / self.range / self.ratio)
        return np.column_stack([plane, per_range[2:].T / self.attribute_ranges])

    def _listed(self, without: tuple[str, ...]) -> list[str]:
        listed = super()._listed((*without, "attribute_ranges"))
        if self.attribute_count:
            listed.append("attribute ranges " + " and ".join(f"{value:.4g}" for value in self.attribute_ranges))
        return listed


def _root(squared: Value) -> Value:
    """The square root, with a finite gradient at 0."""
    return math.sqrt(squared + 1e-300) if is_symbolic(squared) else np.sqrt(squared)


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

    def at(self, dx: Value, dy: Value, *df: Value) -> Value:
        """The same between places whose attributes differ by ``df``."""
        if len(self.structures) == 1:
            return self.structures[0].at(dx, dy, *df)
        return sum(s.sill * s.at(dx, dy, *df) for s in self.structures) / self.sill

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

"""The questions that a family answers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayes_stlcm.observation.errors import Errors
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.tails import Tail
from bayes_stlcm.observation.warps import Transform, Warp


class Results(NamedTuple):
    """n results of one variable, as arrays (n,).

    Attributes
    ----------
    y : ndarray
        In the user's units.
    side : ndarray of int
        −1 for a result that lies below ``y``, 1 for one above, and 0 for a value.
    column : ndarray
        The values of the family's ``column``; NaN without one.
    """

    y: np.ndarray
    side: np.ndarray
    column: np.ndarray

    def take(self, index: np.ndarray) -> "Results":
        """A selection of them."""
        return Results(self.y[index], self.side[index], self.column[index])


@dataclass(frozen=True, eq=False)
class Latent:
    """What lies behind n measurements.

    Attributes
    ----------
    predicted : tuple of Mixture
        The family's fields.
    column : ndarray, shape (n,)
    errors : tuple of Errors
        What turns each field into the working values of measurements, if anything does.
    """

    predicted: tuple[Mixture, ...]
    column: np.ndarray
    errors: tuple[Errors, ...] = ()

    @cached_property
    def fields(self) -> tuple[Mixture, ...]:
        """The working values. They have many components, so take a part of a large map before asking for them."""
        if not self.errors:
            return self.predicted
        return tuple(errors.added_to(field) for field, errors in zip(self.predicted, self.errors, strict=True))

    @property
    def field(self) -> Mixture:
        """The first field, which for most families is the only one."""
        return self.fields[0]

    @property
    def components(self) -> int:
        """About the number of Gaussians in each of the ``fields``."""
        return len(self.predicted[0]) * (self.errors[0].count if self.errors else 1)

    def take(self, index: np.ndarray | slice) -> "Latent":
        """A selection of the measurements."""
        predicted = tuple(field.take(index) for field in self.predicted)
        return Latent(predicted, self.column[index], tuple(errors.take(index) for errors in self.errors))


class Tilt(NamedTuple):
    """What each result does to its prediction from the others: arrays (n,).

    It moves the mean by ``shift``, and takes the share ``narrowing`` off the variance.
    """

    shift: np.ndarray
    narrowing: np.ndarray


@dataclass(frozen=True)
class Family(ABC):
    """How the measurements of one variable come from the field.

    Attributes
    ----------
    warp : Warp
    tail : Tail
    column : str or None
        A column of the data that goes with each result.
    """

    warp: Warp = Transform()
    tail: Tail = Tail()
    column: str | None = None

    name: ClassVar[str]
    domain: ClassVar[str]  # what its values are, for an error message
    gaussian: ClassVar[bool]  # whether a value shows the field itself, but for noise
    without_column: ClassVar[str] = ""  # what is predicted at targets that lack the column
    ordered: ClassVar[bool] = True  # whether values can be compared with a threshold, added and averaged

    @abstractmethod
    def words(self) -> list[str]:
        """Phrases for the fit's report."""

    # From results to Gaussian values

    def further_fields(self) -> dict[str, "Family"]:
        """The families of any fields besides its first, by what their names add to the variable's."""
        return {}

    def invalid(self, y: np.ndarray) -> np.ndarray:
        """Where values lie outside the ``domain``."""
        return np.zeros(y.shape, dtype=bool)

    def pooled(self, y: np.ndarray, group: np.ndarray) -> np.ndarray:
        """One value for each ``group`` (n,), numbered from 0, of samples ``y`` from one place and time."""
        return np.bincount(group, y) / np.bincount(group)

    @abstractmethod
    def working(self, results: Results) -> np.ndarray:
        """The results' numbers (n,) on the working scale."""

    def stated_variance(self, results: Results) -> np.ndarray:
        """The variance (n,) of the results' known errors, on the working scale."""
        return np.zeros(results.y.size)

    def first_noise(self, results: Results) -> np.ndarray:
        """A first guess (n,) at how far the field may lie from ``working``, as a variance."""
        return np.zeros(results.y.size)

    def tilt(self, results: Results, mean: np.ndarray, variance: np.ndarray) -> Tilt:
        """The effect of the ``results`` on a field that is N(mean, variance) without them."""
        return Tilt(self.working(results) - mean, np.ones(mean.size))

    def exact_tilt(self, results: Results, mean: np.ndarray, variance: np.ndarray) -> Tilt:
        """``tilt`` by the family's own probability, even where no Gaussian value could have that effect."""
        return self.tilt(results, mean, variance)

    # From the field to measurements

    @abstractmethod
    def noiseless(self, white: float) -> Self:
        """The family of a measurement without its noise, of which the LCM's nugget has the variance ``white``."""

    @abstractmethod
    def measure(self, z: np.ndarray, column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Measurements (n,) of the working values ``z`` (fields, n)."""

    def drawn(self, latent: Latent, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """``measure``, for a draw ``z`` from ``latent``."""
        return self.measure(z, latent.column, rng)

    @abstractmethod
    def moments(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        """The measurements' mean and sd (n,)."""

    @abstractmethod
    def quantile(self, latent: Latent, probability: float) -> np.ndarray:
        """The least measurement (n,) that is not exceeded with this ``probability``."""

    def interval(self, latent: Latent, level: float, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends (n,) between which a reported value lies with the chance ``level``."""
        return self.quantile(latent, (1 - level) / 2), self.quantile(latent, (1 + level) / 2)

    @abstractmethod
    def exceedance(self, latent: Latent, y: np.ndarray | float) -> np.ndarray:
        """The chance (n,) of a measurement above ``y``."""

    # Scoring results

    def has_mass(self, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """Where a result has a chance, and not a density."""
        return np.full(y.shape, not self.gaussian)

    @abstractmethod
    def log_probability(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """The logarithm (n,) of each result's density in the user's units; of its chance, if it ``has_mass``."""

    def outside(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances (n,) of a measurement below each result, and of one above it. This serves whole numbers."""
        return 1 - self.exceedance(latent, y - 1), self.exceedance(latent, y)

    @abstractmethod
    def crps(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """∫ (F − 1{y ≤ ·})², shape (n,), over the range where the result tells the outcome."""

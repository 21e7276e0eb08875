"""Predicted measurements: the one map from the Gaussian field to the user's units, for distributions and for draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from bayes_stlcm.observation.errors import Errors
from bayes_stlcm.observation.families import Family
from bayes_stlcm.observation.families.base import Latent
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.prediction.predictive import Moments, Predictive

ENTRIES = 120_000  # of a mixture's arrays: beyond them, a few draws of the parameters stand for all
FEWEST = 4  # components, in all, that are then kept
PAIRED_ENTRIES, PAIRED_FEWEST = 400_000, 6  # the same, for a paired mixture

# How the parameters' draws and the sizes of the errors make a mixture. Saved fits keep the rule of their release:
# one Gaussian (format 1), each draw paired with one size (format 2), or each draw crossed with every size.
MixtureRule = Literal["gaussian", "paired", "crossed"]


class FieldPrediction(NamedTuple):
    """One of the field's variables at n targets.

    Attributes
    ----------
    mixture : Mixture
        Over the parameters' draws.
    errors : Errors
        What turns it into the working values of measurements.
    """

    mixture: Mixture
    errors: Errors

    def kept_draws(self, size: int, rule: MixtureRule) -> int:
        """How many of the parameters' draws are kept, in a map of ``size`` targets."""
        affordable = {
            "gaussian": 1,
            "paired": max(PAIRED_ENTRIES // max(size, 1), PAIRED_FEWEST),
            "crossed": max(max(ENTRIES // max(size, 1), FEWEST) // self.errors.count, 1),
        }
        return min(len(self.mixture), affordable[rule])

    def measured(self, size: int, rule: MixtureRule) -> Mixture:
        """The working values of the measurements."""
        kept = self.mixture.thinned(self.kept_draws(size, rule))
        if rule == "paired" and self.errors.doubt.any():
            return self.errors.paired_with(kept, PAIRED_FEWEST)
        return self.errors.added_to(kept)


class Measuring(NamedTuple):
    """How one variable is measured at n targets.

    Attributes
    ----------
    family : Family
    fields : list of int
        The field's variables behind it.
    column : ndarray, shape (n,)
        The values of the family's column, or NaN.
    measured : ndarray, shape (n,)
        The measurement, where it was made; else NaN.
    """

    family: Family
    fields: list[int]
    column: np.ndarray
    measured: np.ndarray


class FieldDraw(NamedTuple):
    """One joint draw: the Gaussian ``errors`` (fields, n), the ``deviates`` of their size, and a generator to go on."""

    errors: np.ndarray
    deviates: Sequence[np.ndarray | float]
    rng: np.random.Generator


@dataclass(frozen=True, eq=False)
class Prediction:
    """The measurements of p variables at n targets.

    Attributes
    ----------
    fields : list of FieldPrediction
    measuring : list of Measuring, length p
    method : str
        How it was computed, with any approximation.
    size : int
        The number of targets in the whole map, which sets how many draws of the parameters are kept.
    rule : {"gaussian", "paired", "crossed"}
    field_draws : callable or None
        From a count and a seed to joint draws.
    """

    fields: list[FieldPrediction]
    measuring: list[Measuring]
    method: str
    size: int = 0
    rule: MixtureRule = "crossed"
    field_draws: Callable[[int, int], Iterator[FieldDraw]] | None = None

    @cached_property
    def variables(self) -> list[Predictive]:
        """Each variable's distribution."""
        mixtures = [field.measured(self.size, self.rule) for field in self.fields]
        return [
            Predictive(family, Latent(tuple(mixtures[k] for k in fields), column), measured)
            for family, fields, column, measured in self.measuring
        ]

    @property
    def between(self) -> list[np.ndarray]:
        """For each variable, the variance (n,) on the working scale that is due to the parameters."""
        return [field.mixture.working.between for field in self.fields[: len(self.measuring)]]

    def moments(self) -> Moments:
        """Arrays (p, n) on the working scale."""
        mean, variance, _ = np.stack([variable.working() for variable in self.variables], axis=1)
        return Moments(mean, variance, np.stack(self.between), self.method)

    def draws(self, count: int, seed: int) -> Iterator[np.ndarray]:
        """``count`` joint draws (p, n), in the user's units."""
        if self.field_draws is None:
            return
        for errors, deviates, rng in self.field_draws(count, seed):
            z = np.empty(errors.shape)
            for k, field in enumerate(self.fields):
                z[k] = field.mixture.working.mean + field.errors.drawn(errors[k], deviates[k], rng)
            yield np.stack([self.variables[a].drawn(z[how.fields], rng) for a, how in enumerate(self.measuring)])

    def described(self, draws: int) -> "Prediction":
        """With the mixture of so many ``draws`` of the parameters named in the ``method``."""
        if draws < 2:
            return self
        kept = min(field.kept_draws(self.size, self.rule) for field in self.fields)
        words = f"the mixture of {draws} draws"
        if kept < draws:
            words = f"a Gaussian matched to {words}" if kept == 1 else f"{kept} components matched to {words}"
        return replace(self, method=f"{self.method}; {words}")

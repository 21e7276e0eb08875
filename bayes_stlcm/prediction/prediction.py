"""Predicted measurements of all the variables: their distributions, and their joint draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayes_stlcm.prediction.predictive import Moments, Predictive

# How the parameters' draws and the sizes of the errors make a mixture. Saved fits keep the rule of their release:
# one Gaussian (format 1), each draw paired with one size (format 2), or each draw crossed with every size.
MixtureRule = Literal["gaussian", "paired", "crossed"]


@dataclass(frozen=True, eq=False)
class Prediction:
    """The measurements of p variables at n targets.

    Attributes
    ----------
    variables : list of Predictive, length p
    between : list of ndarray, shape (n,)
        For each variable, the variance on the working scale that is due to the parameters.
    method : str
        How it was computed, with any approximation.
    draws : callable
        From a count and a seed to joint draws (p, n), in the user's units.
    """

    variables: list[Predictive]
    between: list[np.ndarray]
    method: str
    draws: Callable[[int, int], Iterator[np.ndarray]] = lambda count, seed: iter(())

    def moments(self) -> Moments:
        """Arrays (p, n) on the working scale."""
        mean, variance = np.stack([variable.working_moments() for variable in self.variables], axis=1)
        return Moments(mean, variance, np.stack(self.between), self.method)

"""A model, or a posterior, given the data: made once, and then asked about any targets."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np

from bayes_stlcm.covariance.basics import ProductSum, Reach
from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.data.observations import Data, dimension_of
from bayes_stlcm.observation.conditions import Conditions
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.support import Support
from bayes_stlcm.observation.warps import Transform
from bayes_stlcm.solvers.problem import Ensemble, Targets
from bayes_stlcm.solvers.steps import StepLimit


class Cokriged(NamedTuple):
    """One of the field's variables at n targets.

    Attributes
    ----------
    mixture : Mixture
    between : ndarray, shape (n,)
        The part of its variance that is due to the parameters.
    gap_doubt : ndarray, shape (n,), or None
        For a gap that was filled from the stations' own ties, the sd of the logarithm of its error's size; else NaN.
        Such a prediction holds its series' noise and scale already.
    """

    mixture: Mixture
    between: np.ndarray
    gap_doubt: np.ndarray | None = None

    @classmethod
    def of(cls, mixture: Mixture) -> "Cokriged":
        """From a ``mixture`` with a component for each draw of the parameters."""
        return cls(mixture, mixture.working.between)


class Answer(NamedTuple):
    """The field's p variables, and the ``method`` that gave them, with any approximation."""

    fields: list[Cokriged]
    method: str


class Conditioned(Protocol):
    """The three questions. No answer at a target depends on the other targets that are asked with it."""

    @property
    def maps(self) -> int:
        """The number of arrays of the targets' size that ``moments`` works on."""

    def moments(self, targets: Targets) -> Answer:
        """The p variables at the targets."""

    def draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """``count`` joint draws (p, n) on the working scale."""

    def leave_out(self, unit: str) -> Answer:
        """Each variable's results without their "value", "series" or "station", and without their own noise."""


@dataclass(frozen=True, eq=False)
class Cokriging(ABC):
    """``ensemble`` given the ``conditions`` at ``layout``, for lags within ``reach``. Each kind is ``Conditioned``."""

    layout: Data
    support: Support
    ensemble: Ensemble
    conditions: Conditions
    reach: Reach
    limit: StepLimit

    @property
    @abstractmethod
    def maps(self) -> int:
        """The number of arrays of the targets' size that ``moments`` works on."""

    @abstractmethod
    def _moments(self, targets: Targets) -> Answer: ...

    @abstractmethod
    def _draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]: ...

    @abstractmethod
    def leave_out(self, unit: str) -> Answer:
        """Each variable's results without their "value", "series" or "station", and without their own noise."""

    def moments(self, targets: Targets) -> Answer:
        """The p variables at the targets."""
        return self._reaching(targets)._moments(targets)

    def draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """``count`` joint draws (p, n) on the working scale."""
        return self._reaching(targets)._draws(targets, count, seed)

    def _reaching(self, targets: Targets) -> Self:
        """Itself, unless the targets lie beyond the lags at which an integrated basic's quadrature holds."""
        model = self.ensemble.centre
        xy = np.vstack([self.layout.plane, targets.places[0][:, :2]])
        model.require_dimension(dimension_of(xy))
        reach = targets.tile.reach if targets.tile else reach_of(xy, np.append(self.layout.t, targets.times[0]))
        if reach == self.reach or all(isinstance(basic, ProductSum) for basic in model.basics):
            return self
        return replace(self, reach=reach)

    def _conditions_for(self, targets: Targets) -> Conditions:
        """The conditions, with the warps of what is predicted. Some basics' part has none: only their sum is warped."""
        if targets.basics is None:
            return self.conditions
        return replace(self.conditions, warps=(Transform(),) * len(self.conditions.warps))

    def _by_variable(self, means: np.ndarray, variances: np.ndarray, powers: np.ndarray | None) -> list[Cokriged]:
        """From R ``means`` and ``variances`` (R, n) of the results, and the warps' ``powers`` (R, p) of each."""
        rows = [self.layout.variable == a for a in range(len(self.layout.variables))]
        return [
            Cokriged.of(self.conditions.mixture(a, means[:, of_variable], variances[:, of_variable], powers))
            for a, of_variable in enumerate(rows)
        ]

"""What the rest of the package may ask of the linear algebra."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from functools import cached_property

import numpy as np

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Conditions, Observed
from bayes_stlcm.observation.support import Support
from bayes_stlcm.solvers.lattice.departures import Departures
from bayes_stlcm.solvers.lattice.filling import Filled
from bayes_stlcm.solvers.likelihood import Engine
from bayes_stlcm.solvers.problem import Components, Ensemble, Targets
from bayes_stlcm.solvers.steps import StepLimit


class Solver(ABC):
    """Densities, conditional moments and draws for any n values at the places and times of ``layout``.

    The values are always an argument: as residuals (``Observed``), or with their regressors (``Conditions``).
    """

    def __init__(self, layout: Data, support: Support, engine: Callable[[], Engine]) -> None:
        self.layout = layout
        self.support = support
        self.limit = StepLimit()
        self._engine = engine

    @cached_property
    def engine(self) -> Engine:
        """The log density with its gradient, and their cost."""
        return self._engine()

    @abstractmethod
    def cokrige(self, ensemble: Ensemble, conditions: Conditions, targets: Targets) -> Components:
        """The p variables at the targets; arrays (·, p, targets)."""

    @abstractmethod
    def draws(
        self, ensemble: Ensemble, conditions: Conditions, targets: Targets, count: int, seed: int
    ) -> Iterator[np.ndarray]:
        """Joint conditional draws (p, targets), under ``ensemble.members(count)`` in turn."""

    @abstractmethod
    def leave_out(self, ensemble: Ensemble, conditions: Conditions, unit: str) -> Components:
        """Each result without its "value", "series" or "station", and without its own noise; arrays (·, n)."""

    @abstractmethod
    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        """Quickly, each value's error given all the others and its variance (n,), and words for the method."""

    def contrasts(self, model: LCM, residuals: Observed) -> np.ndarray:
        """Standard normals (n,) under the model, that show how far each value departs from those around it."""
        errors, variance, _ = self.cavities(model, residuals)
        return errors / np.sqrt(variance)

    @abstractmethod
    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        """Quickly, each residual's mean and variance (n,) given the other stations, without noise of its own."""

    @property
    def against_departures(self) -> str | None:
        """What keeps this solver from learning ``departures``, if anything does."""
        if self.support:
            return "they are not learned beside means over time"
        return "they need separable terms, and series that fill a tenth of a regular time axis"

    def departures(self, model: LCM, residuals: Observed, parts: Collection[str]) -> Departures | None:
        """How the stations' record departs from the model, if it does and this solver can tell."""
        return None

    def fill(self, model: LCM, residuals: Observed, targets: Targets, departures: Departures | None) -> Filled | None:
        """The targets that lie in the stations' record, if this solver has a better way for them than ``cokrige``."""
        return None

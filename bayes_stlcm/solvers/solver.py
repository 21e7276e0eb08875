"""What the rest of the package may ask of the linear algebra."""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np

from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Conditions, Observed
from bayes_stlcm.observation.support import Support
from bayes_stlcm.solvers.conditioned import Cokriging, Conditioned
from bayes_stlcm.solvers.lattice.departures import Departures
from bayes_stlcm.solvers.lattice.record import Record
from bayes_stlcm.solvers.lattice.ties import WithTies
from bayes_stlcm.solvers.likelihood import Engine
from bayes_stlcm.solvers.local.kriging import PatchKriging
from bayes_stlcm.solvers.local.patch_system import PatchInputs
from bayes_stlcm.solvers.local.patches import QUICKLY, neighbourhoods
from bayes_stlcm.solvers.problem import Ensemble
from bayes_stlcm.solvers.steps import StepLimit


class Solver:
    """Densities and conditional distributions for any n values at the places and times of ``layout``.

    The values are always an argument: as residuals (``Observed``), or with their regressors (``Conditions``). ``kind``
    is the way in which it conditions a fit on them. The quick conditionals serve a fit while it is made.
    """

    def __init__(self, layout: Data, support: Support, engine: Callable[[], Engine], kind: type[Cokriging]) -> None:
        self.layout = layout
        self.support = support
        self.limit = StepLimit()
        self._engine = engine
        self._kind = kind

    @cached_property
    def engine(self) -> Engine:
        """The log density with its gradient, and their cost."""
        return self._engine()

    def condition(self, ensemble: Ensemble, conditions: Conditions, ties: Departures | None = None) -> Conditioned:
        """``ensemble`` given the ``conditions``, with any ``ties`` that the stations' own record has shown."""
        reach = reach_of(self.layout.xy, self.layout.t)
        cokriging = self._kind(self.layout, self.support, ensemble, conditions, reach, self.limit)
        return cokriging if ties is None else WithTies(cokriging, ties)

    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        """Quickly, each value's error given all the others and its variance (n,), and words for the method."""
        return self._left_out(model, residuals, "value")

    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        """Quickly, each residual's mean and variance (n,) given the other stations, without noise of its own."""
        errors, variance, _ = self._left_out(model, residuals, "station")
        return residuals.values - errors, residuals.less_own_noise(variance)

    def _left_out(self, model: LCM, residuals: Observed, unit: str) -> tuple[np.ndarray, np.ndarray, str]:
        layout = self.layout
        reach = reach_of(layout.xy, layout.t)
        inputs = PatchInputs(model, layout, self.support, reach, residuals, np.zeros((len(layout), 0)))
        patches = neighbourhoods(layout, self.support, model, QUICKLY)
        errors, variance = PatchKriging(inputs, patches).left_out(residuals.values, unit)
        return errors, variance, patches.method if patches.local else "exact"

    def contrasts(self, model: LCM, residuals: Observed) -> np.ndarray:
        """Standard normals (n,) under the model, that show how far each value departs from those around it."""
        errors, variance, _ = self.cavities(model, residuals)
        return errors / np.sqrt(variance)

    @property
    def against_departures(self) -> str | None:
        """What keeps this solver from learning ``departures``, if anything does."""
        if self.support:
            return "they are not learned beside means over time"
        return "they need separable terms, and series that fill a tenth of a regular time axis"

    def departures(self, model: LCM, residuals: Observed, parts: Collection[str]) -> Departures | None:
        """How the stations' record departs from the model, if it does and this solver can tell."""
        return None


class SeriesSolver(Solver):
    """For series on a regular time axis, whose record shows contrasts and departures."""

    @cached_property
    def _record(self) -> Record:
        return Record(self.layout, self.limit)

    def contrasts(self, model: LCM, residuals: Observed) -> np.ndarray:
        return self._record.contrasts(model, residuals)

    @property
    def against_departures(self) -> str | None:
        return self._record.against_departures

    def departures(self, model: LCM, residuals: Observed, parts: Collection[str]) -> Departures | None:
        return None if self.against_departures else self._record.of_stations(model, residuals).learn(parts)


class LongSeriesSolver(SeriesSolver):
    """For more values than can be factorized at each step of a fit: the quick conditionals come from bands."""

    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        return self._record.cavities(model, residuals)

    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        return self._record.without_station(model, residuals)


class MeansSolver(Solver):
    """For many instants on a regular time axis, beside means over time.

    Its quick conditionals take the instants given the other instants, and the means given the other means.
    """

    @cached_property
    def _parts(self) -> list[tuple[np.ndarray, Solver]]:
        """The rows of the instants and of the means, each with its solver."""
        means = self.support.averaged(self.layout.variable)
        return [
            (~means, LongSeriesSolver(self.layout.subset(~means), Support(), self._engine, self._kind)),
            (means, Solver(self.layout.subset(means), self.support, self._engine, self._kind)),
        ]

    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        errors, variance = np.empty((2, len(self.layout)))
        methods = []
        for rows, solver in self._parts:
            errors[rows], variance[rows], method = solver.cavities(model, residuals.take(rows))
            methods.append(method)
        return errors, variance, "instants given the instants ({}), and means given the means ({})".format(*methods)

    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.empty((2, len(self.layout)))
        for rows, solver in self._parts:
            mean[rows], variance[rows] = solver.without_station(model, residuals.take(rows))
        return mean, variance

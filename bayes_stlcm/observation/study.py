"""Data together with the way they were measured and the mean on which they are modelled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayes_stlcm.data.cycles import detected_cycles
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import HARMONICS, Trend
from bayes_stlcm.observation.conditions import Conditions, Observed
from bayes_stlcm.observation.observation import Observation, StandIns
from bayes_stlcm.observation.support import Support
from bayes_stlcm.observation.warps import Transform, Warp, transforms_for

STEP = 1e-4  # of a warp's parameter, in differences


@dataclass(frozen=True)
class Study:
    """``data`` in the user's units, their ``observation``, and the regressors of the mean.

    Its arrays run over the n ``results``: the data's values, and then any censored results that count.
    """

    data: Data
    observation: Observation
    trend: Trend
    learned: StandIns | None = None
    support: Support = field(default_factory=Support)

    @classmethod
    def of(
        cls,
        data: Data,
        transform: str | Mapping[str, str] | None = None,
        covariates: Sequence[str] = (),
        periods: Sequence[float] | None = (),
        harmonics: int = HARMONICS,
        support: Support | None = None,
    ) -> "Study":
        """The papers' Gaussian model. ``periods`` count time steps, and None looks for the calendar's."""
        warps = tuple(warp or Transform() for warp in transforms_for(data, transform))
        trend = Trend.of(data, covariates, periods or (), harmonics)
        study = cls(data, Observation(warps), trend, support=support or Support())
        if periods is not None:
            return study
        return replace(study, trend=replace(trend, cycles=tuple(detected_cycles(study.working, harmonics))))

    @property
    def transforms(self) -> tuple[Warp, ...]:
        """Each variable's warp."""
        return self.observation.warps

    @cached_property
    def _results(self) -> tuple[Data, np.ndarray]:
        data, attributes = self.data, self.trend.attributes
        return self.observation.results(data if data.attributes == attributes else replace(data, attributes=attributes))

    @property
    def results(self) -> Data:
        """The values and the ends of the intervals, in the user's units."""
        return self._results[0]

    @property
    def side(self) -> np.ndarray:
        """−1 for a result that lies below its number, 1 for one above, and 0 for a value; shape (n,)."""
        return self._results[1]

    @cached_property
    def stand_ins(self) -> StandIns:
        """Those that were learned, or none."""
        return self.learned or StandIns.none(len(self.results))

    @property
    def ordinary(self) -> np.ndarray:
        """Where a result is neither an interval nor a fault, shape (n,)."""
        return (self.side == 0) & (self.stand_ins.fault == 0)

    def values(self, powers: np.ndarray | None = None) -> np.ndarray:
        """The working values (n,), under these parameters of the warps (p,) or their own."""
        return self.observation.at(powers).values(self.results, self.stand_ins)

    @cached_property
    def working(self) -> Data:
        """The results on the working scale."""
        return replace(self.results, values=self.values())

    @cached_property
    def observed(self) -> Observed:
        """The results as solvers take them."""
        results, powers = self.results, self.observation.powers
        noise = self.observation.noise.at(results.xy[results.site], results.variable)
        slope = None if powers is None else (self.values(powers + STEP) - self.values(powers - STEP)) / (2 * STEP)
        return Observed(self.working.values, noise, self.stand_ins.variance, slope)

    @cached_property
    def conditions(self) -> Conditions:
        """``observed`` with its regressors, for cokriging."""
        return Conditions(self.observed, self.design, self.results.variable, self.least_squares(), self.values)

    def jacobian(self) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the curvature (p,) of the log Jacobian of the values as ``observed`` makes them linear."""
        powers, results = self.observation.powers, self.results
        assert powers is not None
        up, down = (self.observation.at(powers + step).log_slopes(results) for step in (STEP, -STEP))
        each = np.where(self.ordinary, up - down, 0) / (2 * STEP)
        return np.bincount(results.variable, each, powers.size), np.bincount(results.variable, each**2, powers.size)

    @cached_property
    def design(self) -> np.ndarray:
        """The regressors at the results, shape (n, J)."""
        return self.support.design(self.trend, self.results)

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """The trend at the results, shape (..., n), for ``coefficients`` of shape (..., J, p)."""
        return np.einsum("nj,...jn->...n", self.design, coefficients[..., self.results.variable])

    def residuals(self, working: Data | None = None) -> Data:
        """The working data, or other values at the same places and times, less their least-squares trend."""
        working = working or self.working
        return replace(working, values=working.values - self.mean(self.least_squares(working)))

    def least_squares(self, working: Data | None = None) -> np.ndarray:
        """The trend's coefficients (J, p) by ordinary least squares."""
        return self.trend.least_squares(working or self.working, self.design)

    def less(self, coefficients: np.ndarray) -> Observed:
        """``observed`` less the trend with these ``coefficients`` (J, p)."""
        return self.observed._replace(values=self.observed.values - self.mean(coefficients))

"""An ensemble conditioned on a lattice's values. It keeps what does not depend on the targets, to be asked again.

Under any member of a posterior, and for any α, the cokriging mean is

    x β + cᵀ α + wᵀ r,  with the leftover r = y − X β − K α and that member's weights w = K⁻¹ c.

From the centre's α, a step or two of conjugate gradients make r so small that the centre's weights w₀ serve for w, and
approximate ones at that. By Cauchy and Schwarz, the error is at most √(rᵀ K⁻¹ r) times the sd of (w − w₀)ᵀ y, however
far the member lies from the centre. It is usually far less, as r spreads over many directions.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Conditions
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.band_kriging import BandKriging
from bayes_stlcm.solvers.lattice.covariance import series_noise
from bayes_stlcm.solvers.lattice.draws import Drawer
from bayes_stlcm.solvers.lattice.dual import DualSystem, Solution, TargetField
from bayes_stlcm.solvers.lattice.precision import RecordPrecision
from bayes_stlcm.solvers.problem import Ensemble, Member, Targets, powers_of
from bayes_stlcm.solvers.representatives import Representatives, representatives

FIXED_TOLERANCE, POSTERIOR_TOLERANCE = 1e-9, 1e-4  # of conjugate gradients
FEWEST_MEMBERS, MOST_MEMBERS = 12, 32
LEFTOVER = 30.0  # rᵀ K⁻¹ r before the last step, which divides it by ten or more

Kriging = Callable[[np.ndarray], np.ndarray]  # wᵀ: from r sets of residuals (r, n) to the targets (r, p, ·)


class ConditionedLattice:
    """``ensemble`` given the ``conditions`` at ``layout``, for lags within ``reach``.

    ``precision`` gives the spectral precision of a model.
    """

    def __init__(
        self,
        layout: Data,
        ensemble: Ensemble,
        conditions: Conditions,
        reach: Reach,
        precision: Callable[[LCM], RecordPrecision],
    ) -> None:
        self.layout = layout
        self.ensemble = ensemble
        self.conditions = conditions
        self.reach = reach
        self._precision = precision
        self._spectral = spectral = precision(ensemble.centre)
        self.band_kriging = BandKriging(
            layout, ensemble.centre.terms(reach), series_noise(layout.regular, conditions.observed), spectral
        )

    def _system(self, member: Member) -> DualSystem:
        tolerance = POSTERIOR_TOLERANCE if self.ensemble.draw else FIXED_TOLERANCE
        spectral = self._spectral if member.model is self.ensemble.centre else self._precision(member.model)
        return DualSystem(self.layout, self.conditions, member, self.reach, spectral, tolerance)

    def _field(self, member: Member, targets: Targets) -> TargetField:
        return TargetField(self.layout, member.model, self.reach, targets)

    @cached_property
    def _central(self) -> DualSystem:
        return self._system(self.ensemble.central)

    @cached_property
    def _solution(self) -> Solution:
        return self._central.solve(self._central.values)

    def exact_mean(self, targets: Targets) -> np.ndarray:
        """The centre's cokriging mean (p, n)."""
        return self._field(self.ensemble.central, targets).at(self._solution)

    def trend_variance(self, targets: Targets) -> np.ndarray | float:
        """What the error of an estimated trend adds to the cokriging variance (p, n)."""
        field = self._field(self.ensemble.central, targets)
        return sum(error**2 for error in in_threads(field.at, self._central.trend_errors()))

    @cached_property
    def _representatives(self) -> Representatives:
        count = int(np.clip(4e6 / self.layout.regular.observed.size, FEWEST_MEMBERS, MOST_MEMBERS))
        return representatives(self.ensemble, self.layout, self.reach, count)

    @cached_property
    def _near_solutions(self) -> list[tuple[Solution, np.ndarray]]:
        alpha = self._solution.alpha
        members = self._representatives.members
        return list(in_threads(lambda member: self._system(member).nearly_solved(alpha, LEFTOVER), members))

    @property
    def leftovers(self) -> np.ndarray:
        """r under each of a posterior's R representative members, shape (R, n)."""
        return np.stack([leftover for _, leftover in self._near_solutions])

    def means(self, targets: Targets, kriged: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """A posterior's cokriging means (R, p, n), which overwrite the ``kriged`` leftovers; and their warps (R, p)."""
        chosen = self._representatives

        def first_terms(k: int) -> np.ndarray:
            return self._field(chosen.members[k], targets).at(self._near_solutions[k][0])

        for mean, part in zip(kriged, in_threads(first_terms, range(len(kriged))), strict=True):
            mean += part
        for part in np.array_split(kriged, 1 + kriged.size // 1_000_000, axis=-1):
            part[:] = chosen.mixed(part)
        powers = powers_of(chosen.members)
        return kriged, None if powers is None else chosen.mixed(powers)

    def exact_draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """Joint conditional draws (p, n) under ``members(count)`` in turn, with a solve for each."""
        members = self.ensemble.members(count)
        fixed = Drawer(self._field(members[0], targets)) if self.ensemble.draw is None else None

        def draw(i: int) -> np.ndarray:
            system = self._central if fixed else self._system(members[i])
            drawer = fixed or Drawer(self._field(members[i], targets))
            unconditional = drawer.draw([seed, i], self.conditions.observed.noise)
            return unconditional.plus(system.solve(system.values - unconditional.at_values))

        return in_threads(draw, range(count))

    def draws(self, targets: Targets, count: int, seed: int, kriging: Kriging, batch: int) -> Iterator[np.ndarray]:
        """Joint conditional draws (p, n) under a posterior's ``members(count)``, cokriged a ``batch`` at a time.

        Each is the centre's mean plus the error that the centre's weights make under the member. That error exceeds
        the member's own by (w − w₀)ᵀ y, which is the parameters' share.
        """
        members = self.ensemble.members(count)
        conditions = self.conditions
        alpha, trend = self._solution
        mean = self._field(self.ensemble.central, targets).at(Solution(alpha, 0 * trend))
        explained = self._central.values - conditions.mean(trend)

        def parts(i: int) -> tuple[np.ndarray, np.ndarray]:
            _, coefficients, powers = member = members[i]
            assert coefficients is not None
            unconditional = Drawer(self._field(member, targets)).draw([seed, i], conditions.observed.noise)
            residuals = conditions.values(None if powers is None else powers[0]) - conditions.mean(coefficients[0])
            return mean + unconditional.at_targets(coefficients[0]), residuals - explained - unconditional.at_values

        for start in range(0, count, batch):
            fields, leftovers = zip(*in_threads(parts, range(start, min(start + batch, count))), strict=True)
            for field, kriged in zip(fields, kriging(np.stack(leftovers)), strict=True):
                yield field + kriged

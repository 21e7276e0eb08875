"""An ensemble conditioned on a lattice's values. It keeps what does not depend on the targets, to be asked again.

A posterior needs one solve only, α₀ = K₀⁻¹ (y − X β₀) under its centre. Under any other member, the cokriging mean is

    x β + cᵀ α₀ + wᵀ (y − X β − K α₀),  with that member's weights w = K⁻¹ c.

The last term is small, so the centre's weights serve for w, and approximate ones at that: the error is of second order.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from bayes_stlcm.covariance.basics import Reach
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

FIXED_TOLERANCE, POSTERIOR_TOLERANCE = 1e-9, 1e-3  # of conjugate gradients
FEWEST_MEMBERS, MOST_MEMBERS = 12, 24

Kriging = Callable[[np.ndarray], np.ndarray]  # wᵀ: from r sets of residuals (r, n) to the targets (r, p, ·)


class ConditionedLattice:
    """``ensemble`` given the ``conditions`` at ``layout``, for lags within ``reach``.

    ``spectral`` is the spectral precision of the ensemble's centre.
    """

    def __init__(
        self, layout: Data, ensemble: Ensemble, conditions: Conditions, reach: Reach, spectral: RecordPrecision
    ) -> None:
        self.layout = layout
        self.ensemble = ensemble
        self.conditions = conditions
        self.reach = reach
        self.spectral = spectral
        self.band_kriging = BandKriging(
            layout, ensemble.centre.terms(reach), series_noise(layout.regular, conditions.observed), spectral
        )

    def _system(self, member: Member) -> DualSystem:
        tolerance = POSTERIOR_TOLERANCE if self.ensemble.draw else FIXED_TOLERANCE
        return DualSystem(self.layout, self.conditions, member, self.reach, self.spectral, tolerance)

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
    def leftovers(self) -> np.ndarray:
        """y − X β − K α₀ under each of a posterior's R representative members, shape (R, n)."""
        alpha = self._solution.alpha
        members = self._representatives.members
        return np.stack(list(in_threads(lambda member: self._system(member).leftover(alpha), members)))

    def means(self, targets: Targets, kriged: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """A posterior's cokriging means (R, p, n), which overwrite the ``kriged`` leftovers; and their warps (R, p)."""
        chosen = self._representatives

        def first_terms(member: Member) -> np.ndarray:
            assert member.coefficients is not None
            return self._field(member, targets).at(Solution(self._solution.alpha, member.coefficients[0]))

        for mean, part in zip(kriged, in_threads(first_terms, chosen.members), strict=True):
            mean += part
        for part in np.array_split(kriged, 1 + kriged.size // 1_000_000, axis=-1):
            part[:] = chosen.mixed(part)
        powers = powers_of(chosen.members)
        return kriged, None if powers is None else chosen.mixed(powers)

    def exact_draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """Joint conditional draws (p, n) under the centre, with a solve for each."""
        drawer = Drawer(self._central, self._field(self.ensemble.central, targets))
        return in_threads(lambda i: drawer.conditional([seed, i]), range(count))

    def draws(self, targets: Targets, count: int, seed: int, kriging: Kriging, batch: int) -> Iterator[np.ndarray]:
        """Joint conditional draws (p, n) under a posterior's ``members(count)``, cokriged a ``batch`` at a time."""
        members = self.ensemble.members(count)
        alpha = self._solution.alpha

        def parts(i: int) -> tuple[np.ndarray, np.ndarray]:
            member = members[i]
            assert member.coefficients is not None
            system = self._system(member)
            unconditional = Drawer(system, self._field(member, targets)).draw([seed, i])
            field = unconditional.plus(Solution(alpha, member.coefficients[0]))
            return field, system.leftover(alpha) - unconditional.at_values

        for start in range(0, count, batch):
            fields, leftovers = zip(*in_threads(parts, range(start, min(start + batch, count))), strict=True)
            for field, kriged in zip(fields, kriging(np.stack(leftovers)), strict=True):
                yield field + kriged

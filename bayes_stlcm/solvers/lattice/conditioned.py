"""An ensemble conditioned on a lattice's values. It keeps what does not depend on the targets, to be asked again."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Conditions
from bayes_stlcm.observation.nugget import without_white
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.band_kriging import BandKriging
from bayes_stlcm.solvers.lattice.covariance import series_noise
from bayes_stlcm.solvers.lattice.draws import Drawer
from bayes_stlcm.solvers.lattice.dual import DualSystem, Solution, TargetField
from bayes_stlcm.solvers.lattice.precision import RecordPrecision
from bayes_stlcm.solvers.problem import Ensemble, Member, Targets, powers_of
from bayes_stlcm.solvers.representatives import Representatives, representatives

# Of conjugate gradients: for a fixed model; for a posterior's centre; for a draw's distance from that; for a field.
FIXED_TOLERANCE, CENTRE_TOLERANCE, MEMBER_TOLERANCE, DRAW_TOLERANCE = 1e-9, 1e-3, 0.1, 0.03
FEWEST_MEMBERS, MOST_MEMBERS = 12, 24
KEPT_VALUES = 20_000_000  # of the draws' solutions, which all tiles of a map share


class ConditionedLattice:
    """``ensemble`` given the ``conditions`` at ``layout``, for lags within ``reach``.

    ``spectral`` is the precision of the ensemble's centre. It preconditions the solves of all its members.
    """

    def __init__(
        self, layout: Data, ensemble: Ensemble, conditions: Conditions, reach: Reach, spectral: RecordPrecision
    ) -> None:
        self.layout = layout
        self.ensemble = ensemble
        self.conditions = conditions
        self.reach = reach
        self.spectral = spectral
        self._drawn: tuple[tuple, dict[int, Solution]] = (), {}

    def _system(self, member: Member, tolerance: float) -> DualSystem:
        return DualSystem(self.layout, self.conditions, member, self.reach, self.spectral, tolerance)

    def _field(self, member: Member, targets: Targets) -> TargetField:
        return TargetField(self.layout, member.model, self.reach, targets)

    @cached_property
    def _fixed(self) -> DualSystem:
        return self._system(self.ensemble.central, FIXED_TOLERANCE)

    @cached_property
    def _representatives(self) -> Representatives:
        if self.ensemble.draw is None:
            return Representatives([self.ensemble.central], np.eye(1))
        count = int(np.clip(4e6 / self.layout.regular.observed.size, FEWEST_MEMBERS, MOST_MEMBERS))
        return representatives(self.ensemble, self.layout, self.reach, count)

    @cached_property
    def _solutions(self) -> list[Solution]:
        if self.ensemble.draw is None:
            return [self._fixed.solve(self._fixed.values)]

        def solved(member: Member, tolerance: float, start: np.ndarray | None = None) -> Solution:
            system = self._system(member, tolerance)
            return system.solve(system.values, start)

        centre = solved(self.ensemble.central, CENTRE_TOLERANCE).alpha
        return list(in_threads(lambda member: solved(member, MEMBER_TOLERANCE, centre), self._representatives.members))

    def means(self, targets: Targets) -> tuple[np.ndarray, np.ndarray | None]:
        """The cokriging means (R, p, n) under R sets of parameters, and their warps' (R, p)."""
        chosen = self._representatives
        means = np.empty((len(chosen.members), len(self.layout.variables), targets.t.size))
        jobs = zip(chosen.members, self._solutions, strict=True)
        for i, mean in enumerate(in_threads(lambda job: self._field(job[0], targets).at(job[1]), jobs)):
            means[i] = mean
        for part in np.array_split(means, 1 + means.size // 1_000_000, axis=-1):
            part[:] = chosen.mixed(part)
        powers = powers_of(chosen.members)
        return means, None if powers is None else chosen.mixed(powers)

    @cached_property
    def band_kriging(self) -> BandKriging:
        """Under the ensemble's centre."""
        noise = series_noise(self.layout.regular, self.conditions.observed)
        return BandKriging(self.layout, self.ensemble.centre.terms(self.reach), noise, self.spectral)

    def variance_by_bands(self, targets: Targets) -> np.ndarray:
        """The centre's cokriging variance (p, n) at targets on the record's time axis."""
        model = self.ensemble.centre if targets.noise else without_white(self.ensemble.centre)
        variance = self.band_kriging.variance(model.terms(self.reach), targets)
        if self.ensemble.coefficients is None:
            field = self._field(self.ensemble.central, targets)
            for error in in_threads(field.at, self._fixed.trend_errors()):
                variance += error**2
        return variance

    def draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """Joint conditional draws (p, n), under ``ensemble.members(count)`` in turn."""
        request = count, seed, targets.noise, targets.times[0].tobytes()
        if self._drawn[0] != request:
            self._drawn = request, {}
        solutions = self._drawn[1]
        kept = KEPT_VALUES // self.layout.regular.observed.size if targets.tile else 0
        members = self.ensemble.members(count)

        def drawer(member: Member) -> Drawer:
            # An estimated trend is a difference of large sums, which needs a finer solve.
            tolerance = CENTRE_TOLERANCE**2 if member.coefficients is None else DRAW_TOLERANCE
            return Drawer(self._system(member, tolerance), self._field(member, targets))

        shared = drawer(members[0]) if len(members) == 1 else None

        def draw(i: int) -> np.ndarray:
            values, solution = (shared or drawer(members[i])).draw([seed, i], solutions.get(i))
            if i < kept:
                solutions[i] = solution
            return values

        return in_threads(draw, range(count))

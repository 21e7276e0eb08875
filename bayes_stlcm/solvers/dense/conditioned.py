"""Few values, cokriged exactly under each of some draws of the parameters."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.conditioned import Answer, Cokriged, Cokriging
from bayes_stlcm.solvers.lattice.draws import LatticeSimulator
from bayes_stlcm.solvers.local.draws import ScatteredSimulator
from bayes_stlcm.solvers.local.kriging import PatchKriging
from bayes_stlcm.solvers.local.patch_system import PatchInputs
from bayes_stlcm.solvers.local.patches import Whole, grouped, on_lattice
from bayes_stlcm.solvers.problem import Member, Targets, evenly, powers_of
from bayes_stlcm.solvers.unconditional import simulator

MOST_MEMBERS = 64
KEPT_ENTRIES = 30_000_000  # of all the members' factorizations: 240 MB
JOB_VALUES = 4_000_000  # of the joint draws that one thread makes at a time


class DenseCokriging(Cokriging):
    """Each prediction is a true mixture. Its members' factorizations are kept."""

    @property
    def maps(self) -> int:
        return 3 * self._count

    @property
    def _count(self) -> int:
        return min(MOST_MEMBERS, KEPT_ENTRIES // len(self.layout) ** 2, self.ensemble.size)

    @property
    def _on_lattice(self) -> bool:
        return on_lattice(self.layout, self.support, self.ensemble.centre)

    @cached_property
    def _members(self) -> list[Member]:
        def roughness(model: LCM) -> float:
            """The size of the differences between neighbouring stations, which the cokriging variances follow."""
            differences = np.diag(model.sill - model.covariance(self.layout.spacing, 0.0))
            return float(np.sum(differences / scale))

        scale = np.diag(self.ensemble.centre.sill)
        return self.ensemble.stratified(self._count, roughness)

    @cached_property
    def _krigings(self) -> list[PatchKriging]:
        patches = Whole(self.layout, self._on_lattice)
        unknown = self.conditions.unknown_regressors(self.ensemble.coefficients)
        observed = self.conditions.observed
        return [
            PatchKriging(PatchInputs(member.model, self.layout, self.support, self.reach, observed, unknown), patches)
            for member in self._members
        ]

    @property
    def _method(self) -> str:
        under = f"each of {self._count} posterior draws" if self.ensemble.draw else "the fixed model"
        return f"all the data, under {under}"

    def _moments(self, targets: Targets) -> Answer:
        def under(k: int) -> tuple[np.ndarray, np.ndarray]:
            residuals, trend = self._members[k].detrended(self.conditions)
            (mean,), variance = self._krigings[k].predict(targets, residuals[None], True)
            return mean + (targets.design @ trend).T, variance

        krigings = self._krigings
        means, variances = np.empty((2, len(self.layout.variables), len(krigings), targets.t.size))
        for k, moments in enumerate(in_threads(under, range(len(krigings)))):
            means[:, k], variances[:, k] = moments
        powers = powers_of(self._members)
        conditions = self._conditions_for(targets)
        fields = [Cokriged.of(conditions.mixture(a, means[a], variances[a], powers)) for a in range(len(means))]
        return Answer(fields, self._method)

    def _draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """By Matheron's rule: an unconditional field plus its cokriged residual, under each member in turn."""
        kind = LatticeSimulator if self._on_lattice else ScatteredSimulator
        conditions = self._conditions_for(targets)
        krigings = self._krigings

        def under(job: tuple[int, np.ndarray]) -> np.ndarray:
            k, numbers = job
            member = self._members[k]
            unconditional = simulator(kind, krigings[k].inputs.field, targets)
            fields = [unconditional([seed, i]) for i in numbers]
            residuals, trend = member.detrended(conditions)
            draws, _ = krigings[k].predict(targets, np.stack([residuals - field.at_values for field in fields]), False)
            for draw, field in zip(draws, fields, strict=True):
                draw += field.at_targets + (targets.design @ trend).T
                draw[:] = conditions.on_working_scale(draw, member.powers)
            return draws

        most = max(JOB_VALUES // (len(self.layout.variables) * targets.size), 1)
        dealt = grouped(evenly(count, len(krigings)))
        jobs = [(k, numbers[start : start + most]) for k, numbers in dealt for start in range(0, numbers.size, most)]
        for draws in in_threads(under, jobs):
            yield from draws

    def leave_out(self, unit: str) -> Answer:
        def under(k: int) -> tuple[np.ndarray, np.ndarray]:
            member = self._members[k]
            errors, variance = krigings[k].left_out(member.detrended(self.conditions)[0], unit)
            return self.conditions.values(member.powers) - errors, self.conditions.observed.less_own_noise(variance)

        krigings = self._krigings
        means, variances = np.stack(list(in_threads(under, range(len(krigings)))), axis=1)
        return Answer(self._by_variable(means, variances, powers_of(self._members)), self._method)

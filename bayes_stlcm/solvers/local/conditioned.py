"""Many scattered values, cokriged under one covariance: all at once, or from neighbourhoods."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.central import CentralCokriging, Split
from bayes_stlcm.solvers.conditioned import Answer
from bayes_stlcm.solvers.local.draws import ScatteredSimulator
from bayes_stlcm.solvers.local.kriging import PatchKriging
from bayes_stlcm.solvers.local.patch_system import PatchInputs
from bayes_stlcm.solvers.local.patches import THOROUGHLY, neighbourhoods
from bayes_stlcm.solvers.problem import Kriged, Member, Targets, Unconditional
from bayes_stlcm.solvers.unconditional import simulator


class NeighbourhoodCokriging(CentralCokriging):
    """With α = 0, so that the parameters' share in a single value's variance is that of the trend and the warps."""

    most_members = 64
    members_vary = "the trend alone"

    @cached_property
    def _patch_kriging(self) -> PatchKriging:
        model = self._central.model
        unknown = self.conditions.unknown_regressors(self.ensemble.coefficients)
        inputs = PatchInputs(model, self.layout, self.support, self.reach, self.conditions.observed, unknown)
        return PatchKriging(inputs, neighbourhoods(self.layout, self.support, model, THOROUGHLY))

    @property
    def method(self) -> str:
        return f"{self._patch_kriging.patches.method}, {self._under}"

    @cached_property
    def _centre(self) -> Split:
        return self._split(self._central)

    def _split(self, member: Member) -> Split:
        residuals, trend = member.detrended(self.conditions)
        return Split(lambda targets: (targets.design @ trend).T, residuals)

    def _kriging(self, residuals: np.ndarray, with_variance: bool) -> Callable[[Targets], Kriged]:
        return partial(self._patch_kriging.predict, residuals=residuals, with_variance=with_variance)

    def _unconditional(self, targets: Targets, count: int, seed: int) -> Iterator[Unconditional]:
        """A simulator costs a factorization, so one serves all: that of the posterior's mean covariance."""
        field = self._patch_kriging.inputs.field._replace(model=self._mean_covariance)
        draw = simulator(ScatteredSimulator, field, targets)
        return in_threads(lambda i: draw([seed, i]), range(count))

    def leave_out(self, unit: str) -> Answer:
        observed = self.conditions.observed
        errors, variance = self._patch_kriging.left_out(self._centre.leftover, unit)
        mean = observed.values - errors
        return Answer(self._by_variable(mean[None], observed.less_own_noise(variance)[None], None), self.method)

"""Cokriging a large posterior with the weights w₀ of one central covariance.

Under any draw of the parameters, and for any α, the cokriging mean is

    x β + cᵀ α + wᵀ r,  with the leftover r = y − X β − K α and that draw's weights w = K⁻¹ c.

Where r is small, w₀ serves for w. The prediction is the centre's, and the mean square by which some draws' means depart
from it is added to its variance. A joint draw is the centre's mean plus the error that w₀ makes on a field that was
simulated under a draw of the parameters.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import ClassVar, NamedTuple

import numpy as np

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.average import average_model
from bayes_stlcm.solvers.conditioned import Answer, Cokriged, Cokriging
from bayes_stlcm.solvers.problem import Kriged, Member, Targets, Unconditional

BATCH_VALUES = 8_000_000  # of the joint draws that are cokriged together
# Half of one basic's variance can be the parameters' share. From 16 draws, that would put its sd off by a fifth.
FACTORIAL_MEMBERS = 64


class Split(NamedTuple):
    """A cokriging mean: ``leading`` gives x β + cᵀ α (p, n) at some targets, and the ``leftover`` is r (n,)."""

    leading: Callable[[Targets], np.ndarray]
    leftover: np.ndarray


class _Sample(NamedTuple):
    """Some ``members``, their ``splits``, and the ``kriging`` of the centre's leftover followed by theirs."""

    members: list[Member]
    splits: list[Split]
    kriging: Callable[[Targets], Kriged]


class CentralCokriging(Cokriging):
    """A kind of conditioning that gives w₀, the ``Split`` of each mean, and unconditional fields.

    The parameters' share comes from at most ``most_members`` draws, and ``members_vary`` says in what they differ.
    """

    members_vary: ClassVar[str]

    @property
    @abstractmethod
    def most_members(self) -> int:
        """Of the draws that give the parameters' share."""

    @property
    def maps(self) -> int:
        return 2 + min(self.most_members, self.ensemble.size)

    @property
    @abstractmethod
    def method(self) -> str:
        """Words for the approximation."""

    @property
    @abstractmethod
    def _centre(self) -> Split: ...

    @abstractmethod
    def _split(self, member: Member) -> Split: ...

    @abstractmethod
    def _kriging(self, residuals: np.ndarray, with_variance: bool) -> Callable[[Targets], Kriged]:
        """w₀ᵀ times r sets of ``residuals`` (r, n), at any targets."""

    @abstractmethod
    def _unconditional(self, targets: Targets, count: int, seed: int) -> Iterator[Unconditional]:
        """``count`` fields, whose covariance is the posterior's mean."""

    def _trend_changes(self, count: int, seed: int) -> np.ndarray:
        """``count`` draws (count, J, p) of the trend's coefficients, less their mean."""
        coefficients = self.ensemble.coefficients
        if coefficients is None:  # w₀ is then unbiased, and its errors hold those of the trend
            return np.zeros((count, *self.conditions.least_squares.shape))
        return coefficients[self.ensemble.indices(count)] - coefficients.mean(axis=0)

    @cached_property
    def _mean_covariance(self) -> LCM:
        return average_model(self.ensemble, self.layout) if self.ensemble.draw else self.ensemble.centre

    @cached_property
    def _central(self) -> Member:
        central = self.ensemble.central
        return central._replace(model=self._mean_covariance) if self.ensemble.averaged else central

    @property
    def _under(self) -> str:
        """Words for that member."""
        if self.ensemble.draw is None:
            return "under the fixed model"
        return f"under the posterior's {'mean' if self.ensemble.averaged else 'central'} covariance"

    def _sample(self, choose: Callable[[int], list[Member]], most: int) -> _Sample:
        members = choose(min(most, self.ensemble.size)) if self.ensemble.draw else []
        splits = list(in_threads(self._split, members))
        leftovers = np.stack([split.leftover for split in (self._centre, *splits)])
        return _Sample(members, splits, self._kriging(leftovers, True))

    @cached_property
    def _for_the_field(self) -> _Sample:
        return self._sample(self.ensemble.members, self.most_members)

    @cached_property
    def _for_some_basics(self) -> _Sample:
        """The data hardly tell a broad basic's level from the trend, so the coefficients' spread must be right."""
        return self._sample(self.ensemble.matched, FACTORIAL_MEMBERS)

    def _moments(self, targets: Targets) -> Answer:
        conditions = self._conditions_for(targets)
        leading = self._centre.leading(targets)
        members, splits, kriging = self._for_the_field if targets.basics is None else self._for_some_basics
        kriged, variance = kriging(targets)
        mean = leading + kriged[0]

        def departure(k: int) -> np.ndarray:
            drawn = splits[k].leading(targets) + kriged[1 + k]
            return conditions.on_working_scale(drawn, members[k].powers) - mean

        share = np.zeros_like(mean)
        for difference in in_threads(departure, range(len(members))):
            share += difference**2 / len(members)
        variance += share
        fields = [Cokriged(conditions.mixture(a, mean[a, None], variance[a, None]), share[a]) for a in range(len(mean))]
        words = [self.method]
        if members and targets.basics is not None:
            words.append(f"the parameters' share from {len(members)} draws of {self.members_vary}")
        return Answer(fields, "; ".join([*words, *self.limit.notes]))

    def _draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        conditions = self._conditions_for(targets)
        mean = self._centre.leading(targets)
        changes = self._trend_changes(count, seed)
        powers = self.ensemble.drawn_powers(count)
        fields = enumerate(self._unconditional(targets, count, seed))

        def leftover(i: int, field: Unconditional) -> np.ndarray:
            moved = conditions.values(powers[i]) - conditions.values() - conditions.mean(changes[i])
            return self._centre.leftover + moved - field.at_values

        def conditioned(batch: list[tuple[int, Unconditional]]) -> Iterator[np.ndarray]:
            kriged, _ = self._kriging(np.stack([leftover(i, field) for i, field in batch]), False)(targets)
            for part in kriged:
                i, field = batch.pop(0)  # a field is as large as a map, and is let go once it is used
                draw = mean + field.at_targets + part + (targets.design @ changes[i]).T
                yield conditions.on_working_scale(draw, powers[i])

        size = max(BATCH_VALUES // max(mean.size, len(self.layout)), 1)
        while batch := list(islice(fields, size)):
            yield from conditioned(batch)

"""The referee of means over time: that of each of the three likelihoods whose ratio stands for theirs."""

from collections.abc import Callable, Sequence

import numpy as np

from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.support import Support
from bayes_stlcm.solvers.averaged import factors_of
from bayes_stlcm.solvers.referees.referee import Referee, Score


class AveragedReferee(Referee):
    """``make(layout, trend)`` gives the referee of each."""

    def __init__(self, layout: Data, trend: Trend, support: Support, make: Callable[[Data, Trend], Referee]) -> None:
        self._factors = factors_of(layout, trend, support)
        self._referees = [make(factor.layout, factor.trend) for factor in self._factors]
        self.work = sum(referee.work for referee in self._referees)
        self.method = f"{self._referees[0].method}; means over time, as in the fit, given the other variables' means"

    def score(
        self, terms: Sequence[Term], coefficients: np.ndarray, observed: Observed, rng: np.random.Generator
    ) -> Score:
        scores = [
            (factor, referee.score(factor.terms(terms), coefficients, factor.gathered(observed), rng))
            for factor, referee in zip(self._factors, self._referees, strict=True)
        ]

        def gain(moved: Sequence[Term]) -> float:
            return sum(factor.sign * score.gain(factor.terms(moved)) for factor, score in scores)

        return Score(gain, np.sum([factor.sign * score.d_coefficients for factor, score in scores], axis=0))

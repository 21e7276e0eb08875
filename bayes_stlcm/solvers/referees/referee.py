"""What a referee gives; and the referee that is simply a closer engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.likelihood import Engine, Lags, Tables

Gain = Callable[[Sequence[Term]], float]
TABLE_WORK = 2e4  # for each lag: the correlations of a model, and of those around it


class Score(NamedTuple):
    """The gradient of the log likelihood at one model.

    Attributes
    ----------
    gain : callable
        From the terms of a model very near that one, to the change of the log likelihood.
    d_coefficients : ndarray, shape (J, p)
    """

    gain: Gain
    d_coefficients: np.ndarray


class Referee(ABC):
    """The score of any values at one set of places and times. It may have a random error, whose mean is 0."""

    method: str
    work: float  # of one score, counted as the engines count theirs

    @abstractmethod
    def score(
        self, terms: Sequence[Term], coefficients: np.ndarray, observed: Observed, rng: np.random.Generator
    ) -> Score:
        """That of ``observed``, under the ``terms`` and with the ``coefficients`` that ``Tables`` describes."""


class EngineReferee(Referee):
    """An ``engine`` that is exact, or nearly so, and needs no parameters to be near."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.method = engine.method
        self.work = engine.work + TABLE_WORK * (engine.lags.dx.size + engine.lags.u.size)

    def score(
        self, terms: Sequence[Term], coefficients: np.ndarray, observed: Observed, rng: np.random.Generator
    ) -> Score:
        lags = self._engine.lags
        tables = lags.tables(list(terms), coefficients)
        _, d_tables = self._engine.given(observed)(tables)
        return Score(gain_by_tables(lags, terms, tables, d_tables), d_tables.coefficients)


def gain_by_tables(lags: Lags, terms: Sequence[Term], tables: Tables, d_tables: Tables) -> Gain:
    """From the gradient ``d_tables`` in the ``tables`` that the ``terms`` have at the ``lags``."""

    def gain(moved: Sequence[Term]) -> float:
        total = 0.0
        for i, (old, new) in enumerate(zip(terms, moved, strict=True)):
            total += np.vdot(d_tables.B[i], new.B - old.B)
            if new.space != old.space:
                total += d_tables.space[i] @ (new.space.at(lags.dx, lags.dy, *lags.df) - tables.space[i])
            if new.time != old.time:
                total += d_tables.time[i] @ (new.time.correlation(lags.u) - tables.time[i])
        return float(total)

    return gain

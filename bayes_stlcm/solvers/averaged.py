"""The likelihood of means over time beside instant values.

It is p(instants) · p(means | the instants' own means over the same spans), a ratio of three ordinary likelihoods.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array

from bayes_stlcm.covariance.arrays import Value
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.marginals import CONSTANT, Marginal, Structure
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.observation.support import Support
from bayes_stlcm.solvers.likelihood import Engine, Lags, Likelihood, Near, Tables

NEARLY_WHOLE = 0.75  # the share of a span's instants that can stand for its mean


@dataclass(frozen=True)
class _Between(Structure):
    """The covariance between means of a process with the correlation ``time``."""

    time: Marginal
    support: Support
    kind = "means"

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return sum(w * self.time.correlation(np.abs(dx + lag)) for lag, w in zip(*self.support.lags, strict=True))


class Factor(NamedTuple):
    """One of the three likelihoods, of the values at ``layout`` with their ``trend``. It has the power ``sign``.

    Attributes
    ----------
    gather : sparse array, shape (its values, n)
        Makes its values from the whole's.
    support : Support or None
        That of its values, if they are means over the spans.
    """

    sign: int
    layout: Data
    trend: Trend
    gather: csr_array
    support: Support | None

    def gathered(self, observed: Observed) -> Observed:
        """Its values, from the whole's."""
        squares = self.gather.power(2)
        return Observed(
            self.gather @ observed.values,
            squares @ observed.series_noise,
            squares @ observed.own_noise,
            None if observed.slope is None else self.gather @ observed.slope,
        )

    def terms(self, whole: Sequence[Term]) -> list[Term]:
        """Its covariance, from that of the instants."""
        if self.support is None:
            return list(whole)
        return [
            term if term.time == CONSTANT else term._replace(time=Marginal((_Between(term.time, self.support),)))
            for term in whole
        ]


class _Part(NamedTuple):
    """A factor with its engine.

    Attributes
    ----------
    space : slice
        Its space lags among the whole's.
    time : sparse array, shape (its time lags, the whole's)
        Makes its table in time from the whole's.
    """

    factor: Factor
    engine: Engine
    space: slice
    time: csr_array

    def tables(self, whole: Tables) -> Tables:
        start = whole.time[:, :1]  # taken out first, so that a constant stays exactly one
        time = start + (whole.time - start) @ self.time.T
        return whole._replace(space=np.ascontiguousarray(whole.space[:, self.space]), time=np.ascontiguousarray(time))


class _Spans(NamedTuple):
    """Each series' means over the spans, as a ``layout`` with a ``trend``, which ``gather`` makes from the values.

    ``measured`` marks those that are measured as means, and ``whole`` also those whose instants nearly fill the span.
    """

    layout: Data
    trend: Trend
    gather: csr_array
    measured: np.ndarray
    whole: np.ndarray

    @classmethod
    def of(cls, layout: Data, trend: Trend, support: Support) -> "_Spans":
        means = support.averaged(layout.variable)
        origin = layout.t[means].min()
        step = support.step * support.count
        span = np.floor((layout.t - origin) / support.step / support.count + 1e-9)
        keys = np.column_stack([layout.variable, layout.site, span])
        _, first, cell, counts = np.unique(keys, axis=0, return_index=True, return_inverse=True, return_counts=True)
        gather = csr_array((1 / counts[cell.ravel()], (cell.ravel(), np.arange(len(layout)))))
        # The regressors' means over the spans enter as plain covariates.
        names = tuple(trend.names[1:])
        design = gather @ support.design(trend, layout)
        coarse = replace(
            layout.subset(first),
            t=origin + step * span[first],
            frame=replace(layout.frame, clock=replace(layout.frame.clock, step=step)),
            covariates=dict(zip(names, design.T[1:], strict=True)),
        )
        whole = means[first] | (counts >= NEARLY_WHOLE * support.count)
        return cls(coarse, Trend(names, (0.0,) * len(names)), gather, means[first], whole)


def factors_of(layout: Data, trend: Trend, support: Support) -> list[Factor]:
    """Those of the three likelihoods that have any values."""
    spans = _Spans.of(layout, trend, support)
    instants = ~support.averaged(layout.variable)
    factors = []
    if instants.any():
        factors.append(Factor(1, layout.subset(instants), trend, eye_array(len(layout), format="csr")[instants], None))
    for sign, rows in ((1, spans.whole), (-1, spans.whole & ~spans.measured)):
        if rows.any():
            factors.append(Factor(sign, spans.layout.subset(rows), spans.trend, spans.gather[rows], support))
    return factors


def _shifted(lags: np.ndarray, shifts: np.ndarray, step: float) -> np.ndarray:
    """|lag + shift|, shape (lags, shifts); on whole steps exactly, so that equal lags meet."""
    u = np.abs(lags[:, None] + shifts)
    steps = np.round(u / step)
    return np.where(np.abs(u / step - steps) < 1e-9, steps * step, u)


class AveragedEngine(Engine):
    """``make(layout, trend)`` gives the engine of each of the three likelihoods."""

    name = "averaged"
    ready = False

    def __init__(self, layout: Data, trend: Trend, support: Support, make: Callable[[Data, Trend], Engine]) -> None:
        factors = factors_of(layout, trend, support)
        engines = [make(factor.layout, factor.trend) for factor in factors]
        for engine in engines:
            engine.limit = self.limit

        # The correlation between two means is a weighted sum of those between instants, at shifted lags.
        rules = [support.lags if factor.support else (np.zeros(1), np.ones(1)) for factor in factors]
        needed = [_shifted(engine.lags.u, rule[0], support.step) for engine, rule in zip(engines, rules, strict=True)]
        u = np.unique(np.concatenate(needed, axis=None))
        self._parts = []
        start = 0
        for factor, engine, lags, (_, weights) in zip(factors, engines, needed, rules, strict=True):
            at = np.repeat(np.arange(len(lags)), weights.size), np.searchsorted(u, lags.ravel())
            time = csr_array((np.tile(weights, len(lags)), at), (len(lags), u.size))
            stop = start + engine.lags.dx.size
            self._parts.append(_Part(factor, engine, slice(start, stop), time))
            start = stop
        self.lags = Lags(np.hstack([e.lags.dx for e in engines]), np.hstack([e.lags.dy for e in engines]), u)
        self.work = sum(engine.work for engine in engines)
        self.directional = all(engine.directional for engine in engines)
        self.method = f"{engines[0].method}; means over {support.count} steps given the other variables' means"

    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        return partial(self._evaluate, [self._given(part, observed, near) for part in self._parts])

    def _given(self, part: _Part, observed: Observed, near: Near | None) -> Likelihood:
        gathered = part.factor.gathered(observed)
        if near is None:
            return part.engine.given(gathered)
        whole = near.tangents
        tangents = None if whole is None else lambda: [part.tables(tangent) for tangent in whole()]
        return part.engine.given(gathered, Near(part.factor.terms(near.terms), part.tables(near.tables), tangents))

    def _evaluate(self, likelihoods: list[Likelihood], tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        total = 0.0
        d_space, d_time, d_B, d_coefficients = map(np.zeros_like, tables)
        for part, likelihood in zip(self._parts, likelihoods, strict=True):
            sign = part.factor.sign
            logp, slope = likelihood(part.tables(tables), gradient)
            total += sign * logp if np.isfinite(logp) else -np.inf
            d_space[:, part.space] = sign * slope.space
            d_time += sign * (slope.time @ part.time)
            d_B += sign * slope.B
            d_coefficients += sign * slope.coefficients
        return total, Tables(d_space, d_time, d_B, d_coefficients)

"""The likelihood of means over time beside instant values.

It is p(instants) · p(means | the instants' own means over the same spans), a ratio of three ordinary likelihoods.
"""

from collections.abc import Callable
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


class _Part(NamedTuple):
    """One of the three likelihoods: how to get its values (·, n) and its time table (·, lags) from the whole's."""

    sign: int
    engine: Engine
    gather: csr_array
    space: slice
    time: csr_array
    coarse: bool

    def tables(self, whole: Tables) -> Tables:
        start = whole.time[:, :1]  # taken out first, so that a constant stays exactly one
        time = start + (whole.time - start) @ self.time.T
        return whole._replace(space=np.ascontiguousarray(whole.space[:, self.space]), time=np.ascontiguousarray(time))


class AveragedEngine(Engine):
    """``make(layout, trend)`` gives the engine of each of the three likelihoods."""

    name = "averaged"
    ready = False

    def __init__(self, layout: Data, trend: Trend, support: Support, make: Callable[[Data, Trend], Engine]) -> None:
        self._support, means = support, support.averaged(layout.variable)
        span = np.floor((layout.t - layout.t[means].min()) / support.step / support.count + 1e-9)
        keys = np.column_stack([layout.variable, layout.site, span])
        _, first, cell, counts = np.unique(keys, axis=0, return_index=True, return_inverse=True, return_counts=True)
        gather = csr_array((1 / counts[cell.ravel()], (cell.ravel(), np.arange(len(layout)))))
        design = gather @ support.design(trend, layout)
        step, names = support.step * support.count, tuple(trend.names[1:])
        coarse = replace(
            layout.subset(first),
            t=layout.t[means].min() + step * span[first],
            frame=replace(layout.frame, clock=replace(layout.frame.clock, step=step)),
            covariates=dict(zip(names, design.T[1:], strict=True)),
        )
        whole, flat = means[first] | (counts >= NEARLY_WHOLE * support.count), Trend(names, (0.0,) * len(names))
        wanted = [
            (1, layout, trend, eye_array(len(layout), format="csr"), ~means),
            (1, coarse, flat, gather, whole),
            (-1, coarse, flat, gather, whole & ~means[first]),
        ]
        engines = [
            (sign, make(data.subset(rows), own), matrix[rows], data is coarse)
            for sign, data, own, matrix, rows in wanted
            if rows.any()
        ]
        shifts = [support.lags if is_coarse else (np.zeros(1), np.ones(1)) for *_, is_coarse in engines]
        needed = [np.abs(e[1].lags.u[:, None] + lags) for e, (lags, _) in zip(engines, shifts, strict=True)]
        needed = [
            np.where(
                np.abs(u / support.step - np.round(u / support.step)) < 1e-9,
                np.round(u / support.step) * support.step,
                u,
            )
            for u in needed
        ]
        u, start, self._parts = np.unique(np.concatenate(needed, axis=None)), 0, []
        for (sign, engine, matrix, is_coarse), own, (_, weights) in zip(engines, needed, shifts, strict=True):
            at = np.repeat(np.arange(len(own)), weights.size), np.searchsorted(u, own.ravel())
            time, space = (
                csr_array((np.tile(weights, len(own)), at), (len(own), u.size)),
                slice(start, start + engine.lags.dx.size),
            )
            self._parts.append(_Part(sign, engine, matrix, space, time, is_coarse))
            start = space.stop
        self.lags = Lags(np.hstack([e[1].lags.dx for e in engines]), np.hstack([e[1].lags.dy for e in engines]), u)
        self.work, self.directional = sum(e[1].work for e in engines), all(e[1].directional for e in engines)
        self.method = f"{engines[0][1].method}; means over {support.count} steps given the other variables' means"
        for part in self._parts:
            part.engine.limit = self.limit

    def given(self, observed: Observed, near: Near | None = None) -> Likelihood:
        return partial(self._evaluate, [self._given(part, observed, near) for part in self._parts])

    def _given(self, part: _Part, observed: Observed, near: Near | None) -> Likelihood:
        squares, slope = part.gather.power(2), None if observed.slope is None else part.gather @ observed.slope
        own = Observed(
            part.gather @ observed.values, squares @ observed.series_noise, squares @ observed.own_noise, slope
        )
        if near is None:
            return part.engine.given(own)
        terms = [self._between(term) if part.coarse else term for term in near.terms]
        whole = near.tangents
        tangents = None if whole is None else lambda: [part.tables(tangent) for tangent in whole()]
        return part.engine.given(own, Near(terms, part.tables(near.tables), tangents))

    def _between(self, term: Term) -> Term:
        return term if term.time == CONSTANT else term._replace(time=Marginal((_Between(term.time, self._support),)))

    def _evaluate(self, likelihoods: list[Likelihood], tables: Tables, gradient: bool = True) -> tuple[float, Tables]:
        total, (d_space, d_time, d_B, d_coefficients) = 0.0, map(np.zeros_like, tables)
        for part, likelihood in zip(self._parts, likelihoods, strict=True):
            logp, slope = likelihood(part.tables(tables), gradient)
            total += part.sign * logp if np.isfinite(logp) else -np.inf
            d_space[:, part.space] = part.sign * slope.space
            d_time += part.sign * (slope.time @ part.time)
            d_B += part.sign * slope.B
            d_coefficients += part.sign * slope.coefficients
        return total, Tables(d_space, d_time, d_B, d_coefficients)

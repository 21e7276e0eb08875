"""The spectral likelihoods of a record with gaps, where chains go: several sds from its anchor in many directions."""

import numpy as np
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.dense.likelihood import DenseEngine
from bayes_stlcm.solvers.lattice.grouped import GroupedEngine
from bayes_stlcm.solvers.lattice.spectral import SpectralEngine
from bayes_stlcm.solvers.likelihood import Near, Tables

MEAN = np.array([[5.0, -20.0]])
ENTRIES = [np.diag([1.0, 0]), np.diag([0, 1.0]), 1 - np.eye(2)]
LASTING = 1  # the nugget's term that is constant in time


def near_the_model(engine, data):
    """The likelihood as a function of the terms' matrices, anchored in each of their entries; and those matrices."""
    terms = plain.MODEL.terms(engine.lags.reach)
    tables = engine.lags.tables(terms, MEAN)
    zero = Tables(*map(np.zeros_like, tables))
    units = np.eye(len(terms))[:, :, None, None]
    tangents = [zero._replace(B=tables.B * unit * entry) for unit in units for entry in ENTRIES]
    likelihood = engine.given(Observed.exactly(data.values), Near(terms, tables, lambda: tangents))
    return lambda B: likelihood(tables._replace(B=B), False)[0], tables.B


@pytest.mark.parametrize("variable", [0, 1])
def test_the_variance_of_the_stations_levels_cannot_grow_for_nothing(variable):
    data = plain.network(6, 120, 0.3)
    costs = []
    for engine in (SpectralEngine(data, Trend(), plain.MODEL), DenseEngine(data, Trend())):
        likelihood, B = near_the_model(engine, data)
        factors = np.exp(0.2 * np.random.default_rng(0).standard_normal((3, len(B), 1, 1)))
        growth = np.zeros_like(B)
        growth[LASTING, variable, variable] = 0.3 * plain.MODEL.sill[variable, variable]
        costs.append([[likelihood(f * B) - likelihood(f * B + n * growth) for n in (3, 10)] for f in factors])
    np.testing.assert_allclose(costs[0], costs[1], atol=0.25)


def with_cycle(sill, reach):
    basics = [
        (st.Nugget(), st.Nugget()),
        (st.Exponential(40), st.Exponential(6)),
        (st.Exponential(reach), st.Cosine(12)),
    ]
    return st.LCM(["a"], [st.ProductSum(space, time, k=(1, 0, 0)) for space, time in basics], [0.3, 1, sill])


@pytest.mark.parametrize("kind", [SpectralEngine, GroupedEngine])
def test_a_cycle_that_the_data_show_cannot_vanish_for_nothing(kind):
    """The anchor gives the stations a large cycle in common. Gaps hide none of that, though they hide other things."""
    rng = np.random.default_rng(0)
    whole = st.simulate(with_cycle(1, 100), rng.uniform(0, 40, (16, 2)), range(72))
    data = whole.subset(rng.random((16, 3))[whole.site, whole.t.astype(int) // 24] > 0.3)
    trend = Trend(cycles=(12.0,))
    mean = trend.least_squares(data, trend.design(data.t, data.covariates))
    anchor = with_cycle(30, 3000)
    costs = []
    for engine in (kind(data, trend, anchor), DenseEngine(data, trend)):
        terms = anchor.terms(engine.lags.reach)
        tables = engine.lags.tables(terms, mean)
        zero = Tables(*map(np.zeros_like, tables))
        tangents = [zero._replace(B=tables.B * unit[:, None, None]) for unit in np.eye(len(terms))]
        likelihood = engine.given(Observed.exactly(data.values), Near(terms, tables, tangents.copy))
        far = engine.lags.tables(with_cycle(0.003, 30).terms(engine.lags.reach), mean)
        costs.append(likelihood(tables, False)[0] - likelihood(far, False)[0])
    assert costs[1] > 10
    assert costs[1] / 3 < costs[0] < 1.5 * costs[1]

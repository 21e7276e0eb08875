import numpy as np
import plain
import pytest
from scipy.stats import multivariate_normal

import bayes_stlcm as st
from bayes_stlcm.covariance.marginals import Product
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.likelihood import Near
from bayes_stlcm.solvers.vecchia import likelihood as vecchia
from bayes_stlcm.solvers.vecchia.likelihood import VecchiaEngine

MEAN = np.array([[5.0, -20.0]])
B = np.array([[1.0, 0.6], [0.6, 2.0]])


def logp(engine, model=plain.MODEL, mean=MEAN, rough=False):
    terms = model.terms(engine.lags.reach)
    tables = engine.lags.tables(terms, mean)
    return engine.given(Observed.exactly(engine._data.values), Near(terms, tables) if rough else None)(tables, False)[0]


def simple(k):
    """Noise and one basic with the weights k."""
    basics = (
        st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)),
        st.ProductSum(st.Exponential(30), st.Exponential(9), k=k),
    )
    return st.LCM(["a", "b"], basics, [0.2 * np.eye(2), B])


def simple_terms(xy, t, variable):
    """The noise and the three terms of ``simple``, for weights of 1."""
    space, time = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 10), np.exp(-np.abs(t[:, None] - t) / 3)
    return 0.2 * np.eye(t.size), *(B[np.ix_(variable, variable)] * rho for rho in (space * time, space, time))


@pytest.mark.parametrize("data", [plain.scattered(60), plain.network(7, 20)])
def test_with_all_neighbours_it_is_exact_up_to_its_tables(data):
    K = plain.covariance(plain.triple(data), plain.triple(data))
    exact = multivariate_normal(MEAN[0, data.variable], K).logpdf(data.values)
    assert logp(VecchiaEngine(data, Trend(), plain.MODEL, neighbours=800)) == pytest.approx(exact, abs=0.1)


def test_anisotropy_inside_a_product_is_honoured():
    data, narrow = plain.scattered(60), st.Exponential(90, ratio=0.2, angle=40)
    first, rest = simple((1, 0, 0)).basics
    found = []
    for space in (narrow, Product(narrow, st.Exponential(1e9))):
        model = st.LCM(["a", "b"], [first, st.ProductSum(space, rest.time, k=(1, 0, 0))], [20 * np.eye(2), 100 * B])
        found.append(logp(VecchiaEngine(data, Trend(), model, neighbours=800), model))
    assert found[0] == pytest.approx(found[1], abs=1e-3)


def test_terms_that_never_decay_need_no_neighbours_where_places_and_times_repeat():
    model = simple((1e-9, 1, 1))
    data = st.simulate(model, np.random.default_rng(0).uniform(0, 40, (15, 2)), range(30))
    noise, _, lasting, common = simple_terms(*plain.triple(data))
    exact = multivariate_normal(cov=noise + lasting + common).logpdf(data.values)
    engine = VecchiaEngine(data, Trend(), model, neighbours=1)
    assert "30 values" in engine.description
    assert logp(engine, model, 0 * MEAN) == pytest.approx(exact, abs=0.5)  # of some 800; the latents have a jitter


def test_scattered_values_have_the_density_that_the_blocks_and_cells_define():
    model = simple((1, 1, 1))
    data = st.simulate(model, plain.scattered(500))
    engine, n = VecchiaEngine(data, Trend(), model, neighbours=20), len(data)
    space, time = engine._whole.latents
    assert not space.exact and not time.exact

    # The joint covariance of the latents, which are means over atoms, and the values.
    places, times = space.atoms.transpose(2, 0, 1).reshape(-1, 3), time.atoms.transpose(2, 0, 1).reshape(-1, 3)
    xy = np.vstack([places[:, :2] * data.extent + data.xy.min(axis=0), 0 * times[:, :2], data.xy[data.site]])
    t = np.concatenate([0 * places[:, 0], times[:, 0] * data.span + data.t.min(), data.t])
    noise, product, lasting, common = simple_terms(xy, t, np.r_[places[:, 2], times[:, 2], data.variable].astype(int))
    kind = np.repeat([0, 1, 2], [len(places), len(times), n])
    parts = (noise + product, kind == 2), (lasting, kind != 1), (common, kind != 0)
    count = len(space) + len(time)
    average = np.eye(count + n)[np.r_[np.repeat(range(count), len(space.atoms)), count + np.arange(n)]]
    average /= average.sum(axis=0)
    K = average.T @ sum(term * np.outer(has, has) for term, has in parts) @ average

    Q = np.zeros_like(K)
    Q[:count, :count] = np.linalg.inv(K[:count, :count])
    for chunk in engine._whole.chunks:
        for first, _, values, own, last in chunk.edges:
            members = np.r_[chunk.members[first:values], count + chunk.members[values:last]]
            for sign, index in ((1, members), (-1, members[: own - first])):
                Q[np.ix_(index, index)] += sign * np.linalg.inv(K[np.ix_(index, index)])
    expected = multivariate_normal(cov=np.linalg.inv(Q)[count:, count:]).logpdf(data.values)
    assert logp(engine, model, 0 * MEAN) == pytest.approx(expected, abs=0.01)


def test_the_result_does_not_depend_on_the_cores(monkeypatch):
    engine = VecchiaEngine(plain.scattered(3500), Trend(), plain.MODEL)
    assert len(engine._whole.chunks) > 1
    before = logp(engine)
    monkeypatch.setattr("bayes_stlcm.parallel.cores", lambda: 1)
    assert logp(engine) == before


def test_the_rough_likelihood_is_that_of_a_part(monkeypatch):
    monkeypatch.setattr(vecchia, "ROUGH_VALUES", 500)
    engine = VecchiaEngine(plain.scattered(1500), Trend(), plain.MODEL)
    whole = logp(engine)
    assert logp(engine, rough=True) == pytest.approx(whole / 3, rel=0.1)

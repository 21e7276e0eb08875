from dataclasses import replace
from functools import partial

import numpy as np
import plain
import pytest
from scipy.fft import dct
from scipy.stats import multivariate_normal

import bayes_stlcm as st
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.solvers.choice import choose_engine
from bayes_stlcm.solvers.dense.likelihood import DenseEngine
from bayes_stlcm.solvers.lattice.spectral import SpectralEngine
from bayes_stlcm.solvers.likelihood import Near, Tables
from bayes_stlcm.solvers.vecchia.likelihood import VecchiaEngine

MEAN = np.array([[5.0, -20.0]])


class Bound:
    """An engine with the values of ``data``."""

    def __init__(self, engine, data, near=None, observed=None):
        self.lags, self.evaluate = engine.lags, engine.given(observed or Observed.exactly(data.values), near)


def dense(data, trend=None, observed=None):
    return Bound(DenseEngine(data, trend or Trend()), data, None, observed)


def tables_of(engine, coefficients=MEAN):
    return engine.lags.tables(plain.MODEL.terms(engine.lags.reach), coefficients)


def exact_logp(data):
    K = plain.covariance(plain.triple(data), plain.triple(data))
    return multivariate_normal(MEAN[0, data.variable], K).logpdf(data.values)


def scalings(tables):
    """Directions that each scale one term."""
    zero = Tables(*map(np.zeros_like, tables))
    return [zero._replace(B=tables.B * unit[:, None, None]) for unit in np.eye(len(tables.B))]


def slope(engine, tables, direction):
    return sum(np.sum(g * d) for g, d in zip(engine.evaluate(tables)[1], direction, strict=True))


def moved(tables, direction, step):
    return Tables(*(t + step * d for t, d in zip(tables, direction, strict=True)))


def anchored(data, trend=None, coefficients=MEAN, observed=None):
    engine = SpectralEngine(data, trend or Trend(), plain.MODEL)
    tables = tables_of(engine, coefficients)
    return Bound(engine, data, Near(plain.MODEL.terms(engine.lags.reach), tables, lambda: scalings(tables)), observed)


@pytest.mark.parametrize("data", [plain.network(), plain.scattered(120)])
def test_dense_equals_the_multivariate_normal(data):
    engine = dense(data)
    assert engine.evaluate(tables_of(engine))[0] == pytest.approx(exact_logp(data), rel=1e-10)


def test_spectral_equals_independent_cosine_coefficients():
    data = plain.network(5, 12, 0)
    engine = Bound(
        SpectralEngine(
            data, Trend(), replace(plain.MODEL, basics=plain.MODEL.basics[:1], coregionalization=[plain.B1]), bands=12
        ),
        data,
    )
    U = np.kron(np.eye(8), dct(np.eye(12), axis=0, norm="ortho"))
    K = U @ plain.covariance(plain.triple(data), plain.triple(data)) @ U.T * np.kron(np.ones((8, 8)), np.eye(12))
    expected = multivariate_normal(cov=K).logpdf(U @ (data.values - MEAN[0, data.variable]))
    assert engine.evaluate(tables_of(engine))[0] == pytest.approx(expected, rel=1e-10)


def with_covariate(data):
    return replace(data, covariates={"wind": np.sin(data.t + data.site)})


@pytest.mark.parametrize("name", ["dense", "spectral", "spectral with gaps", "vecchia"])
def test_gradients_equal_finite_differences(name):
    data = with_covariate(plain.network(missing=0 if name == "spectral" else 0.2))
    trend, rng = Trend(("wind",), (0.0,), (12.0,)), np.random.default_rng(0)
    coefficients = np.vstack([MEAN, np.full((3, 2), 0.1)])
    if name.startswith("spectral"):
        engine = anchored(data, trend, coefficients)
    else:
        engine = dense(data, trend) if name == "dense" else Bound(VecchiaEngine(data, trend, plain.MODEL), data)
    tables = tables_of(engine, coefficients + 0.3)
    tables = tables._replace(B=tables.B * rng.uniform(0.7, 1.4, (len(tables.B), 1, 1)))
    for part in Tables._fields:
        noise = rng.standard_normal(getattr(tables, part).shape)
        noise = noise + noise.transpose(0, 2, 1) if part == "B" else noise
        if name == "vecchia" and part in ("space", "time"):
            # Constants stay constant, and the latents' covariance stays positive definite.
            noise = 0.1 * noise * ~(getattr(tables, part) == 1).all(axis=1, keepdims=True)
        direction = Tables(*map(np.zeros_like, tables))._replace(**{part: noise})
        up, down = (engine.evaluate(moved(tables, direction, step), False)[0] for step in (1e-6, -1e-6))
        assert slope(engine, tables, direction) == pytest.approx((up - down) / 2e-6, rel=1e-5)


def test_the_anchored_score_and_curvature_are_close_to_the_exact_ones():
    data = plain.network(8, 80, 0.3)
    engines = anchored(data), dense(data)
    for i in (0, 2, 3, 5, 6, 8):  # the terms that vary in time, which gaps and the transform affect
        found = []
        for engine in engines:
            tables = tables_of(engine)
            direction = scalings(tables)[i]
            up, down = (slope(engine, moved(tables, direction, step), direction) for step in (0.02, -0.02))
            found.append((slope(engine, tables, direction), (down - up) / 0.04))
        (score, curvature), (exact_score, exact_curvature) = found
        assert abs(score - exact_score) < 0.25 * np.sqrt(exact_curvature)
        assert 0.8 < np.sqrt(curvature / exact_curvature) < 1.25


def test_the_correction_for_gaps_cannot_grow_without_bound():
    engine = anchored(plain.network(missing=0.3))
    # The worst case: data that vary less than the anchor says, and the largest correction.
    (record,), tables = engine.evaluate.args, tables_of(engine)
    summary = record.summary._replace(scatter=record.summary.scatter / 10, excess=record.summary.excess * 0 + 1)
    engine.evaluate = partial(engine.evaluate.func, record._replace(summary=summary))
    logp = [engine.evaluate(tables._replace(B=tables.B * size), False)[0] for size in (1, 1e-3, 1e-6)]
    assert logp[0] > logp[1] > logp[2]


def test_a_singular_covariance_has_no_density():
    engine = dense(plain.network())
    assert engine.evaluate(tables_of(engine)._replace(B=np.zeros((9, 2, 2))))[0] == -np.inf


def test_the_engine_follows_the_layout():
    found = [choose_engine(d, plain.MODEL) for d in (plain.network(4, 10), plain.network(9, 99), plain.scattered(800))]
    assert found == ["dense", "spectral", "vecchia"]
    with pytest.raises(st.InputError, match="regular time axis"):
        SpectralEngine(plain.scattered(50), Trend(), plain.MODEL)


def test_a_variance_far_above_the_anchors_does_not_hide_other_losses():
    data = plain.network(8, 80, 0.15)
    engines = anchored(data), dense(data)
    drops = []
    for engine in engines:
        tables = tables_of(engine)
        # The lasting pattern grows a hundredfold, and the terms that change in space and time shrink.
        far = tables._replace(B=tables.B * np.array([0.5, 1, 1, 0.5, 100, 1, 0.5, 1, 1])[:, None, None])
        drops.append(engine.evaluate(tables, False)[0] - engine.evaluate(far, False)[0])
    assert drops[0] == pytest.approx(drops[1], rel=0.2)

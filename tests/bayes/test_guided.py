from itertools import count

import numpy as np
import pytest
from scipy import stats

from bayes_stlcm.bayes.progress import Progress
from bayes_stlcm.bayes.sampling import guided
from bayes_stlcm.bayes.sampling.chains import Settings
from bayes_stlcm.bayes.sampling.guide import Guide, drift, learn, slope
from bayes_stlcm.bayes.search.mode import Mode

SHAPE, BEND = 3.0, 0.4


def banana(w, gradient=True):
    """w0 is the logarithm of a gamma, w1 is Gaussian about a parabola in w2, and the rest are standard normals."""
    off = w[1] - BEND * (w[2] ** 2 - 1)
    pull = np.array([SHAPE - np.exp(w[0]), -off, 2 * BEND * w[2] * off - w[2], *-w[3:]])
    return SHAPE * w[0] - np.exp(w[0]) - off**2 / 2 - w[2:] @ w[2:] / 2, pull


def exact_draws(n, rng):
    w = rng.standard_normal((n, 5))
    w[:, 0], w[:, 1] = np.log(rng.gamma(SHAPE, size=n)), w[:, 1] + BEND * (w[:, 2] ** 2 - 1)
    return w


def learned(rng):
    w = exact_draws(500, rng)
    return learn(Mode.standard(5), w, np.array([banana(point)[1] for point in w]), 300, rng)


def sampled(draws, **settings):
    chains = guided.GuidedChains(banana, np.zeros((2, 1, 5)), 1e6, Settings(**settings), count(), Progress(False))
    chains.warm_up("", 0.5)
    return chains, chains.run(draws, "", 1)


def test_the_guides_slope_is_the_gradient_of_its_written_out_process():
    guide, z = learned(np.random.default_rng(0)), np.array([0.3, -1.0, 0.8, 0.1, 2.0])

    def potential(z):
        # The covariance between a Matérn 5/2 process and its gradients elsewhere is (1 + r) exp(−r) times the lag.
        lags = (guide.metric @ z)[:, None] - guide.points
        r = np.linalg.norm(lags, axis=0)
        return ((1 + r) * np.exp(-r)) @ (lags * guide.weights).sum(axis=0) - z @ z / 2

    plain = [(potential(z + step) - potential(z - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(slope(guide, z), plain, atol=0.01)
    assert np.abs(plain + z).max() > 0.1


def test_the_guide_learns_what_a_gaussian_misses():
    rng = np.random.default_rng(1)
    guide, w = learned(rng), exact_draws(200, rng)
    centre, scale = guide.frame
    z, true = np.linalg.solve(scale, (w - centre).T).T, np.array([banana(point)[1] for point in w]) @ scale
    errors = np.array([slope(guide, np.ascontiguousarray(point)) for point in z]) - true
    assert np.linalg.norm(errors) < 0.3 * np.linalg.norm(true + z)


def test_a_drift_is_reversible():
    rng = np.random.default_rng(2)
    guide, start, first = learned(rng), rng.standard_normal(5), rng.standard_normal(5)
    z, momentum = start.copy(), first.copy()
    pull = drift(guide, z, momentum, slope(guide, z), 1.5)
    assert np.linalg.norm(z - start) > 0.5
    momentum *= -1
    drift(guide, z, momentum, pull, 1.5)
    np.testing.assert_allclose([z, -momentum], [start, first], atol=1e-4)


def test_the_chains_have_the_exact_distribution_at_few_gradients_a_draw():
    chains, stretch = sampled(2000)
    w = stretch.draws.reshape(-1, 5)
    assert stats.kstest(np.exp(w[:, 0]), stats.gamma(SHAPE).cdf).statistic < 0.03
    assert stats.kstest(w[:, 1] - BEND * (w[:, 2] ** 2 - 1), "norm").statistic < 0.03
    np.testing.assert_allclose(w[:, 1:].var(axis=0), [1 + 2 * BEND**2, 1, 1, 1], rtol=0.1)
    assert chains.reliable
    assert stretch.statistics["n_steps"].mean() < 2


def test_a_wrong_guide_slows_the_chains_and_does_not_bias_them(monkeypatch):
    rng = np.random.default_rng(3)
    points, weights = rng.standard_normal((2, 5, 6)).astype(np.float32)
    wrong = Guide(Mode(np.ones(5), 0.8 * np.eye(5)), 0.5 * np.eye(5), points, weights, 0.2)
    monkeypatch.setattr(guided, "learn", lambda *_: wrong)
    chains, stretch = sampled(2000)
    exact = exact_draws(100_000, rng)
    assert not chains.reliable
    np.testing.assert_allclose(stretch.draws.mean(axis=(0, 1)), exact.mean(axis=0), atol=0.1)
    assert stretch.draws.std(axis=(0, 1)) == pytest.approx(exact.std(axis=0), rel=0.1)


def test_the_draws_do_not_depend_on_the_cores():
    assert np.array_equal(*(sampled(20, cores=cores, tune=30)[1].draws for cores in (1, 2)))

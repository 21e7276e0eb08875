from itertools import count

import numpy as np
import pytest
from scipy import stats

from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.bayes.sampling import hamiltonian
from bayes_stlcm.bayes.sampling.coordinates import Coordinates, Skew
from bayes_stlcm.bayes.sampling.guide import Guide, drift, guide_gradient, learned_guide
from bayes_stlcm.bayes.search.mode import Gaussian
from bayes_stlcm.bayes.search.spread import Spread
from bayes_stlcm.parallel import on_cores

SHAPE, BEND = 3.0, 0.4
CHEAP, DEAR = 1e6, 1e9


def banana(w, gradient=True):
    """w0 is the logarithm of a gamma, w1 is Gaussian about a parabola in w2, and the rest are standard normals."""
    off = w[1] - BEND * (w[2] ** 2 - 1)
    d_w = np.array([SHAPE - np.exp(w[0]), -off, 2 * BEND * w[2] * off - w[2], *-w[3:]])
    return SHAPE * w[0] - np.exp(w[0]) - off**2 / 2 - w[2:] @ w[2:] / 2, d_w


def exact_draws(n, rng):
    w = rng.standard_normal((n, 5))
    w[:, 0], w[:, 1] = np.log(rng.gamma(SHAPE, size=n)), w[:, 1] + BEND * (w[:, 2] ** 2 - 1)
    return w


def learned(rng):
    w = exact_draws(500, rng)
    return learned_guide(w, np.array([banana(point)[1] for point in w]), 300, rng)


def chains_on(density, d, work):
    coordinates = Coordinates(Skew.none(d), np.eye(d), Spread.none(d), np.zeros(d))
    frame = Gaussian(np.zeros(d), np.eye(d))
    return hamiltonian.HamiltonianChains(density, work, coordinates, frame, np.zeros((2, d)), 0.85, count(), Effort())


def sampled(draws, work, cores=1):
    chains = chains_on(banana, 5, work)
    with on_cores(cores):
        for tune in (20, 60):
            chains.run(tune, tuning=True)
            chains.learn()
        return chains, chains.run(draws)


def test_the_guides_gradient_is_that_of_its_written_out_process():
    guide, z = learned(np.random.default_rng(0)), np.array([0.3, -1.0, 0.8, 0.1, 2.0])

    def potential(z):
        # The covariance between a Matérn 5/2 process and its gradients elsewhere is (1 + r) exp(−r) times the lag.
        lags = (guide.metric @ z)[:, None] - guide.points
        r = np.linalg.norm(lags, axis=0)
        return ((1 + r) * np.exp(-r)) @ (lags * guide.weights).sum(axis=0) - z @ z / 2

    plain = [(potential(z + step) - potential(z - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(guide_gradient(guide, z), plain, atol=0.02)
    assert np.abs(plain + z).max() > 0.1


def test_the_guide_learns_what_a_gaussian_misses():
    rng = np.random.default_rng(1)
    guide, z = learned(rng), exact_draws(200, rng)
    true = np.array([banana(point)[1] for point in z])
    errors = np.array([guide_gradient(guide, point) for point in z]) - true
    assert np.linalg.norm(errors) < 0.3 * np.linalg.norm(true + z)


def test_a_drift_is_reversible():
    rng = np.random.default_rng(2)
    guide, start, first = learned(rng), rng.standard_normal(5), rng.standard_normal(5)
    z, momentum = start.copy(), first.copy()
    drift(guide, z, momentum, 1.5)
    assert np.linalg.norm(z - start) > 0.5
    momentum *= -1
    drift(guide, z, momentum, 1.5)
    np.testing.assert_allclose([z, -momentum], [start, first], atol=1e-4)


# Walks are more alike than leaps, so it takes more of them to make a tenth of a variance three standard errors.
@pytest.mark.parametrize(("work", "draws", "gradients"), [(CHEAP, 10000, 8), (DEAR, 2500, 2)], ids=["walks", "leaps"])
@pytest.mark.long
def test_the_chains_have_the_exact_distribution_at_few_gradients_a_draw(work, draws, gradients):
    _, stretch = sampled(draws, work)
    w = stretch.draws.reshape(-1, 5)
    assert stats.kstest(np.exp(w[:, 0]), stats.gamma(SHAPE).cdf).statistic < 0.03
    assert stats.kstest(w[:, 1] - BEND * (w[:, 2] ** 2 - 1), "norm").statistic < 0.03
    np.testing.assert_allclose(w[:, 1:].var(axis=0), [1 + 2 * BEND**2, 1, 1, 1], rtol=0.1)
    assert stretch.statistics["n_steps"].mean() < gradients


def test_a_wrong_guide_slows_the_chains_and_does_not_bias_them(monkeypatch):
    rng = np.random.default_rng(3)
    points, weights = rng.standard_normal((2, 5, 6)).astype(np.float32)
    monkeypatch.setattr(hamiltonian, "learned_guide", lambda *_: Guide(0.5 * np.eye(5), points, 2 * weights, 0.2))
    chains, stretch = sampled(2000, DEAR)
    exact = exact_draws(100_000, rng)
    assert 0.02 < chains.leaps_accepted < 0.5
    np.testing.assert_allclose(stretch.draws.mean(axis=(0, 1)), exact.mean(axis=0), atol=0.1)
    assert stretch.draws.std(axis=(0, 1)) == pytest.approx(exact.std(axis=0), rel=0.1)


def test_walks_that_are_made_again_after_a_divergence_keep_the_distribution(monkeypatch):
    def walled(w, gradient=True):  # 4 w is the logarithm of an exponential
        return 4 * w[0] - np.exp(4 * w[0]), 4 - 4 * np.exp(4 * w)

    # So low a limit makes a large share of the walks be made again.
    monkeypatch.setattr(hamiltonian, "DIVERGENT", 8.0)
    chains = chains_on(walled, 1, CHEAP)
    chains.stride = 0.6
    with on_cores(1):
        stretch = chains.run(1200)
    assert (stretch.statistics["n_steps"] > 10).mean() > 0.2
    assert stats.kstest(np.exp(4 * stretch.draws.ravel()), "expon").statistic < 0.05


def test_a_walk_that_diverges_with_short_strides_too_is_reported():
    def cut_off(w, gradient=True):
        return -w @ w / 2 if w[0] < 1 else -np.inf, -w

    stretch = chains_on(cut_off, 1, CHEAP).run(100)
    assert 10 < stretch.statistics["diverging"].sum() < 190
    assert stretch.draws.max() < 1


def test_the_draws_do_not_depend_on_the_cores():
    assert np.array_equal(*(sampled(20, DEAR, cores)[1].draws for cores in (1, 2)))

from itertools import count

import numpy as np
import pytest
from scipy import stats

from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.bayes.sampling import hamiltonian
from bayes_stlcm.bayes.sampling.coordinates import Coordinates, Skew
from bayes_stlcm.bayes.search.mode import Gaussian
from bayes_stlcm.bayes.search.spread import Spread
from bayes_stlcm.parallel import on_cores

SHAPE, BEND = 3.0, 0.4


def banana(w, gradient=True):
    """w0 is the logarithm of a gamma, w1 is Gaussian about a parabola in w2, and the rest are standard normals."""
    off = w[1] - BEND * (w[2] ** 2 - 1)
    d_w = np.array([SHAPE - np.exp(w[0]), -off, 2 * BEND * w[2] * off - w[2], *-w[3:]])
    return SHAPE * w[0] - np.exp(w[0]) - off**2 / 2 - w[2:] @ w[2:] / 2, d_w


def chains_on(density, d):
    coordinates = Coordinates(Skew.none(d), np.eye(d), Spread.none(d), np.zeros(d))
    frame = Gaussian(np.zeros(d), np.eye(d))
    return hamiltonian.HamiltonianChains(density, 1e6, coordinates, frame, np.zeros((2, d)), 0.85, count(), Effort())


def sampled(draws, cores=1):
    chains = chains_on(banana, 5)
    with on_cores(cores):
        for tune in (20, 60):
            chains.run(tune, tuning=True)
            chains.learn()
        return chains, chains.run(draws)


@pytest.mark.long
def test_the_chains_have_the_exact_distribution_at_few_gradients_a_draw():
    _, stretch = sampled(10000)
    w = stretch.draws.reshape(-1, 5)
    assert stats.kstest(np.exp(w[:, 0]), stats.gamma(SHAPE).cdf).statistic < 0.03
    assert stats.kstest(w[:, 1] - BEND * (w[:, 2] ** 2 - 1), "norm").statistic < 0.03
    np.testing.assert_allclose(w[:, 1:].var(axis=0), [1 + 2 * BEND**2, 1, 1, 1], rtol=0.1)
    assert stretch.statistics["n_steps"].mean() < 8


def test_walks_that_are_made_again_after_a_divergence_keep_the_distribution(monkeypatch):
    def walled(w, gradient=True):  # 4 w is the logarithm of an exponential
        return 4 * w[0] - np.exp(4 * w[0]), 4 - 4 * np.exp(4 * w)

    # So low a limit makes a large share of the walks be made again.
    monkeypatch.setattr(hamiltonian, "DIVERGENT", 8.0)
    chains = chains_on(walled, 1)
    chains.stride = 0.6
    with on_cores(1):
        stretch = chains.run(1200)
    assert (stretch.statistics["n_steps"] > 10).mean() > 0.2
    assert stats.kstest(np.exp(4 * stretch.draws.ravel()), "expon").statistic < 0.05


def test_a_walk_that_diverges_with_short_strides_too_is_reported():
    def cut_off(w, gradient=True):
        return -w @ w / 2 if w[0] < 1 else -np.inf, -w

    stretch = chains_on(cut_off, 1).run(100)
    assert 10 < stretch.statistics["diverging"].sum() < 190
    assert stretch.draws.max() < 1


def test_the_draws_do_not_depend_on_the_cores():
    assert np.array_equal(*(sampled(20, cores)[1].draws for cores in (1, 2)))

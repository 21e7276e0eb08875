import numpy as np
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.fields import gaussian_field, time_series, wave_field
from bayes_stlcm.covariance.lcm import Sites
from bayes_stlcm.covariance.marginals import Marginal

SITES = Sites(*plain.triple(plain.network(4, 3, 0)))
TERMS = plain.MODEL.terms(Reach(60, 60))


@pytest.mark.parametrize(
    "draw", [lambda rng: gaussian_field(plain.MODEL, SITES, rng), lambda rng: wave_field(TERMS, SITES, rng)]
)
def test_fields_have_the_models_covariance(draw):
    rng, count = np.random.default_rng(0), 700
    white = np.linalg.solve(
        np.linalg.cholesky(plain.covariance(SITES, SITES)), np.array([draw(rng) for _ in range(count)]).T
    )
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 5 / np.sqrt(count)


def test_long_series_have_their_correlation():
    x = time_series(Marginal.of(st.Spherical(20)), np.arange(300.0), 3000, np.random.default_rng(0))
    r = np.minimum(np.arange(300) / 20, 1)
    np.testing.assert_allclose(x[:, 0] @ x / 3000, 1 - 1.5 * r + 0.5 * r**3, atol=0.08)


def test_parts_of_a_wave_field_agree_with_the_whole():
    whole, part = (wave_field(TERMS, sites, np.random.default_rng(3)) for sites in (SITES, SITES.take(slice(5, 9))))
    np.testing.assert_allclose(part, whole[5:9], atol=1e-3)


def test_the_seed_decides_a_simulation():
    first, again, other = (st.simulate(plain.MODEL, SITES.xy[:1], range(5), seed=s).values for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)

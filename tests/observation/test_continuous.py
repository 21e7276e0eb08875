from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from bayes_stlcm.observation.errors import Errors
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.warps import BoxCox, Transform
from bayes_stlcm.prediction.predictive import Predictive

LOCATION, SPREAD, POWERS = np.array([[4.0], [9.0], [6.0]]), np.array([[3.0], [1.0], [6.0]]), np.array([0.3, 0.5, 0.0])
MIXTURE = Predictive.of_mixture(
    Mixture(BoxCox(0.4, 1.0, 5.0, 0.0, 1e3, lower=0.0, upper=30.0), LOCATION, SPREAD, POWERS[:, None])
)


def cdf(y):
    """That of MIXTURE between its bounds, from the formulas."""
    ratio = (y + 1) / 6
    z = [5 + 6 * (np.log(ratio) if power == 0 else (ratio**power - 1) / power) for power in POWERS]
    return stats.norm.cdf(z, LOCATION[:, 0], SPREAD[:, 0]).mean()


def test_the_distribution_is_the_mixtures_with_a_chance_on_each_bound():
    assert [1 - MIXTURE.exceedance(y)[0] for y in (-1, 0, 7, 30)] == pytest.approx([0, cdf(0), cdf(7), 1])
    assert [cdf(MIXTURE.quantile(q)[0]) for q in (0.2, 0.5, 0.9)] == pytest.approx([0.2, 0.5, 0.9], abs=1e-5)
    assert (MIXTURE.quantile(cdf(0) / 2), MIXTURE.quantile(0.999)) == (0, 30)
    y = np.array([7.0])
    assert np.exp(MIXTURE.log_probability(y, 0)) == pytest.approx((cdf(7.001) - cdf(6.999)) / 0.002, rel=1e-5)
    assert np.exp([MIXTURE.log_probability(y, side)[0] for side in (-1, 1)]) == pytest.approx([cdf(7), 1 - cdf(7)])


def test_moments():
    first, second = (integrate.quad(lambda y, k=k: k * y ** (k - 1) * (1 - cdf(y)), 0, 30)[0] for k in (1, 2))
    np.testing.assert_allclose(np.ravel(MIXTURE.moments()), [first, np.sqrt(second - first**2)], rtol=1e-5)


def test_the_score_of_a_non_detect_counts_only_what_lies_above_its_limit():
    below, above = integrate.quad(lambda y: cdf(y) ** 2, 0, 7)[0], integrate.quad(lambda y: (1 - cdf(y)) ** 2, 7, 30)[0]
    found = [MIXTURE.crps(np.array([7.0]), side)[0] for side in (0, -1, 1)]
    assert found == pytest.approx([below + above, above, below], rel=1e-4)


def test_one_matched_gaussian_and_a_doubtful_scale_keep_the_moments():
    rng = np.random.default_rng(0)
    whole = Mixture(Transform(), rng.normal(size=(50, 3)), rng.uniform(1, 2, (50, 3)))
    np.testing.assert_allclose(whole.matched().working[:2], whole.working[:2])
    errors = replace(Errors.none(3), factor=np.full(3, 2.0), doubt=np.full(3, 0.5))
    one, wide = (Predictive.of_mixture(field) for field in (whole.matched(), errors.added_to(whole.matched())))
    np.testing.assert_allclose(wide.moments()[1], 2 * one.moments()[1])
    assert np.all(wide.quantile(0.999) - whole.working.mean > 2.2 * (one.quantile(0.999) - whole.working.mean))


@pytest.mark.parametrize("power", [-0.3, 0.0, 1e-9, 0.5, 2.0])
def test_a_warp_is_undone_by_its_inverse_and_has_the_slope_that_it_gives(power):
    warp, y = BoxCox(power, 1.0, 5.0, 0.5, 20.0), np.array([-3.0, 0.7, 5.0, 19.0, 90.0])
    np.testing.assert_allclose(warp.inverse(warp.forward(y)), y, rtol=1e-7)
    np.testing.assert_allclose(
        np.exp(warp.log_slope(y)), (warp.forward(y + 1e-6) - warp.forward(y - 1e-6)) / 2e-6, rtol=1e-5
    )
    assert (warp.forward(y)[2], warp.log_slope(y)[2]) == (5, 0)

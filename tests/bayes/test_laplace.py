import numpy as np
import pytest

from bayes_stlcm.bayes.sampling import laplace
from bayes_stlcm.bayes.search.mode import Gaussian

D = 6
STANDARD = Gaussian(np.zeros(D), np.eye(D))


def shifted(mean, precision=1.0):
    """A Gaussian whose first coordinate has this mean and precision."""
    precisions = np.append(precision, np.ones(D - 1))

    def density(z, gradient=True):
        off = z - mean * np.eye(D)[0]
        return -(precisions * off) @ off / 2 - 1e5, -precisions * off

    return density


def test_weights_correct_a_gaussian_that_is_off():
    rng = np.random.default_rng(0)
    weighted = laplace.weighted(shifted(0.6, 2.0), STANDARD, 4000, 4000, rng)
    z = weighted.resampled(4000, rng)
    assert weighted.k_hat < 0.7
    assert (z[:, 0].mean(), z[:, 0].var()) == pytest.approx((0.6, 0.5), abs=0.05)


@pytest.mark.parametrize(("density", "proposals"), [(shifted(0.1), 550), (shifted(9.0), 150)], ids=["good", "hopeless"])
def test_proposals_end_when_they_suffice_or_cannot(density, proposals):
    assert len(laplace.weighted(density, STANDARD, 500, 2000, np.random.default_rng(0)).z) == proposals


def test_matching_finds_a_gaussian():
    rng, gaussian = np.random.default_rng(0), STANDARD
    for _ in range(6):
        gaussian = laplace.matched(shifted(1.0, 4.0), gaussian, rng)
    assert gaussian.centre == pytest.approx(np.eye(D)[0], abs=0.02)
    assert (gaussian.scale @ gaussian.scale.T)[0, 0] == pytest.approx(0.25, rel=0.1)


def test_rough_draws_of_a_gaussian_are_its_own_and_their_middle_is_the_mode():
    z = laplace.rough_draws(shifted(0.0), np.ones(D), 2000, np.random.default_rng(0))
    np.testing.assert_allclose(np.median(z, axis=0), 0, atol=1e-12)
    np.testing.assert_allclose(np.cov(z.T), np.eye(D), atol=0.12)


def test_rough_draws_keep_to_a_bent_ridge_and_leave_a_straight_axis_alone():
    def bent(z, gradient=True):
        return -z @ z / 2 - 100 * z[0] ** 4, z

    z = laplace.rough_draws(bent, 1 - np.eye(D)[5], 1000, np.random.default_rng(0))
    assert 2 < (100 * z[:, 0] ** 4).max() < 2.6
    assert z[:, 5].std() == pytest.approx(1, abs=0.08)

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.linalg import helmert

from bayes_stlcm.bayes.model.op import TermSizes
from bayes_stlcm.bayes.sampling.coordinates import Coordinates, Skew, rounded, term_basis
from bayes_stlcm.bayes.search.mode import Gaussian, maximize
from bayes_stlcm.bayes.search.spread import Spread

RNG = np.random.default_rng(0)
COEFFICIENTS = np.array([2, 3, 4])
SHAPE = np.array([[1.0, 0.5, 0.0], [0.0, 1.0, 0.3], [0.0, 0.0, 2.0]])
GROWTH = np.array([0.7, -0.2])


def derivatives(function, x):
    return np.array([function(x + step) - function(x - step) for step in 1e-5 * np.eye(x.size)]) / 2e-5


def funnel(x, gradient=True):
    """Two standard normals, and three correlated coefficients whose sd is exp(GROWTH · those)."""

    def logp(x):
        log_sd = GROWTH @ x[:2]
        white = SHAPE @ (x[2:] - 1) / np.exp(log_sd)
        return -x[:2] @ x[:2] / 2 - white @ white / 2 - 3 * log_sd

    return logp(x), derivatives(logp, x)


def measured_spread():
    return Spread.measured(funnel, Gaussian(np.array([0.3, 0.1, 1, 1, 1]), 0.5 * np.eye(5)), COEFFICIENTS)


def test_the_mode_with_the_coefficients_integrated_out_is_the_marginal_one():
    start = Gaussian.around(np.zeros(5))
    joint = maximize(funnel, start, 200).mode.centre
    marginal = maximize(measured_spread().integrated(funnel, start.centre), start, 200).mode.centre
    assert joint[:2] == pytest.approx(-3 * GROWTH, abs=0.1)
    assert marginal == pytest.approx([0, 0, 1, 1, 1], abs=0.1)


def test_the_spread_takes_the_funnel_away():
    coordinates = Coordinates(Skew.none(5), np.eye(5), measured_spread(), np.array([0, 0, 1.0, 1, 1]))
    for y in RNG.standard_normal((5, 5)):
        placed = coordinates.place(y)
        white = SHAPE @ (y[2:] - 1)
        assert funnel(placed.x)[0] + placed.log_volume == pytest.approx(-(y[:2] @ y[:2] + white @ white) / 2, abs=1e-4)


def test_the_volume_the_gradient_and_the_inverse_are_those_of_the_change():
    skew = Skew(RNG.normal(size=5), RNG.uniform(0.5, 2, 5), RNG.normal(size=5) / 2)
    basis = np.eye(5) + 0.2 * RNG.normal(size=(5, 5))
    coordinates = Coordinates(skew, basis, measured_spread(), RNG.normal(size=5))

    def logp(y):
        placed = coordinates.place(y)
        return funnel(placed.x)[0] + placed.log_volume

    points = RNG.standard_normal((4, 5))
    np.testing.assert_allclose(coordinates.inverse(coordinates.place(points).x), points, atol=1e-9)
    for y in points:
        placed = coordinates.place(y)
        jacobian = derivatives(lambda y: coordinates.place(y).x, y)
        assert placed.log_volume == pytest.approx(np.linalg.slogdet(basis @ jacobian)[1], abs=1e-6)
        assert coordinates.gradient(placed, funnel(placed.x)[1]) == pytest.approx(derivatives(logp, y), rel=1e-3)


def test_a_skew_is_found_where_there_is_one():
    u = np.column_stack([np.log(RNG.gamma(0.7, size=800)), RNG.normal(size=800), 0.01 * RNG.gamma(1, size=800)])
    skew = Skew.fitted(u)
    assert stats.skew(u[:, 0]) < -1
    assert np.abs(stats.skew(skew.inverse(u)[:, :2])).max() < 0.3
    assert skew.skew[2] == 0  # too well known to matter


def test_the_basis_gives_the_log_sds_of_the_terms():
    contrasts, log_sds = RNG.normal(size=2), RNG.normal(size=3)
    term = TermSizes("contrasts", "sds", helmert(3).T)
    basis = term_basis(5, [term], {"contrasts": np.arange(2), "sds": np.arange(2, 5)})
    variances = np.exp(contrasts @ helmert(3))[:, None] * np.exp(log_sds) ** 2  # (term, variable)
    expected = [*np.log(variances[1:]).mean(axis=1) / 2, *np.log(variances[0]) / 2]
    assert basis @ np.concatenate([contrasts, log_sds]) == pytest.approx(expected)


def test_a_gaussian_is_made_round_from_points_that_are_not_its_draws():
    precision = SHAPE.T @ SHAPE
    y = 30 * RNG.uniform(size=(40, 3)) * [1, 5, 2]
    scale = rounded(Gaussian(np.zeros(3), np.eye(3)), y, -y @ precision).scale
    np.testing.assert_allclose(scale.T @ precision @ scale, np.eye(3), atol=0.01)


def test_a_long_range_is_not_rewarded_beyond_what_it_does_to_the_coefficients():
    """Thirty cycles at 12 stations. Along sill ∝ range, little changes but how well their means are known."""
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 1, (12, 2))
    distance = np.linalg.norm(xy[:, None] - xy, axis=2)
    y = np.linalg.cholesky(np.exp(-distance / 0.7)) @ rng.standard_normal((12, 30))

    def joint(x, gradient=True):
        K = np.exp(x[0] - distance / np.exp(x[1]))
        P = np.linalg.inv(K)
        alpha = P @ (y - x[2:])
        d_K = (alpha @ alpha.T - 30 * P) / 2
        logp = -(30 * np.linalg.slogdet(K)[1] + np.sum(alpha * (y - x[2:])) + x[:2] @ x[:2]) / 2
        d_x = [np.sum(d_K * K) - x[0], np.sum(d_K * K * distance) / np.exp(x[1]) - x[1]]
        return logp, np.append(d_x, alpha.sum(axis=0))

    def exactly_integrated(theta):
        weights = np.linalg.inv(np.exp(theta[0] - distance / np.exp(theta[1]))).sum(axis=0)
        return joint(np.append(theta, weights @ y / weights.sum()))[0] - 15 * np.log(weights.sum())

    best = optimize.minimize(lambda theta: -exactly_integrated(theta), np.zeros(2))
    mode = maximize(joint, Gaussian.around(np.zeros(32)), 500).mode
    spread = Spread.measured(joint, mode, np.arange(2, 32))
    found = maximize(spread.integrated(joint, mode.centre), mode, 500).mode.centre
    assert exactly_integrated(found[:2]) > -best.fun - 0.5

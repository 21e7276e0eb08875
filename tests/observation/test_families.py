"""The distributions of counts, of yes or no and of directions, against sums and quadratures."""

import numpy as np
import pytest
from scipy import stats

from bayes_stlcm.observation.families import Binary, Continuous, Count, Direction
from bayes_stlcm.observation.families.base import Latent, Results
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.tails import Tail
from bayes_stlcm.observation.warps import Transform

U = np.linspace(-8, 8, 4001)
WEIGHTS = stats.norm.pdf(U) / stats.norm.pdf(U).sum()
VALUE = np.zeros(1, dtype=int)


def latent(*fields, column=np.nan):
    mixtures = (Mixture(Transform(), np.array([[mean]]), np.array([[sd]])) for mean, sd in fields)
    return Latent(tuple(mixtures), np.array([column]))


@pytest.mark.parametrize(("mean", "sd"), [(-3.0, 0.4), (0.0, 1.0), (1.5, 0.05), (2.0, 0.8), (5.5, 0.02), (5.0, 0.3)])
def test_a_count_is_poisson_and_lognormal(mean, sd):
    family, behind, k = Count(), latent((mean - np.log(3), sd), column=3.0), np.arange(1500)
    pmf = stats.poisson.pmf(k[:, None], np.exp(mean + sd * U)) @ WEIGHTS
    cdf = np.cumsum(pmf)
    expected = k @ pmf, np.sqrt((k - k @ pmf) ** 2 @ pmf)
    np.testing.assert_allclose(np.ravel(family.moments(behind)), expected, rtol=1e-4)
    for probability in (0.005, 0.05, 0.5, 0.95, 0.995):
        y = np.array([1.0 * np.searchsorted(cdf, probability)])
        assert family.quantile(behind, probability) == y
        assert family.exceedance(behind, y + 0.5) == pytest.approx(1 - cdf[int(y[0])], abs=1e-4)
        assert family.log_probability(behind, y, VALUE) == pytest.approx(np.log(pmf[int(y[0])]), abs=1e-4)
        assert family.crps(behind, y, VALUE) == pytest.approx(np.sum((cdf - (k >= y)) ** 2), rel=0.01, abs=1e-4)


@pytest.mark.parametrize("family", [Count(), Binary()])
def test_without_noise_the_mean_stays_and_the_spread_is_the_expectations(family):
    whole, smooth = latent((0.4, np.sqrt(0.7))), latent((0.4, np.sqrt(0.5)))
    noiseless = family.noiseless(0.2)
    values = noiseless.measure(0.4 + np.sqrt(0.5) * U[None], np.full(U.size, np.nan), None)
    mean, sd = noiseless.moments(smooth)
    assert mean == pytest.approx(family.moments(whole)[0]) == WEIGHTS @ values
    assert sd**2 == pytest.approx(WEIGHTS @ (values - mean) ** 2, rel=1e-5)
    assert noiseless.exceedance(smooth, noiseless.quantile(smooth, 0.9)) == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("family", "y", "side", "chance"),
    [
        (Count(), 0, 0, lambda z: stats.poisson.pmf(0, np.exp(z))),
        (Count(), 40, 0, lambda z: stats.poisson.pmf(40, np.exp(z))),
        (Binary(), 0, 0, lambda z: stats.norm.cdf(-z)),
        (Continuous(), -1.0, -1, lambda z: np.clip((-1 - z) / (z[1] - z[0]) + 0.5, 0, 1)),
    ],
)
def test_a_tilt_has_the_moments_of_the_field_given_the_result(family, y, side, chance):
    z = 0.5 + 1.2 * U
    weights = WEIGHTS * chance(z)
    mean = np.average(z, weights=weights)
    results = Results(np.array([1.0 * y]), np.array([side]), np.array([np.nan]))
    found = family.tilt(results, np.array([0.5]), np.array([1.44]))
    expected = mean - 0.5, 1 - np.average((z - mean) ** 2, weights=weights) / 1.44
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-3)


@pytest.mark.parametrize("error", [0.5, 2.0, 3.5, 8.0, 30.0])
def test_a_wild_value_moves_the_field_as_under_the_mixture(error):
    sds = np.sqrt([1, 10, 37])
    weights = np.array([0.94, 0.05, 0.01]) * stats.norm.pdf(error, 0, sds)
    results = Results(np.array([error]), VALUE, np.array([np.nan]))
    found = Continuous(tail=Tail((0.05, 0.01), 1.0)).tilt(results, np.zeros(1), np.ones(1))
    assert found.shift == pytest.approx(np.average(error / sds**2, weights=weights)) and 0 < found.narrowing <= 1


@pytest.mark.parametrize("spread", [0.1, 0.8, 2.0])
def test_a_direction_is_the_wrapped_normal_with_the_vectors_moments(spread):
    family, rng = Direction(prevailing=340.0), np.random.default_rng(0)
    angles = np.radians(15) + spread * rng.standard_normal(200_000)
    behind = latent(*((np.mean(f(angles)), np.std(f(angles))) for f in (np.cos, np.sin)))
    y = (340 + np.degrees(angles)) % 360
    centre, sd = family.moments(behind)

    def apart(first, second):
        return np.abs((first - second + 180) % 360 - 180)

    assert apart(centre, 355) < 1.5 and sd == pytest.approx(np.sqrt(np.mean(apart(y, 355) ** 2)), rel=0.01)
    lower, upper = family.interval(behind, 0.9, centre)
    assert np.mean((y - lower) % 360 <= (upper - lower) % 360) == pytest.approx(0.9, abs=0.004)
    seen = np.array([2.0])
    assert np.exp(family.log_probability(behind, seen, VALUE)) == pytest.approx(np.mean(apart(y, 2) < 1) / 2, rel=0.07)
    crps = apart(y, 2).mean() - apart(y, np.roll(y, 1)).mean() / 2
    assert family.crps(behind, seen, VALUE) == pytest.approx(crps, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_tail_is_learned_only_where_there_is_one(seed):
    rng = np.random.default_rng(seed)
    gaussian = rng.standard_normal(5000)
    assert not Tail.learn(gaussian, 1.0) and not Tail.learn(np.append(gaussian, [300, -80]), 1.0)
    tail = Tail.learn(rng.standard_t(3, 5000), 1.0)
    chances, rungs = tail.ladder()
    for size in (3, 8):
        beyond = chances @ stats.norm.sf(size, 0, np.sqrt(tail.unit * (1 + rungs)))
        assert beyond == pytest.approx(stats.t.sf(size, 3), rel=0.45)
    assert Tail().fault_chance(np.array([4.5, 6.0])).round().tolist() == [0, 1]
    assert tail.fault_chance(np.array([10.0, 150.0])).round().tolist() == [0, 1]

import numpy as np
import pandas as pd
import pytest
from plain import gaussian, gaussian_table
from scipy import integrate, stats

from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.warps import Transform
from bayes_stlcm.validation.scoring import outcomes, scores

CASES = [("none", 1.0, 2.0, -0.5), ("log", 1.0, 0.7, 5.0), ("log+2", 0.3, 0.4, -1.0), ("sqrt", 2.0, 0.1, 4.5)]
CASES += [("sqrt+1", 0.3, 1.0, 2.0), ("sqrt", -0.5, 1.0, 0.2)]


def cdf(text, mean, sd):
    kind, _, shift = text.partition("+")
    forward = {"none": float, "log": np.log, "sqrt": np.sqrt}[kind]
    return lambda y: stats.norm.cdf(forward(y + float(shift or 0)), mean, sd)


@pytest.mark.parametrize(("text", "mean", "sd", "y"), [*CASES, ("sqrt", 0.4, 1.0, 0.0)])
def test_crps_is_the_integral_of_the_squared_error_of_the_distribution(text, mean, sd, y):
    transform, F = Transform.parse(text), cdf(text, mean, sd)
    least = -np.inf if text == "none" else -transform.shift
    expected = (
        integrate.quad(lambda v: F(v) ** 2, least, y)[0] + integrate.quad(lambda v: (1 - F(v)) ** 2, y, np.inf)[0]
    )
    assert gaussian(transform, mean, sd).crps(np.array([y]), 0) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("text", "mean", "sd", "y"), CASES)
def test_log_score_is_of_the_density_in_the_users_units(text, mean, sd, y):
    F = cdf(text, mean, sd)
    expected = -np.log((F(y + 1e-5) - F(y - 1e-5)) / 2e-5)
    assert -gaussian(Transform.parse(text), mean, sd).log_probability(np.array([y]), 0) == pytest.approx(
        expected, abs=1e-6
    )


def test_zeros_under_a_square_root_have_a_probability_and_a_uniform_pit():
    y = np.maximum(stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 0.2), 0) ** 2
    data = Data.from_arrays([[0, 0]], np.arange(y.size), y[None, None], ["rain"])
    table = gaussian_table(data, np.full(y.size, 0.2), np.ones(y.size), [Transform("sqrt")], 0.9, seed=1)
    np.testing.assert_allclose(table["log_score"][y == 0], -np.log(stats.norm.cdf(-0.2)))
    assert stats.kstest(table["pit"], "uniform").pvalue > 0.05


def test_scores_by_hand():
    y, mean = np.array([1.0, 2, 3, 10]), np.array([2.0, 2, 2.5, 4])
    data = Data.from_arrays([[0, 0]], np.arange(4), y[None, None], ["a"])
    found = scores(gaussian_table(data, mean, np.full(4, 4.0), [Transform()], 0.8, 0)).loc["a"]
    expected = {
        "n": 4,
        "bias": -5.5 / 4,
        "rmse": np.sqrt(37.25 / 4),
        "mae": 7.5 / 4,
        "correlation": stats.pearsonr(y, mean)[0],
        "log_score": -stats.norm.logpdf(y, mean, 2).mean(),
        "coverage": 0.75,
        "coverage_50": 0.75,
        "coverage_99": 0.75,
        "width": 4 * stats.norm.ppf(0.9),
        "pit_distance": stats.kstest(stats.norm.cdf(y, mean, 2), "uniform").statistic,
        "beyond_2.5": 0.25,
    }
    assert found[list(expected)].to_dict() == pytest.approx(expected)


def test_coverage_at_50_and_99_per_cent():
    y = np.array([-2.6, -2.5, -0.7, -0.6, 0.1, 0.67, 0.68, 2.57, 2.58, 9])
    data = Data.from_arrays([[0, 0]], np.arange(y.size), y[None, None], ["a"])
    found = scores(gaussian_table(data, np.zeros(y.size), np.ones(y.size), [Transform()], 0.9, 0)).loc["a"]
    assert found["coverage_50"] == 0.3 and found["coverage_99"] == 0.7


def test_a_censored_result_has_an_outcome_only_if_its_interval_is_on_one_side():
    table = pd.DataFrame({"observed": [4, 5, 6] * 3, "censored": np.repeat([-1, 0, 1], 3), "threshold": 5.0})
    np.testing.assert_array_equal(outcomes(table), [0, 0, np.nan, 0, 0, 1, np.nan, 1, 1])

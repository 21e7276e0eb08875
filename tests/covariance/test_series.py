import numpy as np
import pytest
from scipy import stats

from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.marginals import Marginal, Nugget, Stable
from bayes_stlcm.covariance.series import summed_series


@pytest.mark.parametrize("exponent", [0.5, 1.5])
def test_long_series_have_their_covariance_at_every_lag(exponent):
    t = np.delete(np.arange(260.0), [3, 100, 101])
    time = Marginal((Stable(300.0, exponent=exponent),))
    term = Term(B=np.array([[4.0]]), space=Marginal((Nugget(),)), time=time)
    series = summed_series([term], t, 8000, np.random.default_rng(0))[:, 0]
    lags = np.abs(t[:, None] - t)
    expected = 4 * np.exp(-3 * (lags / 300) ** exponent)
    assert np.abs(series.T @ series / len(series) - expected).max() < 0.3
    assert np.mean((series[:, 1] - series[:, 0]) ** 2) == pytest.approx(2 * (4 - expected[0, 1]), rel=0.05)
    assert series.mean(axis=1).var() == pytest.approx(expected.mean(), rel=0.05)


def test_white_series_are_independent_standard_normals():
    white = Marginal((Nugget(),))
    series = summed_series([Term(np.eye(1), white, white)], np.arange(50_001.0), 3, np.random.default_rng(0))[:, 0]
    assert stats.kstest(series.ravel(), "norm").pvalue > 0.01
    for moment in (series, series**2):
        assert np.abs(np.corrcoef(moment) - np.eye(3)).max() < 0.02

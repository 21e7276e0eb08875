from dataclasses import replace

import numpy as np
import pytest

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import InputError

BARE = Data.from_arrays([[0, 0], [1, 0], [0, 1]], 0.5 * np.arange(48), np.ones((1, 3, 48)), ["a"])
HEIGHT = np.array([10.0, 20.0, 60.0])[BARE.site]
DATA = replace(BARE, covariates={"height": HEIGHT, "feet": 3.28 * HEIGHT, "holed": np.where(HEIGHT > 50, np.nan, 1)})


def test_least_squares_recovers_a_known_mean():
    trend = Trend.of(DATA, ["Height"], [24], harmonics=2)
    mean = 5 + 0.1 * (HEIGHT - 30) + 2 * np.sin(2 * np.pi * DATA.t / 12) - np.cos(2 * np.pi * DATA.t / 6)
    found = np.linalg.lstsq(trend.design(DATA.t, DATA.covariates), mean)[0]
    assert trend.names == ["constant", "height", "cos(12)", "sin(12)", "cos(6)", "sin(6)"]
    np.testing.assert_allclose(found, [5, 0.1, 0, 2, -1, 0], atol=1e-10)


def test_harmonics_are_distinct_and_longer_than_two_steps():
    assert Trend.of(DATA, periods=[12, 6]).cycles == (6, 3, 2, 1.5)
    assert Trend.of(DATA, periods=[4]).cycles == (2,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["wind"]}, "no covariate 'wind'"),
        ({"covariates": ["holed"]}, "station S3"),
        ({"covariates": ["height", "feet"]}, "feet is constant or a combination"),
        ({"periods": [2]}, "period of 2"),
        ({"periods": [365]}, "period of 365"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        Trend.of(DATA, **options)


def test_targets_must_have_the_covariates():
    with pytest.raises(InputError, match="targets lack"):
        Trend.of(DATA, ["height"]).design(np.zeros(2), {})

import numpy as np
import pandas as pd
import pytest

import bayes_stlcm as st
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.warps import Transform


def test_equal_components_keep_their_mean_when_fewer_stand_for_them():
    values = np.random.default_rng(0).normal(100, 30, 500)
    kept = Mixture.of(Transform(), np.tile(values, (200, 1)), np.zeros((1, 500))).thinned(7)
    np.testing.assert_allclose(kept.location, np.tile(values, (7, 1)), rtol=1e-12)


def test_draws_of_a_long_record_with_a_common_signal_lie_in_their_intervals():
    nugget = st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0))
    air = st.ProductSum(st.Exponential(60), st.Exponential(12), k=(0.3, 0.1, 0.6))
    xy = np.random.default_rng(0).uniform(0, 100, (12, 2))
    data = st.simulate(st.LCM(["a"], [nugget, air], [0.1, 2.0]), xy, np.arange(120), seed=1)
    fit = st.fit(data, quick=True, scales=1, adapt=False, period=0, seed=1, progress=False)
    found = fit.predict(pd.DataFrame({"x": 50.0, "y": 50.0, "time": np.arange(120)}), draws=100)
    inside = (found["draws"] >= found["lower"]) & (found["draws"] <= found["upper"])
    assert float(inside.mean()) == pytest.approx(0.9, abs=0.025)

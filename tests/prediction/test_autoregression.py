from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_stlcm as st
from bayes_stlcm.observation.conditions import Observed
from bayes_stlcm.prediction.autoregression import Autoregression

XY = np.random.default_rng(0).uniform(0, 50, (8, 2))
# Each value is a shared series with the lag-1 correlation 0.4, plus a little noise of its own.
SHARED = st.ProductSum(st.Exponential(10), st.Exponential(-3 / np.log(0.4)), k=(1e-6, 0, 1 - 1e-6))
MODEL = st.LCM(["a"], [st.ProductSum(st.Nugget(), st.Nugget(), k=(1, 0, 0)), SHARED], [[[0.01]], [[1.0]]])


def network(polynomial, seed=1, steps=700):
    rng = np.random.default_rng(seed)
    shared = lfilter([1], polynomial, rng.standard_normal(steps))
    values = shared + 0.1 * rng.standard_normal((1, len(XY), steps))
    return st.Data.from_arrays(XY, np.arange(steps), values, ["a"]), shared


def learned(data, model=MODEL, cycles=(), noise=None):
    residuals = Observed.exactly(data.values)
    return Autoregression.learn(
        model, data, residuals if noise is None else residuals._replace(own_noise=noise), 0, cycles
    )


def test_forecasts_become_those_of_the_true_process():
    data, shared = network(np.convolve([1, -0.4], [1, -0.6]))
    shift, factor = learned(data).at(np.array([699.0, 700, 701, 2000]))
    first = shared[-1] - 0.24 * shared[-2]
    truth = np.array([first, first - 0.24 * shared[-1]])
    np.testing.assert_allclose(shift[1:3] + shared[-1] * np.array([0.4, 0.16]), truth, atol=0.15)
    np.testing.assert_allclose(factor[1:3] * np.sqrt([0.85, 0.98]), np.sqrt([1.01, 2.01]), rtol=0.07)
    assert np.abs(shift[1]) > 0.5 and shift[[0, 3]].tolist() == [0, 0] and factor[[0, 3]].tolist() == [1, 1]


def test_yesterdays_course_is_repeated():
    daily = np.r_[1, np.zeros(23), -0.6]
    data, shared = network(np.convolve([1, -0.4], daily))
    errors = lfilter([1, -0.4], [1], shared)
    truth = lfilter([1], [1, -0.4], 0.6 * errors[-24:])
    shift = learned(data, cycles=(24, 12)).at(700.0 + np.arange(24))[0]
    assert np.std(shift - truth) < 0.3 * np.std(truth)


def test_data_from_the_model_change_next_to_nothing():
    for seed in range(4):
        data = st.simulate(MODEL, XY, np.arange(300), seed=seed)
        shift, factor = learned(data, cycles=(24,)).at(300.0 + np.arange(30))
        assert np.abs(shift).max() < 0.1 and np.abs(factor - 1).max() < 0.12


def test_absent_stations_and_values_of_no_weight_do_not_move_the_mean():
    data, _ = network(np.convolve([1, -0.4], [1, -0.6]))
    data = replace(data, values=data.values + 5 * (data.site - 3.5))
    last = data.t == 699
    wrong = last & (data.site == 0)
    spoiled = replace(data, values=data.values + 100 * wrong)
    ahead = np.array([700.0, 701])
    for other in (learned(data.subset(~last | (data.site < 3))), learned(spoiled, noise=1e6 * wrong)):
        np.testing.assert_allclose(other.at(ahead), learned(data).at(ahead), atol=0.1)


@pytest.mark.filterwarnings("ignore::bayes_stlcm.FitWarning")
def test_a_fit_applies_it_to_forecasts_and_their_draws_alone():
    data, _ = network(np.convolve([1, -0.7], [1, -0.7]), steps=120)
    data = replace(data, values=data.values + 3 * (data.t == 119))  # a rise, which tends to go on
    fit = st.fit(data, scales=1, adapt=["forecasts"], quick=True, progress=False)
    plain = replace(fit, parts=frozenset())
    targets = pd.DataFrame({"x": 25.0, "y": 25.0, "time": [119, 120, 121]})
    found, before = fit.predict(targets, draws=150).squeeze(), plain.predict(targets).squeeze()
    moved = (found["mean"] - before["mean"]).values / found["sd"].values
    assert abs(moved[0]) < 1e-6 and moved[2] > 0.3 and "autoregression" in found.attrs["method"]
    np.testing.assert_allclose((found["draws"].mean("draw") - found["mean"]) / found["sd"], 0, atol=0.25)
    np.testing.assert_allclose(found["draws"].std("draw"), found["sd"], rtol=0.2)

from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import pytest

import bayes_stlcm as st
from bayes_stlcm.validation.backtesting import backtest

MEAN = [5, -20]


@pytest.fixture(scope="module")
def record():
    return plain.network(stations=5, times=30)


@pytest.fixture(scope="module")
def known(record):
    return st.krige(record.subset(record.t < 20), plain.MODEL, mean=MEAN)


def test_each_forecast_is_the_dense_one_from_its_own_past(known, record):
    table = backtest(known, record, horizon=3, origins=[21, 25])
    assert table.groupby("method").size().nunique() == 1
    for origin, rows in table.query("method == 'fit'").groupby("origin"):
        past = record.subset(record.t <= origin)
        targets = rows[["x", "y"]].to_numpy(), rows["time"].to_numpy(), (rows["variable"] == "b").to_numpy(int)
        mean, covariance = plain.cokrige(plain.triple(past), past.values, targets, MEAN)
        np.testing.assert_allclose(rows[["mean", "sd"]].T, [mean, np.sqrt(np.diag(covariance))], rtol=1e-6)
        assert (rows["ahead"] == rows["time"] - origin).all() and set(rows["ahead"]) == {1, 2, 3}


def test_the_simple_forecasts_by_hand():
    y = np.array([1.0, 4, 2, 8, 5, np.nan, 100, 200])
    data = st.Data.from_arrays([[0, 0]], np.arange(8), y[None, None], ["a"])
    table = backtest(st.krige(data, plain.MODEL), horizon=2, origins=[5]).set_index("method")
    np.testing.assert_allclose(table.loc["persistence", "mean"], 5)
    np.testing.assert_allclose(table.loc["persistence", "sd"] ** 2, [(1 + 16 + 9) / 3, (49 + 1) / 2])
    np.testing.assert_allclose(table.loc["climatology", "mean"], 4)
    errors = [y[i] - np.delete(y[:5], i).mean() for i in range(5)]
    np.testing.assert_allclose(table.loc["climatology", "sd"] ** 2, np.mean(np.square(errors)))


def test_climatology_knows_the_hour_and_has_honest_intervals():
    hours, rng = pd.date_range("2020-03-01", periods=240, freq="h"), np.random.default_rng(0)
    table = pd.concat([pd.DataFrame({"x": 10.0 * i, "y": i % 2, "time": hours}) for i in range(3)])
    table["a"] = 10 * table["time"].dt.hour + rng.standard_normal(len(table))
    fit = st.krige(table[table["time"] < "2020-03-03"], plain.MODEL)
    found = backtest(fit, table, horizon=24, origins=hours[[120, 150, 180, 210]])
    scores = st.scores(found.query("method == 'climatology'")).loc["a"]
    assert scores["rmse"] < 1.3 and 0.85 < scores["coverage"] < 0.96


def test_what_follows_an_origin_reaches_no_forecast(bayes_fit):
    data = bayes_fit.data
    spoiled = replace(data, values=data.values + 40 * (data.t > 50))
    origin = data.frame.clock.decode(np.array([50.0]))
    one, other = (backtest(bayes_fit, record, horizon=2, origins=origin) for record in (data, spoiled))
    pd.testing.assert_frame_equal(one[["mean", "lower", "upper"]], other[["mean", "lower", "upper"]])
    assert one.attrs["parameters_have_seen"] and "flatters" in one.attrs["scheme"]


def test_a_number_of_origins_is_spread_after_the_fits_record(known, record):
    table = backtest(known, record, horizon=2, origins=3)
    assert table["origin"].nunique() == 3 and table["origin"].between(19, 27).all()
    assert table.attrs["parameters_have_seen"] is False


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "whole number"),
        ({"horizon": 24}, "shorter horizon"),
        ({"horizon": 1, "origins": 0}, "1 or more"),
        ({"origins": [19]}, "Nothing follows"),
        ({"origins": [-3]}, "later origins"),
    ],
)
def test_bad_options(known, options, message):
    with pytest.raises(st.InputError, match=message):
        backtest(known, **options)

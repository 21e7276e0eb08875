import numpy as np
import pandas as pd
import pytest

import bayes_stlcm as st
from bayes_stlcm.prediction.bridging import bridge

MODEL = st.LCM(("a",), (st.ProductSum(st.Exponential(30), st.Exponential(4), K=0.5),), (np.eye(1),))


@pytest.fixture(scope="module")
def table():
    """The effect of the wind is far larger than the rest, and `hidden` marks the gaps."""
    rng = np.random.default_rng(0)
    rows = st.simulate(MODEL, rng.uniform(0, 60, (8, 2)), pd.date_range("2021-01-01", periods=150), seed=1).to_frame()
    wind = np.convolve(rng.normal(size=len(rows) + 2), np.ones(3), "valid")
    rows = rows.assign(wind=wind, a=rows.value + 4 * wind, hidden=rng.random(len(rows)) < 0.2)
    return rows.drop(columns=["variable", "value"])


def filled(rows, **options):
    return st.krige(rows.drop(columns="hidden"), MODEL, covariates=["wind"]).fill(**options)


@pytest.mark.filterwarnings("error::bayes_stlcm.FitWarning")
def test_rows_without_a_value_give_their_covariate(table):
    rows = table.assign(a=table.a.mask(table.hidden))
    expected = st.krige(rows.drop(columns="hidden"), MODEL, covariates=["wind"]).predict(table.drop(columns="a"))
    found = table.merge(filled(rows), on=["station", "time"])
    np.testing.assert_allclose(found["mean"], expected["mean"].squeeze(), atol=1e-6)
    assert (found.observed != found.hidden).all() and np.abs(found["mean"] - found.a).max() < 3


def test_an_empty_row_at_a_time_that_the_clocks_skipped_does_no_harm():
    times = pd.date_range("2021-03-28", periods=6, freq="h")
    rows = pd.DataFrame({"x": 0, "y": 0, "time": times, "wind": np.arange(6.0), "a": [1, 3, np.nan, 2, np.nan, 5]})
    record = st.read_data(rows, covariates=["wind"], timezone="Europe/Rome").record
    assert (record.t.tolist(), record.covariates["wind"].tolist()) == ([0, 1, 2, 3, 4], [0, 1, 3, 4, 5])


def test_bridged_gaps_are_flagged_and_their_intervals_cover(table):
    with pytest.warns(st.FitWarning, match=f"'wind' is not known in {table.hidden.sum()} of .* bridged"):
        found = filled(table[~table.hidden])
    gaps = table[table.hidden].merge(found, on=["station", "time"])
    assert set(gaps.flag) == {"wind bridged"} and "bridged" in found.attrs["method"]
    assert 0.84 < gaps.a.between(gaps.lower, gaps.upper).mean() < 0.96
    with pytest.raises(st.InputError, match="Joint draws need the covariate 'wind'"):
        filled(table[~table.hidden], draws=2)


@pytest.mark.filterwarnings("ignore:.*was bridged")
def test_long_gaps_stay_empty_or_are_refused(table):
    with pytest.warns(st.FitWarning, match="not known in 7 of 8 gaps that are too long"):
        found = filled(table.drop(index=[*range(10, 17), 40]))
    assert found.flag[found["mean"].isna()].tolist() == ["wind unknown"] * 7
    with pytest.raises(st.InputError, match="not known in any gap"):
        filled(table.drop(index=range(10, 17)))


def test_a_bridge_is_a_straight_line_with_the_error_seen_elsewhere():
    values, errors = bridge(np.array([[np.nan, 3, np.nan, np.nan, 9], [0, 1, 4, 9, 16]]))
    np.testing.assert_allclose(values[0], [3, 3, 5, 7, 9])
    # A chord over three steps of t² misses by 2; the next value misses by 1, 3, 5 and 7.
    np.testing.assert_allclose(errors, [[np.sqrt(84 / 4), 0, 2, 2, 0], [0] * 5])

import numpy as np
import pandas as pd
import pytest
from scipy.stats import beta

import bayes_stlcm as st


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


@pytest.fixture
def forecasts():
    """Each method errs by a multiple of the horizon."""
    keys = {
        "method": ["climatology", "fit", "persistence"],
        "origin": [5, 6],
        "ahead": [1, 2, 3],
        "station": ["A", "B"],
    }
    table = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
    error = table["ahead"] * table["method"].map({"fit": 1.0, "persistence": 2.0, "climatology": 3.0})
    table = table.assign(
        variable="pm10", observed=0.0, mean=error, lower=error - 2.5, upper=error + 2.5, crps=error / 2
    )
    table = table.assign(standardized_error=0.0, pit=0.5, log_score=1.0)
    table.attrs = {"units": {"pm10": "µg/m³"}, "level": 0.8}
    return table


def test_scores_by_horizon(forecasts):
    ax = st.plots.backtest(forecasts)
    assert line(ax, "persistence").get_xydata().tolist() == [[1, 1], [2, 2], [3, 3]]
    assert (ax.get_ylabel(), ax.get_title()) == ("CRPS (µg/m³)", "pm10: forecasts from 2 origins")
    assert line(st.plots.backtest(forecasts, score="rmse"), "climatology").get_ydata().tolist() == [3, 6, 9]
    assert line(st.plots.backtest(forecasts, score="coverage"), "fit").get_ydata().tolist() == [1, 1, 0]


def test_methods_are_scored_on_the_same_values(forecasts):
    hard = forecasts["station"] == "B"
    forecasts.loc[hard, "crps"] = 100
    ax = st.plots.backtest(forecasts[~hard | (forecasts["method"] != "persistence")])
    assert line(ax, "fit").get_ydata().tolist() == [0.5, 1, 1.5]


def chances(chance, size, events, **more):
    observed = np.where(np.arange(size) < events, 60.0, 40.0)
    return pd.DataFrame({"variable": "pm10", "threshold": 50.0, "exceedance": chance, "observed": observed} | more)


def test_rare_chances_are_told_apart():
    table = pd.concat([chances(0.0, 500, 0), chances(0.002, 1000, 20), chances(0.02, 100, 2), chances(0.6, 10, 5)])
    ax = st.plots.reliability(table)
    ax.figure.canvas.draw()
    drawn = line(ax, "27 seen, 10.0 expected").get_xydata()
    np.testing.assert_allclose(drawn, [[0.002, 0.02], [0.02, 0.02], [0.6, 0.5]])
    assert np.diff(ax.transData.transform(drawn)[:, 0]).min() > ax.bbox.width / 10
    assert line(ax, "none exceeded: at most").get_ydata() == pytest.approx([beta.ppf(0.95, 0.5, 500.5)])
    assert [text.get_text() for text in ax.texts] == ["0 of 500", "20 of 1,000", "2 of 100", "5 of 10"]


def test_a_censored_result_counts_only_where_it_tells():
    table = chances(0.3, 6, 0, observed=[60, 40, 60, 40, 50, 50], censored=[-1, -1, 1, 1, -1, 1])
    assert [text.get_text() for text in st.plots.reliability(table).texts] == ["2 of 4"]


def test_bad_tables(forecasts):
    with pytest.raises(st.InputError, match="st.backtest"):
        st.plots.backtest(forecasts.drop(columns="origin"))
    with pytest.raises(st.InputError, match="Choose from crps"):
        st.plots.backtest(forecasts, score="skill")
    with pytest.raises(st.InputError, match="with thresholds"):
        st.plots.reliability(forecasts)
    with pytest.raises(st.InputError, match="different thresholds"):
        st.plots.reliability({"a": chances(0.1, 5, 1), "b": chances(0.1, 5, 1, threshold=45.0)})

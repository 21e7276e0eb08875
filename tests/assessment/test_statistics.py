"""At stations whose values are all measured, a statistic must be exactly what pandas makes of them."""

import numpy as np
import pandas as pd
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as some

import bayes_stlcm as st
from bayes_stlcm.assessment.statistics import read_statistics

HOURS = pd.date_range("2021-03-27", "2021-04-02 23:00", freq="h", tz="Europe/Rome")  # the clocks change on the 28th


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    rows = pd.concat(
        pd.DataFrame({"station": name, "x": x, "y": x**2, "time": HOURS}) for name, x in (("Z", 3), ("A", 1))
    )
    return rows.assign(a=rng.integers(0, 40, len(rows)) / 2, b=rng.normal(50, 20, len(rows)).round(1))


@pytest.fixture(scope="module")
def fit(table):
    return st.krige(st.read_data(table.rename(columns={"a": "a (µg/m³)"}), timezone="Europe/Rome"), plain.MODEL)


def days(series, how):
    return series.resample("D").agg(how)


BY_HAND = {
    "mean(a)": lambda d: d.a.resample("MS").mean(),
    "sum(2 * a - -b / 4 - 1)": lambda d: (2 * d.a + d.b / 4 - 1).resample("MS").sum(),
    "max(a) - min('B')": lambda d: d.a.resample("MS").max() - d.b.resample("MS").min(),
    "quantile(b, 0.904)": lambda d: d.b.resample("MS").quantile(0.904),
    "count(a > 10)": lambda d: (d.a > 10).resample("MS").sum(),
    "count((a >= 10) * (b < 50))": lambda d: ((d.a >= 10) & (d.b < 50)).resample("MS").sum(),
    "mean(a) > 9.7": lambda d: 1.0 * (d.a.resample("MS").mean() > 9.7),
    "count(daily_max(running_mean(b, 8)) > 60)": lambda d: (
        (days(d.b.rolling(8).mean(), "max") > 60).resample("MS").sum()
    ),
    "min(running_mean(daily_mean(a), 2))": lambda d: days(d.a, "mean").rolling(2).mean().resample("MS").min(),
    "sum((b - 40) * (b > 40))": lambda d: (d.b - 40).clip(lower=0).resample("MS").sum(),
}


@pytest.mark.parametrize("text", BY_HAND)
def test_each_statistic_in_local_months(fit, table, text):
    found = st.assess(fit, table[["station", "time"]], {"s": text}, "month").sel(variable="s")
    expected = [BY_HAND[text](rows.set_index("time")) for _, rows in table.groupby("station", sort=False)]
    for quantity in ("mean", "median", "lower", "upper"):
        np.testing.assert_allclose(found[quantity].transpose("place", "time"), expected, rtol=1e-10)
    assert (found["sd"] == 0).all() and (found["measured"] == 1).all() and list(found["station"]) == ["Z", "A"]


def test_periods_that_are_covered_in_part(fit, table):
    targets = table[["station", "time"]][:-12]
    months, daily, whole = (st.assess(fit, targets, {"s": "mean(a)"}, period) for period in ("month", "day", "all"))
    assert list(months.indexes["time"].astype(str)) == ["2021-03-01", "2021-04-01"]
    np.testing.assert_allclose(months["covered"], [(5 * 24 - 1) / (31 * 24 - 1), 2 / 30])
    assert (daily["covered"] == 1).all() and daily["covered_here"][0, -1].values.tolist() == [1, 0.5]
    assert whole["covered"].item() == 1


def test_a_function_of_one_draw(fit, table):
    found = st.assess(fit, table[["station", "time"]], {"s": lambda draw: draw["b"].std("time")}, "day")
    expected = table[table["station"] == "A"].set_index("time")["b"].resample("D").std(ddof=0)
    np.testing.assert_allclose(found["mean"][0, :, 1], expected)
    with pytest.raises(st.InputError, match="a number for each of 2 places"):
        st.assess(fit, table[["station", "time"]], {"s": lambda draw: draw["b"].mean()})


@pytest.mark.parametrize(
    ("text", "label", "units"),
    [
        ("mean(a)", "annual mean of a", "µg/m³"),
        ("count(a > 50)", "hours with a above 50 µg/m³", "hours"),
        (
            "count(daily_max(running_mean(a, 8)) > 120)",
            "days with daily maximum of 8-hour mean of a above 120 µg/m³",
            "days",
        ),
        ("quantile(a, 0.904)", "annual 90.4th percentile of a", "µg/m³"),
        ("mean(a) > 10", "annual mean of a above 10 µg/m³", ""),
        ("max(a / 1.91)", "annual maximum of (a / 1.91)", ""),
    ],
)
def test_labels_and_units(fit, text, label, units):
    assert read_statistics({"s": text}, fit.data, "year")[0][3:] == (label, units)


@pytest.mark.parametrize(
    ("text", "character", "reason"),
    [
        ("mean(pm10)", 6, "no variable pm10"),
        ("median(a)", 1, "no function median"),
        ("mean(a", 7, "closing bracket"),
        ("mean(a) b", 9, "or the end"),
        ("a > 3", 1, "not one for the period"),
        ("count(a)", 7, "no condition"),
        ("mean(mean(a))", 6, "each period"),
        ("mean(a - daily_mean(a))", 8, "each day"),
        ("quantile(a, 90.4)", 13, "from 0 to 1"),
        ("max(running_mean(a, 2.5))", 21, "whole number"),
        ("mean(a ** 2)", 9, "there is '\\*'"),
        ("mean(a / 0)", 8, "zero"),
        ("mean(a > 1e999)", 10, "a number"),
        ("", 1, "the text ends"),
        ("(" * 200, 101, "over 100 parts"),
        ("__import__('os').getcwd()", 1, "no function __import__"),
    ],
)
def test_a_bad_statistic_is_refused_with_its_place(fit, text, character, reason):
    with pytest.raises(st.InputError, match=f"'s' at character {character}\\. .*{reason}"):
        read_statistics({"s": text}, fit.data, "year")


WORDS = ["mean(", "count(", "daily_max(", "running_mean(", "a", "b", "2", ",", ")", ")", "(", ">", "-", "*", "'", "²"]


@given(some.lists(some.sampled_from(WORDS), max_size=12).map("".join) | some.text(max_size=20))
def test_any_text_is_read_or_refused(fit, text):
    try:
        assert read_statistics({"s": text}, fit.data, "year")[0].label
    except st.InputError as error:
        assert "at character" in str(error)

"""Codes that look like values are told by their kind. The variables' names say nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import bayes_stlcm as st
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

STATIONS = pd.DataFrame({"station": list("ABC"), "lon": [9.125, 9.55, 9.75], "lat": [45.55, 45.25, 45.75]})
TABLE = STATIONS.merge(pd.DataFrame({"date": pd.date_range("2021-01-01", periods=200)}), how="cross")
SHAPE = 3, 200


def rain(rng, wet=0.3):
    return (rng.gamma(0.7, 6, SHAPE) * (rng.random(SHAPE) < wet)).round(1)


def persistent(rng, memory=0.9):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=SHAPE))


def direction(rng, step=1):
    return (np.degrees(rng.vonmises(rng.uniform(-3, 3), 0.7, SHAPE)) / step).round() * step % 360


def piled(rng, values, code, share=0.15):
    return np.where(rng.random(SHAPE) < share, code, values)


def emptied(amounts, every):
    return amounts.reshape(3, -1, every).cumsum(axis=-1).reshape(SHAPE)


SUSPECT = {
    "no snow": (lambda r: np.where((z := persistent(r)) < 0, -1, (12 * z).round()), "negative only at -1"),
    "no ceiling": (lambda r: piled(r, r.uniform(100, 9000, SHAPE).round(-2), 12000), "pile of values at 12000"),
    "a dead sensor": (lambda r: piled(r, r.uniform(25, 95, SHAPE).round(), 0, 0.08), "pile of values at 0"),
    "a floor": (lambda r: r.normal(-25, 12, SHAPE).round(1).clip(-40), "pile of values at -40"),
    "calms": (lambda r: piled(r, direction(r), 0), "exactly 0.*calm"),
    "calms among tens of degrees": (lambda r: piled(r, direction(r, 10), 360, 0.25), "exactly 360.*calm"),
    "a gauge that jitters": (lambda r: emptied(rain(r), 50) + 30 + r.normal(0, 0.2, SHAPE).round(1), "running total"),
    "a total so far": (lambda r: emptied(rain(r), 200), "running total"),
    "a total that always grows": (lambda r: emptied(rain(r, 1) + 0.1, 100), "running total"),
}
SOUND = {
    "rain": rain,
    "rare rain": lambda r: rain(r, 0.04),
    "a river": lambda r: lfilter([1], [1, -0.8], rain(r, 0.1) + r.uniform(0.38, 0.42, SHAPE)).round(2),
    "a well": lambda r: 20 + lfilter([1], [1, -0.98], rain(r, 0.1) - 0.4).round(2),
    "a slow temperature": lambda r: (8 * persistent(r, 0.99)).round(),
    "a spring": lambda r: (np.linspace(0, 20, 200) + r.normal(0, 0.1, SHAPE)).round(1),
    "humidity": lambda r: r.normal(85, 15, SHAPE).clip(0, 100).round(),
    "a share": lambda r: r.normal(0.6, 0.4, SHAPE).clip(0, 1).round(2),
    "sunshine": lambda r: (np.sin(np.arange(200) * np.pi / 12).clip(0) * r.uniform(150, 355, SHAPE)).round(),
    "directions": direction,
    "tens of degrees": lambda r: direction(r, 10),
    "counts": lambda r: r.negative_binomial(0.5, 0.1, SHAPE),
    "whole units from 1": lambda r: r.lognormal(1, 1.5, SHAPE).round().clip(1),
}


@pytest.mark.parametrize("kind", SUSPECT)
def test_a_code_is_warned_of_and_kept(kind):
    make, sign = SUSPECT[kind]
    for seed in range(3):
        values = make(np.random.default_rng(seed)).ravel()
        with pytest.warns(DataWarning, match=sign):
            np.testing.assert_array_equal(st.read_data(TABLE.assign(q=values)).values, values)


@pytest.mark.parametrize("seed", range(3))
def test_sound_data_pass(seed):
    rng = np.random.default_rng(seed)
    columns = {f"q{i}": make(rng).ravel() for i, make in enumerate(SOUND.values())}
    assert len(st.read_data(TABLE.assign(**columns)).variables) == len(SOUND)


VALUES = np.random.default_rng(0).uniform(5, 50, 600).round(1)


def test_variables_with_one_station_each():
    table = TABLE.assign(**{f"probe {name}": np.where(TABLE["station"] == name, VALUES, np.nan) for name in "ABC"})
    with pytest.warns(DataWarning, match="Each variable has only one station"):
        st.read_data(table)
    columns = {f"probe {name}": {"role": "variable", "name": "q"} for name in "ABC"}
    np.testing.assert_array_equal(st.read_data(table, layout={"columns": columns}).values, VALUES)


def test_stations_at_one_place_are_warned_of_if_their_values_differ():
    table = TABLE.assign(q=VALUES, lon=TABLE["lon"].replace(9.55, 9.125), lat=TABLE["lat"].replace(45.25, 45.55))
    with pytest.warns(DataWarning, match=r"names and values differ: A \+ B"):
        st.read_data(table)
    assert len(st.read_data(table, duplicates="mean")) == 400
    assert len(st.read_data(table.assign(q=np.r_[VALUES[:200], VALUES[:400]]))) == 400


def test_a_seasons_total_spans_no_steps():
    so_far = emptied(rain(np.random.default_rng(1), 0.2), 200).round().ravel()
    table = TABLE.assign(**{"Accumulation": np.where(np.arange(600) % 200 < 130, np.arange(600) % 2, so_far + 0.5)})
    assert "span several" not in " ".join(st.find_layout(table).remarks)
    winters = STATIONS.merge(pd.DataFrame({"start": pd.date_range("2001-11-01", periods=9, freq="12MS")}), how="cross")
    winters["end"] = winters["start"] + pd.to_timedelta(np.resize([60, 70, 65, 180], 27), "D")
    assert len(st.read_data(winters.assign(q=VALUES[:27]))) == 27


@pytest.mark.parametrize("spelling", ["{}/{:02}", "{}-{:02}", "{}/20{:02}"])
@pytest.mark.parametrize("years", [range(2005, 2011), range(1999, 2020)])
def test_seasons_lie_a_year_apart(spelling, years):
    labels = [spelling.format(year, (year + 1) % 100) for year in years]
    table = STATIONS.merge(pd.DataFrame({"winter": labels}), how="cross")
    table["q"] = VALUES[: len(table)]
    wide = table.pivot(index=["lon", "lat"], columns="winter", values="q")
    for data in (st.read_data(table), st.read_data(wide)):
        assert list(data.frame.clock.decode(data.t)) == [pd.Timestamp(year, 1, 1) for year in years] * 3
        np.testing.assert_array_equal(data.values, table["q"])


def test_months_stay_months():
    table = pd.DataFrame({"x": 0, "y": 0, "time": ["2005/05", "2005/06", "2005/07"], "q": VALUES[:3]})
    assert list(st.read_data(table).to_frame()["time"].dt.month) == [5, 6, 7]
    with pytest.warns(DataWarning, match="read as seasons.*--date-format %Y/%m"):
        st.read_data(table.assign(x=[0, 1, 2], time="2005/06"))


def test_a_copy_of_a_column_is_left_out_unless_it_is_asked_for():
    table = TABLE.assign(q=VALUES, r=VALUES[::-1], twin=VALUES)
    with pytest.warns(DataWarning, match="Left out twin, which is a copy of q"):
        assert st.read_data(table).variables == ("q", "r")
    data = st.read_data(table, variables=["q", "twin"])
    assert data.variables == ("q", "twin")
    with pytest.raises(st.InputError, match="q, twin are perfectly correlated"):
        st.fit(data, "classical")

"""``stlcm assess`` on wells with two screens."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.assessment.hidden import at_hidden_stations
from bayes_stlcm.cli import main

MODEL = st.LCM(
    ["a"],
    [st.ProductSum(st.Exponential(60, attribute_ranges=[12]), st.Exponential(6), k=(0.6, 0.4, 0))],
    [4.0],
    attributes=["screen"],
)


@pytest.fixture(scope="module")
def table():
    wells = np.random.default_rng(0).uniform(0, 30, (5, 2))
    return st.simulate(MODEL, [(*well, depth) for well in wells for depth in (6, 2)], range(4), mean=10).to_frame()


def test_the_files_and_the_report_name_each_depth(table, tmp_path, capsys):
    st.krige(st.read_data(table.rename(columns={"screen": "screen (m)"}), depth="screen"), MODEL).save(
        tmp_path / "f.nc"
    )
    figures = table.groupby(["station", "screen"])["value"].mean()
    limit = figures.nlargest(2).mean()
    words = ["assess", str(tmp_path / "f.nc"), "--statistic", "m=mean(a)", "--out", str(tmp_path), "--depths", "3,5"]
    assert main([*words, "--gaps", "skip"]) != 0 and "--depths is for a map" in capsys.readouterr().err
    assert main([*words, "--threshold", f"m={limit}", "--resolution", "15", "--draws", "2", "--quiet"]) == 0

    with xr.open_dataset(tmp_path / "maps.nc") as maps:
        assert maps["depth"].values.tolist() == [3, 5]
    places = pd.read_csv(tmp_path / "places.csv").set_index(["station", "depth"]).sort_index()
    np.testing.assert_allclose(places["official"], figures)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    station, depth = figures.idxmax()
    assert re.search(rf"at 1 of 5 stations: {station} \([\d.]+ at depth {depth:g} m\)", page)
    rows = re.findall(r'"station">(\w+)</td><td[^>]*"depth \(m\)">(\d+)<.*?"official">([\d.]+)<', page)
    assert [(name, float(at)) for name, at, _ in rows] == figures.index.tolist()
    np.testing.assert_allclose([float(row[2]) for row in rows], figures, atol=0.051)


def test_screens_with_names_of_their_own_are_hidden_as_one_well(table):
    def hidden(rows):
        fit = st.krige(st.read_data(rows, depth="screen"), MODEL)
        result = st.assess(fit, st.grid(fit.data, range(4), shape=(2, 2)), {"m": "mean(a)"}, "all", draws=2)
        return at_hidden_stations(fit, result, progress=False).sort_values("observed")

    named = hidden(table.assign(station=table["station"] + table["screen"].map({2: " shallow", 6: " deep"})))
    assert named["station"].nunique() == 5
    np.testing.assert_allclose(named[["mean", "others"]], hidden(table)[["mean", "others"]])

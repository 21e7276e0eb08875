"""One fit to an amount with known errors, a count, a yes or no and a direction, through every way out."""

import numpy as np
import pandas as pd
import plain
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.adaptation.kinds import is_direction
from bayes_stlcm.cli import main
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.observation.families.direction import turn

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
RNG = np.random.default_rng(0)
TABLE = plain.weather(12, 30).to_frame().drop(columns="variable")
Z = TABLE.pop("value")
TABLE["people"] = np.repeat(RNG.integers(2, 30, 12), 30)
TABLE["no2_sd"] = np.where(RNG.random(Z.size) < 0.5, 0.5, 6)
TABLE["no2"] = 40 + 5 * Z + TABLE["no2_sd"] * RNG.standard_normal(Z.size)
TABLE["cases"] = RNG.poisson(TABLE["people"] * np.exp(0.6 * Z - 1))
TABLE["seen"] = 1 * (2 * Z + RNG.standard_normal(Z.size) > 0)
TABLE["wind direction"] = (30 * Z + 4 * RNG.standard_normal(Z.size)).round() % 360
NEW, GAP = TABLE["station"].isin(["S2", "S7", "S9"]), TABLE["time"].isin([11, 12]) & (TABLE["station"] == "S1")
OPTIONS = {"family": {"cases": "count"}, "exposure": "people", "errors": {"no2": "no2_sd"}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    TABLE[~NEW & ~GAP].to_csv(folder / "data.csv", index=False)
    flags = "--family cases=count --exposure people --errors no2=no2_sd --quick --scales 1 --quiet"
    assert main(["fit", str(folder / "data.csv"), "--out", str(folder / "fit.nc"), *flags.split()]) == 0
    return folder


@pytest.fixture(scope="module")
def fit(folder):
    return st.load(folder / "fit.nc")


@pytest.fixture(scope="module")
def found(fit):
    return fit.predict(TABLE[NEW][["x", "y", "time", "people"]], draws=60)


def test_each_variable_is_predicted_in_its_own_terms(found):
    assert list(found["family"].values) == ["continuous", "count", "binary", "direction"]
    truth = Z[NEW].to_numpy()
    no2, cases, seen, wind = (found.isel(variable=a) for a in range(4))
    assert np.std(no2["mean"] - 5 * truth) < 0.75 * 5 * truth.std()
    assert np.std(np.log(cases["mean"].values / TABLE["people"][NEW]) - 0.6 * truth) < 0.75 * 0.6 * truth.std()
    assert not (cases[["lower", "upper", "draws"]].to_array() % 1).any()
    assert np.mean((seen["mean"].values - TABLE["seen"][NEW]) ** 2) < 0.2 and set(np.unique(seen["draws"])) == {0, 1}
    assert np.std(turn(wind["mean"] - 30 * truth)) < 0.75 * 30 * truth.std() and (wind["lower"] > wind["upper"]).any()
    inside = (wind["draws"] - wind["lower"]) % 360 <= (wind["upper"] - wind["lower"]) % 360
    assert float(inside.mean()) == pytest.approx(0.9, abs=0.04)


def test_held_out_results_are_scored_and_compared_in_those_terms(fit):
    scores = st.scores(st.cross_validate(fit, test=TABLE[NEW]))
    assert (scores["coverage"] > 0.75).all() and (scores["pit_distance"] < 0.2).all()
    compared = st.compare({"fit": fit}, baseline=True)
    assert (compared.loc["wind direction", "rmse"] < 30).all() and (compared.loc["wind direction", "width"] < 120).all()
    assert np.isfinite(compared["crps"]).all()


def test_filling_keeps_what_was_measured(fit):
    table = fit.fill(draws=3).merge(fit.data.to_frame(), on=["station", "time", "variable"], how="left")
    assert (~table["observed"]).sum() == 8 and table["mean"].notna().all()
    np.testing.assert_array_equal(table["draw_3"][table["observed"]], table["value"].dropna())
    assert not (table.query("variable == 'cases'")[["lower", "upper", "draw_1"]] % 1).any(axis=None)


def test_a_map_without_the_exposure_is_of_the_rate(fit, folder):
    grid = st.grid(fit.data, [5], shape=(3, 3))
    maps, noisy = fit.predict(grid, noise=False), fit.predict(grid)
    assert "cases for an exposure of 1" in maps.attrs["method"]
    kinds = {"variable": ["cases", "seen"]}
    xr.testing.assert_allclose(maps["mean"].sel(kinds), noisy["mean"].sel(kinds), rtol=0.02)
    assert (maps["sd"].sel(kinds) < noisy["sd"].sel(kinds)).all()
    assert st.plots.series(fit, "S1", "wind direction").figure
    assert main(["cv", str(folder / "fit.nc"), "--out", str(folder / "cv.csv")]) == 0
    assert set(pd.read_csv(folder / "cv.csv")["family"]) == set(maps["family"].values)


def test_what_a_direction_cannot_do_is_refused(fit):
    with pytest.raises(st.InputError, match="direction cannot exceed"):
        fit.predict(TABLE[NEW][["x", "y", "time", "people"]], thresholds={"wind direction": 90})
    with pytest.raises(st.InputError, match="cannot take a direction"):
        st.design(fit, add=1)


def test_turning_the_compass_turns_a_direction_and_nothing_else():
    def study(values):
        return Recipe().study(st.read_data(TABLE[["station", "x", "y", "time"]].assign(wind_direction=values)))

    wind = TABLE["wind direction"]
    np.testing.assert_allclose(study(wind).working.values, study((wind + 140) % 360).working.values, atol=1e-12)


@pytest.mark.parametrize(
    ("column", "value", "words"),
    [
        ("cases", -1, "whole number, 0 or more.*station S1, 4.* has -1"),
        ("cases", 2.5, "has 2.5"),
        ("seen", 2, "0 or 1.*station S1, 4.* has 2"),
        ("wind direction", 400, "0 to 360"),
        ("no2_sd", 0, "no2_sd of no2 must be above 0.*station S1, 4"),
        ("people", 0, "people of cases must be above 0"),
    ],
)
def test_a_value_outside_its_range_is_refused_by_row(column, value, words):
    table = TABLE.assign(**{column: TABLE[column].mask(TABLE.index == 4, value)})
    with pytest.raises(st.InputError, match=words):
        st.fit(table, **OPTIONS | {"family": {"cases": "count", "seen": "binary"}})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "classical", "family": {"cases": "count"}}, "classical method has no family 'count'"),
        ({"method": "classical", "errors": {"no2": "no2_sd"}}, "no option 'errors'"),
        ({"family": {"cases": "poisson"}}, "Unknown family"),
        ({"exposure": "people"}, "An exposure belongs"),
        ({"family": {"cases": "count"}, "transform": "log"}, "only a continuous variable takes 'transform'"),
    ],
)
def test_options_that_do_not_go_together_are_refused(options, words):
    with pytest.raises(st.InputError, match=words):
        st.fit(TABLE, **options)


def test_a_classical_fit_warns_of_a_direction():
    with pytest.warns(st.FitWarning, match="looks like a direction"):
        Recipe("classical").study(st.read_data(TABLE, variables=["wind direction"]))


@pytest.mark.parametrize(
    ("name", "unit", "top", "expected"),
    [
        ("wind direction", "deg", 90, True),
        ("Windrichtung", "°", 360, True),
        ("WDIR", "degT", 360, True),
        ("wd", "", 355, True),
        ("wd", "", 12, False),
        ("wind_dir", "rad", 6.2, False),
        ("wind_dir", "", 6.2, False),
        ("wind direction sd", "deg", 90, False),
        ("dd", "°C", 300, False),
        ("direct radiation", "", 350, False),
    ],
)
def test_which_variables_are_directions(name, unit, top, expected):
    assert is_direction(name, unit, np.linspace(0, top, 50)) == expected

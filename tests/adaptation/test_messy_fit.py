"""One default fit to skewed data with gaps, two detection limits, a spike, a real episode and a cheap sensor."""

from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.adaptation.update import updated
from bayes_stlcm.cli import main
from bayes_stlcm.data.targets import Points
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.solvers.choice import choose_solver

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
QUICK = {"scales": 1, "draws": 60, "tune": 80, "progress": False}
FIELD, RNG = plain.weather(16, 110), np.random.default_rng(0)
SITE, TIME = FIELD.site, FIELD.t
NEAR = np.argsort(np.hypot(*(FIELD.xy - FIELD.xy[0]).T))[:4]
CHEAP, BROKEN, NEW = np.setdiff1d(range(16), NEAR)[:3]
EPISODE, SPIKE = np.isin(SITE, NEAR) & (TIME == 70), (SITE == BROKEN) & (TIME == 30)
TRUE = np.exp(1 + 0.6 * (FIELD.values + 5 * EPISODE + (SITE == CHEAP) * RNG.standard_normal(len(FIELD))))
LIMIT, HIDDEN = np.where(TIME < 50, 2.0, 1.5), (SITE == NEW) | ((RNG.random(len(FIELD)) < 0.1) & ~EPISODE & ~SPIKE)
DATA = (
    replace(FIELD, values=np.where(SPIKE, 900, np.maximum(TRUE, LIMIT)))
    .subset(~HIDDEN)
    .censor(-1 * ((TRUE < LIMIT) & ~SPIKE)[~HIDDEN])
)


@pytest.fixture(scope="module")
def fit():
    return st.fit(DATA, **QUICK)


def at(fit, rows, **options):
    return fit.predict(Points.of(FIELD.subset(rows)), **options).isel(variable=0)


def test_the_fit_finds_and_says_what_is_there(fit):
    assert fit.summary().loc["power[z]", "mean"] < 0.15  # a logarithm; the episode pulls it lower
    assert 0.01 < fit.summary().loc["power[z]", "sd"] < 0.15
    assert fit.suspects[["station", "start", "value", "reason"]].values.tolist() == [
        [f"S{BROKEN + 1}", 30, 900, "spike"]
    ]
    noise = fit.study.observation.noise
    assert np.array_equal(noise.series[noise.variance.argmax(), :2], FIELD.xy[CHEAP])
    assert all(words in repr(fit) for words in ("skewed", "never below 0", "below a detection limit", "1 set aside"))
    assert 900 in fit.data.values


def test_a_real_episode_keeps_its_height_and_a_spike_does_not_spread(fit):
    np.testing.assert_allclose(at(fit, EPISODE)["mean"], TRUE[EPISODE], rtol=1e-6)
    assert float(at(fit, SPIKE)["upper"][0]) < 4 * TRUE[SPIKE][0]


def test_predictions_are_calibrated_also_below_the_limits(fit):
    found, true = at(fit, HIDDEN, thresholds={"z": 1.5}, draws=30), TRUE[HIDDEN]
    assert 0.84 < np.mean((found["lower"] <= true) & (true <= found["upper"])) < 0.97
    assert float(found["exceedance"].mean()) == pytest.approx(np.mean(true > 1.5), abs=0.05)
    assert float(found["draws"].min()) >= 0 and (found["median"] < found["mean"]).all()
    assert float(((found["lower"] < found["draws"]) & (found["draws"] < found["upper"])).mean()) == pytest.approx(
        0.9, abs=0.03
    )


def test_censored_results_are_scored_as_intervals_by_every_fit(fit):
    tables = {"bayes": st.cross_validate(fit), "classical": st.cross_validate(st.fit(DATA, "classical", scales=1))}
    assert [(table["censored"] < 0).sum() for table in tables.values()] == [len(DATA.censored)] * 2
    found = st.compare(tables).loc["z"]
    assert found.loc["bayes", "crps"] < found.loc["classical", "crps"] and found.loc["bayes", "pit_distance"] < 0.08


def test_filling_changes_no_value_and_respects_the_limits(fit):
    table = fit.fill(draws=20)
    merged = table.merge(DATA.to_frame(), on=["station", "time"], how="left")
    assert len(table) == 15 * 110 and np.array_equal(merged["observed"], merged["value"].notna())
    for name in ("mean", "median", "lower", "draw_20"):
        assert np.array_equal(merged[name][merged["observed"]], merged["value"].dropna())
    limited = table[table["flag"] == "below a detection limit"]
    assert len(limited) == len(DATA.censored) and (limited.filter(regex="upper|draw").max(axis=1) <= 2).all()
    assert (table["flag"] == "spike").sum() == 1 and table.notna().all(axis=None)
    wide = fit.fill(layout="stations")
    assert list(wide.columns[:5]) == ["time", "S1", "S1_lower", "S1_upper", "S1_filled"]
    np.testing.assert_allclose(wide["S1"], table["median"][table["station"] == "S1"])


def test_a_saved_fit_keeps_it_all_and_fills_from_the_command_line(fit, tmp_path):
    few = np.flatnonzero(HIDDEN)[:9]
    fit.save(tmp_path / "fit.nc")
    loaded = st.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(at(loaded, few, draws=2), at(fit, few, draws=2))
    pd.testing.assert_frame_equal(loaded.suspects, fit.suspects)
    assert main(["fill", str(tmp_path / "fit.nc"), "--out", str(tmp_path / "out.csv"), "--layout", "wide"]) == 0
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["z"], fit.fill(layout="wide")["z"], rtol=1e-5)


def test_a_block_of_a_warped_variable_is_the_mean_of_its_points(fit):
    grid = st.grid(DATA, [20], shape=(7, 7), bounds=(17, 17, 23, 23))
    search, centre = st.Search(max_primary=20), Points(np.array([[20.0, 20.0]]), np.array([20.0]))
    block = fit.predict(centre, search=search, block=st.Block(x=7, y=7))
    assert block["mean"].item() == pytest.approx(float(fit.predict(grid, search=search)["mean"].mean()), rel=0.04)


def test_a_modest_spike_is_not_masked_by_the_predictions_that_it_spoils():
    data = plain.weather(10, 60)
    study = Recipe(transform=None).study(replace(data, values=data.values + 7 * (np.arange(len(data)) == 200)))
    assert not study.fault.any()
    for _ in range(2):  # as a fit does at the least
        study = updated(study, choose_solver(study, plain.WEATHER), plain.WEATHER, np.zeros((1, 1)), {"faults"})
    assert np.flatnonzero(study.fault).tolist() == [200]


def test_one_survey_is_cokriged_in_space():
    data = plain.weather(70, 1)
    table = data.to_frame()[["x", "y", "value"]].rename(columns={"value": "zinc"})
    survey = st.fit(table[:55], draws=60, tune=80, progress=False)
    found = survey.predict(table[55:][["x", "y"]])["mean"].values[0]
    assert np.std(found - table["zinc"][55:]) < 0.8 * table["zinc"][55:].std()
    assert not any("time" in name for name in survey.summary().index)
    assert np.isfinite(survey.predict(st.grid(survey.data, shape=(3, 3)))["sd"]).all()

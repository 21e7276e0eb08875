"""Bent effects, attributes that a default fit takes as coordinates, and their figure."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import bayes_stlcm as st
from bayes_stlcm.adaptation.attributes import fixed_covariates, with_attributes
from bayes_stlcm.adaptation.shrinkage import prior_sds, with_bends
from bayes_stlcm.data.bends import Bend
from bayes_stlcm.observation.study import Study
from bayes_stlcm.plots.style import blank


def network(seed, stations=24, times=40):
    """A field that is correlated in space and in time, and covariates that have no effect on it."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 50, (stations, 2))
    in_space = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 30))
    in_time = np.linalg.cholesky(0.7 ** np.abs(np.arange(times)[:, None] - np.arange(times)))
    s, t = np.divmod(np.arange(stations * times), times)
    d = pd.DataFrame({"station": s, "x": xy[s, 0], "y": xy[s, 1], "time": t})
    d["a"] = (in_space @ rng.normal(size=(stations, times)) @ in_time.T).ravel() + 0.2 * rng.normal(size=len(d))
    d["a"] += 0.2 * rng.normal(size=stations)[s]
    d["wind"] = np.abs(in_time @ rng.normal(size=(times, stations))).T.ravel() * 3
    d["cover"] = np.array(["forest", "town", "field"])[s % 3]
    return d.assign(
        height=rng.uniform(0, 1000, stations)[s], **{f"f{i}": rng.normal(size=stations)[s] for i in range(8)}
    )


def study_of(table, covariates):
    study = Study.of(st.read_data(table, variables=["a"], covariates=covariates), None, covariates)
    return with_attributes(study, fixed_covariates(study))


def bent(table):
    return [bend.covariate for bend in with_bends(study_of(table, ["wind", "height"])).trend.bends]


def test_bends_are_orthonormal_beside_the_line_and_straight_beyond_the_data():
    x = np.random.default_rng(0).gamma(2, 1, 500)
    bend = Bend.of("x", x)
    np.testing.assert_allclose(
        np.cov(np.column_stack([x / x.std(), bend.design(x)]).T, bias=True), np.eye(5), atol=1e-9
    )
    for beyond in (x.max() + np.arange(3) * 50, x.min() - np.arange(3) * 50):
        np.testing.assert_allclose(np.diff(bend.design(beyond), 2, axis=0), 0, atol=1e-8)
    assert np.isnan(bend.design(np.array([np.nan]))).all()
    assert Bend.of("x", 1.0 * (x > 2)) is None


def test_straight_effects_seldom_bend():
    tables = [network(seed).eval("a = a + wind + height / 100") for seed in range(10)]
    assert sum(len(bent(table)) for table in tables) <= 2


@pytest.mark.parametrize(("name", "effect"), [("wind", "exp(-wind)"), ("height", "abs(height - 500) / 200")])
def test_a_curved_effect_bends(name, effect):
    assert bent(network(0).eval(f"a = a + {effect}")) == [name]


def test_a_survey_shows_a_bend_too():
    assert "height" in bent(network(0, 150, 1).eval("a = a + abs(height - 500) / 200"))


def test_only_fixed_numbers_are_attributes():
    assert study_of(network(0), ["wind", "cover", "x", "height"]).trend.attributes == ("height",)


def test_of_many_attributes_the_useful_one_keeps_its_slope_in_any_order():
    table, names = network(0).eval("a = a + 2 * f3"), [f"f{i}" for i in range(8)]
    sds = prior_sds(study_of(table, names))[1:, 0]
    assert sds[3] == pytest.approx(2, rel=0.2)
    assert np.delete(sds, 3).max() < 0.05
    np.testing.assert_allclose(prior_sds(study_of(table, names[::-1]))[:0:-1, 0], sds, rtol=1e-6)


@pytest.fixture(scope="module")
def mountains():
    """A fit to 16 stations, and 8 others. The effect of height changes from day to day, and that of wind curves."""
    d = network(1)
    lapse = 4 * np.random.default_rng(2).normal(size=40)
    d["a"] += lapse[d.time] * d.height / 1000 + 3 * np.exp(-d.wind) + (d.cover == "town")
    covariates = ["wind", "height", "cover"]
    known = d[d.station < 16][["station", "x", "y", "time", "a", *covariates]]
    return st.fit(known, covariates=covariates, quick=True, progress=False), d[d.station >= 16]


def test_the_fit_follows_a_changing_effect_of_height(mountains):
    fit, hidden = mountains
    found = fit.predict(hidden.drop(columns=["a", "station"])).isel(variable=0)
    assert np.std(found["mean"].values - hidden.a) < 0.8  # one slope for all days would leave 1.2 on top of the field
    assert "attribute_ranges_2[height]" in fit.summary().index


def test_a_saved_fit_keeps_its_bends(mountains, tmp_path):
    mountains[0].save(tmp_path / "fit.nc")
    assert mountains[0].study.trend.bends
    assert st.load(tmp_path / "fit.nc").study.trend == mountains[0].study.trend


def test_the_figure_shows_the_true_effects(mountains):
    fit = mountains[0]
    wind, _, cover = st.plots.effects(fit, ax=blank(1, 3))[0]
    x, y = wind.lines[0].get_data()
    truth = 3 * (np.exp(-x) - np.exp(-fit.data.covariates["wind"].mean()))
    seen = (x > 0.1) & (x < 6.5)  # 95 % of the values
    np.testing.assert_allclose(y[seen], truth[seen], atol=0.2)
    effects = dict(
        zip([label.get_text() for label in cover.get_xticklabels()], cover.lines[0].get_ydata(), strict=True)
    )
    assert effects["town"] - effects["field"] == pytest.approx(1, abs=0.5)


def test_the_figure_refuses_what_it_cannot_draw(mountains):
    with pytest.raises(st.InputError, match="no covariate 'rain'"):
        st.plots.effects(mountains[0], "rain")
    with pytest.raises(st.InputError, match="no posterior"):
        st.plots.effects(replace(mountains[0], method="classical"))


@pytest.mark.filterwarnings("ignore::bayes_stlcm.FitWarning")
def test_a_likelihood_that_cannot_take_attributes_says_so():
    table = network(0, 10, 12)[["station", "x", "y", "time", "a", "height"]]
    fit = st.fit(table, covariates=["height"], engine="vecchia", scales=1, quick=True, progress=False)
    assert not fit.model.attributes
    assert "with the Vecchia likelihood, the mean alone depends on height" in str(fit)

from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.data.targets import Points

pytestmark = pytest.mark.filterwarnings("ignore::bayes_stlcm.errors.FitWarning")
QUICK = {"draws": 40, "tune": 60, "progress": False}


def test_posterior_summaries_agree_with_the_joint_draws(bayes_fit):
    grid = st.grid(bayes_fit.data, ["2006-11-02 08:00", "2006-11-04"], shape=(6, 5))
    maps = bayes_fit.predict(grid, thresholds={"no2": 110}, draws=200)
    assert maps["draws"].dims == ("draw", "variable", "time", "y", "x")
    assert float((((maps["draws"] - maps["mean"]) / maps["sd"]) ** 2).mean()) == pytest.approx(1, abs=0.1)
    assert float(((maps["draws"] > maps["lower"]) & (maps["draws"] < maps["upper"])).mean()) == pytest.approx(
        0.9, abs=0.02
    )
    no2 = maps.sel(variable="NO2")
    assert float((no2["draws"] > 110).mean()) == pytest.approx(float(no2["exceedance"].mean()), abs=0.03)
    assert maps["exceedance"].sel(variable="CO").isnull().all()
    assert 0 < maps["parameter_share"].min() <= maps["parameter_share"].max() < 0.5


def test_a_log_transform_returns_to_the_users_units():
    logs = plain.network().select(["a"])
    data, points = replace(logs, values=np.exp(logs.values)), Points(np.array([[11.0, 23.0]]), np.array([10.0]))
    z = st.krige(logs, plain.MODEL).predict(points).squeeze()
    y = (
        st.krige(data, plain.MODEL, transform="log")
        .predict(points, thresholds={"a": np.exp(float(z["upper"]))})
        .squeeze()
    )
    assert float(y["mean"]) == pytest.approx(np.exp(float(z["mean"] + z["sd"] ** 2 / 2)))
    assert float(y["lower"]) == pytest.approx(np.exp(float(z["lower"])))
    assert float(y["exceedance"]) == pytest.approx(0.05)


@pytest.mark.parametrize("options", [{"method": "classical", "scales": 1}, QUICK])
def test_cycles_and_covariates_return_at_new_places_and_times(options):
    data = plain.network(9, 72).select(["a"])
    height = np.random.default_rng(0).uniform(0, 1000, 9)[data.site]
    values = data.values + 0.05 * height + 20 * np.sin(2 * np.pi * data.t / 24)
    fit = st.fit(
        replace(data, values=values, covariates={"height": height}), period=24, covariates=["height"], **options
    )
    targets = pd.DataFrame({"x": 20.5, "y": 20.5, "time": [102, 114], "height": [200.0, 800.0]})
    np.testing.assert_allclose(fit.predict(targets)["mean"][0], [5 + 10 + 20, 5 + 40 - 20], atol=3)
    with pytest.raises(st.InputError, match="height"):
        fit.predict(st.grid(data, [80]))
    raster = np.where(np.eye(3), np.nan, 100.0)
    assert fit.predict(st.grid(data, [80], shape=(3, 3), covariates={"height": raster})).attrs["missing"] == 3


def test_a_moving_neighbourhood_of_everything_is_global_cokriging():
    fit, grid = st.krige(plain.network(), plain.MODEL), st.grid(plain.network(), [5], shape=(3, 2))
    local, everything = fit.predict(grid, search=st.Search()), fit.predict(grid)
    xr.testing.assert_allclose(local[["mean", "sd"]], everything[["mean", "sd"]], rtol=1e-6)


def test_a_posterior_takes_blocks_searches_and_colocated_values(bayes_fit):
    grid = st.grid(bayes_fit.data, ["2006-11-02"], shape=(4, 4))
    search = st.Search(max_primary=10, max_secondary=5)
    point, block = (bayes_fit.predict(grid, search=search, block=b) for b in (None, st.Block(x=5, y=5)))
    assert (block["sd"] < point["sd"]).all()
    high = bayes_fit.predict(grid, search=search, colocated={"NO2": np.full((4, 4), 200.0)})
    assert (high["mean"] > point["mean"]).sel(variable="CO").all()
    near = bayes_fit.predict(grid, search=st.Search(radius=6))
    assert 0 < near.attrs["missing"] == int(near["mean"].isnull().sum())


@pytest.mark.parametrize("options", [{"method": "classical", "scales": 1}, QUICK])
@pytest.mark.parametrize("layout", ["one station", "one time", "scattered", "line"])
def test_degenerate_layouts_give_finite_maps(layout, options):
    data = {
        "one station": lambda: st.simulate(plain.MODEL, [[3, 4]], range(200)),
        "one time": lambda: plain.network(30, 1, 0),
        "scattered": lambda: plain.scattered(80),
        "line": lambda: st.simulate(plain.MODEL, [[x, 0] for x in range(0, 30, 6)], range(40)),
    }[layout]()
    maps = st.fit(data, **options).predict(st.grid(data, [0, 3], shape=(3, 3)), draws=2)
    assert np.isfinite(maps["draws"]).all()
    assert np.isfinite(maps["mean"] + maps["sd"]).all()


@pytest.mark.parametrize(
    ("basics", "engine"), [("integrated", "vecchia"), ("integrated-free", "spectral"), ("gneiting", "auto")]
)
def test_other_basics_fit_save_and_predict(basics, engine, tmp_path):
    data = plain.network(7, 16).select(["b"])
    fit = st.fit(data, basics=basics, engine=engine, **QUICK)
    fit.save(tmp_path / "fit.nc")
    held = st.load(tmp_path / "fit.nc").leave_out("value")
    assert np.mean((held.mean - data.values) ** 2) < 0.7 * data.values.var()
    assert np.isfinite(fit.predict(st.grid(data, [3], shape=(3, 3)), draws=2)["draws"]).all()


def test_a_classical_fit_seeds_the_bayesian_one(classical_fit):
    fit = st.fit(classical_fit.data, model=classical_fit, **QUICK)
    kinds = [[s.kind for b in f.model.basics for s in b.space.structures] for f in (fit, classical_fit)]
    assert kinds[0] == kinds[1]
    np.testing.assert_allclose(np.diag(fit.model.sill), np.diag(classical_fit.model.sill), rtol=0.6)


def test_a_map_beyond_memory_is_refused_at_once(classical_fit):
    grid = st.grid(classical_fit.data, ["2006-11-02"], shape=(9000, 9000))
    with pytest.raises(st.InputError, match=r"needs about [\d,.]+ GB.*predict_to_zarr"):
        classical_fit.predict(grid, draws=5000)

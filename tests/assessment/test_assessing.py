import json
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import plain
import pytest
import rasterio
import shapely
import xarray as xr
from scipy import stats

import bayes_stlcm as st
from bayes_stlcm.assessment import assessing

MEAN, TIMES = [5, -20], np.arange(4.0, 10)
HALVES = {"west": shapely.box(-5, -5, 12.5, 25), "east": shapely.box(12.5, -5, 35, 25)}


@pytest.fixture(scope="module")
def fit():
    return st.krige(plain.network(stations=5, times=12), plain.MODEL, mean=MEAN)


@pytest.fixture(scope="module")
def grid(fit):
    return st.grid(fit.data, TIMES, resolution=10, bounds=(0, 0, 30, 20))


def dense(fit, xy):
    """The mean (m,) and covariance (m, m) of b's mean over TIMES at the places."""
    targets = np.repeat(xy, TIMES.size, axis=0), np.tile(TIMES, len(xy)), np.ones(len(xy) * TIMES.size, dtype=int)
    mean, covariance = plain.cokrige(plain.triple(fit.data), fit.data.values, targets, MEAN)
    average = np.kron(np.eye(len(xy)), np.full(TIMES.size, 1 / TIMES.size))
    return average @ mean, average @ covariance @ average.T


def agrees(found, mean, sd, draws):
    np.testing.assert_allclose(found["mean"].values.ravel(), mean, rtol=1e-6)
    np.testing.assert_allclose((found["median"].values.ravel() - mean) / sd, 0, atol=4.4 / np.sqrt(draws))
    np.testing.assert_allclose(found["sd"].values.ravel(), sd, rtol=3.5 / np.sqrt(2 * draws))


def test_a_map_agrees_with_the_dense_distribution(fit, grid):
    found = st.assess(fit, grid, {"m": "mean(b)"}, "all", thresholds={"m": -20}, draws=150)
    mean, covariance = dense(fit, grid.xy)
    sd = np.sqrt(np.diag(covariance))
    agrees(found, mean, sd, 150)
    np.testing.assert_allclose((found["upper"].values.ravel() - mean) / sd, 1.645, atol=0.6)
    assert np.array_equal(found["exceedance"] > 0.5, found["median"] > -20) and (found["measured"] == 0).all()


@pytest.mark.parametrize("tile_bytes", [1e9, 2e5])
def test_zones_agree_with_the_dense_distribution_also_across_tiles(fit, grid, tile_bytes, monkeypatch):
    monkeypatch.setattr(assessing, "TILE_BYTES", tile_bytes)
    people = np.arange(1.0, 13).reshape(3, 4)
    found = st.assess(fit, grid, {"m": "mean(b)"}, "all", zones=HALVES, weights=people, draws=120)
    weights = np.array([people * [1, 0.75, 0, 0], people * [0, 0.25, 1, 1]]).reshape(2, -1)
    np.testing.assert_allclose(found["weight"].values.ravel(), weights.sum(axis=1))
    weights /= weights.sum(axis=1, keepdims=True)
    mean, covariance = dense(fit, grid.xy)
    agrees(found, weights @ mean, np.sqrt(np.diag(weights @ covariance @ weights.T)), 120)


def test_at_a_station_only_the_gaps_are_uncertain(fit):
    data = fit.data
    rows = (data.site == 2) & (data.variable == 1) & np.isin(data.t, TIMES)
    targets = pd.DataFrame({"station": data.stations[2], "time": np.append(TIMES, TIMES[:2])})
    found = st.assess(fit, targets, {"m": "mean(b)", "n": "count(b > -20)"}, "all", draws=200)
    mean, covariance = dense(fit, data.xy[[2]])
    agrees(found.sel(variable="m"), mean, np.sqrt(covariance[0]), 200)
    assert 0 < rows.sum() < TIMES.size and (found["measured"] == rows.sum() / TIMES.size).all()
    count, seen = found.sel(variable="n"), np.sum(data.values[rows] > -20)
    assert seen <= count["lower"] <= count["upper"] <= seen + TIMES.size - rows.sum()
    assert count["lower"] % 1 == 0 == count["upper"] % 1
    assert (st.assess(fit, targets, {"m": "mean(b)"}, "all", noise=False, draws=2)["measured"] == 0).all()


def test_a_linear_statistic_has_its_exact_mean_and_another_that_of_its_draws(fit, grid):
    statistics = {"n": "count(b > -20)", "top": "max(b)"}
    found = st.assess(fit, grid, statistics, "all", draws=4)["mean"].squeeze()
    targets = np.tile(grid.xy, (TIMES.size, 1)), np.repeat(TIMES, 12), np.ones(12 * TIMES.size, dtype=int)
    mean, covariance = plain.cokrige(plain.triple(fit.data), fit.data.values, targets, MEAN)
    chances = stats.norm.sf(-20, mean, np.sqrt(np.diag(covariance))).reshape(-1, 3, 4)
    np.testing.assert_allclose(found.sel(variable="n"), chances.sum(axis=0), rtol=1e-6)
    draws = fit.predict(grid, draws=4)["draws"].sel(variable="b")
    np.testing.assert_allclose(found.sel(variable="top"), draws.max("time").mean("draw"), rtol=1e-5)


@pytest.fixture(scope="module")
def counted():
    table, rng = plain.network(stations=5, times=12).to_frame().query("variable == 'b'"), np.random.default_rng(0)
    table = table[["station", "x", "y", "time"]].assign(people=100.0, cases=rng.poisson(20, len(table)))
    table["wind"] = rng.normal(0, 30, len(table)) % 360
    families = {"cases": "count", "wind": "direction"}
    with warnings.catch_warnings(action="ignore", category=st.FitWarning):
        return st.fit(table, family=families, exposure="people", scales=1, quick=True, progress=False)


def test_counts_with_their_exposure_and_directions(counted):
    fit = counted
    targets = pd.DataFrame({"x": 20.0, "y": 20.0, "time": TIMES, "people": 1000.0})
    total = st.assess(fit, targets, {"all": "sum(cases)"}, "all", draws=20)
    assert 1000 < total["mean"].item() < 1400 and total["lower"] < total["mean"] < total["upper"]
    with pytest.raises(st.InputError, match="wind, which is a direction"):
        st.assess(fit, targets, {"m": "mean(wind)"}, "all")
    with pytest.raises(st.InputError, match="wind is a direction"):
        st.daily_maximum(fit.predict(targets, draws=2), day_length=3)
    forecasts = st.backtest(fit, horizon=1, origins=[10])
    assert forecasts.groupby("variable")["method"].nunique().to_dict() == {"cases": 3, "wind": 1}
    assert (forecasts.query("variable == 'cases'")[["lower", "upper"]] % 1 == 0).all(axis=None)


def test_a_map_of_counts_says_for_whom_it_is(counted):
    grid, statistics = st.grid(counted.data, TIMES, shape=(3, 3)), {"all": "sum(cases)", "any": "count(cases > 0)"}
    each = st.assess(counted, grid, statistics, "all", draws=5)
    assert each["mean"].sel(variable="all").mean() == pytest.approx(0.2 * TIMES.size, rel=0.15)
    assert all(label.endswith("(for one unit of people)") for label in each["label"].values)
    for maps, name in ((each, "all"), (counted.predict(grid, thresholds={"cases": 0}), "cases")):
        for quantity in {"mean", "exceedance"} & set(maps):
            bar = st.plots.map(maps, name, quantity).figure.axes[-1]
            assert "unit of people" in " ".join(f"{bar.get_xlabel()} {bar.get_ylabel()}".split())
    peopled = replace(grid, covariates={"people": np.full((1, 3, 3), 100.0)})
    assert st.assess(counted, peopled, statistics, "all", draws=5)["label"][0] == "sum of cases"


def test_a_backtests_simple_forecasts_of_counts_follow_the_exposure(counted):
    people = 100.0 * (1 + counted.data.t % 3)
    values = np.where(counted.data.variable == 0, people / 5, counted.data.values)
    record = replace(counted.data, values=values, covariates={"people": people})
    simple = st.backtest(counted, record, horizon=2, origins=[9]).query("method != 'fit'")
    assert set(simple["observed"]) == {40, 60}
    np.testing.assert_allclose(simple["mean"], simple["observed"], atol=1e-3)


def test_a_small_zone_is_not_lost_and_one_outside_is_named(fit, grid):
    zones = {"village": shapely.box(11, 1, 12, 2), "edge": shapely.box(30, 0, 50, 5), "far": shapely.box(90, 0, 99, 9)}
    with pytest.warns(st.FitWarning) as warned:
        found = st.assess(fit, grid, {"m": "mean(b)"}, "all", zones=zones, draws=5).squeeze()
    assert "no result: far" in str(warned[0].message) and "inside it: edge" in str(warned[1].message)
    maps = st.assess(fit, grid, {"m": "mean(b)"}, "all", draws=5).squeeze()
    np.testing.assert_allclose(found["mean"], [maps["mean"][0, 1], maps["mean"][0, 3], np.nan])
    np.testing.assert_allclose([found["weight"], found["on_grid"]], [[1, 25, 0], [1, 0.25, 0]])


def test_nodes_without_a_covariate_drop_out_of_a_zone(fit, grid):
    data = replace(fit.data, covariates={"height": fit.data.xy[fit.data.site, 0]})
    height = np.where(np.arange(4) == 0, np.nan, np.ones((1, 3, 4)))
    sloped, holed = st.krige(data, plain.MODEL, covariates=["height"]), replace(grid, covariates={"height": height})
    maps, zones = (st.assess(sloped, holed, {"m": "max(b)"}, "all", zones=z, draws=3).squeeze() for z in (None, HALVES))
    assert maps.attrs["missing"] == 3 and zones["weight"][0] == 225
    assert zones["mean"][0] == pytest.approx(maps["mean"][:, 1].mean().item())


def test_memory_does_not_grow_with_the_draws(fit):
    grid, peaks = st.grid(fit.data, np.arange(60), shape=(8, 8)), []
    for draws in (4, 40):
        tracemalloc.start()
        st.assess(fit, grid, {"m": "quantile(b, 0.9)"}, "all", draws=draws)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.25 * 36 * 8 * 2 * 60 * 64


def test_a_cluster_gives_the_same_result(fit, grid, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(assessing, "TILE_BYTES", 8e4)
    arguments = fit, grid, {"m": "mean(b)", "f": lambda draw: draw["a"].max("time")}, "all"
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = st.assess(*arguments, zones=HALVES, draws=3, client=client)
    xr.testing.assert_identical(found, st.assess(*arguments, zones=HALVES, draws=3))


@pytest.fixture(scope="module")
def dated():
    """A fit in longitude and latitude, and a grid for 31 January and all of February."""
    table = plain.network(stations=5, times=29).to_frame().query("variable == 'a'")
    table = pd.DataFrame({"lon": 9 + table["x"] / 80, "lat": 45 + table["y"] / 111}).assign(
        time=pd.Timestamp("2021-01-31") + pd.to_timedelta(table["time"], "D"), **{"a (µg/m³)": table["value"]}
    )
    fit = st.krige(table, plain.MODEL)
    return fit, st.grid(fit.data, pd.date_range("2021-01-31", periods=29), shape=(5, 4), bounds=(9, 45, 9.5, 45.4))


def test_a_day_is_not_counted_more_than_once(dated):
    fit, times = dated[0], pd.date_range("2021-02-01", "2021-02-28 18:00", freq="6h")
    table = pd.DataFrame({"lon": 9.1, "lat": 45.1, "time": times})
    for targets in (table, st.grid(fit.data, times, shape=(2, 2))):
        for statistic in ("count(a > -99)", "sum(a) / 2"):
            with pytest.raises(st.InputError, match="a day would count more than once"):
                st.assess(fit, targets, {"s": statistic}, "month", draws=2)
    assert st.assess(fit, table, {"s": "count(daily_max(a) > -99)"}, "month", draws=2)["mean"] == 28
    each_at_its_hour = table.assign(lon=9.1 + times.hour / 100)
    found = st.assess(fit, each_at_its_hour, {"s": "count(a > -99)"}, "month", draws=2)
    np.testing.assert_allclose(found["mean"].squeeze(), [28] * 4)


def test_maps_export_with_their_own_labels(dated, tmp_path):
    maps = st.assess(*dated, {"days": "count(a > 5)"}, "month", thresholds={"days": 10}, draws=5)
    st.write_geotiff(maps, tmp_path / "days.tif")
    with rasterio.open(tmp_path / "days.tif") as tif:
        assert tif.descriptions == ("2021-01 (3.2 % of it)", "2021-02") and tif.units == ("days", "days")
    st.write_netcdf(maps, tmp_path / "maps.nc")
    with xr.open_dataset(tmp_path / "maps.nc") as written:
        assert written["days_mean"].attrs["long_name"] == "days above 5 µg/m³: mean"
        np.testing.assert_allclose(written["covered"], [1 / 31, 1])
        np.testing.assert_array_equal(written["days_exceedance"], maps["exceedance"][0])


def test_zones_from_geojson_to_a_table_and_back(dated, tmp_path):
    boxes = [shapely.box(9.1, 45.1, 9.2, 45.3), shapely.box(9.2, 45.1, 9.4, 45.3)]
    features = [
        {"type": "Feature", "properties": {"NAME": "=Lodi"}, "geometry": box.__geo_interface__} for box in boxes
    ]
    (tmp_path / "zones.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    statistics = {"mean": "mean(a)", "over": "mean(a) > 5"}
    found = st.assess(*dated, statistics, "month", zones=tmp_path / "zones.geojson", weights=np.ones((4, 5)), draws=9)
    for name in ("z.csv", "z.geojson"):
        st.write_table(found, tmp_path / name)
    table = pd.read_csv(tmp_path / "z.csv").set_index(["zone", "period", "statistic"])
    row, expected = table.loc["'=Lodi (2)", "2021-02", "over"], found.isel(zone=1, time=1, variable=1)
    assert row["exposed"] == pytest.approx((expected["mean"] * expected["weight"]).item()) and row["exposed"] > 0
    assert row["label"] == "share of the weights with monthly mean of a above 5 µg/m³"
    feature = json.loads((tmp_path / "z.geojson").read_text(encoding="utf-8"))["features"][1]
    assert feature["properties"]["over_2021_02_exposed"] == pytest.approx(row["exposed"])
    assert shapely.geometry.shape(feature["geometry"]).hausdorff_distance(boxes[1]) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": "week"}, "Unknown period"),
        ({"period": "year"}, "no dates"),
        ({"statistics": "mean(a)"}, "with their names"),
        ({"statistics": {"m": "max(running_mean(a, 7))"}}, "successive time steps"),
        ({"thresholds": {"b": 1}}, "one of m"),
        ({"draws": 1}, "2 or more"),
        ({"zones": {"far": shapely.box(90, 0, 99, 9)}}, "No zone holds"),
        ({"zones": {"spot": shapely.Point(1, 1)}}, "'spot' is no polygon"),
        ({"zones": "absent.geojson"}, "Cannot read the zones"),
        ({"weights": -np.ones((3, 4))}, "negative"),
    ],
)
def test_bad_options(fit, grid, options, message):
    with pytest.raises(st.InputError, match=message):
        st.assess(fit, grid, **{"statistics": {"m": "mean(a)"}, "period": "all", "draws": 2} | options)

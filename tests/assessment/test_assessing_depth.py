"""Assessments of a fit with depth, against dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial.distance import cdist

import bayes_stlcm as st
from bayes_stlcm.assessment import assessing
from bayes_stlcm.assessment.hidden import at_hidden_stations
from bayes_stlcm.assessment.places import Nodes
from bayes_stlcm.data.targets import Grid, Points

WELLS, DEPTHS, TIMES = np.random.default_rng(0).uniform(0, 30, (6, 2)), [2.0, 8.0], np.arange(5.0)
LEVEL, MEAN = 10.0, {"m": "mean(a)"}
MODEL = st.LCM(
    ["a"],
    [st.ProductSum(st.Exponential(60, attribute_ranges=[12]), st.Exponential(6), k=(0.6, 0.4, 0))],
    [4.0],
    attributes=["depth"],
)
HALVES = {"west": shapely.box(0, 0, 15, 20), "east": shapely.box(15, 0, 30, 20)}
GRID = Grid(np.array([5.0, 15, 25]), np.array([5.0, 15]), TIMES, depths=np.array([1.0, 5, 9]))
NODES = np.array([(x, y, depth) for depth in GRID.depths for y in GRID.y for x in GRID.x])


@pytest.fixture(scope="module")
def fit():
    data = st.simulate(MODEL, [(*well, depth) for well in WELLS for depth in DEPTHS], TIMES, mean=LEVEL, seed=1)
    return st.krige(data.subset(np.arange(len(data)) % 7 != 0), MODEL, mean=LEVEL)


def over_time(places):
    """Rows of x, y, depth and time."""
    return np.array([(*place, t) for place in places for t in TIMES])


def points(places):
    rows = over_time(places)
    return Points(rows[:, :3], rows[:, 3])


def covariance(a, b):
    in_space = np.exp(-3 * cdist(a[:, :3] / [60, 60, 12], b[:, :3] / [60, 60, 12]))
    return 4 * in_space * (0.4 + 0.6 * np.exp(-3 * cdist(a[:, 3:], b[:, 3:]) / 6))


def dense(table, targets):
    """The mean and covariance of simple kriging from the ``table``."""
    seen = table[["x", "y", "depth", "time"]].to_numpy()
    weights = np.linalg.solve(covariance(seen, seen), covariance(seen, targets))
    return LEVEL + weights.T @ (table["value"] - LEVEL), covariance(targets, targets) - covariance(
        targets, seen
    ) @ weights


def agrees(found, fit, places, shares, draws):
    """Whether ``found`` are the means over time of the ``places``, combined by the rows of ``shares``."""
    mean, joint = dense(fit.data.to_frame(), over_time(places))
    average = np.kron(shares / shares.sum(axis=1, keepdims=True), np.full(TIMES.size, 1 / TIMES.size))
    np.testing.assert_allclose(found["mean"].values.ravel(), average @ mean, rtol=1e-6)
    sd = np.sqrt(np.diag(average @ joint @ average.T))
    np.testing.assert_allclose(found["sd"].values.ravel(), sd, rtol=3.5 / np.sqrt(2 * draws))


def test_each_depth_of_a_new_place_has_its_own_mean_and_sd(fit):
    places = [(12, 14, 11), (12, 14, 2)]
    found = st.assess(fit, points(places), MEAN, "all", draws=200)
    assert found["depth"].dims == ("place",) and found["depth"].values.tolist() == [11, 2]
    agrees(found, fit, places, np.eye(2), 200)


def test_a_grid_has_a_map_at_each_depth_with_the_covariates_of_its_plane(fit):
    found = st.assess(fit, GRID, MEAN, "all", draws=150)
    assert found["mean"].dims == ("variable", "time", "depth", "y", "x") and found["depth"].attrs["positive"] == "down"
    agrees(found, fit, NODES, np.eye(len(NODES)), 150)

    clay = np.arange(6.0).reshape(1, 2, 3)
    targets = Nodes(Grid(GRID.x, GRID.y, TIMES, {"clay": clay}, depths=GRID.depths)).points(slice(4, 15))[0]
    np.testing.assert_array_equal(targets.covariates["clay"], targets.xy[:, 0] // 10 + 3 * (targets.xy[:, 1] // 10))


@pytest.mark.parametrize("tile_bytes", [1e9, 1e5])
def test_a_zone_has_a_result_at_each_depth_also_across_tiles(fit, tile_bytes, monkeypatch):
    monkeypatch.setattr(assessing, "TILE_BYTES", tile_bytes)
    people = np.arange(1.0, 7).reshape(2, 3)
    found = st.assess(fit, GRID, MEAN, "all", zones=HALVES, weights=people, draws=150)
    shares = np.kron(np.eye(3), np.array([people * [1, 0.5, 0], people * [0, 0.5, 1]]).reshape(2, -1))
    assert found["mean"].dims == ("variable", "time", "depth", "zone")
    np.testing.assert_allclose(found["weight"].values.ravel(), shares.sum(axis=1))
    agrees(found, fit, NODES, shares, 150)


def test_depths_in_different_tiles_are_drawn_jointly(fit, monkeypatch):
    monkeypatch.setattr(assessing, "TILE_BYTES", 1)
    drawn, places = [], [(12, 14, 10.5), (12, 14, 11)]

    def kept(draw):
        drawn.append(draw["a"].mean().item())
        return draw["a"].mean("time")

    st.assess(fit, points(places), {"m": kept}, "all", draws=150)
    joint = dense(fit.data.to_frame(), over_time(places))[1].reshape(2, 5, 2, 5).mean(axis=(1, 3))
    expected = joint[0, 1] / np.sqrt(joint[0, 0] * joint[1, 1])
    assert expected > 0.7 and np.corrcoef(np.reshape(drawn, (2, 150)))[0, 1] == pytest.approx(expected, abs=0.12)


def test_a_tables_zones_keep_its_depths_apart_in_results_and_files(fit, tmp_path):
    places = [(5, 5, 4), (10, 15, 4), (20, 5, 4), (5, 5, 1)]
    found = st.assess(fit, points(places), MEAN, "all", zones=HALVES, weights=[1, 3, 2, 5], draws=2)
    means = dense(fit.data.to_frame(), over_time(places))[0].reshape(4, -1).mean(axis=1)
    expected = [means[3], (means[0] + 3 * means[1]) / 4, np.nan, means[2]]
    st.write_table(found, tmp_path / "zones.csv")
    table = pd.read_csv(tmp_path / "zones.csv", comment="#")
    where = [["west", 1], ["west", 4], ["east", 1], ["east", 4]]
    assert table[["zone", "depth"]].to_numpy().tolist() == where and table["weight"].tolist() == [5, 4, 0, 2]
    np.testing.assert_allclose(table["mean"], expected, rtol=1e-5)

    st.write_table(found, tmp_path / "zones.geojson")
    features = json.loads((tmp_path / "zones.geojson").read_text())["features"]
    rows = pd.DataFrame([feature["properties"] for feature in features])
    assert rows[["zone", "depth"]].to_numpy().tolist() == where
    np.testing.assert_allclose(rows.filter(regex="_mean$").squeeze(), expected, rtol=1e-5)
    for feature, zone in zip(features, rows["zone"], strict=True):
        assert shapely.geometry.shape(feature["geometry"]).equals(HALVES[zone])


@pytest.mark.parametrize("gaps", ["draw", "skip"])
def test_each_screen_has_its_official_figure_and_a_depth_between_them_has_none(fit, gaps):
    places = [(*WELLS[1], 8), (*WELLS[1], 4), (*WELLS[1], 2)]
    found = st.assess(fit, points(places), MEAN | {"n": "count(a > 10)"}, "all", draws=2, gaps=gaps)
    own = fit.data.to_frame().query("station == 'S2'").groupby("depth")["value"]
    expected = pd.DataFrame({"m": own.mean(), "n": own.agg(lambda values: sum(values > 10))}).reindex([8, 4, 2])
    np.testing.assert_allclose(found["official"][:, 0].T, expected)
    np.testing.assert_allclose(found["capture"][0, 0], (own.count() / 5).reindex([8, 4, 2]))


def test_a_station_is_hidden_with_all_its_depths_and_set_beside_others_of_the_same_depth(fit):
    found = at_hidden_stations(fit, st.assess(fit, GRID, MEAN, "all", draws=2), progress=False)
    table = fit.data.to_frame()
    figures = table.groupby(["station", "depth"])["value"].mean()
    group = dict(zip([f"S{i + 1}" for i in np.argsort(WELLS[:, 0])], [0, 1, 2, 3, 4, 0], strict=True))
    assert len(found) == 12
    for row in found.itertuples():
        rest = table[table["station"].map(group) != group[row.station]]
        own = table[(table["station"] == row.station) & (table["depth"] == row.depth)]
        assert row.observed == pytest.approx(figures[row.station, row.depth])
        assert row.mean == pytest.approx(dense(rest, own[["x", "y", "depth", "time"]].to_numpy())[0].mean(), rel=1e-6)
        assert row.others == pytest.approx(figures.xs(row.depth, level="depth")[rest["station"].unique()].mean())


def test_a_well_with_a_depth_of_its_own_is_set_beside_the_nearer_half_of_the_others():
    data = st.simulate(MODEL, np.column_stack([WELLS[:5], [1, 2, 4, 8, 9]]), TIMES, mean=LEVEL)
    fit = st.krige(data, MODEL, mean=LEVEL)
    found = at_hidden_stations(fit, st.assess(fit, GRID, MEAN, "all", draws=2), progress=False).sort_values("depth")
    figures = data.to_frame().groupby("depth")["value"].mean()
    nearest = [[2, 4], [1, 4], [1, 2], [4, 9], [4, 8]]
    np.testing.assert_allclose(found["others"], [figures.loc[depths].mean() for depths in nearest])


def test_targets_without_depth_are_refused(fit):
    for targets in (Grid(GRID.x, GRID.y, TIMES), Points(WELLS, np.zeros(6))):
        with pytest.raises(st.InputError, match="x, y, depth"):
            st.assess(fit, targets, MEAN, "all", zones=HALVES)

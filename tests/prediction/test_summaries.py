import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.prediction.summaries import area_mean, daily_maximum, mask


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


@pytest.fixture
def maps():
    """Draws on 5 × 4 nodes, 10 km apart, at 22:00, 23:00, 00:00 and 01:00 in Rome."""
    draws = np.random.default_rng(0).normal(size=(99, 1, 4, 4, 5))
    coords = {"variable": ["a"], "time": pd.date_range("2020-01-01 21:00", periods=4, freq="h")}
    coords |= {"y": 10.0 * np.arange(4), "x": 10.0 * np.arange(5), "threshold": ("variable", [0.1])}
    found = xr.Dataset({"draws": (("draw", "variable", "time", "y", "x"), draws)}, coords)
    found = found.assign(mean=found["draws"].mean("draw"), exceedance=(found["draws"] > 0.1).mean("draw"))
    return found.assign_attrs(level=0.9, time_zone="Europe/Rome")


def kept(maps):
    return maps["mean"][0, 0].notnull().values


def test_a_boundary_with_a_hole_from_a_file(maps, tmp_path):
    polygon = {"type": "Polygon", "coordinates": [box(-5, -5, 25, 25), box(5, 5, 15, 15)]}
    features = [{"type": "Feature", "geometry": geometry} for geometry in (polygon, None)]
    (tmp_path / "b.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    expected = np.zeros((4, 5), dtype=bool)
    expected[:3, :3], expected[1, 1] = True, False
    np.testing.assert_array_equal(kept(mask(maps, boundary=tmp_path / "b.json")), expected)


def test_a_boundary_in_degrees_or_in_its_own_system(maps):
    geopandas = pytest.importorskip("geopandas")
    maps.attrs["crs"] = "+proj=aeqd +lon_0=9 +lat_0=45 +datum=WGS84 +units=km"
    polygon = {"type": "Polygon", "coordinates": [box(8.9, 44.9, 9.2, 45.05)]}  # to 15.8 km east and 5.6 km north
    projected = geopandas.GeoDataFrame.from_features([{"geometry": polygon, "properties": {}}], 4326).to_crs(32632)
    for boundary in (polygon, projected, json.loads(projected.to_json())):
        assert np.argwhere(kept(mask(maps, boundary=boundary))).tolist() == [[0, 0], [0, 1]]


def test_distance_from_the_stations(maps):
    data = st.Data.from_arrays([[40, 0]], [0], [[[1.0]]], ["a"])
    assert np.argwhere(kept(mask(maps, data, distance=11))).tolist() == [[0, 3], [0, 4], [1, 4]]


@pytest.mark.parametrize(
    ("boundary", "message"),
    [
        ("absent.geojson", "Cannot read"),
        ({"type": "Point", "coordinates": [0, 0]}, "no polygon"),
        ({"type": "Polygon", "coordinates": [[1, 2]]}, "Cannot read"),
        ({"type": "Polygon", "coordinates": [box(70, 70, 80, 80)]}, "leaves no node"),
    ],
)
def test_bad_boundaries(maps, boundary, message):
    with pytest.raises(st.InputError, match=message):
        mask(maps, boundary=boundary)


def test_area_mean_then_its_daily_maximum(maps):
    area = area_mean(maps, {"type": "Polygon", "coordinates": [box(-5, -5, 25, 15)]})
    expected = maps["draws"].values[:, 0, :, :2, :3].mean(axis=(2, 3))
    np.testing.assert_allclose(area["sd"][0], expected.std(axis=0, ddof=1))
    np.testing.assert_allclose(area["lower"][0], np.sort(expected, axis=0)[4])
    daily, highest = daily_maximum(area), expected.reshape(99, 2, 2).max(axis=2)
    assert list(daily.indexes["time"].astype(str)) == ["2020-01-01", "2020-01-02"]
    np.testing.assert_allclose(daily["mean"][0], highest.mean(axis=0))
    np.testing.assert_allclose(daily["exceedance"][0], (highest > 0.1).mean(axis=0))


def test_daily_maximum_at_points_and_of_numbered_times(maps):
    on_grid = daily_maximum(maps)
    points = daily_maximum(maps.stack(point=["x", "y", "time"]).reset_index("point"))
    np.testing.assert_allclose(points["upper"][0], on_grid["upper"][0].transpose("x", "y", "time").values.ravel())
    numbered = maps.assign_coords(time=[22, 23, 24, 25])
    np.testing.assert_array_equal(daily_maximum(numbered, day_length=24)["mean"], on_grid["mean"])
    with pytest.raises(st.InputError, match="day_length"):
        daily_maximum(numbered)
    with pytest.raises(st.InputError, match="joint draws"):
        area_mean(maps.drop_vars("draws"))


def test_districts_are_not_merged_in_silence(maps):
    shapes = {"south": box(-5, -5, 25, 5), "tiny": box(31, 21, 32, 22)}
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for name, ring in shapes.items()
    ]
    districts = {"type": "FeatureCollection", "features": features}
    with pytest.warns(st.FitWarning, match="2 features are merged"):
        area_mean(maps, districts)
    found, draws = area_mean(maps, zones=districts), maps["draws"].values
    np.testing.assert_allclose(found["draws"].sel(zone="south"), draws[..., 0, :3].mean(axis=-1))
    np.testing.assert_allclose(found["exceedance"].sel(zone="tiny"), (draws[..., 2, 3] > 0.1).mean(axis=0))

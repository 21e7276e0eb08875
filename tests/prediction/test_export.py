import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.prediction.export import safe_names, write_geotiff, write_netcdf

PLACES = {"lon": np.array([9.0, 9.4, 9.1, 9.3]), "lat": np.array([45.3, 45.35, 45.6, 45.5])}
MODEL = st.LCM(["NO2/x"], [st.ProductSum(st.Exponential(30), st.Exponential(5), k=(1, 0, 0))], [[[1.0]]], "km", "h")


def predicted(system, **grid):
    """A prediction whose highest value, at the second time, is at the third station."""
    places, options = dict(PLACES), {}
    if system == "utm":
        x, y = pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(*PLACES.values())
        places, options = {"x": x, "y": y}, {"crs": 32632}
    hours = pd.date_range("2020-01-01", periods=2, freq="h", tz="Europe/Rome")
    values = [[0.1, 0.2, 0.3, 0.4], [0.0, 0.1, 9.0, 0.2]]
    table = pd.concat(pd.DataFrame({**places, "time": t, "NO2/x": v}) for t, v in zip(hours, values, strict=True))
    data = st.read_data(table, **options)
    return st.krige(data, MODEL, mean=0).predict(st.grid(data, hours, **grid), thresholds={"NO2/x": 1})


@pytest.mark.parametrize("system", ["degrees", "utm"])
@pytest.mark.parametrize("kind", ["tif", "nc"])
def test_gdal_finds_each_node_in_its_place(tmp_path, system, kind):
    maps, path = predicted(system, shape=(23, 31)), tmp_path / f"map.{kind}"
    (write_geotiff if kind == "tif" else write_netcdf)(maps, path)
    with rasterio.open(path if kind == "tif" else f"netcdf:{path}:NO2_x_mean") as raster:
        values = raster.read()
        x, y = raster.xy(*np.indices(values.shape[1:]).reshape(2, -1))
        found = np.array(pyproj.Transformer.from_crs(raster.crs.to_wkt(), 4326, always_xy=True).transform(x, y))
    nodes = np.meshgrid(maps["x"], maps["y"][::-1])
    expected = pyproj.Transformer.from_crs(maps.attrs["crs"], 4326, always_xy=True).transform(*nodes)
    np.testing.assert_allclose(found, np.reshape(expected, (2, -1)), rtol=0, atol=1e-7)
    np.testing.assert_array_equal(values, maps["mean"].values[0, :, ::-1])
    np.testing.assert_allclose(found[:, values[1].argmax()], [9.1, 45.6], atol=0.015)


def test_netcdf_holds_every_quantity_and_the_times(tmp_path):
    maps = predicted("degrees", shape=(4, 3))
    maps["draws"] = xr.concat([maps["lower"], maps["upper"]], "draw")
    write_netcdf(maps, tmp_path / "a.nc")
    back = xr.load_dataset(tmp_path / "a.nc")
    assert back["time"].values[0] == np.datetime64("2019-12-31T23:00")
    assert back["NO2_x_exceedance"].attrs["long_name"] == "NO2/x: probability above 1"
    np.testing.assert_array_equal(back["NO2_x_width"], (maps["upper"] - maps["lower"])[0])
    np.testing.assert_array_equal(back["NO2_x_draws"], maps["draws"][:, 0])
    np.testing.assert_array_equal(back["lat"], maps["lat"])


def test_points_and_uneven_grids_are_refused(tmp_path, classical_fit):
    with pytest.raises(st.InputError, match="on a grid"):
        write_netcdf(classical_fit.predict(classical_fit.data.to_frame()[:2]), tmp_path / "a.nc")
    with pytest.raises(st.InputError, match="evenly"):
        write_geotiff(predicted("utm", shape=(4, 3)).isel(x=[0, 1, 3]), tmp_path / "a.tif")
    assert not list(tmp_path.iterdir())


def test_safe_names_are_distinct():
    names = ["../no2", "NO2", "NO₂", "2.5", "温度", "湿度"]
    assert list(safe_names(names).values()) == ["no2", "NO2_2", "NO2_3", "v2_5", "v", "v_2"]


@pytest.mark.parametrize(("crs", "unit", "easting"), [(32632, "km", 500), (32632, "m", 5e5), (2263, "ft", 984250)])
def test_the_false_origin_is_in_the_unit_of_the_axes(tmp_path, crs, unit, easting):
    x, y = np.array([1.0, 1.02, 1.01]) * easting, np.array([0.2, 0.21, 0.23]) * easting
    data = st.read_data(pd.DataFrame({f"x ({unit})": x, f"y ({unit})": y, "a": [1.0, 3, 2]}), crs=crs)
    model = st.LCM(["a"], [st.ProductSum(st.Exponential(easting), st.Exponential(5), k=(1, 0, 0))], [[[1.0]]])
    nodes = st.grid(data, shape=(4, 3))
    maps = st.krige(data, model, mean=0).predict(nodes)
    write_netcdf(maps, tmp_path / "a.nc")
    back = xr.load_dataset(tmp_path / "a.nc")
    assert back["crs"].attrs["false_easting"] == pytest.approx(easting)
    with rasterio.open(f"netcdf:{tmp_path / 'a.nc'}:a_mean") as raster:
        by_gdal = pyproj.Transformer.from_crs(raster.crs.to_wkt(), data.frame.crs, always_xy=True)
        np.testing.assert_allclose(by_gdal.transform(*raster.xy(2, 0)), nodes.xy[0], rtol=1e-6)
    del back["crs"].attrs["crs_wkt"]
    again = st.grid(data, shape=(4, 3), covariates={"a_mean": back})
    np.testing.assert_allclose(again.covariates["a_mean"], maps["mean"][0], atol=1e-3)

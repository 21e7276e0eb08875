"""Bilinear sampling reproduces a plane exactly, so every source is checked against the plane's formula."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

from bayes_stlcm.data.frame import Clock, Frame
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.gridded.rasters import sample_covariate

FRAME = Frame(crs="EPSG:32632", space_unit="m", clock=Clock("d", "2021-01-01T00:00:00", None, 1.0))
X, Y, T = np.linspace(500e3, 520e3, 5), np.linspace(5000e3, 5015e3, 4), np.array([2.0, 0.0])
LON, LAT = np.arange(8.55, 9.6, 0.1), np.arange(45.55, 44.8, -0.1)
FIELD = xr.DataArray(100 * LON + 30 * LAT[:, None], {"lat": LAT, "lon": LON})
NODE_LON, NODE_LAT = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(*np.meshgrid(X, Y))
EXPECTED = (100 * NODE_LON + 30 * NODE_LAT)[None]


def sample(source, frame=FRAME, x=X):
    return sample_covariate("height", source, frame, x, Y, T)


def write_tiff(path, values):
    corner = rasterio.Affine(0.1, 0, 8.5, 0, -0.1, 45.6)
    with rasterio.open(path, "w", "GTiff", LON.size, LAT.size, 1, "EPSG:4326", corner, "float64", -9999) as raster:
        raster.write(values, 1)
    return path


def test_files_and_arrays_agree_with_the_plane(tmp_path):
    FIELD.to_dataset(name="dem").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    planar = xr.DataArray(EXPECTED[0], {"y": Y, "x": X})
    turned = FIELD.assign_coords(lon=LON + 360).T
    for source in (write_tiff(tmp_path / "a.tif", FIELD.values), tmp_path / "a.nc", turned, planar, EXPECTED[0]):
        np.testing.assert_allclose(sample(source), EXPECTED, rtol=1e-10)
    np.testing.assert_array_equal(sample(7), np.full((1, 4, 5), 7.0))


def test_layers_follow_the_grid_times():
    days = xr.DataArray([1.0, 2.0, 3.0], {"time": pd.date_range("2021-01-01", periods=3)})
    np.testing.assert_allclose(sample(days * FIELD), np.concatenate([3 * EXPECTED, EXPECTED]))
    with pytest.raises(InputError, match="no layer for 2021-01-03"):
        sample(days[:2] * FIELD)


def test_no_value_outside_coverage(tmp_path):
    path = write_tiff(tmp_path / "a.tif", np.where(LON > 9.2, -9999, FIELD.values))
    for source in (path, FIELD.sel(lon=slice(None, 9.2))):
        values = sample(source)[0]
        np.testing.assert_array_equal(np.isnan(values), NODE_LON > 9.2)
        assert np.nanmin(values) > 2000
        with pytest.raises(InputError, match="no value on the grid"):
            sample(source, x=X + 2e5)


def test_refusals(tmp_path):
    (tmp_path / "a.vrt").write_text(
        '<VRTDataset rasterXSize="2" rasterYSize="2"><VRTRasterBand band="1"/></VRTDataset>'
    )
    for source, message in [
        (tmp_path / "a.vrt", "as a raster"),
        (tmp_path / "absent.tif", "no such file"),
        (np.zeros((5, 4)), r"\(ny, nx\) = \(4, 5\)"),
        (xr.Dataset({"a": FIELD, "b": FIELD}), "Name one 'height'"),
    ]:
        with pytest.raises(InputError, match=message):
            sample(source)
    with pytest.raises(InputError, match="--crs"):
        sample(FIELD, Frame())

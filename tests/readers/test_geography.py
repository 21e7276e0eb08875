"""Datums, units of length and CF attributes."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from bayes_stlcm.boundaries import Boundary
from bayes_stlcm.readers.gridded.grids import grid
from bayes_stlcm.readers.gridded.target_reader import read_targets
from bayes_stlcm.readers.reader import read_data, read_like
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

TABLE = pd.DataFrame({"lon": [139.1, 139.3, 139.6], "lat": [35.2, 35.6, 35.1], "time": 1, "a": [1.0, 3.0, 2.0]})


def cube(attrs=(), unit="km"):
    """A plane rising eastwards, on a grid of UTM zone 32 in ``unit``."""
    x, y = np.array([500.0, 510.0, 520.0]), np.array([5000.0, 5010.0])
    return xr.Dataset(
        {"a": (("y", "x"), np.tile(x - 500, (2, 1)), dict(attrs)), "crs": ((), 0, pyproj.CRS(32632).to_cf())},
        {"x": ("x", x, {"units": unit}), "y": ("y", y, {"units": unit})},
    )


def test_another_datum():
    true = np.column_stack(pyproj.Transformer.from_crs(4301, 32654, always_xy=True).transform(TABLE.lon, TABLE.lat))
    plane = read_data(TABLE, crs=32654)
    data = read_data(TABLE, crs=4301)
    for found in (read_like(data, plane), read_data(TABLE.assign(Datum="Tokyo"), crs=32654)):
        np.testing.assert_allclose(found.xy, true, atol=0.1)
    np.testing.assert_allclose(data.to_frame()[["lon", "lat"]], TABLE[["lon", "lat"]], atol=1e-7)
    np.testing.assert_allclose(read_targets(TABLE, data).xy, data.xy)


def test_feet():
    table = TABLE.rename(columns={"lon": "x", "lat": "y"})
    assert [read_data(table, crs=crs).frame.space_unit for crs in (2263, 2222)] == ["us-ft", "ft"]


@pytest.mark.parametrize("unit", ["km", "kilometers"])
def test_netcdf_in_kilometres(unit):
    data = read_data(cube(unit=unit))
    lon, lat = pyproj.Transformer.from_crs(data.frame.crs, 4326, always_xy=True).transform(*data.xy[0])
    assert (data.frame.space_unit, lon, lat) == ("km", pytest.approx(9), pytest.approx(45.1535, abs=1e-3))
    metres = read_data(pd.DataFrame({"x": [502e3, 518e3], "y": [5002e3, 5008e3], "b": [1, 2]}), crs=32632)
    nodes = grid(metres, shape=(3, 2), covariates={"a": cube(unit=unit)})
    np.testing.assert_allclose(nodes.covariates["a"][0, 0], nodes.x / 1e3 - 500)


def test_valid_range(tmp_path):
    packed = cube({"valid_range": np.array([1, 40], "i2")})
    packed.to_netcdf(
        tmp_path / "a.nc", engine="h5netcdf", encoding={"a": {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}}
    )
    for source in (cube({"valid_min": 5.0}), cube({"valid_range": [10, 20]}), tmp_path / "a.nc"):
        with pytest.warns(DataWarning, match="2 values outside its valid range"):
            assert read_data(source).values.tolist() == [10, 10, 20, 20]


def test_cf_flags():
    flags = (("y", "x"), [[1, 1, 4], [1, 1, 1]], {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"})
    with pytest.warns(DataWarning, match="dropped 1 value flagged"):
        assert read_data(cube({"ancillary_variables": "check"}).assign(check=flags)).values.sum() == 40


@pytest.mark.parametrize("west", [179, -181])
def test_a_boundary_past_the_date_line(west):
    crs = "+proj=aeqd +lon_0=180 +lat_0=-17.5 +datum=WGS84 +units=km"
    ring = [[west, -18], [west + 2, -18], [west + 2, -17], [west, -17]]
    inside = Boundary.read({"type": "Polygon", "coordinates": [ring]}, crs).contains(
        np.array([[-150, 0], [-50, 0], [50, 0], [150, 0]])
    )
    assert inside.tolist() == [False, True, True, False]

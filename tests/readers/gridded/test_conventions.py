"""Rasters by the CF conventions. A cell holds a function of its true place or time, so a wrong one shows."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

from bayes_stlcm.data.frame import Clock, Frame, local_crs
from bayes_stlcm.errors import InputError, InputWarning
from bayes_stlcm.readers.gridded.fields import opened
from bayes_stlcm.readers.gridded.rasters import values_at

pytestmark = pytest.mark.filterwarnings("error")

LON, LAT = np.array([9.2, 9.9, 10.4]), np.array([50.1, 50.8, 50.4])
HOURS = Clock("h", "2021-01-01T00:00:00", None, 1.0)
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [30.0, 60.0],
    "latitude_of_projection_origin": 52.0,
    "longitude_of_central_meridian": 12.0,
    "earth_radius": 6370000.0,
    "false_easting": 400.0,
    "false_northing": 300.0,
}
PROJECTION = pyproj.Proj("+proj=lcc +lat_0=52 +lon_0=12 +lat_1=30 +lat_2=60 +R=6370000 +x_0=4e5 +y_0=3e5 +units=km")
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


def surface(lon, lat):
    return lon + 10 * lat


@pytest.fixture
def sampled(tmp_path):
    def sample(source, t=(0.0,), lon=LON, lat=LAT):
        if isinstance(source, xr.Dataset):
            source.to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
            source = tmp_path / "c.nc"
        frame = Frame("lon", "lat", geographic=True, crs=local_crs(lon, lat), space_unit="km", clock=HOURS)
        with opened("c", source, frame) as field:
            return values_at(field, frame, frame.project(lon, lat), np.array(t, dtype=float))

    return sample


def in_place(values, within=2e-3):
    np.testing.assert_allclose(values[0], surface(LON, LAT), atol=within, rtol=0)


def projected(degrees=True, mapping=LAMBERT, unit="km"):
    x, y = np.arange(0.0, 600, 12), np.arange(500.0, -100, -12)
    lon, lat = PROJECTION(*np.meshgrid(x, y), inverse=True)
    dataset = xr.Dataset(
        {"field": (("y", "x"), surface(lon, lat))}, {"x": ("x", x, {"units": unit}), "y": ("y", y, {"units": unit})}
    )
    if mapping:
        dataset["field"].attrs["grid_mapping"] = "map"
        dataset["map"] = (), 0, mapping
    if degrees:
        dataset["a"] = ("y", "x"), lon, {"units": "degrees_east"}
        dataset["b"] = ("x", "y"), lat.T, {"standard_name": "latitude"}
    return dataset


def test_a_false_origin_is_in_the_unit_of_the_axes(sampled):
    in_place(sampled(projected(degrees=False)))


@pytest.mark.parametrize("named", ["map", "map: x y other: a b", "other: b a map: y x"])
def test_the_mapping_is_the_variables_own(named, sampled):
    dataset = xr.Dataset({"other": ((), 0, LAMBERT | {"false_easting": 0.0})}).merge(projected(degrees=False))
    dataset["field"].attrs["grid_mapping"] = named
    in_place(sampled(dataset))
    dataset["field"].attrs = {}
    with pytest.raises(InputError, match="which of the grid mappings other, map"):
        sampled(dataset)


@pytest.mark.parametrize(
    "dataset",
    [
        projected(mapping=None),
        projected(mapping=None).drop_vars(["x", "y"]),
        projected(mapping=None).drop_vars(["x", "y"]).expand_dims("Time"),
        projected(mapping={"grid_mapping_name": "lambert_conformal_conic"}),
        projected(mapping={"grid_mapping_name": "latitude_longitude"}),
        projected(mapping={name: value for name, value in LAMBERT.items() if name != "earth_radius"}),
        projected(unit="100 m"),
    ],
)
def test_the_cells_own_degrees_stand_in_for_a_mapping(dataset, sampled):
    in_place(sampled(dataset))
    assert np.isnan(sampled(dataset, lon=np.array([30.0, 10.0]), lat=np.array([50.0, 58.0]))).all()
    assert np.isnan(sampled(dataset, lon=LON - 180, lat=-LAT)).all()


def test_a_mapping_is_checked_against_the_cells_degrees(sampled):
    with pytest.warns(InputWarning, match="disagrees with the longitudes and latitudes"):
        in_place(sampled(projected(mapping=LAMBERT | {"false_easting": 400e3})))
    rounded = projected()
    in_place(sampled(rounded.assign(a=rounded["a"].round(2), b=rounded["b"].round(2))))


@pytest.mark.parametrize(
    ("dataset", "reason"),
    [
        (projected(False, None), "system that is not stated"),
        (projected(False, None, unit=""), "system that is not stated"),
        (projected(False, {"grid_mapping_name": "mine"}), "not understood"),
        (projected(False, {"grid_mapping_name": "latitude_longitude"}), "axes are in km"),
        (projected(False, unit="100 m"), "no known length"),
    ],
)
def test_a_position_is_not_guessed(dataset, reason, sampled):
    with pytest.raises(InputError, match=f"cannot be placed.*{reason}"):
        sampled(dataset)


def test_a_projected_grid_with_no_system_is_not_taken_for_degrees(sampled, tmp_path):
    corner = rasterio.Affine(100, 0, -500, 0, -100, 500)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 10, 10, 1, None, corner, "float64") as raster:
        raster.write(np.ones((10, 10)), 1)
    with pytest.raises(InputError, match="cannot be placed"):
        sampled(tmp_path / "a.tif")


def test_a_rotated_pole(sampled):
    x, y = np.arange(-8, -2, 0.11), np.arange(-3, 3, 0.11)
    turn = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
    lon, lat = pyproj.Transformer.from_crs(turn, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    axes = {
        "rlon": ("rlon", x, {"standard_name": "grid_longitude", "units": "degrees"}),
        "rlat": ("rlat", y, {"standard_name": "grid_latitude", "units": "degrees"}),
    }
    field = ("rlat", "rlon"), surface(lon, lat), {"grid_mapping": "pole"}
    dataset = xr.Dataset({"c": field, "pole": ((), 0, ROTATED)}, axes)
    in_place(sampled(dataset))
    in_place(sampled(dataset.assign_coords(lon=(field[0], lon), lat=(field[0], lat))))
    with pytest.raises(InputError, match="rotated pole"):
        sampled(dataset.drop_vars("pole"))


def test_a_geostationary_view_in_radians(sampled):
    height = 35785831.0
    x, y = np.arange(0.015, 0.025, 2e-4), np.arange(0.12, 0.135, 2e-4)
    lon, lat = pyproj.Proj(f"+proj=geos +h={height} +sweep=y")(*np.meshgrid(height * x, height * y), inverse=True)
    view = {"grid_mapping_name": "geostationary", "perspective_point_height": height, "sweep_angle_axis": "y"}
    axes = {"x": ("x", x, {"units": "rad"}), "y": ("y", y, {"units": "rad"})}
    in_place(sampled(xr.Dataset({"c": (("y", "x"), surface(lon, lat)), "view": ((), 0, view)}, axes)), 0.01)


@pytest.mark.parametrize(
    ("axis", "lon"), [([358.0, 359, 0, 1], [-1.5, -0.5, 0.5]), ([178, 179, -180, -179], [178.5, 179.5, -179.5])]
)
def test_longitudes_that_start_again(axis, lon, sampled):
    dataset = xr.Dataset({"c": (("lat", "lon"), np.tile(np.arange(4.0), (2, 1)))}, {"lat": [49.0, 52], "lon": axis})
    np.testing.assert_allclose(sampled(dataset, lon=np.array(lon))[0], [0.5, 1.5, 2.5], atol=1e-6)


def over_time(hours, dims, **coords):
    """Each cell holds the hours from the start of 2021 to the time for which it is valid."""
    values = np.multiply.outer(np.array(hours, dtype=float), np.ones((2, 2)))
    return xr.Dataset({"c": ((*dims, "lat", "lon"), values)}, {"lat": [49.0, 52], "lon": [8.0, 12], **coords})


SINCE = {"units": "hours since 2021-01-01"}
RUN = SINCE | {"standard_name": "forecast_reference_time"}
LEAD = {"standard_name": "forecast_period", "units": "minutes"}
FORECASTS = {
    "leads of one run": over_time([2, 3, 4], ["step"], time=((), 2, RUN), step=("step", [0, 60, 120], LEAD)),
    "one lead of each run": over_time([2, 3, 4], ["time"], time=("time", [0, 1, 2], RUN), step=((), 120, LEAD)),
    "runs and leads": over_time([[1, 3], [2, 4]], ["p", "r"], r=("r", [0, 2], RUN), p=("p", [60, 120], LEAD)),
    "no standard names": over_time(
        [[2], [3], [4]], ["time", "lead"], time=("time", [0, 1, 2], SINCE), lead=("lead", [2], {"units": "h"})
    ),
    "a valid time": over_time(
        [2, 3, 4], ["time"], time=("time", [0, 1, 2], RUN), valid_time=("time", [2, 3, 4], SINCE)
    ),
    "a time that includes the lead": over_time(
        [2, 3, 4], ["time"], time=("time", [2, 3, 4], SINCE | {"standard_name": "time"}), step=((), 120, LEAD)
    ),
    "a named day": over_time(
        [2, 3, 4], ["time"], time=("time", [26, 27, 28], {"units": "hours", "long_name": "FORECAST time from 20201231"})
    ),
    "a zone": over_time([2, 3, 4], ["t"], t=("t", [0, 1, 2], {"units": "hours since 2020-12-31 20:00:00 -6:00"})),
    # Reanalyses count from the Julian year 1, and 1 January 1948 is their hour 17,067,072.
    "the year 1": over_time(
        [2, 3, 4], ["t"], t=("t", 17067072.0 + 24 * 26664 + np.arange(2, 5), {"units": "hours since 1-1-1 00:00:0.0"})
    ),
    "no leap years": over_time(
        [2, 3, 4], ["t"], t=("t", 8760 + np.arange(2, 5), {"units": "hours since 2020-01-01", "calendar": "noleap"})
    ),
}


@pytest.mark.parametrize("kind", FORECASTS)
def test_a_layer_stands_at_its_valid_time(kind, sampled):
    np.testing.assert_allclose(sampled(FORECASTS[kind], [4, 2, 3])[:, 0], [4, 2, 3])


@pytest.mark.parametrize("kind", list(FORECASTS)[:8])
def test_also_once_xarray_has_decoded_it(kind, sampled):
    array = xr.decode_cf(FORECASTS[kind], decode_timedelta=True)["c"]
    np.testing.assert_allclose(sampled(array, [4, 2, 3])[:, 0], [4, 2, 3])


def test_the_bounds_of_a_lead_time(sampled):
    dataset = over_time([0, 3], ["step"], time=((), 0, RUN), step=("step", [180, 360], LEAD | {"bounds": "edges"}))
    dataset["edges"] = ("step", "two"), [[0, 180], [180, 360]]
    np.testing.assert_allclose(sampled(dataset, [0, 2, 3, 5])[:, 0], [0, 0, 3, 3])


@pytest.mark.parametrize(
    ("dataset", "message"),
    [
        (over_time([[0, 1], [1, 2]], ["p", "r"], r=("r", [0, 1], RUN), p=("p", [0, 60], LEAD)), "overlap"),
        (over_time([0, 1], ["time"], time=("time", [0, 1], SINCE), step=((), 60, LEAD)), "whether time includes it"),
        (
            over_time([0, 1], ["time"], time=("time", [0, 1], SINCE | {"calendar": "360_day"})),
            "^time is on the 360_day",
        ),
    ],
)
def test_a_time_is_not_guessed(dataset, message, sampled):
    with pytest.raises(InputError, match=message):
        sampled(dataset)


def holed(fill, dtype):
    values = np.full((4, 4), 70, dtype=dtype)
    values[1, 1] = fill
    dataset = xr.Dataset({"c": (("lat", "lon"), values)}, {"lat": np.arange(49.0, 53), "lon": np.arange(8.0, 12)})
    dataset["c"].encoding["_FillValue"] = None
    return dataset


@pytest.mark.parametrize(("fill", "dtype"), [(9.969209968386869e36, "f4"), (-32767, "i2"), (65535, "u2")])
@pytest.mark.parametrize("scale", [1, 0.1])
def test_the_default_fill_value_is_no_value(fill, dtype, scale, sampled):
    dataset = holed(fill, dtype)
    dataset["c"].attrs = {"scale_factor": scale} if scale != 1 else {}
    np.testing.assert_allclose(sampled(dataset)[0], [np.nan, 70 * scale, 70 * scale], rtol=1e-6)


def test_an_undeclared_code_is_no_value(sampled):
    with pytest.warns(InputWarning, match="holds -9999"):
        np.testing.assert_allclose(sampled(holed(-9999, "f4"))[0], [np.nan, 70, 70])


def test_an_error_of_the_package_is_not_put_down_to_the_file(tmp_path):
    holed(70, "f4").to_netcdf(tmp_path / "c.nc", engine="h5netcdf")
    with pytest.raises(ZeroDivisionError), opened("c", tmp_path / "c.nc", Frame()):
        raise ZeroDivisionError


def test_months_since_are_calendar_months(sampled):
    dataset = over_time([11, 12, 13], ["t"], t=("t", [11.5, 12.5, 13.5], {"units": "months since 2020-01-01"}))
    hours = (pd.to_datetime(["2020-12-31", "2021-01-01", "2021-02-28"]) - pd.Timestamp("2021")) / pd.Timedelta("1h")
    np.testing.assert_allclose(sampled(dataset, hours)[:, 0], [11, 12, 13])


def test_bare_axes_that_fit_the_globe_are_warned_of(sampled):
    x, y = np.arange(20.0), np.arange(60.0)
    with pytest.warns(InputWarning, match="were taken as longitude and latitude"):
        in_place(sampled(xr.DataArray(surface(x, y[:, None]), {"y": y, "x": x})))

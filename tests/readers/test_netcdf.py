"""Station files in each of CF's representations, and with the attributes that they may carry."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

NAMES, LON, LAT = ["Alm", "Berg", "Dorf"], np.array([9.125, 9.5, 9.75]), np.array([45.5, 45.25, 45.75])
DAYS = pd.date_range("2021-03-01", periods=4)
VALUES = np.array([[3.5, 1, 4, 1.5], [5, 9, 2, 6], [5.5, 3, 5, 8]])
SINCE = {"units": "days since 2021-03-01"}
DEGREES = {"grid_mapping_name": "latitude_longitude"}


def stations(attrs=(), time=SINCE, counts=range(4), **further):
    """Nothing but the attributes says what each variable is."""
    coords = {
        "label": ("n", NAMES, {"cf_role": "timeseries_id"}),
        "e": ("n", LON, {"units": "degrees_east"}),
        "g": ("n", LAT, {"units": "degree_N"}),
        "when": ("when", list(counts), time),
    }
    return xr.Dataset({"rain": (("n", "when"), VALUES, dict(attrs)), **further}, coords)


def ragged(tie, spare):
    """All observations along one dimension, with room for ``spare`` more."""
    dataset = stations().drop_dims("when")
    dataset["rain"] = "obs", np.append(VALUES, [9.969209968386869e36] * spare)
    dataset["when"] = "obs", np.append(np.tile(range(4), 3), [-2147483647] * spare).astype("i4"), SINCE
    if tie == "counts":
        return dataset.assign(size=("n", [4, 4, 4], {"sample_dimension": "obs"}))
    index = np.append(np.repeat(range(3), 4), [-2147483647] * spare).astype("i4")
    return dataset.assign(which=("obs", index, {"instance_dimension": "n"}))


def mapped(mapping, **further):
    return stations({"grid_mapping": "m"}, m=((), 0, mapping), **further)


def in_kilometres(false_easting):
    """UTM zone 32 by its parameters, beside the degrees."""
    x, y = np.divide(pyproj.Transformer.from_crs(4326, 32632, always_xy=True).transform(LON, LAT), 1e3)
    mapping = {name: value for name, value in pyproj.CRS(32632).to_cf().items() if name != "crs_wkt"}
    return mapped(mapping | {"false_easting": false_easting}, x=("n", x, {"units": "km"}), y=("n", y, {"units": "km"}))


def rotated():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    turn = "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"
    x, y = pyproj.Transformer.from_crs(4326, turn, always_xy=True).transform(LON, LAT)
    axes = {"rlon": ("n", x, {"standard_name": "grid_longitude"}), "rlat": ("n", y, {"standard_name": "grid_latitude"})}
    return mapped({"grid_mapping_name": "rotated_latitude_longitude", **pole}, **axes)


LEAD = {"standard_name": "forecast_period", "units": "hours"}
FILES = {
    "plain": stations(),
    "time first": stations().transpose(),
    "a bare mapping": mapped(DEGREES),
    "an ellipsoid": mapped(DEGREES | {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}),
    "a sphere": mapped(DEGREES | {"earth_radius": np.float32(6371229)}),
    "a named datum": mapped(DEGREES | {"horizontal_datum_name": "World Geodetic System 1984"}),
    "a mapping as text": mapped({"epsg_code": "EPSG:4326"}),
    "a mapping with a dimension": stations({"grid_mapping": "m"}, m=("one", [0], DEGREES)),
    "a mapping that is not known": mapped({"grid_mapping_name": "healpix"}),
    "a false origin in km": in_kilometres(500.0).drop_vars(["e", "g"]),
    "a checked mapping": in_kilometres(500.0),
    "a rotated pole": rotated(),
    "a rotated pole alone": rotated().drop_vars(["e", "g"]),
    "several missing values": stations({"missing_value": [-1.0, -2.0]}),
    "a valid range": stations({"valid_range": [0.0, 10.0], "actual_range": [1.0, 9.0], "cell_methods": "when: sum"}),
    "bounds": stations(time=SINCE | {"bounds": "b"}, b=(("when", "two"), np.arange(4)[:, None] + [0, 1])),
    "no leap years": stations(time={"units": "days since 2020-03-01", "calendar": "365_day"}, counts=range(365, 369)),
    "an early origin": stations(time={"units": "days since 0001-01-01"}, counts=range(737851, 737855)),
    "a scalar that is no date": stations(made=((), 1e30, {"units": "days since launch"})),
    "a forecast": stations(time=LEAD, counts=[24, 48, 72, 96]).assign_coords(
        time=((), -1, SINCE | {"standard_name": "forecast_reference_time"})
    ),
    "contiguous": ragged("counts", 0),
    "contiguous, with room": ragged("counts", 2),
    "indexed, with room": ragged("index", 2),
}


def check(data):
    table = data.to_frame().sort_values(["station", data.frame.time])
    assert (data.variables, list(table["station"])) == (("rain",), list(np.repeat(NAMES, 4)))
    assert (list(table[data.frame.time]), list(table["value"])) == (list(DAYS) * 3, list(VALUES.ravel()))
    found = pyproj.Transformer.from_crs(data.frame.crs, 4326, always_xy=True).transform(*data.xy.T)
    np.testing.assert_allclose(np.array(found)[:, np.argsort(data.stations)], [LON, LAT], atol=1e-6)


def saved(dataset, path, engine="h5netcdf"):
    dataset.to_netcdf(path, engine=engine, encoding={name: {"_FillValue": None} for name in dataset.variables})
    return path


@pytest.mark.parametrize("kind", FILES)
def test_a_standard_file_is_read(kind, tmp_path):
    path = saved(FILES[kind], tmp_path / "a.nc")
    check(st.read_data(path))
    check(st.read_data(path, layout=st.find_layout(path)))


def test_a_classic_file_for_each_station(tmp_path):
    for i in range(3):
        saved(stations().isel(n=i), tmp_path / f"{i}.nc", "scipy")
    check(st.read_data(tmp_path))


def test_a_wrong_mapping_gives_way_to_the_files_degrees():
    with pytest.warns(DataWarning, match="puts the stations elsewhere"):
        check(st.read_data(in_kilometres(500e3)))


def test_values_that_were_never_written_are_missing(tmp_path):
    dataset = stations()
    dataset["rain"] = dataset["rain"].where(dataset["rain"] != 9, 9.969209968386869e36).astype("f4")
    assert sorted(st.read_data(saved(dataset, tmp_path / "a.nc")).values) == sorted(VALUES[VALUES != 9])


def test_a_model_calendar_is_refused_by_name(tmp_path):
    with pytest.raises(st.InputError, match="^when is on the 360_day calendar"):
        st.read_data(saved(stations(time=SINCE | {"calendar": "360_day"}), tmp_path / "a.nc"))


def test_a_librarys_error_is_called_that(tmp_path, monkeypatch):
    def fail(*_, **__):
        raise TypeError("a fault of its own")

    monkeypatch.setattr(xr, "open_dataset", fail)
    with pytest.raises(st.InputError, match="the library for that format failed .TypeError: a fault") as caught:
        st.read_data(saved(stations(), tmp_path / "a.nc"))
    assert "damaged" not in str(caught.value)

"""Layouts and formats: each must give the same observations as the arrays they were written from."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.options import OPTIONS
from bayes_stlcm.readers.reader import read_data, read_like
from bayes_stlcm.readers.sources import loading
from bayes_stlcm.readers.sources.geoeas import write_geoeas
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

NAMES = ["Città Studi", "Müllheim", "Verziere", "Zavattari"]
X, Y = np.array([1000.5, 2500.25, 4000.0, 5200.75]), np.array([300.5, 2100.0, 900.25, 3300.0])
HEIGHT = np.array([122.0, 1340.0, 119.0, 87.0])
DAYS = pd.date_range("2021-03-09", periods=6)
VALUES = np.round(np.random.default_rng(0).uniform(5, 1500, (2, 4, 6)), 2)
VALUES[0, 1, 2] = np.nan
WIDE = pd.DataFrame(
    [(NAMES[s], X[s], Y[s], HEIGHT[s], DAYS[d], *VALUES[:, s, d]) for s in range(4) for d in range(6)],
    columns=["station", "x", "y", "altitude", "date", "no2", "pm10"],
)
LONG = WIDE.melt(id_vars=list(WIDE.columns[:5]))
STATIONS = pd.DataFrame({"code": NAMES, "x": X, "y": Y, "altitude": HEIGHT})
DATASET = xr.Dataset(
    {name: (("station", "time"), VALUES[a], {"units": "ug m-3"}) for a, name in enumerate(["no2", "pm10"])},
    {"station": NAMES, "time": DAYS, "x": ("station", X), "y": ("station", Y), "altitude": ("station", HEIGHT)},
)


def check(data, count=2):
    variable, site, t = np.nonzero(np.isfinite(VALUES[:count]))
    assert [name.lower() for name in data.variables] == ["no2", "pm10"][:count]
    np.testing.assert_array_equal(data.xy, np.column_stack([X, Y]))
    np.testing.assert_array_equal([data.variable, data.site, data.t], [variable, site, t])
    np.testing.assert_array_equal(data.values, VALUES[variable, site, t])
    np.testing.assert_array_equal(list(data.covariates.values()), [HEIGHT[site]])
    clock = data.frame.clock
    assert (clock.unit, clock.origin, clock.step) == ("d", "2021-03-09T00:00:00", 1)


def csv(table=WIDE, **style):
    return table.to_csv(index=False, lineterminator="\n", **style)


@pytest.mark.parametrize(
    "source",
    [
        WIDE,
        LONG,
        WIDE.sample(frac=1, random_state=1),
        LONG.sample(frac=1, random_state=2).rename(columns={"variable": "Pollutant", "value": "Concentration"}),
        LONG.rename(columns={"variable": "name"}),
        WIDE.drop(columns="station"),
        WIDE.set_index(["station", "date"]),
        WIDE.set_index("date").rename_axis(None),
        WIDE.convert_dtypes().astype({"station": "category"}),
        WIDE.assign(year=2021, month=3, day=WIDE["date"].dt.day).drop(columns="date"),
        WIDE.assign(year=2021, doy=WIDE["date"].dt.day_of_year).drop(columns="date"),
        WIDE.assign(t=WIDE["date"].dt.day, No=range(24), kind="urban"),
        DATASET,
        DATASET.to_dataarray(),
        DATASET.transpose(),
    ],
)
def test_objects(source):
    check(read_data(source))


def test_numeric_flags_are_no_variable_and_are_warned_of():
    with pytest.warns(DataWarning, match="unknown flag .no2_flag is 0, 1, 2, 3, 4"):
        check(read_data(WIDE.assign(no2_flag=np.arange(24) % 5)))


@pytest.mark.parametrize(
    "raw",
    [
        csv().encode(),
        gzip.compress(csv().encode()),
        csv().encode("utf-8-sig"),
        csv().encode("utf-16"),
        csv().encode("utf-16-be"),
        csv().replace("\n", "\r\n").encode("cp1252"),
        csv().replace("\n", "\r").encode(),
        csv().replace("à", "a\u0300").replace(" ", "\xa0", 1).encode(),
        csv().encode().replace("à".encode(), b"\xe0", 1),
        csv(sep=";", decimal=",", date_format="%d.%m.%Y").encode(),
        csv(sep=",", decimal=",", date_format="%m/%d/%y").encode(),
        csv(sep="\t", date_format="%A, %B %d, %Y", na_rep="NA").encode(),
        csv(sep=" ", date_format="%Y%m%d", na_rep="nan").encode(),
        ("sep=|\n" + csv(sep="|", date_format="%d-%b-%y")).encode(),
        csv(WIDE.assign(pm10=WIDE["pm10"].map("{:,.2f}".format))).encode(),
        csv(WIDE.assign(date=WIDE["date"].dt.day + 44255)).encode(),
        csv(WIDE.rename(columns=str.upper)).replace(",", " , ").encode(),
        ("Air quality, final\nDate:,2021-04-01\n,,,\n\n" + csv() + "\n\nSource: agency\n").encode(),
        ('# 5" of rain\n' + csv().replace("\n", "\n\n") + "Total,9,9,9,,,\n").encode(),
        (csv(WIDE[:9]) + csv(WIDE[9:])).encode(),
        WIDE.to_csv().encode(),
        WIDE.to_csv(index_label=False).encode(),
    ],
    ids=lambda raw: str(len(raw)),
)
def test_text_files(raw, tmp_path):
    (tmp_path / "data.csv").write_bytes(raw)
    data = read_data(tmp_path / "data.csv")
    check(data)
    assert data.stations == tuple(NAMES)


def test_binary_formats(tmp_path):
    WIDE.to_parquet(tmp_path / "a")
    DATASET.to_netcdf(tmp_path / "b", engine="h5netcdf")
    DATASET.to_netcdf(tmp_path / "c", engine="scipy")
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        STATIONS.to_excel(book, sheet_name="Stations", index=False)
        WIDE.drop(columns=["x", "y", "altitude"]).to_excel(book, sheet_name="Data", index=False, startrow=2)
    for name in "abc":
        check(read_data(tmp_path / name))
    assert read_data(tmp_path / "b").units == {"no2": "ug m-3", "pm10": "ug m-3"}
    check(read_data(tmp_path / "d.xlsx", stations=tmp_path / "d.xlsx"))
    with pytest.raises(InputError, match="no sheet 'June'.*Stations, Data"):
        read_data(tmp_path / "d.xlsx", sheet="June")
    for name in ["a", "b", "c", "d.xlsx"]:
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:300])
        with pytest.raises(InputError, match="Cannot read"):
            read_data(tmp_path / name)


def test_gslib(tmp_path):
    write_geoeas(WIDE.assign(date=WIDE["date"].dt.strftime("%Y%m%d")), tmp_path / "data.dat", "Air")
    with pytest.warns(DataWarning, match="-999"):
        check(read_data(tmp_path / "data.dat"))


def test_ragged_netcdf():
    ragged = xr.Dataset(
        {
            "count": ("s", [6] * 4, {"sample_dimension": "obs"}),
            "label": ("s", NAMES, {"cf_role": "timeseries_id"}),
            "e": ("s", X, {"standard_name": "projection_x_coordinate"}),
            "n": ("s", Y, {"standard_name": "projection_y_coordinate"}),
            "altitude": ("s", HEIGHT),
            **{name: ("obs", WIDE[name].to_numpy()) for name in ("date", "no2", "pm10")},
        }
    )
    check(read_data(ragged))


def test_geodataframe():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(WIDE["x"], WIDE["y"])
    table = geopandas.GeoDataFrame(WIDE.drop(columns=["x", "y"]), geometry=points, crs=32632)
    data = read_data(table)
    check(data)
    assert (data.frame.crs, data.frame.space_unit) == ("EPSG:32632", "m")
    assert read_data(table.to_crs(4326)).frame.geographic


def test_column_per_station_or_time(tmp_path):
    pivot = WIDE.pivot(index="date", columns="station", values="no2")
    check(read_data(pivot, stations=STATIONS, variable_name="no2"), 1)
    check(read_data(LONG.pivot(index=["date", "variable"], columns="station", values="value"), stations=STATIONS))
    by_time = WIDE.pivot(index=["station", "x", "y", "altitude"], columns="date", values="no2")
    check(read_data(by_time, variables="no2"), 1)
    head, body = pivot.to_csv(lineterminator="\n").split("\n", 1)
    (tmp_path / "a.csv").write_text(f"{head}\n{STATIONS.T[1:].to_csv(header=False)}{body}", encoding="utf-8")
    check(read_data(tmp_path / "a.csv", variable_name="no2"), 1)


def test_station_file(tmp_path):
    (tmp_path / "s.csv").write_text(csv(STATIONS.assign(code=["01", "02", "03", "04"]), sep=";", decimal=","))
    values = WIDE[["date", "no2", "pm10"]].assign(station=np.repeat([1, 2, 3, 4], 6))
    check(read_data(values, stations=tmp_path / "s.csv"))
    with pytest.warns(DataWarning, match="without coordinates.*station 9"):
        check(read_data(pd.concat([values, values[:1].assign(station=9)]), stations=tmp_path / "s.csv"))
    with pytest.raises(InputError, match="Verziere more than one place"):
        read_data(WIDE.drop(columns=["x", "y"]), stations=pd.concat([STATIONS, STATIONS[2:3].assign(x=7)]))
    with pytest.raises(InputError, match="None of the stations"):
        read_data(values, stations=STATIONS)


def test_named_columns_variables_and_units():
    table = WIDE.set_axis(["who", "e", "n", "altitude", "when", "NO2 (µg/m3)", "PM10 [ppb]"], axis=1)
    data = read_data(table, station="WHO", x="e", y="n", time="when")
    check(data)
    assert data.units == {"NO2": "µg/m3", "PM10": "ppb"}
    assert read_data(data) is data
    with pytest.warns(DataWarning, match="censored.* had no effect"):
        assert read_data(data, censored="half") is data
    assert read_data(data, variables=["pm10", "no2"]).variables == ("PM10", "NO2")
    assert read_data(LONG, variables="PM10,no2").variables == ("pm10", "no2")
    with pytest.raises(InputError, match="--variables names 'o3'.*no2, pm10"):
        read_data(WIDE, variables=["o3"])


@pytest.mark.parametrize("table", [WIDE, LONG])
def test_covariates_may_vary_or_be_coordinates(table):
    data = read_data(table, covariates=["PM10", "X"])
    check_at = data.site, data.t.astype(int)
    assert data.variables == ("no2",)
    np.testing.assert_array_equal(data.covariates["pm10"], VALUES[1][check_at])
    np.testing.assert_array_equal(data.covariates["x"], X[data.site])


def test_attributes_need_repeated_visits():
    table = WIDE.rename(columns={"altitude": "traffic"})
    assert list(read_data(table).covariates) == ["traffic"]
    one_time = read_data(WIDE[WIDE["date"] == DAYS[0]])
    assert (one_time.variables, list(one_time.covariates)) == (("no2", "pm10"), ["altitude"])
    assert len(read_data(WIDE[:6])) == 12
    assert len(read_data(WIDE[:1])) == 2


def test_scattered_values_of_moving_sensors():
    rng = np.random.default_rng(1)
    n = 20_000
    table = pd.DataFrame({"sensor": rng.integers(0, 9, n), "lon": rng.uniform(9, 10, n), "lat": rng.uniform(45, 46, n)})
    table["time"] = pd.Timestamp("2021-06-01") + pd.to_timedelta(rng.integers(0, 30 * 86400, n), unit="s")
    data = read_data(table.assign(no2=rng.normal(size=n)))
    assert (len(data), len(data.xy), len(set(data.stations)), data.frame.clock.step) == (n, n, n, None)
    assert sorted(data.to_frame()["time"]) == sorted(table["time"])


def test_read_like_keeps_frame_and_order():
    data = read_data(WIDE, variables=["pm10", "no2"])
    test = read_like(pd.DataFrame({"station": "verziere", "date": ["2021-03-20", "2021-03-22"], "NO2": 7}), data)
    assert (test.frame, test.variables) == (data.frame, ("pm10", "no2"))
    np.testing.assert_array_equal([test.variable, test.t, test.values], [[1, 1], [11, 13], [7, 7]])
    np.testing.assert_array_equal([*test.xy[0], *test.covariates["altitude"]], [X[2], Y[2], 119, 119])
    later = read_like(read_data(LONG[LONG["date"] > DAYS[2]]), data)
    assert set(later.t) == {3, 4, 5}
    assert later.values[0] == VALUES[1, 0, 3]
    assert read_like(WIDE.assign(date=WIDE["date"] + pd.Timedelta("8h")), data).frame.clock.step is None


def test_limits(tmp_path, monkeypatch):
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 101))).add_prefix("v")
    with pytest.raises(InputError, match="limit is 100"):
        read_data(WIDE.join(many))
    monkeypatch.setattr(loading, "MAX_FILE_BYTES", 1000)
    for raw in (b"0" * 2000, gzip.compress(b"0" * 2000)):
        (tmp_path / "big").write_bytes(raw)
        with pytest.raises(InputError, match="the limit"):
            read_data(tmp_path / "big")


@pytest.mark.parametrize(
    "option",
    [{"crs": "nowhere"}, {"timezone": "Mars/Base"}, {"encoding": "x"}, {"censored": "zero"}, {"separator": "ab"}],
)
def test_bad_options_name_their_flag(option):
    with pytest.raises(InputError, match=f"--{next(iter(option))}"):
        read_data(WIDE, **option)


def test_the_manual_lists_every_flag(request):
    page = (request.config.rootpath / "docs" / "data.md").read_text(encoding="utf-8")
    assert [name for name in OPTIONS if f"`--{name.replace('_', '-')}" not in page] == []


def test_real_files(shared_data):
    germany = read_data(shared_data / "germany_pm10_2005.csv.gz")
    assert (germany.variables, list(germany.covariates), len(germany)) == (("pm10",), ["altitude"], 23_230)
    noaa = read_data(shared_data / "noaa_daily_1993.csv.gz")
    assert [np.unique(noaa.site[noaa.variable == a]).size for a in range(3)] == [98, 133, 133]
    veneto = read_data(shared_data / "veneto_weekly.csv.gz")
    assert (veneto.lattice.shape, len(veneto), veneto.notes) == ((6 * 72, 1184), 6 * 72 * 1184, ())

"""Scales, minutes, origins and legends: what a layout must be able to say, and what needs none."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayes_stlcm as st
from bayes_stlcm.cli import main
from bayes_stlcm.readers import steps
from bayes_stlcm.readers.gridded.target_reader import read_targets
from bayes_stlcm.readers.layout_file import as_layout
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

STATIONS = pd.DataFrame({"station": [701, 702, 703], "lon": [-1.25, -0.5, 0.755], "lat": [51.5, 51.25, 52.1]})
TABLE = STATIONS.merge(pd.DataFrame({"date": pd.date_range("2021-03-01", periods=8, freq="h")}), how="cross")
TABLE["a"] = np.random.default_rng(0).uniform(5, 90, 24).round(1)
BARE = TABLE[["station", "date", "a"]]


def check(data):
    found = data.to_frame()
    assert (list(found["value"]), list(found[data.frame.time])) == (list(TABLE["a"]), list(TABLE["date"]))
    np.testing.assert_allclose(found[[data.frame.x, data.frame.y]], TABLE[["lon", "lat"]], atol=1e-8)


def write(path, lines):
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def test_scales_of_values_covariates_and_coordinates():
    table = TABLE.assign(a=(10 * TABLE["a"]).round(), lon=-1000 * TABLE["lon"], height=TABLE["station"])
    columns = {
        "a": {"role": "variable", "scale": 0.1},
        "lon": {"role": "lon", "scale": -0.001},
        "height": {"role": "covariate", "scale": 0.5},
    }
    layout = st.find_layout(table, layout={"table": {"other_columns": "ignore"}, "columns": columns})
    data = st.read_data(table, layout=layout)
    check(data)
    np.testing.assert_array_equal(data.covariates["height"], TABLE["station"] / 2)
    # Known stations stand in for coordinates, and are not scaled again.
    np.testing.assert_allclose(read_targets(BARE[["station", "date"]], data, layout=layout).xy, data.xy[data.site])


def test_codes_and_limits_are_as_written_before_the_scale():
    table = pd.DataFrame({"x": 0, "y": 0, "time": range(5), "variable": "a", "value": ["38", "-1", "77", "<5", "ND"]})
    value = {"role": "value", "scale": 0.1, "missing": [77], "trace": -1, "limit": 2}
    with pytest.warns(DataWarning, match="dropped 1 value"):
        data = st.read_data(table, layout={"columns": {"variable": "variable name", "value": value}})
    assert (data.values.tolist(), data.censored.limit.tolist()) == ([3.8, 0], [0.5, 0.2])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"a": {"role": "variable", "scale": 0}}, "other than 0"),
        ({"a": {"role": "at station", "scale": 2}}, "has a scale"),
        ({"a": "lon minute"}, 'another column the role "lon"'),
        ({"lon": {"role": "lon", "format": "dms"}}, "ddmm, ddmmss"),
    ],
)
def test_a_field_that_cannot_apply_is_refused(columns, message):
    with pytest.raises(st.InputError, match=message):
        as_layout({"columns": columns})


@pytest.mark.parametrize("header", ["lon_deg,lon_min,lon_sec,lat_deg,lat_min", "Longitude,min,sec,Latitude,minutes"])
def test_minutes_beside_degrees_are_found(header, tmp_path):
    rows = ["701,-1,15,0,51,30", "702,-0,30,0,51,15", "703,0,45,18,52,6"]
    stations = write(tmp_path / "stations.csv", [f"station,{header}", *rows])
    check(st.read_data(BARE, stations=stations))
    check(st.read_data(BARE, stations=stations, layout=st.find_layout(BARE, stations=stations)))
    joined = pd.read_csv(stations, dtype=str).merge(BARE.astype({"station": str}))
    check(st.read_data(joined))


def test_minutes_by_a_layout():
    stations = STATIONS.assign(lon=["011500W", "003000W", "004518E"], lat=[5130.0, 5115.0, 5206.0])
    columns = {"lon": {"role": "lon", "format": "ddmmss"}, "lat": {"role": "lat", "format": "ddmm"}}
    check(st.read_data(BARE, stations=stations, layout={"columns": columns}))
    with pytest.raises(st.InputError, match="over 60 minutes"):
        st.read_data(BARE, stations=stations.assign(lat=5175), layout={"columns": columns})
    apart = STATIONS.assign(lat=[51, 51, 52], rest=[30, 15, 6])
    check(st.read_data(BARE, stations=apart, layout={"columns": {"lat": "lat", "rest": "lat minute"}}))


@pytest.mark.parametrize(
    ("counts", "written"),
    [
        (np.round(np.arange(8) / 24 + 59, 6), "days since 2021-01-01"),
        (np.arange(8) - 6, "hours since 2021-03-01 06:00"),
        (3600 * np.arange(8) + 1614556800, "seconds since 1970-1-1"),
    ],
)
def test_times_from_an_origin(counts, written):
    table = TABLE.drop(columns="date").assign(elapsed=np.tile(counts, 3))
    check(st.read_data(table, layout={"columns": {"elapsed": {"role": "date", "format": written}}}))
    check(st.read_data(table, time="elapsed", date_format=written))


def test_only_a_layout_with_new_fields_has_the_new_format(tmp_path):
    plain = st.find_layout(TABLE)
    for layout, number in (
        (plain, 1),
        (plain.with_column("a", scale=2), 2),
        (plain.with_column("lat", format="ddmm"), 2),
    ):
        st.write_layout(layout, tmp_path / "a.toml")
        assert f"\nformat = {number}\n" in (tmp_path / "a.toml").read_text(encoding="utf-8")
    with pytest.raises(st.InputError, match="Upgrade"):
        as_layout({"format": 3, "of tomorrow": 1})


LEGENDS = [
    "date = the year month day and hour of the reading, in UTC / time as date; see station list",
    "date   year month day hour time",
    "Item {}: 0=not seen, 1=seen, 2=doubtful, 3=time and date unknown",
    "note {}; station; moved",
]


def rows_of(separator):
    table = BARE.assign(date=BARE["date"].dt.strftime("%Y%m%d%H"), b=BARE["a"].to_numpy()[::-1])
    return table.to_csv(index=False, sep=separator).splitlines()


@pytest.mark.parametrize("separator", ",; \t")
@pytest.mark.parametrize("length", [12, 60, 400])
def test_a_long_legend_does_not_beat_the_table(separator, length, tmp_path):
    for line in LEGENDS:
        path = write(tmp_path / "a.txt", [*map(line.format, range(length)), "", *rows_of(separator)])
        check(st.read_data(path, stations=STATIONS, variables="a"))


@pytest.mark.parametrize(
    "wrong", [{"header_row": 1}, {"header_row": 2, "separator": " "}, {"header_row": 5}, {"header_row": 0}]
)
def test_correcting_the_headers_row_is_enough(wrong, tmp_path):
    above = ["Mast;Owner;Built;Kind", "Readings of the north mast", ""]
    path = write(tmp_path / "a.txt", above + rows_of(";"))
    st.write_layout(st.find_layout(path, stations=STATIONS, layout={"file": wrong}), tmp_path / "a.toml")
    text = re.sub(r"header_row = \d", "header_row = 4", (tmp_path / "a.toml").read_text(encoding="utf-8"))
    with pytest.warns(DataWarning, match="found anew"):
        check(st.read_data(path, stations=STATIONS, layout=write(tmp_path / "a.toml", [text]), variables="a"))


def test_a_mistyped_column_is_still_refused(tmp_path):
    layout = {"file": {"header_row": 1}, "columns": {"daet": "date"}}
    with pytest.raises(st.InputError, match="lacks the layout's daet"):
        st.read_data(write(tmp_path / "a.txt", rows_of(";")), stations=STATIONS, layout=layout)


def test_a_layout_is_written_though_the_reader_fails(monkeypatch):
    monkeypatch.setattr(steps, "assemble", lambda *_: 1 / 0)
    layout = st.find_layout(TABLE)
    assert "ZeroDivisionError" in layout.remarks[0]
    monkeypatch.undo()
    assert replace(layout, remarks=()) == st.find_layout(TABLE)


@pytest.mark.parametrize(
    ("between", "time", "size"), [(" ", "days from the date", 24), (", ", "Start_UTC, seconds", 1 / 3600)]
)
def test_nasa_ames(between, time, size, tmp_path):
    for station, rows in TABLE.groupby("station"):
        origin = 28 if station == 702 else 27  # of February
        comments = [f"Station code: {station}", f"Latitude: {rows['lat'].max()}", f"Longitude: {rows['lon'].max()}"]
        head = ["Name", "Institute", "Source", "Mission", "1 1", f"2021 02 {origin} 2022 01 01", "0", time, "1", "0.1"]
        head += ["9999", "ozone, ppb, hourly mean", "0", "4", *comments, f"start{between}O3"]
        hours = 24 * (29 - origin) + np.arange(9)
        body = [f"{hour / size:.6f}{between}{10 * a:.0f}" for hour, a in zip(hours, [*rows["a"], 999.9], strict=True)]
        write(tmp_path / f"{station}.nas", [f"{len(head) + 1}{between}1001", *head, *body])
    data = st.read_data(tmp_path)
    check(data)
    assert data.units == {"O3": "ppb"}


def test_a_loggers_number_in_the_header(tmp_path):
    for station, rows in TABLE.groupby("station"):
        rows.rename(columns={"a": f"Temp (S/N: 2048{station})"}).to_csv(tmp_path / f"{station}.csv", index=False)
    check(st.read_data(tmp_path))


def test_each_row_has_the_position_of_its_time(tmp_path):
    above = [
        "From;To;Latitude;Longitude",
        "2021-03-01 03:00;2030-01-01;51.5;-1.25",
        "2001-01-01;2021-03-01 02:59;51.6;-1.5",
    ]
    path = write(tmp_path / "a.csv", [*above, "", *TABLE[["date", "a"]][:8].to_csv(index=False, sep=";").splitlines()])
    for layout in (None, st.find_layout(path)):
        found = st.read_data(path, layout=layout).to_frame().sort_values("date")
        np.testing.assert_allclose(found[["lon", "lat"]], [[-1.5, 51.6]] * 3 + [[-1.25, 51.5]] * 5)
        assert list(found["value"]) == list(TABLE["a"][:8])


def test_a_minimum_beside_whole_degrees_is_no_minute():
    table = pd.DataFrame({"lon": [9, 10, 11], "lat": [45, 46, 44], "min": [3.5, 2.5, 7.5], "max": [9.5, 12.0, 11.5]})
    assert st.read_data(table).variables == ("min", "max")


def test_a_row_of_totals_does_not_hide_the_minutes():
    table = TABLE.assign(lat=TABLE["lat"] // 1, lat_min=(TABLE["lat"] % 1 * 60).round())
    total = pd.DataFrame({"station": ["Total"], "lat": [1232], "lat_min": [408]})
    check(st.read_data(pd.concat([table, total], ignore_index=True)))


def test_correcting_the_row_of_the_stations_header_is_enough(tmp_path):
    lines = ["site,code,name", "list,of,masts", *STATIONS.to_csv(index=False).splitlines()]
    stations = write(tmp_path / "stations.csv", lines)
    layout = st.find_layout(BARE, stations=stations, layout={"stations": {"header_row": 1}})
    join = replace(layout.stations, form=replace(layout.stations.form, header_row=3))
    check(st.read_data(BARE, stations=stations, layout=replace(layout, stations=join)))


def test_what_a_short_layout_states_is_kept(tmp_path):
    head, *rows = rows_of(";")
    path = write(tmp_path / "a.txt", ["The value of each date", head, "701;2021010100;1;2", *rows])
    layout = {"file": {"header_row": 2, "below_header": ["skip"]}}
    check(st.read_data(path, stations=STATIONS, layout=layout, variables="a"))
    head, *rows = BARE.pivot(index="date", columns="station", values="a").mul(10).round().to_csv().splitlines()
    layout = {
        "file": {"header_row": 2},
        "table": {"other_columns": "at station"},
        "columns": {"date": "date", "value": {"role": "value", "scale": 0.1}},
    }
    check(st.read_data(write(path, ["The value of each date", head, *rows]), stations=STATIONS, layout=layout))


def test_the_command_writes_a_layout_though_the_reader_fails(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(steps, "assemble", lambda *_: 1 / 0)
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    assert main(["check", str(tmp_path / "a.csv"), "--write-layout", str(tmp_path / "a.toml")]) == 2
    assert "The reader failed (ZeroDivisionError" in capsys.readouterr().err
    assert as_layout(tmp_path / "a.toml").one("date") == "date"

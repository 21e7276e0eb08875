"""Lists, folders, patterns and archives: each must give what one table gives."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from bayes_stlcm.cli import main
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.reader import read_data
from bayes_stlcm.readers.sources import loading
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

STATIONS = pd.DataFrame(
    {"station": ["Old Mill", "Süd 2", "12"], "lon": [9.125, 9.5, 9.75], "lat": [45.5, 45.25, 45.75]}
)
TABLE = STATIONS.merge(pd.DataFrame({"date": pd.date_range("2021-03-10", periods=8)}), how="cross")
TABLE[["no2", "pm10"]] = np.random.default_rng(0).uniform(5, 90, (24, 2)).round(2)
BARE = ["date", "no2", "pm10"]


def check(data, table=TABLE):
    wanted = read_data(table)
    assert [name.lower() for name in data.variables] == list(wanted.variables)
    assert (data.stations, data.frame.clock) == (wanted.stations, wanted.frame.clock)
    for name in ("xy", "site", "variable", "t", "values"):
        np.testing.assert_allclose(getattr(data, name), getattr(wanted, name))


def write(folder, columns=TABLE.columns, name="{station}.csv", above="", **style):
    folder.mkdir(exist_ok=True)
    for station, own in TABLE.groupby("station"):
        text = above.format(**own.iloc[0]) + own[columns].to_csv(index=False, **style)
        (folder / name.format(station=station.replace(" ", "_"))).write_text(text, encoding="utf-8")
    return folder


def test_kinds_of_source(tmp_path):
    folder = write(tmp_path / "data")
    (folder / "README.txt").write_text("Daily means, 2021.\nAsk us, if in doubt.\nVersion 2, final.\n")
    (folder / "map.png").write_bytes(b"\x89PNG\0\1\2\3" * 9)
    (folder / ".hidden.csv").write_text("x,y,date,no2\n1,2,2021-03-10,5\n")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in folder.iterdir():
            archive.writestr(f"../data/{path.name}.gz", gzip.compress(path.read_bytes()))
    files = sorted(folder.glob("[!.]*.csv"))
    for source in (
        folder,
        str(folder / "*.csv"),
        files[::-1],
        [*files, files[0]],
        folder.glob("[!.]*.csv"),
        tmp_path / "all.zip",
    ):
        check(read_data(source))
    assert any("README.txt, map.png" in note for note in read_data(folder).notes)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["all.zip", "data"]


@pytest.mark.parametrize("name", ["{station}.csv", "air_{station}_2021_03.txt"])
def test_stations_named_by_their_files(name, tmp_path):
    folder = write(tmp_path / "data", BARE, name)
    check(read_data(folder, stations=STATIONS))
    STATIONS.to_csv(folder / "sites.csv", index=False)
    check(read_data(folder, stations=folder / "sites.csv"))
    check(read_data(folder))


@pytest.mark.parametrize(
    "above",
    [
        "Site name,{station}\nLatitude,{lat}\nLongitude,{lon}\n\n",
        "# Station: {station}\n# lat = {lat}\n# lon = {lon}\n",
        "Report\nStation,{station},Latitude,{lat},Longitude,{lon}\n",
        "Station: {station}, Lat: {lat} N, Lon: {lon} E\n",
        "Station: {station}   Lat: {lat}   Lon: {lon}\n",
        "station,latitude,longitude,timezone\n{station},{lat},{lon},GMT\n\n",
    ],
)
def test_stations_named_above_the_header(above, tmp_path):
    folder = write(tmp_path / "data", BARE, "part {station}.csv", above)
    check(read_data(folder))
    (tmp_path / "one.csv").write_bytes(b"".join(path.read_bytes() for path in folder.iterdir()))
    check(read_data(tmp_path / "one.csv"))


def test_a_file_for_each_variable(tmp_path):
    for name in ("no2", "pm10"):
        TABLE.pivot(index="date", columns="station", values=name).to_csv(tmp_path / f"2021_{name.upper()}_24h.csv")
    check(read_data(tmp_path, stations=STATIONS))
    assert read_data(tmp_path, stations=STATIONS, variables="pm10").values.size == 24


def test_a_file_or_a_column_for_each_station_and_variable(tmp_path):
    table = TABLE.rename(columns={"no2": "benzol", "pm10": "toluol"})
    wide = table.pivot(index="date", columns="station", values=["benzol", "toluol"])
    for variable, station in wide:
        wide[variable, station].rename("value").to_csv(tmp_path / f"{station}_{variable}_2021.csv")
    check(read_data(tmp_path, stations=STATIONS), table)
    check(read_data(wide.set_axis([f"{b.upper()} {a} [ppb]" for a, b in wide], axis=1), stations=STATIONS), table)


def test_files_that_differ_in_their_decimal_mark(tmp_path):
    table = TABLE.assign(no2=(TABLE["no2"] + 0.001).round(3))
    for i, (_, own) in enumerate(table.groupby("station")):
        own.to_csv(tmp_path / f"{i}.csv", index=False, decimal=",."[i > 0])
    check(read_data(tmp_path), table)
    first = table[table["station"] == "12"]  # one column with commas, beside others with points
    commas = ["7,5", *first["no2"][1:].map(str).str.replace(".", ",")]
    first.assign(no2=commas).to_csv(tmp_path / "0.csv", index=False)
    table.loc[first.index[0], "no2"] = 7.5
    check(read_data(tmp_path), table)


def test_files_that_differ_in_every_way(tmp_path):
    a, b, c = (own for _, own in TABLE.groupby("station"))
    a.rename(columns={"no2": "no2 (µg/m3)"}).to_csv(
        tmp_path / "a.csv", sep=";", decimal=",", index=False, date_format="%d.%m.%Y", encoding="cp1252"
    )
    b = b.assign(no2=b["no2"] / 1000).rename(
        columns={"date": "Datum", "lon": "Longitude", "no2": "NO2 (mg/m3)", "pm10": "PM10"}
    )
    b.iloc[:, ::-1].to_excel(tmp_path / "b.ods", index=False, startrow=2)
    c.drop(columns="pm10").rename(columns={"no2": "no2 [ug/m3]"}).to_parquet(tmp_path / "c.parquet")
    check(read_data(tmp_path), TABLE.assign(pm10=TABLE["pm10"].drop(c.index)))


def test_messages_name_the_file(tmp_path, monkeypatch):
    folder = write(tmp_path / "data")
    with (folder / "Old_Mill.csv").open("a") as file:
        file.write("Old Mill,9.125,45.5,2021-03-32,1,2\n")
    with pytest.raises(InputError, match="row 10 of Old_Mill.csv"):
        read_data(folder)
    (write(folder) / "more.csv").write_bytes(gzip.compress(b"0" * 99)[:-9])
    with pytest.raises(InputError, match="more.csv.*damaged"):
        read_data(folder)
    with pytest.raises(InputError, match="no such file"):
        read_data([folder / "12.csv", folder / "*.xlsx"])
    with zipfile.ZipFile(tmp_path / "big.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "ab":
            archive.writestr(name, "0" * 600)
    monkeypatch.setattr(loading, "MAX_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="the limit"):
        read_data(tmp_path / "big.zip")


def test_a_table_that_is_skipped_gives_a_warning(tmp_path):
    folder = write(tmp_path / "data")
    (folder / "odd.csv").write_text("sensor,make\n1,A\n2,B\n")
    with pytest.warns(DataWarning, match="Skipped 1 file.*odd.csv"):
        check(read_data(folder))


def test_long_records_take_the_quick_paths(tmp_path):
    table = STATIONS.merge(pd.DataFrame({"date": pd.date_range("2021-01-01", periods=7000, freq="h")}), how="cross")
    table[["no2", "pm10"]] = np.random.default_rng(0).uniform(5, 90, (len(table), 2))
    table.loc[::9, "no2"] = np.nan
    for station, own in table.groupby("station"):
        own.to_csv(tmp_path / f"{station}.csv", index=False)
    check(read_data(tmp_path), table.sample(frac=1, random_state=0))


def test_check(tmp_path, capsys):
    files = list(map(str, write(tmp_path / "data").iterdir()))
    with open(files[0], "a") as file:
        file.write("Far,19.5,45.5,2021-03-10,-999,2\n")
    assert main(["check", *files, "--out", str(tmp_path / "check.png")]) == 0
    out = capsys.readouterr().out
    assert "49 values at 4 stations, 2021-03-10" in out
    assert "Dropped:\n  - no2: dropped 1 value as a code for missing" in out
    assert "Worth a look:\n  - Far from all other stations: Far." in out
    assert (tmp_path / "check.png").read_bytes().startswith(b"\x89PNG")
    assert main(["variogram", str(tmp_path / "data"), "--out", files[0]]) == 2

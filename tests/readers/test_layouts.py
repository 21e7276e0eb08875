"""Layouts: what is found can be saved, corrected and read by, and nothing that it states is guessed."""

import json
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

import bayes_stlcm as st
from bayes_stlcm.cli import main
from bayes_stlcm.readers.gridded.target_reader import read_targets
from bayes_stlcm.readers.layout import Column, Layout
from bayes_stlcm.readers.layout_file import as_layout, layout_text
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

STATIONS = pd.DataFrame({"code": ["A1", "B2", "C3"], "lon": [9.125, 9.5, 9.75], "lat": [45.5, 45.25, 45.75]})
DAYS = pd.date_range("2021-03-01", periods=20)
TABLE = STATIONS.merge(pd.DataFrame({"date": DAYS}), how="cross")
TABLE[["no2", "pm10"]] = np.random.default_rng(0).uniform(5, 90, (60, 2)).round(1)


def results(data):
    """Each value by its variable, longitude and time."""
    lon = data.frame.unproject(data.xy)[data.site, 0].round(6)
    keys = zip(np.array(data.variables)[data.variable], lon, data.frame.clock.decode(data.t), strict=True)
    return dict(zip(keys, data.values, strict=True))


def expected(table=TABLE, variables=("no2", "pm10")):
    rows = table.melt(["lon", "date"], list(variables)).dropna()
    return {(row.variable, row.lon, row.date): row.value for row in rows.itertuples()}


def saved(source, path, **options):
    st.write_layout(st.find_layout(source, **options), path)
    return path


def corrected(path, old, new):
    text = path.read_text(encoding="utf-8")
    assert text.count(old) == 1
    path.write_text(text.replace(old, new), encoding="utf-8")
    return path


def write(path, lines):
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


BARE = TABLE.drop(columns=["lon", "lat"])
LONG = TABLE.melt(["code", "lon", "lat", "date"])
BY_BOTH = BARE.pivot(index="date", columns="code")
SHAPES = {
    "wide": (TABLE, None),
    "long": (LONG.assign(unit="ppb", flag="valid"), None),
    "joined": (BARE, STATIONS),
    "by station": (LONG.pivot(index=["date", "variable"], columns="code", values="value"), STATIONS),
    "by both": (BY_BOTH.set_axis(list(map(" ".join, BY_BOTH)), axis=1), STATIONS),
    "by time": (LONG.pivot(index=["lon", "lat", "variable"], columns="date", values="value"), None),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_saved_layout_reads_what_was_read(shape, tmp_path):
    table, stations = SHAPES[shape]
    table.to_csv(tmp_path / "a.csv", index=table.index.names != [None], sep=";", decimal=",", date_format="%d.%m.%Y")
    layout = saved(tmp_path / "a.csv", tmp_path / "a.toml", stations=stations)
    assert results(st.read_data(tmp_path / "a.csv", stations=stations, layout=layout)) == expected()
    assert results(st.read_data(tmp_path, stations=stations, layout=layout)) == expected()
    assert st.find_layout(tmp_path / "a.csv", stations=stations, layout=layout) == as_layout(layout)


def test_tomorrows_file_is_read_as_todays(tmp_path):
    today = TABLE.assign(date=TABLE["date"].dt.strftime("%d/%m/%Y"), no2=TABLE["no2"].mask(TABLE.index == 3, -999))
    layout = st.find_layout(today)
    # Alone, its dates are ambiguous, its pm10 is an attribute of the stations, and its 9999 is a code.
    tomorrow = today[TABLE["date"] < "2021-03-06"].assign(pm10=lambda t: t["lon"] * 2)
    tomorrow.loc[0, "no2"] = 9999
    with pytest.raises(st.InputError, match="ambiguous"):
        st.read_data(tomorrow)
    with pytest.warns(DataWarning, match="no2 holds 9999.*--missing no2=9999.*dropped 1 value as a code"):
        data = st.read_data(tomorrow, layout=layout)
    assert results(data) == expected(tomorrow.assign(date=TABLE["date"]).replace(-999, np.nan))


def test_changes_in_the_columns_are_reported():
    layout = st.find_layout(TABLE)
    with pytest.warns(DataWarning, match="does not list o3.*lacks the layout's pm10"):
        assert st.read_data(TABLE.rename(columns={"pm10": "o3"}), layout=layout).variables == ("no2",)
    with pytest.raises(st.InputError, match="lacks the layout's date. It has: code, lon, lat, day"):
        st.read_data(TABLE.rename(columns={"date": "day"}), layout=layout)


def test_a_new_flag_or_unit_is_not_taken_in_silence(tmp_path):
    layout = st.find_layout(TABLE.assign(flag="V"))
    with pytest.warns(DataWarning, match="kept 1 value with an unknown flag .flag is X"):
        st.read_data(TABLE.assign(flag=["X"] + ["V"] * 59), layout=layout)
    head, *rows = TABLE.to_csv(index=False).splitlines()
    layout = st.find_layout(write(tmp_path / "a.csv", [head, ",,,,ug/m3,ug/m3", *rows]))
    with pytest.warns(DataWarning, match="no2 is in ug/m3 by the layout, but in mg/m3 by the file"):
        st.read_data(write(tmp_path / "a.csv", [head, ",,,,mg/m3,ug/m3", *rows]), layout=layout)


def test_new_stations_and_dates_need_no_new_layout():
    wide = BARE.pivot(index="date", columns="code", values="no2")
    layout = st.find_layout(wide[["A1", "B2"]], stations=STATIONS, variable_name="no2")
    assert results(st.read_data(wide, stations=STATIONS, layout=layout)) == expected(variables=["no2"])
    layout = st.find_layout(wide.T.iloc[:, :5], stations=STATIONS, variable_name="no2")
    assert results(st.read_data(wide.T, stations=STATIONS, layout=layout)) == expected(variables=["no2"])


def test_the_best_guess_for_a_refused_file_can_be_corrected(tmp_path):
    table = TABLE[TABLE["date"] < "2021-03-12"]
    cells = table.assign(date=table["date"].dt.strftime("%m/%d/%Y"), no2=table["no2"].astype(str))
    cells.loc[2, "no2"] += "*"
    layout = saved(cells, tmp_path / "a.toml")
    assert "Refused, so what follows is a guess: The dates are ambiguous" in layout.read_text(encoding="utf-8")
    with pytest.warns(DataWarning, match="dropped 1 value marked as invalid"):
        assert len(st.read_data(cells, layout=layout)) == 65
    assert results(st.read_data(cells, layout=corrected(layout, '"*" = "invalid"', '"*" = "valid"'))) == expected(table)


def test_a_layout_written_without_stations_takes_them_later():
    assert results(st.read_data(BARE, layout=st.find_layout(BARE), stations=STATIONS)) == expected()
    wide = BARE.pivot(index="date", columns="code", values="no2")
    data = st.read_data(wide, layout=st.find_layout(wide), stations=STATIONS, variable_name="no2")
    assert results(data) == expected(variables=["no2"])


def test_options_overrule_a_layout():
    table = TABLE.assign(later=TABLE["date"] + pd.Timedelta("1D"), e=TABLE["lon"] + 1, grade=["bad"] + ["fine"] * 59)
    layout = st.find_layout(table)
    assert results(st.read_data(table, layout=layout, variables="pm10")) == expected(variables=["pm10"])
    moved = TABLE.assign(date=table["later"], lon=table["e"])
    assert results(st.read_data(table, layout=layout, time="later", lon="e", lat="lat")) == expected(moved)
    with pytest.warns(DataWarning, match="flagged as invalid"):
        assert results(st.read_data(table, layout=layout, valid="fine")) == expected(TABLE[1:])
    coded = TABLE.assign(no2=TABLE["no2"].mask(TABLE.index == 0, -999))
    assert st.read_data(coded, layout=st.find_layout(coded), missing="none").values.min() == -999


def test_options_are_kept_in_the_layout():
    layout = st.find_layout(TABLE, variables=["pm10", "no2"], where="code!=B2", crs=32632, covariates="lat")
    data = st.read_data(TABLE, layout=layout)
    assert (data.variables, data.stations, list(data.covariates)) == (("pm10", "no2"), ("A1", "C3"), ["lat"])
    assert data.frame.crs == "EPSG:32632"


def test_a_part_that_is_left_out_is_found():
    table = TABLE.assign(date=TABLE["date"].dt.strftime("%j-%y")).rename(columns={"date": "when"})
    assert results(st.read_data(table, layout={"columns": {"when": {"role": "date", "format": "%j-%y"}}})) == expected()


def test_fixed_widths_with_no_header_and_a_flag_for_each_day(tmp_path):
    lines = []
    for name in ("no2", "pm10"):
        for code, rows in TABLE.groupby("code"):
            cells = [
                f"{value:5.1f}{'X' if (name, code, i) == ('no2', 'A1', 4) else ' '}"
                for i, value in enumerate(rows[name])
            ]
            lines.append(f"{code}202103{name:<4}" + "".join(cells) + "-99.0 " * 11)
    columns = {"column 1": "station", "column 2": "year", "column 3": "month", "column 4": "variable name"}
    for day in range(1, 32):
        columns[f"column {3 + 2 * day}"] = {"role": "at day", "number": day}
        columns[f"column {4 + 2 * day}"] = {"role": "flag", "of": f"column {3 + 2 * day}"}
    layout = {
        "file": {"header_row": 0, "widths": [2, 4, 2, 4] + [5, 1] * 31},
        "columns": columns | {"value": {"role": "value", "missing": [-99]}},
        "flags": {"flag": {"X": "invalid"}},
    }
    with pytest.warns(DataWarning, match="no2: dropped 1 value flagged"):
        data = st.read_data(write(tmp_path / "a.dly", lines), layout=layout, stations=STATIONS)
    assert results(data) == expected(TABLE.assign(no2=TABLE["no2"].mask(TABLE.index == 4)))


def test_header_rows_rows_to_drop_and_columns_of_one_variable(tmp_path):
    rows = [
        f"{r.code}|{r.lon}|{r.lat}|{r.date:%F}|{r.no2 if r.Index % 2 else ''}|{'' if r.Index % 2 else r.no2}"
        for r in TABLE.itertuples()
    ]
    lines = ["station|x|y|date|year", "p|e|n|t|checked|raw", "1|2|3|4|5|6", *rows, "Sum|0|0|31 days|1|2"]
    layout = {
        "file": {"header_row": 2, "below_header": ["skip"]},
        "columns": {
            "p": {"role": "station", "drop": ["sum"]},
            "e": "lon",
            "n": "lat",
            "t": "date",
            "checked": {"role": "variable", "name": "no2", "unit": "ppb"},
            "raw": {"role": "variable", "name": "no2"},
        },
    }
    data = st.read_data(write(tmp_path / "a.txt", lines), layout=layout)
    assert (results(data), data.units) == (expected(variables=["no2"]), {"no2": "ppb"})


def test_a_test_set_and_targets_are_read_by_a_layout():
    data = st.read_data(TABLE)
    other = TABLE.assign(date=TABLE["date"].dt.strftime("%y%j")).rename(columns={"pm10": "dust"})
    layout = st.find_layout(other, date_format="%y%j").with_column("dust", name="pm10")
    assert results(st.read_like(other, data, layout=layout)) == expected()
    np.testing.assert_array_equal(read_targets(other[["code", "date"]], data, layout=layout).t, np.tile(range(20), 3))


def test_commands_write_and_take_a_layout(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.assign(no2=TABLE["no2"].astype(str) + np.where(TABLE.index == 2, "*", "")).to_csv("a.csv", index=False)
    assert main(["check", "a.csv"]) == 2
    assert "--write-layout" in capsys.readouterr().err
    assert main(["check", "a.csv", "--write-layout", "a.csv"]) == 2
    assert main(["check", "a.csv", "--write-layout", "a.toml"]) == 2
    assert main(["check", "a.csv", "--layout", "a.toml"]) == 0
    assert "no2: dropped 1 value marked as invalid" in capsys.readouterr().out
    assert main(["variogram", "a.csv", "--layout", "a.toml", "--out", "a.toml"]) == 2


def test_fits_and_their_test_sets_take_a_layout():
    table = TABLE.drop(columns="pm10").assign(date=TABLE["date"].dt.strftime("%j/%y"))
    layout = {"columns": {"date": {"role": "date", "format": "%j/%y"}}}
    basic = st.ProductSum(st.Exponential(30), st.Exponential(3), K=0.5)
    fitted = st.krige(table[:40], st.LCM(["no2"], [basic], [[[400.0]]]), layout=layout)
    assert results(fitted.data) == expected(TABLE[:40], ["no2"])
    scored = st.cross_validate(fitted, test=table[40:], layout=layout)
    assert (list(scored["date"]), list(scored["observed"])) == (list(DAYS), list(TABLE["no2"][40:]))
    with pytest.raises(st.InputError, match="for a test set"):
        st.cross_validate(fitted, layout=layout)


def test_the_manuals_layout_reads_its_table(request, tmp_path):
    page = (request.config.rootpath / "docs" / "layouts.md").read_text(encoding="utf-8")
    layout = write(tmp_path / "a.toml", [page.split("```toml")[1].split("```")[0]])
    rows = ["7;210301;280,5*;-0,1;0", "7;210302;-999;4,5;9", "7;210303;281,5;2,5;0", "Total;;;6,9;"]
    path = write(tmp_path / "a.csv", ["Title", "", "", "poste;jour;t;rr;q", ";;K;mm;", *rows])
    with pytest.warns(DataWarning, match="dropped 1 value"):
        data = st.read_data(
            path, layout=layout, stations=pd.DataFrame({"ID": [7], "Longitude": [4.5], "Latitude": [47]})
        )
    assert (data.variables, data.values.tolist()) == (("temperature", "rr"), [280.5, 281.5, 0, 2.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[columns\n", "Cannot read the layout"),
        ("format = 9", "Upgrade"),
        ("[file]\nheader_rows = 2", "unknown key, 'header_rows' in file. Is it header_row"),
        ("[file]\nheader_row = -1", "whole number"),
        ("[file]\nheader_row = 500", "ends before"),
        ("[file]\nencoding = 'rot99'", "encoding"),
        ("[columns]\nno2 = 'varible'", "columns.no2.role is 'varible'. Give one of"),
        ("[columns]\nno2 = { unit = 'ppb' }", "no role"),
        ("[columns]\nno2 = 'at hour'", "no number"),
        ("[columns]\nno2 = 'station'\ncode = 'station'", "all have the role station"),
        ("[columns]\nno2 = { role = 'flag', of = 'o3' }", "of 'o3'"),
        ("[columns]\ncode = { role = 'station', keep = ['Z'] }", "No row is left.*A1, B2, C3"),
        ("[options]\nstations = 'other.csv'", "unknown key"),
        ("[marks]\n'*' = 'maybe'", "Give one of"),
    ],
)
def test_a_wrong_layout_is_refused_by_its_line(text, message, tmp_path):
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(st.InputError, match=message):
        st.read_data(tmp_path / "a.csv", layout=write(tmp_path / "a.toml", [text]))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(some.text(), some.text(), some.floats(-1e300, 1e300))
def test_a_files_text_stays_text_in_its_layout(header, cell, code):
    column = Column("variable", unit=cell, missing=(code,), keep=(cell,))
    layout = Layout(columns={header: column}, flags={header: {cell: "valid"}}, remarks=(f"{cell}\nformat = 2",))
    assert as_layout(tomllib.loads(layout_text(layout))) == layout


@pytest.mark.parametrize("folder", ["files", "more_files"])
def test_agencies_files_are_right_by_their_layouts(folder, shared_data, tmp_path):
    top = shared_data.parent / "cases" / folder
    if not top.is_dir():
        pytest.skip("the agencies' files are not here")
    corrections = {
        "synop_negative_trace": ('rr3 = "variable"', 'rr3 = { role = "variable", trace = -0.1 }'),
    }
    for name, case in json.loads((top / "expected.json").read_text(encoding="utf-8")).items():
        source = [top / name / path for path in np.atleast_1d(case["read"])]
        stations = case["stations_table"] and top / name / case["stations_table"]
        layout = saved(source, tmp_path / f"{name}.toml", stations=stations)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            data = st.read_data(
                source, stations=stations, layout=corrected(layout, *fix) if (fix := corrections.get(name)) else layout
            )
        found = [
            (np.sum(data.variable == a), data.values[data.variable == a].mean()) for a in range(len(data.variables))
        ]
        assert (len(data.stations), len(found)) == (case["stations"], len(case["variables"])), name
        for wanted in case["variables"].values():
            either = [(one["count"], pytest.approx(one["mean"])) for one in (wanted, *wanted.get("also", []))]
            assert any(pair in either for pair in found), name

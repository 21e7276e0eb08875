"""Nothing is misread in silence: contents must agree with names, files are believed, and named cures work."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
STATIONS = pd.DataFrame({"station": ["701", "702", "703"], "lon": [9.125, 9.55, 9.75], "lat": [45.55, 45.25, 45.75]})
DAYS = pd.date_range("2020-12-10", periods=40)
TABLE = STATIONS.merge(pd.DataFrame({"date": DAYS}), how="cross").assign(a=RNG.uniform(5, 50, 120).round(1))
RAIN = (RNG.gamma(0.7, 6, 120) * (RNG.random(120) < 0.5)).round(1)
OTHER = RNG.uniform(5, 50, 120).round(1)
SOME = np.arange(120) % 11 == 3


def check(data, values=TABLE["a"], variable=0):
    """The variable has ``values``, which follow the rows of TABLE, each at its own place and time."""
    at, known = data.variable == variable, np.isfinite(values)
    np.testing.assert_allclose(data.values[at], values[known])
    assert list(data.frame.clock.decode(data.t[at]).tz_localize(None)) == list(TABLE["date"][known])
    np.testing.assert_allclose(data.frame.unproject(data.xy)[data.site[at]], TABLE[["lon", "lat"]][known])


def cure(message, *flags):
    """The options that a message offers, as a shell would pass them."""
    found = {flag: re.search(rf"--{flag} ('[^']*'|\S+?)(?:[.,;]?(?: |$))", str(message))[1] for flag in flags}
    return {flag.replace("-", "_"): shlex.split(text)[0] for flag, text in found.items()}


def warning(source, match, **options):
    with pytest.warns(DataWarning, match=match) as caught:
        st.read_data(source, **options)
    return caught[0].message


def refusal(source, match, **options):
    with pytest.raises(st.InputError, match=match) as caught:
        st.read_data(source, **options)
    assert len(str(caught.value)) < 500
    return str(caught.value)


def with_lines(tmp_path, above, table=TABLE):
    (tmp_path / "a.csv").write_text("\n".join([*above, table.to_csv(index=False)]), encoding="utf-8")
    return tmp_path / "a.csv"


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Cd", OTHER / 100),
        ("COD", OTHER.round()),
        ("Cd dissolved", OTHER.round()),
        ("COD_Mn", OTHER),
        ("method residual", OTHER),
        ("NO", OTHER.round()),
        ("wind_dir", (OTHER * 7).round(-1)),
        ("birds", RNG.poisson(2, 120)),
        ("present", RNG.integers(0, 2, 120)),
    ],
)
def test_measurements_are_read_whatever_their_names(name, values):
    check(st.read_data(TABLE.assign(**{name: values})), values, 1)


@pytest.mark.parametrize(
    ("name", "values"),
    [("No", np.tile(np.arange(40), 3)), ("nr", np.tile(np.arange(80, 0, -2), 3)), ("meth_cd", np.arange(120) // 25)],
)
def test_counters_and_codes_are_not(name, values):
    assert st.read_data(TABLE.assign(**{name: values})).variables == ("a",)


def test_measurements_under_a_name_for_bookkeeping_are_warned_of():
    warning(TABLE.assign(index=OTHER), "index was left out for its name")
    check(st.read_data(TABLE.assign(index=OTHER), variables="index"), OTHER)


def test_keys_under_unknown_names_show_by_their_content():
    numbered = TABLE[["date", "a"]].assign(poste_n=TABLE["station"].astype(int))
    check(st.read_data(numbered, stations=STATIONS))
    calendar = TABLE.drop(columns="date").assign(
        vuosi=TABLE["date"].dt.year, kk=TABLE["date"].dt.month, pv=TABLE["date"].dt.day
    )
    check(st.read_data(calendar))
    check(st.read_data(TABLE.drop(columns="date").assign(pvm=TABLE["date"].dt.strftime("%Y%m%d").astype(int))))
    foreign = STATIONS.set_axis(["asema", "pituus", "leveys"], axis=1)
    said = refusal(TABLE[["station", "date", "a"]], "look like degrees", stations=foreign)
    assert "--lon pituus --lat leveys" in said
    with pytest.warns(DataWarning, match="pituus and leveys were read as longitude and latitude"):
        data = st.read_data(TABLE[["station", "date", "a"]], stations=foreign.assign(pituus=foreign["pituus"] + 100))
    np.testing.assert_allclose(data.frame.unproject(data.xy)[0], [109.125, 45.55])


def test_the_time_of_a_days_minimum_is_not_the_rows_time():
    table = TABLE[["date", "a"]].assign(
        indicativo=TABLE["station"] + "X", horatmin=[f"0{i % 7}:30" for i in range(120)]
    )
    check(st.read_data(table, stations=STATIONS.assign(station=STATIONS["station"] + "X")))


@pytest.mark.parametrize("moving", [False, True])
def test_readings_on_one_day_of_each_month_keep_their_times(moving):
    times = pd.DatetimeIndex([f"2021-{month}-15 09:{minute}0" for month in (1, 2, 3) for minute in range(4)])
    table = pd.DataFrame({"x": np.arange(12) * moving, "y": 0, "time": times, "a": OTHER[:12]})
    data = st.read_data(table)
    assert list(data.frame.clock.decode(data.t)) == list(times)


@pytest.mark.parametrize(
    ("header", "above", "pattern"),
    [
        ("FECHA (YYMMDD)", [], "%y%m%d"),
        ("Date_(dd:mm:yyyy)", [], "%d:%m:%Y"),
        ("DDMMYYYY", [], "%d%m%Y"),
        ("when", ["# when: as YYYYDDD"], "%Y%j"),
        ("Datum (TT.MM.JJJJ)", [], "%d.%m.%Y"),
    ],
)
def test_a_stated_date_format_is_believed(header, above, pattern, tmp_path):
    table = TABLE.assign(date=TABLE["date"].dt.strftime(pattern)).rename(columns={"date": header})
    check(st.read_data(with_lines(tmp_path, above, table)))


def test_a_stated_order_settles_ambiguous_dates():
    table = pd.DataFrame({"x": 0, "y": 0, "Date (mm/dd/yyyy)": ["01/02/2021", "01/03/2021"], "a": [1.5, 2.5]})
    data = st.read_data(table)
    assert list(data.frame.clock.decode(data.t)) == list(pd.date_range("2021-01-02", periods=2))


@pytest.mark.parametrize(
    "line", ["Missing values are shown as 77777", "77777 = no data", "a: level (77777 means missing)"]
)
def test_a_stated_code_is_believed(line, tmp_path):
    with pytest.warns(DataWarning, match="a: dropped 11 values as a code"):
        data = st.read_data(with_lines(tmp_path, [line], TABLE.assign(a=TABLE["a"].mask(SOME, 77777))))
    check(data, TABLE["a"].mask(SOME))


def test_stated_units_and_places_are_believed(tmp_path):
    lines = ["Gauge at 45.55N 9.125E", "a: - Mean level (cm)"]
    data = st.read_data(with_lines(tmp_path, lines, TABLE[["date", "a"]][:40]))
    assert data.units == {"a": "cm"}
    np.testing.assert_allclose(data.frame.unproject(data.xy), [[9.125, 45.55]])


def test_marks_follow_the_legend_or_an_option(tmp_path):
    marked = TABLE.assign(a=TABLE["a"].astype(str) + np.where(SOME, "*", ""))
    check(st.read_data(with_lines(tmp_path, ["Values with a * are estimates."], marked)))
    with pytest.warns(DataWarning, match="dropped 11 values marked as invalid"):
        check(st.read_data(with_lines(tmp_path, ["* = instrument fault"], marked)), TABLE["a"].mask(SOME))
    said = refusal(marked, "a mark that the file does not explain")
    check(st.read_data(marked, **cure(said, "valid")))
    with pytest.warns(DataWarning, match="marked as invalid"):
        check(st.read_data(marked, **cure(said, "missing")), TABLE["a"].mask(SOME))
    every = TABLE.assign(b=[f"{value}#" for value in OTHER])
    check(st.read_data(every, **cure(warning(every, "b was left out"), "valid")), OTHER, 1)


def test_headers_in_several_rows_and_in_prose(tmp_path):
    wide = TABLE.pivot(index="date", columns="station", values="a").to_csv(header=False).splitlines()
    above = ["Kod stacji,701,702,703", "Wskaźnik,PM2.5,PM2.5,PM2.5", "Czas,1g,1g,1g", "Jednostka,ug/m3,ug/m3,ug/m3"]
    (tmp_path / "a.csv").write_text("\n".join(above + wide), encoding="utf-8")
    data = st.read_data(tmp_path / "a.csv", stations=STATIONS)
    check(data)
    assert data.units == {"value": "ug/m3"}
    lines = ["The data are by the day and the station.", "site        date      a"]
    lines += [
        f" {r.station}  {r.date:%F}  {r.a:5} {r.Index % 20 + 4:2}{'  Provisional' * (r.Index > 117)}"
        for r in TABLE.itertuples()
    ]
    (tmp_path / "b.txt").write_text("\n".join(lines))
    data = st.read_data(tmp_path / "b.txt", stations=STATIONS)
    check(data)
    assert data.variables == ("a",)


def test_a_table_with_no_header_is_refused_and_its_layout_reads_it(tmp_path):
    TABLE[["station", "date", "a"]].to_csv(tmp_path / "a.csv", header=False, index=False)
    refusal(tmp_path / "a.csv", "no header", stations=STATIONS)
    check(
        st.read_data(
            tmp_path / "a.csv", stations=STATIONS, layout=st.find_layout(tmp_path / "a.csv", stations=STATIONS)
        )
    )


def test_a_sheet_for_each_station(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        for station, rows in TABLE.groupby("station"):
            rows.to_excel(book, sheet_name=station, index=False)
    check(st.read_data(tmp_path / "a.xlsx", **cure(warning(tmp_path / "a.xlsx", "were not read"), "sheet")))


@pytest.mark.parametrize("pattern", ["%y%m%d", "%d%m%Y", "%Y%j", "unix"])
def test_dates_that_became_numbers(pattern):
    dates = TABLE["date"]
    numbers = (
        (dates - pd.Timestamp(0)).dt.total_seconds() if pattern == "unix" else dates.dt.strftime(pattern).astype(int)
    )
    table = TABLE.drop(columns="date").assign(time=numbers)
    check(st.read_data(table, **cure(warning(table, "looks like a date"), "time", "date-format")))


@pytest.mark.parametrize(
    ("name", "values", "code", "sign"),
    [
        ("snow", OTHER, 997, "pile of values at 997"),
        ("gust", OTHER + 20, 99, "pile of values at 99"),
        ("pressure", OTHER + 980, 0, "pile of values at 0"),
        ("rain", RAIN, -0.1, "rain cannot be"),
        ("ozone", OTHER, -9, "negative only at -9"),
        ("sade", RAIN, -1, "negative only at -1"),
    ],
)
def test_codes_that_are_not_certain(name, values, code, sign):
    table = TABLE.assign(**{name: np.where(SOME, code, values)})
    with pytest.warns(DataWarning, match="dropped 11 values as a code") as caught:
        data = st.read_data(table, **cure(warning(table, sign), "missing"))
    check(data, np.where(SOME, np.nan, values), 1)
    assert not re.search(sign, str(caught[0].message))


def test_a_pile_of_nines_beside_a_real_extreme_is_a_code():
    gusts = np.r_[25.0, OTHER[1:] / 5]
    with pytest.warns(DataWarning, match="dropped 11 values as a code"):
        check(st.read_data(TABLE.assign(a=np.where(SOME, 99.0, gusts))), np.where(SOME, np.nan, gusts))


@pytest.mark.parametrize("seed", range(5))
def test_sound_data_raise_no_alarm(seed):
    rng = np.random.default_rng(seed)
    columns = {
        "rain": (rng.gamma(0.4, 9, 120) * (rng.random(120) < 0.3)).round(1),
        "frost": rng.normal(4, 2.5, 120).round(),
        "humidity": rng.normal(85, 12, 120).clip(0, 99).round(),
        "skewed": rng.lognormal(2, 1.5, 120).round(),
        "precip_anomaly": rng.normal(0, 3, 120).round(),
    }
    assert len(st.read_data(TABLE.assign(**columns)).variables) == 6


def test_other_signs():
    warning(TABLE.assign(lfd=np.arange(120)), "lfd only counts on")
    warning(TABLE.assign(ind=SOME * 4), "ind is only ever 0, 4, like a flag")
    assert st.read_data(TABLE.assign(frost=SOME * 1), variables="a,frost").variables == ("a", "frost")
    warning(TABLE.assign(date=TABLE["date"].mask(TABLE.index == 5, pd.Timestamp("2002-12-15"))), "2002-12-15 .row 5")
    warning(TABLE.assign(rain=RAIN.reshape(3, 40).cumsum(axis=1).ravel()), "running total")
    warning(
        TABLE.assign(end=TABLE["date"] + pd.to_timedelta(1 + 6 * SOME, "D")),
        "several steps in rows 3, 14, 25, 36 and 7 more",
    )
    spans = TABLE.assign(**{"Period of measurement": 1 + 2 * SOME})
    warning(spans, "several steps in rows 3, 14, 25, 36 and 7 more")
    layout = st.find_layout(spans).with_column("Period of measurement", keep=("1", ""))
    check(st.read_data(spans, layout=layout), TABLE["a"].mask(SOME))


def test_a_flag_after_a_comma_is_no_decimal(tmp_path):
    path = with_lines(tmp_path, [], TABLE.assign(a=[f"+{round(10 * a):04},1" for a in TABLE["a"]]))
    warning(path, "was read with a decimal comma")
    check(st.read_data(path, layout={"marks": {",1": "valid"}}), TABLE["a"] * 10)


@pytest.mark.parametrize(("name", "cells"), [("stof", ["NO2", "PM2.5"]), ("depth", [2.5, 30]), ("niveau", [2, 10])])
def test_rows_that_a_column_tells_apart_are_no_repeats(name, cells):
    table = pd.concat([TABLE.assign(**{name: cells[0]}), TABLE.assign(**{name: cells[1]}, a=OTHER)], ignore_index=True)
    said = refusal(table, f"differ in {name}")
    assert "--duplicates" not in said
    check(st.read_data(table, **cure(said, "where")))
    data = st.read_data(table, **cure(said, "variable-column"))
    check(data, OTHER, data.variables.index(f"{cells[1]}"))
    warning(table, f"averaged that differ in {name}", duplicates="mean", variables="a")


def test_an_hour_under_an_unknown_name_is_offered_as_the_hour():
    times = pd.date_range("2021-03-01", periods=120, freq="h")
    table = pd.DataFrame({"x": 0, "y": 0, "date": times.normalize(), "godzina": times.hour, "a": OTHER})
    data = st.read_data(table, **cure(refusal(table, "differ in godzina"), "time"))
    assert (list(data.frame.clock.decode(data.t)), data.values.tolist()) == (list(times), OTHER.tolist())


def test_years_are_not_folded_into_one():
    table = pd.DataFrame(
        {"x": 0, "y": 0, "month": np.arange(120) % 12 + 1, "a": OTHER, "rok": 1990 + np.arange(120) // 12}
    )
    assert "--duplicates" not in refusal(table, "differ in rok")
    assert "--duplicates" not in refusal(table.drop(columns="rok"), "too many for repeated samples")
    data = st.read_data(table, layout={"columns": {"rok": "year", "month": "month"}})
    assert (data.t.tolist(), data.values.tolist()) == (list(range(120)), OTHER.tolist())


def test_files_that_tell_rows_apart(tmp_path):
    TABLE.to_csv(tmp_path / "first.csv", index=False)
    TABLE.assign(a=OTHER).to_csv(tmp_path / "second.csv", index=False)
    assert "--duplicates" not in refusal(tmp_path, "differ in their files")
    layout = {"table": {"facts": ["file"]}, "columns": {"file": "variable name", "a": "value"}}
    check(st.read_data(tmp_path, layout=layout), OTHER, 1)


def test_true_repeats_are_offered_their_mean():
    table = pd.concat([TABLE.assign(replicate="A"), TABLE.assign(replicate="B", a=OTHER)], ignore_index=True)
    said = refusal(table, "no column tells them apart")
    check(st.read_data(table, **cure(said, "duplicates")), (TABLE["a"] + OTHER) / 2)


def test_a_further_dimension_is_left_out_or_chosen():
    coords = {"time": DAYS, "lon": ("site", STATIONS["lon"]), "lat": ("site", STATIONS["lat"])}
    spectrum = np.stack([OTHER, OTHER + 1, OTHER + 2], axis=1).reshape(3, 40, 3)
    dataset = xr.Dataset({"a": (("site", "time"), TABLE["a"].to_numpy().reshape(3, 40))}, coords)
    dataset["light"] = ("site", "time", "band"), spectrum
    with pytest.warns(DataWarning, match="Left out light, along the further dimension band") as caught:
        check(st.read_data(dataset))
    check(st.read_data(dataset, **cure(caught[0].message, "variables", "where")), OTHER)


def test_errors_and_exposures_are_read_for_each_result():
    sd = np.where(SOME, np.nan, 0.5)
    wide = st.read_data(TABLE.assign(a_sd=sd, people=np.arange(120) + 900), covariates=["a_sd", "people"])
    np.testing.assert_array_equal(wide.covariates["a_sd"], sd)
    np.testing.assert_array_equal(wide.covariates["people"], np.arange(120) + 900)
    long = TABLE.assign(b=OTHER).melt(["station", "lon", "lat", "date"])
    for name, cells in (("uncertainty", np.r_[sd, OTHER / 10]), ("u", np.r_[np.full(120, 0.5), np.full(120, np.nan)])):
        data = st.read_data(long.assign(**{name: cells}), covariates=name)
        np.testing.assert_array_equal(data.covariates[name], cells)
        assert data.variables == ("a", "b")

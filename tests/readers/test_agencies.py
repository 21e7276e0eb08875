"""Invented stations and numbers in agencies' layouts. Each must read with no option but ``stations``."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.reader import read_data, read_like

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayes_stlcm.readers.table.DataWarning")

NAMES, LON, LAT = ["Alder Hill", "Birch Cove", "Cedar Gap"], [11.25, 11.75, 12.5], [48.5, 48.125, 49.25]
HOURS, DAYS = pd.date_range("2021-03-13", periods=48, freq="h"), pd.date_range("2021-02-01", periods=59)
VALUES = np.random.default_rng(0).uniform(5, 60, (2, 3, 59)).round(1)
BAD = (1, 7)  # this station's first variable is invalid at this time, though its value is believable


def write(path, lines, encoding="utf-8"):
    path.write_text("\n".join(lines) + "\n", encoding=encoding)
    return path


def cells(times):
    """Station, time, the two values, and whether the first is invalid."""
    return [(s, time, *VALUES[:, s, i], (s, i) == BAD) for s in range(3) for i, time in enumerate(times)]


def check(data, times, count=2, names=None):
    """The data hold VALUES at ``times``, less the invalid one, and nothing else."""
    wanted = VALUES[:count, :, : len(times)].copy()
    wanted[0][BAD] = np.nan
    variable, site, t = np.nonzero(np.isfinite(wanted))
    assert len(data.variables) == count
    np.testing.assert_allclose(data.values, wanted[variable, site, t])
    assert list(data.frame.clock.decode(data.t).tz_localize(None)) == list(times[t])
    np.testing.assert_allclose(data.frame.unproject(data.xy)[data.site], np.column_stack([LON, LAT])[site])
    assert names is None or data.stations == tuple(names)


def check_by_station(data, stations, times, values):
    """Each of ``values`` (stations, times, variables) is at its own station and time, and there is no other."""
    found = pd.DataFrame(
        {
            "station": np.array(data.stations)[data.site],
            "time": data.frame.clock.decode(data.t),
            "variable": data.variable,
            "value": data.values,
        }
    )
    wanted = {(stations[s], times[i], a): values[s, i, a] for s, i, a in np.argwhere(np.isfinite(values))}
    assert len(found) == len(wanted)
    assert {(s, time, a): value for s, time, a, value in found.itertuples(index=False)} == wanted


def test_sweden_with_small_tables_above_the_header_and_remarks_beside_the_rows(tmp_path):
    for s in range(3):
        lines = ["Stationsnamn;Stationsnummer;Stationsnät;Mäthöjd (meter över marken)", f"{NAMES[s]};9{s}0;Nät;2.0", ""]
        lines += ["Parameternamn;Beskrivning;Enhet", "Lufttemperatur;momentanvärde, 1 gång/tim;celsius", ""]
        lines += [
            "Tidsperiod (fr.o.m);Tidsperiod (t.o.m);Höjd (meter över havet);"
            "Latitud (decimalgrader);Longitud (decimalgrader)"
        ]
        lines += [f"1995-04-01 00:00:00;2021-12-31 23:59:59;38.0;{LAT[s]};{LON[s]}", ""]
        lines += ["Datum;Tid (UTC);Lufttemperatur;Kvalitet;;Tidsutsnitt:"]
        beside = {
            0: ";;Kvalitetskontrollerade historiska data",
            1: ";;Tidsperiod (fr.o.m.) = 1995-04-01 00:00:00 (UTC)",
        }
        for i, time in enumerate(HOURS):
            lines += [f"{time:%Y-%m-%d;%H:%M:%S};{VALUES[0, s, i]};{'GY'[i % 9 == 0]}{beside.get(i, '')}"] * (
                (s, i) != BAD
            )
        write(tmp_path / f"smhi-opendata_1_9{s}0_20220101.csv", lines)
    check(read_data(tmp_path), HOURS, 1)


def test_canada_with_derived_columns(tmp_path):
    head = "Longitude (x),Latitude (y),Station Name,Climate ID,Date/Time,Year,Month,Day,Data Quality"
    for name in ("Max Temp (°C)", "Min Temp (°C)", "Mean Temp (°C)", "Heat Deg Days (°C)", "Total Rain (mm)"):
        head += f",{name},{name.partition(' (')[0]} Flag"
    for s in range(3):
        lines = [head]
        for _, day, a, b, bad in cells(DAYS)[59 * s : 59 * s + 59]:
            mean = round((a + b) / 2 - 50, 1)
            rest = f",M,{b},,,M,,M" if bad else f"{a},,{b},,{mean},,{18 - mean:.1f},"
            lines += [
                f"{LON[s]},{LAT[s]},{NAMES[s]},610{s}001,{day:%Y-%m-%d,%Y,%m,%d},,"
                f"{rest},{day.day % 3}.0,{'T' * (day.day == 3)}"
            ]
        write(
            tmp_path / f"en_climate_daily_ON_610{s}001_2021_P1D.csv",
            ['"' + line.replace(",", '","') + '"' for line in lines],
            "utf-8-sig",
        )
    data = read_data(tmp_path / "*.csv")
    check(data.select(["Max Temp", "Min Temp"]), DAYS)
    assert set(data.variables) <= {"Max Temp", "Min Temp", "Mean Temp", "Total Rain"}
    assert any("Total Rain: read 6 traces" in note for note in data.notes)


def test_england_with_dotted_headers_and_a_sign_beside_the_result(tmp_path):
    lines = [
        "@id,sample.samplingPoint,sample.samplingPoint.notation,sample.samplingPoint.label,sample.sampleDateTime,"
        "determinand.label,determinand.definition,determinand.notation,resultQualifier.notation,result,"
        "codedResultInterpretation.interpretation,determinand.unit.label,sample.sampledMaterialType.label,"
        "sample.isComplianceSample,sample.purpose.label,sample.samplingPoint.easting,sample.samplingPoint.northing"
    ]
    for s, day, a, b, bad in cells(DAYS):
        for code, name, value in ((111, "Ammonia(N)", f"{'<' * bad},{a}"), (117, "Nitrate-N", f",{b}")):
            lines += [
                f"m/{len(lines)},p/AN-{s}0,AN-{s}0,{NAMES[s]},{day:%Y-%m-%d}T10:00:00,{name},{name} as N,"
                f"0{code},{value},,mg/l,RIVER,false,MONITORING,{500_000 + 900 * s},{260_000 + 700 * s * s}"
            ]
    data = read_data(write(tmp_path / "2021.csv", lines))
    assert (data.variables, data.stations) == (("Ammonia(N)", "Nitrate-N"), ("AN-00", "AN-10", "AN-20"))
    assert (data.censored.limit.tolist(), len(data), data.xy[1].tolist()) == ([VALUES[0][BAD]], 353, [500_900, 260_700])


def test_france_with_two_values_and_two_flags(tmp_path):
    lines = [
        "Date de début;Date de fin;Organisme;code zas;Zas;code site;nom site;type d'implantation;Polluant;"
        "type d'influence;discriminant;Réglementaire;type d'évaluation;procédure de mesure;type de valeur;valeur;"
        "valeur brute;unité de mesure;taux de saisie;couverture temporelle;couverture de données;code qualité;validité"
    ]
    for s, time, a, b, bad in cells(HOURS):
        for name, value, flags in (("NO2", a, "N;-1" if bad else "A;1"), ("O3", b, "R;1" if time.hour == 3 else "A;1")):
            lines += [
                f"{time:%Y/%m/%d %H:%M:%S};{time + pd.Timedelta('1h'):%Y/%m/%d %H:%M:%S};ATMO;FR9ZAG;ZAG;FR0101{s};"
                f"{NAMES[s]};Urbaine;{name};Fond;A;Oui;mesures fixes;Auto;moyenne horaire validée;{value};"
                f"{value + 0.025};µg-m3;;;;{flags}"
            ]
    stations = pd.DataFrame(
        {"Code": [f"FR0101{s}" for s in range(3)], "Nom station": NAMES, "Longitude": LON, "Latitude": LAT}
    )
    data = read_data(write(tmp_path / "FR_E2.csv", lines), stations=stations)
    check(data, HOURS)
    assert data.units == {"NO2": "µg-m3", "O3": "µg-m3"}


def test_brazil_with_decimal_commas_in_a_zip(tmp_path):
    with zipfile.ZipFile(tmp_path / "2021.zip", "w") as archive:
        for s in range(3):
            lines = ["REGIAO:;S", "UF:;RS", f"ESTACAO:;{NAMES[s]}", f"CODIGO (WMO):;A80{s}", f"LATITUDE:;{LAT[s]}"]
            lines += [f"LONGITUDE:;{LON[s]}", "ALTITUDE:;46.97", "DATA DE FUNDACAO:;22/09/00"]
            lines += ["Data;Hora UTC;PRECIPITAÇÃO TOTAL, HORÁRIO (mm);UMIDADE RELATIVA DO AR, HORARIA (%);"]
            lines += [
                f"{t:%Y/%m/%d;%H%M} UTC;{-9999 if bad else a};{b};" for own, t, a, b, bad in cells(HOURS) if own == s
            ]
            archive.writestr(f"2021/INMET_S_RS_A80{s}.CSV", "\n".join(lines).replace(".", ",").encode("latin-1"))
    check(read_data(tmp_path / "2021.zip"), HOURS, names=NAMES)


STATIONS = pd.DataFrame({"code": ["7", "12", "31"], "name": NAMES, "lon": LON, "lat": LAT})


def test_a_registry_of_sensors(tmp_path):
    registry = pd.DataFrame(
        [
            (f"S-{s}{a}", name, "ppb", NAMES[s], LON[s], LAT[s])
            for s in range(3)
            for a, name in enumerate(["NO2", "O3"])
        ],
        columns=["Sensor Id", "Pollutant Name", "Unit", "Station Name", "Longitude", "Latitude"],
    )
    table = pd.DataFrame(
        [
            (f"IT/S-0{s}{a}", t, v, "NA" if bad and not a else "VA")
            for s, t, *both, bad in cells(HOURS)
            for a, v in enumerate(both)
        ],
        columns=["sensor", "time", "value", "stato"],
    )
    data = read_data(table, stations=registry)
    check(data, HOURS, names=NAMES)
    assert data.units == {"NO2": "ppb", "O3": "ppb"}
    unclear = registry.rename(columns={"Pollutant Name": "mitta"})
    with pytest.raises(InputError, match="several sensors.*--variable-column .mitta"):
        read_data(table, stations=unclear)
    check(read_data(table, stations=unclear, variable_column="mitta"), HOURS)


@pytest.mark.parametrize(
    "keys",
    [
        {"County Code": [1, 2, 2], "Site Number": [5, 5, 6]},
        {"id": ["1-5", "2-5", "2-6"]},
        {"id": ["001005", "002005", "002006"]},
    ],
)
def test_a_key_of_several_columns(keys):
    table = pd.DataFrame(
        [(f"00{'122'[s]}", f"00{'556'[s]}", t, np.nan if bad else a, b) for s, t, a, b, bad in cells(DAYS)],
        columns=["County Code", "Site Num", "date", "a", "b"],
    )
    check(read_data(table, stations=pd.DataFrame({**keys, "lon": LON, "lat": LAT})), DAYS)


@pytest.mark.parametrize("names", [("H{:02}", "V{:02}"), ("{:02}:00", "flag"), ("hour_{}", "qc_{}"), ("{}", None)])
def test_hours_as_columns(names, tmp_path):
    lines = ["station;pollutant;date" + "".join(f";{name.format(h)}" for h in range(1, 25) for name in names if name)]
    for a, s, day in np.ndindex(2, 3, 2):
        lines += [f"{STATIONS['code'][s]};{8 + a};{HOURS[24 * day]:%d/%m/%Y}"]
        for i in range(24 * day, 24 * day + 24):
            bad = not a and (s, i) == BAD
            lines[-1] += f";{VALUES[a, s, i]};{'VN'[bad]}" if names[1] else f";{'' if bad else VALUES[a, s, i]}"
    check(read_data(write(tmp_path / "a.csv", lines), stations=STATIONS), HOURS + pd.Timedelta("1h"))


def test_days_as_columns(tmp_path):
    lines = ["id,year,month,element" + "".join(f",value{d},mflag{d},qflag{d}" for d in range(1, 32))]
    for a, s, month in np.ndindex(2, 3, 2):
        own = [
            f",{VALUES[a, s, i]},,{'G' * (not a and (s, i) == BAD)}" for i in np.flatnonzero(DAYS.month == month + 2)
        ]
        lines += [f"{STATIONS['code'][s]},2021,{month + 2},T{a}" + "".join(own) + ",0,," * (31 - len(own))]
    check(read_data(write(tmp_path / "a.csv", lines), stations=STATIONS), DAYS)


def test_months_as_columns_beside_their_total():
    months = pd.date_range("2020-01-01", periods=24, freq="MS")
    values = VALUES[0, :, :24].copy()
    values[BAD] = np.nan
    table = pd.DataFrame(values.reshape(6, 12), columns=months[:12].strftime("%b"))
    table = table.assign(Annual=table.sum(axis=1), Year=[2020, 2021] * 3, lon=np.repeat(LON, 2), lat=np.repeat(LAT, 2))
    check(read_data(table), months, 1)


def test_numbered_variables_or_stations_are_no_hours():
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 24)), columns=range(1, 25))
    assert len(read_data(wide.add_prefix("band").assign(x=0, y=0, date=DAYS[:30])).variables) == 24
    stations = pd.DataFrame({"id": range(1, 25), "x": range(24), "y": 0})
    assert len(read_data(wide.assign(date=DAYS[:30]), stations=stations).stations) == 24


def test_a_header_for_each_station_with_a_row_of_types(tmp_path):
    lines = []
    for s in range(3):
        lines += ["# A  approved", "# X  rejected by the analyst"]
        lines += [f"agency_cd\tsite_no\tdatetime\t{s}1_00060\t{s}1_00060_cd\t{s}2_00010", "5s\t15s\t20d\t14n\t10s\t14n"]
        lines += [
            f"US\t0{STATIONS['code'][s]}\t{t:%F}\t{a}\t{'X' if bad else 'A:e'}\t{b}"
            for own, t, a, b, bad in cells(DAYS)
            if own == s
        ]
    check(read_data(write(tmp_path / "a.rdb", lines), stations=STATIONS), DAYS)


def test_stations_and_a_trace_code_in_comments(tmp_path):
    lines = [
        "# STN  LON(east)  LAT(north)  NAME",
        *(f"# 90{s}:  {LON[s]:<9}  {LAT[s]:<10}  {NAMES[s]}" for s in range(3)),
    ]
    lines += ["# TG : temperature", "# RH : rain (-1 for <0.05 mm)", "# STN,YYYYMMDD,   TG,   RH", "#"]
    lines += [f"  90{s},{t:%Y%m%d},{'' if bad else a:>5},{b:>5}" for s, t, a, b, bad in cells(DAYS)]
    check(read_data(write(tmp_path / "a.txt", lines)), DAYS)
    data = read_data(write(tmp_path / "a.txt", [*lines, "  902,20210401,   -1,   -1"]))
    assert data.values[data.t == 59].tolist() == [-1, 0]


@pytest.mark.parametrize(
    "head",
    ["Stations_id Hoehe geoBreite geoLaenge Stationsname Land", "ID    ALT   LAT      LON      STATION NAME   LAND"],
)
def test_a_fixed_width_list_of_stations(head, tmp_path):
    lines = [f"{STATIONS['code'][s]:0>5} {s * 70:<5} {LAT[s]:<8} {LON[s]:<8} {NAMES[s]:<14} Süd" for s in range(3)]
    table = pd.DataFrame(
        [
            (STATIONS["code"][s], int(f"{t:%Y%m%d%H}"), 1 + 2 * (t.day % 2), -999 if bad else a, b)
            for s, t, a, b, bad in cells(HOURS)
        ],
        columns=["STATIONS_ID", "MESS_DATUM", "QN_9", "TT", "RF"],
    )
    check(read_data(table, stations=write(tmp_path / "s.txt", [head, "----- -----", *lines], "latin-1")), HOURS)


def test_stations_side_by_side(tmp_path):
    lines = [
        "Hourly data",
        *(
            f"{name},," + ",".join(f"{own[s]},,," for s in range(3))
            for name, own in (("Site Name", NAMES), ("Latitude", LAT), ("Longitude", LON))
        ),
    ]
    lines += ["Date,Time" + ",Nitrogen dioxide,Status,Ozone,Status" * 3]
    for i, time in enumerate(HOURS):
        lines += [
            f"{time:%F,%T}"
            + "".join(f",{VALUES[0, s, i]},{'VS'[(s, i) == BAD]} ugm-3,{VALUES[1, s, i]},P ugm-3" for s in range(3))
        ]
    check(read_data(write(tmp_path / "a.csv", lines)), HOURS, names=NAMES)


@pytest.mark.parametrize("zones", [{"Date GMT": "%F", "Time GMT": "%R"}, {"datetime_utc": "%F %R"}, {}])
def test_local_times_of_several_zones(zones):
    table = pd.DataFrame(
        [(LON[s], LAT[s], t, np.nan if bad else a, b) for s, t, a, b, bad in cells(HOURS)],
        columns=["lon", "lat", "t", "a", "b"],
    )
    west, utc = table["lon"] < 11.5, table.pop("t").dt
    local = (utc.floor("h") - pd.to_timedelta(5 + west, unit="h")).dt
    table = table.assign(**{"Date Local": local.strftime("%F"), "Time Local": local.strftime("%R")})
    columns = {name: utc.strftime(style) for name, style in zones.items()} or {"tz_cd": np.where(west, "CST", "EST")}
    data = read_data(table.assign(**columns))
    check(data, HOURS)
    assert read_like(table.assign(**columns)[west], data).t.min() == data.t.min()


def test_codes_counts_and_indices_are_no_variables():
    table = pd.DataFrame(
        [(LON[s], LAT[s], t, np.nan if bad else a, b) for s, t, a, b, bad in cells(DAYS)],
        columns=["lon", "lat", "date", "NO", "bird count"],
    )
    others = ["Daily AQI Value", "Method Code", "Obs Count", "Percent Complete", "NO_count", "QN_3", "instrument_id"]
    extra = pd.DataFrame(np.random.default_rng(0).integers(1, 99, (len(table), len(others))), columns=others)
    check(read_data(table.join(extra).assign(end_date=table["date"].dt.strftime("%Y%m%d23"))), DAYS)
    assert read_data(table[["lon", "lat", "date"]].join(extra[others[:1]])).variables == ("Daily AQI Value",)


def test_australia_with_a_file_for_each_station_and_a_period_beside_the_value(tmp_path):
    head = (
        "Product code,Bureau of Meteorology station number,Year,Month,Day,Rainfall amount (millimetres),"
        "Period over which rainfall was measured (days),Quality"
    )
    days, rain = pd.date_range("2021-03-01", periods=40), np.random.default_rng(0).gamma(0.5, 8, (3, 40)).round(1)
    for i, own in enumerate(rain):
        rows = [f"IDCJAC0009,09900{i},{t:%Y,%m,%d},{x},1,{'YN'[t.month > 3]}" for t, x in zip(days, own, strict=True)]
        rows[3] = f"IDCJAC0009,09900{i},{days[3]:%Y,%m,%d},,,"
        write(tmp_path / f"IDCJAC0009_09900{i}_1800_Data.csv", [head, *rows])
    stations = pd.DataFrame({"Site": [99000, 99001, 99002], "Lat": [-33.1, -33.4, -33.8], "Lon": [150.2, 150.9, 150.5]})
    data = read_data(tmp_path, stations=stations)
    assert len(data.variables) == 1
    rain[:, 3] = np.nan
    check_by_station(data, ["99000", "99001", "99002"], days, rain[..., None])
    np.testing.assert_allclose(data.frame.unproject(data.xy), stations[["Lon", "Lat"]].iloc[[0, 2, 1]])


def test_buoys_with_commented_headers_and_the_time_in_five_columns(tmp_path):
    hours = pd.date_range("2021-03-01 00:50", periods=40, freq="h")
    values = np.random.default_rng(0).uniform(1, 20, (3, 40, 2)).round(1)
    for i, own in enumerate(values):
        rows = [f"{t:%Y %m %d %H %M} {a:4}    MM {b:5}" for t, (a, b) in zip(hours, own, strict=True)]
        head = ["#YY  MM DD hh mm WSPD  WVHT  ATMP", "#yr  mo dy hr mn m/s      m  degC"]
        write(tmp_path / f"4990{i}.txt", head + rows[::-1])
    stations = pd.DataFrame({"station": [49900, 49901, 49902], "lat": [36.1, 36.4, 36.8], "lon": [-123, -123.9, -124]})
    data = read_data(tmp_path, stations=stations)
    assert data.variables == ("WSPD", "ATMP")
    check_by_station(data, ["49900", "49901", "49902"], hours, values)
    np.testing.assert_allclose(data.frame.unproject(data.xy)[data.stations.index("49901")], [-123.9, 36.4])


def test_switzerland_with_long_names_and_two_kinds_of_coordinates(tmp_path):
    hours = pd.date_range("2021-03-01", periods=40, freq="h")
    values, codes = np.random.default_rng(0).uniform(1, 20, (3, 40, 2)).round(1), ["AAA", "BBB", "CCC"]
    (folder := tmp_path / "data").mkdir()
    for code, own in zip(codes, values, strict=True):
        rows = [f"{code};{t:%d.%m.%Y %H:%M};{a};{b}" for t, (a, b) in zip(hours, own, strict=True)]
        write(folder / f"ogd-smn_{code.lower()}_h.csv", ["station_abbr;reference_timestamp;tre200h0;fkl010h0", *rows])
    axes = ";".join(f"station_coordinates_{axis}" for axis in ("lv95_east", "lv95_north", "wgs84_lat", "wgs84_lon"))
    lines = [f"station_abbr;station_name;station_canton;station_data_since;station_height_masl;{axes}"]
    for i, code in enumerate(codes):
        place = f"{2600000 + 7600 * i};{1200000 + 11100 * i};{46.95 + i / 10:.2f};{7.44 + i / 10:.2f}"
        lines.append(f"{code};Höhe {i};BE;01.01.1981;{500 + i};{place}")
    write(tmp_path / "ogd-smn_meta_stations.csv", lines, "cp1252")
    data = read_data(folder, stations=tmp_path / "ogd-smn_meta_stations.csv")
    assert data.variables == ("tre200h0", "fkl010h0")
    check_by_station(data, codes, hours, values)
    np.testing.assert_allclose(data.frame.unproject(data.xy)[0], [7.44, 46.95])

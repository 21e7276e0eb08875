"""Codes, censored values, duplicates, odd places and degenerate variables."""

import numpy as np
import pandas as pd
import pyproj
import pytest

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.numbers import missing_codes
from bayes_stlcm.readers.checking.degenerate import check_independent
from bayes_stlcm.readers.reader import read_data
from bayes_stlcm.readers.table import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "station": np.repeat(list("ABCDE"), 4),
            "lon": np.repeat([9.0, 9.2, 9.3, 9.5, 9.6], 4),
            "lat": np.repeat([45.1, 45.6, 45.3, 45.0, 45.4], 4),
            "time": np.tile([1, 2, 3, 4], 5),
            "a": rng.uniform(5, 50, 20).round(1),
            "b": rng.uniform(5, 50, 20).round(1),
        }
    )


def with_cell(table, cell):
    table = table.astype({"a": object})
    table.loc[2, "a"] = cell
    return table


@pytest.mark.parametrize("cell", [-999, "-9999", -99.9, 9999, "999,9", 9.96921e36, np.inf, "<0.5", "> 200", "calib"])
def test_no_measurement_is_dropped_with_its_row(table, cell):
    with pytest.warns(DataWarning, match="a: dropped 1 value.*row 2"):
        data = read_data(with_cell(table, cell), censored="drop")
    np.testing.assert_array_equal(data.values[data.variable == 0], table["a"].drop(2))
    assert any("row 2" in note for note in data.notes)


@pytest.mark.parametrize(
    "values",
    [[990, 995, 999], [1005, 1010, 999], [40, 70, 99], [-150, 80, -99], [1, 9000, 9999], [1e20, 2e20, 3e20, 4e20]],
)
def test_believable_nines_are_kept(values):
    assert not missing_codes(np.array(values, dtype=float)).any()


def test_options_for_codes_and_limits(table):
    assert read_data(with_cell(table, -999), missing="none").values[2] == -999
    assert read_data(with_cell(table, "<0,5"), censored="half").values[2] == 0.25
    assert read_data(with_cell(table, "<0.5"), censored="limit").values[2] == 0.5
    for code in (-1, "E17"):
        with pytest.warns(DataWarning, match="--missing"):
            assert len(read_data(with_cell(table, code), missing=[code])) == 39
    with pytest.raises(InputError, match="E17 in row 2.*--missing"):
        read_data(with_cell(table, "E17"))


def test_ambiguous_comma(table, tmp_path):
    table = table.assign(a=[f"{i + 1},250" for i in range(20)])[["station", "time", "a"]].assign(
        x=table.index // 4, y=0
    )
    with pytest.raises(InputError, match="--decimal comma"):
        read_data(table)
    assert read_data(table, decimal="comma").values[0] == 1.25
    assert read_data(table, decimal="point").values[0] == 1250
    table.to_csv(tmp_path / "a.csv", sep=";", index=False)
    assert read_data(tmp_path / "a.csv").values[0] == 1.25


def test_real_numbers_ignore_the_decimal_comma_of_text(table):
    table = with_cell(table.assign(a=np.arange(20) + 1.125), "2,5")
    np.testing.assert_array_equal(read_data(table).values[:3], [1.125, 2.125, 2.5])


def test_unquoted_decimal_comma_is_refused(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,time,a\n0,0,1,2,5\n0,0,2,3\n1,0,1,4,5\n")
    with pytest.raises(InputError, match="more cells than headers in rows 2, 4"):
        read_data(tmp_path / "a.csv")


def test_duplicates(table):
    same = read_data(pd.concat([table, table[:1]], ignore_index=True))
    np.testing.assert_array_equal(same.values, read_data(table).values)
    clash = pd.concat([table, table[:1].assign(a=table["a"][0] + 2)], ignore_index=True)
    with pytest.raises(InputError, match="station A.*rows 0, 20.*--duplicates"):
        read_data(clash, duplicates="refuse")
    assert read_data(clash, duplicates="mean").values[0] == pytest.approx(table["a"][0] + 1)
    with pytest.warns(DataWarning, match="rows 0, 20"):
        assert len(read_data(clash, duplicates="drop")) == 39


def test_two_stations_at_one_place(table):
    table.loc[table["station"] == "B", ["lon", "lat"]] = 9.0, 45.1
    with pytest.warns(DataWarning, match="names and values differ"):
        data = read_data(table)
    assert data.stations == ("A + B", "C", "D", "E")
    assert data.values[0] == pytest.approx(table["a"][[0, 4]].mean())


def test_a_station_that_moves_or_is_rounded(table):
    table.loc[3, "lon"] = 9.05
    table.loc[7, "lon"] += 1e-7
    data = read_data(table)
    assert data.stations == ("A #1", "A #2", "B", "C", "D", "E")
    assert any("more than one position: A (the first in rows 0, 3)" in note for note in data.notes)


def test_degrees_become_kilometres(table):
    for shift in (0, 170.7):  # the second network straddles the date line
        lon = (table["lon"] + shift + 180) % 360 - 180
        data = read_data(table.assign(lon=lon))
        a, e = (data.xy[data.stations.index(name)] for name in "AE")
        assert np.hypot(*(a - e)) == pytest.approx(
            pyproj.Geod(ellps="WGS84").inv(9, 45.1, 9.6, 45.4)[2] / 1e3, rel=1e-4
        )
    spelled = table.astype({"lat": object}).replace({"lat": {45.1: "45°06'00\"N"}})
    np.testing.assert_allclose(read_data(spelled).xy, read_data(table).xy)
    assert read_data(table, crs=32632).frame.space_unit == "m"


def test_wrong_places(table):
    with pytest.raises(InputError, match="swapped.*--lon lat --lat lon"):
        read_data(table.assign(lon=table["lat"], lat=table["lon"] - 110))
    with pytest.raises(InputError, match="--x lon --y lat"):
        read_data(table.assign(lon=table["lon"] * 1e5))
    table.loc[:3, ["lon", "lat"]] = 45.1, 9.0
    with pytest.raises(InputError, match="A at .*swapped .rows 0, 1, 2, 3"):
        read_data(table)
    table.loc[:3, ["lon", "lat"]] = 0
    with pytest.warns(DataWarning, match="4 rows without a position other than 0°, 0°"):
        assert read_data(table).stations == tuple("BCDE")
    around_null = table.assign(lon=table["lon"] % 1, lat=table["lat"] % 1)
    assert len(read_data(around_null).stations) == 5
    table.loc[:3, ["lon", "lat"]] = -999
    with pytest.warns(DataWarning, match="4 rows without coordinates"):
        assert read_data(table).stations == tuple("BCDE")


def test_degenerate_variables(table):
    assert read_data(table.assign(b=np.nan)).variables == ("a",)
    assert read_data(table.assign(b=3)).variables == ("a",)
    for changed, options, message in [
        (table.assign(b=np.nan), {"variables": "a,b"}, "b has no values"),
        (table.assign(b=3), {"variables": "a,b"}, "b is constant"),
        (table.assign(a=3, b=3), {}, "not constant within stations"),
    ]:
        with pytest.raises(InputError, match=message):
            read_data(changed, **options)
    for c, names in ((32 + 1.8 * table["a"], "a, c"), (table["a"] + table["b"], "a, b, c")):
        data = read_data(table.assign(c=c))
        with pytest.raises(InputError, match=f"{names} are perfectly correlated"):
            check_independent(data)


def test_units_of_a_long_table(table):
    long = table.melt(id_vars=list(table.columns[:4])).assign(unit=np.repeat(["ppb", "mm"], 20))
    assert read_data(long).units == {"a": "ppb", "b": "mm"}
    long.loc[5, "unit"] = "ppm"
    with pytest.raises(InputError, match="a is given in several units: ppb, ppm .rows 0, 5"):
        read_data(long)


@pytest.mark.parametrize(
    ("unit", "common", "factor"),
    [("Mg/ha", "kg/ha", 1e3), ("Mg", "kg", 1e3), ("Mg/L", "ug/l", 1e3), ("MG/KG", "g/kg", 1e-3)],
)
def test_a_megagram_is_no_milligram(unit, common, factor):
    table = pd.DataFrame({"x": 0, "y": 0, "time": [1, 2, 3], "a": [2.0, 3.0, 5.0], "unit": [unit, common, common]})
    np.testing.assert_allclose(read_data(table).values, [2 * factor, 3, 5])

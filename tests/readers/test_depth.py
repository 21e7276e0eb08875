import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.errors import InputError, InputWarning
from bayes_stlcm.readers.gridded.target_reader import read_targets, targets_for
from bayes_stlcm.readers.layout_file import layout_text
from bayes_stlcm.readers.merging import merged
from bayes_stlcm.readers.table import DataWarning

PLACES = pd.DataFrame({"station": ["A", "B", "C"], "x": [0, 300, 120], "y": [0, 40, 260], "altitude": [11, 17, 13]})
KEYS = ["station", "x", "y", "depth", "time"]


@pytest.fixture
def table():
    rows = PLACES.merge(pd.DataFrame({"depth": [0.35, 0.7, 1.4]}), how="cross")
    rows = rows.merge(pd.DataFrame({"time": np.arange(6.0)}), how="cross")
    return rows.assign(a=np.random.default_rng(0).normal(10, 2, len(rows)).round(3))


@pytest.fixture
def data(table):
    return st.read_data(table.rename(columns={"depth": "depth (m)"}), depth="depth")


def records(rows, value="value"):
    return sorted(map(tuple, rows[[*KEYS, value]].to_numpy().tolist()))


def assert_holds(data, table):
    whole = data.joined()[0]
    np.testing.assert_array_equal(whole.covariates[data.frame.depth], data.xy[whole.site, 2])
    assert records(whole.to_frame().rename(columns={data.frame.depth: "depth"})) == records(table, "a")


def test_each_depth_of_a_station_is_a_site(table):
    cells = table.assign(a=[f"<{table.a[0]}", *table.a[1:]]).sample(frac=1, random_state=0)
    data = st.read_data(cells, depth="Depth", covariates="depth")
    assert_holds(data, table)
    assert data.stations == tuple("AAACCCBBB")
    assert (data.variables, data.members, len(data.censored)) == (("a",), {}, 1)
    assert (
        st.read_data(table.drop(columns="station"), depth="depth").stations == ("S1",) * 3 + ("S2",) * 3 + ("S3",) * 3
    )


def test_depth_is_never_guessed(table):
    data = st.read_data(table[table.depth == 0.7])
    assert (data.frame.depth, data.xy.shape, set(data.covariates["depth"])) == (None, (3, 2), {0.7})
    for other, options in ((table, {"depth": "depth"}), (st.read_data(table, depth="depth"), {})):
        with pytest.raises(InputError, match="have no"):
            st.read_like(other, data, **options)


@pytest.mark.parametrize(
    ("header", "name", "unit"),
    [
        ("Depth (m)", "Depth", "m"),
        ("depth_cm", "depth_cm", "cm"),
        ("Screen [feet bgs]", "Screen", "ft"),
        ("depth in m", "depth in m", "m"),
        ("pres (dbar)", "pres", "dbar"),
        ("z", "z", None),
    ],
)
def test_the_header_gives_the_unit(table, header, name, unit):
    frame = st.read_data(table.rename(columns={"depth": header}), depth=name).frame
    assert (frame.depth, frame.depth_unit) == (name, unit)


@pytest.mark.parametrize("header", ["Depth (cm)", "depth_cm"])
def test_other_tables_are_converted(table, data, header):
    other = table.assign(depth=(100 * table.depth).round()).rename(columns={"depth": header})
    assert_holds(st.read_like(other.drop(columns=["x", "y"]), data), table)
    assert_holds(st.read_like(st.read_data(other, depth=header), data), table)
    np.testing.assert_array_equal(read_targets(other.drop(columns="a"), data).xy, table[["x", "y", "depth"]])
    with pytest.raises(InputError, match="is in dbar, but the data's depths are in m"):
        st.read_like(table.rename(columns={"depth": "depth (dbar)"}), data)


def test_files_may_differ_in_the_unit(table, tmp_path):
    early = table.time < 4
    table[early].rename(columns={"depth": "depth (m)"}).to_csv(tmp_path / "1.csv", index=False)
    late = table[~early].assign(depth=(100 * table.depth).round())
    late.rename(columns={"depth": "depth (cm)"}).to_csv(tmp_path / "2.csv", index=False)
    assert_holds(st.read_data(tmp_path, depth="depth"), table)


def test_rows_without_a_depth_are_dropped(table):
    with pytest.warns(DataWarning, match=r"Dropped 2 rows without a depth \(rows 0, 1; station A\)"):
        data = st.read_data(table.assign(depth=[np.nan, -999, *table.depth[2:]]), depth="depth")
    assert_holds(data, table[2:])
    with pytest.raises(InputError, match="Most of the table cannot be used: 45 rows without a depth"):
        st.read_data(table.assign(depth=table.depth.where(table.time == 0)), depth="depth")


def test_nested_wells_take_their_depths_from_the_table_of_stations(table):
    table = table.assign(station=table.station + table.depth.map({0.35: "s", 0.7: "m", 1.4: "d"}))
    wells, values = table[KEYS[:4]].drop_duplicates(), table[["station", "time", "a"]]
    data = st.read_data(values, stations=wells, depth="depth")
    assert_holds(data, table)
    assert (data.members, len(data.station_xy)) == ({}, 3)
    assert_holds(st.read_like(values, data), table)
    assert read_targets(pd.DataFrame({"station": ["bd"], "time": 2.5}), data).xy.tolist() == [[300, 40, 1.4]]
    with pytest.raises(InputError, match="gives As more than one depth"):
        st.read_data(values, stations=pd.concat([wells, wells[:1].assign(depth=9)]), depth="depth")
    with pytest.raises(InputError, match="Most places have several sensors.*--depth depth"):
        st.read_data(values.rename(columns={"a": "value"}), stations=wells)
    with pytest.warns(DataWarning, match="of stations at one place.*--depth depth"):
        st.read_data(values, stations=wells)


def test_what_differs_by_depth_is_not_joined_by_name(table):
    listed = table[[*KEYS[:4], "altitude"]].drop_duplicates().assign(clay=np.arange(9))
    with pytest.warns(DataWarning, match="Left out clay"):
        data = st.read_data(table[["station", "depth", "time", "a"]], stations=listed, depth="depth")
    assert set(data.covariates) == {"altitude", "depth"}


def test_twins_replicates_and_moves_keep_their_depths(table):
    twin = table[(table.station == "A") & (table.depth < 1)].assign(station="T", a=lambda rows: rows.a + 1)
    again = table[-1:].assign(a=lambda rows: rows.a + 2)
    moved = table.assign(x=table.x + 50 * ((table.station == "B") & (table.time > 2)))
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        data = st.read_data(pd.concat([moved, twin, again]), depth="depth")
    assert data.stations == ("A + T", "A + T", "A", *"CCC", *["B #1"] * 3, *["B #2"] * 3)
    np.testing.assert_allclose(data.twins.values - data.values[data.twins.index], data.twins.member - 0.5)
    assert len(data.twins) == 2 * len(twin)
    assert data.values[data.site == 5][-1] == pytest.approx(table.a.iloc[-1] + 1)


def test_heights_are_named_and_not_turned_over(table):
    heights = table.assign(depth=-table.depth)
    with pytest.warns(DataWarning, match="like heights"):
        assert_holds(st.read_data(heights, depth="depth"), heights)
    assert_holds(st.read_data(heights, layout={"columns": {"depth": {"role": "depth", "scale": -1}}}), table)


@pytest.mark.parametrize("name", ["depth", "z"])
def test_the_refusal_of_repeats_names_the_option(table, name):
    table = table.assign(depth=table.depth + table.altitude / 100).rename(columns={"depth": name})
    with pytest.raises(InputError, match=f"--depth {name} .depth='{name}'"):
        st.read_data(table)
    with pytest.raises(InputError, match=f"at {name} 0.46 of station A.*no column tells them apart"):
        st.read_data(pd.concat([table, table.assign(a=table.a + 1)]), depth=name)


def test_a_column_for_each_variable_and_depth(table, tmp_path):
    table = table.assign(depth=(100 * table.depth).round(), b=np.sqrt(table.a).round(3))
    wide = table.pivot(index=["station", "time"], columns="depth", values=["a", "b"])
    columns = {f"{name}_{z:g}cm": {"role": "at depth", "number": z, "name": name} for name, z in wide}
    wide = wide.set_axis(list(columns), axis=1).reset_index()
    columns["b_35cm"]["unit"] = "°C"
    columns["depth"] = {"role": "depth", "unit": "cm"}
    layout = st.find_layout(wide, stations=PLACES, layout={"columns": columns})
    assert "format = 2" in layout_text(layout)
    st.write_layout(layout, tmp_path / "soil.toml")
    data = st.read_data(wide, stations=PLACES, layout=tmp_path / "soil.toml")
    assert (data.variables, data.units, data.frame.depth_unit) == (("a", "b"), {"b": "°C"}, "cm")
    for read in (data, st.read_like(wide, data), st.read_like(table, data)):
        assert_holds(read.select(["a"]), table)
        assert_holds(read.select(["b"]), table.assign(a=table.b))
    for change, message in [
        ({"a_35cm": {"role": "at depth", "name": "a"}}, "needs its depth and its variable"),
        ({"a_35cm": columns["a_35cm"] | {"missing": [-1]}}, r"under \[variables\]"),
        ({"a_35cm": "variable"}, "none for a_35cm"),
    ]:
        with pytest.raises(InputError, match=message):
            st.read_data(wide, stations=PLACES, layout={"columns": columns | change})


def test_a_dataset_with_a_dimension_of_depth(table):
    values = table.set_index(["station", "depth", "time"])[["a"]].to_xarray()
    dataset = xr.merge([values, PLACES.set_index("station").to_xarray()]).assign(rain=values.a.mean("depth"))
    dataset["depth"].attrs["units"] = "meters"
    with pytest.warns(DataWarning, match="Left out rain: not along depth"):
        data = st.read_data(dataset, depth="depth")
    assert (data.variables, data.frame.depth_unit) == (("a",), "m")
    assert_holds(data, table)
    with pytest.raises(InputError, match="has no coordinate"):
        st.read_data(dataset.drop_vars("depth"), depth="depth")


def test_targets_need_a_depth_and_take_what_holds_at_it(table):
    table = table.assign(rain=table.time**2 + table.x, clay=table.depth * table.altitude)
    data = st.read_data(table, depth="depth", covariates="rain")
    targets = pd.DataFrame({"station": ["B", "C"], "depth": [0.7, 1.0], "time": [2, 3]})
    points = read_targets(targets, data, covariates=["altitude", "rain"])
    assert points.xy.tolist() == [[300, 40, 0.7], [120, 260, 1.0]]
    assert {name: x.tolist() for name, x in points.covariates.items()} == {"altitude": [17, 13], "rain": [304, 129]}
    assert read_targets(targets[:1], data, covariates=["clay"]).covariates["clay"] == pytest.approx([0.7 * 17])
    for given, covariates, message in [
        (targets, ["clay"], "depends on 'clay'"),
        (targets.drop(columns="depth"), [], "have 'depth' as a coordinate, which the table lacks"),
        (targets.assign(depth=[1, None]), [], "no depth in row 1"),
    ]:
        with pytest.raises(InputError, match=message):
            read_targets(given, data, covariates=covariates)


def test_a_grid_has_depths_and_plane_covariates(table, data):
    slope = xr.DataArray([[0.0, 800]] * 2, {"y": [-200, 600], "x": [-200, 600]})
    grid = st.grid(data, [1], shape=(4, 3), depths=[1, 0.5, 1], covariates={"slope": slope})
    assert grid.depths.tolist() == [0.5, 1]
    np.testing.assert_allclose(grid.covariates["slope"], np.broadcast_to(grid.x + 200, (1, 3, 4)))
    assert st.grid(data, [1]).depths.tolist() == [0.35, 0.7, 1.4]
    for far in ([70], [0.007], [-1]):
        with pytest.warns(InputWarning, match="lie far outside the data's, 0.35 to 1.4 m"):
            targets_for(st.grid(data, [1], shape=(2, 2), depths=far), data, [])
    for own, options, message in [
        (st.read_data(table, where="depth=0.7"), {"depths": [1]}, "have no depth"),
        (st.read_data(table.assign(depth=table.depth + table.time), depth="depth"), {}, "Give the depths to map"),
        (data, {"depths": ["deep"]}, "Give one or more numbers"),
        (data, {"covariates": {"depth": 1}}, "is a coordinate"),
    ]:
        with pytest.raises(InputError, match=message):
            st.grid(own, [1], **options)


@pytest.mark.parametrize("named", [True, False])
def test_merging_adds_depths_and_stations(table, named):
    table = table if named else table.assign(station=table.station.map({"A": "S1", "B": "S2", "C": "S3"}))
    given = table if named else table.drop(columns="station")
    later = (table.time > 3) | (table.depth == 0.7) | (table.y == 260)
    old = st.read_data(given[~later], depth="depth")
    found = merged(old, st.read_like(given[later], old))
    assert_holds(found.data, table)
    np.testing.assert_array_equal(found.data.xy, st.read_data(table, depth="depth").xy)
    assert (found.new, found.moved, found.added.sum()) == ([table.station.iloc[-1]], [], later.sum())


def test_a_station_that_moves_is_renumbered_at_all_its_depths(table, data):
    rows = table[(table.station == "A") & (table.time == 0)].assign(x=60, time=6)
    found = merged(data, st.read_like(rows, data))
    assert (found.data.stations[:6], found.moved) == (("A #1",) * 3 + ("A #2",) * 3, ["A"])

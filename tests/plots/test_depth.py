from dataclasses import replace

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from PIL import Image

import bayes_stlcm as st
from bayes_stlcm.data.targets import Points
from bayes_stlcm.plots.coverage import coverage
from bayes_stlcm.plots.stations import presence, results_of, sensors


def dots(ax, label="measured"):
    """The value of each filled mark, by its place."""
    (found,) = (each for each in ax.collections if each.get_label() == label)
    return dict(zip(map(tuple, found.get_offsets().round(6).tolist()), found.get_array().tolist(), strict=True))


def cells(ax):
    """The values of a section or a profile, and its edges across and down."""
    mesh = ax.collections[0]
    corners = mesh.get_coordinates()
    return mesh.get_array().filled(np.nan), corners[0, :, 0], corners[:, 0, 1]


def by(rows, *columns):
    return rows.set_index(list(columns))["value"].to_dict()


def test_a_map_shows_one_depth_and_its_measurements_alone(wells):
    ax = st.plots.map(wells.maps, "a", time=1, depth=5, data=wells.fit, measured=True, names=True)
    assert ax.get_title() == "1, depth 5 m"
    np.testing.assert_array_equal(ax.images[0].get_array(), wells.maps["mean"].values[0, 1, 1])
    assert dots(ax) == by(wells.rows.query("depth == 5 and time == 1"), "x", "y")
    assert ax.collections[1].get_offsets().tolist() == [[200, 0]]  # a cross
    assert sorted(name.get_text() for name in ax.texts) == [f"S{i}" for i in range(1, 7)]
    between = st.plots.map(wells.maps.sel(depth=7), data=wells.fit, measured=True)
    assert between.get_title() == "0, depth 7 m"
    assert [len(each.get_offsets()) for each in between.collections] == [0, 6]
    assert st.plots.map(wells.maps).get_title() == "0, depth 2 m"


def test_depths_are_panels_and_frames_as_times_are(wells, tmp_path):
    axes = st.plots.panels(wells.maps)
    assert [[ax.get_title() for ax in row] for row in axes] == [
        [f"{time}, depth {depth} m" for time in (0, 2, 3)] for depth in (2, 5, 7, 9)
    ]
    np.testing.assert_array_equal(axes[3, 1].images[0].get_array(), wells.maps["mean"].values[0, 2, 3])
    assert [ax.get_title() for ax in st.plots.panels(wells.maps, depth=9).flat] == [f"{t}, depth 9 m" for t in range(4)]
    pair = st.plots.side_by_side({"p": wells.maps.isel(depth=[1, 2]), "q": wells.maps})
    assert [ax.get_title() for ax in pair] == ["p\n0, depth 5 m", "q\n0, depth 5 m"]
    with Image.open(st.plots.write_animation(wells.maps.isel(time=[0], depth=[0, 1]), tmp_path / "a.gif")) as gif:
        assert gif.n_frames == 2


def test_a_section_has_the_cells_along_a_bent_line_and_the_screens_near_it(wells):
    line = [(-50, 0), (200, 0), (200, 200)]
    ax = st.plots.section(wells.maps, "a", line, time=2, data=wells.fit, measured=True, within=15)
    values, across, down = cells(ax)
    mean = wells.maps["mean"].values[0, 2]
    np.testing.assert_array_equal(values, np.column_stack([np.full(4, np.nan), mean[:, 0], mean[:, 1:, 4]]))
    np.testing.assert_allclose(across, [0, 25, 75, 125, 175, 225, 300, 400, 450], atol=0.1)
    np.testing.assert_array_equal(down, [0.5, 3.5, 6, 8, 10])
    assert ax.get_ylim() == (10, 0.5) and ax.get_ylabel() == "depth (m)"
    along = wells.rows["station"].map({"S1": 50, "S2": 150, "S6": 250, "S3": 350})
    assert dots(ax) == by(wells.rows.assign(along=along).dropna().query("time == 2"), "along", "depth")
    chances = cells(st.plots.section(wells.maps, "a", [(50, 0), (50, 200)], "exceedance"))[0]
    np.testing.assert_array_equal(chances, wells.maps["exceedance"].values[0, 0, :, :, 1])


@pytest.mark.parametrize("datum", [4326, 4230])
def test_a_line_is_in_the_datas_own_degrees(wells, datum):
    crs = "+proj=aeqd +lon_0=10 +lat_0=50 +datum=WGS84 +units=m"
    lon, lat = pyproj.Transformer.from_crs(crs, datum, always_xy=True).transform(
        *np.meshgrid(wells.grid.x, wells.grid.y)
    )
    maps = wells.maps.assign_coords(lon=(("y", "x"), lon), lat=(("y", "x"), lat)).assign_attrs(crs=crs)
    values, across, _ = cells(st.plots.section(maps, "a", [(lon[1, 4], lat[1, 4]), (lon[1, 0], lat[1, 0])]))
    np.testing.assert_array_equal(values, maps["mean"].values[0, 0, :, 1, ::-1])
    np.testing.assert_allclose(across, [0, 25, 75, 125, 175, 200], atol=0.1)


def test_a_profile_is_the_field_at_the_station_with_its_measurements(wells):
    ax = st.plots.profile(wells.fit, "S2", "a", start=1, end=4)
    values, across, _ = cells(ax)
    np.testing.assert_array_equal(across, np.arange(0.5, 5))
    own = wells.rows.query("station == 'S2' and 1 <= time <= 4")
    assert dots(ax) == by(own, "time", "depth")
    # Without a nugget, the field passes through the measurements.
    np.testing.assert_allclose(
        values[[0, -1]], own.pivot(index="depth", columns="time", values="value").loc[[2, 9]], 1e-4
    )
    middle = wells.fit.predict(Points(np.array([[100, 10, 2 + 7 * 15 / 23]]), np.array([3.0])))
    assert values[15, 2] == pytest.approx(middle["mean"].item())
    chances = st.plots.profile(wells.fit, "S2", "a", "exceedance", threshold=10, start=1, end=4)
    assert dots(chances) == {place: float(value > 10) for place, value in by(own, "time", "depth").items()}


@pytest.mark.parametrize(("changes_with", "shape"), [("x", (24, 6)), ("time", (24, 5)), ("depth", (3, 6))])
def test_a_profile_is_predicted_where_the_covariates_are_known(wells, changes_with, shape):
    data = wells.fit.data.subset(((wells.rows["station"] != "S2") | (wells.rows["time"] != 3)).to_numpy())
    rows = data.to_frame()
    data = replace(data, covariates={**data.covariates, "c": np.sqrt(rows[changes_with].to_numpy(float))})
    values = cells(st.plots.profile(st.krige(data, wells.fit.model, covariates=["c"]), "S2"))[0]
    assert values.shape == shape
    np.testing.assert_allclose(values[-1, :3], rows.query("station == 'S2' and depth == 9")["value"][:3], 1e-4)


def test_a_series_is_of_one_depth(wells):
    held_out = st.cross_validate(wells.fit)
    for source in (wells.fit, held_out):
        ax = st.plots.series(source, "S2", depth=5)
        assert ax.get_title().startswith("S2, depth 5") and ax.get_xlabel() == "time"
        np.testing.assert_array_equal(
            ax.lines[1].get_ydata(), wells.rows.query("station == 'S2' and depth == 5")["value"]
        )
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), held_out.query("station == 'S2' and depth == 5")["mean"])
    ax = st.plots.series(wells.fit, "S2", depth=9)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ax.lines[1].get_ydata(), 1e-4)
    assert st.plots.series(wells.fit, "S6").get_title() == "S6, depth 9 m"


def test_a_fault_at_one_depth_marks_no_other(wells):
    fit = st.krige(wells.fit.data, wells.fit.model)
    fit.__dict__["suspects"] = pd.DataFrame({"station": ["S2"], "depth": 5.0, "variable": "a", "start": 1, "end": 2})
    marked = wells.rows[results_of(fit)["kind"] == "suspect"]
    assert marked[["station", "depth", "time"]].to_numpy().tolist() == [["S2", 5, 1], ["S2", 5, 2]]


def test_departures_are_of_one_depth_and_ties_reach_the_others(wells):
    fit = st.krige(wells.fit.data, wells.fit.model)
    table = wells.rows.query("time == 0").assign(gain=0.1, partner="S6 a at 9", tie=0.0)
    fit.__dict__["departures"] = table.assign(noise_ratio=table["depth"], tie=0.3 * (table["station"] == "S2"))
    ax = st.plots.departures(fit, depth=5)
    assert ax.collections[0].get_array().tolist() == [5] * 5 and "depth 5 m" in ax.get_title()
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[100, 10], [200, 0]]]


def test_depths_are_not_counted_as_stations(wells):
    axes = coverage(wells.fit.data)
    assert axes[0].get_title().startswith("6 stations") and len(axes[0].texts) == 6
    assert [tick.get_text() for tick in axes[1].get_yticklabels()][2:4] == ["S1, depth 9 m", "S2, depth 2 m"]


def test_a_boat_that_measures_several_depths_at_once_moves(wells):
    places = [(x, 0, depth) for x in (0, 50, 100) for depth in (1, 2)]
    values = np.where(np.repeat(np.eye(3), 2, axis=0), 1.0, np.nan)[None]
    data = st.Data.from_arrays(places, [0, 1, 2], values, ["a"])
    data = replace(data, stations=tuple(f"boat #{i}" for i in (1, 1, 2, 2, 3, 3)))
    assert set(sensors(data)) == {"boat"}
    np.testing.assert_array_equal(presence(data)[0], [-0.5, -0.5, 0.5, 0.5, 1.5, 1.5])


def test_a_basic_is_labelled_with_its_vertical_range(wells):
    assert st.plots.interaction(wells.fit).get_yticklabels()[0].get_text().endswith("space 400, depth 6, time 5")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda w: st.plots.map(w.maps, depth=3), "no depth 3.* 2, 5, 7, 9"),
        (lambda w: st.plots.panels(w.maps, depth=[2, 5]), "Give one number"),
        (lambda w: st.plots.map(w.maps.isel(depth=0, drop=True), depth=2), "has no depths"),
        (lambda w: st.plots.map(w.maps.isel(depth=0, drop=True), data=w.fit), "the map has none"),
        (lambda w: st.plots.series(w.fit, "S6", depth=2), "S6 has no depth 2"),
        (lambda w: st.plots.section(w.maps.sel(depth=2), "a", [(0, 0), (9, 9)]), "two or more depths"),
        (lambda w: st.plots.section(w.maps, "a", [(1, 1), (1, 1)]), "different points"),
        (lambda w: st.plots.section(w.maps, "a", [(900, 0), (900, 9)]), "does not cross.* x 0 to 200"),
        (lambda w: st.plots.section(w.maps, "a", [(0, 0), (9, 9)], within=5), "needs data="),
        (lambda w: st.plots.profile(w.fit, "S9"), "no station 'S9'"),
        (lambda w: st.plots.profile(w.fit, "S1", "a", "exceedance"), "threshold="),
        (lambda w: st.plots.profile(w.fit, "S1", start=50), "within 0 to 5"),
    ],
)
def test_refusals(wells, call, words):
    with pytest.raises(st.InputError, match=words):
        call(wells)


def test_netcdf_has_a_vertical_axis(wells, tmp_path):
    for maps, depths in ((wells.maps.isel(depth=[2, 0]), [0, 2]), (wells.maps.sel(depth=5), [1])):
        st.write_netcdf(maps, tmp_path / "maps.nc")
        written = xr.load_dataset(tmp_path / "maps.nc")
        assert written["a_mean"].dims == written["a_draws"].dims[1:] == ("time", "depth", "y", "x")
        np.testing.assert_array_equal(written["a_draws"], wells.maps["draws"].values[:, 0][:, :, depths])
        np.testing.assert_array_equal(written["a_sd"], wells.maps["sd"].values[0][:, depths])
        np.testing.assert_array_equal(written["depth"], wells.grid.depths[depths])
        wanted = {"axis": "Z", "positive": "down", "standard_name": "depth", "units": "m"}
        assert wanted.items() <= written["depth"].attrs.items()


def test_a_geotiffs_bands_are_named_by_time_and_depth(wells, tmp_path):
    for depth, count in ((None, 16), (7, 4)):
        st.write_geotiff(wells.maps, tmp_path / "a.tif", depth=depth)
        with rasterio.open(tmp_path / "a.tif") as tif:
            band = tif.read(1 + tif.descriptions.index("1, depth 7 m"))
            assert tif.count == count
        np.testing.assert_array_equal(band, wells.maps["mean"].values[0, 1, 2, ::-1])


def test_masks_and_summaries_keep_the_depths_apart(wells):
    draws = wells.maps["draws"].values
    np.testing.assert_allclose(st.area_mean(wells.maps)["mean"], draws.mean(axis=(0, 4, 5)), 1e-5)
    near = st.mask(wells.maps, wells.fit.data, distance=1)["mean"].notnull()
    assert (near.sum(["y", "x"]) == 4).all() and near.sizes["depth"] == 4
    points = Points(np.array([[50.0, 50, 3], [50, 50, 3], [50, 50, 8]]), np.array([0.0, 1, 1]))
    at_points = wells.fit.predict(points, draws=3)
    daily, each = st.daily_maximum(at_points, day_length=2), at_points["draws"].values[:, 0]
    assert daily["depth"].values.tolist() == [3, 8]
    np.testing.assert_array_equal(daily["draws"][:, 0], np.column_stack([each[:, :2].max(axis=1), each[:, 2]]))

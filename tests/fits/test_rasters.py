"""A fit that is given rasters must agree everywhere with one that is given their values, sampled by formula."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.cli import main

MODEL = st.LCM(("a",), (st.ProductSum(st.Exponential(30), st.Exponential(4), K=0.5),), (np.eye(1),))
DAYS, AXIS, KEYS = pd.date_range("2021-01-01", periods=14), np.arange(-10.0, 71, 10), ["station", "x", "y", "time"]
LEVEL = np.random.default_rng(0).normal(30, 8, DAYS.size)
DAILY = xr.DataArray(
    LEVEL[:, None, None] + 0.2 * AXIS + 0.1 * AXIS[:, None],
    {"time": DAYS, "y": AXIS, "x": AXIS},
    attrs={"units": "ug m-3"},
)
HEIGHT = xr.DataArray(400 + 0.3 * AXIS * AXIS[:, None], {"y": AXIS, "x": AXIS}, attrs={"units": "m"})
CODES = xr.DataArray(np.where(AXIS < 25, 11, 41) + 0 * AXIS[:, None].astype(int), {"y": AXIS, "x": AXIS})
NAMES = ["cams", "height", "use"]


def by_formula(rows):
    cams = LEVEL[DAYS.get_indexer(rows.time)] + 0.2 * rows.x + 0.1 * rows.y
    return rows.assign(cams=cams, height=400 + 0.3 * rows.x * rows.y, use=np.where(rows.x < 25, "town", "wood"))


def network(seed, stations, days):
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.uniform(0, 60, (stations, 2)), columns=["x", "y"]).assign(
        station=lambda d: f"s{seed}_" + d.index.astype(str)
    )
    rows = by_formula(places.merge(pd.DataFrame({"time": days}), how="cross"))
    return rows.assign(a=(rows.cams + rng.normal(size=len(rows))).mask(rng.random(len(rows)) < 0.15))


TABLE, OTHER = network(1, 10, DAYS[:12]), network(2, 8, DAYS[2:])
BARE, PLACES = TABLE[[*KEYS, "a"]].dropna(), OTHER[KEYS[1:]]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rasters")
    hours = xr.DataArray(pd.date_range(DAYS[0], periods=24 * DAYS.size, freq="h"), dims="time")
    hourly = DAILY.reindex(time=hours, method="ffill") * (1 + 0.4 * np.cos(2 * np.pi * hours.dt.hour / 24))
    hourly = hourly.assign_attrs(DAILY.attrs)
    xr.Dataset({"no2": hourly, "o3": 2 * hourly}).to_netcdf(folder / "cams.nc", engine="h5netcdf")
    for name, cells in (("height", HEIGHT.values), ("use", CODES.values.astype("uint8"))):
        corner = rasterio.Affine(10, 0, -15, 0, -10, 75)
        with rasterio.open(folder / f"{name}.tif", "w", "GTiff", 9, 9, 1, None, corner, cells.dtype) as file:
            file.write(cells[::-1], 1)
    return folder


@pytest.fixture(scope="module")
def rasters(files):
    use = st.Raster(files / "use.tif", classes={11: "town", 41: "wood"})
    return {"cams": st.Raster(files / "cams.nc", field="no2"), "height": files / "height.tif", "use": use}


@pytest.fixture(scope="module")
def sampled(rasters):
    return st.fit(BARE, "classical", model=MODEL, covariates=rasters)


@pytest.fixture(scope="module")
def by_hand():
    return st.fit(TABLE, "classical", model=MODEL, covariates=NAMES)


def same(found, expected):
    for name in ("mean", "sd"):
        assert np.isfinite(np.asarray(expected[name])).all()
        np.testing.assert_allclose(np.ravel(found[name]), np.ravel(expected[name]), rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("error::bayes_stlcm.FitWarning")
def test_tables_grids_tiles_and_gaps(sampled, by_hand, tmp_path):
    same(sampled.predict(PLACES), by_hand.predict(by_formula(PLACES)))
    same(sampled.fill(), by_hand.fill())
    options = {"shape": (4, 3), "bounds": (5, 5, 50, 50)}
    grid = st.grid(sampled.data, DAYS[-2:], **options)
    nodes = pd.DataFrame({"time": DAYS[-2:]}).merge(pd.DataFrame(grid.xy, columns=["x", "y"]), how="cross")
    expected, plain = by_hand.predict(by_formula(nodes)), st.grid(st.read_data(BARE), DAYS[-2:], **options)
    same(sampled.predict(grid), expected)
    same(sampled.predict(plain), expected)
    pytest.importorskip("zarr")
    same(st.predict_to_zarr(sampled, plain, tmp_path / "maps.zarr", tile=3), expected)


def test_other_data_take_their_covariates_from_the_rasters(sampled, by_hand):
    bare, whole = OTHER[[*KEYS, "a"]].dropna(), st.read_data(OTHER, covariates=NAMES)
    same(sampled.with_data(st.read_data(bare)).fill(), by_hand.with_data(st.read_like(OTHER, by_hand.data)).fill())
    same(sampled.refit(st.read_data(bare)).fill(), by_hand.refit(whole).fill())
    same(st.cross_validate(sampled, test=bare), st.cross_validate(by_hand, test=OTHER))
    same(st.cross_validate(sampled, "future", horizon=2), st.cross_validate(by_hand, "future", horizon=2))


def test_a_saved_fit_keeps_the_stations_values_and_no_path(sampled, by_hand, rasters, files, tmp_path):
    sampled.save(tmp_path / "fit.nc")
    loaded = st.load(tmp_path / "fit.nc")
    assert files.name.encode() not in (tmp_path / "fit.nc").read_bytes() and loaded.provenance == sampled.provenance
    same(loaded.fill(), by_hand.fill())
    same(loaded.predict(TABLE[["station", "time"]]), by_hand.predict(TABLE.drop(columns="a")))
    with pytest.raises(st.InputError, match="--covariate cams=RASTER"):
        loaded.predict(PLACES)
    same(st.load(tmp_path / "fit.nc", covariates=rasters).predict(PLACES), sampled.predict(PLACES))


def test_from_a_shell(sampled, files, tmp_path, capsys):
    BARE.to_csv(tmp_path / "data.csv", index=False)
    OTHER[[*KEYS, "a"]].to_csv(tmp_path / "at.csv", index=False)
    st.write_model(MODEL, tmp_path / "model.toml")
    flags = [f"--covariate={name}={next(files.glob(f'{name}.*'))}" for name in NAMES]
    flags += ["--field", "cams=no2", "--classes", "use=11:town,41:wood"]
    data, model, fit, at, out = (str(tmp_path / name) for name in ("data.csv", "model.toml", "f.nc", "at.csv", "o.csv"))
    assert main(["fit", data, "--method", "classical", "--model", model, "--out", fit, *flags]) == 0
    assert main(["predict", fit, "--at", at, "--out", out, *flags]) == 0
    same(pd.read_csv(out), sampled.predict(PLACES))
    assert "stlcm: Warning: The targets hold measurements of a," in capsys.readouterr().err


def mapped(fit, **covariates):
    return fit.predict(st.grid(fit.data, DAYS[3:4], shape=(4, 4), bounds=(5, 5, 50, 50), covariates=covariates))


def test_units_are_converted_or_refused(sampled):
    kilograms = (DAILY * 1e-9).assign_attrs(units="kg m**-3")
    same(mapped(sampled, cams=kilograms), mapped(sampled))
    with pytest.raises(st.InputError, match="given in ppb, but the data have it in ug m-3"):
        mapped(sampled, cams=DAILY.assign_attrs(units="ppb"))
    metres = st.krige(
        TABLE[[*KEYS, "a", "height"]].rename(columns={"height": "height (m)"}), MODEL, covariates=["height"]
    )
    same(mapped(metres, height=(HEIGHT / 1000).assign_attrs(units="km")), mapped(metres, height=HEIGHT))
    feet = by_formula(OTHER).assign(**{"height (ft)": lambda d: d.height / 0.3048})
    same(metres.predict(feet[[*KEYS, "height (ft)"]]), metres.predict(feet[[*KEYS, "height"]]))
    other = metres.with_data(st.read_data(feet[[*KEYS, "a", "height (ft)"]])).data
    np.testing.assert_allclose(other.covariates["height"], 400 + 0.3 * other.xy[other.site].prod(axis=1))


def test_targets_far_from_the_fitted_range_are_counted(sampled, by_hand):
    with pytest.warns(st.FitWarning, match="At 25 % of the targets, the covariate 'height' lies far outside"):
        mapped(sampled, height=np.tile([500, 600, 700, 9000], (4, 1)))
    with pytest.warns(st.FitWarning, match="At 100 % of the targets, the covariate 'cams'"):
        mapped(by_hand, cams=DAILY * 1e-9, height=HEIGHT, use="town")
    with pytest.warns(st.FitWarning, match="has one layer, of 2021-01-01"):
        mapped(sampled, cams=DAILY[:1])


@pytest.mark.parametrize("form", ["text", "flags", "codes"])
def test_classes_are_recognised_and_taken_from_the_nearest_cell(form, by_hand):
    source = {
        "text": CODES.copy(data=np.where(CODES == 11, "town", "wood")),
        "flags": CODES.assign_attrs(flag_values=[11, 41], flag_meanings="town wood"),
        "codes": CODES,
    }[form]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = st.krige(BARE, MODEL, covariates={"use": source})
    assert any("taken as classes" in str(warning.message) for warning in said) == (form == "codes")
    grid = st.grid(fit.data, DAYS[:1], shape=(2, 1), bounds=(24.9, 5, 25.1, 5))
    assert grid.covariates["use=41" if form == "codes" else "use=wood"].ravel().tolist() == [0, 1]
    if form != "codes":
        same(
            mapped(by_hand, cams=30, height=500, use=source),
            mapped(by_hand, cams=30, height=500, use=np.tile(["town", "town", "wood", "wood"], (4, 1))),
        )


def test_a_class_that_no_station_has_is_not_predicted(sampled):
    with pytest.warns(st.FitWarning, match=r"25 % of the targets lie in a class of 'use' that no station has \(80\)"):
        found = mapped(sampled, use=CODES.where(CODES.x < 45, 80))
    assert np.isnan(found["mean"]).squeeze().all("y").values.tolist() == [False, False, False, True]


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"height": HEIGHT.sel(x=slice(None, 30))}, "no value for .* at the stations s1_"),
        ({"cams": DAILY[:10]}, "no layer for 2021-01-11"),
        ({"a": DAILY}, "names a variable"),
        ({"height": np.ones((3, 3))}, "no raster file or xarray object"),
    ],
)
def test_refusals(covariates, message):
    with pytest.raises(st.InputError, match=message):
        st.krige(BARE, MODEL, covariates=covariates)


def test_measurements_at_the_targets_are_named_with_a_call_that_uses_them(sampled):
    targets = OTHER[[*KEYS, "a"]].dropna()
    for table in (targets, targets.rename(columns={"a": "value"}).assign(variable="a")):
        with pytest.warns(st.FitWarning, match=r"measurements of a, .*fit.with_data\(pd.concat"):
            sampled.predict(table)
    with warnings.catch_warnings():
        warnings.simplefilter("error", st.FitWarning)
        found = sampled.with_data(pd.concat([BARE, targets])).predict(targets.assign(a=np.nan))
    np.testing.assert_allclose(found["mean"].squeeze(), targets.a, atol=1e-5)


def test_a_design_takes_the_attributes_of_its_places_from_the_raster():
    basic = st.ProductSum(st.Exponential(30, attribute_ranges=[200]), st.Exponential(4), K=0.5)
    fit = st.krige(BARE, st.LCM(["a"], [basic], [1.0], attributes=["height"]), covariates={"height": HEIGHT})
    places = OTHER.drop_duplicates("station")
    found, expected = (
        st.design(fit, places[columns], add=2, region=places[columns]) for columns in (["x", "y"], ["x", "y", "height"])
    )
    np.testing.assert_allclose(found.gain, expected.gain)
    assert "interpolated" not in found.attrs["method"]

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import bayes_stlcm as st

RELEASED = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("name", ["bayes_fit", "classical_fit"])
def test_a_loaded_fit_predicts_the_same(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.nc")
    loaded, grid = st.load(tmp_path / "fit.nc"), st.grid(fit.data, ["2006-11-04"], shape=(3, 3))
    xr.testing.assert_identical(loaded.predict(grid, draws=2), fit.predict(grid, draws=2))
    assert repr(loaded) == repr(fit)


def test_a_loaded_fit_rebuilds_its_pymc_model(bayes_fit, tmp_path):
    bayes_fit.save(tmp_path / "fit.nc")
    assert set(st.load(tmp_path / "fit.nc").pymc_model.named_vars) == set(bayes_fit.pymc_model.named_vars)


def test_format_1_opens_and_predicts_as_when_it_was_written():
    expected, fit = json.loads((RELEASED / "expected.json").read_text()), st.load(RELEASED / "fit.nc")
    found = fit.predict(RELEASED / "targets.csv")
    for name in ("mean", "sd"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.01)
    assert fit.idata.posterior.sizes["draw"] == 20
    np.testing.assert_allclose(
        st.read_model(RELEASED / "model.toml").covariance(3.0, 2.0), expected["covariance"], rtol=1e-4
    )


def test_format_2_opens_whole_and_predicts_as_when_it_was_written():
    folder = RELEASED.with_name("format_2")
    expected, fit = json.loads((folder / "expected.json").read_text()), st.load(folder / "fit.nc")
    found = fit.predict(folder / "targets.csv")
    for name in ("mean", "sd", "lower", "median"):
        np.testing.assert_allclose(found[name], expected[name], rtol=0.01)
    assert (len(fit.data.censored), list(fit.suspects["reason"])) == (expected["censored"], expected["suspects"])
    assert fit.scale is not None and len(fit.departures) == 6 and fit.study.observation.noise.variance.any()


@pytest.mark.parametrize("damage", ["cut", "text", "flipped"])
def test_a_damaged_file_is_refused(damage, classical_fit, tmp_path):
    path = tmp_path / "fit.nc"
    classical_fit.save(path)
    raw = bytearray(path.read_bytes())
    with h5py.File(path) as file:
        raw[file["data/values"].id.get_chunk_info(0).byte_offset + 100] ^= 1
    path.write_bytes({"cut": raw[: len(raw) // 2], "text": b"x,y\n", "flipped": raw}[damage])
    with pytest.raises(st.InputError, match="damaged or is no saved fit"):
        st.load(path)


def test_a_newer_format_asks_for_an_upgrade(classical_fit, tmp_path):
    classical_fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs["stlcm_format"] = 5
    with pytest.raises(st.InputError, match="format 5.*Upgrade"):
        st.load(tmp_path / "fit.nc")


@pytest.mark.parametrize(
    ("folder", "name"),
    [
        ("format_2_kinds", "support"),  # daily means
        ("format_2_kinds", "covariates"),  # rain, bounds and classes
        ("format_2_kinds", "classical"),  # a log and a time zone
        ("format_2_kinds", "two_variables"),  # a fault, noise, a scale and ties
        ("format_3", "families"),  # known errors, a count, a yes or no and a direction
        ("format_3", "tails"),  # a tail, a fault, a scale, an attribute and a bend
        ("format_4", "ends"),  # hours 1 to 24, daily means at hour 24, descriptions, a fixed class and a layout
        ("format_4", "wells"),  # depth, with layers and errors that change with the level
    ],
)
def test_each_kind_of_fit_to_simulated_data_predicts_and_fills_as_when_it_was_written(folder, name):
    folder = RELEASED.with_name(folder)
    expected, fit = json.loads((folder / f"{name}.json").read_text()), st.load(folder / f"{name}.nc")
    found = {"predict": fit.predict(folder / f"{name}.csv"), "fill": fit.fill().loc[expected["fill"].pop("rows")]}
    # Two fits are predicted in another way than they were, within the promise of 0.1 sd: the sd of a non-detect ends at
    # its limit, and a large posterior has its centre's mean.
    most = 0.1 if name in ("covariates", "tails") else 0.02
    for call, quantities in expected.items():
        for quantity, values in quantities.items():
            error = np.abs(np.asarray(found[call][quantity]) - values)
            np.testing.assert_array_less(error, most * np.array(quantities["sd"]) + 1e-6, f"{call}: {quantity}")

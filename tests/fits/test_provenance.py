import json
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.cli import main
from bayes_stlcm.data.provenance import checksum


def test_a_fit_names_its_files_and_not_their_folders(small_data, classical_fit, tmp_path):
    table, paths = small_data.to_frame(), [tmp_path / side / "values.csv" for side in ("east", "west")]
    for path, rows in zip(paths, (table[::2], table[1::2]), strict=True):
        path.parent.mkdir()
        rows.assign(value=rows.value.mask(np.arange(len(rows)) == 5, -9999)).to_csv(path, index=False)
    (tmp_path / "west" / "readme.txt").write_text("Values of the western stations.")
    st.write_model(classical_fit.model, tmp_path / "model.toml")
    with pytest.warns(UserWarning):
        fit = st.fit([paths[0], paths[1].parent], "classical", model=tmp_path / "model.toml")
    fit.save(tmp_path / "fit.nc")
    kept = st.load(tmp_path / "fit.nc").provenance
    assert kept == fit.provenance and (kept["version"], kept["source"]) == (st.__version__, "values.csv, west")
    assert 0 <= (datetime.now(UTC) - datetime.fromisoformat(kept["created"])).total_seconds() < 3600
    assert "east" in " ".join(fit.data.notes) and tmp_path.name.encode() not in (tmp_path / "fit.nc").read_bytes()


def test_an_older_fit_has_a_checksum_and_no_date():
    kept = st.load(Path(__file__).parent / "format_2" / "fit.nc").provenance
    assert (kept["version"], kept["created"], kept["source"], len(kept["data_sha256"])) == ("0.1.0", None, None, 64)


def test_the_checksum_follows_the_observations_and_not_the_layout(small_data):
    long = small_data.to_frame()
    wide = long.pivot(index=["station", "x", "y", "time"], columns="variable", values="value").reset_index()
    assert checksum(st.read_data(long)) == checksum(st.read_data(wide, variables=small_data.variables))
    later = replace(small_data.frame, clock=replace(small_data.frame.clock, origin="2007-11-01"))
    first = np.arange(len(small_data)) == 0
    changed = [
        replace(small_data, values=small_data.values + 1e-9 * first),
        replace(small_data, xy=small_data.xy[::-1]),
        replace(small_data, frame=later),
        replace(small_data, covariates={"height": small_data.t}),
        small_data.censor(-first.astype(int)),
    ]
    assert len({checksum(data) for data in [small_data, *changed]}) == 6


def test_outputs_carry_the_version_and_the_checksum(classical_fit, tmp_path):
    stamp = {"stlcm_version": st.__version__, "data_sha256": classical_fit.provenance["data_sha256"]}
    maps = classical_fit.predict(st.grid(classical_fit.data, ["2006-11-02"], shape=(3, 3)))
    st.write_netcdf(maps, tmp_path / "maps.nc")
    st.write_geotiff(maps, tmp_path / "maps.tif")
    classical_fit.save(tmp_path / "fit.nc")
    assert main(["fill", str(tmp_path / "fit.nc"), "--out", str(tmp_path / "filled.csv")]) == 0
    with xr.open_dataset(tmp_path / "maps.nc") as netcdf, rasterio.open(tmp_path / "maps.tif") as tiff:
        found = [maps.attrs, netcdf.attrs, tiff.tags(), classical_fit.fill(layout="wide").attrs]
    held_out = st.cross_validate(classical_fit, "value")
    found += [held_out.attrs, st.compare({"one": held_out, "other": held_out}).attrs]
    found += json.loads((tmp_path / "filled.csv-metadata.json").read_text())["notes"]
    assert [{name: attrs.get(name) for name in stamp} for attrs in found] == [stamp] * 7


@pytest.mark.parametrize(("name", "old", "new"), [("header", "2006-11-01", "2016-11-01"), ("model", "0", "1")])
def test_damaged_text_is_refused(classical_fit, tmp_path, name, old, new):
    classical_fit.save(tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc", "r+") as file:
        file.attrs[name] = file.attrs[name].replace(old, new, 1)
    with pytest.raises(st.InputError, match="damaged.*checksum"):
        st.load(tmp_path / "fit.nc")

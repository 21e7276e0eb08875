import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_stlcm as st
from bayes_stlcm.cli import main

WELLS = pd.DataFrame({"station": list("ABCDE"), "x": [0, 300, 120, 410, 200], "y": [0, 40, 260, 300, 150]})


def run(*words):
    return main([str(word) for word in words])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A file of wells, and its fit with a known model."""
    folder = tmp_path_factory.mktemp("wells")
    table = WELLS.merge(pd.DataFrame({"depth (m)": [2, 5, 9]}), how="cross")
    table = table.merge(pd.DataFrame({"time": range(6)}), how="cross")
    table.assign(a=np.random.default_rng(0).normal(10, 1, len(table))).to_csv(folder / "wells.csv", index=False)
    basic = st.ProductSum(st.Exponential(400, attribute_ranges=[6]), st.Exponential(4), K=0.5)
    data = st.read_data(folder / "wells.csv", depth="depth")
    st.krige(data, st.LCM(["a"], [basic], [1.0], attributes=["depth"])).save(folder / "fit.nc")
    return folder


def test_check_has_a_row_for_each_well(folder, capsys):
    assert run("check", folder / "wells.csv", "--depth", "depth", "--out", folder / "check.png") == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines.count("B 300 40 2, 5, 9 0 5 18") == 1
    assert "Worth a look: nothing." in lines


def test_an_update_and_targets_in_another_unit(folder):
    (folder / "new.csv").write_text("station,depth (cm),time,a\nB,700,6,12.5\nB,200,6,8.25\n")
    (folder / "at.csv").write_text("station,depth_cm,time\nB,700,6\nB,200,6\n")
    assert run("update", folder / "fit.nc", folder / "new.csv", "--out", folder / "later.nc") == 0
    assert run("predict", folder / "later.nc", "--at", folder / "at.csv", "--out", folder / "p.csv") == 0
    table = pd.read_csv(folder / "p.csv")
    assert table["depth_cm"].tolist() == [700, 200]
    np.testing.assert_allclose(table["mean"], [12.5, 8.25])


def test_maps_at_depths_with_a_section(folder, capsys):
    words = ["map", folder / "fit.nc", "--out", folder / "maps", "--time", 3, "--resolution", 100]
    assert run(*words, "--depths", "4", "--section", "0,0,400,300") == 2
    assert run(*words, "--section", "5000,0,6000,0") == 2
    assert "does not cross the grid" in capsys.readouterr().err
    assert not list((folder / "maps").glob("*"))
    assert run(*words, "--depths", "7,3", "--section", "0,0,400,300") == 0
    assert xr.load_dataset(folder / "maps" / "maps.nc")["depth"].values.tolist() == [3, 7]
    assert (folder / "maps" / "a_section.png").stat().st_size > 10_000

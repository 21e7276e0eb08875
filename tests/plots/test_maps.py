import numpy as np
import pytest
import xarray as xr
from matplotlib.backend_bases import MouseEvent
from PIL import Image

import bayes_stlcm as st

TIMES = ["2006-11-01 08:00", "2006-11-01 09:00", "2006-11-01 10:00"]


@pytest.fixture(scope="module")
def maps(classical_fit):
    return classical_fit.predict(st.grid(classical_fit.data, TIMES, shape=(9, 7)), thresholds={"CO": 3})


def test_a_node_is_drawn_at_its_place(maps, small_data):
    ax = st.plots.map(maps, "co", "width", time=TIMES[1], data=small_data)
    ax.figure.canvas.draw()
    node = maps.isel(variable=0, time=1, y=1, x=6)
    pointer = MouseEvent("motion_notify_event", ax.figure.canvas, *ax.transData.transform([node["x"], node["y"]]))
    assert ax.images[0].get_cursor_data(pointer) == node["upper"] - node["lower"]
    assert [len(marks.get_offsets()) for marks in ax.collections] == [6, 2]
    assert (ax.get_aspect(), ax.get_xlabel()) == (1, "x (km)")


def test_panels_and_fits_share_one_scale(maps):
    mean = maps["mean"].sel(variable="CO")
    assert {ax.images[0].get_clim() for ax in st.plots.panels(maps).flat} == {(mean.min().item(), mean.max().item())}
    axes = st.plots.side_by_side({"a": maps, "b": maps.assign(mean=maps["mean"] + 5)})
    assert {ax.images[0].get_clim() for ax in axes} == {(mean[0].min().item(), mean[0].max().item() + 5)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "O3"}, "Choose from CO"),
        ({"variable": "NO2", "quantity": "exceedance"}, "threshold"),
        ({"time": "noon"}, "no time noon"),
        ({"distance": 3}, "needs the data"),
    ],
)
def test_bad_requests(maps, options, message):
    with pytest.raises(st.InputError, match=message):
        st.plots.map(maps, **options)


def test_the_folder_of_maps_whatever_the_names(odd_fit, tmp_path):
    maps = odd_fit.predict(st.grid(odd_fit.data, TIMES[:2], shape=(9, 7)), thresholds={"../_NO2": 100})
    written = st.plots.write_maps(maps, odd_fit.data, tmp_path / "out", distance=8, caption="simulated")
    assert sorted(written) == sorted(path for path in tmp_path.rglob("*") if path.is_file())
    assert len(written) == 1 + 2 * 7 + 2 and {path.parent.name for path in written} == {"out"}
    with Image.open(tmp_path / "out" / "NO2_mean.gif") as animation:
        assert animation.n_frames == 2
    saved = xr.load_dataset(written[0])
    assert saved.attrs["comment"] == "simulated" and 0 < np.isnan(saved["NO2_exceedance"]).mean() < 1

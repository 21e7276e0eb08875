from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.backend_bases import MouseEvent

import bayes_stlcm as st
from bayes_stlcm.boundaries import Boundary
from bayes_stlcm.data.frame import Frame, local_crs

RING = [[5, 5], [30, 5], [30, 30], [5, 5]]
TOWN = {"type": "Polygon", "coordinates": [RING]}


def marked(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_the_gain_is_drawn_at_its_place(classical_fit):
    ranked = st.design(classical_fit, add=2, boundary=TOWN, resolution=3)
    ax = st.plots.gain(ranked, classical_fit.data, boundary=TOWN)
    ax.figure.canvas.draw()
    for site in pd.DataFrame(ranked.attrs["candidates"]).iloc[::7].itertuples():
        pointer = MouseEvent("motion_notify_event", ax.figure.canvas, *ax.transData.transform([site.x, site.y]))
        assert ax.images[0].get_cursor_data(pointer) == pytest.approx(100 * site.gain)
    assert [(text.get_text(), *text.xy) for text in ax.texts] == [(str(r.rank), r.x, r.y) for r in ranked.itertuples()]
    with pytest.raises(st.InputError, match="st.design returned"):
        st.plots.gain(pd.DataFrame(), classical_fit.data)


def test_maps_draw_their_boundary(classical_fit):
    maps = classical_fit.predict(st.grid(classical_fit.data, ["2006-11-02", "2006-11-03"], shape=(9, 7)))
    for ax in (st.plots.map(maps, boundary=TOWN), *st.plots.panels(maps, boundary=TOWN).flat):
        assert ax.lines[0].get_xydata()[:4].tolist() == RING and 0 < ax.images[0].get_array().mask.mean() < 1


def test_a_projected_outline_follows_its_parallels():
    frame = Frame(geographic=True, crs=local_crs(np.array([10.0]), np.array([50.0])))
    box = {"type": "Polygon", "coordinates": [[[0, 45], [20, 45], [20, 55], [0, 55]]]}
    (line,) = Boundary.read(box, frame.crs).outlines()
    lon, lat = frame.unproject((line[1:] + line[:-1]) / 2).T
    assert np.abs([lon, lon - 20, lat - 45, lat - 55]).min(axis=0).max() < 1e-3


@pytest.mark.parametrize(
    ("names", "times", "shown"),
    [
        ("bus #1,bus #2,bus #3,D", [[0], [10], [20], range(30)], [[0, 3], [1, 3], [3]]),
        ("S1,S2,S3,S4", [[0], [10], [10], [20]], [[0], [1, 2], []]),
        ("moved #1,moved #2,C,D", [range(5), range(5, 30), range(30), [3]], [[0, 2, 3], [1, 2, 3], [1, 2, 3]]),
        ("well #1,well #2,C,D", [range(5), range(30), range(30), range(30)], [[0, 1, 2, 3]] * 3),
    ],
)
def test_moving_sensors_show_only_near_the_time(names, times, shown):
    model, xy = st.read_model("puglia_2006").select(["NO2"]), np.array([[0.0, 0], [9, 1], [3, 8], [7, 7]])
    data = st.simulate(model, xy, range(30))
    data = data.subset(np.array([t in times[site] for site, t in zip(data.site, data.t, strict=True)]))
    data = replace(data, stations=tuple(names.split(",")))
    axes = st.plots.panels(st.krige(data, model).predict(st.grid(data, [0, 10, 50], shape=(3, 3))), data=data)
    assert [ax.collections[0].get_offsets().tolist() for ax in axes.flat] == [xy[own].tolist() for own in shown]


def test_a_series_marks_non_detects_and_suspects(classical_fit, monkeypatch):
    data = classical_fit.data
    rows = np.flatnonzero((data.site == 1) & (data.variable == 0))
    side = np.zeros(len(data), dtype=int)
    side[rows[:3]], side[rows[3]] = -1, 1
    fit, times = st.krige(data.censor(side), classical_fit.model), data.frame.clock.decode(data.t[rows])
    suspects = pd.DataFrame({"station": "S2", "variable": ["CO", "CO", "NO2"]})
    suspects = suspects.assign(start=times[[10, 20, 30]], end=times[[10, 23, 30]])
    monkeypatch.setattr(type(fit), "suspects", property(lambda self: suspects), raising=False)
    ax = st.plots.series(fit, "S2", "CO")
    for label, own in (
        ("below detection limit", [0, 1, 2]),
        ("above measuring range", [3]),
        ("suspect", [10, 20, 21, 22, 23]),
    ):
        np.testing.assert_array_equal(marked(ax, label).get_ydata(), data.values[rows[own]])
    assert np.isfinite(marked(ax, "observed").get_ydata()).sum() == rows.size - 4
    ax = st.plots.series(st.cross_validate(fit), "S2", "CO")
    np.testing.assert_array_equal(marked(ax, "below detection limit").get_ydata(), data.values[rows[:3]])
    assert np.isfinite(marked(ax, "observed").get_ydata()).sum() == rows.size - 4


def test_departures_are_drawn_with_their_partners(odd_fit):
    data, (first, second) = odd_fit.data, odd_fit.data.variables
    table = pd.DataFrame(
        {
            "station": [data.stations[i] for i in (0, 1, 2, 0)],
            "variable": [first, first, first, second],
            "x": data.xy[[0, 1, 2, 0], 0],
            "y": data.xy[[0, 1, 2, 0], 1],
            "noise_ratio": [1.0, 3.0, 0.8, 1.0],
            "gain": [0.0, 0.4, 0.1, 0.0],
            "partner": [f"{data.stations[0]} {second}", f"{data.stations[2]} {first}", "", ""],
            "tie": [0.2, -0.4, np.nan, 0.0],
        }
    )
    ax = st.plots.departures(SimpleNamespace(data=data, departures=table))
    ax.figure.canvas.draw()
    assert ax.collections[0].get_array().tolist() == [1.0, 3.0, 0.8]
    assert ax.collections[0].norm(1.0) == pytest.approx(0.5)
    assert [line.get_xydata().tolist() for line in ax.lines] == [data.xy[[1, 2]].tolist(), data.xy[[0, 0]].tolist()]
    assert ax.texts[0].get_text() == data.stations[1]
    with pytest.raises(st.InputError, match="adapt=True"):
        st.plots.departures(odd_fit)

import io
import json
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pyproj
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from PIL import Image

import bayes_stlcm as st
from bayes_stlcm.cli import main

TIMES = ["2006-11-01 08:00", "2006-11-01 09:00", "2006-11-01 10:00"]
TO_MERCATOR = pyproj.Transformer.from_crs(4326, 3857, always_xy=True)
TAN = [210, 180, 140]
MARKUP = '</script><u id="c">$$x^2$$ {{ 1 }}</u>'
HELPERS = """
window.part = (name) => Bokeh.documents[0].get_model_by_name(name);
window.viewOf = (name) => Bokeh.index.find_one(part(name));
window.byId = (id) => document.getElementById(id);
window.boxOf = (id) => byId(id).getBoundingClientRect().toJSON();
window.stillScrolling = (y = scrollY) => new Promise((answer) => setTimeout(() => answer(y !== scrollY), 100));
window.told = (id) => Object.fromEntries([...byId(id).querySelectorAll("dl:not([hidden]) dt")].map(
  (name) => [name.textContent, name.nextSibling.textContent]));
"""


@pytest.fixture
def browser(chrome):
    chrome.resize(1366, 650)
    return chrome


@pytest.fixture(scope="module")
def maps(odd_fit):
    return odd_fit.predict(st.grid(odd_fit.data, TIMES, shape=(9, 7)), thresholds={"../_NO2": 100})


def show(browser, path):
    browser.open(path)
    browser.run(HELPERS)
    browser.until("byId('time').textContent")
    settle(browser)


def settle(browser):
    """Let the page lay itself out and paint."""
    browser.run("(async () => {for (let i = 0; i < 5; i++) await new Promise(requestAnimationFrame)})()")


def pixel(browser, x, y, figure="view"):
    """Where a place of a figure is in the window."""
    return browser.run(
        f"""{{const view = viewOf("{figure}"), box = view.el.getBoundingClientRect();
        [box.x + view.frame.x_scale.compute({x}), box.y + view.frame.y_scale.compute({y})]}}"""
    )


def window(browser):
    """What is on the screen, shape (rows, columns, 3)."""
    return np.asarray(Image.open(io.BytesIO(browser.screenshot())).convert("RGB"), dtype=int)


def colour_at(browser, x, y):
    browser.mouse("Moved", 1, 1)
    settle(browser)
    column, row = pixel(browser, x, y)
    return window(browser)[int(row), int(column)]


def text(browser, name):
    return browser.run(f"byId('{name}').textContent")


def told(browser, figure="map"):
    """The values that are shown beside the pointer."""
    settle(browser)
    return browser.run(f"told('{figure}')")


def point_at(browser, node):
    browser.mouse("Moved", *pixel(browser, node["x"].item(), node["y"].item()))
    return told(browser)


def open_station(browser, place):
    time.sleep(0.3)  # or it would be a double click
    browser.click(*pixel(browser, *place))
    settle(browser)


def choose(browser, name, label):
    option = f"[...byId('{name}').options].find((option) => option.textContent === {json.dumps(label)})"
    browser.run(f"{option}.selected = true; byId('{name}').dispatchEvent(new Event('change'))")


def slide_to_the_end(browser):
    box = browser.run("boxOf('slider')")
    browser.click(box["right"] - 3, box["y"] + box["height"] / 2)


def span(browser, figure):
    return browser.run(f"[part('{figure}').x_range.start, part('{figure}').x_range.end]")


def assert_equal_scales(browser):
    (left, bottom), (right, top) = pixel(browser, 0, 0), pixel(browser, 1e4, 1e4)
    assert right - left == pytest.approx(bottom - top, rel=0.01)


def assert_in_sight(browser, name):
    box = browser.run(f"boxOf('{name}')")
    width, height = browser.run("[innerWidth, innerHeight]")
    assert box["height"] > 150 and min(box["left"], box["top"]) >= 0 and box["right"] <= width
    assert box["bottom"] <= height


def test_exploring_a_map_whose_names_hold_markup(browser, maps, odd_fit, tmp_path):
    data = odd_fit.data.censor(np.where(np.arange(len(odd_fit.data)) % 20, 0, -1))
    show(browser, st.plots.interactive(maps, data=data, caption=MARKUP).save(tmp_path / "map.html"))
    assert browser.run("document.querySelector('h1').textContent") == MARKUP
    assert text(browser, "heading") == f"{data.variables[0]}: mean, 2006-11-01 08:00"
    assert "probability" not in text(browser, "quantity")
    assert maps.attrs["data_sha256"] in browser.run("document.querySelector('footer').textContent")

    choose(browser, "variable", data.variables[1])
    choose(browser, "quantity", "probability above 100 $^$")
    slide_to_the_end(browser)
    assert text(browser, "scale-title") == "../_NO2: probability above 100 $^$"
    assert text(browser, "time") == "2006-11-01 10:00"
    node = maps.isel(variable=1, time=2, y=1, x=6)
    assert point_at(browser, node) == {
        "cell at": f"{node['x'].item():.1f}, {node['y'].item():.1f} km",
        **{name: f"{node[name].item():.4g} $^$" for name in ("mean", "median", "sd")},
        "90 % interval": f"{node['lower'].item():.4g} to {node['upper'].item():.4g} $^$",
        "probability above 100 $^$": f"{100 * node['exceedance'].item():.1f} %",
    }
    drawn = colour_at(browser, node["x"].item(), node["y"].item())
    np.testing.assert_allclose(drawn, colormaps["magma"](node["exceedance"].item(), bytes=True)[:3], atol=4)

    open_station(browser, data.xy[2])
    assert told(browser)["station"] == data.stations[2]
    assert text(browser, "station-heading") == f"Station {data.stations[2]}: ../_NO2 ($^$)"
    assert_in_sight(browser, "chart")
    assert_in_sight(browser, "map")
    assert_equal_scales(browser)
    values, limits = ((part.site == 2) & (part.variable == 1) for part in (data, data.censored))
    results = pd.DataFrame(browser.run("part('results').data")).groupby("marker")["value"]
    np.testing.assert_allclose(results.get_group("circle"), data.values[values], rtol=1e-6)
    np.testing.assert_allclose(results.get_group("inverted_triangle"), data.censored.limit[limits], rtol=1e-6)
    assert "below the detection limit" in text(browser, "key")
    cell = maps["upper"].isel(variable=1).sel(x=data.xy[2, 0], y=data.xy[2, 1], method="nearest")
    np.testing.assert_allclose(browser.run("part('intervals').data.upper"), cell, rtol=1e-6)

    before = np.ptp(span(browser, "view"))
    browser.mouse("Wheel", *pixel(browser, 20, 20), deltaX=0, deltaY=-200)
    settle(browser)
    assert np.ptp(span(browser, "view")) < 0.95 * before
    assert_equal_scales(browser)
    browser.run("viewOf('view').reset()")
    settle(browser)
    assert np.ptp(span(browser, "view")) == pytest.approx(before)

    choose(browser, "variable", data.variables[0])
    assert text(browser, "heading") == f"{data.variables[0]}: mean, 2006-11-01 10:00"
    assert browser.run("part('stations').data.fill")[3:] == ["white"] * 3 + ["black"] * 2
    assert not browser.run("document.querySelectorAll('#c, #s, #v').length")
    assert not browser.requests and not browser.errors


def test_a_chart_tells_suspects_and_forecasts_and_forgets_its_zoom(browser, classical_fit, monkeypatch, tmp_path):
    data = classical_fit.data
    row = np.flatnonzero((data.site == 1) & (data.variable == 0))[20]
    when = data.frame.clock.decode(data.t[[row]])
    suspects = pd.DataFrame({"station": "S2", "variable": "CO", "start": when, "end": when})
    monkeypatch.setattr(type(classical_fit), "suspects", property(lambda self: suspects))
    maps = classical_fit.predict(st.grid(data, ["2006-11-03 11:00", "2006-11-03 12:00"], shape=(9, 7)))
    page = st.plots.interactive(maps, classical_fit, distance=8, breaks={"co": [0.001, 50, 60]})
    show(browser, page.save(tmp_path / "map.html"))
    assert text(browser, "time") == "2006-11-03 11:00"
    slide_to_the_end(browser)
    assert text(browser, "time") == "2006-11-03 12:00 (forecast)"
    masked = st.mask(maps, data, distance=8)["mean"][0, 0].stack(node=["y", "x"])
    assert list(point_at(browser, masked[masked.isnull()][0])) == ["cell at", "prediction"]
    inside = masked[masked.notnull()][0]
    expected = colormaps["viridis"](1.5 / 4, bytes=True)[:3]  # the second of four classes
    np.testing.assert_allclose(colour_at(browser, inside["x"].item(), inside["y"].item()), expected, atol=2)

    open_station(browser, data.xy[1])
    results = pd.DataFrame(browser.run("part('results').data"))
    (suspect,) = results[results["marker"] == "x"].itertuples()
    place = pixel(browser, suspect.at, suspect.value, "chart")
    browser.mouse("Moved", *place)
    assert told(browser, "chart") == {
        "time": f"{when[0]:%Y-%m-%d %H:%M}",
        "measured": f"suspect: {data.values[row]:.4g}",
    }
    assert "forecast" in text(browser, "key")
    whole = np.ptp(span(browser, "chart"))
    browser.mouse("Wheel", *place, deltaX=0, deltaY=-400)
    settle(browser)
    assert np.ptp(span(browser, "chart")) < 0.8 * whole
    open_station(browser, data.xy[2])
    assert np.ptp(span(browser, "chart")) == pytest.approx(whole, rel=0.05)
    assert "suspect" not in text(browser, "key") and not browser.errors


def test_on_a_phone(browser, maps, odd_fit, tmp_path):
    browser.resize(390, 664, phone=True)
    show(browser, st.plots.interactive(maps, odd_fit, caption="A map").save(tmp_path / "map.html"))
    assert browser.run("document.documentElement.scrollWidth") == 390
    assert_equal_scales(browser)
    west, east = span(browser, "view")
    assert west < maps["x"].min() and maps["x"].max() < east

    node = maps.isel(variable=0, time=0, y=1, x=6)
    browser.touch(pixel(browser, node["x"].item(), node["y"].item()))
    assert told(browser)["mean"] == f"{node['mean'].item():.4g}"
    browser.touch(pixel(browser, *odd_fit.data.xy[2]))
    settle(browser)
    assert_in_sight(browser, "chart")

    browser.run("scrollTo(0, 0)")
    x, y = pixel(browser, 20, 10)
    browser.touch(*((x, y - 30 * step) for step in range(6)))
    assert browser.until("scrollY > 50") and span(browser, "view") == [west, east]

    browser.until("stillScrolling().then((still) => !still)")
    browser.pinch(*pixel(browser, 20, 10))
    settle(browser)
    assert np.ptp(span(browser, "view")) < 0.8 * (east - west)
    assert_equal_scales(browser)

    browser.resize(664, 390, phone=True)
    settle(browser)
    assert_equal_scales(browser)
    assert not browser.errors


def test_a_station_shows_its_own_result_and_a_phone_keeps_all_in_reach(browser, town, tmp_path):
    browser.resize(390, 664, phone=True)
    maps = town.maps.assign_attrs(for_sites="type = background")
    page = st.plots.interactive(maps, town.fit, measured=town.places, zones=town.zones)
    show(browser, page.save(tmp_path / "map.html"))
    title = browser.run("document.querySelector('h1').textContent")
    assert title == "Assessment of pm10 by Directive 2008/50/EC, 2020 to 2021, mapped for type = background"
    assert text(browser, "heading").endswith("2020, for type = background")
    assert browser.run("part('zone names').data.text") == ["east", "<b\nid='z'>west</b>"]
    assert not browser.run("byId('z')") and browser.run("document.documentElement.scrollWidth") == 390

    browser.touch(pixel(browser, 28, 12))
    east = town.zones["mean"].sel(zone="east")[0, 0].item()
    assert told(browser)["zone"].startswith(f"east: {east:.1f} (")

    rows = town.rows[town.rows["station"] == "5"]
    means = rows.groupby(rows["time"].dt.year)["pm10 (µg/m³)"].mean()
    time.sleep(0.3)  # or it would be a double tap
    browser.touch(pixel(browser, 20.5, 20))
    found = told(browser)
    assert (found["name"], found["verdict"]) == ("E", "exceeds") and "cell at" not in found
    assert float(found["official figure"].split()[0]) == pytest.approx(means[2020], abs=0.05)
    np.testing.assert_allclose(browser.run("part('results').data.value"), means)
    site = int(np.argmin(np.hypot(*(town.fit.data.xy - [20.5, 20]).T)))
    fills = browser.run("part('stations').data.fill")
    assert sum(to_rgb(fills[site])[:2]) > 1.5  # near the yellow end, where no cell is

    browser.until("stillScrolling().then((still) => !still)")
    at = browser.run("part('results').data.at")[means.argmax()]
    x, y = pixel(browser, at, means.max(), "chart")
    browser.touch((x, y - 14))  # a finger is no needle
    assert told(browser, "chart")["time"] == str(means.idxmax())

    browser.run("scrollTo(0, boxOf('map').top + scrollY + 60)")
    browser.until("stillScrolling().then((still) => !still)")
    whole = span(browser, "view")
    assert browser.run("byId('reset').hidden")
    browser.pinch(*pixel(browser, 20, 10))
    browser.run("part('view').min_border_left += 4")  # as a longer tick does
    settle(browser)
    assert np.ptp(span(browser, "view")) < 0.8 * np.ptp(whole)
    box = browser.until("!byId('reset').hidden && boxOf('reset')")
    assert box["height"] >= 44 and box["top"] >= 0 and box["bottom"] <= 664 and box["right"] <= 390
    browser.touch((box["x"] + 20, box["y"] + 20))
    browser.until("byId('reset').hidden")
    settle(browser)
    assert span(browser, "view") == pytest.approx(whole, abs=1) and not browser.errors


def test_without_javascript_the_first_map_shows(browser, maps, tmp_path):
    browser.send("Emulation.setScriptExecutionDisabled", value=True)
    try:
        browser.open(st.plots.interactive(maps).save(tmp_path / "map.html"))
        top = colormaps["viridis"](1.0, bytes=True)[:3]
        assert any((np.abs(window(browser) - top).max(axis=2) < 3).sum() > 500 for _ in range(50))
        assert "needs JavaScript" in browser.run("document.body.innerText")
    finally:
        browser.send("Emulation.setScriptExecutionDisabled", value=False)


def test_a_direction_that_passes_north(browser, winds, small_data, tmp_path):
    data = replace(small_data, variables=("wind", "rain"))
    show(browser, st.plots.interactive(winds, data).save(tmp_path / "map.html"))
    assert text(browser, "scale-ticks") == "0 N90 E180 S270 W360 N"
    assert point_at(browser, winds.isel(y=1, x=6))["90 % interval"] == "335 clockwise to 15 °"
    open_station(browser, data.xy[2])
    bars = browser.run("part('intervals').data")
    assert (bars["lower"][:2], bars["upper"][:2]) == ([335, 0], [360, 15])
    choose(browser, "variable", "rain")
    assert "30.0 %" in point_at(browser, winds.isel(y=1, x=6)).values()


def test_statistics_are_explored_under_their_own_labels(browser, statistics, small_data, tmp_path):
    show(browser, st.plots.interactive(statistics, small_data).save(tmp_path / "map.html"))
    assert text(browser, "heading") == "days above 50 µg/m³: mean (days), 2005"
    slide_to_the_end(browser)
    assert text(browser, "time") == "2006 (25 % of it)"
    open_station(browser, small_data.xy[2])
    assert len(browser.run("part('means').data.value")) == 2
    assert not browser.run("part('results').data.value")  # though the statistic is named as a variable is
    assert "not measured" not in text(browser, "station-heading") and not browser.errors


def test_a_moving_sensor_shows_near_its_times(browser, odd_fit, maps, tmp_path):
    data = odd_fit.data.subset(np.where(odd_fit.data.site < 3, odd_fit.data.t == 8 + odd_fit.data.site, True))
    data = replace(data, stations=("bus #1", "bus #2", "bus #3", *data.stations[3:]))
    show(browser, st.plots.interactive(maps, data).save(tmp_path / "map.html"))
    assert browser.run("part('stations').data.site") == [0, 3, 4, 5, 6, 7]
    slide_to_the_end(browser)
    assert browser.until("part('stations').data.site.join() === '2,3,4,5,6,7'")


def test_a_notebook_shows_the_page_in_a_frame(browser, maps, tmp_path):
    page = st.plots.interactive(maps.isel(time=[0]), caption=MARKUP)
    (tmp_path / "cell.html").write_text(f'<meta charset="utf-8">{page._repr_html_()}', encoding="utf-8")
    browser.open(tmp_path / "cell.html")
    assert browser.run("document.body.children.length") == 1
    top = colormaps["viridis"](1.0, bytes=True)[:3]
    assert any((np.abs(window(browser) - top).max(axis=2) < 3).sum() > 1000 for _ in range(200))


@pytest.fixture(scope="module")
def tile_server():
    """Its address, under which /good serves tiles, /failing refuses them and /hanging never answers."""
    tile, finished = io.BytesIO(), threading.Event()
    Image.new("RGB", (256, 256), "tan").save(tile, "PNG")

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_GET(self):
            if self.path.startswith("/hanging"):
                finished.wait()
            elif self.path.startswith("/failing"):
                self.send_error(503)
            else:
                self.send_response(200)
                self.send_header("Access-Control-Allow-Origin", "*")
                self.end_headers()
                self.wfile.write(tile.getvalue())

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield f"http://127.0.0.1:{server.server_port}"
        finished.set()
        server.shutdown()


def test_the_command_draws_over_tiles_on_request(browser, geographic_fit, tile_server, tmp_path):
    geographic_fit.save(tmp_path / "fit.nc")
    options = ["--time", TIMES[0], "--resolution", "5", "--tiles", tile_server + "/good/{z}/{x}/{y}.png"]
    assert main(["map", str(tmp_path / "fit.nc"), "--out", str(tmp_path), *options]) == 0
    show(browser, tmp_path / "map.html")
    maps = geographic_fit.predict(st.grid(geographic_fit.data, TIMES[:1], resolution=5))
    node = maps.isel(variable=0, time=0, y=2, x=5)
    place = TO_MERCATOR.transform(node["lon"].item(), node["lat"].item())
    browser.mouse("Moved", *pixel(browser, *place))
    assert told(browser)["mean"] == f"{node['mean'].item():.4g}"
    assert told(browser)["cell at"] == f"{node['lat'].item():.3f}° N, {node['lon'].item():.3f}° E"
    x, y = pixel(browser, *browser.run("[part('view').x_range.start, part('view').y_range.end]"))
    assert any(window(browser)[int(y) + 4, int(x) + 4].tolist() == TAN for _ in range(100))
    assert colour_at(browser, *place).tolist() != TAN  # the map lies over the tiles
    browser.resize(390, 664)
    time.sleep(0.3)
    settle(browser)
    assert_equal_scales(browser)
    assert browser.requests and all(url.startswith(tile_server) for url in browser.requests) and not browser.errors


@pytest.mark.parametrize("fault", ["failing", "hanging"])
def test_the_map_is_drawn_though_its_tiles_do_not_come(browser, geographic_fit, tile_server, fault, tmp_path):
    maps = geographic_fit.predict(st.grid(geographic_fit.data, TIMES[:1], resolution=5))
    page = st.plots.interactive(maps, tiles=f"{tile_server}/{fault}/{{z}}/{{x}}/{{y}}.png")
    show(browser, page.save(tmp_path / "map.html"))
    assert any(settle(browser) or browser.requests for _ in range(100))
    top = maps.isel(variable=0, time=0).isel(maps["mean"][0, 0].argmax(["y", "x"]))
    drawn = colour_at(browser, *TO_MERCATOR.transform(top["lon"].item(), top["lat"].item()))
    np.testing.assert_allclose(drawn, 0.7 * np.array(colormaps["viridis"](1.0, bytes=True)[:3]) + 0.3 * 255, atol=3)


def test_bad_requests(maps, tmp_path, monkeypatch):
    with pytest.raises(st.InputError, match="where on Earth"):
        st.plots.interactive(maps, tiles=True)
    with pytest.raises(st.InputError, match="Give an address"):
        st.plots.interactive(maps, tiles="streets")
    with pytest.raises(st.InputError, match="on a grid"):
        st.plots.interactive(maps.isel(time=0))
    with pytest.raises(st.InputError, match=r"\.html"):
        st.plots.interactive(maps).save(tmp_path / "map.png")
    monkeypatch.setattr("bayes_stlcm.plots.browsing.MOST_VALUES", 1000)
    with pytest.raises(st.InputError, match="coarser grid"):
        st.plots.interactive(maps)


def test_the_map_to_explore_offers_the_depths(wells, browser, tmp_path):
    show(browser, st.plots.interactive(wells.maps, wells.fit).save(tmp_path / "map.html"))
    slide_to_the_end(browser)
    open_station(browser, (100, 10))
    for depth in (5, 7, 9):
        choose(browser, "depth", f"{depth} m")
        node = wells.maps.sel(variable="a", time=3, depth=depth, x=50, y=100)
        assert float(point_at(browser, node)["mean"]) == pytest.approx(node["mean"].item(), rel=1e-3)
        assert text(browser, "heading") == f"a: mean, 3, depth {depth} m"
        assert text(browser, "station-heading").startswith(f"Station S2, depth {depth} m")
        own = wells.rows.query("station == 'S2' and depth == @depth")["value"]
        np.testing.assert_allclose(browser.run("[...part('results').data.value]"), own, 1e-6)
        assert len(browser.run("part('stations').data.site")) == 6
    assert not browser.errors

"""The page's two Bokeh figures, empty until ``page.js`` fills them, and the page that holds them."""

import base64
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from bokeh import models as bk
from bokeh.document import Document
from bokeh.embed import file_html
from bokeh.events import DocumentReady
from bokeh.plotting import figure
from bokeh.resources import Resources

from bayes_stlcm.boundaries import Boundary
from bayes_stlcm.data.observations import Data
from bayes_stlcm.plots.captions import forecasts, is_assessment, provenance
from bayes_stlcm.plots.drawing import MapDrawing, MapOptions
from bayes_stlcm.plots.explorer.canvas import Canvas, tile_source
from bayes_stlcm.plots.explorer.contents import contents, on_axis
from bayes_stlcm.plots.fields import extent
from bayes_stlcm.plots.maps import map_size, moments_of
from bayes_stlcm.plots.outlines import name_places, rings_of, short_lines, zones_in
from bayes_stlcm.plots.page import InteractiveMap
from bayes_stlcm.plots.plane import Plane
from bayes_stlcm.plots.stations import data_of
from bayes_stlcm.plots.style import LIMIT, blank, colour, image_bytes, unit_label
from bayes_stlcm.prediction.depths import at_depth
from bayes_stlcm.prediction.summaries import local_times, time_labels
from bayes_stlcm.prediction.zones import Zones

# The browser itself then refuses any request, but for background tiles from the server that the user named.
POLICY = "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:"
LEFT_BORDER = 58  # pixels: room for any tick, so that zooming does not resize the frame
CHART_TICKS = 4
MOST_ZONE_NAMES = 30  # on the map; the pointer names any zone
Parts = dict[str, Any]  # what page.js knows of a figure, by name


def explorer(
    maps: xr.Dataset,
    quantities: Mapping[str, Sequence[str]],
    options: MapOptions,
    breaks: Mapping[str, Sequence[float]],
    tiles: bool | str,
    caption: str,
) -> InteractiveMap:
    """The page for ``maps``, in order of time, with these ``quantities`` of each variable."""
    url, server, credit = tile_source(tiles) if tiles else ("", "", "")
    data, canvas = data_of(options.data), Canvas.of(maps, bool(tiles))
    boundary = None if options.boundary is None else Boundary.read(options.boundary, maps.attrs.get("crs"))
    view = _map(canvas, Plane.of_maps(maps, data), boundary)
    view["tiles"] = None
    zones = zones_in(options.zones, maps)
    view["zones"] = _zones(view["view"], zones, canvas, extent(maps)) if zones else []
    if tiles:
        source = bk.WMTSTileSource(url=url, attribution=credit, max_zoom=19)
        view["tiles"] = bk.TileRenderer(tile_source=source, level="image")
    series = None if data is None else _series(maps, data)
    document = Document()
    document.add_root(view["view"])
    if series:
        document.add_root(series["chart"])
    known = contents(maps, quantities, options, canvas, breaks) | {"map": view, "series": series}
    document.js_on_event(DocumentReady, bk.CustomJS(args=known, code=_text("page.js"), module=False))
    west, south, east, north = canvas.box
    fields = {
        "policy": f"{POLICY} {server}".strip(),
        "style": _text("page.css"),
        "caption": caption,
        "caution": maps.attrs.get("caution", ""),
        "still": _still(maps, options),
        "ratio": f"{(north - south) / (east - west):.3f}",
        "stations": data is not None,
        "footer": f"Method: {maps.attrs.get('method', 'not recorded')}. {provenance(maps)}",
    }
    resources = Resources(mode="inline", log_level="warn")
    page = file_html(document, resources, caption, template=_text("page.html"), template_variables=fields)
    return InteractiveMap(page, 680 if data is None else 900)


def _text(name: str) -> str:
    return files(__package__).joinpath(name).read_text("utf-8")


def _still(maps: xr.Dataset, options: MapOptions) -> str:
    """The first view as a PNG in base 64, for a reader without JavaScript."""
    moments, titles = moments_of(at_depth(maps.isel(time=[0])))
    axes = blank(size=map_size(maps, 5.0, 1.3))
    MapDrawing(moments, None, "mean", options).draw(axes, titles, key=True)
    return base64.b64encode(image_bytes(axes)).decode()


def _figure(name: str, pan: bk.PanTool, zoom: bk.WheelZoomTool, *tools: bk.Tool, **options: Any) -> figure:
    plot = figure(
        name=name,
        sizing_mode="stretch_both",
        min_border_left=LEFT_BORDER,
        tools=[pan, zoom, *tools, bk.ResetTool()],
        toolbar_location="above",
        **options,
    )
    plot.toolbar.update(active_drag=pan, active_scroll=zoom, logo=None)
    plot.toolbar.stylesheets = [".bk-divider { display: none; }"]  # they would push the last tool into a menu
    plot.axis.axis_label_text_font_style = "normal"
    return plot


def _source(name: str, columns: str) -> bk.ColumnDataSource:
    return bk.ColumnDataSource({column: [] for column in columns.split()}, name=name)


def _map(canvas: Canvas, plane: Plane, boundary: Boundary | None) -> Parts:
    west, south, east, north = canvas.box
    pan, kind = bk.PanTool(), "mercator" if canvas.from_plane else "linear"
    ranges = {"x_range": bk.Range1d(west, east), "y_range": bk.Range1d(south, north)}
    tools = bk.WheelZoomTool(zoom_on_axis=False), bk.BoxZoomTool(match_aspect=True)
    view = _figure("view", pan, *tools, x_axis_type=kind, y_axis_type=kind, **ranges)
    view.grid.visible = False
    view.axis.ticker.desired_num_ticks = 5
    if not canvas.from_plane:
        for axis, name in zip((view.xaxis, view.yaxis), plane.names, strict=True):
            axis.axis_label = bk.PlainText(unit_label(name, canvas.unit))
            axis.formatter = bk.BasicTickFormatter(use_scientific=False)
    # Floats, as the script copies this array's type for the picture.
    nodes = canvas.nodes.astype(np.float32)
    raster = bk.ColumnDataSource({"node": [nodes], "shade": [np.full_like(nodes, np.nan)]})
    colours = bk.LinearColorMapper(palette=["white"], low=0, high=1, nan_color=(0, 0, 0, 0))
    opacity = 0.7 if canvas.from_plane else 1
    image = view.image("shade", west, south, east - west, north - south, source=raster, color_mapper=colours)
    image.glyph.global_alpha = opacity
    if boundary:
        lines = [canvas.place(line) for line in boundary.outlines()]
        view.multi_line([line[:, 0] for line in lines], [line[:, 1] for line in lines], color="black")
    stations = _source("stations", "site x y fill line")
    view.scatter("x", "y", source=stations, size=11, fill_color="fill", line_color="line")
    parts = {"view": view, "pan": pan, "raster": raster, "colours": colours, "stations": stations}
    return parts | {"box": [float(side) for side in canvas.box], "opacity": opacity}


def _zones(view: figure, zones: Zones, canvas: Canvas, edges: tuple[float, float, float, float]) -> list[Parts]:
    """Draw their outlines and names under the stations, and return each one's ``name`` and ``rings``."""
    rings = [[canvas.place(ring) for ring in rings_of(shape)] for shape in zones.shapes]
    xs, ys = ([ring[:, axis] for own in rings for ring in own] for axis in (0, 1))
    stations = view.renderers.pop()
    view.multi_line(xs, ys, color="white", line_width=2.5, line_alpha=0.7)
    view.multi_line(xs, ys, color="#262626", name="outlines")
    places = name_places(zones, edges)
    if 0 < len(places) <= MOST_ZONE_NAMES:
        x, y = canvas.place(np.array(list(places.values()))).T
        names = bk.ColumnDataSource({"x": x, "y": y, "text": list(map(short_lines, places))}, name="zone names")
        look: Parts = {"anchor": "center", "text_align": "center", "text_font_size": "11px", "text_color": "black"}
        view.text(source=names, background_fill_color="white", background_fill_alpha=0.7, padding=1, **look)
    view.renderers.append(stations)
    return [
        {"name": name, "rings": [ring.ravel() for ring in own]} for name, own in zip(zones.names, rings, strict=True)
    ]


def _series(maps: xr.Dataset, data: Data) -> Parts:
    """A station's series, beside the prediction in its cell."""
    pan, zoom = bk.PanTool(dimensions="width"), bk.WheelZoomTool(dimensions="width")
    kind = "datetime" if data.frame.clock.unit else "linear"
    chart = _figure("chart", pan, zoom, x_axis_type=kind, x_range=bk.Range1d(), y_range=bk.Range1d(), visible=False)
    chart.xaxis.ticker.desired_num_ticks = CHART_TICKS
    if is_assessment(maps):  # its times are periods, with nothing between them
        every = -(-maps.sizes["time"] // CHART_TICKS)
        labels = dict(zip(on_axis(local_times(maps))[::every].tolist(), time_labels(maps)[::every], strict=True))
        chart.xaxis.update(ticker=list(labels), major_label_overrides=labels)
    results = _source("results", "at value marker colour size")
    means, intervals = _source("means", "at value"), _source("intervals", "at lower upper")
    chart.segment("at", "lower", "at", "upper", source=intervals, color=colour(0), alpha=0.35, line_width=4)
    chart.scatter("at", "value", source=means, size=5, color=colour(0))
    chart.scatter("at", "value", source=results, marker="marker", size="size", color="colour", line_width=1.5)
    now = bk.Span(dimension="height", line_color="#555555")
    threshold = bk.Span(dimension="width", line_color=LIMIT, line_dash="dashed")
    chart.add_layout(now)
    chart.add_layout(threshold)
    if forecasts(maps).any():
        last = data.joined()[0].t.max()
        start = on_axis(pd.Index(data.frame.clock.decode(np.array([last, last + data.step])))).mean()
        chart.add_layout(bk.BoxAnnotation(left=start, fill_color="#f3e3b8", fill_alpha=0.6, level="underlay"))
    sources = {"results": results, "means": means, "intervals": intervals}
    return sources | {"chart": chart, "now": now, "threshold": threshold}

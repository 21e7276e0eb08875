"""What the page's script knows, as arrays and plain values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import BoundaryNorm, to_hex
from matplotlib.ticker import MaxNLocator

from bayes_stlcm.data.observations import Data
from bayes_stlcm.plots.captions import fact, family_of, for_sites, forecasts, is_assessment, model_times, time_titles
from bayes_stlcm.plots.drawing import MapOptions
from bayes_stlcm.plots.explorer.canvas import Canvas
from bayes_stlcm.plots.explorer.own_results import of_stations, of_zones
from bayes_stlcm.plots.fields import nodes_at
from bayes_stlcm.plots.plane import ROUND_STEPS, Plane
from bayes_stlcm.plots.scales import ENDS, VALUES, ColourScale, colour_scale
from bayes_stlcm.plots.stations import data_of, measuring, presence, results_like, sensors, site_depths
from bayes_stlcm.plots.style import unit_label
from bayes_stlcm.prediction.depths import depths_in, each_depth, is_at, with_depth
from bayes_stlcm.prediction.summaries import cell_size, layer, local_times

KINDS = ("value", "below", "above", "suspect")  # in the script's order
LEAST_CHANCE = 0.001  # that is told as a number; from n draws, 1 / n
Plain = dict[str, Any]


def contents(
    maps: xr.Dataset,
    quantities: Mapping[str, Sequence[str]],
    options: MapOptions,
    canvas: Canvas,
    breaks: Mapping[str, Sequence[float]],
) -> Plain:
    """The ``variables`` with these ``quantities``, the ``times``, ``depths`` and ``nodes``, and the ``sites``."""
    source, data = options.data, data_of(options.data)
    own, in_zones = of_stations(options.measured, maps, data), of_zones(options.zones, maps)
    variables = [
        _variable(maps, name, shown, breaks.get(name), own.get(name)) | {"zones": in_zones.get(name)}
        for name, shown in quantities.items()
    ]
    times = {
        "at": on_axis(local_times(maps)),
        "t": None if data is None else model_times(maps, data),
        "titles": time_titles(maps),
        "dated": maps["time"].dtype.kind == "M",
        "forecasts": bool(forecasts(maps).any()),
    }
    known = {
        "variables": variables,
        "times": times,
        "depths": [with_depth("", level) for level in each_depth(maps)],
        "nodes": _nodes(maps, canvas),
        "sites": None,
        "forSites": for_sites(maps),
    }
    if source is None or data is None:
        return known
    sensor = pd.factorize(pd.MultiIndex.from_arrays([sensors(data), site_depths(data)]))[0].astype(np.int32)
    levels = _levels(data, depths_in(maps) or [0.0])
    start, end = presence(data)
    results = results_like(source, maps)
    results = results[levels["level"][results["site"]] >= 0]
    if is_assessment(maps):
        start, end = np.full_like(start, -np.inf), np.full_like(end, np.inf)
    if is_assessment(maps) or "basics" in maps.attrs:  # neither is on the scale of a measurement
        results = results.iloc[:0]
    for name, variable in zip(quantities, variables, strict=True):
        variable["measures"] = (measuring(data, name) | is_assessment(maps)).tolist()
        variable["record"] = _record(results[results["variable"] == name], data, sensor)
    x, y = canvas.place(data.plane).T
    sites = {"x": x, "y": y, "name": list(data.stations), "sensor": sensor, "from": start, "until": end}
    return known | {"sites": sites | levels | {"node": nodes_at(maps, data.plane)}}


def _levels(data: Data, depths: Sequence[float]) -> Plain:
    """Each site's ``station``, and its ``level`` among the map's ``depths``, or −1.

    For each depth, ``standing`` has a site of each station: the one at that depth, or else its first.
    """
    level, standing = np.full(len(data.xy), -1, dtype=np.int32), []
    for index, depth in enumerate(depths):
        here = np.flatnonzero(is_at(site_depths(data), depth))
        level[here] = index
        sites = np.unique(data.station_of, return_index=True)[1]
        sites[data.station_of[here]] = here
        standing.append(sites.tolist())
    return {"station": data.station_of.astype(np.int32), "level": level, "standing": standing}


def on_axis(times: pd.Index) -> np.ndarray:
    """Times as Bokeh counts them: numbers as they are, and dates as milliseconds on the local clock."""
    if times.dtype.kind != "M":
        return np.asarray(times, dtype=float)
    return times.tz_localize(None).to_numpy("M8[ms]").astype(float)


def _variable(
    maps: xr.Dataset, name: str, quantities: Sequence[str], breaks: Sequence[float] | None, own: Plain | None
) -> Plain:
    label, unit = fact(maps, "label", name, name), fact(maps, "units", name)
    family = family_of(maps, name)
    layers = {}
    for quantity in quantities:
        field = layer(maps, name, quantity)
        measured = own["shown"].get(quantity, ()) if own else ()
        scale = colour_scale(
            field.values.ravel(), quantity, family, None, breaks if quantity in VALUES else None, measured
        )
        layers[quantity] = {
            "values": field.values.astype(np.float32).ravel(),
            "name": field.attrs["long_name"].removeprefix(f"{label}: "),
            "title": unit_label(field.attrs["long_name"], field.attrs.get("units")),
            "scale": _scale(scale),
        }
    return {
        "name": label,
        "title": unit_label(label, unit),
        "unit": "" if unit == "1" else unit,
        "family": family,
        "ends": list(ENDS.get(family, ())),
        "interval": f"{100 * maps.attrs['level']:g} % interval",
        "threshold": maps["threshold"].sel(variable=name).item() if "exceedance" in quantities else None,
        "least": max(LEAST_CHANCE, 1 / maps.attrs.get("draws", np.inf)),
        "layers": layers,
        "own": own,
    }


def _scale(scale: ColourScale) -> Plain:
    """The colours, any ``breaks`` between them, and the ticks with their share of the way along the bar."""
    palette = [to_hex(rgba) for rgba in scale.colours(np.arange(scale.colours.N))]
    plain = {"palette": palette, "low": float(scale.low), "high": float(scale.high), "breaks": None}
    if isinstance(scale.norm, BoundaryNorm):
        first = int(scale.extend in ("min", "both"))
        ticks = [[(first + i) / len(palette), text] for i, text in enumerate(scale.ticks.values())]
        breaks = [float(edge) for edge, (along, _) in zip(scale.ticks, ticks, strict=True) if along not in (0, 1)]
        return plain | {"ticks": ticks, "breaks": breaks}
    rounded = MaxNLocator(6, steps=ROUND_STEPS).tick_values(scale.low, scale.high)
    texts = scale.ticks or {value: f"{value:.8g}" for value in rounded}
    along = {text: float(scale.norm(value)) for value, text in texts.items()}
    return plain | {"ticks": [[share, text] for text, share in along.items() if 0 <= share <= 1]}


def _nodes(maps: xr.Dataset, canvas: Canvas) -> Plain:
    """Each node's position as the pointer tells it, with enough ``digits`` to tell it from its neighbours."""
    plane = Plane.of_maps(maps, None)
    x, y = (axis.ravel() for axis in np.meshgrid(maps["x"].values, maps["y"].values))
    cell = min(cell_size(maps))
    degrees = plane.geographic or canvas.from_plane is not None
    if degrees:
        east, north = plane.to_degrees().transform(x, y)
        beside = plane.to_degrees().transform(x[0], y[0] + cell)
        cell = np.hypot(beside[0] - east[0], beside[1] - north[0])
    else:
        east, north, cell = canvas.factor * x, canvas.factor * y, canvas.factor * cell
    digits = max(int(np.ceil(-np.log10(cell))) + 1, 0)
    return {"east": east, "north": north, "digits": digits, "degrees": degrees, "unit": canvas.unit or ""}


def _record(results: pd.DataFrame, data: Data, sensor: np.ndarray) -> Plain:
    return {
        "sensor": sensor[results["site"]],
        "at": on_axis(pd.Index(data.frame.clock.decode(results["t"].to_numpy()))),
        "value": results["value"].to_numpy(np.float32),
        "kind": pd.Index(KINDS).get_indexer(results["kind"]).astype(np.int8),
    }

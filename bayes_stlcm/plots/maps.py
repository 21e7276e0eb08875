"""Maps of predictions and of statistics."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayes_stlcm.boundaries import BoundarySource
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import Time, moment_title, time_index, time_titles
from bayes_stlcm.plots.drawing import MapDrawing, MapOptions
from bayes_stlcm.plots.fields import extent, masked, require_mappable
from bayes_stlcm.plots.outlines import ZonesShown
from bayes_stlcm.plots.stations import data_of
from bayes_stlcm.plots.style import SeveralAxes, first_to_last, several_axes
from bayes_stlcm.prediction.depths import at_depth, at_depths, depths_in, each_depth, narrowed, with_depth
from bayes_stlcm.prediction.summaries import local_times

MOST_PANELS = 12
TIMES_BESIDE_DEPTHS = 3  # columns of panels, where the rows are depths


def map(
    maps: xr.Dataset,
    variable: str | None = None,
    quantity: str = "mean",
    *,
    time: Time | None = None,
    depth: float | None = None,
    data: Data | Fit | None = None,
    boundary: BoundarySource | None = None,
    distance: float | None = None,
    limits: tuple[float, float] | None = None,
    breaks: Sequence[float] | None = None,
    limit_line: float | None = None,
    measured: bool | xr.Dataset = False,
    names: bool | Sequence[str] = False,
    ticks: str | None = None,
    zones: ZonesShown | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map one quantity at one time and depth.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict`` on a grid, or from ``assess`` on a grid, in zones or at places.
    variable : str, optional
        By default the first.
    quantity : {"mean", "median", "sd", "width", "exceedance", "lower", "upper", "parameter_share"}
    time : date or number, optional
        One of the grid's times; by default the first.
    depth : float, optional
        One of the result's depths, if it has any; by default the shallowest. Stations show that depth alone.
    data : Data or Fit, optional
        Shows the stations: white where they measure this variable, crosses where only others. Moving sensors
        show only near the map's time. A fit also knows which measured values are suspect.
    boundary, distance : optional
        Blank what lies outside GeoJSON polygons, or further than this from a station, as in ``mask``.
        A boundary is also drawn. Zones are never blanked.
    limits : (float, float), optional
        The ends of the colour scale.
    breaks : sequence of float, optional
        Colour by classes between these values, and beyond the ends. A value on a break is in the class above it.
    limit_line : float, optional
        Draw the contour of this value of the quantity, and mark it on the colour bar.
    measured : bool or xarray.Dataset
        Fill each station with its value at this time, on the map's scale; on a map of exceedance, with 1 or 0.
        For a map of statistics, give the result of ``assess`` at the stations, whose official figures show.
    names : bool or sequence of str
        Name all the stations, or these.
    ticks : {"km", "degrees"}, optional
        By default degrees for longitude and latitude, and km where metres or feet would need five digits.
        Whatever the ticks say, the axes' coordinates are those of the prediction's ``x`` and ``y``.
    zones : optional
        Outline and name these: polygons as for ``assess``, or its result with zones.
    ax : Axes, optional
        A figure of your own gets no key under it.

    Returns
    -------
    Axes
    """
    require_mappable(maps)
    shown = masked(_moment(maps, time, depth), data_of(data), boundary, distance)
    options = MapOptions(data, boundary, limits, breaks, limit_line, measured, names, ticks, zones)
    drawing = MapDrawing([shown], variable, quantity, options)
    axes = several_axes(ax, 1, 1, map_size(maps, 5.0, 1.3))
    drawing.draw(axes, [moment_title(shown)], key=ax is None)
    return axes[0, 0]


def panels(
    maps: xr.Dataset,
    variable: str | None = None,
    quantity: str = "mean",
    *,
    depth: float | None = None,
    data: Data | Fit | None = None,
    boundary: BoundarySource | None = None,
    limits: tuple[float, float] | None = None,
    ax: SeveralAxes | None = None,
    **options: Any,
) -> np.ndarray:
    """Map up to 12 evenly chosen times on one colour scale. Arguments as for ``map``; returns the axes.

    Without ``depth``, several depths are panels too. With several times as well, each row is a depth, at up to 3 times.
    """
    require_mappable(maps)
    maps = narrowed(maps, depth)
    count, rows, columns = panel_layout(maps)
    moments, titles = moments_of(masked(panel_times(maps), None, boundary, None))
    drawing = MapDrawing(moments, variable, quantity, MapOptions(data, boundary, limits, **options))
    if ax is not None and (given := np.atleast_2d(np.asarray(ax))).size >= count:
        rows, columns = given.shape
    axes = several_axes(ax, rows, columns, map_size(maps, 3.2, 0.4))
    drawing.draw(axes, titles, key=ax is None)
    return axes


def side_by_side(
    maps: Mapping[str, xr.Dataset],
    variable: str | None = None,
    quantity: str = "mean",
    *,
    time: Time | None = None,
    depth: float | None = None,
    data: Data | Fit | None = None,
    boundary: BoundarySource | None = None,
    limits: tuple[float, float] | None = None,
    ax: SeveralAxes | None = None,
    **options: Any,
) -> np.ndarray:
    """Map several fits' predictions, given by name, on one colour scale. Arguments as for ``map``."""
    if isinstance(maps, xr.Dataset) or not maps:
        raise InputError('Give the predictions with their names, as in {"bayes": first, "classical": second}.')
    for prediction in maps.values():
        require_mappable(prediction)
    first = next(iter(maps.values()))
    time = local_times(first)[0] if time is None else time
    depth = next(iter(depths_in(first)), None) if depth is None else depth
    shown = [masked(_moment(each, time, depth), None, boundary, None) for each in maps.values()]
    titles = [f"{name}\n{moment_title(moment)}" for name, moment in zip(maps, shown, strict=True)]
    variable = variable or str(first["variable"].values[0])
    drawing = MapDrawing(shown, variable, quantity, MapOptions(data, boundary, limits, **options))
    axes = several_axes(ax, 1, len(shown), map_size(first, 3.8, 0.6))
    drawing.draw(axes, titles, key=ax is None)
    return axes[0]


def _moment(maps: xr.Dataset, time: Time | None, depth: float | None) -> xr.Dataset:
    return at_depth(maps.isel(time=[time_index(maps, time)]), depth)


def moments_of(maps: xr.Dataset) -> tuple[list[xr.Dataset], list[str]]:
    """The prediction at each of its times, for one depth after another; and their titles."""
    levels, times = each_depth(maps), time_titles(maps)
    moments = [level.isel(time=[i]) for level in levels for i in range(len(times))]
    return moments, [f"{time}\n{with_depth('', level)}".rstrip() for level in levels for time in times]


def panel_times(maps: xr.Dataset) -> xr.Dataset:
    """The prediction at as many evenly chosen times and depths as there are panels."""
    times, levels = _panel_counts(maps)
    depths = depths_in(maps)
    chosen = [depths[i] for i in first_to_last(len(depths), levels)] if depths else []
    return at_depths(maps.isel(time=first_to_last(maps.sizes["time"], times)), chosen)


def _panel_counts(maps: xr.Dataset) -> tuple[int, int]:
    """How many of the times and of the depths get panels."""
    depths = len(depths_in(maps)) or 1
    times = min(maps.sizes["time"], MOST_PANELS if depths == 1 else TIMES_BESIDE_DEPTHS)
    return times, min(depths, MOST_PANELS // times)


def panel_layout(maps: xr.Dataset) -> tuple[int, int, int]:
    """The number of panels, and their rows and columns."""
    times, depths = _panel_counts(maps)
    count = times * depths
    rows = depths if min(times, depths) > 1 else -(-count // 4)
    return count, rows, -(-count // rows)


def map_size(maps: xr.Dataset, side: float, bar: float) -> tuple[float, float]:
    """The size in inches of a panel that suits the grid's shape, with ``bar`` more for the colour scale."""
    west, east, south, north = extent(maps)
    ratio = np.clip((north - south) / (east - west), 0.6, 1.4)
    return side / np.sqrt(ratio) + bar, side * np.sqrt(ratio)

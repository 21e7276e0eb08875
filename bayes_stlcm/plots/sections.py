"""A vertical section through a grid, along a line."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from bayes_stlcm.boundaries import BoundarySource
from bayes_stlcm.data.frame import transformer
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import Time, family_of, for_sites, time_index, time_titles
from bayes_stlcm.plots.drawing import MapOptions, check_options, named_rows, site_tables
from bayes_stlcm.plots.fields import nodes_at
from bayes_stlcm.plots.stations import data_of
from bayes_stlcm.plots.style import one_axes, plain, with_unit
from bayes_stlcm.plots.vertical import SIZE, depth_edges, draw_vertical
from bayes_stlcm.prediction.depths import depths_in
from bayes_stlcm.prediction.summaries import cell_size, layer, mask, require_grid

SAMPLES = 4000  # along the line, which places the cells' edges to within a pixel
NEAR = 0.05  # of the line's length
MARK = 45  # square points


def section(
    maps: xr.Dataset,
    variable: str | None,
    line: ArrayLike,
    quantity: str = "mean",
    *,
    time: Time | None = None,
    data: Data | Fit | None = None,
    within: float | None = None,
    boundary: BoundarySource | None = None,
    distance: float | None = None,
    limits: tuple[float, float] | None = None,
    breaks: Sequence[float] | None = None,
    limit_line: float | None = None,
    measured: bool | xr.Dataset = False,
    names: bool | Sequence[str] = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw one quantity at one time on a vertical section: distance along a line across, and depth downwards.

    The section shows the grid's own cells that the line crosses, so a finer grid gives a finer section.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict`` or ``assess`` on a grid with two or more depths.
    variable : str or None
        None means the first.
    line : array of shape (n, 2)
        Two or more points in the data's own x and y, or longitude and latitude. Dotted lines mark its bends.
        What lies outside the grid is blank.
    quantity, time : optional
        As for ``map``.
    data : Data or Fit, optional
        Marks the depths at which stations near the line measure the variable.
    within : float, optional
        How near, in the units of x and y (km for longitude and latitude). By default a twentieth of the line's
        length, and at least a cell.
    boundary, distance, limits, breaks, limit_line, measured, names : optional
        As for ``map``.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    require_grid(maps)
    if len(depths_in(maps)) < 2:
        raise InputError("A section needs two or more depths. Predict on st.grid(data, times, depths=[...]).")
    if within is not None and (data is None or not within > 0):
        raise InputError("Marking the stations within a distance needs data= and a positive distance. Give both.")
    points = _points(line)
    path = shapely.LineString(_in_plane(points, maps))
    moment = maps.drop_vars("draws", errors="ignore").isel(time=[time_index(maps, time)]).sortby("depth")
    moment = mask(moment, data_of(data), boundary=boundary, distance=distance)
    field, edges = _along(path, layer(moment, variable, quantity), moment)
    variable = str(field["variable"].item())
    family = family_of(maps, variable)
    options = MapOptions(data, None, limits, breaks, limit_line, measured, names)
    check_options(options, moment, quantity, family)
    within = within or float(f"{max(NEAR * path.length, *cell_size(maps)):.2g}")
    tables = site_tables([moment], variable, quantity, options)
    screens = _screens(tables, path, within, depth_edges(field["depth"].values))

    ax = one_axes(ax, SIZE)
    unit = maps.attrs.get("space_unit")
    start, end = (f"({x:.8g}, {y:.8g})" for x, y in points[[0, -1]])
    ax.set_xlabel(with_unit(f"distance along the line from {start} to {end}", unit))
    unfilled = "measuring depth" if measured is False else "no value"
    draw_vertical(ax, field, edges, screens, quantity, family, options, unfilled=unfilled, size=MARK)
    for bend in np.cumsum(np.hypot(*np.diff(path.coords, axis=0).T))[:-1]:
        ax.axvline(bend, color="black", linestyle=":", linewidth=0.9)
    if names:
        _name(ax, named_rows(screens, names))
    near = f"stations within {within:g} {unit or ''}".strip() + " of the line" if tables else ""
    ax.set_title(plain(", ".join(filter(None, [*time_titles(moment), for_sites(maps), near]))), fontsize="medium")
    return ax


def _points(line: ArrayLike) -> np.ndarray:
    """The user's line, shape (n, 2)."""
    try:
        points = np.asarray(getattr(line, "coords", line), dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(0)
    if points.ndim != 2 or points.shape[1] != 2 or not np.isfinite(points).all() or not np.diff(points, axis=0).any():
        raise InputError("A section's line needs two or more different points. Give it as [(x1, y1), (x2, y2)].")
    return points


def _in_plane(points: np.ndarray, maps: xr.Dataset) -> np.ndarray:
    """The user's ``points`` (n, 2) in the plane of the grid."""
    if "lon" not in maps.coords:
        return points
    project = transformer(4326, maps.attrs["crs"]).transform
    # The data's degrees may be of another datum. A node, which is known in both ways, tells the shift.
    node = maps.isel(x=maps.sizes["x"] // 2, y=maps.sizes["y"] // 2)
    shift = np.subtract([node["x"].item(), node["y"].item()], project(node["lon"].item(), node["lat"].item()))
    xy = np.column_stack(project(*points.T)) + shift
    if not np.isfinite(xy).all():
        raise InputError("The line's points are not degrees. Give each as longitude, then latitude.")
    return xy


def _along(path: shapely.LineString, field: xr.DataArray, maps: xr.Dataset) -> tuple[xr.DataArray, np.ndarray]:
    """The ``field`` (depth, n) in the cells that the path crosses, and the distances (n + 1,) of their edges."""
    edges = np.linspace(0, path.length, SAMPLES + 1)
    nodes = nodes_at(maps, shapely.get_coordinates(shapely.line_interpolate_point(path, (edges[1:] + edges[:-1]) / 2)))
    if (nodes < 0).all():
        names = ("lon", "lat") if "lon" in maps.coords else ("x", "y")
        spans = (f"{name} {maps[name].values.min():.8g} to {maps[name].values.max():.8g}" for name in names)
        raise InputError(f"The line does not cross the grid. Give points within {' and '.join(spans)}, in that order.")
    entered = np.flatnonzero(np.diff(nodes, prepend=-2))
    row, column = (xr.DataArray(index, dims="cell") for index in np.divmod(nodes[entered], maps.sizes["x"]))
    crossed = field.isel(time=0, y=row, x=column)
    return crossed.copy(data=np.where(nodes[entered] < 0, np.nan, crossed)), np.append(edges[entered], path.length)


def _screens(tables: list[pd.DataFrame], path: shapely.LineString, within: float, down: np.ndarray) -> pd.DataFrame:
    """The measuring sites near the path and within the edges ``down``, with ``x`` along it and ``y`` their depth."""
    if not tables:
        return pd.DataFrame({column: np.zeros(0) for column in ("x", "y", "name", "value", "kind")})
    sites = tables[0]
    places = shapely.points(sites[["x", "y"]].to_numpy())
    away = shapely.distance(path, places)
    shown = sites["measures"] & (away <= within) & sites["depth"].between(down[0], down[-1])
    screens = sites.assign(x=shapely.line_locate_point(path, places), y=sites["depth"], away=away)[shown]
    return screens.sort_values("away", ascending=False, kind="stable")  # so that the nearest lies on top


def _name(ax: Axes, screens: pd.DataFrame) -> None:
    """Name the stations along the upper edge."""
    stations = screens[screens["name"] != ""].drop_duplicates(["name", "x"])
    top = ax.secondary_xaxis("top")
    top.set_xticks(stations["x"], [plain(name) for name in stations["name"]], fontsize="x-small", rotation=90)

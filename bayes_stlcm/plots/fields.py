"""Where a result's values lie on a map: in a grid's cells, in zones, or at places."""

import numpy as np
import shapely
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.path import Path
from shapely.geometry.polygon import orient

from bayes_stlcm.boundaries import BoundarySource
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.plots.scales import ColourScale
from bayes_stlcm.plots.style import Look
from bayes_stlcm.prediction.summaries import cell_size, layer, mask, require_grid

MARGIN = 0.05  # around zones and places, as a share of the map's longer side


def layout_of(maps: xr.Dataset) -> str:
    """The result's "grid", "zone" or "place". Anything else is refused."""
    if isinstance(maps, xr.Dataset) and {"variable", "time"} <= set(maps.dims):
        if "zone" in maps.dims and "geometry" in maps.coords:
            return "zone"
        if "place" in maps.dims:
            return "place"
    require_grid(maps)
    return "grid"


def require_mappable(maps: xr.Dataset) -> None:
    """Refuse what is no result on a grid, in zones or at places."""
    layout_of(maps)


def masked(maps: xr.Dataset, data: Data | None, boundary: BoundarySource | None, distance: float | None) -> xr.Dataset:
    """As ``mask``, but a zone is one value, so it stays whole."""
    if layout_of(maps) != "zone":
        return mask(maps, data, boundary=boundary, distance=distance)
    if distance is not None:
        raise InputError("Zones cannot be blanked by distance. Leave out distance, or map the statistics of a grid.")
    return maps


def field_layer(maps: xr.Dataset, variable: str | None, quantity: str) -> xr.DataArray:
    """As ``layer``. Zones and places are taken as a grid of one row."""
    layout = layout_of(maps)
    if layout != "grid":
        maps = maps.drop_vars([name for name in maps.coords if layout in maps[name].dims])
        maps = maps.rename({layout: "x"}).expand_dims("y")
    return layer(maps, variable, quantity)


def extent(maps: xr.Dataset) -> tuple[float, float, float, float]:
    """The west, east, south and north edges of the map."""
    layout = layout_of(maps)
    if layout == "zone":
        west, south, east, north = shapely.total_bounds(shapely.from_wkt(maps["geometry"].values))
    else:
        west, east = maps["x"].values.min(), maps["x"].values.max()
        south, north = maps["y"].values.min(), maps["y"].values.max()
    if layout == "grid":
        beside, beyond = np.array(cell_size(maps)) / 2
    else:
        beside = beyond = MARGIN * max(east - west, north - south) or 1.0
    return west - beside, east + beside, south - beyond, north + beyond


def nodes_at(maps: xr.Dataset, xy: np.ndarray) -> np.ndarray:
    """The node (n,) whose cell holds each place of the model's plane, or −1."""
    counts = [maps.sizes["x"], maps.sizes["y"]]
    index = np.round((xy - [maps["x"].values[0], maps["y"].values[0]]) / cell_size(maps))
    return np.where(((index >= 0) & (index < counts)).all(axis=1), index @ [1, counts[0]], -1).astype(np.int32)


def draw_field(ax: Axes, maps: xr.Dataset, values: np.ndarray, scale: ColourScale) -> None:
    """Colour the cells, zones or places of ``maps`` by ``values`` (rows, columns) of its ``field_layer``."""
    layout = layout_of(maps)
    if layout == "grid":
        ax.imshow(values, scale.colours, scale.norm, origin="lower", extent=extent(maps), interpolation="nearest")
    elif layout == "zone":
        shapes = shapely.from_wkt(maps["geometry"].values)
        order = np.argsort(-shapely.area(shapes), kind="stable")  # so that a zone within another shows
        zones = PathCollection([_path(shape) for shape in shapes[order]], edgecolors="0.25", linewidths=0.5)
        zones.set(array=values[0, order], cmap=scale.colours, norm=scale.norm)
        ax.add_collection(zones)
    else:
        size = np.clip(6000 / values.size, 8, 90)
        x, y = maps["x"].values, maps["y"].values
        look: Look = {"edgecolors": "black", "linewidths": size / 120, "zorder": 3.5}  # over any station's dot
        ax.scatter(x, y, size, values[0], cmap=scale.colours, norm=scale.norm, **look)


def _path(shape: shapely.Geometry) -> Path:
    """A zone's polygons. Holes run against their shells, which is how Matplotlib knows them."""
    polygons = [orient(part) for part in shapely.get_parts(shape) if isinstance(part, shapely.Polygon)]
    rings = shapely.get_rings(np.array(polygons, dtype=object))
    return Path.make_compound_path(*(Path(shapely.get_coordinates(ring), closed=True) for ring in rings))

"""Where an interactive map draws things: in the model's plane, or in that of background tiles."""

import re
from dataclasses import dataclass

import numpy as np
import pyproj
import xarray as xr

from bayes_stlcm.errors import InputError
from bayes_stlcm.plots.plane import Plane
from bayes_stlcm.prediction.summaries import cell_size

OPENSTREETMAP = "https://tile.openstreetmap.org/{z}/{x}/{y}.png"
MOST_PIXELS = 1200  # along a side of a reprojected grid


@dataclass(frozen=True, eq=False)
class Canvas:
    """A raster whose pixels each show one node of a grid.

    Attributes
    ----------
    box : (west, south, east, north)
    nodes : ndarray of int, shape (rows, columns)
        Each pixel's node, counted with x fastest, or −1. The first row is the southernmost.
    from_plane : pyproj.Transformer or None
        To Web Mercator.
    factor : float
        Without that, the canvas is the model's plane times this, in ``unit``.
    unit : str or None
    """

    box: tuple[float, float, float, float]
    nodes: np.ndarray
    from_plane: pyproj.Transformer | None = None
    factor: float = 1.0
    unit: str | None = None

    @classmethod
    def of(cls, maps: xr.Dataset, mercator: bool) -> "Canvas":
        """The grid as it is, or resampled to Web Mercator."""
        cell, counts = np.array(cell_size(maps)), np.array([maps.sizes["x"], maps.sizes["y"]])
        low = np.array([maps["x"].values[0], maps["y"].values[0]]) - cell / 2
        high = low + counts * cell
        if not mercator:
            factor, unit = Plane.of_maps(maps, None).shortened(np.array([low, high]))
            box = tuple(factor * np.append(low, high))
            return cls(box, np.arange(counts.prod()).reshape(counts[::-1]), None, factor, unit)
        if not maps.attrs.get("crs"):
            raise InputError(
                "Background tiles need to know where on Earth the data lie. Read them with longitude and latitude or "
                "with a reference system (--crs), or ask for no tiles."
            )
        there = pyproj.Transformer.from_crs(maps.attrs["crs"], 3857, always_xy=True)
        west, south, east, north = there.transform_bounds(low[0], low[1], high[0], high[1])
        if not (np.isfinite([west, south, east, north]).all() and west < east):
            raise InputError("The grid reaches a pole or crosses the date line, where tiles end. Ask for no tiles.")
        side = max(min(6 * counts.max(), MOST_PIXELS), counts.max())
        centres = (np.arange(side) + 0.5) / side
        x, y = np.meshgrid(west + (east - west) * centres, south + (north - south) * centres)
        index = np.floor((np.stack(there.transform(x, y, direction="INVERSE"), axis=-1) - low) / cell)
        inside = ((index >= 0) & (index < counts)).all(axis=-1)
        return cls((west, south, east, north), np.where(inside, index @ [1, counts[0]], -1).astype(int), there)

    def place(self, xy: np.ndarray) -> np.ndarray:
        """Places (n, 2) of the model's plane, on the canvas."""
        return np.column_stack(self.from_plane.transform(xy[:, 0], xy[:, 1])) if self.from_plane else self.factor * xy


def tile_source(tiles: bool | str) -> tuple[str, str, str]:
    """The address of the tiles, their server, and the credit that is due to them."""
    url = OPENSTREETMAP if tiles is True else str(tiles)
    server = re.match(r"https?://[\w.-]+(:\d+)?(?=/)", url, re.ASCII)
    if server is None or not all(part in url.lower() for part in ("{x}", "{y}", "{z}")):
        raise InputError(f"Cannot use {url!r} for tiles. Give an address such as {OPENSTREETMAP}.")
    credit = "© OpenStreetMap contributors" if url == OPENSTREETMAP else f"Tiles: {server[0].partition('//')[2]}"
    return url, server[0], credit

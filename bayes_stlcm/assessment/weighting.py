"""How much each place counts in each zone."""

from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
import shapely
import xarray as xr
from scipy.sparse import csr_array

from bayes_stlcm.assessment.amounts import WeightSource, amounts_on_grid, is_on_nodes
from bayes_stlcm.assessment.places import Nodes, Places
from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.targets import Grid
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.prediction.summaries import cell_size
from bayes_stlcm.prediction.zones import Zones, ZoneSource, properties_of
from bayes_stlcm.readers.gridded.rasters import is_raster

WHOLE = 0.99  # a zone with less of its area on the grid is named in a warning
FINE_CELLS, MOST_PARTS = 100_000, 32  # into which a grid is cut to deal out a raster; and along one side of a cell


@dataclass(frozen=True)
class Weighting:
    """Z zones over m places.

    Attributes
    ----------
    weights : sparse array, shape (m, Z), or (m, D · Z) with depth
    by : {"weights", "area", "places"}
    on_grid : ndarray, shape (Z,), or None
        The share of each zone's area that the grid's cells cover.
    totals : ndarray, shape (Z,), or None
        What each zone's result stands for, where a property of the zones gives it.
    depths : ndarray, shape (D,), or None
        The places' distinct depths. Each has all the zones in turn, so that no result mixes two depths.
    """

    zones: Zones
    weights: csr_array
    by: str
    on_grid: np.ndarray | None
    totals: np.ndarray | None = None
    depths: np.ndarray | None = None

    @classmethod
    def of(cls, places: Places, zones: ZoneSource | None, amounts: WeightSource | None, frame: Frame) -> Self:
        """Without ``zones``, all the places are one."""
        totals = _property(zones, amounts)
        by_place = None if totals is not None else amounts
        if isinstance(places, Nodes):
            found = cls._on_grid(places.grid, zones, by_place, frame)
        else:
            plane = places.xy[:, :2]
            read = _zones(zones, shapely.MultiPoint(plane).envelope, frame)
            each = np.ones(len(places.xy)) if by_place is None else _at_places(by_place, len(places.xy))
            found = cls(read, csr_array(read.holding(plane) * each[:, None]), "places", None)
        if amounts is not None:
            found = replace(found, by="weights", totals=totals)
        found._check()
        return found if frame.depth is None else found._by_depth(places.xy[:, 2])

    def _by_depth(self, depth: np.ndarray) -> Self:
        """With zones of their own for each distinct ``depth`` (m,) of the places."""
        depths, layer = np.unique(depth, return_inverse=True)
        count, zones = depth.size, len(self.zones.names)
        in_plane = np.arange(count) % self.weights.shape[0]  # a grid's cells recur at each of its depths
        entries = self.weights[in_plane].tocoo()
        column = layer[entries.row] * zones + entries.col
        weights = csr_array((entries.data, (entries.row, column)), (count, depths.size * zones))
        return replace(self, weights=weights, depths=depths)

    @classmethod
    def _on_grid(cls, grid: Grid, zones: ZoneSource | None, amounts: WeightSource | None, frame: Frame) -> Self:
        x, y = grid.x, grid.y
        cell = cell_size(xr.Dataset(coords={"x": x, "y": y}))
        half = np.array(cell) / 2
        read = _zones(zones, shapely.box(*([x[0], y[0]] - half), *([x[-1], y[-1]] + half)), frame)
        shares = read.shares(x, y, cell)
        weights = shares * cell[0] * cell[1]
        whole = shapely.area(read.shapes)
        # A zone with no area, such as a line, has none on the grid either.
        on_grid = np.divide(weights.sum(axis=0), whole, out=np.zeros(whole.size), where=whole > 0).round(6)
        if zones is not None and is_raster(amounts) and not is_on_nodes(amounts, x, y):
            weights = _dealt_finely(read, amounts, frame, grid, cell)
        elif amounts is not None:
            weights = shares * amounts_on_grid(amounts, frame, x, y, cell).reshape(-1, 1)
        return cls(read, csr_array(weights), "area", on_grid)

    def _check(self) -> None:
        names, empty = np.array(self.zones.names), self.weights.sum(axis=0) == 0
        if empty.all():
            raise InputError(
                "No zone holds a target that has any weight. Check that they overlap and that longitude comes before "
                "latitude. Zones in degrees need data whose reference system is known: read them with --crs."
            )
        if empty.any():
            warn_of_input(f"These zones hold no target with any weight, and have no result: {listing(names[empty])}.")
        if self.on_grid is not None and (partial := (self.on_grid < WHOLE) & ~empty).any():
            warn_of_input(
                "These zones reach beyond the grid, and are assessed on the part inside it: "
                f"{listing(names[partial])}. Give the grid wider bounds."
            )

    @property
    def sizes(self) -> dict[str, int]:
        """The dimensions along which a result holds the columns of the ``weights``."""
        zones = {"zone": len(self.zones.names)}
        return zones if self.depths is None else {"depth": self.depths.size, **zones}

    def coordinates(self) -> dict[str, Any]:
        """Those of a result, along ``zone``."""
        found = {
            "zone": list(self.zones.names),
            "geometry": ("zone", shapely.to_wkt(self.zones.shapes, rounding_precision=-1)),
        }
        return found if self.on_grid is None else found | {"on_grid": ("zone", self.on_grid)}


def _zones(source: ZoneSource | None, everywhere: shapely.Geometry, frame: Frame) -> Zones:
    return Zones(("all",), (everywhere,)) if source is None else Zones.read(source, frame.crs)


def _property(zones: ZoneSource | None, amounts: WeightSource | None) -> np.ndarray | None:
    """Each zone's amount (Z,), if ``amounts`` is the name of a property and of no file."""
    if zones is None or not isinstance(amounts, str) or Path(amounts).exists():
        return None
    properties = properties_of(zones)
    name = matching(amounts, list(properties))
    if name is None:
        if Path(amounts.partition(":")[0]).suffix:
            return None  # meant as a raster, whose reader says what is wrong
        cure = f"Choose from {listing(properties, 20)}." if properties else "They have none."
        raise InputError(f"The weights {amounts!r} are no file, and no property of the zones. {cure}")
    values = properties[name]
    for value in values:
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
            raise InputError(f"A zone has {name} = {listing([repr(value)])}. Give each a number, none negative.")
    return np.array(values, dtype=float)


def _dealt_finely(zones: Zones, raster: Any, frame: Frame, grid: Grid, cell: tuple[float, float]) -> csr_array:
    """The amounts (nodes, Z) of a ``raster``, by way of parts of the cells.

    Spread evenly over a coarse cell, a town's people would partly lie beyond its border, and be lost.
    """
    parts = int(np.clip(np.sqrt(FINE_CELLS / grid.x.size / grid.y.size), 1, MOST_PARTS))
    offsets = (np.arange(parts) + 0.5) / parts - 0.5
    x, y = ((axis[:, None] + side * offsets).ravel() for axis, side in zip((grid.x, grid.y), cell, strict=True))
    fine = cell[0] / parts, cell[1] / parts
    amounts = amounts_on_grid(raster, frame, x, y, fine).ravel()
    row, column = np.divmod(np.arange(amounts.size), x.size)
    node = row // parts * grid.x.size + column // parts
    by_node = csr_array((amounts, (node, np.arange(amounts.size))), (grid.x.size * grid.y.size, amounts.size))
    return by_node @ zones.shares(x, y, fine)


def _at_places(source: WeightSource, count: int) -> np.ndarray:
    amounts = np.asarray(None if isinstance(source, xr.Dataset) else source)
    if amounts.shape != (count,) or amounts.dtype.kind not in "biuf" or not np.all((amounts >= 0) & (amounts < np.inf)):
        raise InputError(
            f"The targets are a table of {count:,} places, so their weights must be as many numbers, none negative. "
            "For a raster of weights, assess a grid."
        )
    return amounts.astype(float)

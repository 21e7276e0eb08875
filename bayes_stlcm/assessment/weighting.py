"""How much each place counts in each zone."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import shapely
import xarray as xr
from scipy.sparse import csr_array

from bayes_stlcm.assessment.amounts import WeightSource, amounts_on_grid
from bayes_stlcm.assessment.places import Nodes, Places
from bayes_stlcm.data.frame import Frame
from bayes_stlcm.data.names import listing
from bayes_stlcm.errors import InputError, warn_of_input
from bayes_stlcm.prediction.summaries import cell_size
from bayes_stlcm.prediction.zones import Zones, ZoneSource

WHOLE = 0.99  # a zone with less of its area on the grid is named in a warning


@dataclass(frozen=True)
class Weighting:
    """Z zones over m places.

    Attributes
    ----------
    weights : sparse array, shape (m, Z)
    by : {"weights", "area", "places"}
    on_grid : ndarray, shape (Z,), or None
        The share of each zone's area that the grid's cells cover.
    """

    zones: Zones
    weights: csr_array
    by: str
    on_grid: np.ndarray | None

    @classmethod
    def of(cls, places: Places, zones: ZoneSource | None, amounts: WeightSource | None, frame: Frame) -> Self:
        """Without ``zones``, all the places are one."""
        if isinstance(places, Nodes):
            x, y = places.grid.x, places.grid.y
            cell = cell_size(xr.Dataset(coords={"x": x, "y": y}))
            half = np.array(cell) / 2
            everywhere = shapely.box(*(places.xy[0] - half), *(places.xy[-1] + half))
        else:
            everywhere = shapely.MultiPoint(places.xy).envelope
        read = Zones(("all",), (everywhere,)) if zones is None else Zones.read(zones, frame.crs)

        if isinstance(places, Nodes):
            shares, area = read.shares(x, y, cell), cell[0] * cell[1]
            whole = shapely.area(read.shapes)
            # A zone with no area, such as a line, has none on the grid either.
            on_grid = np.divide(shares.sum(axis=0) * area, whole, out=np.zeros(whole.size), where=whole > 0).round(6)
            each = (
                np.full(len(places.xy), area)
                if amounts is None
                else amounts_on_grid(amounts, frame, x, y, cell).ravel()
            )
        else:
            shares, on_grid = read.holding(places.xy), None
            each = np.ones(len(places.xy)) if amounts is None else _at_places(amounts, len(places.xy))
        unweighted = "area" if isinstance(places, Nodes) else "places"
        found = cls(read, csr_array(shares * each[:, None]), unweighted if amounts is None else "weights", on_grid)
        found._check()
        return found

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

    def coordinates(self) -> dict[str, Any]:
        """Those of a result, along ``zone``."""
        found = {
            "zone": list(self.zones.names),
            "geometry": ("zone", shapely.to_wkt(self.zones.shapes, rounding_precision=-1)),
        }
        return found if self.on_grid is None else found | {"on_grid": ("zone", self.on_grid)}


def _at_places(source: WeightSource, count: int) -> np.ndarray:
    amounts = np.asarray(None if isinstance(source, xr.Dataset) else source)
    if amounts.shape != (count,) or amounts.dtype.kind not in "biuf" or not np.all((amounts >= 0) & (amounts < np.inf)):
        raise InputError(
            f"The targets are a table of {count:,} places, so their weights must be as many numbers, none negative. "
            "For a raster of weights, assess a grid."
        )
    return amounts.astype(float)

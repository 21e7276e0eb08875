"""The entry to the interactive map: its checks, and what it shows."""

from collections.abc import Mapping, Sequence

import xarray as xr

from bayes_stlcm.boundaries import BoundarySource
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import by_variable, heading, is_assessment
from bayes_stlcm.plots.drawing import MapOptions
from bayes_stlcm.plots.outlines import ZonesShown
from bayes_stlcm.plots.page import InteractiveMap
from bayes_stlcm.plots.stations import data_of, require_places
from bayes_stlcm.prediction.depths import depths_in, narrowed, with_depth_axis
from bayes_stlcm.prediction.summaries import mask, quantities_of, require_grid

SHOWN = ("mean", "median", "sd", "lower", "upper", "exceedance", "covered_here")
MOST_VALUES = 40_000_000  # about 200 MB of page


def interactive(
    maps: xr.Dataset,
    data: Data | Fit | None = None,
    *,
    depth: float | None = None,
    boundary: BoundarySource | None = None,
    distance: float | None = None,
    tiles: bool | str = False,
    caption: str = "",
    breaks: Mapping[str, Sequence[float]] | None = None,
    measured: xr.Dataset | None = None,
    zones: ZonesShown | None = None,
) -> InteractiveMap:
    """Make a map to explore in a browser: zoom, a time slider, a choice of variable and quantity, and stations' series.

    Parameters
    ----------
    maps : xarray.Dataset
        From ``predict`` or ``assess`` on a grid.
    data : Data or Fit, optional
        Shows the stations, and a station's series on a click. The page then holds all their measurements.
        Give the fit to have its suspect values marked.
    depth : float, optional
        Show only this one of the grid's depths. By default the page offers a choice of all.
    boundary, distance : optional
        Blank what lies outside polygons, or further than this from a station, as in ``mask``. A boundary is drawn.
    tiles : bool or str
        True draws the map over OpenStreetMap, and an address with ``{z}``, ``{x}`` and ``{y}`` over other tiles.
        The reader's browser then fetches them. By default the page asks for nothing from the network.
    caption : str
        A heading, in place of one that says what is mapped.
    breaks : dict, optional
        Class breaks, as in ``map``, for the named variables' means, medians and intervals' ends.
    measured : xarray.Dataset, optional
        For a map of statistics, the result of ``assess`` at the stations. Each then shows its own result.
    zones : optional
        Outline and name these: polygons as for ``assess``; or its result with zones, whose figures then show too.

    Returns
    -------
    InteractiveMap
        Jupyter shows it, and ``save("map.html")`` writes it as one file.
    """
    from bayes_stlcm.plots.explorer.figures import explorer  # Bokeh is slow to load

    require_grid(maps)
    maps = with_depth_axis(narrowed(maps.drop_vars("draws", errors="ignore"), depth))
    if measured is not None:
        require_places(measured, "official")
        if data is None or not is_assessment(maps):
            raise InputError("The stations' own statistics need a map of statistics, and data=. Leave out measured.")
    variables = [str(name) for name in maps["variable"].values]
    quantities = {variable: [name for name in SHOWN if name in quantities_of(maps, variable)] for variable in variables}
    count = sum(map(len, quantities.values())) * maps.sizes["time"] * maps.sizes["y"] * maps.sizes["x"]
    count *= len(depths_in(maps)) or 1
    if count > MOST_VALUES:
        raise InputError(
            f"An interactive map of {count:,} values is more than a browser can open ({MOST_VALUES:,}). "
            "Use a coarser grid, or fewer times, depths or variables."
        )
    shown = mask(maps.sortby("time"), data_of(data), boundary=boundary, distance=distance)
    breaks = by_variable(breaks, maps)
    own = False if measured is None else measured
    options = MapOptions(data, boundary, breaks=breaks.get(variables[0]), measured=own, zones=zones)
    return explorer(shown, quantities, options, breaks, tiles, caption or heading([maps], data_of(data)))

"""The report's maps, and its charts of zones."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from bayes_stlcm.boundaries import BoundarySource
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import fact, family_of
from bayes_stlcm.plots.drawing import MapDrawing, MapOptions
from bayes_stlcm.plots.fields import masked
from bayes_stlcm.plots.maps import map_size, moments_of, panel_times
from bayes_stlcm.plots.markup import gallery, image, tag
from bayes_stlcm.plots.style import blank
from bayes_stlcm.plots.zones import MOST_ROWS, zones
from bayes_stlcm.prediction.depths import depths_in, each_depth, with_depth
from bayes_stlcm.prediction.summaries import quantities_of

COLUMNS = 3  # of panels, on an upright page
DPI = 120


@dataclass(frozen=True)
class Atlas:
    """Draws the "maps" and "zones" among the ``results``, with ``options`` as for ``write_maps``."""

    fit: Fit
    results: Mapping[str, xr.Dataset]
    boundary: BoundarySource | None
    options: Mapping[str, Any]

    def of_grid(self, statistic: str) -> Iterator[str]:
        """Its mean; and its chance of exceeding, or without a limit its sd. A condition's mean says it all."""
        maps = self.results["maps"]
        quantities = ["mean"]
        if family_of(maps, statistic) != "binary":
            quantities.append("exceedance" if "exceedance" in quantities_of(maps, statistic) else "sd")
        yield from _arranged(maps, [self._map(maps, statistic, quantity) for quantity in quantities])

    def of_zones(self, statistic: str) -> Iterator[str]:
        """Its map by zone; and for one period, the zones in their order at each depth that is mapped."""
        result = self.results["zones"]
        if result.sizes["zone"] == 1:
            return
        charts = []
        for level in each_depth(panel_times(result)) if result.sizes["time"] == 1 else ():
            ax = blank(size=(5.2, max(2.1 + 0.17 * min(result.sizes["zone"], MOST_ROWS), 3.8)))[0, 0]
            words = with_depth(f"By zone: {fact(result, 'label', statistic)}", level)
            charts.append(image(zones(level, statistic, ax=ax), words, DPI))
        yield from _arranged(result, [self._map(result, statistic, "mean")], charts)

    def _map(self, result: xr.Dataset, statistic: str, quantity: str) -> str:
        given, on_grid = self.options, "y" in result.dims
        options = {name: given[name] for name in ("names", "ticks", "zones") if name in given}
        if quantity == "mean":
            by_statistic = ("breaks", "limit_line") if on_grid else ("breaks",)
            options |= {name: (given.get(name) or {}).get(statistic) for name in by_statistic}
        if quantity != "sd":
            options["measured"] = self._measured(result, statistic, quantity)
        shown = panel_times(masked(result, None, self.boundary, None))
        moments, titles = moments_of(shown)
        titles = [title.replace(", depth ", "\ndepth ") for title in titles]  # on one line, neighbours would overlap
        times, depths = shown.sizes["time"], len(depths_in(shown))
        rows = depths if min(times, depths) > 1 else -(-len(moments) // COLUMNS)
        columns = -(-len(moments) // rows)
        axes = blank(rows, columns, map_size(result, 3.9, 1.0) if len(moments) == 1 else map_size(result, 2.8, 0.3))
        drawing = MapDrawing(moments, statistic, quantity, MapOptions(self.fit, self.boundary, **options))
        drawing.draw(axes, titles, key=True)
        return image(axes, f"Map of {drawing.layers[0].attrs['long_name']}{'' if on_grid else ', by zone'}", DPI)

    def _measured(self, maps: xr.Dataset, statistic: str, quantity: str) -> xr.Dataset | bool:
        """The stations' own results, if they are of the same statistic and periods as the map."""
        places = self.options.get("measured", False)
        if not isinstance(places, xr.Dataset):
            places = self.results.get("places")
            if places is None or "official" not in places:
                return False
        if quantity not in places or statistic not in places["variable"]:
            return False
        same_times = all(maps.attrs[name] == places.attrs[name] for name in ("period", "first_time", "last_time"))
        same = all(fact(maps, name, statistic) == fact(places, name, statistic) for name in ("definition", "threshold"))
        return places if same and same_times else False


def _arranged(result: xr.Dataset, maps: list[str], charts: Sequence[str] = ()) -> Iterator[str]:
    """Images of the ``result``. A map of several panels takes the page's width."""
    shown = panel_times(result)
    for dim, things in (("time", "periods"), ("depth", "depths")):
        if (count := shown.sizes.get(dim, 1)) < result.sizes.get(dim, 1):
            yield tag("p", f"These are {count} of the {result.sizes[dim]:,} {things}. The files hold them all.")
    if shown.sizes["time"] * shown.sizes.get("depth", 1) == 1:
        yield gallery([*maps, *charts])
    else:
        yield "".join(maps) + (gallery(charts) if charts else "")

"""The layers of a printed map: the field, a limit line, a boundary, the stations, a colour bar and a key."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D

from bayes_stlcm.boundaries import Boundary, BoundarySource
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import by_variable, family_of, for_sites, is_assessment, model_times, time_index
from bayes_stlcm.plots.fields import draw_field, extent, field_layer, layout_of
from bayes_stlcm.plots.names import draw_names
from bayes_stlcm.plots.outlines import ZonesShown, draw_outlines, draw_zone_names, zones_in
from bayes_stlcm.plots.plane import Plane
from bayes_stlcm.plots.scales import VALUES, ColourScale, check_limit_line, colour_scale, is_cyclic
from bayes_stlcm.plots.stations import (
    data_of,
    draw_boundary,
    draw_stations,
    own_figures,
    require_places,
    results_like,
    seen_at,
    sites_at,
    stations_at,
)
from bayes_stlcm.plots.style import LIMIT, Look, colour, halo, limit_label, plain, unit_label
from bayes_stlcm.prediction.depths import depths_in
from bayes_stlcm.prediction.summaries import local_times, variable_of
from bayes_stlcm.validation.scoring import outcomes

LETTERS_PER_INCH = 12  # of titles and labels, which are wrapped to the room that they have
KEY_ENTRY = 1.8  # inches
# For each kind of result at a station: its marker, the colour of its edge, and its words in the key.
RESULTS = {
    "value": ("o", "black", "measured"),
    "below": ("v", "black", "below detection limit"),
    "above": ("^", "black", "above measuring range"),
    "suspect": ("D", colour(1), "suspect"),
}


@dataclass(frozen=True)
class MapOptions:
    """What a map shows besides its field, and how. ``plots.map`` describes each."""

    data: Data | Fit | None = None
    boundary: BoundarySource | None = None
    limits: tuple[float, float] | None = None
    breaks: Sequence[float] | None = None
    limit_line: float | None = None
    measured: bool | xr.Dataset = False
    names: bool | Sequence[str] = False
    ticks: str | None = None
    zones: ZonesShown | None = None


@dataclass(frozen=True)
class Pictures:
    """The options for maps of several variables and quantities, of which each map takes those that apply to it."""

    breaks: Mapping[str, Sequence[float]] | None = None
    limit_line: Mapping[str, float] | None = None
    measured: bool | xr.Dataset = False
    names: bool | Sequence[str] = False
    ticks: str | None = None

    def options(self, maps: xr.Dataset, variable: str, quantity: str) -> dict[str, Any]:
        """The keywords of ``plots.map`` for a quantity of one of the variables of ``maps``."""
        found: dict[str, Any] = {"names": self.names, "ticks": self.ticks}
        if quantity in ("mean", "exceedance"):
            found["measured"] = self.measured
        if quantity == "mean":
            found["breaks"] = by_variable(self.breaks, maps).get(variable)
            found["limit_line"] = by_variable(self.limit_line, maps).get(variable)
        return found


class MapDrawing:
    """One quantity of several predictions, each of one time and depth, on a shared colour scale."""

    def __init__(self, moments: Sequence[xr.Dataset], variable: str | None, quantity: str, options: MapOptions) -> None:
        first, data = moments[0], data_of(options.data)
        self.moments = moments
        self.options = options
        self.layers = [field_layer(moment, variable, quantity) for moment in moments]
        variable = str(self.layers[0]["variable"].item())
        family = family_of(first, variable)
        check_options(options, first, quantity, family)
        self.plane = Plane.of_maps(first, data)
        self.outline = None if options.boundary is None else Boundary.read(options.boundary, first.attrs.get("crs"))
        self.zones = zones_in(first if layout_of(first) == "zone" else options.zones, first)
        self.has_depth = bool(depths_in(first))
        self.stations = site_tables(moments, variable, quantity, options)
        if self.has_depth and self.stations:
            self.stations = [seen_at(sites, depths_in(at)[0]) for sites, at in zip(self.stations, moments, strict=True)]
        self.scale = scale_for(self.layers, self.stations, quantity, family, options)

    def draw(self, axes: np.ndarray, titles: Sequence[str], key: bool) -> None:
        """Draw a panel per title on ``axes`` (rows, columns). With a ``key``, the whole figure is laid out."""
        count, columns = len(titles), axes.shape[1]
        for i, (ax, title) in enumerate(zip(axes.flat, titles, strict=False)):
            self.panel(ax, i, title, scale_bar=i == count - 1)
            ax.xaxis.label.set_visible(i + columns >= count)
            ax.yaxis.label.set_visible(i % columns == 0)
        for ax in axes.flat[count:]:
            ax.set_axis_off()
        draw_colour_bar(axes, self.scale, self.layers[0], self.options.limit_line)
        if key:  # the usual layout misjudges axes of a fixed shape, and can cut the colour bar's label
            axes.flat[0].figure.set_layout_engine("compressed")
        if key and (entries := self._key()):
            look: Look = {
                "ncols": int(axes.flat[0].figure.get_figwidth() / KEY_ENTRY) or 1,
                "fontsize": "small",
                "frameon": False,
                "handletextpad": 0.4,
            }
            axes.flat[0].figure.legend(handles=entries, loc="outside lower center", **look)

    def panel(self, ax: Axes, index: int, title: str, scale_bar: bool = True) -> None:
        """Draw one of the predictions."""
        moment, values, limit = self.moments[index], self.layers[index].values[0], self.options.limit_line
        draw_field(ax, moment, values, self.scale)
        draw_boundary(ax, self.outline)
        if self.zones:
            draw_outlines(ax, self.zones)
        if self.stations:
            self._draw_stations(ax, self.stations[index])
        if self.zones:
            marks = self.stations[index][["x", "y"]].to_numpy() if self.stations else np.zeros((0, 2))
            draw_zone_names(ax, self.zones, extent(moment), marks)
        if limit is not None:
            draw_limit_line(ax, moment["x"].values, moment["y"].values, values, limit)
        ax.axis(extent(moment))
        room = _room(ax)[0]
        ax.set_title(f"{plain(title)}\n{_wrapped(for_sites(moment), room)}".rstrip(), fontsize="medium")
        self.plane.label(ax, self.options.ticks, scale_bar)

    def _draw_stations(self, ax: Axes, table: pd.DataFrame) -> None:
        xy, filled = table[["x", "y"]].to_numpy(), table["value"].notna()
        area = ax.bbox.width * ax.bbox.height / ax.figure.dpi**2  # square inches
        size = float(np.clip(200 * area / max(len(table), 1), 8, 55))  # the stations cover some 3 % of the map
        empty = None if self.options.measured is False else size / 2.5
        draw_stations(ax, xy[table["measures"] & ~filled], xy[~table["measures"]], empty)
        draw_results(ax, table, self.scale, size)
        if self.options.names:
            named = named_rows(table, self.options.names)
            draw_names(ax, list(named["name"]), named[["x", "y"]].to_numpy(), xy)

    def _key(self) -> list[Line2D]:
        entries = []
        if self.stations:
            table = pd.concat(self.stations)
            entries += result_entries(table)
            if (table["measures"] & table["value"].isna()).any():
                words = "station" if self.options.measured is False else "no value"
                entries.append(key_entry(words, "o", "white", "black", 4.5))
            if not table["measures"].all():
                words = "not measured at this depth" if self.has_depth else "other variables only"
                entries.append(key_entry(words, "X", "black", "white", 7))
        return entries + limit_entries(self.options.limit_line, self.layers[0])


def scale_for(
    fields: Sequence[xr.DataArray], tables: Sequence[pd.DataFrame], quantity: str, family: str, options: MapOptions
) -> ColourScale:
    """One scale for the ``fields`` and the ``tables``' values, but for suspects: one wild value would flatten it."""
    values = np.concatenate([field.values.ravel() for field in fields])
    measured = [value for table in tables for value in table["value"][table["kind"] != "suspect"]]
    return colour_scale(values, quantity, family, options.limits, options.breaks, measured)


def draw_results(ax: Axes, table: pd.DataFrame, scale: ColourScale, size: float) -> None:
    """Mark the rows that have a ``value`` at their ``x`` and ``y``, by their ``kind``, filled with its colour."""
    for kind, rows in table[table["value"].notna()].groupby("kind"):
        marker, edge, words = RESULTS[str(kind)]
        look: Look = {
            "marker": marker,
            "edgecolors": edge,
            "linewidths": size**0.5 / 8,
            "path_effects": halo(size**0.5 / 3),
        }
        fill: Look = {"c": rows["value"], "cmap": scale.colours, "norm": scale.norm}
        ax.scatter(rows["x"], rows["y"], s=size, label=words, zorder=4, **look, **fill)


def draw_limit_line(ax: Axes, x: np.ndarray, y: np.ndarray, values: np.ndarray, limit: float | None) -> None:
    """The contour of any ``limit`` in ``values`` (y, x), if they pass it."""
    if limit is not None and min(values.shape) > 1 and (values < limit).any() and (values > limit).any():
        ax.contour(x, y, values, [limit], colors=LIMIT, linewidths=1.2, linestyles="-").set_path_effects(halo())


def draw_colour_bar(axes: np.ndarray, scale: ColourScale, field: xr.DataArray, limit: float | None) -> None:
    """Beside ``axes`` (rows, columns), with the name and unit of the ``field`` and a mark at any ``limit``."""
    colours = ScalarMappable(scale.norm, scale.colours)
    room = sum(_room(ax)[1] for ax in axes[:, 0])
    label = _wrapped(unit_label(field.attrs["long_name"], field.attrs.get("units")), room)
    look: Look = {"label": label, "extend": scale.extend, "shrink": 0.85, "aspect": 25}
    bar = axes.flat[0].figure.colorbar(colours, ax=list(axes.flat), **look)
    if scale.ticks:
        bar.set_ticks(list(scale.ticks), labels=list(scale.ticks.values()))
    if limit is not None and scale.low <= limit <= scale.high:
        bar.ax.axhline(limit, color=LIMIT, linewidth=1.5, path_effects=halo(3), clip_on=False)


def result_entries(table: pd.DataFrame) -> list[Line2D]:
    """The key to ``draw_results``."""
    drawn = set(table["kind"][table["value"].notna()])
    return [key_entry(words, mark, "0.7", edge, 7) for kind, (mark, edge, words) in RESULTS.items() if kind in drawn]


def limit_entries(limit: float | None, field: xr.DataArray) -> list[Line2D]:
    """The key to ``draw_limit_line``."""
    if limit is None:
        return []
    return [Line2D([], [], color=LIMIT, linewidth=1.2, label=limit_label(limit, field.attrs.get("units")))]


def named_rows(table: pd.DataFrame, names: bool | Sequence[str]) -> pd.DataFrame:
    """Those of the stations that are to be named."""
    return table[table["name"].isin(_listed(names))] if not isinstance(names, bool) else table


def _room(ax: Axes) -> np.ndarray:
    """The width and height, in inches, of the box that the axes may fill."""
    return np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) / ax.figure.dpi


def _wrapped(text: str, inches: float) -> str:
    return plain(textwrap.fill(text, max(int(inches * LETTERS_PER_INCH), LETTERS_PER_INCH), break_on_hyphens=False))


def key_entry(words: str, marker: str, fill: str, edge: str, size: float) -> Line2D:
    """A marker of ``size`` points, for a key."""
    return Line2D([], [], linestyle="", marker=marker, markersize=size, mfc=fill, mec=edge, label=words)


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def check_options(options: MapOptions, maps: xr.Dataset, quantity: str, family: str) -> None:
    """Refuse the options that this map cannot honour."""
    data = data_of(options.data)
    if data is not None and data.frame.depth is not None and not depths_in(maps):
        raise InputError("The data have depth, and the map has none. Give the data that it was predicted from.")
    if data is not None and data.frame.depth is None and depths_in(maps):
        raise InputError("The map has depth, and the data have none. Give the data that it was predicted from.")
    if data is None and (options.measured is True or options.names):
        raise InputError("Measured values and names need the stations. Give data= too.")
    if options.measured is not False and quantity not in (*VALUES, "exceedance"):
        raise InputError(f"Measured values are not on the scale of {quantity}. Leave out measured, or map the mean.")
    if options.measured is True and is_assessment(maps):
        raise InputError("The data hold no statistics. As measured=, give the result of st.assess at the stations.")
    if options.measured is not False and "basics" in maps.attrs:
        raise InputError("No station measures a basic's part of the field. Leave out measured, or leave out basics.")
    for name in () if isinstance(options.names, bool) else _listed(options.names):
        if data is not None and name not in data.stations:
            raise InputError(f"There is no station {name!r} to name. Give one such as {data.stations[0]!r}.")
    if options.limit_line is not None and layout_of(maps) != "grid":
        raise InputError("A limit line is a contour, and needs a grid. For zones or places, put a break at the limit.")
    check_limit_line(options.limit_line, is_cyclic(quantity, family))


def site_tables(moments: Sequence[xr.Dataset], variable: str, quantity: str, options: MapOptions) -> list[pd.DataFrame]:
    """For each moment, a table as of ``stations_at``, whose ``value`` is on the map's scale; or no tables."""
    data, tables = data_of(options.data), []
    if options.data is not None and data is not None:
        t = np.concatenate([model_times(moment, data) for moment in moments])
        results = results_like(options.data, moments[0]) if options.measured is True else None
        tables = stations_at(data, None if is_assessment(moments[0]) else variable, t, results)
    if isinstance(options.measured, xr.Dataset):
        places = [_assessed_places(options.measured, moment, variable, quantity) for moment in moments]
        return [_joined(*pair) for pair in zip(tables, places, strict=True)] if tables else places
    if quantity == "exceedance":
        threshold = moments[0]["threshold"].sel(variable=variable).item()
        return [as_exceedances(table, threshold) for table in tables]
    return tables


def _joined(stations: pd.DataFrame, places: pd.DataFrame) -> pd.DataFrame:
    """The stations with the values of the places at which they stand, and then the other places."""
    site = sites_at(stations[["x", "y", "depth"]].to_numpy(), places[["x", "y", "depth"]].to_numpy())
    at_station = site >= 0
    value = np.full(len(stations), np.nan)
    np.fmax.at(value, site[at_station], places["value"].to_numpy()[at_station])  # the highest of several at one place
    return pd.concat([stations.assign(value=value, kind="value"), places[~at_station]], ignore_index=True)


def as_exceedances(table: pd.DataFrame, threshold: float) -> pd.DataFrame:
    """1 for a result above the threshold, 0 for one that is not, and NaN where its limit does not tell."""
    results = table.assign(observed=table["value"], threshold=threshold)
    return table.assign(value=np.where(table["value"].notna(), outcomes(results), np.nan))


def _assessed_places(places: xr.Dataset, moment: xr.Dataset, variable: str, quantity: str) -> pd.DataFrame:
    require_places(places, quantity)
    variable = variable_of(places["variable"].values, variable)
    found = places.sel(variable=variable).isel(time=time_index(places, local_times(moment)[0]))
    columns = {"x": found["x"].values, "y": found["y"].values, "value": own_figures(found, quantity).values}
    depth = found["depth"].values if depths_in(found) else 0.0
    return pd.DataFrame(columns).assign(depth=depth, name="", measures=True, kind="value")

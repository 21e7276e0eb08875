"""Maps of the network itself: what a station would gain, and where the model fits badly."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D

from bayes_stlcm.boundaries import Boundary, BoundarySource
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.names import draw_names
from bayes_stlcm.plots.plane import Plane
from bayes_stlcm.plots.stations import draw_boundary, draw_stations
from bayes_stlcm.plots.style import colour, halo, one_axes, plain
from bayes_stlcm.prediction.depths import depth_among, depth_words
from bayes_stlcm.prediction.summaries import variable_of

SIZE = (6.6, 5.4)
NAMED = 5  # stations whose names a map of departures shows
TIES = 8  # and the most ties that it draws
LEAST_TIE = 0.05


def gain(
    ranked: pd.DataFrame,
    data: Data,
    *,
    boundary: BoundarySource | None = None,
    names: bool = False,
    ticks: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map what each candidate would gain as the first choice, and number the sites that were chosen.

    Parameters
    ----------
    ranked : DataFrame
        From ``design``. For removals, the colours show what each station's loss would cost.
    data : Data
        The fit's data. White dots mark today's stations.
    boundary : GeoJSON path or dict, GeoDataFrame or Shapely geometry, optional
        An outline to draw.
    names : bool
        Name today's stations.
    ticks : {"km", "degrees"}, optional
        As for ``map``.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    frame = data.frame
    if "candidates" not in getattr(ranked, "attrs", {}) or not {frame.x, frame.y} <= set(ranked.columns):
        raise InputError("This needs the table that st.design returned, and the data of the same fit.")
    outline = None if boundary is None else Boundary.read(boundary, frame.crs)
    every, adding = pd.DataFrame(ranked.attrs["candidates"]), ranked.attrs["action"] == "add"
    xy, percent = frame.project(every[frame.x], every[frame.y]), 100 * every["gain"].abs().to_numpy()
    ax = one_axes(ax, SIZE)
    draw_stations(ax, data.xy, data.xy[:0])
    colours: ScalarMappable
    if ranked.attrs["cell"] and min(ranked.attrs["cell"]) > 0:
        cell, low = np.array(ranked.attrs["cell"]), xy.min(axis=0)
        column, row = np.round((xy - low) / cell).astype(int).T
        image = np.full((row.max() + 1, column.max() + 1), np.nan)
        image[row, column] = percent
        (west, south), (east, north) = low - cell / 2, xy.max(axis=0) + cell / 2
        colours = ax.imshow(image, origin="lower", extent=(west, east, south, north))
    else:
        colours = ax.scatter(
            xy[:, 0], xy[:, 1], c=percent, s=np.clip(9000 / len(xy), 8, 80), marker="s" if adding else "o", zorder=4
        )
    draw_boundary(ax, outline)
    chosen = frame.project(ranked[frame.x], ranked[frame.y])
    x, y = chosen.T
    ax.scatter(x, y, s=190, facecolors="none", edgecolors=colour(1), linewidths=2, zorder=5, clip_on=False)
    for rank, place in zip(ranked["rank"], chosen, strict=True):
        _label(ax, str(rank), place, "large")
    ax.use_sticky_edges = False
    ax.update_datalim(data.xy)
    ax.autoscale()
    if names:
        draw_names(ax, data.stations, data.xy, np.vstack([data.xy, chosen]))
    Plane.of_frame(frame).label(ax, ticks)
    ax.set_title("Where to add stations" if adding else "Which stations to spare", fontsize="medium")
    label = "fall in variance from one new station (%)" if adding else "rise in variance without the station (%)"
    ax.figure.colorbar(colours, ax=ax, label=label, shrink=0.85, aspect=25)
    return ax


def departures(
    fit: Fit,
    variable: str | None = None,
    *,
    depth: float | None = None,
    boundary: BoundarySource | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Map where the stations depart from the ST-LCM.

    A station is red if more of its variation is unexplained than the model expects, and blue if less. It is large if
    its own ties to other series help to fill its gaps. Lines show the ties that depart most from the model.

    Parameters
    ----------
    fit : Fit
        One that adapted to its data, so that it has ``departures``.
    variable : str, optional
        By default the first.
    depth : float, optional
        One of the variable's depths, if the data have any; by default the shallowest.
    boundary : GeoJSON path or dict, GeoDataFrame or Shapely geometry, optional
        An outline to draw.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    data, table = fit.data, fit.departures
    if table.empty:
        raise InputError("This fit found no departures from the LCM. They need regular series, and adapt=True.")
    variable = variable_of(table["variable"].unique(), variable)
    outline = None if boundary is None else Boundary.read(boundary, data.frame.crs)
    xy = data.frame.project(table[data.frame.x], table[data.frame.y])
    series, title, column = table["station"] + " " + table["variable"], variable, data.frame.depth
    rows = (table["variable"] == variable).to_numpy()
    if column is not None or depth is not None:
        depth = depth_among([] if column is None else np.unique(table[column][rows]).tolist(), depth, variable)
        series += table[column].map(" at {:g}".format)
        rows = rows & (table[column] == depth).to_numpy()
        title += f", {depth_words(depth, data.frame.depth_unit)}"
    partners = dict(zip(series, xy, strict=True))
    own, xy = table[rows].reset_index(drop=True), xy[rows]
    surprise = np.abs(np.log(own["noise_ratio"].clip(1e-3, 1e3)))
    ax, top = one_axes(ax, SIZE), float(np.exp(np.fmax(surprise.max(), np.log(2))))
    draw_boundary(ax, outline)
    norm: Normalize = LogNorm(1 / top, top)
    sizes = _size(own["gain"].fillna(0).to_numpy())
    dots = ax.scatter(
        xy[:, 0], xy[:, 1], c=own["noise_ratio"], s=sizes, cmap="RdBu_r", norm=norm, edgecolors="black", zorder=3
    )
    ties = own[own["partner"].isin(partners) & (own["tie"].abs() >= LEAST_TIE)]
    for i in ties["tie"].abs().nlargest(TIES).index:
        ends = np.array([xy[i], partners[own["partner"][i]]])
        line = ax.add_line(_tie(ends[:, 0], ends[:, 1], own["tie"][i]))
        if (ends[0] == ends[1]).all():  # a tie to another variable or depth at the same station shows as a ring
            line.set(marker="o", markersize=np.sqrt(sizes[i]) + 7, fillstyle="none")
    for i in surprise.nlargest(NAMED).index:
        _label(ax, own["station"][i], xy[i], "small")
    ax.margins(0.12)
    Plane.of_frame(data.frame).label(ax)
    ax.set_title(plain(f"{title}: departures from the model"), fontsize="medium")
    bar = ax.figure.colorbar(dots, ax=ax, label="unexplained sd, over the model's", shrink=0.85, aspect=25)
    ticks = np.geomspace(1 / top, top, 5)
    bar.set_ticks(list(ticks), labels=[f"{tick:.2g}" for tick in ticks])
    bar.minorticks_off()
    nowhere = np.zeros(0)
    keys = {"tied more closely": _tie(nowhere, nowhere, 0.2), "tied less closely": _tie(nowhere, nowhere, -0.2)}
    for share in (0.1, 0.5):
        dot = Line2D([], [], color="black", linestyle="", marker="o", fillstyle="none", markersize=_size(share) ** 0.5)
        keys[f"own ties cut gaps' variance by {share:.0%}"] = dot
    ax.legend(
        keys.values(), keys, loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, fontsize="small", frameon=False
    )
    return ax


def _size(share: np.ndarray | float) -> np.ndarray:
    return 40 + 300 * np.clip(share, 0, 1)


def _tie(x: np.ndarray, y: np.ndarray, tie: float) -> Line2D:
    tint, width = colour(2 if tie > 0 else 3), 0.6 + 6 * abs(tie)
    return Line2D(x, y, color=tint, linestyle="-" if tie > 0 else "--", linewidth=width, markeredgewidth=1.5)


def _label(ax: Axes, text: str, place: np.ndarray, size: str) -> None:
    at = float(place[0]), float(place[1])
    ax.annotate(plain(text), at, (8, 6), textcoords="offset points", fontsize=size, path_effects=halo(), zorder=6)

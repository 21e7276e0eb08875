"""A picture with depth downwards: a field in cells, and the measurements on it."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from bayes_stlcm.plots.drawing import (
    MapOptions,
    draw_colour_bar,
    draw_limit_line,
    draw_results,
    key_entry,
    limit_entries,
    result_entries,
    scale_for,
)
from bayes_stlcm.plots.style import key_below, with_unit

SIZE = (8.4, 4.6)  # inches


def edges_around(centres: np.ndarray) -> np.ndarray:
    """The edges (n + 1,) of cells that meet midway between the ascending ``centres`` (n,). A lone one is 1 wide."""
    if centres.size == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def depth_edges(depths: np.ndarray) -> np.ndarray:
    """As ``edges_around``, but no cell reaches above the surface unless a depth does."""
    edges = edges_around(depths)
    return edges if depths[0] < 0 else np.maximum(edges, 0)


def draw_vertical(
    ax: Axes,
    field: xr.DataArray,
    edges: np.ndarray,
    marks: pd.DataFrame,
    quantity: str,
    family: str,
    options: MapOptions,
    *,
    unfilled: str,
    size: float,
) -> None:
    """Draw a ``field`` (depth, n) between the ``edges`` (n + 1,) across, with its colour bar and key.

    The ``marks`` have an ``x`` across, a ``y`` downwards, a ``value`` and a ``kind``, and this ``size`` in square
    points. The key calls those without a value ``unfilled``.
    """
    depths, values = field["depth"].values, field.values
    scale = scale_for([field], [marks], quantity, family, options)
    down = depth_edges(depths)
    ax.pcolormesh(edges, down, values, cmap=scale.colours, norm=scale.norm, rasterized=True)
    draw_limit_line(ax, (edges[1:] + edges[:-1]) / 2, depths, values, options.limit_line)
    entries = result_entries(marks)
    empty = marks[marks["value"].isna()]
    if len(empty):
        ax.scatter(empty["x"], empty["y"], size / 2, "white", edgecolors="black", linewidths=size / 64, zorder=3)
        entries.append(key_entry(unfilled, "o", "white", "black", 4.5))
    draw_results(ax, marks, scale, size)
    for dots in ax.collections[1:]:  # a screen at the surface, or a well at the line's end, shows whole
        dots.set(clip_on=False, in_layout=False)
    ax.set(xlim=(edges[0], edges[-1]), ylim=(down[-1], down[0]))
    ax.set_ylabel(with_unit("depth", field["depth"].attrs.get("units")))
    draw_colour_bar(np.array([[ax]]), scale, field, options.limit_line)
    if entries := entries + limit_entries(options.limit_line, field):
        key_below(ax, 4, entries)

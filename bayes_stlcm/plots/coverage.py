"""Where the stations are, and when each has data."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.plots.names import draw_names
from bayes_stlcm.plots.plane import Plane
from bayes_stlcm.plots.stations import draw_stations, site_depths
from bayes_stlcm.plots.style import blank, plain
from bayes_stlcm.prediction.depths import depth_words

NAMED_STATIONS = 40
MOST_CELLS = 400  # along each axis of a panel
MOST_VARIABLES = 11


def coverage(data: Data) -> np.ndarray:
    """A map of the stations and, for each variable, the times at which each site has a result. Returns the axes."""
    data, p = data.joined()[0], min(len(data.variables), MOST_VARIABLES)
    columns = min(p + 1, 2 if p < 4 else 3)
    axes = blank(-(-(p + 1) // columns), columns, (6.0, 4.0 + 0.05 * min(len(data.xy), NAMED_STATIONS))).ravel()
    xy, first_sites = data.station_xy, np.unique(data.station_of, return_index=True)[1]
    draw_stations(axes[0], xy, np.empty((0, 2)))
    axes[0].margins(0.15)
    Plane.of_frame(data.frame).label(axes[0])
    axes[0].set_title(plain(data.network))
    if len(xy) <= NAMED_STATIONS:
        draw_names(axes[0], [listing([data.stations[site]]) for site in first_sites], xy, xy)
    for a, ax in enumerate(axes[1 : p + 1]):
        _record(ax, data, a)
    for ax in axes[p + 1 :]:
        ax.set_visible(False)
    return axes


def _record(ax: Axes, data: Data, variable: int) -> None:
    """Darker where more of a period's times have a result."""
    order = np.lexsort([site_depths(data), np.array(data.stations)])
    own, count = data.variable == variable, len(data.xy)
    first, last = data.t.min() - data.step / 2, data.t.max() + data.step / 2
    steps = max(round((last - first) / data.step), 1)
    merged = -(-steps // MOST_CELLS)  # a whole number of steps to a cell, or a full record would show stripes
    cells = -(-steps // merged) if data.frame.clock.step else MOST_CELLS // 2
    last = first + cells * merged * data.step if data.frame.clock.step else last
    row = np.argsort(order)[data.site[own]]
    filled = np.histogram2d(row, data.t[own], (min(count, MOST_CELLS), cells), ((-0.5, count - 0.5), (first, last)))[0]
    ends = data.frame.clock.decode(np.array([first, last]))
    if data.frame.clock.unit:
        ends = dates.date2num(ends.tz_localize(None))
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    shown = np.ma.masked_equal(filled, 0)
    extent = (ends[0], ends[1], count - 0.5, -0.5)
    ax.imshow(shown, "Blues", aspect="auto", interpolation="nearest", extent=extent, vmin=-filled.max() / 2)
    ax.set(title=plain(listing([data.variables[variable]])), xlabel=plain(data.frame.time))
    _label_rows(ax, data, order)


def _label_rows(ax: Axes, data: Data, order: np.ndarray) -> None:
    """Name the sites, which stand in this ``order``; or their stations, if there is room only for those."""
    names, frame = [listing([data.stations[site]]) for site in order], data.frame
    starts = np.flatnonzero(np.diff(data.station_of[order], prepend=-1))
    if starts.size > NAMED_STATIONS:
        ax.set_ylabel(f"stations, in order of their names{'' if frame.depth is None else '; a row for each depth'}")
        return
    if frame.depth is not None:
        ax.hlines(starts[1:] - 0.5, *ax.get_xlim(), color="white", linewidth=1.5)
        names = [
            f"{name}, {depth_words(z, frame.depth_unit)}" for name, z in zip(names, data.xy[order, 2], strict=True)
        ]
    if order.size <= NAMED_STATIONS:
        ax.set_yticks(range(order.size), [plain(name) for name in names], fontsize=7)
    else:
        middles = (starts + np.append(starts[1:], order.size) - 1) / 2
        ax.set_yticks(middles, [plain(listing([data.stations[site]])) for site in order[starts]], fontsize=7)
        ax.set_ylabel("a row for each depth, from the top down")

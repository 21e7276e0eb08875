"""Where the stations are, and when each has data."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.plots.names import draw_names
from bayes_stlcm.plots.plane import Plane
from bayes_stlcm.plots.stations import draw_stations
from bayes_stlcm.plots.style import blank, plain

NAMED_STATIONS = 40
MOST_CELLS = 400  # along each axis of a panel
MOST_VARIABLES = 11


def coverage(data: Data) -> np.ndarray:
    """A map of the stations and, for each variable, the times at which each has a result. Returns the axes."""
    data, p = data.joined()[0], min(len(data.variables), MOST_VARIABLES)
    columns = min(p + 1, 2 if p < 4 else 3)
    axes = blank(-(-(p + 1) // columns), columns, (6.0, 4.0 + 0.05 * min(len(data.xy), NAMED_STATIONS))).ravel()
    draw_stations(axes[0], data.xy, np.empty((0, 2)))
    axes[0].margins(0.15)
    Plane.of_frame(data.frame).label(axes[0])
    axes[0].set_title(f"{len(data.xy):,} stations")
    if len(data.xy) <= NAMED_STATIONS:
        draw_names(axes[0], [listing([name]) for name in data.stations], data.xy, data.xy)
    for a, ax in enumerate(axes[1 : p + 1]):
        _record(ax, data, a)
    for ax in axes[p + 1 :]:
        ax.set_visible(False)
    return axes


def _record(ax: Axes, data: Data, variable: int) -> None:
    """Darker where more of a period's times have a result."""
    order, own, count = np.argsort(data.stations), data.variable == variable, len(data.xy)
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
    if count <= NAMED_STATIONS:
        ax.set_yticks(range(count), [plain(listing([data.stations[i]])) for i in order], fontsize=7)
    else:
        ax.set_ylabel("stations, in order of their names")

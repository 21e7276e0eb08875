"""A statistic in each zone, or at each place, with its interval."""

import textwrap

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayes_stlcm.errors import InputError
from bayes_stlcm.plots.captions import Time, fact, for_sites, moment_title, time_index
from bayes_stlcm.plots.numerals import chance
from bayes_stlcm.plots.style import LIMIT, colour, key_below, limit_label, one_axes, plain, with_unit
from bayes_stlcm.prediction.depths import at_depth
from bayes_stlcm.prediction.summaries import variable_of

MOST_ROWS = 60
NAME_LETTERS, LABEL_LETTERS = 28, 50  # of a row's name, and of a line under the axis


def zones(
    result: xr.Dataset,
    variable: str | None = None,
    *,
    time: Time | None = None,
    depth: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a statistic's mean and interval for each zone or place, the highest first.

    A threshold is drawn as a line, and the chance of passing it stands at the right. Of more than 60 zones, the
    highest 60 are shown.

    Parameters
    ----------
    result : xarray.Dataset
        From ``st.assess`` with zones, or at a table of places.
    variable : str, optional
        The statistic; by default the first.
    time : date or number, optional
        The start of a period; by default the first.
    depth : float, optional
        One of the result's depths, if it has any; by default the shallowest.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    kind = next((name for name in ("zone", "place") if name in getattr(result, "dims", ())), None)
    if kind is None:
        raise InputError("This needs statistics of zones or places. Give the result of st.assess with zones.")
    variable = variable_of(result["variable"].values, variable)
    period = at_depth(result.isel(time=[time_index(result, time)]), depth)
    every = period.sel(variable=variable).isel(time=0)
    names = every["station" if "station" in every.coords else kind].values
    order = np.argsort(-every["mean"].values, kind="stable")[:MOST_ROWS]
    shown, rows = every.isel({kind: order}), np.arange(order.size)
    unit = fact(result, "units", variable)
    ax = one_axes(ax, (6.4, 1.9 + 0.2 * rows.size))
    ax.plot(shown["mean"], rows, "o", color=colour(0), markersize=4.5, label="mean")
    interval = f"{100 * result.attrs['level']:g} % interval"
    ax.hlines(rows, shown["lower"], shown["upper"], color=colour(0), alpha=0.45, linewidth=3, label=interval)
    ax.set_yticks(rows, _row_labels(names[order], shown), fontsize="small")
    label = with_unit(fact(result, "label", variable, variable), unit)
    ax.set(ylim=(rows.size - 0.4, -0.6), xlabel=textwrap.fill(label, LABEL_LETTERS))
    if "exceedance" in shown and np.isfinite(threshold := shown["threshold"].item()):
        ax.axvline(threshold, color=LIMIT, linewidth=1, label=limit_label(threshold, unit))
        draws = result.attrs.get("draws") or np.inf
        right = ax.secondary_yaxis("right")
        right.set_yticks(rows, [chance(each, draws) for each in shown["exceedance"].values], fontsize="small")
        right.set_ylabel(f"chance above {threshold:g}")
        right.tick_params(length=0)
    title = ", ".join(filter(None, [moment_title(period), for_sites(result)]))
    if rows.size < names.size:
        title += f": the highest {rows.size} of {names.size:,} {kind}s"
    ax.set_title(plain(title), fontsize="medium")
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    key_below(ax, 3)
    return ax


def _row_labels(names: np.ndarray, shown: xr.Dataset) -> list[str]:
    """The names, with the share of the period that was assessed wherever it is less than the title says."""
    labels = [plain(name if len(name) <= NAME_LETTERS else f"{name[: NAME_LETTERS - 1]}…") for name in map(str, names)]
    if "covered_here" in shown:
        shares = shown["covered_here"].values
        for row in np.flatnonzero(shares < shown["covered"].item() - 1e-9):
            labels[row] += f" ({np.floor(100 * shares[row]):g} % of it)"
    return labels

"""Predictions against observations: a station's series, and calibration."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Points
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.style import DASHES, Tables, colour, named, one_axes, plain, with_unit
from bayes_stlcm.prediction.summaries import variable_of


def series(
    source: Fit | pd.DataFrame, station: str, variable: str | None = None, *, level: float = 0.9, ax: Axes | None = None
) -> Axes:
    """Draw a station's observations with the predicted mean and its band.

    Triangles mark the limits of non-detects and of results above a range. From a fit, crosses mark the values that
    it took as faults.

    Parameters
    ----------
    source : Fit or DataFrame
        A fit predicts from all the data, so its band opens where the station has no value.
        A result of ``cross_validate`` shows what was predicted without the values.
    station : str
    variable : str, optional
        By default the first.
    level : float
        The band's probability. A table keeps its own.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table = source if isinstance(source, pd.DataFrame) else _results(source.data)
    variable = variable_of(table["variable"].unique(), variable)
    here, time = table[table["station"] == str(station)], table.columns[3]
    if here.empty:
        raise InputError(f"There is no station {station!r}. Give one such as {table['station'].iloc[0]!r}.")
    own = here[here["variable"] == variable].sort_values(time)
    if isinstance(source, pd.DataFrame):
        level, units = source.attrs.get("level", level), source.attrs.get("units", {})
        times, mean, lower, upper = (own[name] for name in (time, "mean", "lower", "upper"))
    else:
        points, units = _record(source, str(station)), source.data.units
        found = source.predict(points, level=level).sel(variable=variable)
        times = source.data.frame.clock.decode(points.t)
        mean, lower, upper = (found[name].values for name in ("mean", "lower", "upper"))
    ax = one_axes(ax, (8, 3.3))
    ax.plot(times, mean, color=colour(0), linewidth=1.2, label="mean")
    ax.fill_between(times, lower, upper, color=colour(0), alpha=0.25, linewidth=0, label=f"{100 * level:g} % interval")
    _draw_results(ax, own, time, source.suspects if isinstance(source, Fit) else pd.DataFrame())
    if own[time].dtype.kind == "M":
        locator = AutoDateLocator(tz=own[time].dt.tz)
        ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, tz=own[time].dt.tz))
    ax.set(title=plain(station), xlabel=plain(time), ylabel=with_unit(variable, units.get(variable)))
    ax.legend(fontsize="small", ncols=3)
    return ax


def _results(data: Data) -> pd.DataFrame:
    """The values and the censored results, in the columns that ``cross_validate`` gives them."""
    whole, side = data.joined()
    keys = ["station", data.frame.x, data.frame.y, data.frame.time, "variable"]
    return whole.to_frame()[keys].assign(observed=whole.values, censored=side)


def _draw_results(ax: Axes, own: pd.DataFrame, time: str, suspects: pd.DataFrame) -> None:
    """The results of one series, with marks for those that are censored or among the ``suspects``."""
    side, faulty = own.get("censored", pd.Series(0, own.index)), pd.Series(False, own.index)
    ax.plot(own[time], own["observed"].where(side == 0), ".", color="black", markersize=4, label="observed")
    if len(own) and len(suspects):
        same = (suspects["station"] == own["station"].iloc[0]) & (suspects["variable"] == own["variable"].iloc[0])
        for start, end in zip(suspects["start"][same], suspects["end"][same], strict=True):
            faulty |= own[time].between(start, end)
    for rows, marker, tint, label in (
        (side < 0, "v", colour(2), "below this limit"),
        (side > 0, "^", colour(2), "above this limit"),
        (faulty, "x", colour(1), "suspect"),
    ):
        if rows.any():
            ax.plot(own[time][rows], own["observed"][rows], marker, color=tint, fillstyle="none", label=label)


def _record(fit: Fit, station: str) -> Points:
    """The station at every time of the record, or only at its own times if a covariate changes."""
    data = fit.data.joined()[0]
    rows = np.flatnonzero(data.site == data.stations.index(station))
    t, first = np.unique(data.t[rows], return_index=True)
    rows, covariates = rows[first], fit.study.trend.covariates
    if data.lattice is not None and all(np.ptp(data.covariates[name][rows]) == 0 for name in covariates):
        t, rows = data.lattice.t, np.full(data.lattice.t.size, rows[0])
    return Points(data.xy[data.site[rows]], t, {name: data.covariates[name][rows] for name in covariates})


def _pits(tables: Tables, variable: str | None) -> list[tuple[int, str, np.ndarray]]:
    """The place in the list, the name and the PIT values of each table that holds the variable."""
    given = named(tables)
    if not given or not all(isinstance(table, pd.DataFrame) and "pit" in table for table in given.values()):
        raise InputError("Calibration needs held-out values. Give the result of cross_validate, or several by name.")
    if variable is not None:
        variable = variable_of(dict.fromkeys(v for t in given.values() for v in t["variable"].unique()), variable)
        given = {name: table[table["variable"] == variable] for name, table in given.items()}
    return [(i, plain(name), table["pit"].to_numpy()) for i, (name, table) in enumerate(given.items()) if len(table)]


def calibration(tables: Tables, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw how often central intervals held the observation, against how often they should.

    Parameters
    ----------
    tables : DataFrame, or dict of them by name
        From ``cross_validate``.
    variable : str, optional
        By default all together.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    pits, nominal = _pits(tables, variable), np.linspace(0, 1, 101)
    ax = one_axes(ax)
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.8)
    for i, name, values in pits:
        held = np.searchsorted(np.sort(np.abs(2 * values - 1)), nominal, side="right") / values.size
        ax.plot(nominal, held, color=colour(i), linestyle=DASHES[i % len(DASHES)], label=name)
    ax.set(xlabel="level of the interval", ylabel="share of values inside", xlim=(0, 1), ylim=(0, 1))
    ax.set_title(plain(variable or "all variables"))
    ax.legend(fontsize="small")
    return ax


def pit(tables: Tables, variable: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the histogram of the probability integral transform, flat if calibrated. Arguments as ``calibration``."""
    pits = _pits(tables, variable)
    ax = one_axes(ax)
    ax.axhline(1, color="grey", linewidth=0.8)
    for i, name, values in pits:
        heights = np.histogram(values, 10, (0, 1), density=True)
        ax.stairs(*heights, color=colour(i), linestyle=DASHES[i % len(DASHES)], linewidth=1.5, label=name)
    ax.set(xlabel="predicted probability below the observation", ylabel="density", xlim=(0, 1), ylim=(0, None))
    ax.set_title(plain(variable or "all variables"))
    ax.legend(fontsize="small")
    return ax

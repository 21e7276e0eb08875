"""Predictions against observations: a station's series, and calibration."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_stlcm.data.targets import Points
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import fact
from bayes_stlcm.plots.scales import COMPASS, check_limit_line
from bayes_stlcm.plots.stations import depth_column, kinds, results_of, site_depths
from bayes_stlcm.plots.style import (
    DASHES,
    LIMIT,
    Look,
    Tables,
    colour,
    key_below,
    limit_label,
    named,
    one_axes,
    plain,
    tick_dates,
    with_unit,
)
from bayes_stlcm.prediction.depths import depth_among, depth_words
from bayes_stlcm.prediction.summaries import variable_of


def series(
    source: Fit | pd.DataFrame,
    station: str,
    variable: str | None = None,
    *,
    depth: float | None = None,
    level: float = 0.9,
    limit_line: float | None = None,
    ax: Axes | None = None,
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
    depth : float, optional
        One of the station's depths, if the data have any; by default the shallowest at which it measures the variable.
    level : float
        The band's probability. A table keeps its own.
    limit_line : float, optional
        Draw a line at this value.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    table = source if isinstance(source, pd.DataFrame) else _results(source)
    variable = variable_of(table["variable"].unique(), variable)
    here, column = table[table["station"] == str(station)], depth_column(table)
    time, title = table.columns[3 if column is None else 4], str(station)
    if here.empty:
        raise InputError(f"There is no station {station!r}. Give one such as {table['station'].iloc[0]!r}.")
    if column is not None or depth is not None:
        depth = _depth_of(here, column, variable, depth)
        here = here[here[column] == depth]
        unit = source.data.frame.depth_unit if isinstance(source, Fit) else source.attrs.get("depth_unit")
        title += f", {depth_words(depth, unit)}"
    rows = here[here["variable"] == variable].sort_values(time)
    if isinstance(source, pd.DataFrame):
        level, units = source.attrs.get("level", level), source.attrs.get("units", {})
        family = source.attrs.get("families", {}).get(variable, "continuous")
        times, found, kind = pd.Index(rows[time]), rows, kinds(rows.get("censored", np.zeros(len(rows))))
    else:
        points, units = _record(source, str(station), depth or 0.0), source.data.units
        predicted = source.predict(points, level=level)
        family = fact(predicted, "family", variable, "continuous")
        times, kind = source.data.frame.clock.decode(points.t), rows["kind"].to_numpy()
        found = predicted[["mean", "lower", "upper"]].sel(variable=variable).to_dataframe()
    check_limit_line(limit_line, family == "direction")
    ax = one_axes(ax, (8, 3.7))
    _draw_prediction(ax, times, found, family, f"{100 * level:g} % interval")
    _draw_results(ax, rows[time], rows["observed"], kind)
    if limit_line is not None:
        ax.axhline(limit_line, color=LIMIT, linewidth=1, label=limit_label(limit_line, units.get(variable)))
    if rows[time].dtype.kind == "M":
        tick_dates(ax, rows[time].dt.tz)
    ax.set(title=plain(title), xlabel=plain(time), ylabel=with_unit(variable, units.get(variable)))
    key_below(ax, 3)
    return ax


def _depth_of(rows: pd.DataFrame, column: str | None, variable: str, depth: float | None) -> float:
    """The depth to draw, among those in a ``column`` of one station's ``rows``."""
    if depth is None and (rows["variable"] == variable).any():
        rows = rows[rows["variable"] == variable]
    depths = [] if column is None else np.unique(rows[column]).tolist()
    return depth_among(depths, depth, f"Station {rows['station'].iloc[0]}")


def _results(fit: Fit) -> pd.DataFrame:
    """The values and the censored results, in the columns that ``cross_validate`` gives them, and their ``kind``."""
    frame, results = fit.data.frame, results_of(fit)
    table = fit.data.joined()[0].to_frame()[["station", *frame.axes, frame.time, "variable"]]
    return table.assign(observed=results["value"], kind=results["kind"])


def _draw_prediction(ax: Axes, times: pd.Index, found: pd.DataFrame, family: str, interval: str) -> None:
    """The ``mean`` of ``found``, and its band from ``lower`` to ``upper``."""
    mean, lower, upper = (found[name].to_numpy() for name in ("mean", "lower", "upper"))
    look: Look = {"color": colour(0), "alpha": 0.25, "linewidth": 0}
    if family == "direction":
        # Unwrapped, so that passing north is no jump, and drawn once for each turn that reaches into 0 to 360°.
        known = np.isfinite(mean)
        path = mean.copy()
        path[known] = np.unwrap(mean[known], period=360)
        start = path - (mean - lower) % 360
        end = start + np.where(upper - lower >= 360, 360, (upper - lower) % 360)
        turns = np.arange(np.nanmin(start, initial=0) // 360, np.nanmax(end, initial=0) // 360 + 1)
        for i, shift in enumerate(360 * turns):
            ax.plot(times, path - shift, color=colour(0), linewidth=1.2, label=None if i else "mean")
            ax.fill_between(times, start - shift, end - shift, label=None if i else interval, **look)
        ax.set_yticks(list(COMPASS), list(COMPASS.values()))
        ax.set_ylim(0, 360)
    elif family == "binary":  # an interval of a yes or no says less than its chance does
        ax.plot(times, mean, color=colour(0), linewidth=1.2, label="chance of yes")
        ax.set_yticks([0, 0.25, 0.5, 0.75, 1], ["0 (no)", "0.25", "0.5", "0.75", "1 (yes)"])
        ax.set_ylim(-0.05, 1.05)
    else:
        ax.plot(times, mean, color=colour(0), linewidth=1.2, label="mean")
        ax.fill_between(times, lower, upper, step="mid" if family == "count" else None, label=interval, **look)
        if family == "count":
            ax.locator_params(axis="y", integer=True)


def _draw_results(ax: Axes, times: pd.Series, observed: pd.Series, kind: np.ndarray) -> None:
    """The results of one series, with marks for those that are censored or suspect."""
    measured = observed.where((kind == "value") | (kind == "suspect"))
    ax.plot(times, measured, ".", color="black", markersize=4, label="observed")
    for name, marker, tint, label in (
        ("below", "v", colour(2), "below detection limit"),
        ("above", "^", colour(2), "above measuring range"),
        ("suspect", "x", colour(1), "suspect"),
    ):
        if (rows := kind == name).any():
            ax.plot(times[rows], observed[rows], marker, color=tint, fillstyle="none", label=label)


def _record(fit: Fit, station: str, depth: float) -> Points:
    """The station's site at every time of the record, or only at its own times if a covariate changes."""
    data = fit.data.joined()[0]
    site = np.argmax((np.array(data.stations, dtype=object) == station) & (site_depths(data) == depth))
    rows = np.flatnonzero(data.site == site)
    t, first = np.unique(data.t[rows], return_index=True)
    rows, covariates = rows[first], fit.study.target_columns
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

"""A station's depths through time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import date2num

from bayes_stlcm.data.frame import Clock
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Points
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.plots.captions import Time, family_of
from bayes_stlcm.plots.drawing import MapOptions, as_exceedances
from bayes_stlcm.plots.scales import VALUES, check_limit_line, is_cyclic
from bayes_stlcm.plots.stations import results_like
from bayes_stlcm.plots.style import first_to_last, one_axes, plain, tick_dates
from bayes_stlcm.plots.vertical import SIZE, draw_vertical, edges_around
from bayes_stlcm.prediction.summaries import layer, variable_of

DEPTHS, MOST_TIMES = 24, 400  # at which the field is predicted
ROUNDING = 1e-6  # of a time step


def profile(
    fit: Fit,
    station: str,
    variable: str | None = None,
    quantity: str = "mean",
    *,
    start: Time | None = None,
    end: Time | None = None,
    threshold: float | None = None,
    level: float = 0.9,
    limits: tuple[float, float] | None = None,
    breaks: Sequence[float] | None = None,
    limit_line: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the predicted field at a station, with time across and depth downwards, and mark its measurements.

    The field is that of ``predict(noise=False)``, from the station's shallowest depth to its deepest; if it has only
    one, over the network's. Marks are filled with their values where the quantity is on that scale. If a covariate
    changes in time or with depth, only the station's own times or depths are predicted.

    Parameters
    ----------
    fit : Fit
        Of data with depth.
    station : str
    variable : str, optional
        By default the first.
    quantity : str
        As for ``map``.
    start, end : date or number, optional
        Show only this part of the record. Of more than 400 times, 400 are predicted, and the axis says so.
    threshold : float, optional
        For the quantity "exceedance", in the variable's unit.
    level : float
        The interval's probability, for "lower", "upper" and "width".
    limits, breaks, limit_line : optional
        As for ``map``.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    if not isinstance(fit, Fit) or fit.data.frame.depth is None:
        raise InputError("A profile needs a fit of data with depth. Read them with depth=, or draw plots.series.")
    data = fit.data.joined()[0]
    variable = variable_of(data.variables, variable)
    if str(station) not in data.stations:
        raise InputError(f"There is no station {station!r}. Give one such as {data.stations[0]!r}.")
    if (quantity == "exceedance") != (threshold is not None):
        raise InputError('The quantity "exceedance" and threshold= go together. Give both, or neither.')
    site, clock = data.stations.index(str(station)), data.frame.clock
    first = data.t.min() if start is None else clock.instant(start)
    last = data.t.max() if end is None else clock.instant(end, last=True)
    own = data.station == data.station_of[site]
    covariates = _covariates(fit, data, own)
    times = _times(data, own, covariates, first, last)
    t = times[first_to_last(times.size, MOST_TIMES)]
    depths = _depths(data, own, covariates)

    thresholds = None if threshold is None else {variable: threshold}
    points = _points(data.plane[site], t, depths, covariates)
    predicted = _as_grid(fit.predict(points, level=level, thresholds=thresholds, noise=False), depths)
    field = layer(predicted, variable, quantity).isel(y=0, x=0).transpose("depth", "time")
    family = family_of(predicted, variable)
    check_limit_line(limit_line, is_cyclic(quantity, family))

    results = results_like(fit, predicted)
    results = results[own & (results["variable"] == variable) & results["t"].between(first, last)]
    marks = results.assign(x=_across(clock, results["t"].to_numpy()), y=data.xy[results["site"], 2])
    if threshold is not None:
        marks = as_exceedances(marks, threshold)
    elif quantity not in VALUES:
        marks = marks.assign(value=np.nan)

    ax = one_axes(ax, SIZE)
    thinned = f" (predicted at {t.size} of {times.size:,} times)" if t.size < times.size else ""
    ax.set_xlabel(plain(data.frame.time + thinned))
    room = 0.7 * 72 * ax.bbox.width / ax.figure.dpi / max(marks["x"].nunique(), 1)  # points for each mark
    options = MapOptions(limits=limits, breaks=breaks, limit_line=limit_line)
    edges, size = edges_around(_across(clock, t)), float(np.clip(room**2, 9, 45))
    draw_vertical(ax, field, edges, marks, quantity, family, options, unfilled="measurement", size=size)
    if clock.unit:
        tick_dates(ax, clock.decode(t).tz)
    ax.set_title(plain(station))
    return ax


def _covariates(fit: Fit, data: Data, own: np.ndarray) -> dict[str, pd.DataFrame]:
    """Each covariate's ``value`` in the ``own`` rows, with whichever of ``t`` and ``depth`` it changes with."""
    rows = pd.DataFrame({"t": data.t[own], "depth": data.xy[data.site[own], 2]})
    found = {}
    for name in fit.study.trend.covariates:
        if name != data.frame.depth:
            for keys in ([], ["depth"], ["t"], ["t", "depth"]):
                distinct = rows[keys].assign(value=data.covariates[name][own]).drop_duplicates()
                if len(distinct) == (len(rows[keys].drop_duplicates()) if keys else 1):
                    break
            found[name] = distinct.drop_duplicates(keys or None)
    return found


def _times(data: Data, own: np.ndarray, covariates: dict[str, pd.DataFrame], first: float, last: float) -> np.ndarray:
    """The model times, from ``first`` to ``last``, at which the station can be predicted."""
    if any("t" in table for table in covariates.values()):
        t = np.unique(data.t[own])
    elif data.frame.clock.step:
        t = np.linspace(data.t.min(), data.t.max(), round(np.ptp(data.t) / data.step) + 1)
    else:
        start, end = np.clip([first, last], data.t.min(), data.t.max())
        t = np.unique(np.linspace(start, end, MOST_TIMES))
    t = t[(first - ROUNDING * data.step <= t) & (t <= last + ROUNDING * data.step)]
    if not t.size:
        ends = data.frame.clock.decode(np.array([data.t[own].min(), data.t[own].max()]))
        raise InputError(f"No time of the record lies from start to end. Give some within {ends[0]} to {ends[1]}.")
    return t


def _depths(data: Data, own: np.ndarray, covariates: dict[str, pd.DataFrame]) -> np.ndarray:
    """Those at which the station can be predicted."""
    depths = np.unique(data.xy[data.site[own], 2])
    if any("depth" in table for table in covariates.values()):
        return depths
    span = depths if depths.size > 1 else data.xy[:, 2]
    return np.unique(np.linspace(span.min(), span.max(), DEPTHS))


def _points(xy: np.ndarray, t: np.ndarray, depths: np.ndarray, covariates: dict[str, pd.DataFrame]) -> Points:
    """The place ``xy`` (2,) at all the times and depths, depth fastest."""
    rows = pd.DataFrame({"t": np.repeat(t, depths.size), "depth": np.tile(depths, t.size)})
    values = {
        name: rows.merge(table, how="left" if table.shape[1] > 1 else "cross")["value"].to_numpy()
        for name, table in covariates.items()
    }
    return Points(np.column_stack([np.tile(xy, (len(rows), 1)), rows["depth"]]), rows["t"].to_numpy(), values)


def _as_grid(predicted: xr.Dataset, depths: np.ndarray) -> xr.Dataset:
    """The prediction at ``_points`` as a grid of one node."""
    dims, shape = ("variable", "time", "depth", "y", "x"), (predicted.sizes["variable"], -1, depths.size, 1, 1)
    quantities = {name: (dims, each.values.reshape(shape)) for name, each in predicted.data_vars.items()}
    return (
        predicted.drop_dims("point").assign(quantities).assign_coords(depth=("depth", depths, predicted["depth"].attrs))
    )


def _across(clock: Clock, t: np.ndarray) -> np.ndarray:
    """Model times as Matplotlib counts them."""
    return np.asarray(date2num(clock.decode(t).to_numpy("M8[ms]"))) if clock.unit else t

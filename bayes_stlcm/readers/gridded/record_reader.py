"""Keeping a table's covariates beyond its values: their units, and their cells in rows whose value is missing."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayes_stlcm.data.names import matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.record import CovariateRecord, changes_in_time
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.clocks import JITTER, on_clock
from bayes_stlcm.readers.applying.locating import Located, sites_by_name
from bayes_stlcm.readers.applying.registry import station_key
from bayes_stlcm.readers.table import Notes


def with_covariate_record(
    data: Data,
    located: Located,
    covariates: Mapping[str, np.ndarray],
    series: np.ndarray,
    used: np.ndarray,
    site: np.ndarray,
    t: np.ndarray,
    timezone: str | None,
    like: Data | None,
) -> Data:
    """``data`` with the units of their covariates, and the record of those that change in time.

    ``covariates`` and ``series`` run over all n rows of the table. ``site`` and ``t`` belong to the ``used`` (n,).
    What changes in ``like`` is recorded even from one time, and also at its stations that have no value here.
    """
    table, spot = located.table, located.places.spot
    columns = {name: matching(name, table.columns) for name in data.covariates if "=" not in name}
    units = {name: unit for name, column in columns.items() if column and (unit := located.covariate_unit(column))}
    data = replace(data, covariate_units=units)
    recorded = list(like.record.covariates) if like else []
    changing = {name: x for name, x in covariates.items() if name in recorded or changes_in_time(spot, x)}
    if not changing:
        return data
    site_of_spot = np.full(spot.max() + 1, -1)
    xy = data.xy
    if like:
        known = sites_by_name(like)
        own = np.array([known.get(station_key(name), -1) for name in located.places.stations])
        theirs = np.column_stack([like.plane[own], located.places.points[:, 2:]])
        placed = (own >= 0) & np.isfinite(theirs).all(axis=1)
        site_of_spot[placed] = len(xy) + np.arange(placed.sum())
        xy = np.vstack([xy, theirs[placed]])
    site_of_spot[spot[used]] = site
    times = np.full(spot.size, np.nan)
    times[used] = t
    idle = ~used & (site_of_spot[spot] >= 0) & np.isfinite(located.times.wall)
    idle &= np.any([np.isfinite(values) for values in changing.values()], axis=0)
    times[idle] = _times(data, located, np.flatnonzero(idle), series, timezone)
    rows = np.isfinite(times)
    kept = {matching(name, list(data.covariates)) or name: values[rows] for name, values in changing.items()}
    place = site_of_spot[spot[rows]]
    if like:  # a record has each place once
        xy, index = np.unique(xy, axis=0, return_inverse=True)
        place = index.ravel()[place]
    return replace(data, record=CovariateRecord(xy, place, times[rows], kept))


def _times(data: Data, located: Located, rows: np.ndarray, series: np.ndarray, timezone: str | None) -> np.ndarray:
    """The model times of ``rows`` that hold no value. One that the clocks skipped is NaN, and is not refused."""
    if not rows.size:
        return np.zeros(0)
    try:
        t = on_clock(located.times.take(rows), data.frame.clock, series[rows], timezone, Notes())
    except InputError:
        wall = located.times.wall[rows]
        if wall.min() == wall.max():
            return np.full(rows.size, np.nan)
        t = np.empty(rows.size)
        early = wall <= (wall.min() + wall.max()) / 2
        for half in (early, ~early):
            t[half] = _times(data, located, rows[half], series, timezone)
    if data.frame.clock.step is None:
        return t
    snapped = data.t.min() + data.step * np.round((t - data.t.min()) / data.step)
    return np.where(np.abs(snapped - t) <= JITTER * data.step, snapped, t)

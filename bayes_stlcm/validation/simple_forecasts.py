"""Persistence and climatology: the forecasts that a fit should beat.

Both are Gaussian on the fit's working scale, so that their intervals are as skewed as the data. Their variances come
from the errors that they would have made before the origin.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data

POOLED_ERRORS = 10  # a series' mean squared error is drawn towards the network's, as if by so many more errors
DAYS_IN_TWO_YEARS = 730


@dataclass(frozen=True)
class History:
    """One variable's record up to an origin, and the n values that are to be forecast.

    Attributes
    ----------
    values : ndarray, shape (sites, T)
        On the working scale, a column for each time step; NaN in gaps. The last column is the origin's.
    site, ahead : ndarray of int, shape (n,)
        The row of each value to be forecast, and its steps after the origin.
    season : ndarray of int, shape (T + horizon,)
        The time of day or of year of each step, as a class.
    """

    values: np.ndarray
    site: np.ndarray
    ahead: np.ndarray
    season: np.ndarray

    @classmethod
    def of(cls, past: Data, origin: float, step: float, site: np.ndarray, ahead: np.ndarray) -> Self:
        """From the ``past`` working values of one variable. Every ``site`` has some."""
        sites, row = np.unique(site, return_inverse=True)
        wanted = np.isin(past.site, sites)
        behind = np.floor((origin - past.t[wanted]) / step + 1e-6).astype(int)
        values = np.full((sites.size, behind.max() + 1), np.nan)
        in_order = np.argsort(past.t[wanted])  # of several values in one step, the latest stays
        rows = np.searchsorted(sites, past.site[wanted])
        values[rows[in_order], -1 - behind[in_order]] = past.values[wanted][in_order]
        times = origin + step * np.arange(-behind.max(), ahead.max() + 1)
        return cls(values, row, ahead, _seasons(past, times, values.shape[1]))


def _seasons(data: Data, t: np.ndarray, known: int) -> np.ndarray:
    """Each time's hour if steps are shorter than a day, else its month; one class until each has come twice."""
    times = data.frame.clock.decode(t)
    if not isinstance(times, pd.DatetimeIndex):
        return np.zeros(t.size, dtype=int)
    day = pd.Timedelta(days=1)
    recorded = times[known - 1] - times[0]
    if times[1] - times[0] < 0.9 * day and recorded >= 2 * day:
        return times.hour.to_numpy()
    if recorded >= DAYS_IN_TWO_YEARS * day:
        return times.month.to_numpy()
    return np.zeros(t.size, dtype=int)


def _mean_squares(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each series' mean square of its ``errors`` (sites, ·), or the ``values``' variance if there are none."""
    count = np.isfinite(errors).sum(axis=1)
    total = np.nansum(errors**2, axis=1)
    pooled = total.sum() / count.sum() if count.any() else np.nanvar(values)
    return (total + POOLED_ERRORS * pooled) / (count + POOLED_ERRORS)


def persistence(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Each series' last value, and the mean square of its past changes over the same lag; shapes (n,)."""
    values, site = history.values, history.site
    age = np.isfinite(values[:, ::-1]).argmax(axis=1)[site]
    lags = age + history.ahead
    variance = np.empty(site.size)
    for lag in np.unique(lags):
        changes = values[:, lag:] - values[:, :-lag]
        variance[lags == lag] = _mean_squares(changes, values)[site[lags == lag]]
    return values[site, -1 - age], variance


def climatology(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Each series' mean at that time of day or of year, and the mean square of its past errors; shapes (n,).

    A past error is that of the mean of the class's other values: y − ȳ₋ = (y − ȳ) · m / (m − 1), for m values.
    """
    values, known = history.values, history.values.shape[1]
    classes, season = np.unique(history.season, return_inverse=True)
    member = np.eye(classes.size)[season[:known]]  # (T, classes)
    count = np.isfinite(values) @ member
    overall = np.nanmean(values, axis=1, keepdims=True)
    mean = np.where(count > 0, np.nan_to_num(values) @ member / np.maximum(count, 1), overall)
    m = count[:, season[:known]]
    errors = np.where(m > 1, (values - mean[:, season[:known]]) * m / np.maximum(m - 1, 1), np.nan)
    return mean[history.site, season[known - 1 + history.ahead]], _mean_squares(errors, values)[history.site]

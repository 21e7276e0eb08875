"""Backtests: forecasts from many origins, beside persistence and climatology."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_stlcm.data.frame import UserTimes
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.conditioning import conditioned
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.fits.other_data import conformed
from bayes_stlcm.observation.families import Continuous, Count, Family
from bayes_stlcm.observation.warps import Transform, Warp
from bayes_stlcm.parallel import on_cluster, serial_blas
from bayes_stlcm.prediction.dataset import check_level
from bayes_stlcm.prediction.held_out import predicted_results
from bayes_stlcm.prediction.predictive import Predictive
from bayes_stlcm.readers.options import LayoutSource, Source
from bayes_stlcm.readers.reader import read_like
from bayes_stlcm.validation.scoring import scored_columns, scored_table
from bayes_stlcm.validation.simple_forecasts import History, climatology, persistence

if TYPE_CHECKING:
    from distributed import Client

SIMPLE = {"persistence": persistence, "climatology": climatology}
FEWEST_VALUES = 3  # of each variable before an origin, as for a fit
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class _Trial:
    """What all origins share: the fit, and the whole record with the ``side`` (n,) of each result."""

    fit: Fit
    record: Data
    side: np.ndarray
    horizon: int
    level: float

    def ahead(self, origin: float) -> np.ndarray:
        """The steps from ``origin`` to each result, rounded up; shape (n,)."""
        return np.ceil((self.record.t - origin) / self.fit.data.step - 1e-6).astype(int)

    def known(self, origin: float) -> np.ndarray:
        """Which results are complete at ``origin``. A mean over time is known at its end, wherever it is stamped."""
        support = self.fit.study.support
        return self.ahead(origin) + np.where(support.averaged(self.record.variable), support.steps_to_come, 0) <= 0


def backtest(
    fit: Fit,
    data: "Source | Data | None" = None,
    horizon: int = 24,
    origins: int | UserTimes = 30,
    client: "Client | None" = None,
    *,
    level: float = 0.9,
    layout: LayoutSource | None = None,
) -> pd.DataFrame:
    """Forecast the stations' values from many origins, each time from the values up to that origin alone.

    Each forecast is what ``fit.with_data(record so far).predict(...)`` gives. The parameters are not refitted.

    Parameters
    ----------
    fit : Fit
    data : Data, DataFrame or path, optional
        A longer record than the fit's, which includes the fit's own. By default the fit's.
    horizon : int
        The time steps that each forecast reaches ahead.
    origins : int or sequence of times
        The last time that each forecast knows. A number of them is spread over the part of ``data`` after the
        fit's record, or else over the second half of the record.
    client : dask.distributed.Client, optional
        Runs the origins.
    level : float
        The probability between ``lower`` and ``upper``.
    layout : path, Layout or dict, optional
        How ``data`` is written, as for ``read_data``.

    Returns
    -------
    DataFrame
        As from ``cross_validate``, with the ``origin``, the steps ``ahead``, and the ``method``: "fit",
        "persistence" (a series' last value) or "climatology" (its mean so far, by hour of the day or by month where
        the record has two cycles). These two have intervals from their own past errors. All three are scored on the
        same values: those of the series that have begun by the origin. Yes or no and directions have only "fit".
        For counts with an exposure, it is the rate that persists or is averaged.
        ``attrs["parameters_have_seen"]`` says whether any value lies within the fit's own record, which flatters it.
    """
    check_level(level)
    if layout is not None and data is None:
        raise InputError("layout is for data, a longer record. Give that too, or leave layout out.")
    if fit.data.frame.survey:
        raise InputError("These data are one survey, with no time to forecast. Use cross_validate.")
    if not isinstance(horizon, Integral) or horizon < 1:
        raise InputError(f"The horizon is {horizon!r}. Give a whole number of time steps, 1 or more.")
    record, side = (
        fit.data if data is None else conformed(read_like(data, fit.data, layout=layout), fit.data)
    ).joined()
    trial = _Trial(fit, record, side, horizon, level)
    times = _spread(trial, int(origins)) if isinstance(origins, Integral) else _given(trial, origins)
    found = [part for part in on_cluster(_from_origin, trial, times.tolist(), client) if part is not None]
    if not found:
        raise InputError(
            f"No station has values both before an origin and within {horizon} steps after it. Give earlier origins, "
            'a longer horizon or a longer record; if places are not revisited, use cross_validate(fit, "future").'
        )
    table = pd.concat(found, ignore_index=True)
    if "censored" in table:
        table["censored"] = table["censored"].fillna(0).astype(np.int8)
    seen = bool(record.frame.clock.encode(table[record.frame.time]).min() <= fit.data.t.max())
    table.attrs = {
        "level": level,
        "units": dict(fit.data.units),
        **({"depth_unit": fit.data.frame.depth_unit} if fit.data.frame.depth_unit else {}),
        "refitted": False,
        "parameters_have_seen": seen,
        "scheme": _scheme(fit, len(found), horizon, seen),
        "method": found[-1].attrs["method"],
        **stamp(record.censor(side)),
    }
    return table


def _scheme(fit: Fit, count: int, horizon: int, seen: bool) -> str:
    words = [f"forecasts from {count:,} origins, up to {horizon:,} steps ahead"]
    if seen:
        words.append("the parameters have seen values that are scored, which flatters the fit")
    else:
        words.append("the parameters have seen none of the values that are scored")
    if fit.study.trend.covariates:
        words.append("the covariates are taken as known ahead")
    for name, family in zip(fit.data.variables, fit.study.observation.families, strict=True):
        if _scale_of(family) is None:
            words.append(f"{name} is of the family {family.name}, which has no persistence or climatology here")
    return "; ".join(words)


def _spread(trial: _Trial, count: int) -> np.ndarray:
    """``count`` of the record's times, or all that can serve."""
    if count < 1:
        raise InputError(f"origins is {count}. Give 1 or more, or the times themselves.")
    times, fitted_until = np.unique(trial.record.t), trial.fit.data.t.max()
    first = fitted_until if times[-1] > fitted_until else (times[0] + times[-1]) / 2
    last = times[-1] - trial.horizon * trial.fit.data.step
    times = times[(times >= first) & (times <= last + 1e-6 * trial.fit.data.step)]
    if times.size == 0:
        raise InputError(
            f"A horizon of {trial.horizon:,} steps is longer than the part of the record that is tested: what follows "
            "the fit's data, or else their second half. Give a shorter horizon, or the origins' times."
        )
    if times.size <= count:
        return times
    # One from each of so many equal spans, at ever new places in them: even spacing could always hit the same hour.
    edges = np.arange(count + 1) * times.size // count
    return times[edges[:-1] + (np.arange(count) * GOLDEN_RATIO % 1 * np.diff(edges)).astype(int)]


def _given(trial: _Trial, origins: UserTimes) -> np.ndarray:
    times = np.unique(trial.record.frame.clock.encode(origins))
    if times.size == 0:
        raise InputError("There are no origins. Give their number, or at least one time.")
    if times[-1] >= trial.record.t.max():
        late = trial.record.frame.clock.decode(times[-1:])[0]
        raise InputError(f"Nothing follows the origin {late}. Give earlier origins, or a longer record as data.")
    return times


def _from_origin(trial: _Trial, origin: float) -> pd.DataFrame | None:
    """The scored forecasts of the three methods; None if there is nothing to score."""
    fit, record, side = trial.fit, trial.record, trial.side
    ahead, known = trial.ahead(origin), trial.known(origin)
    when = record.frame.clock.decode(np.array([origin]))[0]
    counts = np.bincount(record.variable[known], minlength=len(record.variables))
    if counts.min() < FEWEST_VALUES:
        raise InputError(
            f"Up to the origin {when}, the record has {counts.min()} values of {record.variables[counts.argmin()]}. "
            "Give later origins, or data that include the fit's own record."
        )
    series = record.series
    scored = (ahead >= 1) & (ahead <= trial.horizon) & np.isin(series, series[known])
    if not scored.any():
        return None
    families = fit.study.observation.families
    predictives, words = _forecasts(fit, record.subset(known).censor(side[known]), record.subset(scored))
    columns = scored_columns(record.subset(scored), side[scored], predictives, trial.level, 0)
    forecasts = [("fit", scored, columns)]
    simple = scored & np.array([_scale_of(family) is not None for family in families])[record.variable]
    for name, method in SIMPLE.items() if simple.any() else ():
        predictives = [_simple(method, trial, origin, a, simple) for a in range(len(record.variables))]
        forecasts.append(
            (name, simple, scored_columns(record.subset(simple), side[simple], predictives, trial.level, 0))
        )
    tables = []
    for name, rows, columns in forecasts:
        table = scored_table(record.subset(rows), side[rows], columns, trial.level, families)
        tables.append(table.assign(origin=when, ahead=ahead[rows], method=name))
    whole = pd.concat(tables)
    whole.attrs = {"method": words}
    return whole


def _forecasts(fit: Fit, past: Data, future: Data) -> tuple[list[Predictive], str]:
    """Each variable's predictions of the ``future`` results from the ``past``, and words for the method."""
    predictor = conditioned(fit, past, gaps=False)._predictor
    with serial_blas():
        return predicted_results(predictor, future)


def _scale_of(family: Family) -> Warp | None:
    """That on which the simple forecasts are Gaussian. None serves yes or no, or a direction."""
    if isinstance(family, Count):
        return Transform("sqrt", resolution=1.0)
    return family.warp if isinstance(family, Continuous) else None


def _simple(
    method: Callable[[History], tuple[np.ndarray, np.ndarray]], trial: _Trial, origin: float, a: int, scored: np.ndarray
) -> Predictive:
    """A simple forecast of the ``scored`` results of variable ``a``. A censored result counts as its limit.

    A count is forecast as the root of its rate, which the root of the exposure ahead turns into the root of a count.
    """
    record, family = trial.record, trial.fit.study.observation.families[a]
    warp = _scale_of(family) or Transform()
    exposure = record.covariates[family.column] if isinstance(family, Count) and family.column else np.ones(len(record))
    wanted = scored & (record.variable == a)
    if not wanted.any():
        return Predictive.of(warp, np.empty((1, 0)), np.empty((1, 0)))
    rows = trial.known(origin) & (record.variable == a)
    working = warp.forward(np.clip(record.values[rows] / exposure[rows], warp.least, warp.upper))
    past = replace(record, site=record.site[rows], t=record.t[rows], values=working)
    history = History.of(past, origin, trial.fit.data.step, record.site[wanted], trial.ahead(origin)[wanted])
    mean, variance = method(history)
    return Predictive.of(warp, mean[None] * np.sqrt(exposure[wanted]), variance[None] * exposure[wanted])

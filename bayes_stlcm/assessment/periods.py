"""The targets' times, grouped into local days and into the periods that are assessed."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_stlcm.data.frame import Clock
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError

Period = Literal["year", "month", "day", "all"]
NUMPY_UNITS = {"year": "Y", "month": "M", "day": "D"}
ROUNDING = 1e-6  # of a time step


class Axis(NamedTuple):
    """The rows of a series: the targets' times, or their days.

    Attributes
    ----------
    position : ndarray, shape (rows,)
        Of each row, in time steps or in days.
    periods : ndarray of int, shape (P,)
        The first row of each period.
    """

    position: np.ndarray
    periods: np.ndarray


@dataclass(frozen=True, eq=False)
class Calendar:
    """T ascending times in P periods.

    Attributes
    ----------
    times : ndarray, shape (T,)
        The user's numbers, or local times.
    steps, days : Axis
        ``days`` is None where the times are numbers.
    day_starts : ndarray of int
        The first time of each day.
    starts : ndarray, shape (P,)
        Of the periods, in local time.
    lengths : ndarray, shape (P,)
        The time steps that each period would have if it were whole.
    """

    times: np.ndarray
    steps: Axis
    days: Axis | None
    day_starts: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, t: np.ndarray, data: Data, period: Period) -> Self:
        """For the distinct, ascending model times ``t``."""
        clock = data.frame.clock
        if period not in (*NUMPY_UNITS, "all"):
            raise InputError(f'Unknown period {period!r}. Use "year", "month", "day" or "all".')
        if clock.unit is None and period != "all":
            raise InputError(f'The data have no dates, so they have no {period}s. Assess the period "all".')
        irregular = clock.step is None and t.size > 1
        step = float(np.median(np.diff(t))) if irregular else data.step
        position = (t - t[0]) / step
        times = clock.decode(t)
        times = times if clock.unit is None else times.tz_localize(None).to_numpy()

        if period == "all":
            first, starts, lengths = np.zeros(1, dtype=int), times[:1], np.round(position[-1:]) + 1
        else:
            unit = NUMPY_UNITS[period]
            whole, first = np.unique(times.astype(f"M8[{unit}]"), return_index=True)
            edges = whole, whole + np.ones(1, dtype=f"m8[{unit}]")
            begin, end = (np.ceil((_model_times(edge, clock) - t[0]) / step - ROUNDING) for edge in edges)
            starts, lengths = whole.astype("M8[s]"), np.maximum(end - begin, 1)
        if clock.unit is None:
            return cls(times, Axis(position, first), None, first, starts, lengths)
        dates, day_starts = np.unique(times.astype("M8[D]"), return_index=True)
        days = Axis(dates.astype(float), np.searchsorted(day_starts, first))
        return cls(times, Axis(position, first), days, day_starts, starts, lengths)

    def covered(self, present: np.ndarray) -> np.ndarray:
        """The share (P, ...) of each period's time steps that hold a time that is ``present`` (T, ...)."""
        nearest = np.round(self.steps.position)
        opens = np.union1d(np.unique(nearest, return_index=True)[1], self.steps.periods)
        held = np.logical_or.reduceat(present, opens, axis=0)
        counts = np.add.reduceat(held, np.searchsorted(opens, self.steps.periods), axis=0, dtype=float)
        return np.minimum(counts.T / self.lengths, 1).T


def _model_times(midnights: np.ndarray, clock: Clock) -> np.ndarray:
    """Of local midnights. In some zones the clocks change at midnight; a day then starts with its first instant."""
    stamps = pd.DatetimeIndex(midnights.astype("M8[s]"))
    if clock.zone:
        stamps = stamps.tz_localize(clock.zone, ambiguous=np.ones(stamps.size, bool), nonexistent="shift_forward")
    return clock.encode(stamps)

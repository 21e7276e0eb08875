"""Cycles by moving averages (Brockwell and Davis 1987, Time Series: Theory and Methods, section 1.4)."""

from dataclasses import replace
from itertools import pairwise
from numbers import Real

import numpy as np
import pandas as pd

from bayes_stlcm.data.frame import UserTimes
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError


def seasonal_cycle(series: np.ndarray, period: int, max_gap: int, min_valid: int) -> np.ndarray:
    """Each series' cycle: its mean deviation, phase by phase, from a centred moving average of one period.

    Parameters
    ----------
    series : ndarray, shape (m, T)
        On regular times, with NaN in gaps.
    period : int
        In time steps.
    max_gap : int
        Runs of up to this many missing values are interpolated linearly.
    min_valid : int
        Only runs of at least this many consecutive values, after interpolation, are used.

    Returns
    -------
    ndarray, shape (m, period)
        Cycles of mean zero; phase 0 is column 0 of ``series``. A row is NaN if a phase has no deviation.
    """
    period = _whole("period", period, 2)
    max_gap, min_valid = _whole("max_gap", max_gap, 0), _whole("min_valid", min_valid, 0)
    half = period // 2
    window = np.full(2 * half + 1, 1 / period)
    if period % 2 == 0:
        window[[0, -1]] /= 2
    cycles = np.full((len(series), period), np.nan)
    for cycle, values in zip(cycles, np.asarray(series, dtype=float), strict=True):
        sums, counts = np.zeros(period), np.zeros(period)
        known = np.flatnonzero(np.isfinite(values))
        for run in np.split(known, np.flatnonzero(np.diff(known) > max_gap + 1) + 1):
            if run.size == 0 or run[-1] - run[0] + 1 < max(min_valid, window.size):
                continue
            steps = np.arange(run[0], run[-1] + 1)
            filled = np.interp(steps, run, values[run])
            phase = steps[half:-half] % period
            sums += np.bincount(phase, filled[half:-half] - np.convolve(filled, window, "valid"), period)
            counts += np.bincount(phase, minlength=period)
        if counts.all():
            cycle[:] = sums / counts - np.mean(sums / counts)
    return cycles


def _whole(name: str, value: object, least: int) -> int:
    if not isinstance(value, Real) or not least <= float(value) < 1e8 or float(value) % 1:
        raise InputError(f"{name} is {value!r}. Give a whole number of time steps, at least {least}.")
    return int(float(value))


def deseasonalize(
    data: Data, period: int, *, max_gap: int = 5, min_valid: int = 0, intervals: UserTimes | None = None
) -> tuple[Data, pd.DataFrame]:
    """Remove each station's cycle from each variable, as REMOVEMULT does. The level of a series stays.

    Parameters
    ----------
    data : Data
        On regular times.
    period : int
        In time steps.
    max_gap : int
        The longest run of missing values that is interpolated to find the cycle. Gaps stay gaps.
    min_valid : int
        The shortest run of consecutive values, after interpolation, that counts towards the cycle.
    intervals : sequence of dates or numbers, optional
        k + 1 ascending limits of k intervals, each with its own cycle. An interval holds its first
        limit and not its last. By default the whole record is one interval.

    Returns
    -------
    Data
        The values minus their cycle. Limits and replicates move with them, but censored results do not count
        towards the cycle. Results outside the intervals, or of a series with too few data, are dropped and
        counted in ``notes``.
    DataFrame
        The cycles: ``station``, any depth, ``variable``, ``start`` (the time of phase 0), ``phase``, ``cycle``.
    """
    whole, side = data.joined()
    lattice, clock = whole.lattice, data.frame.clock
    if lattice is None:
        raise InputError("Moving averages need regular times. Average the data to a fixed time step first.")
    period = _whole("period", period, 2)
    limits = np.array([-np.inf, np.inf]) if intervals is None else clock.encode(intervals)
    if limits.size < 2 or (np.diff(limits) <= 0).any():
        raise InputError(f"The intervals are {intervals}. Give two or more ascending limits.")
    series = lattice.spread(np.where(side, np.nan, whole.values), np.nan)
    seasonal, tables = np.full(lattice.shape, np.nan), []
    for first, end in pairwise(np.searchsorted(lattice.t, limits - 1e-6 * data.step)):
        if end - first <= period:
            continue
        cycles = seasonal_cycle(series[:, first:end], period, max_gap, min_valid)
        seasonal[:, first:end] = cycles[:, np.arange(end - first) % period]
        row, phase = np.nonzero(np.isfinite(cycles))
        columns = {
            "station": np.asarray(data.stations, dtype=object)[lattice.site[row]],
            **{name: data.xy[lattice.site[row], 2] for name in data.frame.axes[2:]},
            "variable": np.asarray(data.variables, dtype=object)[lattice.variable[row]],
            "start": clock.decode(np.full(row.size, lattice.t[first])),
        }
        tables.append(pd.DataFrame({**columns, "phase": phase, "cycle": cycles[row, phase]}))
    cycle = seasonal[lattice.row, lattice.column]
    keep = np.isfinite(cycle)
    if not keep.any():
        raise InputError(
            f"No series has enough data for a cycle of {period} steps: that takes about two periods, in runs "
            f"of at least {max(min_valid, period + 1)} values. Raise max_gap, lower min_valid or widen the intervals."
        )
    notes = [f"a cycle of {period} steps was removed by moving averages"]
    if not keep.all():
        notes.append(f"{(~keep).sum():,} values outside the intervals or with too few data for a cycle were dropped")
    rest = whole.rescaled(shift=-cycle).subset(keep).censor(side[keep])
    return replace(rest, notes=(*data.notes, *notes)), pd.concat(tables, ignore_index=True)

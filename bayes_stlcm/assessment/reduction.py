"""One tile of places: each joint draw is reduced to its statistics as soon as it is made."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from bayes_stlcm.assessment.periods import Calendar
from bayes_stlcm.assessment.places import Places
from bayes_stlcm.assessment.statistics import Statistic
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.parallel import serial_blas
from bayes_stlcm.prediction.dataset import flat_targets
from bayes_stlcm.prediction.summaries import summary_of_draws
from bayes_stlcm.solvers.problem import Targets, Tile


@dataclass(frozen=True)
class Job:
    """What all tiles share, for S statistics in P periods at m places, and Z zones.

    Attributes
    ----------
    thresholds : ndarray, shape (S,)
        NaN where a statistic has none.
    weights : sparse array, shape (m, Z), or None
        Of each place in each zone.
    """

    fit: Fit
    places: Places
    calendar: Calendar
    statistics: list[Statistic]
    thresholds: np.ndarray
    weights: csr_array | None
    draws: int
    level: float
    noise: bool
    seed: int

    def reduced(self, draw: np.ndarray) -> np.ndarray:
        """The statistics (S, P, places) of a ``draw`` (p, T, places)."""
        return np.stack([statistic.expression.value(draw, self.calendar) for statistic in self.statistics])


class Outcomes(NamedTuple):
    """The statistics of some places; or their weighted sums over zones, which add up from tile to tile.

    Attributes
    ----------
    draws : ndarray, shape (draws, S, P, ·)
    measured, covered : ndarray, shape (S, P, ·)
        The share of the values read that were measured, and the share of the period's steps that are targets.
    weight : ndarray, shape (S, P, ·)
        1 where a place has a result, and 0 where it has none.
    """

    draws: np.ndarray
    measured: np.ndarray
    covered: np.ndarray
    weight: np.ndarray

    def summed(self, weights: csr_array) -> "Outcomes":
        """Over the zones with these ``weights`` (places, Z)."""
        sums = []
        for values in self:
            rows = np.where(self.weight > 0, values, 0).reshape(-1, values.shape[-1])
            sums.append((rows @ weights).reshape(*values.shape[:-1], -1))
        return Outcomes(*sums)

    def summary(self, job: Job) -> dict[str, np.ndarray]:
        """The result's quantities, each of shape (S, P, ·)."""
        weight = np.where(self.weight > 0, self.weight, np.nan)
        found = summary_of_draws(self.draws / weight, job.level, job.thresholds[:, None, None])
        return found | {"measured": self.measured / weight, "covered_here": self.covered / weight}


def reduce_tile(job: Job, task: tuple[slice, Tile | None]) -> tuple[dict[str, np.ndarray], Outcomes | None]:
    """The summary at a run of the places, and their part of the zones' sums."""
    run, tile = task
    with serial_blas():
        outcomes = _outcomes(job, run, tile)
    return outcomes.summary(job), None if job.weights is None else outcomes.summed(job.weights[run])


def _outcomes(job: Job, run: slice, tile: Tile | None) -> Outcomes:
    points, time, place = job.places.points(run)
    targets, known = flat_targets(points, job.fit.study)
    targets = replace(targets, noise=job.noise, tile=tile)
    shape = job.places.t.size, run.stop - run.start
    cells = np.ravel_multi_index((time[known], place[known]), shape)

    def laid_out(values: np.ndarray) -> np.ndarray:
        """Values (p, n) at the targets, as (p, T, places)."""
        series = np.full((len(values), shape[0] * shape[1]), np.nan)
        series[:, cells] = values
        return series.reshape(-1, *shape)

    measurements = _measurements(job.fit, targets)
    is_measured = np.isfinite(measurements)
    read = sorted(frozenset().union(*(statistic.expression.variables for statistic in job.statistics)))
    draws = np.empty((job.draws, len(job.statistics), job.calendar.starts.size, shape[1]))
    if is_measured[read].all():
        draws[:] = job.reduced(laid_out(measurements))
    else:
        for row, draw in zip(draws, _joint_draws(job, targets), strict=True):
            row[:] = job.reduced(laid_out(np.where(is_measured, measurements, draw)))

    marks = laid_out(is_measured)
    present = ~np.isnan(marks[0])
    starts = job.calendar.steps.periods
    shares = np.add.reduceat(marks == 1, starts, axis=1, dtype=float)
    shares /= np.maximum(np.add.reduceat(present, starts, dtype=float), 1)
    measured = np.stack([shares[sorted(statistic.expression.variables)].mean(axis=0) for statistic in job.statistics])
    covered = np.broadcast_to(job.calendar.covered(present), measured.shape)
    return Outcomes(draws, measured, covered, np.isfinite(draws).all(axis=0).astype(float))


def _joint_draws(job: Job, targets: Targets) -> Iterator[np.ndarray]:
    """Arrays (p, n) in the user's units. With the same seed, the draws of all tiles are parts of the same fields."""
    return job.fit._predictor.draws(targets, job.draws, job.seed)


def _measurements(fit: Fit, targets: Targets) -> np.ndarray:
    """What was measured at the targets, shape (p, n); NaN elsewhere.

    A suspect, a censored result and a mean over several times or stations leave the value at the target uncertain.
    """
    data, study = fit.data, fit.study
    found = np.full((len(data.variables), targets.t.size), np.nan)
    if not targets.noise:
        return found
    sound = (study.fault[: len(data)] == 0) & ~data.shared[data.site] & ~study.support.averaged(data.variable)
    times, column = np.unique(data.t, return_inverse=True)
    site = _index(targets.xy[:, :2] @ [1, 1j], data.xy @ [1, 1j])
    time = _index(targets.t, times)
    wanted = np.where((site >= 0) & (time >= 0), site * times.size + time, -1)
    for a, row in enumerate(found):
        rows = np.flatnonzero(sound & (data.variable == a))
        match = _index(wanted, data.site[rows] * times.size + column[rows])
        row[match >= 0] = data.values[rows[match[match >= 0]]]
    return found


def _index(wanted: np.ndarray, distinct: np.ndarray) -> np.ndarray:
    """Where each of the ``wanted`` is among the ``distinct`` numbers; −1 if it is not."""
    return pd.Index(distinct).get_indexer(wanted)

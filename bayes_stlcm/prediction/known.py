"""What the data themselves say of a measurement at a target: its value, or on which side of a limit it lies."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.pseudo_values import Fault
from bayes_stlcm.observation.study import Study
from bayes_stlcm.solvers.problem import Targets

INSIDE = 1e-6  # of a limit: how far inside it a result is held, so that single precision keeps it there


class Known(NamedTuple):
    """Of the p variables at n targets.

    Attributes
    ----------
    rows : ndarray of int, shape (fields, n)
        The result that is that very measurement, or −1.
    measured : ndarray, shape (p, n)
        Its value, or NaN.
    bounds : ndarray, shape (p, 2, n), or None
        The least and the greatest that a censored result can be; else infinite. None if no target has such a result.
    """

    rows: np.ndarray
    measured: np.ndarray
    bounds: np.ndarray | None

    @classmethod
    def at(cls, study: Study, targets: Targets) -> "Known":
        """Nothing is known of the field without its noise. Nor does a suspect, or a result with a known error, count.

        Where several stations share a place, a target has the value of the station that it names.
        """
        results = study.results
        p = len(study.data.variables)
        rows = _rows_at(results, targets)
        certain = (study.fault == Fault.NONE) & (study.stated_noise == 0) & targets.noise
        certain &= targets.means | ~study.support.averaged(results.variable)
        rows = np.where(certain[rows], rows, -1)
        for a, family in enumerate(study.observation.families):
            if family.column in study.observation.exposures:  # a count for another exposure is another measurement
                exposure = targets.columns.get(str(family.column), np.nan)
                rows[a, ~np.isclose(results.covariates[str(family.column)][rows[a]], exposure)] = -1
        shared = (rows >= 0) & results.shared[results.site][rows]
        censored = (rows >= 0) & study.censored[rows] & ~shared
        exact = np.where(censored | shared, -1, rows)
        measured = np.where(exact[:p] >= 0, results.values[exact[:p]], np.nan)
        if shared.any() and targets.stations is not None:
            variable, target = np.nonzero(shared[:p])
            measured[variable, target] = _of_twins(study.data, rows[variable, target], targets.stations[target])
        if not censored.any():
            return cls(exact, measured, None)
        side = np.where(censored[:p], study.side[rows[:p]], 0)
        limit = results.values[rows[:p]]
        limit = limit + side * INSIDE * np.abs(limit)
        least = np.where(side > 0, limit, -np.inf)
        greatest = np.where(side < 0, limit, np.inf)
        return cls(exact, measured, np.stack([least, greatest], axis=1))


def _of_twins(data: Data, rows: np.ndarray, stations: np.ndarray) -> np.ndarray:
    """What the named ``stations`` (k,) measured of the results in these ``rows`` (k,); NaN if they did not."""
    twins = data.twins
    sites = np.array(data.stations)[data.site[twins.index]]
    names = [data.members[site][member] for site, member in zip(sites, twins.member, strict=True)]
    values = dict(zip(zip(twins.index.tolist(), names, strict=True), twins.values, strict=True))
    return np.array([values.get(key, np.nan) for key in zip(rows.tolist(), stations, strict=True)])


def _rows_at(results: Data, targets: Targets) -> np.ndarray:
    """For each value (fields, n) at the targets, the result at that place and time, or −1."""
    places, place = targets.places
    times, time = targets.times
    distinct, column = np.unique(results.t, return_inverse=True)
    site = results.sites_at(places)[place]
    step = pd.Index(distinct).get_indexer(times)[time]
    met = np.flatnonzero((site >= 0) & (step >= 0))
    rows = np.full((len(results.variables), targets.t.size), -1)
    if not met.size:
        return rows
    for k in range(len(rows)):
        of_field = np.flatnonzero(results.variable == k)
        cells = pd.Index(results.site[of_field] * distinct.size + column[of_field])
        rows[k, met] = np.append(of_field, -1)[cells.get_indexer(site[met] * distinct.size + step[met])]
    return rows

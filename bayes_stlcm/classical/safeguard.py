"""Keeping a joint model from predicting a variable worse than that variable's own model does.

All variables share the basics, so several smooth ones can impose structures that suit a rough one badly.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_stlcm.classical.lags import time_unit_of
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.data.observations import Data

WINDOWS, WINDOW_SIZE = 12, 450  # the values that are cross-validated
HARM, MENDED = 1.02, 1.01  # ratios of root mean square errors
OWN_SHARES = np.array([0, 0.25, 0.5, 0.75, 0.9, 1])
MEAN_VARIANCE = 10.0  # of each variable's unknown mean, over its sill


@dataclass(frozen=True)
class _Window:
    """Neighbouring values, in standard units, with their covariance matrices under both models."""

    station: np.ndarray
    variable: np.ndarray
    values: np.ndarray
    joint: np.ndarray
    own: np.ndarray

    def errors(self, shares: np.ndarray) -> np.ndarray:
        """Each value's error when its station is left out, under the blend with these own ``shares`` (p,)."""
        share, same = shares[self.variable], self.variable[:, None] == self.variable
        kept = np.sqrt(1 - share)
        precision = np.linalg.inv(np.outer(kept, kept) * self.joint + share * self.own + MEAN_VARIANCE * same)
        weighted, errors = precision @ self.values, np.empty(self.values.size)
        for station in np.unique(self.station):
            rows = np.flatnonzero(self.station == station)
            errors[rows] = np.linalg.solve(precision[np.ix_(rows, rows)], weighted[rows])
        return errors


def _windows(data: Data, joint: LCM, own: Mapping[str, LCM]) -> list[_Window]:
    """Windows spread evenly through the record. Each takes a whole time before the next, or a patch of one."""
    sd, unit, xy = np.sqrt(np.diag(joint.sill)), time_unit_of(data), data.xy[data.site]
    means = pd.Series(data.values).groupby(data.variable).transform("mean").to_numpy()
    values = (data.values - means) / sd[data.variable]
    count = min(WINDOWS, -(-len(data) // WINDOW_SIZE))
    windows = []
    for centre in np.lexsort((data.site, data.t))[((np.arange(count) + 0.5) * len(data) / count).astype(int)]:
        apart = np.hypot(*(xy - xy[centre]).T[:2]) / data.extent + np.abs(data.t - data.t[centre]) / unit
        rows = np.sort(np.argpartition(apart, min(WINDOW_SIZE, len(data)) - 1)[:WINDOW_SIZE])
        sites = Sites(xy[rows], data.t[rows], data.variable[rows])
        scale = np.outer(sd[sites.variable], sd[sites.variable])
        alone = np.zeros_like(scale)
        for name, model in own.items():
            mine = np.flatnonzero(sites.variable == data.variables.index(name))
            single = sites.take(mine)._replace(variable=0 * mine)
            alone[np.ix_(mine, mine)] = model.between(single, single)
        together = joint.between(sites, sites)
        windows.append(_Window(data.station[rows], sites.variable, values[rows], together / scale, alone / scale))
    return windows


def _squared_errors(data: Data, windows: list[_Window], shares: np.ndarray) -> np.ndarray:
    """Summed by variable and station, shape (p, stations)."""
    sums = np.zeros((len(data.variables), len(data.station_xy)))
    for window in windows:
        np.add.at(sums, (window.variable, window.station), window.errors(shares) ** 2)
    return sums


def own_shares(data: Data, joint: LCM, own: Mapping[str, LCM]) -> pd.DataFrame:
    """How much of its ``own`` model each variable needs, to be predicted at new stations as well as alone.

    Returns
    -------
    DataFrame
        By variable: the ``share``, and the root mean square error with stations left out, over that of the
        variable alone, of the ``joint`` model and of the ``blended`` one.
    """
    windows, known = _windows(data, joint, own), np.array([name in own for name in data.variables])
    alone, step = _squared_errors(data, windows, 1.0 * known), np.zeros(known.size, dtype=int)
    ratios = []
    while True:
        errors = _squared_errors(data, windows, OWN_SHARES[step])
        ratios.append(np.sqrt((errors.sum(axis=1) + 1e-300) / (alone.sum(axis=1) + 1e-300)))
        # A station's errors are alike from time to time, so the stations are the replicates.
        excess = errors - alone
        used = np.maximum((alone > 0).sum(axis=1), 2)
        spread = np.sqrt(np.maximum((excess**2).sum(axis=1) - excess.sum(axis=1) ** 2 / used, 0) * used / (used - 1))
        harmed = np.where(step > 0, ratios[-1] > MENDED, (ratios[-1] > HARM) & (excess.sum(axis=1) > spread))
        harmed &= known & (OWN_SHARES[step] < 1)
        if not harmed.any():
            found = {"share": OWN_SHARES[step], "joint": ratios[0], "blended": ratios[-1]}
            return pd.DataFrame(found, index=pd.Index(data.variables, name="variable"))
        step += harmed


def blended(joint: LCM, own: Mapping[str, LCM], shares: pd.Series) -> LCM:
    """The model of √(1 − share) · (the joint field) + √share · (an independent field of the variable's own model)."""
    kept = np.sqrt(1 - shares.to_numpy())
    basics, matrices = list(joint.basics), [B * np.outer(kept, kept) for B in joint.coregionalization]
    for a, name in enumerate(joint.variables):
        if shares[name] > 0:
            basics += own[name].basics
            matrices += [B * shares[name] * np.diag(np.arange(kept.size) == a) for B in own[name].coregionalization]
    return replace(joint, basics=basics, coregionalization=matrices)

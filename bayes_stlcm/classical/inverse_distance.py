"""Inverse-distance weighting: each of one variable's values, from the other stations at its time."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from bayes_stlcm.classical.lags import time_unit_of
from bayes_stlcm.data.observations import Data

BLOCK = 512  # rows of the distance matrix held at once
USUAL_POWER = 2.0
DEPTH_STEP = 5.0  # times the network's extent


def time_slots(data: Data) -> np.ndarray:
    """What counts as each value's time (n,). Irregular times are grouped in slots of about one sampling interval."""
    return data.t if data.lattice is not None else np.floor((data.t - data.t.min()) / (2 * time_unit_of(data)))


def weighted_means(data: Data, values: np.ndarray, wanted: np.ndarray, power: float = USUAL_POWER) -> np.ndarray:
    """The predictions (k,) at the rows ``wanted`` (k,) of one variable's ``values`` (n,), with weights distance^−power.

    A value alone at its time gets the other stations' overall mean. A step in depth counts as farther than any
    station, so that the values of the nearest depth lead.
    """
    mean = mean_elsewhere(data, values)[wanted]
    xy = data.evened()[data.site] / data.spacing
    xy[:, 2:] *= DEPTH_STEP * data.extent / data.spacing
    station = data.station
    at_time = pd.Series(data.t).groupby(data.t).indices
    for t, asked in pd.Series(wanted).groupby(data.t[wanted]).indices.items():
        rows = at_time[t]
        for part in np.array_split(asked, -(-asked.size // BLOCK)):
            distance = cdist(xy[wanted[part]], xy[rows])
            elsewhere = station[wanted[part], None] != station[rows]
            weights = elsewhere / np.where(elsewhere, distance, 1) ** power
            total = weights.sum(axis=1)
            mean[part[total > 0]] = (weights @ values[rows])[total > 0] / total[total > 0]
    return mean


def mean_elsewhere(data: Data, values: np.ndarray) -> np.ndarray:
    """For each observation, the mean of ``values`` (n,) over its variable at the other stations."""
    series = data.station * len(data.variables) + data.variable

    def elsewhere(weights: np.ndarray) -> np.ndarray:
        return np.bincount(data.variable, weights)[data.variable] - np.bincount(series, weights)[series]

    return elsewhere(values) / elsewhere(np.ones(len(data)))

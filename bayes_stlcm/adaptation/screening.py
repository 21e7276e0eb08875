"""Faults that show without a model."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, triu

from bayes_stlcm.data.observations import Data

SHORTEST_RUN, CHANCE = 6, 1e-4  # of a stuck run; that a record holds so long a run without a fault
FEWEST_COPIED, COPIED_SHARE = 10, 0.9


def _codes(*keys: np.ndarray) -> np.ndarray:
    return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup().to_numpy()


def stuck(data: Data, exact: np.ndarray) -> np.ndarray:
    """Where a series repeats one of its ``exact`` values for far longer than it, or that value elsewhere, ever does."""
    series = data.series
    order = np.lexsort((data.t, series))
    series = series[order]
    values = data.values[order]
    run = np.cumsum(np.append(True, (np.diff(series) != 0) | (np.diff(values) != 0))) - 1
    length = np.bincount(run)
    first = np.flatnonzero(np.diff(run, prepend=-1))
    level = _codes(data.variable[order], values)[first]
    short = length < SHORTEST_RUN

    def persistence(group: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """The chance that a value is repeated, from the ``counted`` runs of each run's ``group`` but itself."""
        repeats, total = (np.bincount(group, x * counted)[group] - x * counted for x in (length - 1, length))
        return (repeats + 1) / (total + 3)

    # Long runs of one value at several stations are nature's, such as dry spells; at one or two, a fault's.
    places = np.bincount(np.unique(np.column_stack([level, series[first]]), axis=0)[:, 0])[level]
    chance = np.maximum(persistence(series[first], short), persistence(level, short | (places > 2)))
    # Calm spells make long runs commoner than independent repeats would, hence the root.
    unlikely = (length - 1) * np.log(chance) / 2 < np.log(CHANCE)
    found = np.empty(len(data), dtype=bool)
    found[order] = (unlikely & ~short)[run]
    return found & exact


def copies(data: Data, exact: np.ndarray) -> np.ndarray:
    """Where a series repeats another's values at nearly all the times that they share. The longer one is kept.

    The depths of one station may well agree, as in water that is mixed.
    """
    series = data.series
    level = _codes(data.variable, data.values)
    # Only a value that is rare in the network says anything by recurring.
    rare = np.bincount(level)[level] <= np.maximum(0.05 * np.bincount(data.variable)[data.variable], 3)
    sizes = np.bincount(series)
    rows = np.flatnonzero(exact & rare & (sizes[series] >= FEWEST_COPIED))
    found = np.zeros(len(data), dtype=bool)
    if not rows.size:
        return found
    reading = _codes(level, data.t)
    moment = _codes(data.variable, data.t)
    same, when = (csr_array((np.ones(rows.size), (series[rows], key[rows]))) for key in (reading, moment))
    agree = triu(same @ same.T, 1).tocoo()
    shared = when @ when.T
    station = data.station[np.unique(series, return_index=True)[1]]
    for a, b, count in zip(agree.row, agree.col, agree.data, strict=True):
        if station[a] != station[b] and count >= FEWEST_COPIED and count >= COPIED_SHARE * shared[a, b]:
            kept, copy = (a, b) if sizes[a] >= sizes[b] else (b, a)
            found |= (series == copy) & np.isin(reading, reading[series == kept])
    return found


def gross(data: Data, exact: np.ndarray) -> np.ndarray:
    """Values so far beyond the rest that they are kept out until a model can judge them."""
    found = np.zeros(len(data), dtype=bool)
    for a in range(len(data.variables)):
        rows = exact & (data.variable == a)
        if rows.sum() >= 20:
            low, middle, high = np.quantile(data.values[rows], [0.03, 0.5, 0.97])
            reach = 3 * (high - low)
            found |= rows & ((data.values > high + reach) | (data.values < low - reach)) & (high > middle)
    return found

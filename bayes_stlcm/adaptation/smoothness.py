"""Whether a smooth field earns its place at new stations.

Two stations that stand close and agree can outweigh all others in the likelihood of a long record. The field is then
taken as smooth everywhere, and overshoots between the other stations. So smoothness is fitted only where a smooth
spline predicts stations that are left out clearly better than a rough one.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from bayes_stlcm.data.observations import Data

WORTHWHILE = 0.95  # the smooth spline must cut the mean absolute error to this share
MOST_TIMES, MOST_PLACES = 30, 200  # of a variable that are looked at
FEWEST_SPARE = 5  # places, beyond those that the linear trend takes
NUGGETS = np.geomspace(1e-6, 10, 15)  # for distances in units of the places' radius


def looks_smooth(data: Data, covariates: Sequence[str] = ()) -> bool:
    """Whether a variable is smooth in space, given linear effects of the ``covariates``."""
    return any(error_ratio(data, a, covariates) < WORTHWHILE for a in range(len(data.variables)))


def error_ratio(data: Data, variable: int, covariates: Sequence[str] = ()) -> float:
    """The error of a thin-plate spline over that of a linear variogram, each at its best nugget; NaN if unknown."""
    smooth = np.zeros(NUGGETS.size)
    rough = np.zeros(NUGGETS.size)
    for rows in _snapshots(data, variable):
        if rows.size < 1 + data.xy.shape[1] + len(covariates) + FEWEST_SPARE:
            continue
        xy = data.evened()[data.site[rows]]
        xy = xy - xy.mean(axis=0)
        xy = xy / np.hypot.reduce(xy, axis=1).max()
        trend = np.column_stack([np.ones(rows.size), xy, *(data.covariates[name][rows] for name in covariates)])
        contrasts = null_space(np.nan_to_num(trend).T)
        distance = cdist(xy, xy)
        smooth += left_out_errors(xlogy(distance**2, distance), contrasts, data.values[rows])
        rough += left_out_errors(-distance, contrasts, data.values[rows])
    return float(smooth.min() / rough.min()) if rough.min() > 0 else np.nan


def left_out_errors(kernel: np.ndarray, contrasts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each of the NUGGETS, the sum of the absolute errors of kriging each of the ``values`` (n,) from the rest.

    With the ``kernel`` K (n, n) and the ``contrasts`` C (n, m) that no trend reaches, P = C (Cᵀ K C + τ I)⁻¹ Cᵀ, and
    the error of value i is (P y)ᵢ / Pᵢᵢ (Dubrule 1983, Mathematical Geology).
    """
    eigenvalues, vectors = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    basis = contrasts @ vectors
    inverses = 1 / (np.maximum(eigenvalues, 0)[:, None] + NUGGETS)
    weighted = basis @ (inverses * (basis.T @ values)[:, None])
    diagonal = basis**2 @ inverses
    return np.abs(weighted / np.maximum(diagonal, 1e-9)).sum(axis=0)


def _snapshots(data: Data, variable: int) -> Iterator[np.ndarray]:
    """The rows of a ``variable`` at times spread over the record: one for each place, those nearest the middle."""
    of_variable = np.flatnonzero(data.variable == variable)
    times = np.unique(data.t[of_variable])
    for time in times[:: 1 + times.size // MOST_TIMES]:
        rows = of_variable[data.t[of_variable] == time]
        xy, first = np.unique(data.evened()[data.site[rows]], axis=0, return_index=True)
        from_middle = np.hypot.reduce(xy - xy.mean(axis=0), axis=1)
        yield rows[first[np.argsort(from_middle, kind="stable")[:MOST_PLACES]]]

"""Calm and wild spells: the local variance of standardized errors, by smoothing their squares in time."""

from collections.abc import Iterable
from itertools import product

import numpy as np
from scipy.signal import lfilter
from scipy.stats import rankdata

from bayes_stlcm.data.observations import Data

FOLDS = 12  # groups of stations; a group's scale is judged on the others' residuals
WIDTHS = 0.5, 1.5, 4, 12, 40, 120  # of the smoother, in time steps
PRIOR_COUNTS = 2.0, 6.0, 20.0, 60.0  # of squares equal to 1 that are added to the local ones
SHARING = 0.0, 0.25  # the weight of the other variables' squares
DEGREES = 6  # of the t density that judges a scale
LARGEST = 36.0  # the most that one squared residual counts
LEAST_GAIN, GAIN_PER_VALUE = 10.0, 0.005  # nats that chance can give on dependent values


def folds_of(layout: Data) -> np.ndarray:
    """The group (sites,) of each site's station. It depends neither on their order nor on where north is."""
    stations = layout.station_xy
    distance = np.hypot(*(stations - stations.mean(axis=0)).T)
    farthest = distance.max() or 1.0  # a single place
    return rankdata(np.round(distance / farthest, 9), method="ordinal").astype(int)[layout.station_of] % FOLDS


def smoothed(x: np.ndarray, width: float) -> np.ndarray:
    """Σ_u exp(−|t − u| / width) x_u along axis 0."""
    decay = [1, -np.exp(-1 / width)]
    return lfilter([1], decay, x, axis=0) + lfilter([1], decay, x[::-1], axis=0)[::-1] - x


def merit(squares: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    """The log density, up to a constant, of residuals with these ``squares`` under a heavy-tailed distribution."""
    return -0.5 * np.log(variance) - (DEGREES + 1) / 2 * np.log1p(squares / variance / (DEGREES - 2))


def doubt_of(squares: np.ndarray) -> float:
    """The sd of the logarithm of a scale that would give Gaussian residuals the tails of these."""
    return float(np.sqrt(max(-2 * np.log(np.sqrt(squares).mean() / np.sqrt(squares.mean() * 2 / np.pi)), 0)))


def _blended(candidates: Iterable[tuple[np.ndarray, np.ndarray]], counts: np.ndarray) -> np.ndarray:
    """The mean of candidates for a variance (T, k, ...), each with the nats (k,) that it gains on ``counts`` values.

    They are weighed by their gains, and the mean is shrunk to 1 as the best gain falls to what chance can give.
    So a slight change in the data changes it slightly.
    """
    chance = LEAST_GAIN + GAIN_PER_VALUE * counts
    best = np.zeros(counts.size)
    total, weights = np.zeros(1), np.zeros(counts.size)
    for variance, gain in candidates:
        earlier, best = best, np.maximum(best, gain)
        fading = np.exp(4 * (earlier - best) / chance)
        weight = np.exp(4 * (gain - best) / chance)
        total = total * fading + np.moveaxis(variance, 1, -1) * weight
        weights = weights * fading + weight
    belief = np.clip(2 * best / chance - 1.5, 0, 1)
    blend = total / np.where(belief > 0, weights, 1)  # where a candidate is believed, the best has a weight of 1
    return np.moveaxis(1 + belief * (blend - 1), -1, 1)


def common_variance(
    squares: np.ndarray, column: np.ndarray, variable: np.ndarray, fold: np.ndarray, shape: tuple[int, int]
) -> np.ndarray:
    """The relative variance (T, p, 1 + FOLDS) at each time: from all ``squares`` (n,), then without each fold.

    It is a weighted mean of nearby squares, drawn towards 1. The width, that pull, and the weight of other variables
    are those that best predict each fold from the rest. A variable that gains nothing keeps 1.
    """
    cell = (column * shape[1] + variable) * FOLDS + fold
    size = shape[0] * shape[1] * FOLDS
    sums = np.stack([np.bincount(cell, np.minimum(squares, LARGEST), size), np.bincount(cell, minlength=size)], -1)
    sums = sums.reshape(*shape, FOLDS, 2)
    sums = sums.sum(axis=2, keepdims=True) - np.pad(sums, ((0, 0), (0, 0), (1, 0), (0, 0)))
    tried = column % (1 + squares.size // 60_000) == 0 if shape[0] > 100 else slice(None)
    at = column[tried], variable[tried], 1 + fold[tried]
    judged = squares[tried]
    steady = merit(judged, 1.0)

    def candidates() -> Iterable[tuple[np.ndarray, np.ndarray]]:
        for width in WIDTHS:
            near = smoothed(sums, width)
            for sharing, prior_count in product(SHARING[: shape[1]], PRIOR_COUNTS):
                pooled = near + sharing * (near.sum(axis=1, keepdims=True) - near) + prior_count
                variance = pooled[..., 0] / pooled[..., 1]
                yield variance, np.bincount(at[1], merit(judged, variance[at]) - steady, shape[1])

    return _blended(candidates(), np.bincount(at[1], minlength=shape[1]))


def own_variance(squares: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Each series' own relative variance (T, m), from its ``squares`` (T, m) at other, ``known``, times."""
    sums = np.stack([np.minimum(squares, LARGEST) * known, known], axis=1)
    judged = squares[known]
    steady = merit(judged, 1.0)

    def candidates() -> Iterable[tuple[np.ndarray, np.ndarray]]:
        for width in WIDTHS[2:]:
            near = smoothed(sums, width) - sums
            for prior_count in PRIOR_COUNTS[1:]:
                variance = (near[:, 0] + prior_count) / (near[:, 1] + prior_count)
                yield variance[:, None], np.sum(merit(judged, variance[known]) - steady, keepdims=True)

    return _blended(candidates(), np.array([judged.size]))[:, 0]

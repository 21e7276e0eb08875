"""Series that are noisier than the model's nugget."""

import numpy as np

from bayes_stlcm.observation.noise import Noise
from bayes_stlcm.observation.study import Study

CLEAR = 3.5  # standard errors, up to which a series has no noise of its own
FEWEST = 12  # values of a series that can show that
LARGEST = 36.0  # the most that one squared standardized error counts
SHARED_INFORMATION = 1.3  # neighbours in time share part of their information, which a plain sum leaves out


def series_noise(study: Study, errors: np.ndarray, variance: np.ndarray, sound: np.ndarray) -> Noise:
    """One scoring step for each series' own noise, from the ``sound`` results' ``errors`` given all others.

    With P = 1 / ``variance``, a series has the score Σ P (P e² − 1) / 2 and the information Σ P² / 2. The estimate
    is shrunk smoothly to 0 at ``CLEAR`` standard errors.
    """
    results = study.results
    series = results.series
    first = np.unique(series, return_index=True)[1]
    precision = sound / variance
    score = precision * (np.minimum(errors**2 * precision, LARGEST) - 1)
    information = SHARED_INFORMATION * np.bincount(series, precision**2)
    information[information == 0] = 1  # a series with no sound result has no score either, and is never clear below
    estimate = study.series_noise[first] + np.bincount(series, score) / information

    score_variance = np.bincount(series, np.minimum(score, 8 * precision) ** 2)
    standard_error = np.sqrt(np.maximum(score_variance, 1.5 * information)) / information
    clear = (np.bincount(series, sound & study.exact) >= FEWEST) & (estimate > CLEAR * standard_error)
    extra = np.zeros(first.size)
    extra[clear] = estimate[clear] * (1 - (CLEAR * standard_error[clear] / estimate[clear]) ** 4)

    # A place with several stations has at least the variance that lies between them.
    shared = study.observation.shared_sites(study.data)
    squares = np.bincount(series[shared.rows], shared.squares, first.size)
    degrees = np.bincount(series[shared.rows], shared.degrees, first.size)
    extra = np.maximum(extra, squares / degrees.clip(1))
    if not extra.any():
        return Noise()
    return Noise(np.column_stack([results.xy[results.site[first]], results.variable[first]]), extra)

"""Covariates in the gaps of a record: as far as they are known, and bridged over a few time steps."""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.study import Study
from bayes_stlcm.readers.gridded.covariates import covariates_at

LONGEST = 6  # time steps; the error is allowed for, but over longer gaps it is mostly the covariate's whole spread


class Bridged(NamedTuple):
    """Covariates at each site and time, and the sd of their error, which is 0 where known; arrays (sites, T)."""

    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]

    def effect_sd(self, study: Study, site: np.ndarray, column: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The sd (n, p) that the errors add to the mean on the working scale, at these sites and columns (n,)."""
        variance = np.zeros((t.size, len(study.results.variables)))
        at = {name: values[site, column] for name, values in self.values.items()}
        for name, errors in self.errors.items():
            error = errors[site, column]
            if error.any():
                up, down = (study.trend.design(t, at | {name: at[name] + sign * error}) for sign in (1, -1))
                variance += ((up - down) / 2 @ study.least_squares()) ** 2
        return np.sqrt(variance)


def whole_covariates(data: Data, names: tuple[str, ...], times: np.ndarray, regular: bool) -> Bridged:
    """These covariates at all the sites and ``times`` (T,). Gaps are bridged only if the times are ``regular``."""
    if not names:
        return Bridged({}, {})
    xy, t = np.repeat(data.xy, times.size, axis=0), np.tile(times, len(data.xy))
    found = Bridged({}, {})
    for name, values in covariates_at(data, names, xy, t, partial=True).items():
        series = values.reshape(len(data.xy), times.size)
        found.values[name], found.errors[name] = bridge(series) if regular else (series, np.zeros(series.shape))
    return found


def bridge(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``series`` (sites, T) with straight lines across gaps of up to ``LONGEST`` steps; and their errors' sd.

    A gap at either end takes the nearest value. The sd is that of the same rule where the truth is known.
    """
    steps, known = np.arange(series.shape[1]), np.isfinite(series)
    before = np.maximum.accumulate(np.where(known, steps, -1), axis=1)
    after = np.minimum.accumulate(np.where(known, steps, steps.size)[:, ::-1], axis=1)[:, ::-1]
    back = np.where(before >= 0, steps - before, 0)
    ahead = np.where(after < steps.size, after - steps, 0)
    short = ~known & (after - before - 1 <= LONGEST) & (back + ahead > 0)
    values, errors = series.copy(), np.zeros(series.shape)
    for i, j in np.unique(np.column_stack([back[short], ahead[short]]), axis=0):
        # x(t) ≈ (j x(t − i) + i x(t + j)) / (i + j), or the one neighbour that there is
        padded = np.pad(series, ((0, 0), (i, j)), constant_values=np.nan)
        earlier, later = padded[:, : steps.size], padded[:, i + j :]
        guess = (j * earlier + i * later) / (i + j) if i and j else (earlier if i else later)
        misses = (guess - series)[np.isfinite(guess) & known]
        cells = short & (back == i) & (ahead == j)
        values[cells] = guess[cells]
        errors[cells] = np.sqrt(np.mean(misses**2)) if misses.size else np.sqrt(2) * np.nanstd(series)
    return values, errors

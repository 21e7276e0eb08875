"""The covariates that change in time, at the stations, whether or not anything was measured then."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy.spatial import KDTree


@dataclass(frozen=True, eq=False)
class CovariateRecord:
    """Covariates on m occasions. It has its own places, so it outlasts any selection of the values.

    Attributes
    ----------
    xy : ndarray, shape (places, 2), or (places, 3) with depth
    place : ndarray of int, shape (m,)
    t : ndarray, shape (m,)
    covariates : dict of str to ndarray, shape (m,)
        NaN where unknown.
    """

    xy: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    place: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    t: np.ndarray = field(default_factory=lambda: np.zeros(0))
    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.t.size

    def at(self, name: str, xy: np.ndarray, t: np.ndarray, reach: float, lapse: float) -> np.ndarray:
        """A covariate at places (n, 2) and times (n,) within ``reach`` and ``lapse`` of an occasion; else NaN."""
        known = np.isfinite(self.covariates[name]) if name in self.covariates else np.zeros(len(self), dtype=bool)
        if not known.any():
            return np.full(len(xy), np.nan)
        times, column = np.unique(self.t[known], return_inverse=True)
        width = times.size + 1  # what is not found has the index past the last
        means = pd.Series(self.covariates[name][known]).groupby(self.place[known] * width + column).mean()
        return means.reindex(nearby(self.xy, xy, reach) * width + nearby(times[:, None], t[:, None], lapse)).to_numpy()

    def with_occasions(
        self, xy: np.ndarray, place: np.ndarray, t: np.ndarray, covariates: Mapping[str, np.ndarray]
    ) -> "CovariateRecord":
        """The record with these ``covariates`` (k,) at ``xy[place]`` and ``t`` (k,), in place of any of those names."""
        kept = {name: values for name, values in self.covariates.items() if name not in covariates}
        return replace(self, covariates=kept).overlaid(CovariateRecord(xy, place, t, covariates))

    def overlaid(self, other: "CovariateRecord") -> "CovariateRecord":
        """The occasions of both records. Where both know a covariate, the ``other`` counts."""
        if not self.covariates:
            return other
        places, index = np.unique(np.vstack([self.xy, other.xy]), axis=0, return_inverse=True)
        keys = index.ravel()[np.append(self.place, len(self.xy) + other.place)] + 1j * np.append(self.t, other.t)
        occasions, row = np.unique(keys, return_inverse=True)
        merged = {name: np.full(occasions.size, np.nan) for name in (*self.covariates, *other.covariates)}
        for rows, columns in ((row[: len(self)], self.covariates), (row[len(self) :], other.covariates)):
            for name, values in columns.items():
                merged[name][rows[np.isfinite(values)]] = values[np.isfinite(values)]
        return CovariateRecord(places, occasions.real.astype(np.int64), occasions.imag.copy(), merged)


def nearby(known: np.ndarray, wanted: np.ndarray, reach: float) -> np.ndarray:
    """For each of the ``wanted`` points (n, d), the index of the ``known`` one within ``reach``, else their count."""
    return KDTree(known).query(wanted, distance_upper_bound=reach)[1]


def changes_in_time(site: np.ndarray, values: np.ndarray) -> bool:
    """Whether ``values`` (n,) differ within some ``site`` (n,). NaN differs from nothing."""
    known = np.isfinite(values)
    last = np.zeros(site.max(initial=0) + 1)
    last[site[known]] = values[known]
    return bool(np.any(last[site[known]] != values[known]))

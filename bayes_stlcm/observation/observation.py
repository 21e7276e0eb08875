"""How a measurement comes from the Gaussian field: through a warp, with noise, and perhaps only as an interval."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.samples import Censored
from bayes_stlcm.observation.warps import Warp, transformed


@dataclass(frozen=True, eq=False)
class Noise:
    """White noise that some series have beyond the LCM's nugget.

    Attributes
    ----------
    series : ndarray, shape (s, 3)
        The x, y and variable of each.
    variance : ndarray, shape (s,)
        On the working scale.
    """

    series: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    variance: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def at(self, xy: np.ndarray, variable: np.ndarray) -> np.ndarray:
        """The variance (n,) of values at the places ``xy`` (n, 2). A series that is not known has the typical one."""
        if not self.variance.size:
            return np.zeros(len(xy))
        known = pd.Series(self.variance, pd.MultiIndex.from_arrays(self.series.T))
        found = known.reindex(pd.MultiIndex.from_arrays([*xy.T, variable.astype(float)])).to_numpy()
        return np.where(
            np.isnan(found), np.array([self.typical(a) for a in range(variable.max() + 1)])[variable], found
        )

    def typical(self, variable: int) -> float:
        """The mean variance of a variable's series, which a new station is taken to have."""
        own = self.variance[self.series[:, 2] == variable]
        return float(own.mean()) if own.size else 0.0


class StandIns(NamedTuple):
    """Gaussian values that stand in for intervals and faults; arrays (n,), zero for an ordinary value.

    Attributes
    ----------
    offset : ndarray
        The stand-in less the interval's end, on the working scale. For a fault, the stand-in itself.
    variance : ndarray
        Its own noise.
    fault : ndarray of int
        An index into ``screening.REASONS``.
    """

    offset: np.ndarray
    variance: np.ndarray
    fault: np.ndarray

    @classmethod
    def none(cls, n: int) -> "StandIns":
        """Those of n ordinary values."""
        return cls(np.zeros(n), np.zeros(n), np.zeros(n, dtype=np.int8))


@dataclass(frozen=True)
class Observation:
    """The measuring of p variables.

    Attributes
    ----------
    warps : tuple of Warp, length p
    noise : Noise
    intervals : bool
        Whether censored results, and values on a bound, count as intervals. If not, the first are left out.
    """

    warps: tuple[Warp, ...]
    noise: Noise = field(default_factory=Noise)
    intervals: bool = False

    @property
    def powers(self) -> np.ndarray | None:
        """The warps' learned parameters (p,), with 1 for a warp that has none; None if no warp has."""
        found = [warp.learned for warp in self.warps]
        return None if set(found) == {None} else np.array([1.0 if x is None else x for x in found])

    def at(self, powers: Sequence[float] | np.ndarray | None) -> "Observation":
        """The same with other learned parameters (p,)."""
        if powers is None:
            return self
        return replace(self, warps=tuple(warp.at(float(x)) for warp, x in zip(self.warps, powers, strict=True)))

    def results(self, data: Data) -> tuple[Data, np.ndarray]:
        """The n results that count, values first; and on which side (n,) of its number each lies: −1, 0 or 1."""
        if not self.intervals:
            exact = replace(data, censored=Censored()).subset(np.arange(len(data))) if data.censored else data
            return exact, np.zeros(len(data), dtype=np.int8)
        whole, side = data.joined()
        least, most = np.array([(warp.least, warp.upper) for warp in self.warps])[whole.variable].T
        lower = np.array([warp.lower for warp in self.warps])[whole.variable]
        side = np.where(side == 0, 1 * (whole.values >= most) - (whole.values <= least), side).astype(np.int8)
        values, (rows, centre, _, _) = np.clip(whole.values, lower, most), self.neighbours(data)
        values[rows] = centre
        return replace(whole, values=values), side

    def neighbours(self, data: Data) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The values that stand for several stations at one place.

        For each, its row; the centre of their results on the working scale, in the user's units; and there the sum of
        their squared deviations, with its degrees of freedom.
        """
        single = np.setdiff1d(data.outvoted.index, data.replicates.index)
        index = np.concatenate([data.replicates.index, data.outvoted.index, single])
        y = np.concatenate([data.replicates.values, data.outvoted.values, data.values[single]])
        index, y = index[data.shared[data.site[index]]], y[data.shared[data.site[index]]]
        rows, group, counts = np.unique(index, return_inverse=True, return_counts=True)
        centre, squares = data.values[rows], np.zeros(rows.size)
        for a in np.unique(data.variable[rows]):
            warp, own = self.warps[a], data.variable[rows] == a
            z = np.where(own[group], warp.forward(np.clip(y, warp.lower, warp.upper)), 0)
            mean = np.bincount(group, z) / counts
            own &= np.isfinite(mean)
            centre[own], squares[own] = warp.inverse(mean[own]), np.bincount(group, (z - mean[group]) ** 2)[own]
        return rows, centre, squares, counts - 1

    def values(self, results: Data, stand_ins: StandIns) -> np.ndarray:
        """The working values (n,) of ``results``."""
        return np.where(stand_ins.fault, 0, transformed(results, self.warps).values) + stand_ins.offset

    def log_slopes(self, results: Data) -> np.ndarray:
        """The log Jacobian (n,) of each of the ``results``, were it a value."""
        found = np.zeros(len(results))
        for a, warp in enumerate(self.warps):
            found[results.variable == a] = warp.log_slope(results.values[results.variable == a])
        return found

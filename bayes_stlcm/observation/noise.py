"""The noise of instruments that are worse than the rest."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False)
class Noise:
    """White noise that some series have beyond the LCM's nugget.

    Attributes
    ----------
    series : ndarray, shape (s, 3) or (s, 4)
        The x, y, any depth, and variable of each.
    variance : ndarray, shape (s,)
        On the working scale.
    """

    series: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    variance: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def at(self, xy: np.ndarray, variable: np.ndarray) -> np.ndarray:
        """The variance (n,) of values at the places ``xy`` (n, ·). A series that is not known has the typical one."""
        if not self.variance.size:
            return np.zeros(len(xy))
        known = pd.Series(self.variance, pd.MultiIndex.from_arrays(self.series.T))
        coordinates = xy.T[: self.series.shape[1] - 1]
        found = known.reindex(pd.MultiIndex.from_arrays([*coordinates, variable.astype(float)])).to_numpy()
        typical = np.array([self.typical(a) for a in range(variable.max(initial=0) + 1)])
        return np.where(np.isnan(found), typical[variable], found)

    def typical(self, variable: int) -> float:
        """The mean variance of a variable's series, which a new station is taken to have."""
        variances = self.variance[self.series[:, -1] == variable]
        return float(variances.mean()) if variances.size else 0.0

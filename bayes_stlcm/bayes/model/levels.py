"""A last basic by which each station has a lasting level of its own, whatever its neighbours show.

The nugget basic has such a term too, but under the matrix of the measurements' noise, which a long record fixes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.covariance.basics import ProductSum
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import CONSTANT, Nugget
from bayes_stlcm.data.observations import Data

SDS = "level_sd"  # the names of the variables, which saved fits hold
SHARE = "level_share"
RARE = 5  # fewer stations say little of the variance between stations
BORROWED_SIGMA = 0.5  # of the logarithm of a level's sd, for a rare variable
SEEN_SIGMA = 0.75  # for another


class Levels(NamedTuple):
    """The prior of the levels.

    Attributes
    ----------
    sd, sigma : ndarray, shape (p,)
        The median of each variable's own sd, or 0 if it has none; and the sd of its logarithm.
    joint : bool
        Whether a further part is correlated between the variables as their lasting patterns are.
    """

    sd: np.ndarray = np.zeros(1)
    sigma: np.ndarray = np.zeros(1)
    joint: bool = False

    @classmethod
    def of(cls, data: Data, joint: bool = False) -> "Levels":
        """Those of the rare variables, as large as the others suggest; if ``joint``, those of the others too."""
        series = pd.Series(data.values).groupby([data.variable, data.site])
        means = series.mean().groupby(level=0)
        between = means.std().to_numpy()  # each variable's sd between its stations
        within = np.sqrt(series.var().groupby(level=0).mean().to_numpy())
        rare = means.size().to_numpy() < RARE
        seen = ~rare & (within > 0)  # a variable that never changes in time has no such ratio
        ratios = between[seen] / within[seen]
        if not ratios.size:
            return cls()
        sd = np.where(rare, within * np.clip(np.median(ratios), 0.2, 3), between / 2 if joint else 0.0)
        return cls(np.nan_to_num(sd), np.where(rare, BORROWED_SIGMA, SEEN_SIGMA), joint)

    def added_to(self, model: LCM) -> LCM:
        """``model`` with the basic, if any variable has levels."""
        if not self.sd.any():
            return model
        basics = [*model.basics, ProductSum(Nugget(), CONSTANT, k=(1, 0, 0))]
        return replace(model, basics=basics, coregionalization=[*model.coregionalization, np.diag(self.sd**2)])

    def taken_from(self, model: LCM) -> LCM:
        """The reverse of ``added_to``."""
        if not self.sd.any():
            return model
        return replace(model, basics=model.basics[:-1], coregionalization=model.coregionalization[:-1])

"""All that a solver knows of the measurements: Gaussian values, their noise, and the regressors of their mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.warps import Warp
from bayes_stlcm.parallel import runs_in_cache


class Observed(NamedTuple):
    """n Gaussian values on the working scale, with noise beyond the model's.

    Attributes
    ----------
    values : ndarray, shape (n,)
    series_noise, own_noise : ndarray, shape (n,)
        Variances: that of the value's series, and that of the value alone.
    slope : ndarray, shape (n,), or None
        The values' derivative in their warps' learned parameters.
    """

    values: np.ndarray
    series_noise: np.ndarray
    own_noise: np.ndarray
    slope: np.ndarray | None = None

    @classmethod
    def exactly(cls, values: np.ndarray) -> "Observed":
        """``values`` with no further noise."""
        return cls(values, np.zeros(values.shape[-1]), np.zeros(values.shape[-1]))

    def take(self, rows: np.ndarray) -> "Observed":
        """A selection of the values."""
        slope = None if self.slope is None else self.slope[rows]
        return Observed(self.values[..., rows], self.series_noise[rows], self.own_noise[rows], slope)

    @property
    def noise(self) -> np.ndarray:
        """The whole further variance, shape (n,)."""
        return self.series_noise + self.own_noise

    def less_own_noise(self, variance: np.ndarray) -> np.ndarray:
        """A ``variance`` (n,) of the values, without the noise that each has alone."""
        return np.maximum(variance - self.own_noise, 0)


@dataclass(frozen=True, eq=False)
class Conditions:
    """The n values on which predictions are conditioned.

    Attributes
    ----------
    observed : Observed
    design : ndarray, shape (n, J)
        The regressors of the mean.
    variable : ndarray of int, shape (n,)
    least_squares : ndarray, shape (J, p)
        The mean's coefficients by ordinary least squares.
    under : callable
        From the warps' learned parameters (p,) to the values (n,) that they give.
    warps : tuple of Warp, length p
        They define the working scale.
    """

    observed: Observed
    design: np.ndarray
    variable: np.ndarray
    least_squares: np.ndarray
    under: Callable[[np.ndarray], np.ndarray]
    warps: tuple[Warp, ...]

    def values(self, powers: np.ndarray | None = None) -> np.ndarray:
        """The values (n,): on the working scale, or under other parameters (p,) of the warps."""
        return self.observed.values if powers is None else self.under(powers)

    def on_working_scale(self, z: np.ndarray, powers: np.ndarray | None) -> np.ndarray:
        """``z`` (p, ·), overwritten, from the scale of the warps with these parameters (p,)."""
        for a, warp in enumerate(self.warps):
            if powers is not None and warp.learned is not None:
                drawn = warp.at(powers[a])
                for run in runs_in_cache(z.shape[1]):
                    z[a, run] = warp.forward(drawn.inverse(z[a, run]))
        return z

    def mixture(self, a: int, means: np.ndarray, variances: np.ndarray, powers: np.ndarray | None = None) -> Mixture:
        """Variable ``a`` under R draws: its ``means`` and ``variances`` (R, ·), and all warps' ``powers`` (R, p)."""
        return Mixture.of(self.warps[a], means, variances, None if powers is None else powers[:, a])

    def unknown_regressors(self, coefficients: np.ndarray | None) -> np.ndarray:
        """Those (n, ·) that cokriging must estimate: all, unless there are ``coefficients``."""
        return self.design if coefficients is None else self.design[:, :0]

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """The trend at the values, shape (..., n), for ``coefficients`` of shape (..., J, p)."""
        return np.einsum("nj,...jn->...n", self.design, coefficients[..., self.variable])

    def less(self, coefficients: np.ndarray) -> Observed:
        """``observed`` less the trend with these ``coefficients`` (J, p)."""
        return self.observed._replace(values=self.observed.values - self.mean(coefficients))

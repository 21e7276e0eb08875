"""All that a solver knows of the measurements: Gaussian values, their noise, and the regressors of their mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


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
    """

    observed: Observed
    design: np.ndarray
    variable: np.ndarray
    least_squares: np.ndarray
    under: Callable[[np.ndarray], np.ndarray]

    def values(self, powers: np.ndarray | None = None) -> np.ndarray:
        """The values (n,); or under other parameters of the warps (..., p), with shape (..., n)."""
        if powers is None:
            return self.observed.values
        if powers.ndim == 2:
            return np.stack([self.under(row) for row in powers])
        return self.under(powers)

    def mean(self, coefficients: np.ndarray) -> np.ndarray:
        """The trend at the values, shape (..., n), for ``coefficients`` of shape (..., J, p)."""
        return np.einsum("nj,...jn->...n", self.design, coefficients[..., self.variable])

    def less(self, coefficients: np.ndarray) -> Observed:
        """``observed`` less the trend with these ``coefficients`` (J, p)."""
        return self.observed._replace(values=self.observed.values - self.mean(coefficients))

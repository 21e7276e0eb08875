"""The regressors by which a covariate's effect may depart from a line."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

QUANTILES = (0.025, 0.18, 0.39, 0.61, 0.82, 0.975)  # of the knots; the outermost values cannot bend the curve alone


@dataclass(frozen=True)
class Bend:
    """m natural cubic splines of a covariate, ever more wavy. Each is straight beyond the outer knots.

    Over the data they have a variance of 1, and are uncorrelated with each other and with the covariate.

    Attributes
    ----------
    covariate : str
    knots : tuple of float, length m + 2
    heights : tuple of m tuples of float
        Each spline's values at the knots.
    """

    covariate: str
    knots: tuple[float, ...]
    heights: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, covariate: str, values: np.ndarray) -> "Bend | None":
        """The splines for a covariate with these ``values`` (n,); None if it has too few distinct ones."""
        knots = np.unique(np.quantile(values, QUANTILES, method="nearest"))
        if knots.size < 3:
            return None
        waves = np.cos(np.outer(np.linspace(0, np.pi, knots.size), np.arange(1, knots.size)))
        line = np.column_stack([np.ones(knots.size), (knots - values.mean()) / values.std()])
        # The line takes the place of the first half wave, which rises throughout as it does.
        heights = np.hstack([line, waves[:, 1:]])
        triangle = np.linalg.qr(_splines(knots, heights, values) / np.sqrt(values.size), mode="r")
        if np.abs(np.diag(triangle)).min() < 1e-6:
            return None
        orthonormal = np.linalg.solve(np.transpose(triangle), heights.T) * np.sign(np.diag(triangle))[:, None]
        return cls(covariate, tuple(knots.tolist()), tuple(map(tuple, orthonormal[2:].tolist())))

    @property
    def names(self) -> list[str]:
        """The m regressors' names."""
        return [f"{self.covariate} (bend {j})" for j in range(1, len(self.heights) + 1)]

    def design(self, values: np.ndarray) -> np.ndarray:
        """The regressors (..., m) at ``values`` (...); NaN where those are."""
        return _splines(np.array(self.knots), np.transpose(self.heights), np.asarray(values, dtype=float))


def _splines(knots: np.ndarray, heights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The natural splines (..., m) with these ``heights`` (knots, m), carried on straight beyond the knots."""
    spline = CubicSpline(knots, heights, bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    return spline(inside) + (values - inside)[..., None] * spline(inside, 1)

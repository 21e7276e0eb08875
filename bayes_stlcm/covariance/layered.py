"""The structure by which a whole layer moves together."""

from dataclasses import dataclass

import numpy as np

from bayes_stlcm.covariance.arrays import Value, math
from bayes_stlcm.covariance.kernel import Law, Setting, parameter
from bayes_stlcm.covariance.structure import Structure
from bayes_stlcm.errors import InputError


def depth_range_prior(setting: Setting) -> Law:
    """The range lies between the data's step in depth and beyond their span."""
    median, sigma = setting.ranges.get("depth", (setting.value, 1.0))
    return Law("LogNormal", (np.log(median), sigma))


@dataclass(frozen=True)
class Layered(Structure):
    """ρ = exp(−3 Δz / depth_range) at the lag Δz in depth, whatever the distance. Depth is the first attribute.

    Attributes
    ----------
    depth_range : float
        The effective range, in the unit of the depths.
    """

    depth_range: Value = parameter(above=0, prior=depth_range_prior)
    kind = "layered"
    by_depth_alone = True

    @property
    def attribute_count(self) -> int:
        return 1

    def roles(self, axis: str) -> dict[str, str]:
        return {"depth_range": "depth_range"}

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return np.ones(np.broadcast(dx, dy).shape)

    def at(self, dx: Value, dy: Value, *df: Value) -> Value:
        if not df:
            raise InputError("A layered structure needs the places' depths. Read the data with depth= (--depth).")
        return math.exp(-3 * np.abs(df[0]) / self.depth_range)

    def frequencies(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return np.column_stack([np.zeros((n, 2)), 3 * rng.standard_cauchy(n) / self.depth_range])

    def __str__(self) -> str:
        return f"{self.sill:.4g} layered({self.depth_range:.4g})"

"""Gneiting's non-separable class, as a basic for the dense engine."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from bayes_stlcm.covariance.arrays import Value, namespace, power, require_positive, require_within
from bayes_stlcm.covariance.basics import Basic


@dataclass(frozen=True)
class Gneiting(Basic):
    """ρ = exp(−3 (h / a)^α / ψ^(βα/2)) / ψ, with ψ = 1 + 19 (u / b)^δ.

    This is eq. 14 of Gneiting (2002, JASA) in the plane, scaled so that both marginals have fallen
    to 5 % at their ranges. It is no finite sum of separable terms, so it needs the dense engine.

    Attributes
    ----------
    space_range, time_range : float
        a and b.
    interaction : float
        β in [0, 1]; 0 is separable.
    alpha, delta : float
        Exponents in (0, 2].
    k : (k1, k2, k3)
        Weights of ρ(h, u), ρ(h, 0) and ρ(0, u). The default is Gneiting's own model.
    """

    space_range: Value
    time_range: Value
    interaction: Value = 0.5
    alpha: Value = 1.0
    delta: Value = 1.0
    k: Any = (1.0, 0.0, 0.0)
    kind = "gneiting"
    separable = False

    def __post_init__(self) -> None:
        self._check_coefficients()
        require_positive("space_range", self.space_range)
        require_positive("time_range", self.time_range)
        require_within("interaction", self.interaction, 0, 1)
        require_within("alpha", self.alpha, 0, 2, open_low=True)
        require_within("delta", self.delta, 0, 2, open_low=True)

    def joint(self, dx: Value, dy: Value, u: Value) -> Value:
        psi = 1 + 19 * power(np.abs(u), self.delta) / self.time_range**self.delta
        r = power(np.hypot(dx, dy), self.alpha) / self.space_range**self.alpha
        exponent = -3 * r / psi ** (self.interaction * self.alpha / 2)
        return namespace(exponent).exp(exponent) / psi

    def stretched(self, space: float, time: float) -> Self:
        return replace(self, space_range=self.space_range * space, time_range=self.time_range * time)

    def __str__(self) -> str:
        return (
            f"Gneiting\n  ranges: space {self.space_range:.4g}, time {self.time_range:.4g}; "
            f"interaction {self.interaction:.3g}\n  {self._sills()}"
        )

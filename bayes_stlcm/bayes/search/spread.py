"""How the spread of the mean's coefficients follows the other parameters.

Given those, θ, the c coefficients β are Gaussian with some precision Λ(θ), so that

    log p(θ | data) = log p(θ, β̂(θ) | data) − log det Λ(θ) / 2 + constant.

A joint mode leaves out the last term, and so prefers covariances under which β is well known. A chain in β and θ meets
the same term as a funnel. Both are mended by the sds of β along c axes, with their logarithms taken as linear in θ.
Those come from the density alone, so that no engine needs to know of them.
"""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.search.mode import Gaussian, LogDensity
from bayes_stlcm.parallel import in_threads

GRADIENTS_EACH = 3  # for each coefficient
LINEAR = 0.5  # the growth of a log sd up to which it is as good as linear


class Spread(NamedTuple):
    """Near the point of its measurement, the sd of β along axis k is exp(growth[k] · change of x).

    Attributes
    ----------
    places : ndarray of int, shape (c,)
        Of the coefficients in x.
    axes : ndarray, shape (c, c)
        Columns a_k with Σ a_k a_kᵀ = Λ⁻¹.
    growth : ndarray, shape (c, d)
        0 at the ``places``.
    """

    places: np.ndarray
    axes: np.ndarray
    growth: np.ndarray

    @classmethod
    def none(cls, d: int) -> "Spread":
        """That of no coefficients among d parameters."""
        return cls(np.zeros(0, dtype=int), np.zeros((0, 0)), np.zeros((0, d)))

    @classmethod
    def measured(cls, density: LogDensity, near: Gaussian, places: np.ndarray) -> "Spread":
        """At the centre of ``near``, whose scale gives the size of the first steps.

        The log density is quadratic in β, so that its gradient g has, exactly,
        g(x + a) + g(x − a) − 2 g(x) = −∇(aᵀ Λ a) = 2 ∇ log(the sd along a), where aᵀ Λ a = 1.
        """
        x = near.centre
        _, central = density(x)

        def changes(steps: np.ndarray) -> np.ndarray:
            points = np.tile(x, (len(steps), 1))
            points[:, places] += steps
            return np.array([gradient for _, gradient in in_threads(density, points)]) - central

        sizes = np.linalg.norm(near.scale[places], axis=1)
        precision = -changes(np.diag(sizes))[:, places] / sizes[:, None]
        if not (np.diag(precision) > 0).all():
            return cls.none(x.size)
        # The symmetric root of the correlations depends on neither the order nor the units of the coefficients.
        sds = 1 / np.sqrt(np.diag(precision))
        values, vectors = np.linalg.eigh((precision + precision.T) / 2 * sds * sds[:, None])
        axes = sds[:, None] * (vectors / np.sqrt(np.maximum(values, 1e-8)) @ vectors.T)
        growth = (changes(axes.T) + changes(-axes.T)) / 2
        growth[:, places] = 0
        return cls(places, axes, growth)

    def log_growth(self, change: np.ndarray) -> np.ndarray:
        """Of the sds (..., c), for a ``change`` (..., d) of x. Their sum is the change of −log det Λ / 2.

        A growth is taken to level off at a factor e. A real one does so too, as correlations near 1 or the prior
        takes over, and a line would reward ever longer ranges for nothing.
        """
        linear = change @ self.growth.T
        return np.minimum(linear, np.tanh(linear))

    def holds_after(self, change: np.ndarray) -> bool:
        """Whether it still serves after a ``change`` (d,) of x."""
        return bool(np.all(self.growth @ change < LINEAR))

    def integrated(self, density: LogDensity, origin: np.ndarray) -> LogDensity:
        """``density`` with the last term above, as 0 at ``origin``: its mode is that with β integrated out."""

        def tilted(x: np.ndarray, gradient: bool = True) -> tuple[float, np.ndarray]:
            logp, d_x = density(x, gradient)
            grown = self.log_growth(x - origin)
            slopes = 1 - np.maximum(grown, 0) ** 2
            return logp + grown.sum(), d_x + slopes @ self.growth

        return tilted

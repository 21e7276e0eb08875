"""The exact log posterior less the engine's, as a quadratic that is learned from differences of their gradients."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

RIDGES = np.geomspace(0.1, 1000, 9)  # that are tried: the points that a prior of no curvature counts for
LEFT_OUT = 16  # gradients, at most, that judge them
STRAIGHT = 2.0  # sds, beyond which the quadratic levels off within one more; further, it would lift long tails
FLATTENED = 0.9  # of a tail's slope; with all of it, the noise of a gradient there would be blown up
FLATTEST = -0.8  # of the curvature, so that at most so much of the posterior's is taken away


class Quadratic(NamedTuple):
    """c(x) = slope · u − uᵀ curvature u / 2, where u is z = whitener (x − centre) as far as that is typical.

    Further out u levels off, so that c is bounded, and leaves the posterior's tails as they are. The arrays have the
    shapes (d,) and (d, d).
    """

    centre: np.ndarray
    whitener: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """c and its gradient."""
        z = self.whitener @ (x - self.centre)
        inside = np.minimum(np.maximum(z, -STRAIGHT), STRAIGHT)
        beyond = np.tanh(z - inside)
        u = inside + beyond
        bent = self.curvature @ u
        return float((self.slope - bent / 2) @ u), ((self.slope - bent) * (1 - beyond**2)) @ self.whitener

    @classmethod
    def fitted(cls, centre: np.ndarray, scale: np.ndarray, x: np.ndarray, gradients: np.ndarray) -> "Quadratic":
        """From its ``gradients`` (n, d) at draws ``x`` (n, d) of a posterior near centre + scale · N(0, I).

        The curvature is shrunk as far as best predicts each gradient from the others. The slope keeps the share of its
        size that their noise does not explain (James and Stein).
        """
        whitener = np.linalg.inv(scale)
        z = (x - centre) @ whitener.T
        g = gradients @ scale
        errors = np.array([_left_out_errors(z, g, k) for k in range(min(len(z), LEFT_OUT))]).mean(axis=0)
        slope, curvatures = _regression(z, g)
        best = int(errors.argmin())
        values, vectors = np.linalg.eigh(curvatures[best])
        size = slope[best] @ slope[best]
        kept = 1 - errors[best] / len(z) / size if size > errors[best] / len(z) else 0.0
        return cls(centre, whitener, kept * slope[best], vectors * np.maximum(values, FLATTEST) @ vectors.T)


class Natural(NamedTuple):
    """Coordinates v that stop changing where the likelihood does, as a variance vanishes or a correlation nears 1.

    Such a parameter is a logarithm u among ``basis`` @ x, with a long tail in which no likelihood changes any more. A
    quadratic in u would lift or cut that tail. So v follows u on the ``side`` (1 above, −1 below) of its ``knee``, and
    the variance itself on the other. A side of 0 leaves u as it is. The shapes are (d, d), (d,) and (d,).
    """

    basis: np.ndarray
    knee: np.ndarray
    side: np.ndarray

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """v and dv / du, for x of shape (..., d)."""
        u = x @ self.basis.T
        beyond = 2 * self.side * (self.knee - u)
        lifted = np.logaddexp(0, beyond)
        v = u + FLATTENED * self.side * lifted / 2
        return v, 1 - FLATTENED * np.abs(self.side) * np.exp(beyond - lifted)


class Discrepancy(NamedTuple):
    """A ``quadratic`` in ``natural`` coordinates."""

    natural: Natural
    quadratic: Quadratic

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Its value and its gradient."""
        v, slopes = self.natural(x)
        value, d_v = self.quadratic(v)
        return value, (d_v * slopes) @ self.natural.basis

    def curvature_at(self, x: np.ndarray) -> np.ndarray:
        """The quadratic's (d, d) in x, with the coordinates taken as straight."""
        axes = self.quadratic.whitener @ (self.natural(x)[1][:, None] * self.natural.basis)
        return axes.T @ self.quadratic.curvature @ axes

    def arrays(self) -> dict[str, np.ndarray]:
        """All that it holds, by name."""
        return self.natural._asdict() | self.quadratic._asdict()

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> "Discrepancy":
        """The reverse of ``arrays``."""
        natural = Natural(*(arrays[name] for name in Natural._fields))
        return cls(natural, Quadratic(*(arrays[name] for name in Quadratic._fields)))


def _regression(z: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each ridge λ, the b (d,) and the symmetric A (d, d) with the least Σ |g − b + A z|² + λ |A|².

    About the means, with S = Σ z zᵀ and C = Σ g zᵀ, that is S A + A S + 2 λ A = −(C + Cᵀ), which S's axes decouple.
    """
    centred = z - z.mean(axis=0)
    sizes, axes = np.linalg.eigh(centred.T @ centred)
    cross = (g @ axes).T @ (centred @ axes)
    turned = -(cross + cross.T) / (sizes + sizes[:, None] + 2 * RIDGES[:, None, None])
    curvatures = axes @ turned @ axes.T
    return g.mean(axis=0) + curvatures @ z.mean(axis=0), curvatures


def _left_out_errors(z: np.ndarray, g: np.ndarray, k: int) -> np.ndarray:
    """For each ridge, the squared error of gradient ``k`` as the others predict it."""
    slopes, curvatures = _regression(np.delete(z, k, axis=0), np.delete(g, k, axis=0))
    return np.sum((g[k] - slopes + curvatures @ z[k]) ** 2, axis=1)

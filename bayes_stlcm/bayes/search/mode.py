"""Climbing a density to its mode, and the curvature there."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from bayes_stlcm.parallel import in_threads

FLAT = 0.05  # the gradient along every axis of a mode's scale, at which a climb has arrived
FEWEST_STEPS = 30  # gradients between two measurements of the curvature
MOST_CURVATURES = 10
MOST_MOMENTUM = 0.9  # of a step


class LogDensity(Protocol):
    """A function of one unconstrained vector."""

    def __call__(self, x: np.ndarray, /, gradient: bool = True) -> tuple[float, np.ndarray]:
        """The log density, -inf where the model is invalid, and its gradient if asked."""


class Gaussian(NamedTuple):
    """x = centre + scale @ z for standard normal z; shapes (d,) and (d, d)."""

    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def around(cls, x: np.ndarray) -> "Gaussian":
        """A first guess: most coordinates are logarithms, and a large one is a quantity in the user's units."""
        return cls(x, np.diag(np.where(np.abs(x) > 20, np.abs(x) / 100, 0.5)))

    def place(self, z: np.ndarray) -> np.ndarray:
        """x at z, of shape (..., d)."""
        return self.centre + z @ self.scale.T

    def standardized(self, x: np.ndarray) -> np.ndarray:
        """The reverse of ``place``, for the shapes (d,) and (n, d)."""
        return np.linalg.solve(self.scale, (x - self.centre).T).T

    def distance(self, x: np.ndarray) -> float:
        """That of ``x`` from the centre, in sds per parameter."""
        return float(np.sqrt(np.mean(self.standardized(x) ** 2)))


class Ascent(NamedTuple):
    """Where a climb ended, its log density there, and the gradients that it took.

    ``shortfall`` is 0 if it arrived. If it ran out of steps, that is about the log density that it had yet to gain.
    """

    mode: Gaussian
    logp: float
    gradients: int
    shortfall: float


def curvature(density: LogDensity, mode: Gaussian, step: float) -> Gaussian:
    """``mode`` with its scale set from differences of the gradient along its present axes: d + 1 gradients."""
    x, scale = mode
    points = [x, *(x + step * axis for axis in scale.T)]
    gradients = np.array([gradient for _, gradient in in_threads(density, points)])
    hessian = (gradients[0] - gradients[1:]) @ scale / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # Away from the mode an axis may be flat or curved the wrong way: let it grow, but not without bound.
    return Gaussian(x, scale @ vectors / np.sqrt(np.maximum(np.abs(values), 0.1)))


def climb(density: LogDensity, mode: Gaussian, gradients: int) -> Ascent:
    """Quasi-Newton steps from ``mode``, along the axes of its scale, for about so many ``gradients`` at most."""
    first, first_gradient = density(mode.centre)

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = density(mode.place(z)) if z.any() else (first, first_gradient)
        if not np.isfinite(logp):
            return 10 + z @ z, 2 * z  # a bowl that leads back
        return first - logp, -gradient @ mode.scale

    options = {"maxfun": max(gradients - 1, 1), "maxcor": 60, "gtol": FLAT, "ftol": 1e-10}
    result = minimize(objective, np.zeros(mode.centre.size), jac=True, method="L-BFGS-B", options=options)
    out_of_steps = result.status == 1
    # Newton's estimate, gᵀ H⁻¹ g / 2
    shortfall = float(result.jac @ result.hess_inv.matvec(result.jac)) / 2 if out_of_steps else 0.0
    return Ascent(Gaussian(mode.place(result.x), mode.scale), first - result.fun, result.nfev, shortfall)


def maximize(density: LogDensity, mode: Gaussian, gradients: int) -> Ascent:
    """Climb, and measure the curvature whenever that is slow, until the density is flat or the ``gradients`` are spent.

    A curvature costs d gradients, so the climbs between two of them grow with d too.
    """
    d = mode.centre.size
    steps = max(FEWEST_STEPS, d // 4)
    used = 0
    for _ in range(MOST_CURVATURES):
        last = gradients - used < steps + d + FEWEST_STEPS
        ascent = climb(density, mode, gradients - used if last else steps)
        used += ascent.gradients
        if last or not ascent.shortfall:
            break
        mode = curvature(density, ascent.mode, 1e-3)
        used += d + 1
        steps = max(FEWEST_STEPS, d // 2)
    return ascent._replace(gradients=used)


def extrapolated(mode: Gaussian, path: Sequence[np.ndarray]) -> np.ndarray:
    """The end of a ``path`` of modes, moved on by the share of its last step but one that its last step repeated.

    Where gaps hide most of the information, the EM algorithm takes many short steps the same way. This is Nesterov's
    momentum for it. It vanishes where the steps shrink quickly, or turn.
    """
    if len(path) < 3:
        return path[-1]
    earlier, last = np.diff(mode.standardized(np.array(path[-3:])), axis=0)
    repeated = earlier @ last / max(earlier @ earlier, last @ last, 1e-12)
    return path[-1] + np.clip(repeated, 0, MOST_MOMENTUM) * (path[-1] - path[-2])

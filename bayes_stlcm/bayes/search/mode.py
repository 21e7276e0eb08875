"""Climbing a density to its mode, and the curvature there."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.series_precision import singular


class LogDensity(Protocol):
    """A function of one unconstrained vector."""

    def __call__(self, x: np.ndarray, /, gradient: bool = True) -> tuple[float, np.ndarray]:
        """The log density, -inf where the model is invalid, and its gradient if asked."""


class Mode(NamedTuple):
    """A Gaussian approximation: x = centre + scale @ z for standard normal z."""

    centre: np.ndarray
    scale: np.ndarray

    @classmethod
    def standard(cls, d: int) -> "Mode":
        """That of d independent standard normals."""
        return cls(np.zeros(d), np.eye(d))


def curvature(density: LogDensity, mode: Mode, step: float) -> Mode:
    """``mode`` with its scale set from differences of the gradient along its present axes."""
    x, scale = mode
    slopes = np.array([g for _, g in in_threads(density, [x, *(x + step * axis for axis in scale.T)])])
    hessian = (slopes[0] - slopes[1:]) @ scale / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # Away from the mode an axis may be flat or curved the wrong way: let it grow, but not without bound.
    return Mode(x, scale @ vectors / np.sqrt(np.maximum(np.abs(values), 0.1)))


def climb(density: LogDensity, mode: Mode, iterations: int, flat: float = 0.02) -> tuple[Mode, float, bool]:
    """Quasi-Newton steps from ``mode``; also the log density reached, and whether it is ``flat`` there."""
    x, scale = mode
    first = density(x)[0]

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, slope = density(x + scale @ z)
        return (first - logp, -slope @ scale) if np.isfinite(logp) else (10 + z @ z, 2 * z)

    options = {"maxiter": iterations, "maxcor": 60, "gtol": flat, "ftol": 1e-10}
    result = minimize(objective, np.zeros(x.size), jac=True, method="L-BFGS-B", options=options)
    return Mode(x + scale @ result.x, scale), first - result.fun, result.nit < iterations


def maximize(density: LogDensity, mode: Mode, known: bool = False) -> tuple[Mode, float]:
    """Alternate curvature and climbing until the density is flat. If the scale is ``known``, try it first."""
    for attempt in range(10):
        mode, logp, flat = climb(density, mode if known and not attempt else curvature(density, mode, 1e-3), 30)
        if flat:
            break
    return mode, logp


def highest(density: LogDensity, starts: Sequence[np.ndarray]) -> Mode:
    """The highest mode reached from ``starts``."""
    if not np.isfinite(density(starts[0])[0]):
        raise singular()
    modes = [Mode(x, np.diag(np.where(np.abs(x) > 20, np.abs(x) / 100, 0.5))) for x in starts]
    return max(in_threads(lambda start: maximize(density, start), modes), key=lambda found: found[1])[0]


def moved(old: Mode, new: Mode) -> float:
    """The distance between two modes, in sds per parameter."""
    return float(np.sqrt(np.mean(np.linalg.solve(new.scale, new.centre - old.centre) ** 2)))

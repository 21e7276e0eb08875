"""A cheap stand-in for a posterior's gradient, learned from the gradients that a sampler has paid for.

It is a Gaussian's gradient plus that of a Gaussian process, fitted to what the Gaussian leaves (Rasmussen 2003,
Bayesian Statistics 7). The process has a Matérn 5/2 covariance, in the directions in which the posterior bends most.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.search.mode import Mode
from bayes_stlcm.solvers.linalg import kernel

FIRMNESS = 5.0  # the points that the earlier Gaussian counts for
DIRECTIONS, ITERATIONS = 80, 50
FOCUS = 0.35  # an axis's inverse range grows as this power of the variance of the gradient that is left along it
NOISE = 5e-3  # of a gradient, over the process's variance
SERIES = tuple(np.float32(1 / factorial(k)) for k in range(5, -1, -1))


class Guide(NamedTuple):
    """The gradient −z + the process's, in the coordinates z of the Gaussian ``frame``.

    Attributes
    ----------
    frame : Mode
    metric : ndarray, shape (k, d)
        Takes z to the process's coordinates.
    points, weights : ndarray of float32, shape (k, n)
        Where the process was fitted, and the weights of its gradients there.
    step : float
        A leapfrog step that is short enough for the steepest direction.
    """

    frame: Mode
    metric: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    step: float

    @classmethod
    def gaussian(cls, frame: Mode) -> "Guide":
        """One that knows of no bends."""
        empty = np.zeros((1, 0), np.float32)
        return cls(frame, np.zeros((1, frame.centre.size)), empty, empty, 0.2)


@kernel
def slope(guide: Guide, z: np.ndarray) -> np.ndarray:
    """The guide's gradient at z."""
    x, (k, n), one = (guide.metric @ z).astype(np.float32), guide.points.shape, np.float32(1)
    a, b, pull = np.zeros(n, np.float32), np.zeros(n, np.float32), np.empty(k)
    for j in range(k):
        points, weights = guide.points[j], guide.weights[j]
        for i in range(n):
            lag = x[j] - points[i]
            a[i] += lag * lag
            b[i] += lag * weights[i]
    for i in range(n):
        r = np.sqrt(a[i])
        e = np.float32(0)
        for coefficient in SERIES:  # exp(r / 4), in a form that the compiler vectorizes
            e = e * (r * np.float32(0.25)) + coefficient
        e = one / (e * e * e * e)
        a[i], b[i] = (one + r) * e, e * b[i]
    for j in range(k):
        points, weights, total = guide.points[j], guide.weights[j], np.float32(0)
        for i in range(n):
            total += a[i] * weights[i] - b[i] * (x[j] - points[i])
        pull[j] = total
    return pull @ guide.metric - z


@kernel
def drift(guide: Guide, z: np.ndarray, momentum: np.ndarray, pull: np.ndarray, time: float) -> np.ndarray:
    """Move z and its ``momentum`` for some ``time`` under the guide. ``pull`` and the result are its gradients."""
    count = int(np.ceil(time / guide.step))
    for _ in range(count):
        momentum += time / count / 2 * pull
        z += time / count * momentum
        pull = slope(guide, z)
        momentum += time / count / 2 * pull
    return pull


def _gaussian(frame: Mode, w: np.ndarray, slopes: np.ndarray) -> Mode:
    """The Gaussian whose gradient is nearest the ``slopes`` at the points ``w`` (n, d); it leans on ``frame``."""
    z, g = np.linalg.solve(frame.scale, (w - w.mean(axis=0)).T).T, slopes @ frame.scale
    spread, axes = np.linalg.eigh(z.T @ z + FIRMNESS * np.eye(z.shape[1]))
    cross = (z @ axes).T @ (g @ axes) - FIRMNESS * np.eye(z.shape[1])
    values, vectors = np.linalg.eigh(-(cross + cross.T) / (spread + spread[:, None]))
    scale = frame.scale @ axes @ vectors / np.sqrt(np.maximum(values, 0.25))
    return Mode(w.mean(axis=0) + scale @ np.clip(slopes.mean(axis=0) @ scale, -0.5, 0.5), scale)


def _weights(x: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Those (n, k) of a process whose gradients at x are nearly the ``wanted``, by conjugate residuals."""
    squares = (x * x).sum(axis=1)
    r = np.sqrt(np.maximum(squares + squares[:, None] - 2 * x @ x.T, 0))
    b = np.exp(-r)
    a = (1 + r) * b + NOISE * np.eye(len(x))
    x, a, b, inverse, residual = (own.astype(np.float32) for own in (x, a, b, np.linalg.inv(a), wanted))

    def times(weights: np.ndarray) -> np.ndarray:
        along = x @ weights.T
        along -= (x * weights).sum(axis=1)
        along *= b
        return a @ weights - along.sum(axis=1)[:, None] * x + along @ x

    weights, direction, image, size = np.zeros_like(x), np.zeros_like(x), np.zeros_like(x), np.inf
    scaled = inverse @ residual
    for _ in range(ITERATIONS):
        own = times(scaled)
        size, last = np.vdot(scaled, own), size
        if not size > 0:
            break
        direction, image = scaled + size / last * direction, own + size / last * image
        change = inverse @ image
        length = size / np.vdot(image, change)
        weights += length * direction
        scaled -= length * change
    return weights


def learn(frame: Mode, w: np.ndarray, slopes: np.ndarray, most: int, rng: np.random.Generator) -> Guide:
    """The guide that the gradients ``slopes`` at the points ``w`` (n, d) give, with the ``most`` points in its process.

    ``frame`` is the last guide's. Points at which a Gaussian errs much are the likelier to be taken.
    """
    frame = _gaussian(frame, w, slopes)
    z = np.linalg.solve(frame.scale, (w - frame.centre).T).T
    left = slopes @ frame.scale + z
    sizes = np.maximum(np.linalg.norm(left, axis=1), 1e-12)
    tamed = np.minimum(sizes, 3 * np.median(sizes))  # a few points on a wall must not decide the directions
    values, vectors = np.linalg.eigh((left.T * (tamed / sizes) ** 2) @ left / len(z))
    values, vectors = np.maximum(values[-DIRECTIONS:], 1e-4 * values[-1] + 1e-12), vectors[:, -DIRECTIONS:]
    lengths = values**FOCUS / np.linalg.norm(values**FOCUS)
    chosen = np.argsort(rng.exponential(size=len(z)) / tamed)[:most]
    x = z[chosen] @ vectors * lengths
    weights = _weights(x, left[chosen] @ vectors / lengths)
    points, weights = (np.ascontiguousarray(own.T, np.float32) for own in (x, weights))
    return Guide(frame, np.ascontiguousarray((vectors * lengths).T), points, weights, 0.3 / np.sqrt(1 + values[-1]))

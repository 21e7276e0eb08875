"""A cheap imitation of a posterior's gradient, learned from the gradients that a sampler has paid for.

It is a standard Gaussian's gradient plus that of a Gaussian process, fitted to what the Gaussian leaves (Rasmussen
2003, Bayesian Statistics 7). The process has a Matérn 5/2 covariance, in the directions in which the posterior bends
most. Its value at x is Σ_i (1 + r_i) exp(−r_i) w_i · (x − x_i), where r_i = |x − x_i|.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from bayes_stlcm.solvers.linalg import kernel

DIRECTIONS = 80
ITERATIONS = 50
FOCUS = 0.35  # an axis's inverse range grows as this power of the variance of the gradient that is left along it
NOISE = 5e-3  # of a gradient, over the process's variance
SERIES = tuple(np.float32(1 / factorial(k)) for k in range(5, -1, -1))


class Guide(NamedTuple):
    """The gradient −z + the process's.

    Attributes
    ----------
    metric : ndarray, shape (k, d)
        Takes z to the process's coordinates.
    points, weights : ndarray of float32, shape (k, n)
        Where the process was fitted, and the weights of its gradients there.
    step : float
        A leapfrog step that is short enough for the steepest direction.
    """

    metric: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    step: float

    @property
    def work(self) -> float:
        """That of one gradient."""
        return 15.0 * self.points.size + 1e5


@kernel
def guide_gradient(guide: Guide, z: np.ndarray) -> np.ndarray:
    """At z. The process gives Σ_i exp(−r_i) [(1 + r_i) w_i − (w_i · (x − x_i)) (x − x_i)]."""
    x = (guide.metric @ z).astype(np.float32)
    k, n = guide.points.shape
    one = np.float32(1)
    squares = np.zeros(n, np.float32)
    along = np.zeros(n, np.float32)
    for j in range(k):
        points = guide.points[j]
        weights = guide.weights[j]
        for i in range(n):
            lag = x[j] - points[i]
            squares[i] += lag * lag
            along[i] += lag * weights[i]
    of_weights = np.empty(n, np.float32)
    of_lags = np.empty(n, np.float32)
    for i in range(n):
        r = np.sqrt(squares[i])
        root = np.float32(0)
        for coefficient in SERIES:  # exp(r / 4), in a form that the compiler vectorizes
            root = root * (r * np.float32(0.25)) + coefficient
        decay = one / (root * root * root * root)
        of_weights[i] = (one + r) * decay
        of_lags[i] = decay * along[i]
    d_x = np.empty(k)
    for j in range(k):
        points = guide.points[j]
        weights = guide.weights[j]
        total = np.float32(0)
        for i in range(n):
            total += of_weights[i] * weights[i] - of_lags[i] * (x[j] - points[i])
        d_x[j] = total
    return d_x @ guide.metric - z


@kernel
def drift(guide: Guide, z: np.ndarray, momentum: np.ndarray, time: float) -> None:
    """Move z and its ``momentum``, in place, for some ``time`` under the guide."""
    count = int(np.ceil(time / guide.step))
    step = time / count
    force = guide_gradient(guide, z)
    for _ in range(count):
        momentum += step / 2 * force
        z += step * momentum
        force = guide_gradient(guide, z)
        momentum += step / 2 * force


def _weights(x: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Those (n, k) of a process whose gradients at x are nearly the ``wanted``, by conjugate residuals.

    The preconditioner is the first of the two terms in ``guide_gradient``.
    """
    squares = (x * x).sum(axis=1)
    r = np.sqrt(np.maximum(squares + squares[:, None] - 2 * x @ x.T, 0))
    first = (1 + r) * np.exp(-r) + NOISE * np.eye(len(x))
    inverse = np.linalg.inv(first).astype(np.float32)
    first = first.astype(np.float32)
    decay = np.exp(-r).astype(np.float32)
    x = x.astype(np.float32)

    def gradients_of(weights: np.ndarray) -> np.ndarray:
        along = x @ weights.T
        along -= (x * weights).sum(axis=1)
        along *= decay
        return first @ weights - along.sum(axis=1)[:, None] * x + along @ x

    weights = np.zeros_like(x)
    direction = np.zeros_like(x)
    image = np.zeros_like(x)  # gradients_of(direction)
    residual = inverse @ wanted.astype(np.float32)
    last_size = np.inf
    for _ in range(ITERATIONS):
        residual_image = gradients_of(residual)
        size = np.vdot(residual, residual_image)
        if not size > 0:
            break
        direction = residual + size / last_size * direction
        image = residual_image + size / last_size * image
        change = inverse @ image
        length = size / np.vdot(image, change)
        weights += length * direction
        residual -= length * change
        last_size = size
    return weights


def learning_work(points: int, d: int) -> float:
    """That of ``learned_guide`` with so many points in its process."""
    return 3.0 * points**3 + ITERATIONS * points**2 * (5.0 * min(d, DIRECTIONS) + 40)


def learned_guide(z: np.ndarray, gradients: np.ndarray, most: int, rng: np.random.Generator) -> Guide:
    """The guide that the ``gradients`` at the points ``z`` (n, d) give, with the ``most`` points in its process.

    Points at which the Gaussian errs much are the likelier to be taken.
    """
    left = gradients + z
    sizes = np.maximum(np.linalg.norm(left, axis=1), 1e-12)
    capped = np.minimum(sizes, 3 * np.median(sizes))  # a few points on a wall must not decide the directions
    variances, axes = np.linalg.eigh((left.T * (capped / sizes) ** 2) @ left / len(z))
    variances = np.maximum(variances[-DIRECTIONS:], 1e-4 * variances[-1] + 1e-12)
    axes = axes[:, -DIRECTIONS:]
    inverse_ranges = variances**FOCUS / np.linalg.norm(variances**FOCUS)
    chosen = np.argsort(rng.exponential(size=len(z)) / capped)[:most]
    x = z[chosen] @ axes * inverse_ranges
    weights = _weights(x, left[chosen] @ axes / inverse_ranges)
    return Guide(
        np.ascontiguousarray((axes * inverse_ranges).T),
        np.ascontiguousarray(x.T, np.float32),
        np.ascontiguousarray(weights.T, np.float32),
        0.3 / np.sqrt(1 + variances[-1]),
    )

"""A Laplace approximation, adapted to the posterior and corrected by importance resampling."""

from collections.abc import Callable

import numpy as np

from bayes_stlcm.bayes.compat import pareto_smoothed
from bayes_stlcm.bayes.density import Density
from bayes_stlcm.bayes.mode import Mode
from bayes_stlcm.parallel import in_threads

DEGREES = 30  # of the proposal's t distribution


def adapted(density: Density, mode: Mode, pairs: int, rng: np.random.Generator, advance: Callable[[], None]) -> Mode:
    """Move and scale the Gaussian so that the gradient and curvature match on average, not at the mode alone.

    That is one step of Gaussian variational inference, and it follows the skew of weakly known parameters.
    """
    centre, scale = mode
    z = rng.standard_normal((pairs, centre.size))
    z = np.vstack([z, -z]) @ np.linalg.inv(np.linalg.cholesky(z.T @ z / pairs)).T
    slopes = []
    for _, slope in in_threads(density, list(centre + z @ scale.T)):
        slopes.append(slope @ scale)
        advance()
    g = np.array(slopes)
    # A few draws in a steep tail must not decide the fit.
    g *= np.minimum(1, 3 * np.median(np.linalg.norm(g, axis=1)) / np.maximum(np.linalg.norm(g, axis=1), 1e-300))[
        :, None
    ]
    hessian = -(g.T @ z + z.T @ g) / (2 * len(z))
    values, vectors = np.linalg.eigh(hessian)
    change = vectors / np.sqrt(np.clip((1 + values) / 2, 0.5, None))
    return Mode(centre + 0.7 * scale @ change @ change.T @ g.mean(axis=0), scale @ change)


def run_laplace(
    density: Density, mode: Mode, *, draws: int, proposals: int, rounds: int, seed: int, advance: Callable[[], None]
) -> tuple[np.ndarray, float, float]:
    """Resampled draws of x, shape (1, draws, d), with the weights' k̂ and effective sample size."""
    rng, d = np.random.default_rng(seed), mode.centre.size
    for _ in range(rounds):
        mode = adapted(density, mode, adaptation_pairs(d), rng, advance)
    z = rng.standard_normal((proposals, d)) / np.sqrt(rng.chisquare(DEGREES, (proposals, 1)) / DEGREES)
    x = mode.centre + z @ mode.scale.T
    log_weights = (DEGREES + d) / 2 * np.log1p((z * z).sum(axis=1) / DEGREES)
    for i, (logp, _) in enumerate(in_threads(lambda point: density(point, False), list(x))):
        log_weights[i] += logp
        advance()
    weights, k = pareto_smoothed(log_weights)
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(draws) + rng.uniform()) / draws * (1 - 1e-12))
    return x[None, rng.permutation(chosen)], k, float(1 / (weights**2).sum())


def adaptation_pairs(d: int) -> int:
    """The antithetic pairs of gradients in one round of adaptation."""
    return 2 * d + 10

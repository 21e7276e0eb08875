"""Draws from the Gaussian at the mode: as they are for a quick fit, or corrected by importance resampling."""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.compat import pareto_smoothed
from bayes_stlcm.bayes.sampling.diagnostics import ESS
from bayes_stlcm.bayes.search.mode import Gaussian, LogDensity
from bayes_stlcm.parallel import in_threads

K_HAT = 0.7  # at most (Vehtari et al. 2024, Journal of Machine Learning Research)
DEGREES = 30  # of the proposal's t distribution
PILOT = 150  # proposals, which show whether the rest can be of use
BATCH = 400
ENOUGH = 0.5  # the effective size for each draw that is asked for
EXCESS = 2.0  # in log density, that a rough draw may have
EXCESS_EACH = 0.1  # and more for each parameter
PASSES = 4  # after which a pair that is still too far out is taken to the mode
STRONGEST = 0.3  # factor of one pass
USABLE = 30  # the effective size below which the Gaussian's own draws give better maps than a few repeated ones


class Weighted(NamedTuple):
    """Proposals z (n, d) with their weights, which sum to 1; the weights' k̂, and their effective sample size."""

    z: np.ndarray
    weights: np.ndarray
    k_hat: float
    ess: float

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """``count`` of the proposals, by systematic resampling, in a random order."""
        levels = (np.arange(count) + rng.uniform()) / count * (1 - 1e-12)
        return self.z[rng.permutation(np.searchsorted(np.cumsum(self.weights), levels))]


def _log_densities(density: LogDensity, z: np.ndarray) -> np.ndarray:
    return np.array([logp for logp, _ in in_threads(lambda point: density(point, False), z)])


def rough_draws(
    density: LogDensity, weakness: np.ndarray, count: int, rng: np.random.Generator, tried: int | None = None
) -> np.ndarray:
    """``count`` draws (count, d) for a ``density`` that is a standard Gaussian's near its mode, 0.

    They come in opposite pairs, so that their middle is the mode. Where the posterior bends, a Gaussian's draw leaves
    it, and the log density falls by more than |z|² / 2. A pair with too large an excess is drawn in until it has none:
    along each axis by the same factor, to the power of the axis's ``weakness`` (d,), which is 0 to 1. If only some
    draws can be ``tried``, the others are drawn in as far as the lower quartile of those was.
    """
    z = rng.standard_normal(((count + 1) // 2, weakness.size))
    top = density(np.zeros(weakness.size), False)[0]
    tolerance = EXCESS + EXCESS_EACH * weakness.size
    pairs = len(z) if tried is None else (tried + 1) // 2
    pending = np.arange(pairs)
    kept = np.ones(len(z))
    for _ in range(PASSES):
        lower = _log_densities(density, np.vstack([z[pending], -z[pending]])).reshape(2, -1).min(axis=0)
        excess = top - lower - (z[pending] ** 2).sum(axis=1) / 2
        pending = pending[excess > tolerance]
        # The excess of a bend grows as |z|⁴, and that of a wall faster.
        factors = np.maximum((tolerance / 2 / excess[excess > tolerance]) ** 0.25, STRONGEST)
        z[pending] *= factors[:, None] ** weakness
        kept[pending] *= factors
    z[pending] *= weakness == 0
    z[pairs:] *= np.quantile(kept[:pairs], 0.25) ** weakness
    # Shuffled, since predictions take every so many draws.
    return rng.permutation(np.vstack([z, -z])[:count])


def matching_gradients(d: int) -> int:
    """Those of one round of ``matched``."""
    return 4 * d + 20


def matched(density: LogDensity, gaussian: Gaussian, rng: np.random.Generator) -> Gaussian:
    """Move and scale the Gaussian so that the gradient and curvature match on average, not at the mode alone.

    That is one damped step of Gaussian variational inference, and it follows the skew of weakly known parameters.
    By Stein's lemma the mean curvature is −E[g zᵀ].
    """
    centre, scale = gaussian
    z = rng.standard_normal((matching_gradients(centre.size) // 2, centre.size))
    z = np.vstack([z, -z]) @ np.linalg.inv(np.linalg.cholesky(z.T @ z / len(z))).T
    g = np.array([gradient for _, gradient in in_threads(density, gaussian.place(z))]) @ scale
    # A few draws in a steep tail must not decide the fit.
    sizes = np.linalg.norm(g, axis=1)
    largest = 3 * np.median(sizes)
    steep = sizes > largest
    g[steep] *= largest / sizes[steep, None]
    values, vectors = np.linalg.eigh(-(g.T @ z + z.T @ g) / (2 * len(z)))
    change = vectors / np.sqrt(np.maximum((1 + values) / 2, 0.5))
    return Gaussian(centre + 0.7 * scale @ change @ change.T @ g.mean(axis=0), scale @ change)


def weighted(density: LogDensity, gaussian: Gaussian, draws: int, most: int, rng: np.random.Generator) -> Weighted:
    """Proposals from a t distribution like ``gaussian``, with Pareto-smoothed importance weights.

    They are added until they suffice for the ``draws``, or number the ``most``, or show that those would be useless.
    """
    d = gaussian.centre.size
    t = rng.standard_normal((most, d)) / np.sqrt(rng.chisquare(DEGREES, (most, 1)) / DEGREES)
    z = gaussian.place(t)
    log_proposal = -(DEGREES + d) / 2 * np.log1p((t * t).sum(axis=1) / DEGREES)
    logp = np.zeros(0)
    for n in [*range(PILOT, most, BATCH), most]:
        logp = np.append(logp, _log_densities(density, z[logp.size : n]))
        weights, k_hat = pareto_smoothed(logp - log_proposal[:n])
        ess = float(1 / (weights**2).sum())
        good = k_hat <= K_HAT - 0.1 and ess >= max(ENOUGH * draws, 1.1 * ESS)
        if good or ess * most / n < USABLE:
            break
    return Weighted(z[:n], weights, k_hat, ess)

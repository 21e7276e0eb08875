"""A Laplace approximation, adapted to the posterior and corrected by importance resampling."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_stlcm.bayes.compat import pareto_smoothed
from bayes_stlcm.bayes.search.mode import LogDensity, Mode
from bayes_stlcm.parallel import in_threads

DEGREES = 30  # of the proposal's t distribution
PILOT, BATCH = 150, 800
ESS, K_HAT = 400, 0.7  # what a sample must reach
ENOUGH = 0.5  # the effective size for each draw that is asked for
WEIGHTED = "Laplace approximation with Pareto-smoothed importance resampling"


def adapted(density: LogDensity, mode: Mode, pairs: int, rng: np.random.Generator, advance: Callable[[], None]) -> Mode:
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
    density: LogDensity,
    mode: Mode,
    *,
    draws: int,
    proposals: int,
    rounds: int,
    seed: int,
    advance: Callable[[], None],
    pilot: bool = False,
    hasty: bool = False,
) -> tuple[np.ndarray, dict[str, Any]]:
    """Draws of x, shape (1, draws, d), and a report: the sampler, the weights' k̂ and the effective sample size.

    With a ``pilot``, the first proposals test the Gaussian, and if it passes, the draws are its own. A ``hasty`` run
    ends as soon as its weights show that all the proposals would not do.
    """
    rng, d = np.random.default_rng(seed), mode.centre.size
    for _ in range(rounds):
        mode = adapted(density, mode, adaptation_pairs(d), rng, advance)
    z = rng.standard_normal((proposals, d)) / np.sqrt(rng.chisquare(DEGREES, (proposals, 1)) / DEGREES)
    x, squares = mode.centre + z @ mode.scale.T, (z * z).sum(axis=1)
    log_proposal = -(DEGREES + d) / 2 * np.log1p(squares / DEGREES)

    def evaluate(points: np.ndarray) -> list[float]:
        found = []
        for value, _ in in_threads(lambda point: density(point, False), list(points)):
            found.append(value)
            advance()
        return found

    n = min(proposals, max(PILOT, 5 * d)) if pilot else 0
    logp = np.array(evaluate(x[:n]))
    if 0 < n < proposals and np.isfinite(logp).all():
        errors, k = logp + squares[:n] / 2, pareto_smoothed(logp - log_proposal[:n])[1]
        if errors.var() <= tolerance(d) and k <= K_HAT:
            # To first order, the errors' slope in z is the distance from the mode to the mean.
            shift = np.linalg.lstsq(z[:n] - z[:n].mean(axis=0), errors - errors.mean(), rcond=None)[0]
            own = mode.centre + (shift + rng.standard_normal((draws, d))) @ mode.scale.T
            name = f"Laplace approximation, unweighted (its log density is off by {errors.std():.2f} rms at {n} points)"
            return own[None], {"sampler": name, "k_hat": k, "ess": float(draws)}

    # In batches, until the weights are good with some margin.
    for n in [*[PILOT] * hasty, *range(BATCH, proposals, BATCH // 2), proposals]:
        logp = np.append(logp, evaluate(x[logp.size : n]))
        weights, k = pareto_smoothed(logp - log_proposal[: logp.size])
        ess = float(1 / (weights**2).sum())
        if (k <= K_HAT - 0.1 and ess >= max(ENOUGH * draws, 1.1 * ESS)) or (hasty and ess * proposals < ESS * n):
            break
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(draws) + rng.uniform()) / draws * (1 - 1e-12))
    return x[None, rng.permutation(chosen)], {"sampler": WEIGHTED, "k_hat": k, "ess": ess}


def tolerance(d: int) -> float:
    """The variance of the log density's error up to which a Gaussian in d dimensions needs no weights.

    To first order that variance bounds the summed squared errors of the d (d + 3) / 2 standardized first and second
    moments, each of which a weighted sample would miss by 1 / ESS. The cap keeps the first order valid.
    """
    return min(d * (d + 3) / 2 / ESS, 0.25)


def adaptation_pairs(d: int) -> int:
    """The antithetic pairs of gradients in one round of adaptation."""
    return 2 * d + 10

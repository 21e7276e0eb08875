"""The one correction that all engines and families share: their discrepancy from a referee, learned at a few draws."""

from collections.abc import Callable

import numpy as np

from bayes_stlcm.bayes.exact.discrepancy import FLATTEST, Discrepancy
from bayes_stlcm.bayes.exact.gradient import ExactGradient
from bayes_stlcm.bayes.exact.shifts import SHIFT
from bayes_stlcm.bayes.search.mode import Gaussian
from bayes_stlcm.bayes.search.posterior import Posterior

ROUNDS = 4  # at most
WORK_SHARE = 0.15  # of the fit's work, after which no round begins
FIRST = 12  # gradients of the first round at most, which is all that a good engine needs


def correct(
    posterior: Posterior, exact: ExactGradient, draw: Callable[[int], np.ndarray], rng: np.random.Generator
) -> None:
    """Add to the density of ``posterior`` its discrepancy from the ``exact`` one.

    ``draw(round)`` gives draws (N, d) of the density as it stands. A correction that moves the posterior far is
    measured again where it has led.
    """
    density = posterior.density
    count = exact.affordable(posterior.effort.limit)
    points = np.zeros((0, posterior.size))
    gradients = np.zeros((0, posterior.size))
    seen = []
    most = posterior.effort.spent + WORK_SHARE * posterior.effort.limit
    for turn in range(ROUNDS):
        seen.append(draw(turn))
        x, lacking = exact.differences(seen[-1], count if turn else min(count, FIRST), rng)
        before = _gradients(density.discrepancy, x)
        points = np.vstack([points, x])
        gradients = np.vstack([gradients, lacking + before])
        frame = _frame_of(np.vstack(seen), posterior.locate())
        density.discrepancy = Discrepancy.fitted(*frame, points, gradients)

        covariance = frame.scale @ frame.scale.T
        moves = (_gradients(density.discrepancy, x) - before) @ covariance / np.sqrt(np.diag(covariance))
        if np.sqrt(np.mean(moves**2, axis=0)).max() < SHIFT or posterior.effort.spent > most:
            return


def _gradients(discrepancy: Discrepancy | None, x: np.ndarray) -> np.ndarray:
    return np.zeros_like(x) if discrepancy is None else np.array([discrepancy(point)[1] for point in x])


def _frame_of(draws: np.ndarray, mode: Gaussian) -> Gaussian:
    """The Gaussian of the ``draws`` (N, d), with that at the ``mode`` counting for 2 d of them."""
    count, d = draws.shape
    z = mode.standardized(draws)
    z -= z.mean(axis=0)
    covariance = (z.T @ z + 2 * d * np.eye(d)) / (count + 2 * d)
    return Gaussian(draws.mean(axis=0), mode.scale @ np.linalg.cholesky(covariance))


def corrected_mode(posterior: Posterior) -> Gaussian:
    """The Gaussian at the mode, times the exponential of the discrepancy's quadratic."""
    mode = posterior.locate()
    discrepancy = posterior.density.discrepancy
    if discrepancy is None:
        return mode
    centre, whitener, slope, curvature = discrepancy
    axes = whitener @ mode.scale
    values, vectors = np.linalg.eigh(axes.T @ curvature @ axes)
    root = vectors / np.sqrt(1 + np.maximum(values, FLATTEST))
    gradient = (slope - curvature @ whitener @ (mode.centre - centre)) @ axes
    return Gaussian(mode.place(root @ root.T @ gradient), mode.scale @ root)

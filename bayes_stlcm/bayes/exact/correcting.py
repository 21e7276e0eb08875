"""The one correction that all engines and families share: their discrepancy from a referee, learned at a few draws."""

from collections.abc import Callable

import numpy as np

from bayes_stlcm.bayes.exact.discrepancy import FLATTEST, Discrepancy, Natural, Quadratic
from bayes_stlcm.bayes.exact.gradient import ExactGradient
from bayes_stlcm.bayes.exact.shifts import SHIFT
from bayes_stlcm.bayes.sampling.coordinates import term_basis
from bayes_stlcm.bayes.search.mode import Gaussian
from bayes_stlcm.bayes.search.posterior import Posterior

ROUNDS = 4  # at most
WORK_SHARE = 0.15  # of the fit's work, after which no round begins
STRONG = 1.0  # a partial correlation's inverse tanh, beyond which its tail towards ±1 is flat
REACH = 5.0  # sds, beyond which draws here say too little of the posterior there
FIRST = 12  # gradients of the first round at most, which is all that a good engine needs


def correct(
    posterior: Posterior, exact: ExactGradient, draw: Callable[[int], np.ndarray], rng: np.random.Generator
) -> None:
    """Add to the density of ``posterior`` its discrepancy from the ``exact`` one.

    ``draw(round)`` gives draws (N, d) of the density as it stands. A correction that moves the posterior far is
    measured again where it has led. One that is out of reach is not made, and is left for the fit's check to report.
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
        fitted = _fitted(posterior, np.vstack(seen), points, gradients)
        if np.abs(fitted.quadratic.slope).max() > REACH:
            return
        density.discrepancy = fitted

        frame = _frame_of(np.vstack(seen), posterior.locate().scale)
        covariance = frame.scale @ frame.scale.T
        moves = (_gradients(density.discrepancy, x) - before) @ covariance / np.sqrt(np.diag(covariance))
        if np.sqrt(np.mean(moves**2, axis=0)).max() < SHIFT or posterior.effort.spent > most:
            return


def _gradients(discrepancy: Discrepancy | None, x: np.ndarray) -> np.ndarray:
    return np.zeros_like(x) if discrepancy is None else np.array([discrepancy(point)[1] for point in x])


def _fitted(posterior: Posterior, draws: np.ndarray, points: np.ndarray, gradients: np.ndarray) -> Discrepancy:
    """That with these ``gradients`` (n, d) at the ``points`` (n, d), for a posterior with these ``draws`` (N, d)."""
    middle = draws.mean(axis=0)
    natural = _natural(posterior, middle)
    mode_scale = natural(middle)[1][:, None] * natural.basis @ posterior.locate().scale
    v, slopes = natural(points)
    d_v = np.linalg.solve(natural.basis.T, gradients.T).T / slopes
    return Discrepancy(natural, Quadratic.fitted(*_frame_of(natural(draws)[0], mode_scale), v, d_v))


def _natural(posterior: Posterior, middle: np.ndarray) -> Natural:
    """For the sizes of the terms, and for strong correlations, with their knees at the ``middle``."""
    places = posterior.density.places
    basis = term_basis(posterior.size, posterior.blueprint.roles.terms, places)
    side = np.any(basis != np.eye(posterior.size), axis=1).astype(float)
    for name, place in places.items():
        if name.rpartition("::")[2].startswith("partial_"):
            basis[place, place] = 0.5  # from the logit of (r + 1) / 2 to r's inverse tanh
            side[place] = -np.sign(middle[place]) * (np.abs(middle[place]) / 2 > STRONG)
    return Natural(basis, basis @ middle, side)


def _frame_of(draws: np.ndarray, scale: np.ndarray) -> Gaussian:
    """The Gaussian of the ``draws`` (N, d), with the ``scale`` at the mode counting for 2 d of them."""
    count, d = draws.shape
    centre = draws.mean(axis=0)
    z = Gaussian(centre, scale).standardized(draws)
    covariance = (z.T @ z + 2 * d * np.eye(d)) / (count + 2 * d)
    return Gaussian(centre, scale @ np.linalg.cholesky(covariance))


def corrected_mode(posterior: Posterior) -> Gaussian:
    """The Gaussian at the mode, after a Newton step for the discrepancy."""
    mode = posterior.locate()
    discrepancy = posterior.density.discrepancy
    if discrepancy is None:
        return mode
    middle = np.linalg.solve(discrepancy.natural.basis, discrepancy.natural.knee)  # of the draws that it was fitted at
    curvature = discrepancy.curvature_at(middle)
    values, vectors = np.linalg.eigh(mode.scale.T @ curvature @ mode.scale)
    root = vectors / np.sqrt(1 + np.maximum(values, FLATTEST))
    gradient = (discrepancy(middle)[1] - curvature @ (mode.centre - middle)) @ mode.scale
    return Gaussian(mode.place(root @ root.T @ gradient), mode.scale @ root)

"""How far a model's correlation reaches in space and in time. It sets which values count as neighbours."""

from collections.abc import Sequence

import numpy as np

from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.structure import BellMixture

FRACTIONS = np.geomspace(1e-7, 1, 141)  # of the longest lag
TURNS = np.pi * np.arange(4)[:, None] / 4


def metric(terms: Sequence[Term], places: np.ndarray) -> np.ndarray:
    """``places`` (n, 2 + k) with their attributes in units of distance, so that near ones are those most correlated.

    Each attribute counts as in the mean of the structures that take it, weighted by their shares of the variance.
    """
    sills = np.maximum(np.diag(np.sum([term.B for term in terms], axis=0)), 1e-300)
    weights, stretches = [], []
    for term in terms:
        for s in term.space.structures:
            if isinstance(s, BellMixture) and s.attribute_count:
                # Neighbours matter for a structure as far as it changes between them, which goes as 1 / range.
                weights.append(np.mean(np.diag(term.B) / sills) * s.sill / term.space.sill / s.range + 1e-300)
                stretches.append(s.range / np.array(s.attribute_ranges))
    if not weights:
        return places[:, :2]
    return places * np.concatenate([[1, 1], np.average(stretches, axis=0, weights=weights)])


def decay_lags(terms: Sequence[Term], extent: float, span: float, otherwise: np.ndarray) -> np.ndarray:
    """The distance and the time lag over which the terms that decay along both axes fall by a factor e.

    Nuggets are left aside. A model without such terms gives ``otherwise``.
    """
    if not terms:
        return otherwise
    h, u = extent * FRACTIONS, span * FRACTIONS
    sills = np.maximum(np.diag(np.sum([term.B for term in terms], axis=0)), 1e-300)
    curves = np.zeros((2, FRACTIONS.size))
    for B, space, time in terms:
        if not any(s.flat or s.by_depth_alone for s in space.structures + time.structures):
            in_space = space.correlation(h * np.cos(TURNS), h * np.sin(TURNS)).mean(axis=0)
            curves += np.mean(np.diag(B) / sills) * np.stack([in_space, time.correlation(u)])
    if not curves[:, 0].min() > 1e-6:
        return otherwise
    curves /= curves[:, :1]
    halved = np.array([np.argmax(curve < 0.5) or -1 for curve in curves])
    return np.array([h[halved[0]], u[halved[1]]]) / -np.log(np.clip(curves[np.arange(2), halved], 0.01, 0.99))

"""A few draws that stand for a whole posterior in the spread of the cokriging means.

The means are nearly linear in the covariances and the trend. So draws whose covariances and trends have the
posterior's mean and covariance give the parameters' share of the variance much better than as many random ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.data.observations import Data
from bayes_stlcm.solvers.likelihood import Lags
from bayes_stlcm.solvers.problem import Ensemble, Member

CANDIDATES = 200  # draws
MOST_STRETCH = 1.3  # more would blow up what is not linear in the scores
SPACE_LAGS, TIME_LAGS = 8, 5


class Representatives(NamedTuple):
    """r ``members``, and the ``mixing`` (r, r) to apply to whatever they predict, which brings the moments closer."""

    members: list[Member]
    mixing: np.ndarray

    def mixed(self, results: np.ndarray) -> np.ndarray:
        """``results`` (r, ...), one for each member, with the mixing applied."""
        return np.tensordot(self.mixing, results, 1)


def representatives(ensemble: Ensemble, layout: Data, reach: Reach, count: int) -> Representatives:
    """At most ``count`` members of a posterior, for cokriging from ``layout``."""
    if ensemble.size <= 1.5 * count:
        return Representatives(ensemble.members(ensemble.size), np.eye(ensemble.size))
    candidates = ensemble.members(min(CANDIDATES, ensemble.size))
    lags = _telling_lags(layout)
    features = np.array([_features(member, lags, reach) for member in candidates])
    # Normal scores of the ranks, since a few far draws would otherwise take all directions for themselves.
    varies = np.ptp(features, axis=0) > 1e-9 * np.abs(features).max(axis=0)
    normal = ndtri(rankdata(features[:, varies], axis=0) / (len(candidates) + 1))
    vectors, sizes, _ = np.linalg.svd(normal - normal.mean(axis=0), full_matrices=False)
    scores = np.sqrt(len(candidates)) * vectors[:, sizes > 1e-6 * sizes.max(initial=0)][:, : 2 * count // 3]

    chosen = _herded(scores, count)
    # Along each axis of the chosen scores, the results are stretched towards the posterior's variance of 1.
    axes, lengths, _ = np.linalg.svd(scores[chosen] - scores[chosen].mean(axis=0), full_matrices=False)
    stretch = 1 / np.clip(lengths / np.sqrt(count), 1 / MOST_STRETCH, MOST_STRETCH)
    return Representatives([candidates[i] for i in chosen], np.eye(count) + axes * (stretch - 1) @ axes.T)


def _telling_lags(layout: Data) -> Lags:
    """Lags from none to the longest: in space, between the most central station and some others."""
    centre = np.argmin(np.hypot(*(layout.xy - layout.xy.mean(axis=0)).T))
    by_distance = np.argsort(np.hypot(*(layout.xy - layout.xy[centre]).T), kind="stable")
    ranks = np.unique(np.geomspace(1, by_distance.size, SPACE_LAGS).astype(int)) - 1
    steps = np.unique(np.geomspace(1, 1 + layout.span / layout.step, TIME_LAGS + 2).astype(int)) - 1
    return Lags.of(layout.places[by_distance[ranks]] - layout.places[centre], layout.step * steps)


def _features(member: Member, lags: Lags, reach: Reach) -> np.ndarray:
    """The trend, the warps, and the part of the covariance that dies away between successive lags."""
    tables = lags.tables(member.model.terms(reach), np.zeros(0))
    first, second = np.triu_indices(tables.B.shape[1])
    in_space = np.diff(tables.space, append=0)
    in_time = np.diff(tables.time, append=0)
    parts = np.einsum("ih,iu,ia->hua", in_space, in_time, tables.B[:, first, second])
    return np.concatenate([part for part in (parts, member.coefficients, member.powers) if part is not None], axis=None)


def _herded(scores: np.ndarray, count: int) -> np.ndarray:
    """``count`` rows of ``scores`` with nearly the first two moments of all (Chen, Welling and Smola 2010, UAI)."""
    kernel = (1 + scores @ scores.T) ** 2
    target = kernel.mean(axis=1)
    chosen = (np.arange(count) * len(scores)) // count
    for slot in np.tile(np.arange(count), 4):
        others = np.delete(chosen, slot)
        distance = np.diag(kernel) + 2 * kernel[others].sum(axis=0) - 2 * count * target
        distance[others] = np.inf
        chosen[slot] = np.argmin(distance)
    return chosen

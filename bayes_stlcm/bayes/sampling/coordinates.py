"""Coordinates y in which a posterior is nearer to a Gaussian than in the model's own, x.

Three changes lead from y to x:

1. **Skew.** The data may allow a term of the covariance to be absent, but not to be large. The logarithm of its size
   then has the prior's long tail on one side, and a wall on the other. Each such coordinate is u = skew(y).
2. **Terms.** Those sizes are not the model's variables, but sums of them: v = U⁻¹ u.
3. **Spread.** The mean's coefficients are measured in their sd given the other parameters; see ``search.spread``.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.model.op import TermSizes
from bayes_stlcm.bayes.search.mode import Gaussian
from bayes_stlcm.bayes.search.spread import Spread

WEAK = 0.15  # the sd of a logarithm or a logit, beyond which its posterior may be skewed
KNEES = np.linspace(-1.2, 1.2, 7)  # that are tried, in sds from the mean
WIDTHS = (0.25, 0.5, 1.0)  # in sds
SKEWS = np.linspace(-1.2, 1.2, 12)
SKEW_PENALTY = 8.0  # in log likelihood, times the square of a skew
MOST_SKEW_DRAWS = 800
FIRMNESS = 10.0  # the points that an earlier frame counts for


class Skew(NamedTuple):
    """u = knee + width · sinh(asinh((y − knee) / width) − skew), for each of d coordinates.

    That is Jones and Pewsey's (2009, Biometrika) change: its slope is exp(skew) far below the knee, and exp(−skew) far
    above. With t = (y − knee) / width it is knee + width · (t cosh(skew) − √(1 + t²) sinh(skew)).
    """

    knee: np.ndarray
    width: np.ndarray
    skew: np.ndarray

    @classmethod
    def none(cls, d: int) -> "Skew":
        """u = y."""
        return cls(np.zeros(d), np.ones(d), np.zeros(d))

    @classmethod
    def fitted(cls, u: np.ndarray) -> "Skew":
        """That under which each weakly known column of the draws ``u`` (n, d) is most likely to be Gaussian."""
        u = u[:: 1 + len(u) // MOST_SKEW_DRAWS]
        found = cls.none(u.shape[1])
        weak = np.flatnonzero(u.std(axis=0) > WEAK)
        mean = u[:, weak].mean(axis=0)
        sd = u[:, weak].std(axis=0)
        best = np.ones(weak.size)  # the gain over no skew that one must have
        for knee, width in product(KNEES, WIDTHS):
            t = ((u[:, weak] - mean) / sd - knee) / width
            root = np.sqrt(1 + t * t)
            for skew in SKEWS:
                y = width * (t * np.cosh(skew) + root * np.sinh(skew))
                log_slopes = np.log(np.cosh(skew) + t / root * np.sinh(skew))
                gain = log_slopes.sum(axis=0) - len(u) * np.log(y.std(axis=0)) - SKEW_PENALTY * skew**2
                better = gain > best
                best[better] = gain[better]
                found.knee[weak[better]] = (mean + knee * sd)[better]
                found.width[weak[better]] = width * sd[better]
                found.skew[weak[better]] = skew
        return found

    def inverse(self, u: np.ndarray) -> np.ndarray:
        """y."""
        return self.knee + self.width * np.sinh(np.arcsinh((u - self.knee) / self.width) + self.skew)

    def forward(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """u, and its first and second derivatives."""
        t = (y - self.knee) / self.width
        root = np.sqrt(1 + t * t)
        cosh = np.cosh(self.skew)
        sinh = np.sinh(self.skew)
        u = self.knee + self.width * (t * cosh - root * sinh)
        return u, cosh - t / root * sinh, -sinh / (self.width * root**3)


def term_basis(d: int, terms: Sequence[TermSizes], places: Mapping[str, np.ndarray]) -> np.ndarray:
    """U (d, d), which takes each basic's contrasts and log sds to the log sds of its terms.

    Those are of each variable in the first term, and of the average variable in each further term.
    """
    basis = np.eye(d)
    for term in terms:
        if term.contrasts not in places or term.sds not in places:  # as under pm.do
            continue
        contrasts = places[term.contrasts]
        sds = places[term.sds]
        basis[np.ix_(sds, contrasts)] = term.log_weights[0] / 2
        basis[np.ix_(contrasts, contrasts)] = term.log_weights[1:] / 2
        basis[np.ix_(contrasts, sds)] = 1 / sds.size
    return basis


class Placed(NamedTuple):
    """A point ``x`` with the logarithm of |dx / dy|, up to a constant; and what its gradient needs."""

    x: np.ndarray
    log_volume: np.ndarray
    skew_slope: np.ndarray
    skew_bend: np.ndarray
    sds: np.ndarray
    deviations: np.ndarray


@dataclass(frozen=True)
class Coordinates:
    """The change from y to x. Its methods take one point (d,) or many (n, d).

    The coefficients are scaled about the ``origin``, a point x near which their ``spread`` was measured.
    """

    skew: Skew
    basis: np.ndarray
    spread: Spread
    origin: np.ndarray

    @cached_property
    def _inverse_basis(self) -> np.ndarray:
        return np.linalg.inv(self.basis)

    @cached_property
    def _inverse_axes(self) -> np.ndarray:
        return np.linalg.inv(self.spread.axes)

    def place(self, y: np.ndarray) -> Placed:
        """The point x at y."""
        places, axes, growth = self.spread
        u, slope, bend = self.skew.forward(y)
        x = u @ self._inverse_basis.T
        change = x - self.origin
        log_sds = change @ growth.T
        sds = np.exp(np.minimum(log_sds, 300))
        deviations = sds * (change[..., places] @ self._inverse_axes.T)
        x[..., places] = self.origin[places] + deviations @ axes.T
        return Placed(x, np.log(slope).sum(axis=-1) + log_sds.sum(axis=-1), slope, bend, sds, deviations)

    def gradient(self, placed: Placed, d_x: np.ndarray) -> np.ndarray:
        """The gradient in y of the log density plus the log volume, from that of the log density in x."""
        places, axes, growth = self.spread
        d_deviations = d_x[..., places] @ axes
        d_v = d_x + (d_deviations * placed.deviations + 1) @ growth
        d_v[..., places] = (d_deviations * placed.sds) @ self._inverse_axes
        return d_v @ self._inverse_basis * placed.skew_slope + placed.skew_bend / placed.skew_slope

    def unskewed(self, x: np.ndarray) -> np.ndarray:
        """u at x."""
        places, axes, growth = self.spread
        change = x - self.origin
        standard = change[..., places] @ self._inverse_axes.T / np.exp(change @ growth.T)
        v = x.copy()
        v[..., places] = self.origin[places] + standard @ axes.T
        return v @ self.basis.T

    def inverse(self, x: np.ndarray) -> np.ndarray:
        """y at x."""
        return self.skew.inverse(self.unskewed(x))

    def with_skew_of(self, draws: np.ndarray) -> "Coordinates":
        """The same with the skew that the ``draws`` of x (n, d) show."""
        return replace(self, skew=Skew.fitted(self.unskewed(draws)))

    def frame_at(self, mode: Gaussian) -> Gaussian:
        """The Gaussian in y that is ``mode``, to first order, where there is no skew."""
        return Gaussian(self.inverse(mode.centre), self.basis @ mode.scale)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


def rounded(frame: Gaussian, y: np.ndarray, gradients: np.ndarray) -> Gaussian:
    """The Gaussian in whose standard units the points ``y`` (n, d) and their ``gradients`` have the same covariance.

    For a Gaussian posterior that is exact, even from few points; nutpie adapts by the same rule. With the scatters
    A of the points and G of the gradients, its covariance is G^(−1/2) (G^(1/2) A G^(1/2))^(1/2) G^(−1/2). Where the
    points say nothing, it stays as ``frame``.
    """
    centre = y.mean(axis=0)
    z = Gaussian(centre, frame.scale).standardized(y)
    g = (gradients - gradients.mean(axis=0)) @ frame.scale
    earlier = FIRMNESS * np.eye(centre.size)
    root = _power(g.T @ g + earlier, 0.5)
    change = np.linalg.solve(root, _power(root @ (z.T @ z + earlier) @ root, 0.25))
    # Along these axes the points are uncorrelated, so that a sampler can adapt each on its own.
    white = np.linalg.solve(change, z.T)
    return Gaussian(centre, frame.scale @ change @ np.linalg.eigh(white @ white.T)[1])

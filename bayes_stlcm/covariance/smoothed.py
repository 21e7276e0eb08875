"""The structure of the default basics in space: an exponential whose smoothness can be fitted."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import kve

from bayes_stlcm.covariance.arrays import Value, math
from bayes_stlcm.covariance.kernel import Law, Setting, parameter
from bayes_stlcm.covariance.structure import BellMixture

# At the prior's median the tip is this share of the stations' spacing, so that they see an exponential.
SMOOTHING_SHARE, SMOOTHING_SIGMA = 0.03, 1.5
RADII = 2000  # the table of the spectrum
FLATTENING = 0.25  # waves are drawn from this power of the spectrum


def smoothing_prior(setting: Setting) -> Law:
    """The tip is narrower than the data can show, unless they ask for more."""
    resolution = setting.spacing if setting.axis == "space" else setting.value / SMOOTHING_SHARE
    return Law("LogNormal", (np.log(SMOOTHING_SHARE * resolution), SMOOTHING_SIGMA))


@dataclass(frozen=True)
class Smoothed(BellMixture):
    """ρ = exp(−3 (√(r² + e²) − e) / (√(1 + e²) − e)) with e = smoothing / range: an exponential with a round tip.

    The range is the effective one. This is the characteristic function of a normal inverse Gaussian distribution.

    Attributes
    ----------
    smoothing : float
        The distance below which the field is smooth, in the units of the range. Near 0 it gives the exponential,
        and far above the range the Gaussian.
    """

    smoothing: Value = parameter(above=0, prior=smoothing_prior)
    kind = "smoothed"

    @property
    def _tip(self) -> Value:
        return self.smoothing / self.range

    @property
    def _rate(self) -> Value:
        """3 / (√(1 + e²) − e)."""
        return 3 * (math.sqrt(1 + self._tip**2) + self._tip)

    def shape(self, r: Value) -> Value:
        return self._of_square(r * r)

    def correlation(self, dx: Value, dy: Value = 0.0) -> Value:
        return self._of_square(self._squared_distance(dx, dy) * self.range**-2.0)

    def _of_square(self, squared: Value) -> Value:
        tip = self._tip
        return math.exp(self._rate * (tip - math.sqrt(squared + tip * tip)))

    def spreads(self, rng: np.random.Generator, n: int) -> np.ndarray:
        # Their squares are inverse Gaussian, with the mean rate / e and the shape rate². NumPy's ``wald`` loses all
        # its digits for a narrow tip, so the quadratic's smaller root is taken as the inverse of the larger.
        half = rng.chisquare(1, n) / (2 * self._rate * self._tip)
        root = 1 + half + np.sqrt(half * (half + 2))
        return np.sqrt(self._rate / self._tip * np.where(rng.uniform(size=n) * (1 + root) < 1, root, 1 / root))

    def weighted_frequencies(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Short waves are drawn more often than they occur, and with less amplitude.

        What data leave unknown of a smooth field lies in frequencies so rare that some hundred waves would hold none.
        In d dimensions log |w| has a density ∝ |w|^d K_ν(e q) / q^ν, with q² = rate² + |w|² and ν = (d + 1) / 2.
        """
        d = 2 + self.attribute_count
        order = (d + 1) / 2
        typical = self._rate / np.sqrt(1 + self._rate * self._tip)
        radii = np.geomspace(1e-3 * typical, 40 * (typical + 1 / self._tip), RADII)
        q = np.hypot(self._rate, radii)
        log_density = d * np.log(radii) + np.log(kve(order, self._tip * q)) - self._tip * q - order * np.log(q)
        wanted = np.exp(log_density - log_density.max())
        offered = wanted**FLATTENING
        strata = (rng.permutation(n) + rng.uniform(size=n)) / n
        chosen = np.searchsorted(np.cumsum(offered), strata * offered.sum()).clip(max=RADII - 1)
        directions = rng.standard_normal((d, n))
        frequencies = self._per_lag(radii[chosen] * directions / np.linalg.norm(directions, axis=0))
        return frequencies, np.sqrt(wanted[chosen] / offered[chosen] * offered.sum() / wanted.sum())

    def stretched(self, factor: float) -> "Smoothed":
        return replace(self, range=self.range * factor, smoothing=self.smoothing * factor)

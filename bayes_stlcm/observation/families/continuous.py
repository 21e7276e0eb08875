"""Amounts: a warp of the field, with bounds, detection limits, known errors and heavy-tailed noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, softmax

from bayes_stlcm.observation.families.base import Family, Latent, Results, Tilt
from bayes_stlcm.observation.mixture import LEAST_SD, Mixture
from bayes_stlcm.observation.tails import Tail
from bayes_stlcm.observation.warps import REACH

NODES, WEIGHTS = np.polynomial.legendre.leggauss(24)  # for the CRPS


def normal_hazard(u: np.ndarray) -> np.ndarray:
    """φ(u) / Φ(u)."""
    return np.exp(-u * u / 2 - log_ndtr(u)) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Continuous(Family):
    """y = warp⁻¹(z + noise), held between its bounds. The ``column`` holds known standard errors."""

    name = "continuous"
    domain = "a number"
    gaussian = True
    without_column = "without any known error"

    def words(self) -> list[str]:
        warp, words = self.warp, []
        if warp.learned is not None:
            skewed = "skewed, " if abs(warp.learned - 1) > 0.15 else ""
            words.append(f"{skewed}modelled to the {warp}")
        for side, end in (("below", warp.lower), ("above", warp.upper)):
            if np.isfinite(end):
                words.append(f"never {side} {end:g}")
        if warp.resolution:
            words.append(f"rounded to {warp.resolution:g}")
        if self.tail:
            words.append(f"noise with a heavy tail, wild in {sum(self.tail.chances):.1%} of the values")
        if self.column:
            words.append(f"known errors in {self.column}")
        return words

    def working(self, results: Results) -> np.ndarray:
        return self.warp.forward(results.y)

    def stated_variance(self, results: Results) -> np.ndarray:
        # Half the width of y ± error on the working scale, or the upper half where the lower leaves the domain.
        error = np.nan_to_num(results.column)
        centre = self.working(results)
        upper = self.warp.forward(results.y + error) - centre
        lower = centre - self.warp.forward(results.y - error)
        return np.where(results.y - 2 * error > self.warp.least, (upper + lower) / 2, upper) ** 2

    def stated_variance_near(self, z: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """``stated_variance`` of results with these known ``errors`` (n,) that are expected near ``z`` (n,)."""
        return self.stated_variance(Results(self.warp.measure(z), np.zeros(z.size), errors))

    def tilt(self, results: Results, mean: np.ndarray, variance: np.ndarray) -> Tilt:
        """With a tail in units of each ``variance``, so that a wild spell's errors are not taken for wild values."""
        shift, narrowing, widening = self._over_rungs(results, mean, variance, variance)
        # Between an ordinary and a wild error a result widens the prediction, which no Gaussian value can.
        return Tilt(shift, np.maximum(narrowing - widening, narrowing / 2))

    def exact_tilt(self, results: Results, mean: np.ndarray, variance: np.ndarray) -> Tilt:
        shift, narrowing, widening = self._over_rungs(results, mean, variance, self.tail.unit)
        return Tilt(shift, narrowing - widening)

    def _over_rungs(
        self, results: Results, mean: np.ndarray, variance: np.ndarray, unit: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Under each rung k of the tail a result has the probability Z_k(mean), and log Z_k a slope and a curvature.

        Over the rungs, weighed by π_k Z_k, the shift is variance · E[slope], the narrowing is
        variance · E[curvature], and the widening is variance · Var[slope].
        """
        chances, rungs = self.tail.ladder()
        sd = np.sqrt(variance + unit * rungs[:, None])
        distance = (self.working(results) - mean) / sd
        log_z = -(distance**2) / 2 - np.log(sd)
        slope = distance / sd
        curvature = 1 / sd**2

        limited = results.side != 0
        side = results.side[limited]
        inside = np.clip(-side * distance[:, limited], -30, 8)  # how far inside its interval the mean lies
        hazard = normal_hazard(inside)
        log_z[:, limited] = log_ndtr(inside)
        slope[:, limited] = side * hazard / sd[:, limited]
        curvature[:, limited] *= hazard * (inside + hazard)

        weights = softmax(np.log(chances[:, None]) + log_z, axis=0)
        mean_slope = np.sum(weights * slope, axis=0)
        mean_curvature = np.sum(weights * curvature, axis=0)
        slope_variance = np.sum(weights * (slope - mean_slope) ** 2, axis=0)
        return variance * mean_slope, variance * mean_curvature, variance * slope_variance

    def noiseless(self, white: float) -> Self:
        return replace(self, warp=replace(self.warp, resolution=0.0), tail=Tail(), column=None)

    def measure(self, z: np.ndarray, column: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.warp.reported(self.warp.measure(z[0]))

    def moments(self, latent: Latent) -> tuple[np.ndarray, np.ndarray]:
        field = latent.field
        means, sds = field.warps.moments(field.location, field.spread)
        mean = field.average(means)
        sd = np.sqrt(field.average(sds**2 + (means - mean) ** 2))
        return np.clip(mean, self.warp.lower, self.warp.upper), sd

    def quantile(self, latent: Latent, probability: float) -> np.ndarray:
        return self.warp.measure(_working_quantile(latent.field, probability))

    def interval(self, latent: Latent, level: float, median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = super().interval(latent, level, median)
        return np.minimum(self.warp.reported(lower), median), np.maximum(self.warp.reported(upper), median)

    def exceedance(self, latent: Latent, y: np.ndarray | float) -> np.ndarray:
        field = latent.field
        above = field.location - field.warps.threshold(self._rounded_above(np.asarray(y, dtype=float)))
        return field.average(np.where(field.spread > 0, ndtr(above / np.maximum(field.spread, LEAST_SD)), above > 0))

    def _rounded_above(self, y: np.ndarray) -> np.ndarray:
        """The amount from which on a measurement is reported as more than ``y``."""
        warp = self.warp
        if not warp.resolution:
            return y
        halfway = (np.floor(np.round(y / warp.resolution, 6)) + 0.5) * warp.resolution
        return np.where((y < warp.lower) | (y >= warp.upper), y, halfway)

    def _side(self, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """A value on a bound says, as a limit does, only on which side the field lies."""
        return np.where(side, side, 1 * (y >= self.warp.upper) - (y <= self.warp.least))

    def has_mass(self, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        return self._side(y, side) != 0

    def _sds_from_mean(self, field: Mixture, y: np.ndarray) -> np.ndarray:
        return field.sds_from_mean(field.warps.forward(np.clip(y, self.warp.least, self.warp.upper)))

    def log_probability(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        field = latent.field
        side = self._side(y, side)
        distance = self._sds_from_mean(field, y)
        with np.errstate(over="ignore", invalid="ignore"):
            gaussian = -(distance**2) / 2 - np.log(np.maximum(field.spread, LEAST_SD) * np.sqrt(2 * np.pi))
            density = gaussian + field.warps.log_slope(y)
            return field.log_average(np.where(side, log_ndtr(-side * distance), density))

    def outside(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        side = self._side(y, side)
        distance = self._sds_from_mean(latent.field, y)
        below = latent.field.average(ndtr(distance))
        above = latent.field.average(ndtr(-distance))
        return np.where(side < 0, 0, below), np.where(side > 0, 0, above)

    def crps(self, latent: Latent, y: np.ndarray, side: np.ndarray) -> np.ndarray:
        """The integral runs over the working scale, outwards from the result to either end of the distribution."""
        warp, field = self.warp, latent.field
        bounds = warp.forward(np.array([warp.least, warp.upper]))
        low = np.clip(field.ends(-REACH)[0], *bounds)
        high = np.clip(field.ends(REACH)[1], *bounds)
        cut = np.clip(warp.forward(y), low, high)
        centre = field.working.mean
        width = np.maximum(np.sqrt(field.working.variance), LEAST_SD)
        total = np.zeros(y.shape)
        for sign, end in ((-1, low), (1, high)):
            part = np.maximum(sign * (warp.inverse(cut) - y), 0)  # from the result to where the mass begins
            # With z = centre + width · sinh(v), the nodes are close in the middle and reach far into a heavy tail.
            start = np.arcsinh((cut - centre) / width)
            length = np.arcsinh((end - centre) / width) - start
            for node, weight in zip((1 + NODES) / 2, WEIGHTS / 2, strict=True):
                v = start + length * node
                z = centre + width * np.sinh(v)
                dy = np.abs(length) * width * np.cosh(v) * np.exp(-warp.log_slope(warp.inverse(z)))
                part += weight * dy * (field.below(z) - (sign > 0)) ** 2
            total += np.where(side == sign, 0, part)
        return total


def _ratio(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a / b, or 0 where b is."""
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)


def _working_quantile(field: Mixture, probability: float) -> np.ndarray:
    """By false position, between the least and the greatest of the components' own quantiles."""
    goal = ndtri(probability)
    low, high = field.ends(goal)
    if len(field) == 1:
        return low

    def miss(z: np.ndarray) -> np.ndarray:  # nearly straight, so that the search converges at once
        return np.clip(ndtri(field.below(z)), -REACH, REACH) - goal

    under = np.minimum(miss(low), 0)
    over = np.maximum(miss(high), 0)
    for _ in range(30):
        z = low - _ratio(under, over - under) * (high - low)  # if neither end misses, the lower serves
        off = np.where(high - low > 1e-9 * np.abs(z), miss(z), 0)
        if not np.any(np.abs(off) > 1e-5):
            break
        # The rule of Anderson and Björck keeps the end that stays from slowing the search.
        beyond = off > 0
        shrink = np.clip(1 - _ratio(off, np.where(beyond, over, under)), 0.3, 1)
        low = np.where(beyond, low, z)
        high = np.where(beyond, z, high)
        under = np.where(beyond, under * shrink, off)
        over = np.where(beyond, off, over * shrink)
    return z

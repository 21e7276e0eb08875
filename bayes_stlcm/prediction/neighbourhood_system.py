"""The cokriging systems of many neighbourhoods, built and solved in batches.

All is in standardized variables, so that their units do not affect the conditioning.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.data.observations import Data
from bayes_stlcm.prediction.variants import Block, Power

BATCH = 60_000  # matrix entries at a time, to stay in the cache
# On the diagonal, as a share of the sill. A singular system then gives its weights of least norm.
RIDGE = 1e-11


@dataclass(frozen=True, eq=False)
class Equations:
    """What all the systems of one call share: the covariance, the constraints and the block."""

    model: LCM | None
    power: Sequence[Power]
    data: Data
    kind: str
    block: Block

    @cached_property
    def scale(self) -> np.ndarray:
        """Each variable's standard deviation, shape (p,); a power structure counts at the data's spacing."""
        variance = np.zeros(len(self.data.variables)) if self.model is None else np.diag(self.model.sill)
        for term in self.power:
            variance = variance + np.diag(term.coregionalization) * term.growth(self.data.spacing, 0, self.data.step)
        return np.sqrt(np.where(variance > 0, variance, 1.0))

    @cached_property
    def drift(self) -> np.ndarray:
        """Each variable's coefficients in the q constraints on the weights, shape (p, q)."""
        p = self.scale.size
        shared = self.scale.min() / self.scale[:, None]
        return {"simple": np.zeros((p, 0)), "standardized": shared, "ordinary": np.eye(p)}[self.kind]

    def covariance(self, lag: Sequence[np.ndarray], a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The covariance of the variables ``a`` and ``b`` at ``lag`` (dx, dy, u, *df); a power structure is −γ."""
        dx, dy, u, *df = lag
        df = df or [np.zeros(())] * len(self.data.attributes)
        pair, scales = a * self.scale.size + b, np.outer(self.scale, self.scale)
        terms: list[tuple[Any, Any]] = [(-term.coregionalization, term.growth(dx, dy, u)) for term in self.power]
        if self.model is not None:
            for B, basic in zip(self.model.coregionalization, self.model.basics, strict=True):
                values = basic.components_at((dx, dy, *df), np.abs(u))
                terms += zip(B, values, strict=True) if B.ndim == 3 else [(B, sum(values))]
        return np.asarray(sum((B / scales).ravel()[pair] * value for B, value in terms))

    def averaged(self, lag: Sequence[np.ndarray], a: np.ndarray, b: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The mean covariance at ``lag`` (dx, dy, u, *df) minus each of the ``offsets`` (d, 3)."""
        parts = (self._over(offsets, (lag[0] - x, lag[1] - y, lag[2] - t, *lag[3:]), a, b) for x, y, t in offsets)
        return np.asarray(sum(parts)) / len(offsets)

    def _over(self, offsets: np.ndarray, lag: Sequence[np.ndarray], a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The covariance with one of the points ``offsets``. A lag within rounding of 0 meets the nugget."""
        units = self.data.spacing, self.data.spacing, self._step
        dx, dy, u = (np.where(np.abs(d) < 1e-9 * unit, 0.0, d) for d, unit in zip(lag[:3], units, strict=True))
        if offsets[0, :2].any():  # an area: only the limit at small lags counts, without the nugget
            dx = np.where(dx == 0, 1e-100 * self.data.spacing, dx)
        return self.covariance((dx, dy, u, *lag[3:]), a, b)

    @cached_property
    def _step(self) -> float:
        return self.data.step

    @cached_property
    def prior(self) -> np.ndarray:
        """For each primary, the covariance of its block and the p values at the centre; (p, 1 + p, 1 + p)."""
        p, offsets = self.scale.size, self.block.offsets
        a, zero = np.arange(p)[:, None], np.zeros((1, 1))
        lags, shares = self.block.lags()
        out = np.empty((p, 1 + p, 1 + p))
        out[:, 0, 0] = self._over(offsets, list(lags.T), a, a) @ shares
        out[:, 0, 1:] = out[:, 1:, 0] = self.averaged([zero] * 3, a, a.T, offsets)
        out[:, 1:, 1:] = self.covariance([zero] * 3, a, a.T) + RIDGE * np.eye(p)
        return out


class Systems:
    """The left-hand sides of g neighbourhoods; ``sets`` (g, k) indexes the data, with −1 as padding.

    ``residuals`` (n,) are the data's standardized values, and ``noise`` (n,) their variance beyond the model's.
    """

    def __init__(self, equations: Equations, sets: np.ndarray, residuals: np.ndarray, noise: np.ndarray) -> None:
        self.equations, self.real = equations, sets >= 0
        data, drift = equations.data, equations.drift
        self.coordinates = _coordinates(data.places[data.site[sets]], data.t[sets])
        self.variable, self.values = data.variable[sets], residuals[sets] * self.real
        constraints = drift[self.variable] * self.real[..., None]
        active = constraints.any(axis=1)
        # A variable cannot be estimated without bias if no datum enters its constraint.
        self.estimable = (active[:, None, :] | (drift == 0)).all(axis=-1)
        self.solve = _solver(self._matrix(constraints, active, noise[sets]))

    def _matrix(self, constraints: np.ndarray, active: np.ndarray, noise: np.ndarray) -> np.ndarray:
        g, k, q = constraints.shape
        matrix = np.zeros((g, k + q, k + q))
        height = max(1, BATCH // max(g * k, 1))
        for start in range(0, k, height):
            rows = slice(start, min(start + height, k))
            lag = [c[:, rows, None] - c[:, None, :] for c in self.coordinates]
            value = self.equations.covariance(lag, self.variable[:, rows, None], self.variable[:, None, :])
            matrix[:, rows, :k] = value * (self.real[:, rows, None] & self.real[:, None, :])
        matrix[:, :k, k:], matrix[:, k:, :k] = constraints, constraints.swapaxes(1, 2)
        diagonal = np.arange(k + q)
        matrix[:, diagonal, diagonal] += np.hstack([np.where(self.real, RIDGE + noise, 1.0), ~active])
        return matrix

    def cokrige(
        self, targets: Sites, colocated: np.ndarray | None, left_out: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance (g, c) at c targets per neighbourhood; ``colocated`` has shape (g, c, p)."""
        sides = self._right_sides(targets, colocated is not None)
        weights = self._weights(sides, left_out)
        k, r = self.real.shape[1], sides.shape[-1]
        estimates = np.einsum("gk,gkcr->gcr", self.values, weights[:, :k])
        errors = self.equations.prior[targets.variable, :r, :r] - np.einsum("gkcr,gkcs->gcrs", sides, weights)
        mean, variance = estimates[..., 0], errors[..., 0, 0]
        if colocated is not None:
            # Regress the target's error on the co-located values' errors: the same as adding their
            # equations, and the neighbourhood's factorization is still shared.
            use = np.isfinite(colocated) & self.estimable[:, None, :]
            among = np.where(use[..., None] & use[..., None, :], errors[..., 1:, 1:], np.eye(r - 1))
            link = errors[..., 1:, 0] * use
            gain = np.linalg.solve(among, link[..., None])[..., 0]
            mean = mean + (gain * np.where(use, colocated - estimates[..., 1:], 0)).sum(axis=-1)
            variance = variance - (gain * link).sum(axis=-1)
        known = np.take_along_axis(self.estimable, targets.variable, axis=1)
        return np.where(known, mean, np.nan), np.where(known, np.maximum(variance, 0), np.nan)

    def _right_sides(self, targets: Sites, colocated: bool) -> np.ndarray:
        """Shape (g, k + q, c, r): the target's block, then each variable at its centre if ``colocated``."""
        equations, at = self.equations, _coordinates(targets.xy, targets.t)
        lag = [datum[:, :, None] - target[:, None, :] for datum, target in zip(self.coordinates, at, strict=True)]
        columns = [(targets.variable, equations.block.offsets)]
        if colocated:
            columns += [(np.full_like(targets.variable, b), np.zeros((1, 3))) for b in range(equations.scale.size)]
        sides = []
        for b, offsets in columns:
            value = equations.averaged(lag, self.variable[:, :, None], b[:, None, :], offsets)
            sides.append(np.concatenate([value * self.real[..., None], equations.drift[b].swapaxes(1, 2)], axis=1))
        return np.stack(sides, axis=-1)

    def _weights(self, sides: np.ndarray, left_out: np.ndarray | None) -> np.ndarray:
        g, size, c, r = sides.shape
        weights = self.solve(sides.reshape(g, size, c * r)).reshape(sides.shape)
        if left_out is None:
            return weights
        # Cancel a datum's weight with its column of the inverse (Dubrule 1983, Mathematical Geology).
        unit = (np.arange(size)[:, None] == left_out[:, None, :]).astype(float)
        column = self.solve(unit)
        pivot = np.where(left_out >= 0, (unit * column).sum(axis=1), 1.0)
        return weights - column[..., None] * (np.einsum("gkc,gkcr->gcr", unit, weights) / pivot[..., None])[:, None]


def _coordinates(places: np.ndarray, t: np.ndarray) -> list[np.ndarray]:
    """x, y, the time and then the attributes, from ``places`` (..., 2 + k)."""
    x, y, *attributes = np.moveaxis(places, -1, 0)
    return [x, y, t, *attributes]


def _solver(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Solves with the symmetric matrices (g, k, k). A single one is factorized in place, for reuse."""
    if len(matrix) > 1 or matrix.size == 0:
        return lambda sides: np.linalg.solve(matrix, sides)
    factor = lu_factor(matrix[0].T, overwrite_a=True, check_finite=False)
    return lambda sides: lu_solve(factor, sides[0], check_finite=False)[None]

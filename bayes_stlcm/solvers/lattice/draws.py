"""Joint conditional draws from a lattice, by Matheron's rule: an unconditional draw plus its cokriged residual.

The unconditional field is drawn exactly at the stations. Elsewhere it is that, kriged in space, plus a *detail*: the
kriging error of an independent field, which is needed at the targets' times only.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_stlcm.covariance.fields import correlation_matrix, grid_waves, mixed_series, root
from bayes_stlcm.covariance.lcm import Term
from bayes_stlcm.covariance.marginals import Structure
from bayes_stlcm.observation.nugget import white_part
from bayes_stlcm.solvers.lattice.dual import Solution, TargetField
from bayes_stlcm.solvers.lattice.exact import station_correlations

EXACT_PLACES = 600  # up to here the detail is drawn exactly; beyond, from random waves
WAVES = 256
REDUNDANT = 1e-9  # a station whose variance given the others is below this adds nothing to kriging in space

Detail = Callable[[slice], np.ndarray]  # from a run of the targets' places to an array (places, p, times)


class _StationRoot:
    """ρ = F Fᵀ between the stations. The rows ``pivots`` of F are the triangular matrix L."""

    def __init__(self, rho: np.ndarray) -> None:
        factor, order, rank, _ = lapack.dpstrf(rho, lower=1, tol=REDUNDANT)
        self.pivots = order[:rank] - 1
        self.F = np.empty((len(rho), rank))
        self.F[order - 1] = np.tril(factor[:, :rank])
        self.L = self.F[self.pivots]

    def whiten(self, values: np.ndarray) -> np.ndarray:
        """L⁻¹ times ``values`` (stations, ...) at the pivots."""
        flat = values[self.pivots].reshape(len(self.L), -1)
        return solve_triangular(self.L, flat, lower=True, check_finite=False).reshape(-1, *values.shape[1:])

    def kriging_weights(self, white: np.ndarray) -> np.ndarray:
        """The w (stations, ...) for which ρ(places, stations) w is the field F ``white``, kriged."""
        solved = solve_triangular(self.L, white.reshape(len(white), -1), lower=True, trans="T", check_finite=False)
        weights = np.zeros((len(self.F), *white.shape[1:]))
        weights[self.pivots] = solved.reshape(white.shape)
        return weights


def _series(terms: Sequence[Term], times: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """``count`` independent series with the covariance Σ B · ρt of the ``terms``, shape (count, p, times)."""
    return np.asarray(sum(mixed_series(term, times, count, rng) for term in terms))


class Unconditional(NamedTuple):
    """A draw of a ``field``: ``at_values`` (n,), noise included; and at its targets, as ``weights`` and ``details``."""

    field: TargetField
    at_values: np.ndarray
    weights: dict[Structure, np.ndarray]
    details: list[Detail]

    def at_targets(self, trend: np.ndarray) -> np.ndarray:
        """The draw (p, n), plus a trend with these coefficients (J, p)."""
        return self.field.evaluate(self.weights, trend, self.details)

    def plus(self, solution: Solution) -> np.ndarray:
        """The draw at the targets (p, n), plus the cokriging mean of ``solution``."""
        weights = {s: w + self.weights[s] for s, w in self.field.weights(solution.alpha).items()}
        return self.field.evaluate(weights, solution.trend, self.details)


class Drawer:
    """Unconditional draws of a ``field``."""

    def __init__(self, field: TargetField) -> None:
        self._field = field
        self._layout = field.layout
        self._targets = field.targets
        smooth = [s for s in field.terms if not (s.white or s.flat)]
        self._roots = {s: _StationRoot(station_correlations(s, field.layout.places)) for s in smooth}

    def draw(self, key: Sequence[int], noise: np.ndarray) -> Unconditional:
        """One, for values with this further ``noise`` (n,). With one ``key``, a map's tiles get parts of one field."""
        layout = self._layout
        lattice = layout.regular
        rng = np.random.default_rng(key)
        both = np.round(np.concatenate([lattice.t, self._targets.times[0]]), 9)
        times, index = np.unique(both, return_inverse=True)
        at_stations = np.zeros((len(layout.xy), len(layout.variables), times.size))
        unconditional = {}
        details = []
        for i, (s, terms) in enumerate(self._field.terms.items()):
            count = 1 if s.flat else len(layout.xy) if s.white else len(self._roots[s].L)
            white = _series(terms, times, count, rng)
            at_stations += np.tensordot(self._roots[s].F, white, 1) if s in self._roots else white
            white = white[..., index[lattice.t.size :]]
            if s.flat:
                unconditional[s] = np.repeat(white, len(layout.xy), axis=0) / len(layout.xy)
            elif s.white:
                unconditional[s] = white
                details.append(self._nugget_detail(s, [*key, i]))
            else:
                detail, explained = self._smooth_detail(s, np.random.default_rng([*key, i, 1]))
                unconditional[s] = self._roots[s].kriging_weights(white - explained)
                details.append(detail)
        at_values = at_stations[layout.site, layout.variable, index[lattice.column]] + self._noise(noise, rng)
        return Unconditional(self._field, at_values, unconditional, details)

    def _noise(self, variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A draw (n,) of what the values hold and the predicted field does not."""
        layout = self._layout
        noise = np.sqrt(variance) * rng.standard_normal(len(layout))
        if not self._targets.noise:
            mix = root(white_part(self._field.model))
            white = rng.standard_normal((len(layout.xy), layout.regular.t.size, mix.shape[1])) @ mix.T
            noise += white[layout.site, layout.regular.column, layout.variable]
        return noise

    def _nugget_detail(self, s: Structure, key: Sequence[int]) -> Detail:
        """Independent series at all places but the stations."""
        targets = self._targets
        rng = np.random.default_rng([*key, 1 + (targets.tile.number if targets.tile else 0)])

        def at(run: slice) -> np.ndarray:
            places = targets.places[0][run]
            series = _series(self._field.terms[s], targets.times[0], len(places), rng)
            series[correlation_matrix(s, places, self._layout.places).any(axis=1)] = 0
            return series

        return at

    def _smooth_detail(self, s: Structure, rng: np.random.Generator) -> tuple[Detail, np.ndarray | float]:
        """A field at the targets; and its whitened values at the stations, which kriging must take out of it."""
        targets = self._targets
        places = targets.places[0]
        stations = self._layout.places
        terms = self._field.terms[s]
        if (targets.tile is None and len(places) <= EXACT_PLACES) or not s.planar:
            explained = self._roots[s].whiten(correlation_matrix(s, stations, places))
            factor = _StationRoot(correlation_matrix(s, places, places) - explained.T @ explained).F
            if not factor.size:
                return lambda run: np.zeros(1), 0.0
            series = _series(terms, targets.times[0], factor.shape[1], rng)
            return lambda run: np.tensordot(factor[run], series, 1), 0.0
        count = max(32, WAVES * 4 // max(len(self._field.terms), 4))
        frequencies, amplitudes = s.weighted_frequencies(rng, count)
        series = _series(terms, targets.times[0], 2 * count, rng) * np.repeat(amplitudes, 2)[:, None, None]
        series = series.astype(np.float32)

        def waves_at(xy: np.ndarray) -> np.ndarray:
            return np.tensordot(grid_waves(xy - stations[0], frequencies.T), series, 1)

        return lambda run: waves_at(places[run]), self._roots[s].whiten(waves_at(stations))

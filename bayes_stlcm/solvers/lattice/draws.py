"""Unconditional fields on a lattice and at targets.

The field is drawn exactly at the stations. Elsewhere it is that, kriged in space, plus a *detail*: the
kriging error of an independent field, which is needed at the targets' times only.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from bayes_stlcm.covariance.fields import correlation_matrix, grid_waves, root
from bayes_stlcm.covariance.marginals import Structure
from bayes_stlcm.covariance.series import summed_series
from bayes_stlcm.observation.nugget import white_part
from bayes_stlcm.solvers.lattice.dual import TargetField
from bayes_stlcm.solvers.lattice.exact import station_correlations
from bayes_stlcm.solvers.problem import Field, Targets, Unconditional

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


def _everywhere(series: np.ndarray) -> Detail:
    """The same ``series`` (1, p, times) at all places."""
    return lambda run: series


class LatticeSimulator:
    """Draws of the chosen basics at the values and the ``targets``. With one key, a map's tiles are of one draw."""

    def __init__(self, field: Field, targets: Targets) -> None:
        self._field = TargetField(field.layout, field.model, field.reach, targets)
        self._layout = field.layout
        self._targets = targets
        self._further_noise = field.noise
        smooth = [s for s in self._field.terms if not (s.white or s.flat)]
        self._roots = {s: _StationRoot(station_correlations(s, field.layout.places)) for s in smooth}

    def draw(self, key: Sequence[int]) -> Unconditional:
        """The one that follows from ``key``."""
        layout = self._layout
        lattice = layout.regular
        rng = np.random.default_rng(key)
        both = np.round(np.concatenate([lattice.t, self._targets.times[0]]), 9)
        times, index = np.unique(both, return_inverse=True)
        of_record, of_targets = np.split(index, [lattice.t.size])
        at_stations = np.zeros((len(layout.xy), len(layout.variables), times.size))
        weights = {}  # arrays (stations, p, target times)
        details = []
        for i, (s, terms) in enumerate(self._field.terms.items()):
            if s.flat:
                common = summed_series(terms, times, 1, rng)
                at_stations += common
                details.append(_everywhere(common[..., of_targets]))
            elif s.white:
                independent = summed_series(terms, times, len(layout.xy), rng)
                at_stations += independent
                weights[s] = independent[..., of_targets]
                details.append(self._nugget_detail(s, [*key, i]))
            else:
                white = summed_series(terms, times, len(self._roots[s].L), rng)
                at_stations += np.tensordot(self._roots[s].F, white, 1)
                detail, explained = self._smooth_detail(s, np.random.default_rng([*key, i, 1]))
                weights[s] = self._roots[s].kriging_weights(white[..., of_targets] - explained)
                details.append(detail)
        at_values = at_stations[layout.site, layout.variable, of_record[lattice.column]] + self._noise(rng)
        return Unconditional(self._field.evaluate(weights, details), at_values)

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        """A draw (n,) of what the values hold and the predicted field does not."""
        layout = self._layout
        noise = np.sqrt(self._further_noise) * rng.standard_normal(len(layout))
        if not self._targets.noise:
            mix = root(white_part(self._targets.chosen(self._field.model)))
            white = rng.standard_normal((len(layout.xy), layout.regular.t.size, mix.shape[1])) @ mix.T
            noise += white[layout.site, layout.regular.column, layout.variable]
        return noise

    def _nugget_detail(self, s: Structure, key: Sequence[int]) -> Detail:
        """Independent series at all places but the stations."""
        targets = self._targets
        rng = np.random.default_rng([*key, 1 + (targets.tile.number if targets.tile else 0)])

        def at(run: slice) -> np.ndarray:
            places = targets.places[0][run]
            series = summed_series(self._field.terms[s], targets.times[0], len(places), rng)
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
            series = summed_series(terms, targets.times[0], factor.shape[1], rng)
            return lambda run: np.tensordot(factor[run].astype(series.dtype), series, 1), 0.0
        count = max(32, WAVES * 4 // max(len(self._field.terms), 4))
        frequencies, amplitudes = s.weighted_frequencies(rng, count)
        series = summed_series(terms, targets.times[0], 2 * count, rng)
        sizes = np.repeat(amplitudes, 2).astype(np.float32)

        def waves_at(xy: np.ndarray) -> np.ndarray:
            return np.tensordot(grid_waves(xy - stations[0], frequencies.T) * sizes, series, 1)

        return lambda run: waves_at(places[run]), self._roots[s].whiten(waves_at(stations))

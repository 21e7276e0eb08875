"""Exact cokriging means and conditional draws from all the data of a lattice.

In the dual form, a predicted field is a sum over spatial structures of ρs(places, stations) times a few
coefficients. Those are found once, by conjugate gradients, and then serve any number of places.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.signal import fftconvolve

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.fields import correlation_matrix, grid_waves, mixed_series, root
from bayes_stlcm.covariance.lcm import Term, differences
from bayes_stlcm.covariance.marginals import Constant, Marginal, Nugget, Structure
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.conditions import Conditions
from bayes_stlcm.observation.nugget import white_part, without_white
from bayes_stlcm.solvers.lattice.covariance import LatticeCovariance
from bayes_stlcm.solvers.problem import Member, Targets, by_variable, gls_covariance

EXACT_PLACES = 600  # up to here the detail between stations is drawn exactly; beyond, from random waves
WAVES, TILE_PLACES, TILE_VALUES = 256, 2048, 500_000


class Field(NamedTuple):
    """Per spatial structure the coefficients (stations, p, times), and the trend's coefficients (J, p)."""

    weights: dict[Structure, np.ndarray]
    trend: np.ndarray


class DualSystem:
    """The cokriging of ``targets`` from a lattice, under one member of an ensemble.

    The ``tolerance`` is that of the conjugate gradients.
    """

    def __init__(
        self, data: Data, member: Member, conditions: Conditions, targets: Targets, reach: Reach, tolerance: float
    ) -> None:
        self.data = data
        self.lattice, self.conditions, self.targets, self.member, self.tolerance = (
            data.regular,
            conditions,
            targets,
            member,
            tolerance,
        )
        self.p, self.values = (
            len(data.variables),
            conditions.values(None if member.powers is None else member.powers[0]),
        )
        self.system = LatticeCovariance.of(member.model.terms(reach), data, conditions.observed, 24)
        terms = (member.model if targets.noise else without_white(member.model)).terms(reach)
        self.terms: dict[Structure, list[Term]] = {}
        for term in terms:
            for s in term.space.structures:
                self.terms.setdefault(replace(s, sill=1.0), []).append(
                    term._replace(B=term.B * s.sill / term.space.sill)
                )
        self._station_roots: dict[Structure, tuple[np.ndarray, np.ndarray]] = {}
        if member.coefficients is None:
            self.regressors = by_variable(conditions.design, data.variable, self.p)
            self.solved = np.vstack([self._solve(rows) for rows in np.array_split(self.regressors, self.p)])
            self.mean_covariance = gls_covariance(self.solved @ self.regressors.T)

    def _solve(self, rows: np.ndarray) -> np.ndarray:
        alpha = self.system.solve(np.ascontiguousarray(self.lattice.spread(rows).transpose(2, 0, 1)), self.tolerance)
        return alpha[self.lattice.column, :, self.lattice.row].T

    def _convolve(self, alpha: np.ndarray, time: Marginal) -> np.ndarray:
        """Σ_t alpha[s, t] ρt(τ − t) at the targets' times τ."""
        t, times, step = self.lattice.t, self.targets.times[0], self.data.step
        offsets = (times - t[0]) / step
        index = np.round(offsets).astype(np.int64)
        if times.size > 64 and np.ptp(index) < 4 * t.size and np.abs(offsets - index).max() < 1e-9:
            rho = time.correlation(step * np.arange(index[0] - t.size + 1, index[-1] + 1))
            return fftconvolve(alpha, rho[None], mode="full", axes=1)[:, index - index[0] + t.size - 1]
        chunks = np.array_split(times, 1 + times.size // 256)
        return np.hstack([alpha @ time.correlation(t[:, None] - chunk) for chunk in chunks])

    def conditioned(self, values: np.ndarray) -> Field:
        """The cokriged field of ``values`` (n,), which include the trend."""
        lattice = self.lattice
        if self.member.coefficients is None:
            trend = (self.mean_covariance @ (self.solved @ values)).reshape(-1, self.p)
        else:
            trend = self.member.coefficients[0]
        alpha = lattice.spread(self._solve((values - self.conditions.mean(trend))[None])[0])
        smoothed = {}
        for time in {term.time: None for terms in self.terms.values() for term in terms}:
            smoothed[time] = np.zeros((len(self.data.xy), self.p, self.targets.times[0].size))
            smoothed[time][lattice.site, lattice.variable] = self._convolve(alpha, time)
        weights = {s: np.asarray(sum(t.B @ smoothed[t.time] for t in terms)) for s, terms in self.terms.items()}
        return Field(weights, trend)

    def _tiles(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Runs of places, and the targets that lie at them."""
        places, place = self.targets.places
        size = int(np.clip(TILE_VALUES // (self.p * self.targets.times[0].size), 16, TILE_PLACES))
        starts = np.arange(0, len(places), size)
        order = self.targets.by_place
        for start, own in zip(starts, np.split(order, np.searchsorted(place[order], starts[1:])), strict=True):
            yield slice(start, start + size), own

    def evaluate(self, field: Field, detail: Sequence["_Detail"] = ()) -> np.ndarray:
        """The field at the targets, shape (p, n), plus the unconditional ``detail`` of a draw."""
        (places, place), time = self.targets.places, self.targets.times[1]
        out = self.targets.design @ field.trend
        for run, own in self._tiles():
            lags = differences(places[run], self.data.places)
            total = sum(np.tensordot(s.at(*lags), weights, 1) for s, weights in field.weights.items())
            for part in detail:
                total += part.at(run)
            out[own] += np.asarray(total)[place[own] - run.start, :, time[own]]
        return out.T

    def mean(self) -> np.ndarray:
        """The cokriging mean at the targets, shape (p, n)."""
        return self.evaluate(self.conditioned(self.values))

    def draw(self, key: Sequence[int]) -> np.ndarray:
        """One conditional draw (p, n), by Matheron's rule: an unconditional draw plus its cokriged residual.

        The unconditional field is drawn exactly at the stations. Elsewhere it is that, kriged in space,
        plus the kriging error of an independent field, which is needed at the targets' times only.
        """
        data, lattice, rng = self.data, self.lattice, np.random.default_rng(key)
        times, index = np.unique(np.round(np.concatenate([lattice.t, self.targets.times[0]]), 9), return_inverse=True)
        values, fields, detail = self.values.copy(), {}, []
        for i, (s, terms) in enumerate(self.terms.items()):
            if s not in self._station_roots:
                rho = correlation_matrix(s, data.places, data.places)
                self._station_roots[s] = root(rho), pinvh(rho, rtol=1e-9)
            factor, inverse = self._station_roots[s]
            field = np.tensordot(factor, sum(mixed_series(term, times, factor.shape[1], rng) for term in terms), 1)
            values -= field[data.site, data.variable, index[lattice.column]]
            field = field[..., index[lattice.t.size :]]
            if not isinstance(s, Constant):
                detail.append(_Detail(self, s, [*key, i]))
                field -= detail[-1].at_stations
            fields[s] = np.tensordot(inverse, field, 1)
        if not self.targets.noise:
            mix = root(white_part(self.member.model))
            white = rng.standard_normal((len(data.xy), lattice.t.size, mix.shape[1])) @ mix.T
            values -= white[data.site, lattice.column, data.variable]
        values -= np.sqrt(self.conditions.observed.noise) * rng.standard_normal(values.size)
        weights, trend = self.conditioned(values)
        return self.evaluate(Field({s: weights[s] + fields[s] for s in weights}, trend), detail)


class _Detail:
    """An unconditional field of one spatial structure at the targets' times, at the stations and at any places."""

    def __init__(self, system: DualSystem, s: Structure, key: Sequence[int]) -> None:
        self.s, self.terms, self.times = s, system.terms[s], system.targets.times[0]
        self.places, self.stations = system.targets.places[0], system.data.places
        tile = system.targets.tile
        self.rng = np.random.default_rng([*key, 1 + tile.number if tile and isinstance(s, Nugget) else 1])
        self.factor = self.frequencies = None
        self.at_stations: np.ndarray | float = 0.0
        if isinstance(s, Nugget):
            return
        if (tile is None and len(self.places) <= EXACT_PLACES) or not s.planar:
            both = np.vstack([self.places, self.stations])
            self.factor = root(correlation_matrix(s, both, both))
            rows = self.factor[len(self.places) :]
        else:
            count = max(32, WAVES * 4 // max(len(system.terms), 4))
            frequencies, amplitudes = s.weighted_frequencies(self.rng, count)
            self.frequencies = frequencies.T
            rows = self._waves(self.stations)
        self.noise = self._noise(rows.shape[1]).astype(rows.dtype)
        if self.factor is None:  # the cosines' half and the sines' half, dealt in turn
            self.noise = np.stack(np.split(self.noise, 2), axis=1).reshape(self.noise.shape)
            self.noise *= np.repeat(amplitudes, 2)[:, None, None]
        self.at_stations = np.tensordot(rows, self.noise, 1)

    def _noise(self, count: int) -> np.ndarray:
        return np.sum([mixed_series(term, self.times, count, self.rng) for term in self.terms], axis=0)

    def _waves(self, xy: np.ndarray) -> np.ndarray:
        assert self.frequencies is not None
        return grid_waves(xy - self.stations[0], self.frequencies)

    def at(self, run: slice) -> np.ndarray:
        """The field at a run of the targets' places, shape (places, p, times)."""
        xy = self.places[run]
        if isinstance(self.s, Nugget):
            elsewhere = 1 - correlation_matrix(self.s, xy, self.stations).sum(axis=1)
            return self._noise(len(xy)) * elsewhere[:, None, None]
        return np.tensordot(
            self._waves(xy) if self.factor is None else self.factor[: len(self.places)][run], self.noise, 1
        )

"""The gaps of a record whose stations have ties of their own. Those hold between the series, and at no other place."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.solvers.conditioned import Answer, Cokriged, Cokriging
from bayes_stlcm.solvers.lattice.departures import Departures, Gaps
from bayes_stlcm.solvers.lattice.gap_spread import GapSpread
from bayes_stlcm.solvers.lattice.record import Record
from bayes_stlcm.solvers.problem import Targets

DRAWS, BLOCK = 16, 640  # for the gaps' variances
STREAM = 7  # keeps the random numbers of the gaps apart from those of the field


class _Cells(NamedTuple):
    """The ``step`` (n,) and the ``series`` (p, n) of the targets' values; a series of −1 lies outside the record."""

    step: np.ndarray
    series: np.ndarray

    @property
    def inside(self) -> np.ndarray:
        return self.series >= 0

    @property
    def elsewhere(self) -> np.ndarray:
        """The targets at which some variable lies outside the record."""
        return np.flatnonzero(~self.inside.all(axis=0))


@dataclass(frozen=True, eq=False)
class WithTies:
    """``cokriging``, but with the covariance of the ``ties`` for the cells of the record. It is ``Conditioned``."""

    cokriging: Cokriging
    ties: Departures

    @property
    def maps(self) -> int:
        """The number of arrays of the targets' size that ``moments`` works on."""
        return self.cokriging.maps

    @cached_property
    def _record(self) -> Record:
        return Record(self.cokriging.layout, self.cokriging.limit)

    @cached_property
    def _trend(self) -> np.ndarray:
        return self.cokriging.ensemble.central.detrended(self.cokriging.conditions)[1]

    @cached_property
    def _gaps(self) -> Gaps:
        residuals = self.cokriging.conditions.less(self._trend)
        return self._record.of_stations(self.cokriging.ensemble.centre, residuals).gaps(self.ties)

    @cached_property
    def _variance(self) -> np.ndarray:
        return GapSpread(self._gaps.precision, DRAWS, BLOCK).variance_by_cell() * self._gaps.scale**2

    def _cells(self, targets: Targets) -> _Cells:
        layout = self.cokriging.layout
        lattice = layout.regular
        places, place = targets.places
        times, time = targets.times
        site = layout.sites_at(places)
        series_at = np.full((len(layout.variables), len(layout.xy)), -1)
        series_at[lattice.variable, lattice.site] = np.arange(lattice.site.size)
        step, on_axis = self._record.steps(times)
        at_station = (site >= 0) & (targets.noise and targets.basics is None)  # the record holds measurements
        series = np.where(at_station, series_at[:, site], -1)[:, place]
        return _Cells(step[time], np.where(on_axis[time], series, -1))

    def _mean(self, targets: Targets, cells: _Cells) -> np.ndarray:
        return self._gaps.mean[cells.step, cells.series] + (targets.design @ self._trend).T

    def moments(self, targets: Targets) -> Answer:
        """The p variables at the targets."""
        cells = self._cells(targets)
        if not cells.inside.any():
            return self.cokriging.moments(targets)
        mean = self._mean(targets, cells)
        variance = self._variance[cells.step, cells.series]
        doubt = np.where(cells.inside, self.ties.doubt[cells.series], np.nan)
        warps = self.cokriging.conditions.warps
        method = (
            f"gaps from the stations' own ties and scales, with variances exact within blocks and from {DRAWS} draws "
            "beyond"
        )
        rows = cells.elsewhere
        if not rows.size:
            mixtures = [Mixture.of(warp, mean[a, None], variance[a, None]) for a, warp in enumerate(warps)]
            fields = [Cokriged(mixture, np.zeros(targets.t.size), doubt[a]) for a, mixture in enumerate(mixtures)]
            return Answer(fields, "; ".join([method, *self.cokriging.limit.notes]))
        elsewhere = self.cokriging.moments(targets.take(rows))
        fields = []
        for a, (mixture, between, _) in enumerate(elsewhere.fields):
            share = np.zeros(targets.t.size)
            share[rows] = between
            share[cells.inside[a]] = 0
            whole = mixture.among(rows, targets.t.size).replaced(cells.inside[a], mean[a], variance[a])
            fields.append(Cokriged(whole, share, doubt[a]))
        return Answer(fields, f"{elsewhere.method}; {method}")

    def draws(self, targets: Targets, count: int, seed: int) -> Iterator[np.ndarray]:
        """``count`` joint draws (p, n). Those of the record's cells are independent of those elsewhere."""
        cells = self._cells(targets)
        if not cells.inside.any():
            yield from self.cokriging.draws(targets, count, seed)
            return
        inside = cells.inside
        rows = cells.elsewhere
        mean = self._mean(targets, cells)[inside]
        at = np.broadcast_to(cells.step, inside.shape)[inside], cells.series[inside]
        elsewhere = self.cokriging.draws(targets.take(rows), count, seed) if rows.size else repeat(np.zeros(1), count)
        for other, deviation in zip(elsewhere, self._deviations(count, seed), strict=False):
            draw = np.empty(inside.shape)
            draw[:, rows] = other
            draw[inside] = mean + deviation[at]
            yield draw

    def _deviations(self, count: int, seed: int) -> Iterator[np.ndarray]:
        """Draws (T, m) of the record less its mean."""
        precision, scale = self._gaps.precision, self._gaps.scale
        if not precision.times.size:
            yield from repeat(np.zeros(scale.shape), count)
        for records in precision.deviations(count, np.random.default_rng([seed, STREAM, STREAM, STREAM])):
            yield from records.swapaxes(0, 1) * scale

    def leave_out(self, unit: str) -> Answer:
        """As without the ties, which were learned from the very values that would be left out."""
        return self.cokriging.leave_out(unit)

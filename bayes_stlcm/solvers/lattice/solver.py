"""Cokriging of series on a regular time axis: exact means at any size, and variances from windows or bands."""

from collections.abc import Collection, Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM, Term
from bayes_stlcm.observation.conditions import Conditions, Observed
from bayes_stlcm.observation.nugget import without_white
from bayes_stlcm.solvers.lattice.conditioned import ConditionedLattice
from bayes_stlcm.solvers.lattice.covariance import by_time, record_precision, series_noise, with_shared_noise
from bayes_stlcm.solvers.lattice.departures import Departures, StationRecord, even_whitener
from bayes_stlcm.solvers.lattice.filling import Cells, Filled
from bayes_stlcm.solvers.lattice.gap_spread import GapSpread
from bayes_stlcm.solvers.lattice.left_out import LeftOut
from bayes_stlcm.solvers.lattice.precision import ROUGH_TOLERANCE, RecordPrecision
from bayes_stlcm.solvers.local.patches import LARGEST, Plan, Span, neighbourhoods, windows
from bayes_stlcm.solvers.local.solver import BUDGET, FEW_VALUES, LocalSolver
from bayes_stlcm.solvers.problem import Components, Ensemble, Targets

if TYPE_CHECKING:
    from bayes_stlcm.solvers.lattice.groups import SeriesGroups

EXACT_FOR_POSTERIOR = FEW_VALUES  # a posterior pays for the factorization once per draw
BANDS = 24
DENSE_SERIES = 400  # beyond, the bands' precisions come from groups of series
WINDOW_SERIES = 1000  # beyond, a window of all series would be too large
DUAL_STATIONS = 4000  # beyond, the exact covariance between all stations would be
QUICK_BUDGET = BUDGET / 60  # for windows where bands could do the job
WIDE, NARROW = 4, 16  # steps of margin: a lesser one overstates the sd at new places, or inside long gaps


class LatticeSolver(LocalSolver):
    """Uses the Toeplitz structure in time. It keeps the solves for the last ensemble and values that it was given."""

    entry_work = 600.0
    _last: ConditionedLattice | None = None

    @cached_property
    def _groups(self) -> "SeriesGroups | None":
        if self.layout.regular.shape[0] <= DENSE_SERIES:
            return None
        from bayes_stlcm.solvers.lattice.groups import SeriesGroups  # Numba is slow to load

        return SeriesGroups(self.layout)

    def _terms(self, model: LCM) -> list[Term]:
        return model.terms(reach_of(self.layout.xy, self.layout.t))

    def _precision(self, model: LCM, observed: Observed) -> RecordPrecision:
        return record_precision(self._terms(model), self.layout, observed, BANDS, self.limit, self._groups)

    def _record(self, precision: RecordPrecision, values: np.ndarray) -> np.ndarray:
        """``values`` (n,) as a record (T, 1, m) with zeros in the gaps."""
        return precision.padded(self.layout.regular.spread(values).T[:, None])

    # Cokriging

    def plan(self, model: LCM, xy: np.ndarray, t: np.ndarray, posterior: bool, budget: float) -> Plan:
        lattice = self.layout.regular
        n = len(self.layout)
        if self._exact(posterior):
            patch = Span(0, lattice.t.size, (), ()) if lattice.observed.mean() > 0.6 else np.arange(n)
            return Plan([(np.arange(t.size), patch)], n, "")
        if lattice.shape[0] > WINDOW_SERIES:
            return neighbourhoods(self.layout, model, xy, t, np.zeros(n, dtype=bool))
        return windows(lattice, self.layout.step, t, model.periods, budget)

    def _exact(self, posterior: bool) -> bool:
        return len(self.layout) <= (EXACT_FOR_POSTERIOR if posterior else LARGEST)

    def _work(self, model: LCM, plan: Plan, targets: Targets) -> float:
        width = self.layout.regular.shape[0] * len({term.time for term in self._terms(model)})
        shared = len(model.variables) * targets.size * width * (2.0 * width + self.entry_work)
        return min(super()._work(model, plan, targets), shared + targets.times[0].size * width * float(plan.size) ** 2)

    def _conditioned(self, ensemble: Ensemble, conditions: Conditions, targets: Targets) -> ConditionedLattice:
        reach = self.reach(ensemble.centre, targets)
        last = self._last
        if last is None or last.ensemble is not ensemble or last.conditions is not conditions or last.reach != reach:
            precision = partial(self._precision, observed=conditions.observed)
            self._last = last = ConditionedLattice(self.layout, ensemble, conditions, reach, precision)
        return last

    def _central_kriging(
        self, conditioned: ConditionedLattice, targets: Targets, residuals: np.ndarray, with_variance: bool
    ) -> tuple[np.ndarray, np.ndarray, str]:
        """From bands or from patches, under the ensemble's centre: the means (r, p, n) of r sets of ``residuals``.

        Also the variance (p, n), if it is asked for, and words for the method.
        """
        ensemble = conditioned.ensemble
        model = ensemble.centre
        quick = self._windows_are_quick(model, targets)
        by_bands = self._steps(targets.t)[1] & (not quick)

        def from_bands(part: Targets) -> tuple[np.ndarray, np.ndarray, str]:
            terms = (model if part.noise else without_white(model)).terms(conditioned.reach)
            means, variance = conditioned.band_kriging.predict(terms, part, residuals, with_variance)
            return means, variance + conditioned.trend_variance(part), conditioned.band_kriging.method

        def from_patches(part: Targets) -> tuple[np.ndarray, np.ndarray, str]:
            if quick:
                plan = self.plan(model, part.xy, part.t, ensemble.draw is not None, QUICK_BUDGET)
            else:
                plan = self._plan_for(ensemble, part)
            observed = conditioned.conditions.observed._replace(values=residuals)
            unknown = self._unknown(ensemble.central, conditioned.conditions, plan)
            return *self._kriged(model, observed, unknown, part, plan), plan.method

        if by_bands.all():
            return from_bands(targets)
        if not by_bands.any():
            return from_patches(targets)
        means = np.empty((len(residuals), len(self.layout.variables), targets.t.size))
        variance = np.empty(means.shape[1:])
        means[..., by_bands], variance[:, by_bands], first = from_bands(targets.take(np.flatnonzero(by_bands)))
        means[..., ~by_bands], variance[:, ~by_bands], second = from_patches(targets.take(np.flatnonzero(~by_bands)))
        return means, variance, f"{first}, and from {second}"

    def cokrige(self, ensemble: Ensemble, conditions: Conditions, targets: Targets) -> Components:
        if self._exact(ensemble.draw is not None) or len(self.layout.xy) > DUAL_STATIONS:
            return super().cokrige(ensemble, conditions, targets)
        conditioned = self._conditioned(ensemble, conditions, targets)
        if ensemble.draw is None:
            _, variance, source = self._central_kriging(conditioned, targets, np.zeros((1, len(self.layout))), True)
            means = conditioned.exact_mean(targets)[None]
            powers = None
            under = "the fixed model"
        else:
            kriged, variance, source = self._central_kriging(conditioned, targets, conditioned.leftovers, True)
            means, powers = conditioned.means(targets, kriged)
            under = "the posterior's central covariance"
        method = f"means from all the data; variances from {source}, under {under}"
        return Components(means, variance[None], powers, "; ".join([method, *self.limit.notes]))

    def _steps(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nearest step of the record to each of the times ``t``, and whether it is that very time."""
        lattice = self.layout.regular
        offsets = (t - lattice.t[0]) / self.layout.step
        steps = np.clip(np.round(offsets), 0, lattice.t.size - 1).astype(int)
        return steps, np.abs(offsets - steps) < 1e-7

    def _windows_are_quick(self, model: LCM, targets: Targets) -> bool:
        """Whether wide windows cost little. They are then preferred, as they need no random numbers."""
        plan = windows(self.layout.regular, self.layout.step, targets.times[0], model.periods, QUICK_BUDGET)
        return plan.margin >= WIDE and self._work(model, plan, targets) <= QUICK_BUDGET

    def draws(
        self, ensemble: Ensemble, conditions: Conditions, targets: Targets, count: int, seed: int
    ) -> Iterator[np.ndarray]:
        if len(self.layout.xy) > DUAL_STATIONS:
            return super().draws(ensemble, conditions, targets, count, seed)
        conditioned = self._conditioned(ensemble, conditions, targets)
        if ensemble.draw is None or self._exact(True):
            return conditioned.exact_draws(targets, count, seed)

        def kriging(residuals: np.ndarray) -> np.ndarray:
            return self._central_kriging(conditioned, targets, residuals, False)[0]

        return conditioned.draws(targets, count, seed, kriging, self._batch(targets))

    # Leaving out

    def leave_out(self, ensemble: Ensemble, conditions: Conditions, unit: str) -> Components:
        lattice = self.layout.regular
        least = windows(lattice, self.layout.step, lattice.t, ensemble.centre.periods, 0.0)
        if self._exact(ensemble.draw is not None) or len(least.jobs) * float(least.size) ** 3 <= BUDGET / 2:
            return super().leave_out(ensemble, conditions, unit)
        member = ensemble.central
        (values,), (coefficients,) = self._residuals(member, conditions)
        residuals = conditions.observed._replace(values=values)
        if unit == "value":
            errors, variance, method = self.cavities(member.model, residuals)
            mean = values - errors
            variance = np.maximum(variance - residuals.own_noise, 0)
        else:
            precision = self._precision(member.model, residuals)
            left_out = LeftOut(precision, lattice.site if unit == "station" else np.arange(lattice.site.size))
            means, variances = left_out.with_gaps(
                self._record(precision, residuals.values), self.layout.xy[lattice.site]
            )
            mean = means[lattice.column, lattice.row]
            variance = variances[lattice.column, lattice.row]
            method = "spectral, band by band"
        under = "the posterior's centre" if ensemble.draw else "the fixed model with its trend as known"
        mean += conditions.mean(coefficients)
        return Components(mean[None], variance[None], member.powers, f"{method}, under {under}")

    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        if self._exact(True):
            return super().cavities(model, residuals)
        lattice = self.layout.regular
        precision = self._precision(model, with_shared_noise(lattice, residuals))
        count = int(np.clip(4e5 / lattice.observed.size, 2, 24))
        given_others = GapSpread(precision, count, 128, ROUGH_TOLERANCE).precision_given_others()[
            lattice.column, lattice.row
        ]
        alpha = precision.solve(self._record(precision, residuals.values))[0][lattice.column, 0, lattice.row]
        return alpha / given_others, 1 / given_others, f"spectral, with the gaps' share from {count} draws"

    def _completed(self, precision: RecordPrecision, residuals: Observed) -> np.ndarray:
        """The record (T, 1, m) with its open cells drawn."""
        x = self._record(precision, residuals.values)
        return precision.redraw(x, *np.random.default_rng(0).standard_normal((2, *x.shape)))

    def contrasts(self, model: LCM, residuals: Observed) -> np.ndarray:
        # What a new place would miss shows between the series at one time, not along them.
        lattice = self.layout.regular
        terms = self._terms(model)
        noise = series_noise(lattice, residuals)
        x = self._completed(self._precision(model, residuals), residuals)[:, 0]
        if self._groups is None:
            at_once = sum(by_time(terms, self.layout.places, lattice.site, lattice.variable, noise).values())
            return (x @ even_whitener(np.asarray(at_once)).T)[lattice.column, lattice.row]
        from bayes_stlcm.solvers.lattice.grouped_precision import at_one_time

        between = at_one_time(self._groups, terms, noise)
        return (between.times(x[None])[0] / np.sqrt(between.diagonal))[lattice.column, lattice.row]

    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        if self._exact(True):
            return super().without_station(model, residuals)
        lattice = self.layout.regular
        precision = self._precision(model, residuals)
        left_out = LeftOut(precision, lattice.site)
        mean = left_out.predicted(self._completed(precision, residuals))
        return mean[lattice.column, 0, lattice.row], left_out.variance[lattice.row]

    # The stations' own record

    @property
    def against_departures(self) -> str | None:
        m, size = self.layout.regular.shape
        # The ties are a full matrix between the series, which a short record cannot show.
        if m > WINDOW_SERIES or (m > DENSE_SERIES and m > 2 * size):
            return f"{m:,} series are too many for a record of {size:,} times"
        return None

    def departures(self, model: LCM, residuals: Observed, parts: Collection[str]) -> Departures | None:
        if self.against_departures:
            return None
        return StationRecord(self._terms(model), self.layout, residuals, self.limit).learn(parts)

    def fill(self, model: LCM, residuals: Observed, targets: Targets, departures: Departures | None) -> Filled | None:
        layout = self.layout
        lattice = layout.regular
        places, place = targets.places
        distance, site = KDTree(layout.xy).query(places[:, :2])
        if not targets.noise or distance.min() > 0:
            return None
        series_at = np.full((len(layout.variables), len(layout.xy)), -1)
        series_at[lattice.variable, lattice.site] = np.arange(lattice.site.size)
        row = np.where(distance == 0, series_at[:, site], -1)[:, place]
        column, on_axis = self._steps(targets.t)
        covered = (row >= 0) & on_axis
        cells = Cells(covered, np.broadcast_to(column, row.shape)[covered], row[covered])
        if lattice.spread(residuals.own_noise == 0)[cells.series, cells.times].all():
            return None
        if departures is not None:
            return StationRecord(self._terms(model), layout, residuals, self.limit).fill(cells, departures)
        plan = windows(lattice, layout.step, targets.times[0], model.periods, QUICK_BUDGET)
        if len(layout) <= LARGEST or plan.margin >= NARROW:
            return None
        precision = self._precision(model, residuals)
        mean = precision.fill(self._record(precision, residuals.values))[:, 0]
        return cells.filled(mean, precision, np.ones(mean.shape), np.zeros(mean.shape[1]), "the spectral covariance")

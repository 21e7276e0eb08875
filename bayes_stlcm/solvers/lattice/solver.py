"""Cokriging of series on a regular time axis: exact means at any size, and variances from windows."""

from collections.abc import Collection, Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtri

from bayes_stlcm.covariance.fields import reach_of
from bayes_stlcm.covariance.lcm import LCM, Term
from bayes_stlcm.observation.conditions import Conditions, Observed
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.lattice.cokriging import DualSystem
from bayes_stlcm.solvers.lattice.covariance import LatticeCovariance
from bayes_stlcm.solvers.lattice.departures import Departures, Record
from bayes_stlcm.solvers.local.patches import LARGEST, Plan, Span, windows
from bayes_stlcm.solvers.local.solver import BUDGET, MOST_DRAWS, LocalSolver
from bayes_stlcm.solvers.problem import ENOUGH, Components, Ensemble, Member, Targets, powers_of
from bayes_stlcm.solvers.solver import Filled

EXACT_FOR_POSTERIOR = 1200  # values; a posterior pays for the factorization once per draw
FEWEST_MEANS = 16
FIXED_TOLERANCE, POSTERIOR_TOLERANCE = 1e-9, 1e-3  # of the solver; the second is far below the Monte Carlo error
CLEAR = 2.0  # standard errors, within which the errors at left-out stations are taken to be the model's
NARROW = 16  # steps: a window with a lesser margin overstates the sd inside long gaps


class LatticeSolver(LocalSolver):
    """Uses the Toeplitz structure in time."""

    entry_work = 600.0
    local = False

    def plan(self, model: LCM, xy: np.ndarray, t: np.ndarray, posterior: bool, budget: float) -> Plan:
        lattice, n = self.layout.regular, len(self.layout)
        if n > (EXACT_FOR_POSTERIOR if posterior else LARGEST):
            return windows(lattice, self.layout.step, t, model.periods, budget)
        patch = Span(0, lattice.t.size, (), ()) if lattice.observed.mean() > 0.6 else np.arange(n)
        return Plan([(np.arange(t.size), patch)], n, "")

    def _work(self, model: LCM, plan: Plan, targets: Targets) -> float:
        width = self.layout.regular.shape[0] * len({term.time for term in model.terms(self.reach(model, targets))})
        shared = len(model.variables) * targets.size * width * (2.0 * width + self.entry_work)
        return min(super()._work(model, plan, targets), shared + targets.times[0].size * width * float(plan.size) ** 2)

    def _dual(self, ensemble: Ensemble, member: Member, conditions: Conditions, targets: Targets) -> DualSystem:
        tolerance = POSTERIOR_TOLERANCE if ensemble.draw else FIXED_TOLERANCE
        return DualSystem(self.layout, member, conditions, targets, self.reach(ensemble.centre, targets), tolerance)

    def cokrige(self, ensemble: Ensemble, conditions: Conditions, targets: Targets) -> Components:
        plan, members, method = self._prepare(ensemble, targets)
        if not plan.method:
            return super().cokrige(ensemble, conditions, targets)

        def variance(member: Member) -> np.ndarray:
            first = Member(member.model, *(None if own is None else own[:1] for own in member[1:]))
            return self._from_patches(first, conditions, targets, plan)[1]

        count = int(np.clip(3e6 / self.layout.regular.observed.size, FEWEST_MEANS, MOST_DRAWS / 2))
        drawn = ensemble.members(int(np.clip(1.2e6 / len(self.layout), 4, ENOUGH)) if ensemble.sparing else count)
        means = in_threads(lambda member: self._dual(ensemble, member, conditions, targets).mean(), drawn)
        return Components(
            np.stack(list(means)),
            np.stack(list(in_threads(variance, members))),
            powers_of(drawn),
            f"means from all the data; variances from {method}",
        )

    def draws(
        self, ensemble: Ensemble, conditions: Conditions, targets: Targets, count: int, seed: int
    ) -> Iterator[np.ndarray]:
        members = ensemble.members(count)
        shared = self._dual(ensemble, members[0], conditions, targets) if len(members) == 1 else None
        return in_threads(
            lambda i: (shared or self._dual(ensemble, members[i], conditions, targets)).draw([seed, i]), range(count)
        )

    def _terms(self, model: LCM) -> list[Term]:
        return model.terms(reach_of(self.layout.xy, self.layout.t))

    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        if len(self.layout) <= EXACT_FOR_POSTERIOR:
            return super().cavities(model, residuals)
        lattice = self.layout.regular
        system = LatticeCovariance.of(self._terms(model), self.layout, residuals, 32)
        spectral = system.spectral
        count = int(np.clip(4e5 / lattice.observed.size, 2, 24))
        precision = spectral.variances(count, 192, np.random.default_rng(0))[1][lattice.column, lattice.row]
        x = system.padded(lattice.spread(residuals.values).T[:, None])
        alpha = spectral.solve(x, spectral.enough)[0][lattice.column, 0, lattice.row]
        return alpha / precision, 1 / precision, f"spectral, with the gaps' share from {count} draws"

    def contrasts(self, model: LCM, residuals: Observed) -> np.ndarray:
        # What a new place would miss shows between the series at one time, not along them.
        lattice, system = self.layout.regular, LatticeCovariance.of(self._terms(model), self.layout, residuals, 16)
        x = system.spectral.redraw(
            system.padded(lattice.spread(residuals.values).T[:, None]), np.random.default_rng(0)
        )[:, 0]
        at_once = np.average(system.covariances, axis=0, weights=system.spectral.basis.counts)
        return (x @ Record.whitener(at_once).T)[lattice.column, lattice.row]

    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        if len(self.layout) <= EXACT_FOR_POSTERIOR:
            return super().without_station(model, residuals)
        lattice = self.layout.regular
        system = LatticeCovariance.of(self._terms(model), self.layout, residuals, 24)
        spectral, basis = system.spectral, system.spectral.basis
        x = spectral.redraw(system.padded(lattice.spread(residuals.values).T[:, None]), np.random.default_rng(0))
        # In each band, a station's errors without itself have the inverse of its block of the precision as covariance.
        blocks = np.linalg.inv(spectral.precisions * (lattice.site[:, None] == lattice.site))
        errors = basis.inverse(spectral.by_band(basis.forward(x), spectral.precisions @ blocks))
        variance = basis.counts @ np.diagonal(blocks, axis1=1, axis2=2) / basis.size
        return (x - errors)[lattice.column, 0, lattice.row], variance[lattice.row]

    def errors_elsewhere(self, model: LCM, residuals: Observed) -> np.ndarray:
        lattice, system = self.layout.regular, LatticeCovariance.of(self._terms(model), self.layout, residuals, 24)
        spectral, basis = system.spectral, system.spectral.basis
        x = spectral.redraw(system.padded(lattice.spread(residuals.values).T[:, None]), np.random.default_rng(0))
        # In each band, a station's errors without itself have the inverse of its block of the precision as covariance.
        blocks = np.linalg.inv(spectral.precisions * (lattice.site[:, None] == lattice.site))
        errors = basis.inverse(spectral.by_band(basis.forward(x), spectral.precisions @ blocks))[:, 0]
        variances = np.diagonal(blocks, axis1=1, axis2=2)
        sizes = np.abs(errors) / np.sqrt(basis.counts @ variances / basis.size)
        chance = basis.counts @ variances**2 / (basis.counts @ variances) ** 2  # that of a series' mean square, halved
        found = np.ones(len(self.layout.variables))
        for a in np.flatnonzero(np.bincount(lattice.variable) >= 3):
            own = lattice.variable == a
            ratio = np.log(np.quantile(sizes[: lattice.t.size, own][lattice.observed.T[:, own]], 0.9) / ndtri(0.95))
            found[a] = np.exp(ratio * max(1 - CLEAR**2 * chance[own].mean() / own.sum() / 2 / ratio**2, 0))
        return found

    def departures(self, model: LCM, residuals: Observed, parts: Collection[str]) -> Departures | None:
        return Record(self._terms(model), self.layout, residuals).learn(parts)

    def fill(self, model: LCM, residuals: Observed, targets: Targets, departures: Departures | None) -> Filled | None:
        lattice, data = self.layout.regular, self.layout
        distance, site = KDTree(data.xy).query(targets.places[0][:, :2])
        series = np.full((len(data.variables), len(data.xy)), -1)
        series[lattice.variable, lattice.site] = np.arange(lattice.site.size)
        row = np.where(distance == 0, series[:, site], -1)[:, targets.places[1]]
        steps = (targets.t - lattice.t[0]) / data.step
        column = np.clip(np.round(steps), 0, lattice.t.size - 1).astype(int)
        covered = (row >= 0) & (np.abs(steps - column) < 1e-7)
        cells = np.broadcast_to(column, row.shape)[covered], row[covered]
        if not targets.noise or lattice.spread(residuals.own_noise == 0)[cells[::-1]].all():
            return None
        if departures is None and (
            len(data) <= LARGEST or self.plan(model, targets.xy, targets.t, True, BUDGET).margin >= NARROW
        ):
            return None
        return Filled(covered, *Record(self._terms(model), data, residuals).fill(cells, departures))

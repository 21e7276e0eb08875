"""Cokriging at any places and times: exact up to some thousand values, and from neighbourhoods beyond."""

from collections.abc import Iterator

import numpy as np

from bayes_stlcm.covariance.basics import Reach
from bayes_stlcm.covariance.fields import gaussian_field, reach_of, root, wave_field
from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.data.observations import dimension_of
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.conditions import Conditions, Observed
from bayes_stlcm.observation.nugget import white_part, without_white
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.local.patch_system import PatchInputs, PatchSystem
from bayes_stlcm.solvers.local.patches import LARGEST, QUICKLY, Job, Plan, neighbourhoods
from bayes_stlcm.solvers.problem import Components, Ensemble, Member, Targets, by_variable, powers_of, sites_of
from bayes_stlcm.solvers.solver import Solver

BUDGET = 6e11  # floating-point operations for the variances: about ten seconds
MOST_DRAWS = 200
QUICKLY_EXACT = 2000  # values, for work that is repeated many times
FEW_VALUES = 1200  # up to here the parameters matter enough for each draw to be cokriged under its own
BATCH_VALUES = 8_000_000  # of the draws that are cokriged together


class LocalSolver(Solver):
    """Factorizes patches of the data: one that holds them all, if it can."""

    entry_work = 3000.0  # flops of one covariance

    def plan(self, model: LCM, xy: np.ndarray, t: np.ndarray, posterior: bool, budget: float) -> Plan:
        """The patches for some targets."""
        if len(self.layout) <= LARGEST:
            return Plan([(np.arange(t.size), np.arange(len(self.layout)))], len(self.layout), "")
        return neighbourhoods(self.layout, model, xy, t, self.support.averaged(self.layout.variable))

    def reach(self, model: LCM, targets: Targets) -> Reach:
        """The longest lags; ``model`` is refused if it is invalid at these places."""
        xy = np.vstack([self.layout.xy, targets.places[0][:, :2]])
        model.require_dimension(dimension_of(xy))
        return targets.tile.reach if targets.tile else reach_of(xy, np.concatenate([self.layout.t, targets.times[0]]))

    # Cokriging

    def _work(self, model: LCM, plan: Plan, targets: Targets) -> float:
        """Roughly the flops of predicting from the factorized patches."""
        return len(model.variables) * targets.size * float(plan.size) * (plan.size + self.entry_work)

    def _residuals(self, member: Member, conditions: Conditions) -> tuple[np.ndarray, np.ndarray]:
        """The values less the trend (r, n), and its coefficients (r, J, p): the member's, or else a first guess."""
        coefficients = conditions.least_squares[None] if member.coefficients is None else member.coefficients
        return conditions.values(member.powers) - conditions.mean(coefficients), coefficients

    def _unknown(self, member: Member, conditions: Conditions, plan: Plan) -> np.ndarray:
        """The regressors (n, ·) whose coefficients each patch estimates."""
        if member.coefficients is not None:
            return conditions.design[:, :0]
        return conditions.design[:, :1] if plan.local else conditions.design

    def _kriged(
        self, model: LCM, residuals: Observed, unknown: np.ndarray, targets: Targets, plan: Plan
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means (r, p, n) of r sets of ``residuals``, and their variances (p, n)."""
        p = len(self.layout.variables)
        inputs = PatchInputs(
            model,
            self.layout,
            self.support,
            self.reach(model, targets),
            residuals,
            by_variable(unknown, self.layout.variable, p),
            predicted=model if targets.noise else without_white(model),
            means=targets.means,
        )

        def solve(job: Job) -> tuple[np.ndarray, np.ndarray]:
            rows, patch = job
            served = targets.take(rows)
            sites = served.sites(p)
            regressors = by_variable(np.tile(served.design[:, : unknown.shape[1]], (p, 1)), sites.variable, p)
            return PatchSystem(inputs, patch).predict(sites, regressors)

        means = np.empty((len(residuals.values), p, targets.t.size))
        variance = np.empty((p, targets.t.size))
        for (rows, _), (part, part_variance) in zip(plan.jobs, in_threads(solve, plan.jobs), strict=True):
            means[..., rows] = part.reshape(len(part), p, -1)
            variance[:, rows] = part_variance.reshape(p, -1)
        return means, variance

    def _plan_for(self, ensemble: Ensemble, targets: Targets) -> Plan:
        posterior = ensemble.draw is not None
        # Wide windows matter more than many draws, but a single window need not take the whole budget.
        brief = posterior and np.ptp(targets.t) < 48 * self.layout.step
        return self.plan(ensemble.centre, targets.xy, targets.t, posterior, BUDGET / (30 if brief else 1))

    def cokrige(self, ensemble: Ensemble, conditions: Conditions, targets: Targets) -> Components:
        plan = self._plan_for(ensemble, targets)
        factorizing = len(plan.jobs) * float(plan.size) ** 2 * (plan.size / 3 + self.entry_work)
        count = BUDGET / (factorizing + self._work(ensemble.centre, plan, targets) + 1e8)
        # Each draw of the trend costs a map in memory.
        trends = int(np.clip(2e7 / (len(self.layout.variables) * targets.size), 16, MOST_DRAWS))
        members, words = ensemble.affordable(count, max(trends, int(min(count, MOST_DRAWS))))

        def under(member: Member) -> tuple[np.ndarray, np.ndarray]:
            values, coefficients = self._residuals(member, conditions)
            residuals = conditions.observed._replace(values=values)
            unknown = self._unknown(member, conditions, plan)
            means, variance = self._kriged(member.model, residuals, unknown, targets, plan)
            return means + np.einsum("nj,rjp->rpn", targets.design, coefficients), variance

        means, variances = zip(*in_threads(under, members), strict=True)
        method = f"{plan.method or 'all the data'}, under {words}"
        return Components(np.concatenate(means), np.stack(variances), powers_of(members), method)

    # Joint draws

    def _batch(self, targets: Targets) -> int:
        """The number of draws to cokrige together."""
        return int(np.clip(BATCH_VALUES // max(len(self.layout.variables) * targets.size, len(self.layout)), 1, 100))

    def draws(
        self, ensemble: Ensemble, conditions: Conditions, targets: Targets, count: int, seed: int
    ) -> Iterator[np.ndarray]:
        """By Matheron's rule: an unconditional draw plus its cokriged residual."""
        if targets.tile and not all(basic.separable and basic.planar for basic in ensemble.centre.basics):
            raise InputError(
                "Draws of this model cannot be joint across tiles. Predict in one piece, or without draws."
            )
        members = ensemble.members(count)
        plan = self._plan_for(ensemble, targets)
        unknown = self._unknown(members[0], conditions, plan)
        p = len(self.layout.variables)
        instants, owner = self.support.instants(sites_of(self.layout))
        both = Sites(*map(np.concatenate, zip(instants, targets.sites(p), strict=True)))
        event = np.unique(np.column_stack([instants.xy, instants.t]), axis=0, return_inverse=True)[1].ravel()

        def unconditional(i: int) -> tuple[np.ndarray, np.ndarray]:
            """Draw i at the targets (p, n), and what it leaves of the values."""
            member = members[i % len(members)]
            rng = np.random.default_rng([seed, i])
            model = member.model if targets.noise else without_white(member.model)
            if targets.tile:
                field = wave_field(model.terms(targets.tile.reach), both, rng)
            else:
                field = gaussian_field(model, both, rng)
            known = field[: owner.size]
            if not targets.noise:
                mix = root(white_part(member.model))[instants.variable]
                known = known + (mix * rng.standard_normal((event.max() + 1, mix.shape[1]))[event]).sum(axis=1)
            known = np.bincount(owner, known) / np.bincount(owner)
            known += np.sqrt(conditions.observed.noise) * rng.standard_normal(known.size)
            residuals, coefficients = self._residuals(member, conditions)
            return field[owner.size :].reshape(p, -1) + (targets.design @ coefficients[0]).T, residuals[0] - known

        apart = len(members) > 1 and len(self.layout) <= FEW_VALUES
        size = 1 if apart else self._batch(targets)

        def batch(start: int) -> np.ndarray:
            fields, left = zip(*in_threads(unconditional, range(start, min(start + size, count))), strict=True)
            model = members[start].model if apart else ensemble.centre
            residuals = conditions.observed._replace(values=np.stack(left))
            return np.stack(fields) + self._kriged(model, residuals, unknown, targets, plan)[0]

        return (draw for draws in in_threads(batch, range(0, count, size)) for draw in draws)

    # Leaving out

    def _left_out(
        self, model: LCM, residuals: Observed, unknown: np.ndarray, plan: Plan, unit: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The errors (r, n) of r sets of ``residuals``, and their variances (n,)."""
        layout = self.layout
        p = len(layout.variables)
        regressors = by_variable(unknown, layout.variable, p)
        inputs = PatchInputs(model, layout, self.support, reach_of(layout.xy, layout.t), residuals, regressors, model)

        def solve(job: Job) -> tuple[np.ndarray, np.ndarray]:
            rows, patch = job
            system = PatchSystem(inputs, patch)
            labels = {
                "value": np.arange(system.site.size),
                "series": system.site * p + system.variable,
                "station": system.site,
            }
            order = np.argsort(system.index)
            return system.leave_out(labels[unit], order[np.searchsorted(system.index[order], rows)])

        errors = np.empty(residuals.values.shape)
        variance = np.empty(len(layout))
        for (rows, _), result in zip(plan.jobs, in_threads(solve, plan.jobs), strict=True):
            errors[:, rows], variance[rows] = result
        return errors, variance

    def leave_out(self, ensemble: Ensemble, conditions: Conditions, unit: str) -> Components:
        layout = self.layout
        # Without a station's own record, other times add little; without one value, they are the best data.
        budget = BUDGET / (2 if unit == "value" else 20)
        plan = self.plan(ensemble.centre, layout.places[layout.site], layout.t, ensemble.draw is not None, budget)
        plan = plan.holding()
        work = len(plan.jobs) * plan.size**2 * (plan.size + self.entry_work + 1000) + 1e8
        members, words = ensemble.affordable(BUDGET / work, int(np.clip(5e6 / len(layout), 16, MOST_DRAWS)))

        def under(member: Member) -> tuple[np.ndarray, np.ndarray]:
            residuals = conditions.observed._replace(values=self._residuals(member, conditions)[0])
            unknown = self._unknown(member, conditions, plan)
            errors, variance = self._left_out(member.model, residuals, unknown, plan, unit)
            return conditions.values(member.powers) - errors, np.maximum(variance - residuals.own_noise, 0)

        means, variances = zip(*in_threads(under, members), strict=True)
        method = f"{plan.method or 'all the data'}, under {words}"
        return Components(np.concatenate(means), np.stack(variances), powers_of(members), method)

    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        return self._quickly_left_out(model, residuals, "value")

    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        errors, variance, _ = self._quickly_left_out(model, residuals, "station")
        return residuals.values - errors, np.maximum(variance - residuals.own_noise, 0)

    def _quickly_left_out(self, model: LCM, residuals: Observed, unit: str) -> tuple[np.ndarray, np.ndarray, str]:
        layout = self.layout
        n = len(layout)
        if n <= QUICKLY_EXACT:
            plan = Plan([(np.arange(n), np.arange(n))], n, "")
        else:
            averaged = self.support.averaged(layout.variable)
            plan = neighbourhoods(layout, model, layout.places[layout.site], layout.t, averaged, QUICKLY).holding()
        one_set = residuals._replace(values=residuals.values[None])
        errors, variance = self._left_out(model, one_set, np.zeros((n, 0)), plan, unit)
        return errors[0], variance, plan.method or "exact"

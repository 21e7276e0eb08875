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
from bayes_stlcm.solvers.local.patch_system import Inputs, PatchSystem
from bayes_stlcm.solvers.local.patches import LARGEST, Job, Plan, neighbourhoods
from bayes_stlcm.solvers.problem import Components, Ensemble, Member, Targets, by_variable, powers_of, sites_of
from bayes_stlcm.solvers.solver import Solver

BUDGET = 6e11  # floating-point operations for the variances: about ten seconds
MOST_DRAWS = 200
QUICKLY_EXACT = 2000  # values, for work that is repeated many times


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

    def _work(self, model: LCM, plan: Plan, targets: Targets) -> float:
        """Roughly the flops of predicting from the factorized patches."""
        return len(model.variables) * targets.size * float(plan.size) * (plan.size + self.entry_work)

    def _inputs(
        self, member: Member, conditions: Conditions, reach: Reach, plan: Plan, less: np.ndarray | float = 0.0
    ) -> tuple[Inputs, np.ndarray]:
        """The residuals and unknown regressors of ``member``, and the coefficients (r, J, p) that were removed."""
        coefficients, unknown = member.coefficients, 0
        if coefficients is None:
            coefficients = conditions.least_squares[None]
            unknown = 1 if plan.local else conditions.design.shape[1]
        regressors = by_variable(conditions.design[:, :unknown], self.layout.variable, len(self.layout.variables))
        residuals = conditions.observed._replace(
            values=conditions.values(member.powers) - less - conditions.mean(coefficients)
        )
        return Inputs(member.model, self.layout, self.support, reach, residuals, regressors), coefficients

    def _from_patches(
        self, member: Member, conditions: Conditions, targets: Targets, plan: Plan, less: np.ndarray | float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means (r, p, n) and variances (p, n), from the values ``less`` some others."""
        inputs, coefficients = self._inputs(member, conditions, self.reach(member.model, targets), plan, less)
        inputs.aim(member.model if targets.noise else without_white(member.model), targets.means)
        p = len(self.layout.variables)
        unknown = (len(inputs.rows) - inputs.r) // p

        def solve(job: Job) -> tuple[np.ndarray, np.ndarray]:
            own = targets.take(job[0])
            sites = own.sites(p)
            regressors = by_variable(np.tile(own.design[:, :unknown], (p, 1)), sites.variable, p)
            return PatchSystem(inputs, job[1]).predict(sites, regressors)

        mean, variance = np.einsum("nj,rjp->rpn", targets.design, coefficients), np.empty((p, targets.t.size))
        for (own, _), (part, spread) in zip(plan.jobs, in_threads(solve, plan.jobs), strict=True):
            mean[..., own] += part.reshape(len(part), p, -1)
            variance[:, own] = spread.reshape(p, -1)
        return mean, variance

    def _prepare(self, ensemble: Ensemble, targets: Targets) -> tuple[Plan, list[Member], str]:
        """The patches, the members that the budget allows, and words for both."""
        posterior, model = ensemble.draw is not None, ensemble.centre
        # Wide windows matter more than many draws, but a single window need not take the whole budget.
        brief = posterior and np.ptp(targets.t) < 48 * self.layout.step
        plan = self.plan(model, targets.xy, targets.t, posterior, BUDGET / (30 if brief else 1))
        factorizing = len(plan.jobs) * float(plan.size) ** 2 * (plan.size / 3 + self.entry_work)
        count = BUDGET / (factorizing + self._work(model, plan, targets) + 1e8)
        # Each draw of the trend costs a map in memory.
        most = int(np.clip(2e7 / (len(model.variables) * targets.size), 16, MOST_DRAWS))
        members, words = ensemble.affordable(count, max(most, int(min(count, MOST_DRAWS))))
        return plan, members, f"{plan.method or 'all the data'}, under {words}"

    def cokrige(self, ensemble: Ensemble, conditions: Conditions, targets: Targets) -> Components:
        plan, members, method = self._prepare(ensemble, targets)
        means, variances = zip(
            *in_threads(lambda own: self._from_patches(own, conditions, targets, plan), members), strict=True
        )
        return Components(np.concatenate(means), np.stack(variances), powers_of(members), method)

    def draws(
        self, ensemble: Ensemble, conditions: Conditions, targets: Targets, count: int, seed: int
    ) -> Iterator[np.ndarray]:
        members, plan, p = ensemble.members(count), self._prepare(ensemble, targets)[0], len(self.layout.variables)
        if targets.tile and not all(b.separable and b.planar for b in ensemble.centre.basics):
            raise InputError(
                "Draws of this model cannot be joint across tiles. Predict in one piece, or without draws."
            )
        instants, owner = self.support.instants(sites_of(self.layout))
        both = Sites(*map(np.concatenate, zip(instants, targets.sites(p), strict=True)))
        event = np.unique(np.column_stack([instants.xy, instants.t]), axis=0, return_inverse=True)[1].ravel()

        def draw(i: int) -> np.ndarray:
            member, rng = members[i % len(members)], np.random.default_rng([seed, i])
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
            return self._from_patches(member, conditions, targets, plan, known)[0][0] + field[owner.size :].reshape(
                p, -1
            )

        return in_threads(draw, range(count))

    def _own_plan(self, model: LCM, posterior: bool, budget: float) -> Plan:
        """Patches that each hold the values that they serve."""
        return self.plan(model, self.layout.places[self.layout.site], self.layout.t, posterior, budget).holding()

    def _left_out(self, inputs: Inputs, plan: Plan, unit: str) -> tuple[np.ndarray, np.ndarray]:
        """Errors (r, n) and variances (n,)."""

        def solve(job: Job) -> tuple[np.ndarray, np.ndarray]:
            system = PatchSystem(inputs, job[1])
            series = system.site * len(self.layout.variables) + system.variable
            groups = {"value": np.arange(system.site.size), "series": series, "station": system.site}
            order = np.argsort(system.index)
            return system.leave_out(groups[unit], order[np.searchsorted(system.index[order], job[0])])

        errors, variance = np.empty((inputs.r, len(self.layout))), np.empty(len(self.layout))
        for (own, _), result in zip(plan.jobs, in_threads(solve, plan.jobs), strict=True):
            errors[:, own], variance[own] = result
        return errors, variance

    def leave_out(self, ensemble: Ensemble, conditions: Conditions, unit: str) -> Components:
        # Without a station's own record, other times add little; without one value, they are the best data.
        plan = self._own_plan(ensemble.centre, ensemble.draw is not None, BUDGET / (2 if unit == "value" else 20))
        work = len(plan.jobs) * plan.size**2 * (plan.size + self.entry_work + 1000) + 1e8
        members, words = ensemble.affordable(BUDGET / work, int(np.clip(5e6 / len(self.layout), 16, MOST_DRAWS)))
        reach = reach_of(self.layout.xy, self.layout.t)

        def under(member: Member) -> tuple[np.ndarray, np.ndarray]:
            errors, variance = self._left_out(self._inputs(member, conditions, reach, plan)[0], plan, unit)
            return conditions.values(member.powers) - errors, np.maximum(variance - conditions.observed.own_noise, 0)

        means, variances = zip(*in_threads(under, members), strict=True)
        method = f"{plan.method or 'all the data'}, under {words}"
        return Components(np.concatenate(means), np.stack(variances), powers_of(members), method)

    def cavities(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray, str]:
        return self._quickly_left_out(model, residuals, "value")

    def without_station(self, model: LCM, residuals: Observed) -> tuple[np.ndarray, np.ndarray]:
        errors, variance, _ = self._quickly_left_out(model, residuals, "station")
        return residuals.values - errors, np.maximum(variance - residuals.own_noise, 0)

    def _quickly_left_out(self, model: LCM, residuals: Observed, unit: str) -> tuple[np.ndarray, np.ndarray, str]:
        data, everything = self.layout, np.arange(len(self.layout))
        plan = Plan([(everything, everything)], len(data), "")
        if len(data) > QUICKLY_EXACT:
            plan = neighbourhoods(
                data, model, data.places[data.site], data.t, self.support.averaged(data.variable)
            ).holding()
        known = residuals._replace(values=residuals.values[None])
        inputs = Inputs(model, data, self.support, reach_of(data.xy, data.t), known, np.zeros((0, len(data))))
        errors, variance = self._left_out(inputs, plan, unit)
        return errors[0], variance, plan.method or "exact"

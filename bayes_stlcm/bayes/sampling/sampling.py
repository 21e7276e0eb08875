"""The routes from a posterior to its draws: the Gaussian at the mode, Hamiltonian chains, or NUTS."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_stlcm.bayes.density.density import VALUE_SHARE
from bayes_stlcm.bayes.exact.correcting import correct, corrected_mode
from bayes_stlcm.bayes.exact.discrepancy import Discrepancy
from bayes_stlcm.bayes.exact.gradient import ExactGradient
from bayes_stlcm.bayes.exact.verifying import verified
from bayes_stlcm.bayes.sampling import laplace, schedule
from bayes_stlcm.bayes.sampling.chains import Chains, Stretch
from bayes_stlcm.bayes.sampling.coordinates import WEAK
from bayes_stlcm.bayes.sampling.datasets import dataset, named_values, prior_group
from bayes_stlcm.bayes.sampling.diagnostics import Monitor, convergence_of
from bayes_stlcm.bayes.sampling.report import UNFINISHED, Outcome, faults, map_error, notes_of, warnings_of
from bayes_stlcm.bayes.sampling.sensitivity import parameter_share
from bayes_stlcm.bayes.sampling.settings import FEWEST_DRAWS, Settings, seeds_from
from bayes_stlcm.bayes.search.comparison import notes_on
from bayes_stlcm.bayes.search.mode import Gaussian, LogDensity
from bayes_stlcm.bayes.search.posterior import Posterior
from bayes_stlcm.errors import InputError
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.choice import against_referee

CHAIN_GRADIENTS = 1000  # with work for fewer, chains would hardly be past their warm-up
ROUGH_DRAWS = 100
FEWEST_TRIED = 8  # of those, at which the density is evaluated
TRYING_SHARE = 0.03  # of the fit's work, that this may take even with none left
ROUGH_EVALUATIONS = 2  # of the density, for a draw
LEAST_WEAKNESS = 0.25
WEIGHTED_DRAWS = 1000
PROPOSALS = (20, 4000)
MATCHING_ROUNDS = 4  # at most
SAME_POSTERIOR = 1.0  # the sd of the change of the draws' log densities, up to which chains may go on
COMPARED_DRAWS = 40
CHECKED_DRAWS = 16
STRAYED = 5.0  # in log density above the mode


class Sampled(NamedTuple):
    """ArviZ's groups; and a report, with the sampler, the engine, the diagnostics, notes and warnings."""

    groups: dict[str, xr.Dataset]
    report: dict[str, Any]


def sample(posterior: Posterior, settings: Settings, seed: int) -> Sampled:
    """Draws by the route that ``settings`` ask for. Left to itself it runs chains, unless gradients are too dear."""
    posterior.locate()
    seeds = seeds_from(seed)
    exact = None if settings.quick else ExactGradient.needed_by(posterior)
    too_dear = posterior.effort.left < CHAIN_GRADIENTS * posterior.density.work
    if settings.quick or settings.sampler == "laplace":
        stretch, outcome = _by_laplace(posterior, settings, exact, np.random.default_rng(next(seeds)))
    elif settings.sampler == "auto" and too_dear:
        stretch, outcome = _by_laplace(posterior, settings, exact, np.random.default_rng(next(seeds)))
        outcome = outcome._replace(sampler="the Gaussian at the mode (Laplace), since chains would take too long")
    else:
        stretch, outcome = _by_chains(posterior, settings, exact, seeds)
    return _described(posterior, stretch, _checked(posterior, exact, stretch, outcome, seeds), seed)


def extend(
    posterior: Posterior,
    settings: Settings,
    seed: int,
    groups: Mapping[str, xr.Dataset],
    discrepancy: Discrepancy | None,
) -> Sampled:
    """The chains in an earlier fit's ``groups`` with ``settings.draws`` more; or new ones, if it has none to go on.

    That fit's density had the ``discrepancy``.
    """
    assert settings.draws is not None
    posterior.locate()
    seeds = seeds_from(seed, groups["posterior"].sizes["draw"])
    exact = ExactGradient.needed_by(posterior)
    posterior.density.discrepancy = discrepancy
    earlier = _earlier_chains(posterior, groups)
    if earlier is None:
        posterior.density.discrepancy = None
        stretch, outcome = _by_chains(posterior, settings, exact, seeds)
    else:
        stretch, outcome = _by_going_on(posterior, settings, settings.draws, earlier, seeds)
    return _described(posterior, stretch, _checked(posterior, exact, stretch, outcome, seeds), seed)


def _by_going_on(
    posterior: Posterior, settings: Settings, draws: int, earlier: Stretch, seeds: Iterator[int]
) -> tuple[Stretch, Outcome]:
    chains = schedule.new_chains(posterior, settings, seeds)
    posterior.effort.stage("Warming up", 0.4, 1000 * chains.work)
    chains.go_on_from(earlier.draws)
    schedule.measure_spread_anew(chains, posterior)
    chains.learn()
    chains.run(schedule.SHORTEST_STRETCH // 4, tuning=True)  # for the length of their steps
    chains.learn()
    stretch = Stretch.joined([earlier, schedule.run_for(chains, draws)], 1)
    run = schedule.Run(stretch, convergence_of(named_values(posterior.density, stretch.draws)))
    return _trusted(posterior, settings, chains, run)


def _checked(
    posterior: Posterior, exact: ExactGradient | None, stretch: Stretch, outcome: Outcome, seeds: Iterator[int]
) -> Outcome:
    """``outcome``, with what is left between the draws and the exact posterior."""
    if exact is None or outcome.strayed:
        return outcome
    count = min(exact.affordable(posterior.effort.limit), CHECKED_DRAWS)
    posterior.effort.stage("Checking against the exact posterior", 0.98, count * exact.work)
    rng = np.random.default_rng(next(seeds))
    draws = np.concatenate(stretch.draws)
    gaussian = corrected_mode(posterior) if outcome.rough else None
    return outcome._replace(verification=verified(posterior, exact, draws, count, rng, gaussian))


def adopt(posterior: Posterior, groups: Mapping[str, xr.Dataset]) -> Sampled:
    """The draws in the ``groups`` of another sampler, judged as our own are."""
    draws = positions(posterior, groups["posterior"])
    given = groups.get("sample_stats", xr.Dataset())
    statistics = {str(name): x.values for name, x in given.items() if x.dims == ("chain", "draw")}
    divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else None
    outcome = Outcome("draws that were given", convergence_of(named_values(posterior.density, draws)), divergences)
    return _described(posterior, Stretch(draws, statistics), outcome, seed=0)


def positions(posterior: Posterior, ds: xr.Dataset) -> np.ndarray:
    """The draws of x (chains, draws, d) in ArviZ's group."""
    shapes = posterior.pymc_model.eval_rv_shapes()
    values = {}
    for name in posterior.density.places:
        if name not in ds or ds[name].shape[2:] != shapes[name]:
            raise InputError(f"The draws lack {name} of shape {shapes[name]}. Give draws of this same PyMC model.")
        values[name] = ds[name].transpose("chain", "draw", ...).values.reshape(-1, *shapes[name])
    x = posterior.density.positions(values)
    if not np.isfinite(x).all():
        raise InputError("Some draws are missing or lie outside their priors. Give draws of this same PyMC model.")
    return x.reshape(ds.sizes["chain"], ds.sizes["draw"], -1)


def _earlier_chains(posterior: Posterior, groups: Mapping[str, xr.Dataset]) -> Stretch | None:
    """The chains in ``groups``, if they are of this posterior: it gives them the log densities that they had."""
    given = groups.get("sample_stats", xr.Dataset())
    if "lp" not in given or "diverging" not in given:
        return None
    draws = positions(posterior, groups["posterior"])
    every = 1 + given["lp"].size // COMPARED_DRAWS
    now = [logp for logp, _ in in_threads(partial(posterior.density, gradient=False), np.concatenate(draws)[::every])]
    change = now - given["lp"].values.ravel()[::every]
    if not change.std() < SAME_POSTERIOR:
        return None
    statistics = {str(name): x.values for name, x in given.items()}
    # A likelihood may be known only up to a constant.
    return Stretch(draws, statistics | {"lp": statistics["lp"] + change.mean()})


def _by_chains(
    posterior: Posterior, settings: Settings, exact: ExactGradient | None, seeds: Iterator[int]
) -> tuple[Stretch, Outcome]:
    chains = schedule.warmed_up(posterior, settings, seeds)
    if exact is not None:
        correct(posterior, exact, partial(schedule.recent_draws, chains), np.random.default_rng(next(seeds)))
    named = partial(named_values, posterior.density)
    if settings.draws is None:
        run = schedule.run_until_agreed(chains, Monitor(named))
    else:
        stretch = schedule.run_for(chains, settings.draws)
        run = schedule.Run(stretch, convergence_of(named(stretch.draws)))
    return _trusted(posterior, settings, chains, run)


def _trusted(posterior: Posterior, settings: Settings, chains: Chains, run: schedule.Run) -> tuple[Stretch, Outcome]:
    """The draws of the ``run``; or a quick fit's, if it left the mode near which alone the likelihood holds."""
    anchored = not posterior.density.evidence.solver.engine.ready  # an exact likelihood holds at any other mode too
    if anchored and schedule.heights_above_mode(posterior, run.stretch).max() > STRAYED:
        count = settings.draws or ROUGH_DRAWS // len(chains.points)
        quick = Settings(quick=True, draws=count, chains=len(chains.points))
        posterior.density.discrepancy = None  # it may have been learned where they strayed
        stretch, outcome = _by_laplace(posterior, quick, None, np.random.default_rng(next(chains.seeds)))
        return stretch, outcome._replace(sampler="the Gaussian at the mode, in place of the chains", strayed=True)
    divergences = int(run.stretch.statistics["diverging"].sum())
    return run.stretch, Outcome(chains.title, run.convergence, divergences, run.discarded, run.out_of_work)


def _by_laplace(
    posterior: Posterior, settings: Settings, exact: ExactGradient | None, rng: np.random.Generator
) -> tuple[Stretch, Outcome]:
    effort = posterior.effort
    if exact is not None:
        few = Settings(quick=True, draws=max(exact.affordable(effort.limit), FEWEST_DRAWS))
        correct(posterior, exact, lambda _: _by_laplace(posterior, few, None, rng)[0].draws[0], rng)
    coordinates = schedule.coordinates_of(posterior)
    mode, weakness = _principal_axes(corrected_mode(posterior), posterior.spread.places)
    frame = coordinates.frame_at(mode)
    work = posterior.density.work
    chains = settings.chains or 1

    def density(z: np.ndarray, gradient: bool = True) -> tuple[float, np.ndarray]:
        placed = coordinates.place(frame.place(z))
        logp, d_x = posterior.density(placed.x, gradient)
        return logp + float(placed.log_volume), coordinates.gradient(placed, d_x) @ frame.scale

    def stretch_of(z: np.ndarray) -> Stretch:
        return Stretch(coordinates.place(frame.place(z)).x.reshape(chains, -1, posterior.size), {})

    outcome = Outcome("quick: the Gaussian at the mode", rough=True)
    if settings.sampler == "laplace":
        count = chains * (settings.draws or WEIGHTED_DRAWS)
        weights = _weighted(posterior, density, count, rng)
        words = "Laplace approximation with Pareto-smoothed importance resampling"
        outcome = Outcome(words, k_hat=weights.k_hat, ess=min(weights.ess, float(count)))
        if weights.ess >= laplace.USABLE:
            return stretch_of(weights.resampled(count, rng)), outcome
        outcome = outcome._replace(sampler="Laplace approximation, without its useless weights", rough=True)
    draw_work = ROUGH_EVALUATIONS * VALUE_SHARE * work
    count = chains * (settings.draws or max(ROUGH_DRAWS // chains // 2 * 2, 2))
    affordable = int(max(effort.left, TRYING_SHARE * effort.limit) / draw_work)
    tried = min(max(affordable, FEWEST_TRIED), count)
    effort.stage("Drawing", 0.9, tried * draw_work)
    return stretch_of(laplace.rough_draws(density, weakness, count, rng, tried)), outcome


def _principal_axes(mode: Gaussian, coefficients: np.ndarray) -> tuple[Gaussian, np.ndarray]:
    """``mode`` with its axes in order of how far they move the covariance's parameters; and their weakness (d,).

    An axis that moves a logarithm by much more than ``WEAK`` bends. One that moves the ``coefficients`` alone does not.
    """
    _, moves, axes = np.linalg.svd(np.delete(mode.scale, coefficients, axis=0))
    weakness = np.zeros(mode.centre.size)
    weakness[: moves.size] = np.maximum(moves**2 / (moves**2 + WEAK**2), LEAST_WEAKNESS)
    return Gaussian(mode.centre, mode.scale @ axes.T), weakness


def _weighted(posterior: Posterior, density: LogDensity, count: int, rng: np.random.Generator) -> laplace.Weighted:
    effort = posterior.effort
    work = posterior.density.work
    round_work = laplace.matching_gradients(posterior.size) * work
    rounds = min(int(effort.left / 4 / round_work), MATCHING_ROUNDS)
    most = int(np.clip((effort.left - rounds * round_work) / (VALUE_SHARE * work), *PROPOSALS))
    effort.stage("Importance sampling", 0.85, rounds * round_work + most * VALUE_SHARE * work)
    gaussian = Gaussian(np.zeros(posterior.size), np.eye(posterior.size))
    for _ in range(rounds):
        gaussian = laplace.matched(density, gaussian, rng)
    return laplace.weighted(density, gaussian, count, most, rng)


def _described(posterior: Posterior, stretch: Stretch, outcome: Outcome, seed: int) -> Sampled:
    model = posterior.pymc_model
    evidence = posterior.density.evidence
    groups = {"posterior": dataset(model, named_values(posterior.density, stretch.draws))}
    if stretch.statistics:
        groups["sample_stats"] = dataset(model, stretch.statistics)
    groups |= prior_group(model, seed)
    report = {"engine": evidence.solver.engine.description, "sampler": outcome.sampler, **outcome.figures}
    if (outcome.rough or faults(outcome)) and not outcome.strayed:
        # Chains and weights mend what the search left undone.
        shortfall = posterior.shortfall if outcome.rough and posterior.shortfall > UNFINISHED else 0.0
        share = parameter_share(posterior, np.concatenate(stretch.draws))
        report["map_error"] = map_error(outcome, share, shortfall / len(evidence.study.results))
    report["work"] = posterior.effort.spent
    report["structures"] = list(posterior.blueprint.compared)
    report["notes"] = [*notes_of(outcome, posterior.shortfall), *notes_on(posterior.blueprint.compared)]
    if not evidence.solver.engine.exact and (obstacle := against_referee(evidence.study.results)):
        report["notes"].append(f"the posterior is neither corrected towards the exact one nor checked: {obstacle}")
    report["warnings"] = warnings_of(outcome, report.get("map_error"))
    return Sampled(groups, report)

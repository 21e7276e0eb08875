"""Sampling a posterior, and judging the result."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.mode import Mode as Compilation

from bayes_stlcm.bayes.compat import arviz
from bayes_stlcm.bayes.sampling.chains import Chains, Settings, Stretch
from bayes_stlcm.bayes.sampling.coordinates import Straightened, straightened
from bayes_stlcm.bayes.sampling.guided import GuidedChains
from bayes_stlcm.bayes.sampling.laplace import ESS, K_HAT, WEIGHTED, adaptation_pairs, run_laplace
from bayes_stlcm.bayes.sampling.nuts import Nuts
from bayes_stlcm.bayes.search.mode import Mode, climb
from bayes_stlcm.bayes.search.posterior import Posterior

# By the work of one gradient. Beyond these: importance sampling is tried first; NUTS would take much more than five
# minutes; so would guided chains; and a Laplace approximation is not adapted, and is weighted only if it needs it.
ALWAYS_CHAINS, NUTS_WORK, GUIDED_WORK, ADAPTATION_WORK = 1e9, 1.5e9, 6e9, 5e10
GUIDED_PARAMETERS = 120  # with more, a guide learns too little to make costly chains affordable
CHEAP_WORK = 2e8  # beyond it, even a poor guide of few parameters is quicker than NUTS
HIGHER_MODE = 2.0  # a draw whose log density tops the mode's by this much shows a better one
R_HAT, PRIOR_DRAWS = 1.01, 200
RIDGES, DRAWS, FURTHER_DRAWS, FURTHER_WORK = 16, 500, (1000, 6000), 1e12


def sample(posterior: Posterior, settings: Settings, seed: int) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """ArviZ's groups, and a report: the sampler, the engine, the diagnostics and any warnings."""
    posterior.explore()
    posterior.progress.stage("Finding the mode", 0.3, 12 * posterior.start.size + 100)
    posterior.locate()
    if settings.quick:
        return _quickly(posterior, settings, seed)
    engine, density = posterior.density.evidence.solver.engine, _straightened(posterior)
    seeds = (int(np.random.SeedSequence(seed, spawn_key=[i]).generate_state(1)[0]) for i in count())
    auto, limit = settings.sampler == "auto", GUIDED_WORK if posterior.start.size <= GUIDED_PARAMETERS else NUTS_WORK
    if settings.sampler == "nuts" or (auto and engine.work <= ALWAYS_CHAINS):
        groups, report = _by_chains(posterior, density, settings, seeds)
    else:
        chains_follow = auto and engine.work <= limit
        groups, report = _by_laplace(posterior, density, settings, seeds, chains_follow)
        if chains_follow and (report["k_hat"] > K_HAT or report["ess"] < ESS):
            groups, report = _by_chains(posterior, density, settings, seeds)
    with suppress(NotImplementedError):  # a flat prior has no draws
        groups["prior"] = _prior(posterior.pymc_model, next(seeds))
    return groups, {"engine": engine.description, **report, "warnings": _warnings(report)}


def _quickly(posterior: Posterior, settings: Settings, seed: int) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Draws from the Gaussian at the mode, each moved a few steps towards the posterior's ridge."""
    mode = posterior.locate()
    density = straightened(posterior.density, mode, 0)
    count = settings.draws or 40
    steps = int(np.clip(2e11 / _work(posterior) / count - 3, 0, 5))
    normals = np.random.default_rng(seed).standard_normal((settings.chains * ((count + 1) // 2), mode.centre.size))

    def bent(z: np.ndarray) -> np.ndarray:
        # Under a Gaussian, z is the mode of the density times exp(z · w).
        def tilted(w: np.ndarray, gradient: bool = True) -> tuple[float, np.ndarray]:
            logp, slope = density(w)
            return logp + z @ w, slope + z

        return climb(tilted, Mode(z, np.eye(z.size)), steps)[0].centre if steps else z

    w = np.array([bent(z) for z in normals]).reshape(settings.chains, -1, mode.centre.size)
    report = {
        "engine": posterior.density.evidence.solver.engine.description,
        "sampler": "quick: the mode and draws about it",
        "notes": ["the parameters' intervals are rough, since the fit is quick"],
        "warnings": [],
    }
    groups = {"posterior": _named(posterior, density, w)}
    with suppress(NotImplementedError):  # a flat prior has no draws
        groups["prior"] = _prior(posterior.pymc_model, seed)
    return groups, report


def _work(posterior: Posterior) -> float:
    return posterior.density.evidence.solver.engine.work


def _straightened(posterior: Posterior) -> Straightened:
    return straightened(posterior.density, posterior.locate(), RIDGES if _work(posterior) <= ADAPTATION_WORK else 0)


def _by_laplace(
    posterior: Posterior, density: Straightened, settings: Settings, seeds: Iterator[int], hasty: bool
) -> tuple[dict, dict]:
    work, d, progress = _work(posterior), posterior.start.size, posterior.progress
    rounds = int(np.clip(2e9 / work, 1, 4)) if work <= ADAPTATION_WORK else 0
    proposals = int(np.clip(1e13 / work, 600, 4000))
    steps = proposals + rounds * 2 * adaptation_pairs(d)
    progress.stage("Importance sampling", 0.6 if hasty else 0.97, steps, counted=True)
    w, report = run_laplace(
        density,
        Mode.standard(d),
        draws=settings.draws or 1000,
        proposals=proposals,
        rounds=rounds,
        seed=next(seeds),
        advance=progress.advance,
        pilot=not rounds,
        hasty=hasty,
    )
    return {"posterior": _named(posterior, density, w)}, report


def _by_chains(
    posterior: Posterior, density: Straightened, settings: Settings, seeds: Iterator[int]
) -> tuple[dict, dict]:
    work = _work(posterior)
    for first in (True, False):
        starts = np.random.default_rng(next(seeds)).uniform(-1, 1, (settings.chains, 1, posterior.start.size))
        kind = Nuts if settings.sampler == "nuts" else GuidedChains
        chains: Chains = kind(density, starts, work, settings, seeds, posterior.progress)
        higher = _higher(posterior, density, chains.warm_up("Warming up", 0.45))
        if not first or higher is None:
            break
        posterior.restart(higher)
        density = _straightened(posterior)

    def better() -> Chains:
        """The same chains; or NUTS from where they are, if their guide is poor and that is affordable."""
        if chains.reliable or (work > CHEAP_WORK and posterior.start.size <= GUIDED_PARAMETERS):
            return chains
        return Nuts(density, chains.visited, work, chains.settings, seeds, posterior.progress)

    chains = better()
    kept = [chains.run(settings.draws or DRAWS, "Sampling", 0.85)]
    # Unless the user set the length, chains that fall short go on; those that diverge start again, more gently.
    left = 0 if settings.draws else np.clip(FURTHER_WORK / work, *FURTHER_DRAWS)
    while True:
        groups, report = _judged(posterior, density, Stretch.joined(kept, 1))
        again = report["divergences"] and chains.settings.target_accept < 0.98
        if left <= 0 or (not again and report["r_hat"] <= R_HAT and report["ess"] >= ESS):
            return groups, {"sampler": chains.name, **report}
        if again:
            chains.settings = replace(settings, target_accept=1 - (1 - chains.settings.target_accept) / 3)
            chains, kept = better(), []
        draws = chains.further if kept else DRAWS
        kept.append(chains.run(draws, "Sampling on, until the chains agree", 0.97))
        left -= draws


def _model_logp(density: Straightened, stretch: Stretch) -> np.ndarray:
    """The draws' log densities in the model's own coordinates."""
    return stretch.statistics["lp"] - [[density.to_model(point)[1] for point in chain] for chain in stretch.draws]


def _higher(posterior: Posterior, density: Straightened, stretch: Stretch) -> np.ndarray | None:
    """A point that shows a higher mode than the known one."""
    logp, top = _model_logp(density, stretch), posterior.density(posterior.locate().centre, False)[0]
    best = np.unravel_index(np.argmax(logp), logp.shape)
    return density.to_model(stretch.draws[best])[0] if logp[best] > top + HIGHER_MODE else None


def _judged(posterior: Posterior, density: Straightened, stretch: Stretch) -> tuple[dict, dict]:
    """ArviZ's groups, and the diagnostics."""
    draws, dims = _named(posterior, density, stretch.draws), ("chain", "draw")
    statistics = stretch.statistics | {"lp": _model_logp(density, stretch)}
    ds = xr.Dataset({name: (dims, values) for name, values in statistics.items()}, {dim: draws[dim] for dim in dims})
    report = {**_convergence(draws), "divergences": int(ds["diverging"].sum())}
    return {"posterior": draws, "sample_stats": ds}, report


def _named(posterior: Posterior, density: Straightened, w: np.ndarray) -> xr.Dataset:
    """The model's variables at the draws ``w`` (chains, draws, d)."""
    rows = [posterior.density.values(density.to_model(point)[0]) for point in w.reshape(-1, w.shape[2])]
    return _dataset(posterior.pymc_model, {name: np.stack([row[name] for row in rows]) for name in rows[0]}, len(w))


def _dataset(model: pm.Model, values: dict[str, np.ndarray], chains: int) -> xr.Dataset:
    """Variables whose first axis runs over all chains' draws, with the model's dims."""
    variables = {}
    for name, value in values.items():
        own = model.named_vars_to_dims.get(name) or [None] * (value.ndim - 1)
        dims = ["chain", "draw", *(dim or f"{name}_dim_{i}" for i, dim in enumerate(own))]
        variables[name] = dims, value.reshape(chains, -1, *value.shape[1:]).astype(float)
    ds = xr.Dataset(variables)
    return ds.assign_coords({dim: list(model.coords.get(dim) or range(size)) for dim, size in ds.sizes.items()})


def _prior(model: pm.Model, seed: int) -> xr.Dataset:
    draws = pm.draw(model.unobserved_RVs, PRIOR_DRAWS, random_seed=seed, mode=Compilation("py", None))
    return _dataset(model, {var.name: value for var, value in zip(model.unobserved_RVs, draws, strict=True)}, 1)


def _convergence(posterior: xr.Dataset) -> dict[str, float]:
    """The worst R-hat and bulk ESS of all quantities that vary."""
    flat = np.concatenate([v.values.reshape(*v.shape[:2], -1) for v in posterior.data_vars.values()], axis=2)
    flat = flat[..., np.ptp(flat, axis=(0, 1)) > 1e-12 * np.abs(flat).max(axis=(0, 1))]
    if not flat.size:
        return {"r_hat": np.inf, "ess": 0.0}
    if len(flat) == 1:  # ArviZ wants two chains
        flat = flat[0, : flat.shape[1] // 2 * 2].reshape(2, flat.shape[1] // 2, -1)
    ds, az = xr.Dataset({"x": (("chain", "draw", "quantity"), flat)}), arviz()
    return {"r_hat": float(az.rhat(ds)["x"].max()), "ess": float(az.ess(ds)["x"].min())}


def _warnings(report: dict[str, Any]) -> list[str]:
    found = []
    if report.get("divergences"):
        found.append(
            f"{report['divergences']} draws diverged, so part of the posterior may be missed. "
            "Raise target_accept (--target-accept 0.95), or fit fewer basics."
        )
    if report.get("r_hat", 1) > R_HAT:
        found.append(
            f"R-hat is {report['r_hat']:.3f}, above {R_HAT}: the chains disagree. "
            "Take more draws (--draws); if it stays high, fit fewer basics or give firmer priors."
        )
    if report.get("k_hat", 0) > K_HAT:
        found.append(
            f"The Laplace approximation fits poorly (k-hat {report['k_hat']:.2f}, above {K_HAT}), so the parameters' "
            "intervals are unreliable. Use NUTS (--sampler nuts), which is slower, or fit fewer basics."
        )
    elif report["ess"] < ESS:
        cure = "Use NUTS (--sampler nuts)." if report.get("sampler") == WEIGHTED else "Take more draws (--draws)."
        found.append(f"The effective sample size is {report['ess']:.0f}, below {ESS}, so summaries are noisy. {cure}")
    return found

"""Sampling a posterior, and judging the result."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile.mode import Mode as Compilation
from tqdm.auto import tqdm

from bayes_stlcm.bayes.compat import arviz
from bayes_stlcm.bayes.laplace import adaptation_pairs, run_laplace
from bayes_stlcm.bayes.model import Posterior
from bayes_stlcm.bayes.nuts import run_nuts
from bayes_stlcm.errors import InputError

NUTS_WORK = 1e9  # of one gradient: beyond it, NUTS would take much more than five minutes
R_HAT, ESS, K_HAT, PRIOR_DRAWS = 1.01, 400, 0.7, 200


@dataclass(frozen=True)
class Settings:
    """How to sample; see ``bayes_stlcm.fit``."""

    sampler: str = "auto"
    draws: int | None = None
    tune: int = 250
    chains: int = 2
    target_accept: float = 0.8
    progress: bool = True

    def __post_init__(self) -> None:
        if self.sampler not in ("auto", "nuts", "laplace"):
            raise InputError(f"Unknown sampler {self.sampler!r}. Use auto, nuts or laplace.")
        if (
            min(self.draws or 10, self.tune) < 10
            or self.draws == 0
            or self.chains < 1
            or not 0 < self.target_accept < 1
        ):
            raise InputError("Give at least 10 draws and tuning steps, one chain, and a target_accept between 0 and 1.")


@contextmanager
def progress_bar(settings: Settings, words: str, total: int | None) -> Iterator[Callable[[], Any]]:
    """A bar on standard error, as the function that advances it."""
    with tqdm(desc=words, total=total, disable=not settings.progress, leave=False, mininterval=1) as bar:
        yield bar.update


def sample(posterior: Posterior, settings: Settings, seed: int) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """ArviZ's groups, and a report: the sampler, the engine, the diagnostics and any warnings."""
    with progress_bar(settings, "Finding the mode", None) as advance:
        density, mode = posterior.locate(advance)
    seeds = iter(np.random.SeedSequence(seed).generate_state(8).tolist())
    work, model = density.engine.work, posterior.pymc_model
    sampler = settings.sampler if settings.sampler != "auto" else "nuts" if work <= NUTS_WORK else "laplace"
    report: dict[str, Any] = {"engine": density.engine.description}

    def named(x: np.ndarray) -> xr.Dataset:
        rows = [density.values(point) for point in x.reshape(-1, x.shape[-1])]
        return _dataset(model, {name: np.stack([row[name] for row in rows]) for name in rows[0]}, len(x))

    if sampler == "laplace":
        proposals, rounds = int(np.clip(1e13 / work, 600, 4000)), int(np.clip(1e11 / work, 2, 6))
        with progress_bar(
            settings, "Importance sampling", proposals + rounds * 2 * adaptation_pairs(mode.centre.size)
        ) as advance:
            x, k, ess = run_laplace(
                density,
                mode,
                draws=settings.draws or 1000,
                proposals=proposals,
                rounds=rounds,
                seed=next(seeds),
                advance=advance,
            )
        report |= {
            "sampler": "Laplace approximation with Pareto-smoothed importance resampling",
            "k_hat": k,
            "ess": ess,
        }
        groups = {"posterior": named(x)}
    else:
        runs, draws = [], settings.draws or (1000 if work < NUTS_WORK / 4 else 500)
        # Unless the user set the length, a run that falls short is followed by more chains.
        for _ in range(3 if settings.draws is None and work < NUTS_WORK / 4 else 1):
            with progress_bar(settings, "Sampling", settings.chains * (draws + settings.tune)) as advance:
                options = {name: getattr(settings, name) for name in ("chains", "tune", "target_accept")}
                runs.append(run_nuts(density, mode, draws=draws, seed=next(seeds), advance=advance, **options))
            groups = {"posterior": named(np.concatenate([x for x, _ in runs]))}
            report |= {"sampler": "NUTS", **_convergence(groups["posterior"])}
            if report["r_hat"] <= R_HAT and report["ess"] >= ESS:
                break
        stats = {name: (("chain", "draw"), np.concatenate([run[1][name] for run in runs])) for name in runs[0][1]}
        groups["sample_stats"] = xr.Dataset(stats, {dim: groups["posterior"][dim] for dim in ("chain", "draw")})
        report["divergences"] = int(groups["sample_stats"]["diverging"].sum())
    with suppress(NotImplementedError):  # a flat prior has no draws
        groups["prior"] = _prior(model, next(seeds))
    return groups, report | {"warnings": _warnings(report)}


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
            f"The Laplace approximation fits poorly (k̂ = {report['k_hat']:.2f}, above {K_HAT}), so the parameters' "
            "intervals are unreliable. Use NUTS (--sampler nuts), which is slower, or fit fewer basics."
        )
    elif report["ess"] < ESS:
        cure = "Use NUTS (--sampler nuts)." if "k_hat" in report else "Take more draws (--draws)."
        found.append(f"The effective sample size is {report['ess']:.0f}, below {ESS}, so summaries are noisy. {cure}")
    return found

"""ArviZ's groups that hold something for each result: its log likelihood, and replicates of it."""

import warnings
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_stlcm.errors import FitWarning, require_memory
from bayes_stlcm.fits import draws
from bayes_stlcm.fits.state import State
from bayes_stlcm.observation.exact import log_probabilities
from bayes_stlcm.observation.replicates import measured, working_replicate
from bayes_stlcm.observation.study import Study
from bayes_stlcm.parallel import in_threads, serial_blas
from bayes_stlcm.solvers.choice import choose_solver
from bayes_stlcm.solvers.problem import Member


def _count(study: Study) -> int:
    """The number of results, without their repeats for further fields."""
    return int(np.sum(study.results.variable < len(study.data.variables)))


def result_coordinates(study: Study, count: int) -> dict[str, object]:
    """The station, time and variable of the first ``count`` results, along the dimension ``observation``."""
    results = study.results
    time = results.frame.clock.decode(results.t[:count])
    time = time.tz_convert("UTC").tz_localize(None) if getattr(time, "tz", None) else time
    return {
        "observation": np.arange(count),
        "station": ("observation", np.array(results.stations)[results.site[:count]]),
        **({"depth": ("observation", results.xy[results.site[:count], 2])} if results.frame.depth else {}),
        "time": ("observation", np.asarray(time)),
        # ArviZ 1 cannot summarize beside a coordinate that is named "variable".
        "measurand": ("observation", np.array(results.variables)[results.variable[:count]]),
    }


def log_likelihood(fit: State) -> xr.Dataset:
    """log p(result | all other results, parameters) for each draw, in the user's units.

    For dependent data these conditionals are what leave-one-out importance sampling needs (Bürkner, Gabry and Vehtari
    2021, Computational Statistics). A censored result has the log chance of its interval.
    """
    model, n = draws.centre(fit), _count(fit.study)
    ensemble = draws.ensemble(fit, model)
    solver = choose_solver(fit.study, model)
    require_memory(
        16.0 * n * ensemble.size, f"The log likelihood of {n:,} values in {ensemble.size:,} draws", "Take fewer draws."
    )
    _warn_of_chances(fit.study)

    def under(i: int) -> tuple[np.ndarray, str]:
        member = ensemble.member(i)
        assert member.coefficients is not None
        observation = fit.study.observation.at(member.powers)
        study = replace(fit.study, observation=observation)
        errors, variance, method = solver.cavities(member.model, study.less(member.coefficients))
        mean = study.working.values - errors
        return log_probabilities(study, mean, np.maximum(variance - study.pseudo.variance, 1e-9 * variance))[:n], method

    with serial_blas():
        rows, methods = zip(*in_threads(under, range(ensemble.size)), strict=True)
    posterior = fit.groups["posterior"]
    values = np.reshape(rows, (posterior.sizes["chain"], posterior.sizes["draw"], n))
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], **result_coordinates(fit.study, n)}
    method = f"leave-one-out conditionals: {methods[0]}"
    if fit.scale is not None or fit.ties is not None:
        method += "; without the scale in time and the stations' own ties, which the posterior does not hold"
    return xr.Dataset({"y": (("chain", "draw", "observation"), values)}, coords, {"method": method})


def _warn_of_chances(study: Study) -> None:
    """A density has a unit and a chance has none, so fits that disagree on which is which cannot be compared."""
    counts = {
        study.data.variables[a]: np.count_nonzero(family.has_mass(results.y, results.side))
        for a, (family, _, results) in enumerate(study.by_field())
        if a < len(study.data.variables)
    }
    listed = ", ".join(f"{count:,} of {name}" for name, count in counts.items() if count)
    if listed:
        warnings.warn(
            f"This log likelihood holds chances, not densities, for some results ({listed}), such as zeros, "
            "non-detects or counts. Give it to az.compare only beside fits that take the same results as chances: "
            "against a density, the winner depends on the unit. st.compare's CRPS is fair to both.",
            FitWarning,
            stacklevel=5,
        )


def posterior_predictive(fit: State, count: int, seed: int) -> dict[str, xr.Dataset]:
    """The results and ``count`` replicates of them, in the user's units."""
    study, n = fit.study, _count(fit.study)
    require_memory(16.0 * n * count, f"{count:,} replicates of {n:,} values", "Take fewer draws.")
    members = draws.ensemble(fit, draws.centre(fit)).members(count)

    def replicate(i: int) -> np.ndarray:
        return replicated(fit, members[i % len(members)], np.random.default_rng([seed, i]))[:n]

    with serial_blas():
        replicates = np.stack(list(in_threads(replicate, range(count))))
    stated = study.data.joined()[0].values[:n]
    coords = result_coordinates(study, n) | {"censored": ("observation", (study.side * study.censored)[:n])}
    drawn = {"chain": [0], "draw": np.arange(count)}
    return {
        "observed_data": xr.Dataset({"y": ("observation", stated)}, coords),
        "posterior_predictive": xr.Dataset({"y": (("chain", "draw", "observation"), replicates[None])}, coords | drawn),
    }


def replicated(fit: State, member: Member, rng: np.random.Generator) -> np.ndarray:
    """One replicate (n,) of the results under ``member``, in the user's units.

    Where a series had a limit at about that time, a value beyond it is reported as the limit, as the data's are.
    """
    study = fit.study
    coefficients = study.least_squares() if member.coefficients is None else member.coefficients
    z = working_replicate(study, member.model, coefficients, rng, fit.scale)
    y = measured(study, z, member.powers, rng)
    return np.clip(y, *study.reporting_limits)

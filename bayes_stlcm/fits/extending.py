"""Letting a fit's chains go on."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.fits.sampled import as_earlier, fit_of, settings_of, working
from bayes_stlcm.fits.state import State

if TYPE_CHECKING:
    from bayes_stlcm.bayes.search.posterior import Posterior


def extended(fit: State, draws: int, seed: int | None, progress: bool) -> State:
    """``Fit.extend``."""
    if fit.method != "bayes":
        raise InputError(f'A {fit.method} fit has no chains to extend. Fit with method="bayes".')
    options = {name: value for name, value in fit.options.items() if name != "quick"}
    if options.get("sampler") == "laplace":
        del options["sampler"]
    settings = settings_of(options | {"draws": draws})
    seed = options.get("seed", 0) if seed is None else seed
    if settings.draws is None or seed < 0:
        raise InputError("Give the number of further draws of each chain, and a seed of 0 or more.")
    with working(settings, progress) as effort:
        posterior = _posterior_of(fit, effort)
        posterior.blueprint.compared = fit.report.get("structures", ())
        from bayes_stlcm.bayes.sampling.sampling import extend

        sampled = extend(posterior, settings, seed, fit.groups, fit.discrepancy)
        result = fit_of(posterior, sampled, "log_likelihood" in fit.groups)
    notes = list(result.report["notes"])
    if not options.get("custom"):
        posterior.keep()
        notes += Recipe.repeated(fit).notes(fit.study)
    return replace(result, options=options, report={**result.report, "notes": notes})


def _posterior_of(fit: State, effort: Effort) -> "Posterior":
    """That of ``fit``, with its study as it was adapted, and a search that starts amid its draws."""
    if not fit.options.get("custom") or fit._pymc_model is None:
        return Recipe.repeated(fit).rebuilt(fit, effort)
    from bayes_stlcm.bayes.search.posterior import Posterior

    posterior = Posterior(fit._pymc_model, effort)
    if not np.array_equal(posterior.density.evidence.study.data.values, fit.data.values):
        raise InputError("This fit's PyMC model was built for other data. Build it for these, and sample it again.")
    posterior.density.evidence = posterior.density.evidence.held(fit.study)
    posterior.restart(as_earlier(fit).values)
    return posterior

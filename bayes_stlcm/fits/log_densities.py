"""Adding to a fit the log densities that ArviZ's model checks need."""

import warnings
from dataclasses import replace
from numbers import Integral

import numpy as np
import xarray as xr

from bayes_stlcm.bayes.compat import arviz
from bayes_stlcm.bayes.sampling.settings import FEWEST_DRAWS
from bayes_stlcm.errors import FitWarning, InputError
from bayes_stlcm.fits.pointwise import log_likelihood
from bayes_stlcm.fits.recipe import Recipe
from bayes_stlcm.fits.state import State
from bayes_stlcm.parallel import serial_blas

DRAWS = (100, 1000)  # by default, at least and at most
ENTRIES = 1e7  # of the log likelihood, values times draws: 80 MB


def with_log_densities(fit: State, draws: int | None) -> State:
    """``Fit.with_log_densities``."""
    if fit.method != "bayes":
        raise InputError(f'A {fit.method} fit has no draws to give log densities. Fit with method="bayes".')
    if draws is not None and (not isinstance(draws, Integral) or draws < FEWEST_DRAWS):
        raise InputError(f"draws is {draws!r}. Give a whole number of at least {FEWEST_DRAWS}.")
    fit = replace(fit, groups=fit.all_groups)
    if draws is not None:
        fit = _thinned(fit, draws)
    elif "log_likelihood" not in fit.groups:
        fit = _thinned(fit, int(np.clip(ENTRIES / len(fit.study.results), *DRAWS)))
    groups = dict(fit.groups)
    if "log_prior" not in groups:
        try:
            groups["log_prior"] = _log_prior(fit)
        except InputError as error:
            warnings.warn(f"There is no log_prior, so az.psens cannot run. {error}", FitWarning, stacklevel=3)
    if "log_likelihood" not in groups:
        groups["log_likelihood"] = log_likelihood(fit)
    return replace(fit, groups=groups)


def _thinned(fit: State, count: int) -> State:
    """``fit`` with at most ``count`` draws, evenly spread over each chain, which keeps one at least."""
    sizes = fit.groups["posterior"].sizes
    chains, length = sizes["chain"], sizes["draw"]
    kept = max(count // chains, 1)
    if kept >= length:
        return fit
    chosen = np.linspace(0, length - 1, kept).round().astype(int)
    groups = dict(fit.groups)
    for name, group in groups.items():
        if not name.startswith("prior") and (group.sizes.get("chain"), group.sizes.get("draw")) == (chains, length):
            groups[name] = group.isel(draw=chosen).assign_coords(draw=np.arange(kept))
    note = (
        f"{chains * kept:,} of {chains * length:,} draws were kept for the log densities; "
        "the diagnostics are those of all"
    )
    return replace(fit, groups=groups, report={**fit.report, "notes": [*fit.report.get("notes", ()), note]})


def _log_prior(fit: State) -> xr.Dataset:
    arviz()  # before PyMC imports it, with a notice that needs no action
    from bayes_stlcm.bayes.sampling.datasets import log_prior

    model = fit._pymc_model
    if model is None:
        with serial_blas():
            model = Recipe.repeated(fit).rebuilt(fit).pymc_model
    return log_prior(model, fit.groups["posterior"])

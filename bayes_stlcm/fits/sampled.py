"""From a posterior and its draws to a fit, and from a fit back to its posterior."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_stlcm.bayes.effort import Effort
from bayes_stlcm.bayes.progress import Progress
from bayes_stlcm.bayes.sampling.settings import Settings
from bayes_stlcm.errors import FitWarning
from bayes_stlcm.fits.conditioning import conditioned
from bayes_stlcm.fits.pointwise import log_likelihood
from bayes_stlcm.fits.skill import with_skill
from bayes_stlcm.fits.state import State
from bayes_stlcm.parallel import on_cores, serial_blas

if TYPE_CHECKING:
    from bayes_stlcm.bayes.sampling.sampling import Sampled
    from bayes_stlcm.bayes.search.posterior import Posterior
    from bayes_stlcm.bayes.search.selection import Earlier

SAMPLING = ("quick", "sampler", "draws", "tune", "chains", "target_accept", "cores")


def settings_of(options: Mapping[str, Any]) -> Settings:
    """Those among a fit's ``options``."""
    return Settings(**{name: options[name] for name in SAMPLING if name in options})


@contextmanager
def working(settings: Settings, progress: bool) -> Iterator[Effort]:
    """The surroundings of a Bayesian fit: its cores, its bar if ``progress`` is shown, and its count of work."""
    with serial_blas(), on_cores(settings.cores), Progress(progress) as bar:
        yield Effort(settings.quick, bar)


def fit_of(posterior: "Posterior", sampled: "Sampled", with_log_likelihood: bool) -> State:
    """The fit that the draws of ``posterior`` make. Their warnings are raised here."""
    groups, report = sampled
    for message in report["warnings"]:
        warnings.warn(message, FitWarning, stacklevel=4)
    evidence = posterior.density.evidence
    study = evidence.study
    if study.observation.powers is not None:
        powers = groups["posterior"]["power"].mean(["chain", "draw"]).values
        study = replace(study, observation=study.observation.at(powers))
    posterior.effort.progress.stage("Learning the stations' own ties", 1)
    state = State(
        "bayes",
        study,
        posterior.blueprint.template,
        posterior.blueprint.coefficients,
        groups,
        report | {"parts": sorted(evidence.parts)},
        _pymc_model=posterior.pymc_model,
        parts=evidence.parts,
        discrepancy=posterior.density.discrepancy,
    )
    state = with_skill(conditioned(state))
    if with_log_likelihood:
        return replace(state, groups=groups | {"log_likelihood": log_likelihood(state)})
    return state


def as_earlier(fit: State) -> "Earlier":
    """A Bayesian ``fit`` as the start of another search."""
    from bayes_stlcm.bayes.search.selection import Earlier

    medians = {str(name): np.median(x.values, axis=(0, 1)) for name, x in fit.groups["posterior"].items()}
    return Earlier(fit.study, fit.template, medians)

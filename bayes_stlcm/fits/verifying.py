"""A fit's draws beside the exact posterior, as a table."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.state import State
from bayes_stlcm.fits.summary import row_name_in
from bayes_stlcm.solvers.choice import against_referee

if TYPE_CHECKING:
    import pymc

WORK_SHARE = 0.3  # of the fit's own work, for the exact gradients
GRADIENTS = (4, 96)  # at least and at most
UNKNOWN_WORK = 3e11  # stands for that of a fit which did not note it


def verification_table(fit: State, pymc_model: "pymc.Model", seed: int) -> pd.DataFrame:
    """``Fit.verify``, for a ``fit`` with this ``pymc_model``."""
    from bayes_stlcm.bayes.exact.gradient import ExactGradient
    from bayes_stlcm.bayes.exact.verifying import verified
    from bayes_stlcm.bayes.sampling.sampling import positions
    from bayes_stlcm.bayes.search.mode import Gaussian, curvature
    from bayes_stlcm.bayes.search.posterior import Posterior

    posterior = Posterior(pymc_model)
    evidence = posterior.density.evidence
    if not np.array_equal(evidence.study.data.values, fit.data.values):
        raise InputError("These parameters were fitted to other data. Verify that fit, or refit to these.")
    if not evidence.solver.engine.exact and (obstacle := against_referee(evidence.study.results)):
        raise InputError(f"This fit cannot be verified: {obstacle}. Verify a fit to a part of the network.")
    draws = np.concatenate(positions(posterior, fit.groups["posterior"]))
    rough = "r_hat" not in fit.report and "resampling" not in fit.report["sampler"]  # neither chains nor weights
    posterior.density.discrepancy = fit.discrepancy
    gaussian = None
    if rough:  # the first curvature gives the axes for the second
        first = curvature(posterior.density, Gaussian.around(draws.mean(axis=0)), 1e-3)
        gaussian = curvature(posterior.density, first, 0.1)

    exact = ExactGradient(posterior, np.median(draws, axis=0))
    count = int(np.clip(WORK_SHARE * (fit.report.get("work") or UNKNOWN_WORK) / exact.work, *GRADIENTS))
    statistics = fit.groups.get("sample_stats", xr.Dataset())
    log_densities = statistics["lp"].values.ravel() if "lp" in statistics else None
    found = verified(posterior, exact, draws, count, np.random.default_rng(seed), gaussian, log_densities)

    labels = [row_name_in(fit.groups["posterior"][name], index) for name, index in found.entries]
    table = pd.DataFrame(found.shifts._asdict() | {"too_far": found.shifts.too_far}, labels)
    method = f"the gradient at {found.draws} draws, by {found.method}"
    if rough:
        method += "; these draws are a Gaussian's, so long tails that they never reach are missed"
    table.attrs = {"method": method}
    return table

"""How much the maps depend on the parameters, and so on any error of their posterior."""

import numpy as np

from bayes_stlcm.bayes.search.posterior import Posterior
from bayes_stlcm.data.observations import Data
from bayes_stlcm.solvers.problem import sites_of

PATCHES = 3
PATCH = 120  # values
DRAWS = 12


def parameter_share(posterior: Posterior, draws: np.ndarray) -> float:
    """The share of a prediction's variance at a new station that is due to the parameters' ``draws`` (n, d).

    In a few patches of the data, each station's values are cokriged from the other stations', under some of the draws.
    The share is Var(mean) / E(variance) + Var(log sd) / 2, averaged over the values. With that weight on the sd, an
    error of one posterior sd in the parameters raises the CRPS by half the share.
    """
    study = posterior.density.evidence.study
    results = study.results
    observed = study.observed
    chosen = draws[np.linspace(0, len(draws) - 1, min(DRAWS, len(draws))).astype(int)]
    models = [posterior.model(x) for x in chosen]
    coefficients = [posterior.density.tables(x).coefficients for x in chosen]
    shares = []
    for rows in _patches(results):
        sites = sites_of(results).take(rows)
        patch = observed.take(rows)
        errors = []
        variances = []
        for model, table in zip(models, coefficients, strict=True):
            by_value = table[:, sites.variable]
            regressors = study.design[rows].T
            residuals = patch.values - (regressors * by_value[: len(regressors)]).sum(axis=0)
            if patch.slope is not None:  # the last row holds the warps' parameters
                residuals += patch.slope * (table[-1] - study.observation.powers)[sites.variable]
            covariance = model.between(sites, sites) + np.diag(patch.noise)
            error, variance = _without_stations(covariance, residuals, results.station[rows])
            errors.append(error)
            variances.append(variance)
        # In each draw's own units, which a warp's parameter changes
        standard = np.array(errors) / np.sqrt(np.mean(variances, axis=0))
        shares.append(standard.var(axis=0, ddof=1) + np.log(variances).var(axis=0, ddof=1) / 8)
    return float(np.concatenate(shares).mean())


def _patches(data: Data) -> list[np.ndarray]:
    """The rows of the values nearest to a few that are spread over the record."""
    if len(data) <= PATCHES * PATCH:
        return [np.arange(len(data))]
    distance, lag = data.scales if data.lattice is None else (data.spacing, 4 * data.step)
    points = np.column_stack([data.evened()[data.site] / distance, data.t / lag])
    by_distance = np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1), kind="stable")
    middles = by_distance[((np.arange(PATCHES) + 0.5) / PATCHES * len(data)).astype(int)]
    return [np.argpartition(np.linalg.norm(points - points[i], axis=1), PATCH)[:PATCH] for i in middles]


def _without_stations(covariance: np.ndarray, values: np.ndarray, site: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's error and its variance, given the other stations.

    With the precision P, a station's errors are P_ss⁻¹ (P y)_s, and their covariance is P_ss⁻¹.
    """
    precision = np.linalg.inv(covariance + 1e-9 * np.diag(np.diag(covariance)))
    within = np.linalg.inv(precision * (site == site[:, None]))
    return within @ (precision @ values), np.diag(within)

"""What is left between a fit's draws and the exact posterior."""

from typing import NamedTuple

import numpy as np

from bayes_stlcm.bayes.exact.gradient import ExactGradient
from bayes_stlcm.bayes.exact.shifts import Differences, Quantities, Shifts, Slopes
from bayes_stlcm.bayes.sampling.datasets import named_values
from bayes_stlcm.bayes.search.mode import Gaussian
from bayes_stlcm.bayes.search.posterior import Posterior
from bayes_stlcm.covariance.parameters import parameters
from bayes_stlcm.parallel import in_threads
from bayes_stlcm.solvers.problem import evenly

SAMPLE = 2000  # draws, at most, that show how the parameters vary together
COMPARED = 200  # draws, at most, at which the density is set beside that which they were drawn from


class Verification(NamedTuple):
    """The ``shifts`` of the ``entries`` of ``Quantities``, from the exact gradient at so many ``draws``."""

    entries: list[tuple[str, tuple[int, ...]]]
    shifts: Shifts
    draws: int
    method: str


def verified(
    posterior: Posterior,
    exact: ExactGradient,
    draws: np.ndarray,
    count: int,
    rng: np.random.Generator,
    gaussian: Gaussian | None,
    log_densities: np.ndarray | None = None,
) -> Verification:
    """Of the ``draws`` (N, d), by the ``exact`` gradient at ``count`` of them.

    They are of the density of ``posterior``, or of one that gave them these ``log_densities`` (N,); or else they are
    the rough draws of a ``gaussian``.
    """
    density = posterior.density
    wanted = ["K", *parameters(posterior.blueprint.template), "coefficient", "power"]

    def named(points: np.ndarray) -> dict[str, np.ndarray]:
        values = named_values(density, points[None])
        return {name: values[name][0] for name in wanted if name in values}

    thinned = draws[evenly(min(SAMPLE, len(draws)), len(draws))]
    compared = evenly(min(COMPARED, len(draws)), len(draws))
    thinned_values = named(thinned)
    if gaussian is None:
        quantities = Quantities(thinned, thinned_values)
    else:
        sample = gaussian.place(rng.standard_normal((SAMPLE, posterior.size)))
        quantities = Quantities(sample, named(sample))

    x, lacking = exact.differences(draws, count, rng)
    parts = [Differences(x, lacking, named(x))]
    some = draws[compared]
    if gaussian is not None:
        gradients = np.array([gradient for _, gradient in in_threads(density, some)])
        misfit = gradients + np.linalg.solve(gaussian.scale.T, gaussian.standardized(some).T).T
        parts.append(Differences(some, misfit, named(some)))
    slopes, variance = quantities.slopes(parts)
    if log_densities is not None:
        now = np.array([logp for logp, _ in in_threads(lambda point: density(point, False), some)])
        slopes += Slopes.weighted(quantities.standardized(named(some)), now - log_densities[compared])
    shifts = slopes.shifts(quantities.standardized(thinned_values), variance)
    return Verification(quantities.entries, shifts, len(x), exact.method)

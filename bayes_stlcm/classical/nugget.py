"""The least white noise that a fitted model keeps, so that cokriging is well conditioned."""

import numpy as np
import xarray as xr

from bayes_stlcm.classical.least_squares import Sample
from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.lcm import LCM, nearest_psd
from bayes_stlcm.covariance.marginals import Nugget

FLOOR = 0.02


def is_nugget(basic: Basic) -> bool:
    """Whether both marginals are pure nuggets."""
    return isinstance(basic, ProductSum) and all(
        isinstance(s, Nugget) for s in basic.space.structures + basic.time.structures
    )


def with_white_noise(model: LCM, variogram: xr.Dataset, floor: float = FLOOR) -> LCM:
    """``model`` with white noise of at least ``floor`` times each variable's least sample variogram.

    The floor holds for every combination of the variables. ``model`` itself is returned if it has enough.
    """
    sample = Sample.of(variogram)
    scaled = sample.standardized(model)
    basics, matrices = list(scaled.basics), list(scaled.coregionalization)
    least = np.where(np.einsum("naa->na", sample.pairs) > 0, sample.direct, 1).min(axis=0)
    sd = np.sqrt(floor * np.clip(least, 1e-4, 1))
    nuggets = [j for j, basic in enumerate(basics) if is_nugget(basic)]
    white = sum((basics[j].k[0] * scaled.term_matrices(j)[0] for j in nuggets), np.zeros((sample.p, sample.p)))
    lacking = nearest_psd(np.eye(sample.p) - white / np.outer(sd, sd)) * np.outer(sd, sd)
    if not lacking.any():
        return model
    for j in nuggets:
        # A shared B also scales the k2 and k3 terms, which is harmless only while they are small.
        if matrices[j].ndim == 3 or basics[j].k[0] > 0.2 * basics[j].global_sill:
            term = np.array([1, 0, 0])[:, None, None] if matrices[j].ndim == 3 else 1
            matrices[j] = matrices[j] + term * lacking / basics[j].k[0]
            return sample.model(basics, matrices)
    return sample.model([*basics, ProductSum(Nugget(), Nugget(), k=(1, 0, 0))], [*matrices, lacking])

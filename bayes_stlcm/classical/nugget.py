"""What is a station's own: its lasting effects, and the white noise that keeps cokriging well conditioned."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.covariance.basics import ProductSum
from bayes_stlcm.covariance.lcm import LCM, nearest_psd
from bayes_stlcm.covariance.marginals import Exponential, Nugget

FLOOR = 0.02


def with_station_effects(model: LCM, variogram: xr.Dataset) -> LCM:
    """``model`` with a small basic for what is a station's own and lasts: its offset and its slow drift.

    The papers' nugget basic ties the offsets' B to that of the white noise, which real networks do not obey.
    """
    sample = Sample.of(variogram)
    if not (sample.has_stations and sample.has_time and sample.apart[sample.row == 0].any()):
        return model
    shortest, longest = sample.limits("time")
    basic = ProductSum(Nugget(), Exponential(float(2 * np.sqrt(shortest * longest))), k=(0.3, 0.7, 0))
    B = np.diag(0.1 * sample.least((sample.row == 0) & sample.apart) * sample.sd**2)
    return replace(model, basics=[*model.basics, basic], coregionalization=[*model.coregionalization, B])


def with_white_noise(model: LCM, variogram: xr.Dataset, floor: float = FLOOR) -> LCM:
    """``model`` with white noise of at least ``floor`` times each variable's least sample variogram.

    The floor holds for every combination of the variables. ``model`` itself is returned if it has enough.
    """
    sample = Sample.of(variogram)
    scaled = sample.standardized(model)
    basics, matrices = list(scaled.basics), list(scaled.coregionalization)
    sd = np.sqrt(floor * sample.least())
    nuggets = [j for j, basic in enumerate(basics) if basic.is_nugget]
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

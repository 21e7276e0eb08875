"""The marginal procedure (De Iaco, Myers and Posa 2003, Mathematical Geology)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_stlcm.classical.least_squares import psd_matrices
from bayes_stlcm.classical.refinement import FREE, descend
from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Cosine, Exponential, Marginal, Nugget
from bayes_stlcm.errors import InputError

MAX_SCALES = 6


def starting_basics(variogram: xr.Dataset, scales: int = 2, cycles: Sequence[float] = ()) -> list[Basic]:
    """A nugget basic and ``scales`` exponential ones, with ranges spread evenly over the logarithm of the lags.

    ``cycles`` are the periods, in the data's time unit, of cosines nested in each temporal marginal.
    """
    return spread_basics(Sample.of(variogram), scales, cycles)


def spread_basics(sample: Sample, scales: int, cycles: Sequence[float] = ()) -> list[Basic]:
    """``starting_basics`` for a ``Sample``."""
    if scales not in range(1, MAX_SCALES + 1):
        raise InputError(f"scales is {scales!r}. Give a whole number from 1 to {MAX_SCALES}.")
    # Along one axis the three terms cannot be told apart, and the product claims the least.
    k = (0.6, 0.2, 0.2) if sample.has_both else (1.0, 0.0, 0.0)
    space, time, depth = (
        np.geomspace(shortest, 3 * longest, 2 * scales + 1)[1::2]
        for shortest, longest in map(sample.limits, ("space", "time", "depth"))
    )
    cosines = tuple(Cosine(period, sill=0.2) for period in cycles)
    nugget: list[Basic] = [ProductSum(Nugget(), Nugget(), k=k if sample.has_stations else (1, 0, 0))]
    return nugget + [
        ProductSum(
            Exponential(float(h), attribute_ranges=[z] if sample.depth else []),
            Marginal((Exponential(float(u)), *cosines)),
            k=k,
        )
        for h, u, z in zip(space, time, depth, strict=True)
    ]


def fit_marginals(variogram: xr.Dataset, basics: Sequence[Basic]) -> LCM:
    """Fit the ranges and sills of ``basics``, and diagonal B_j common to space and time, to the direct marginals."""
    sample = Sample.of(variogram).marginals().without_cross()
    start = sample.model(basics, list(psd_matrices(sample, basics)))
    fitted = descend(sample, start, [FREE] * len(basics))
    return replace(fitted, coregionalization=[np.diag(np.diag(B)) for B in fitted.coregionalization])


def fit_K(model: LCM, variogram: xr.Dataset) -> LCM:
    """Fit each global sill, and so each K_j, to the direct variograms' surfaces. The marginals stay."""
    return descend(Sample.of(variogram).without_cross(), model, [("K",)] * len(model.basics))


def fit_cross(model: LCM, variogram: xr.Dataset) -> LCM:
    """Fit the off-diagonal entries of each B_j to the marginal cross variograms. The diagonals stay."""
    sample = Sample.of(variogram).marginals()
    model = sample.standardized(model)
    matrices = []
    for B, full in zip(model.coregionalization, psd_matrices(sample, model.basics), strict=True):
        # Scaling rows and columns alike keeps a matrix positive semidefinite.
        wanted = np.diag(B)
        scale = np.sqrt(wanted / np.maximum(np.diag(full), np.maximum(1e-3 * wanted, 1e-300)))
        matrices.append(np.where(np.eye(sample.p) > 0, B, full * np.outer(scale, scale)))
    return sample.model(model.basics, matrices)


def marginal_procedure(variogram: xr.Dataset, basics: Sequence[Basic]) -> dict[str, LCM]:
    """The model after each of ``fit_marginals``, ``fit_K`` and ``fit_cross``."""
    marginals = fit_marginals(variogram, basics)
    surfaces = fit_K(marginals, variogram)
    return {"marginals": marginals, "K": surfaces, "cross": fit_cross(surfaces, variogram)}

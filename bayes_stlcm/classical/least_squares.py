"""The matrices B that fit given basics, and the misfit of a model."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.covariance.basics import Basic
from bayes_stlcm.covariance.lcm import LCM, nearest_psd

RIDGE = 1e-7  # relative to the total weight: settles what the lags leave open


def normal_equations(sample: Sample, design: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of the J matrices: its normal matrix (J, J, p, p) and right side (J, p, p)."""
    design = sample.centred(design, weights)
    normal = np.einsum("inab,jnab->ijab", design * weights, design)
    ridge = RIDGE * weights.sum(axis=0).max() * np.maximum((design**2).max(axis=(1, 2, 3)), 1e-12)
    return normal + np.diag(ridge)[:, :, None, None], (design * weights * sample.gamma).sum(axis=1)


def free_matrices(sample: Sample, basics: Sequence[Basic]) -> np.ndarray:
    """The standardized B (J, p, p) that fit each direct and cross variogram alone; they may be indefinite."""
    design = np.stack([sample.design(basic).sum(axis=0) for basic in basics])
    normal, right = normal_equations(sample, design, sample.weights())
    return np.linalg.solve(normal.transpose(2, 3, 0, 1), right.transpose(1, 2, 0)[..., None])[..., 0].transpose(2, 0, 1)


def psd_matrices(sample: Sample, basics: Sequence[Basic], sweeps: int = 300) -> np.ndarray:
    """The standardized, positive semidefinite B (J, p, p) by Goulard and Voltz's cyclic projections."""
    design = np.stack([sample.design(basic).sum(axis=0) for basic in basics])
    normal, right = normal_equations(sample, design, sample.weights())
    B = np.zeros_like(right)
    # Projection needs weights of the form d_a · d_b. Bounding the true ones by such keeps every step a descent.
    own = np.einsum("jjab->jab", normal)
    d = np.einsum("jaa->ja", own) ** 0.25
    metric = d[:, :, None] * d[:, None, :]
    metric = metric * np.sqrt((own / metric**2).max(axis=(1, 2), keepdims=True))
    for _ in range(sweeps):
        before = B.copy()
        for j in range(len(B)):
            descent = right[j] - (normal[j] * B).sum(axis=0)
            B[j] = nearest_psd(B[j] * metric[j] + descent / metric[j]) / metric[j]
        if np.abs(B - before).max() < 1e-9 * np.abs(B).max():
            break
    return B


def goulard_voltz(variogram: xr.Dataset, basics: Sequence[Basic]) -> LCM:
    """Fit a positive semidefinite B to each of the given basics (Goulard and Voltz 1992, Mathematical Geology).

    Parameters
    ----------
    variogram : xarray.Dataset
        From ``sample_variogram``.
    basics : sequence of basics
        With ranges in the data's units. They are kept as they are.

    Returns
    -------
    LCM
    """
    sample = Sample.of(variogram)
    return sample.model(basics, list(psd_matrices(sample, basics, sweeps=3000)))


def misfit(model: LCM, variogram: xr.Dataset, *, standardize: bool = False) -> float:
    """Σ ‖Ĝ − G‖² / ‖G‖² over the lag classes (De Iaco, Myers and Posa 2003, Mathematical Geology).

    Parameters
    ----------
    model : LCM
    variogram : xarray.Dataset
        From ``sample_variogram``. Empty and pseudo-cross entries are left out of the Frobenius norms.
    standardize : bool
        Divide each variable by its standard deviation first. Otherwise, as in the paper, the variable
        with the largest numbers dominates.
    """
    return float(relative_errors(variogram, model, standardize).sum())


def relative_errors(variogram: xr.Dataset, model: LCM, standardize: bool = True) -> np.ndarray:
    """‖Ĝ − G‖² / ‖G‖² in each class, shape (n,)."""
    sample = Sample.of(variogram, interaction=False)
    scale = ((sample.pairs > 0) & ~sample.pseudo) * (1 if standardize else np.outer(sample.sd, sample.sd))
    scale, fitted = scale / scale.max(), sample.fitted(model)
    error, size = (((x * scale) ** 2).sum(axis=(1, 2)) for x in (sample.gamma - fitted, fitted))
    return error / np.maximum(size, 1e-300)

"""Fitting by joint diagonalization of the matrix variograms (De Iaco, Palma and Posa)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import cast

import numpy as np
import xarray as xr
from scipy.cluster.hierarchy import fcluster, linkage

from bayes_stlcm.classical.least_squares import free_matrices, psd_matrices
from bayes_stlcm.classical.marginal import spread_basics
from bayes_stlcm.classical.refinement import FREE, descend
from bayes_stlcm.classical.result import Steps
from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.classical.variogram import DIMS, dims_of
from bayes_stlcm.covariance.basics import Basic, ProductSum
from bayes_stlcm.covariance.lcm import LCM, nearest_psd
from bayes_stlcm.covariance.structure import Ranged
from bayes_stlcm.errors import InputError

SAME_SCALE = 1.5  # ranges within this factor, in space and in time, are one scale


@dataclass(frozen=True, eq=False)
class Diagonalization:
    """An orthogonal ``rotation`` (p, p), whose rows turn the variables into nearly uncorrelated components.

    Attributes
    ----------
    diagonals : ndarray, shape (n, p)
        The diagonals of R Γ Rᵀ: the components' variograms.
    diagonality_before, diagonality : float
        The share of the matrices' sum of squares that lies on the diagonal; 1 is perfect.
    """

    rotation: np.ndarray
    diagonals: np.ndarray
    diagonality_before: float
    diagonality: float


def joint_diagonalization(matrices: np.ndarray) -> Diagonalization:
    """Diagonalize symmetric ``matrices`` (n, p, p) by Jacobi angles (Cardoso and Souloumiac 1996, SIAM J. Mat. Anal.).

    Components come in order of decreasing mean diagonal.
    """
    M = np.array(matrices, dtype=float)
    if M.ndim != 3 or M.shape[1] != M.shape[2] or not np.isfinite(M).all() or not M.any():
        raise InputError("Joint diagonalization needs finite matrices of shape (n, p, p), not all zero.")
    p, before = M.shape[1], _diagonality(M)
    rotation = np.eye(p)
    for _ in range(200):
        largest = 0.0
        for a, b in combinations(range(p), 2):
            on, off = M[:, a, a] - M[:, b, b], M[:, a, b] + M[:, b, a]
            angle = np.arctan2(2 * on @ off, on @ on - off @ off) / 4
            turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
            M[:, [a, b]] = turn @ M[:, [a, b]]
            M[:, :, [a, b]] = M[:, :, [a, b]] @ turn.T
            rotation[[a, b]] = turn @ rotation[[a, b]]
            largest = max(largest, abs(angle))
        if largest < 1e-12:
            break
    diagonals = np.einsum("naa->na", M)
    order = np.argsort(-diagonals.mean(axis=0), kind="stable")
    rotation = rotation * np.sign(rotation[np.arange(p), np.abs(rotation).argmax(axis=1)])[:, None]
    return Diagonalization(rotation[order], diagonals[:, order], before, _diagonality(M))


def _diagonality(M: np.ndarray) -> float:
    return float((np.einsum("naa->na", M) ** 2).sum() / (M**2).sum())


def complete_classes(variogram: xr.Dataset) -> np.ndarray:
    """Which classes (time_lag, space_lag and any depth_lag) have every direct and true cross variogram."""
    return ((variogram["pairs"] > 0) & ~variogram["pseudo"]).all(DIMS[2:]).transpose(*dims_of(variogram)[:-2]).values


def diagonalize(variogram: xr.Dataset) -> Diagonalization:
    """Jointly diagonalize the matrix variograms of the standardized variables, over the complete classes."""
    sd, complete = Sample.of(variogram).sd, complete_classes(variogram)
    if not complete.any():
        raise InputError(
            "Diagonalization needs cross variograms of all the variables, and some share too few stations. "
            'Use procedure="marginal", which takes pseudo-cross variograms.'
        )
    gamma = variogram["gamma"].transpose(*dims_of(variogram)).values
    return joint_diagonalization(gamma[complete] / np.outer(sd, sd))


def fit_components(variogram: xr.Dataset, found: Diagonalization, cycles: Sequence[float] = ()) -> list[LCM]:
    """For each component that varies, a model of a nugget basic and one product–sum basic."""
    complete, dims = complete_classes(variogram), dims_of(variogram)
    rarest = int(variogram["pairs"].sum(dims[:-2]).values.diagonal().argmin())
    plain = variogram.drop_vars(["interaction", "interaction_pairs"], errors="ignore")
    template = plain.isel(variable=[rarest], variable_2=[rarest]).transpose(*dims)
    models = []
    for i, values in enumerate(found.diagonals.T):
        if values.max() > 1e-8 * found.diagonals.max():
            gamma = np.full(template["gamma"].shape, np.nan)
            gamma[complete, 0, 0] = np.maximum(values, 0)
            component = template.assign(gamma=(dims, gamma), sd=("variable", [np.sqrt(values.max())]))
            sample = Sample.of(component.assign_coords(variable=[f"component {i + 1}"]))
            basics = spread_basics(sample, 1, cycles)
            models.append(descend(sample, sample.model(basics, list(psd_matrices(sample, basics))), [FREE] * 2))
    return models


def distinct_scales(components: Sequence[LCM], scales: int = 3) -> list[Basic]:
    """A nugget basic, then the basic of the strongest component at each of at most ``scales`` distinct scales."""
    basics = [model.basics[1] for model in components]
    shares = np.array([[B[0, 0] * b.global_sill for b, B in zip(m.basics, m.coregionalization, strict=True)]
                       for m in components])  # fmt: skip
    marginals = [(basic.space, basic.time) for basic in cast(list[ProductSum], basics)]
    ranges = np.log([[cast(Ranged, marginal.structures[0]).range for marginal in both] for both in marginals])
    labels = np.ones(len(basics))
    if len(basics) > 1:
        tree = linkage(ranges, "complete", "chebyshev")
        labels = fcluster(tree, np.log(SAME_SCALE), "distance")
        labels = labels if labels.max() <= scales else fcluster(tree, scales, "maxclust")
    chosen = [int(np.argmax(np.where(labels == label, shares[:, 1], -1))) for label in np.unique(labels)]
    nugget = components[int(shares[:, 0].argmax())].basics[0]
    return [nugget, *(basics[i] for i in sorted(chosen, key=lambda i: ranges[i].sum()))]


def contributions(variogram: xr.Dataset, basics: Sequence[Basic]) -> np.ndarray:
    """What each scale adds to the global sill of each variogram, by least squares; shape (J, p, p), data's units."""
    sample = Sample.of(variogram)
    sills = np.array([basic.global_sill for basic in basics])[:, None, None]
    return free_matrices(sample, basics) * sills * np.outer(sample.sd, sample.sd)


def repaired(B: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, float]:
    """``B`` without negative eigenvalues on standardized variables, and the change as a share of its norm."""
    scaled = B / np.outer(sd, sd)
    if np.linalg.eigvalsh(scaled).min() >= 0:
        return B, 0.0
    fixed = nearest_psd(scaled)
    return fixed * np.outer(sd, sd), float(np.linalg.norm(fixed - scaled) / np.linalg.norm(scaled))


def diagonalization_procedure(
    variogram: xr.Dataset, basics: Sequence[Basic] | None = None, scales: int = 3, cycles: Sequence[float] = ()
) -> Steps:
    """The result of each step; the model is under "admissible". Given ``basics`` replace the choice of scales."""
    sample, found = Sample.of(variogram), diagonalize(variogram)
    steps: Steps = {"diagonalization": found}
    if basics is None:
        steps["components"] = fit_components(variogram, found, cycles)
        basics = distinct_scales(steps["components"], scales)
    read = contributions(variogram, basics)
    fixed = [repaired(C / basic.global_sill, sample.sd) for C, basic in zip(read, basics, strict=True)]
    model = LCM(sample.variables, basics, [B for B, _ in fixed], *sample.units, attributes=sample.attributes)
    return steps | {
        "scales": basics,
        "contributions": read,
        "repairs": [size for _, size in fixed],
        "admissible": model,
    }

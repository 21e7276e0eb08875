"""Cokriging in a moving neighbourhood, with the options of GSLib's COKB3D and of COK2ST."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bayes_stlcm.covariance.lcm import LCM, Sites
from bayes_stlcm.data.observations import Data, dimension_of
from bayes_stlcm.errors import InputError, require_memory
from bayes_stlcm.prediction.neighbourhood_system import BATCH, Equations, Systems
from bayes_stlcm.prediction.search import FEWER, Neighbours, Search, find_neighbours
from bayes_stlcm.prediction.simulation import model_for
from bayes_stlcm.prediction.variants import Block, Power

KINDS = ("simple", "standardized", "ordinary")


def local_cokriging(
    model: LCM | None,
    data: Data,
    targets: Sites,
    *,
    kind: str = "simple",
    means: Any = None,
    search: Search | None = None,
    block: Block | None = None,
    colocated: Any = None,
    exclude: Any = None,
    power: Sequence[Power] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """Cokrige each target from its neighbours. A target's own variable is its primary.

    Parameters
    ----------
    model : LCM or None
        None if ``power`` is the whole model.
    data : Data
    targets : Sites
        n places, times and variables, in the data's plane and clock.
    kind : {"simple", "standardized", "ordinary"}
        Simple: the means are known. Standardized: the secondary data are shifted to the primary's
        mean, and all the weights sum to 1. Ordinary: the primary's weights sum to 1, each secondary's to 0.
    means : array, shape (p,), optional
        Zero by default. Ordinary cokriging does not depend on them.
    search : Search, optional
        By default all the data.
    block : Block, optional
        By default points.
    colocated : array, shape (n, p), optional
        Secondary values at the targets, NaN where there is none. A target's own variable is ignored.
    exclude : array of int, shape (n,), optional
        For each target the index of a datum to leave out, or −1.
    power : sequence of Power
        Unbounded structures, added to the model's variogram.

    Returns
    -------
    mean, variance : ndarray, shape (n,)
        NaN at a target with too few neighbours. At a point, the variance includes the nugget.
    """
    neighbours = find_neighbours(data, targets, search, exclude)
    if colocated is not None:
        colocated = _colocated(colocated, data, neighbours)
        colocated = np.where(neighbours.search.keeps(colocated), colocated, np.nan)
    return solve_neighbours(
        model, data, neighbours, kind=kind, means=means, block=block, colocated=colocated, power=power
    )


def solve_neighbours(
    model: LCM | None,
    data: Data,
    neighbours: Neighbours,
    *,
    kind: str = "simple",
    means: Any = None,
    block: Block | None = None,
    colocated: Any = None,
    power: Sequence[Power] = (),
    noise: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """``local_cokriging`` after the search.

    ``data`` may hold other values, such as residuals, than it did then. ``noise`` (n,) is their variance beyond the
    model's.
    """
    targets, block = neighbours.targets, block or Block()
    _check_kind(kind, model, power, len(data.variables))
    equations = Equations(model and _valid_model(model, data, targets, block), power, data, kind, block)
    means, scale = _means(means, data), equations.scale
    residuals = (data.values - means[data.variable]) / scale[data.variable]
    if colocated is not None:
        if kind == "ordinary" and neighbours.search.max_secondary == 0:
            raise InputError(
                "In traditional ordinary cokriging a secondary's weights sum to 0, so a lone co-located value has "
                "no weight. Use simple or standardized cokriging, or let the search take secondary data."
            )
        colocated = (_colocated(colocated, data, neighbours) - means) / scale
    mean, variance = np.full((2, targets.t.size), np.nan)
    for sets, members in _batches(neighbours):
        systems = Systems(equations, sets, residuals, noise / scale[data.variable] ** 2)
        # A large factorization is read from memory once per pass, so a pass takes many targets.
        width = max(BATCH // max(sets.size, 1), 128)
        for start in range(0, members.shape[1], width):
            rows = members[:, start : start + width]
            mean[rows], variance[rows] = systems.cokrige(
                targets.take(rows),
                None if colocated is None else colocated[rows],
                None if neighbours.left_out is None else neighbours.left_out[rows],
            )
    sd = scale[targets.variable]
    return means[targets.variable] + sd * mean, sd**2 * variance


def _batches(neighbours: Neighbours) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sets (g, k) that have equally many targets, with those targets' indices (g, c)."""
    group, sizes = neighbours.group, (neighbours.sets >= 0).sum(axis=1)
    order = np.argsort(group, kind="stable")[(group < 0).sum() :]
    counts = np.bincount(group[order], minlength=sizes.size)
    starts, largest = np.cumsum(counts) - counts, sizes[counts > 0].max(initial=0)
    require_memory(10.0 * largest**2, f"Cokriging from {largest:,} neighbours at once", FEWER)
    for count in np.unique(counts[counts > 0]):
        pending = np.flatnonzero(counts == count)
        pending = pending[np.argsort(-sizes[pending], kind="stable")]
        while pending.size:
            k = sizes[pending[0]]
            batch, pending = np.split(pending, [max(1, BATCH // ((k + 1) * (k + count)))])
            yield neighbours.sets[batch, :k], order[starts[batch, None] + np.arange(count)]


def _check_kind(kind: str, model: LCM | None, power: Sequence[Power], p: int) -> None:
    if kind not in KINDS:
        raise InputError(f"Unknown kind of cokriging {kind!r}. Use one of {', '.join(KINDS)}.")
    if model is None and not power:
        raise InputError("The model is empty. Give an LCM, a power structure, or both.")
    if power and (kind == "simple" or (kind == "standardized" and p > 1)):
        raise InputError(
            f"A power structure has no covariance, which {kind} cokriging needs. "
            'Use traditional ordinary cokriging (kind="ordinary"), or a structure with a sill.'
        )
    if any(term.coregionalization.shape != (p, p) for term in power):
        raise InputError(f"B of a power structure must be {p} × {p}, with a row for each variable of the data.")


def _valid_model(model: LCM, data: Data, targets: Sites, block: Block) -> LCM:
    if not all(basic.planar for basic in model.basics):
        model.require_dimension(
            dimension_of(np.vstack([data.plane, targets.xy[:, :2], data.plane[0] + block.offsets[:, :2]]))
        )
    return model_for(model, data)


def _means(means: Any, data: Data) -> np.ndarray:
    p = len(data.variables)
    given = np.zeros(p) if means is None else np.atleast_1d(means)
    if given.shape != (p,) or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise InputError(f"The means are {means!r}. Give one number for each of {', '.join(data.variables)}.")
    return given.astype(float)


def _colocated(values: Any, data: Data, neighbours: Neighbours) -> np.ndarray:
    values, shape = np.asarray(values), (neighbours.targets.t.size, len(data.variables))
    if values.shape != shape or values.dtype.kind not in "iuf":
        raise InputError(
            f"The co-located values have shape {values.shape}. Give numbers of shape {shape}: a row per target, "
            "a column per variable, and NaN where there is none."
        )
    return np.where(neighbours.targets.variable[:, None] == np.arange(shape[1]), np.nan, values)

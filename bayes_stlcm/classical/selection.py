"""Choices among fitted models: how many basics, and of what shape."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np
import xarray as xr

from bayes_stlcm.classical.refinement import FREE, descend, refine_model
from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.covariance.basics import ProductSum
from bayes_stlcm.covariance.layered import Layered
from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.covariance.marginals import Exponential, Gaussian, Marginal, Spherical
from bayes_stlcm.covariance.structure import BellMixture

WORTHWHILE = 0.9  # a rival must cut the loss to this share
IDLE = 0.005
SHAPES = ((Spherical, 0.7), (Gaussian, 0.55))  # with the range, over an exponential's, that mimics it best


def simplest_good(losses: Sequence[float]) -> int:
    """The index of the first candidate that no later one clearly beats."""
    return next(i for i, loss in enumerate(losses) if WORTHWHILE * loss <= min(losses))


def without_idle_basics(model: LCM, variogram: xr.Dataset) -> LCM:
    """``model`` without the basics, the nugget apart, that are under 0.5 % of every direct variogram at every lag."""
    sample = Sample.of(variogram)
    singles = [
        replace(model, basics=[basic], coregionalization=[B])
        for basic, B in zip(model.basics, model.coregionalization, strict=True)
    ]
    parts = np.array([np.einsum("naa->na", sample.fitted(single)) for single in singles])
    used = (parts > IDLE * parts.sum(axis=0)).any(axis=(1, 2))
    keep = [j for j, basic in enumerate(model.basics) if used[j] or basic.is_nugget]
    return replace(
        model, basics=[model.basics[j] for j in keep], coregionalization=[model.coregionalization[j] for j in keep]
    )


def with_layers(model: LCM, variogram: xr.Dataset) -> LCM:
    """``model`` with a basic by which whole layers move together, refined; or itself, unless that is clearly better."""
    sample = Sample.of(variogram)
    if not (sample.has_depth and sample.has_space):
        return model
    depth, time = (float(2 * np.sqrt(np.prod(sample.limits(axis)))) for axis in ("depth", "time"))
    basic = ProductSum(Layered(depth), Exponential(time), k=(0.5, 0.4, 0.1) if sample.has_time else (1, 0, 0))
    B = np.diag(0.1 * sample.least(sample.layer > 0) * sample.sd**2)
    start = replace(model, basics=[*model.basics, basic], coregionalization=[*model.coregionalization, B])
    rivals = [model, refine_model(start, variogram)]
    return rivals[simplest_good(sample.losses(rivals))]


def choose_shapes(model: LCM, variogram: xr.Dataset) -> LCM:
    """Try a spherical and a Gaussian structure in place of each leading exponential; keep clear gains, refined."""
    sample, start = Sample.of(variogram), model
    free = [FREE] * len(model.basics)
    axes = [axis for axis, sampled in (("space", sample.has_both), ("time", sample.has_time)) if sampled]
    for j, axis in product(reversed(range(len(model.basics))), axes):
        basic = model.basics[j]
        structures = getattr(basic, axis).structures if isinstance(basic, ProductSum) else (None,)
        if not isinstance(first := structures[0], Exponential):
            continue
        rivals = [model]
        for shape, factor in SHAPES:
            other = shape(factor * first.range, sill=first.sill, ratio=first.ratio, angle=first.angle)
            if first.attribute_count:
                if not isinstance(other, BellMixture):  # a spherical structure takes no vertical range
                    continue
                other = replace(other, attribute_ranges=factor * np.array(first.attribute_ranges))
            changed = replace(basic, **{axis: Marginal((other, *structures[1:]))})
            trial = replace(model, basics=[*model.basics[:j], changed, *model.basics[j + 1 :]])
            rivals.append(descend(sample, trial, free, steps=8, poor_start=False))
        # The spatial marginal may rest on one draw of the station means, whose accidents a shape can mimic.
        replicated = sample.losses(rivals, sample.row > 0)
        rivals = [model, *(r for r, loss in zip(rivals, replicated, strict=True) if loss < WORTHWHILE * replicated[0])]
        model = rivals[simplest_good(sample.losses(rivals))]
    return model if model is start else descend(sample, model, free, poor_start=False)

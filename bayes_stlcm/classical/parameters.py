"""The adjustable numbers of a basic, in a box within which it is always admissible."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bayes_stlcm.classical.sample import Sample
from bayes_stlcm.covariance.basics import Basic, ProductSum, coefficients_from_K
from bayes_stlcm.covariance.integrated import Integrated
from bayes_stlcm.covariance.layered import Layered
from bayes_stlcm.covariance.marginals import Marginal, Ranged
from bayes_stlcm.covariance.structure import BellMixture

LEAST_K1 = 1e-3
SHORTEST, LONGEST = 0.5, 6.0  # ranges, over the shortest and the longest lag: beyond these a variogram is blind


class Block(NamedTuple):
    """Starting values and bounds, and how to put values into a basic."""

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    apply: Callable[..., Basic]


def blocks_of(basic: Basic, sample: Sample, free: Collection[str]) -> list[Block]:
    """The blocks of ``basic`` that ``free`` names ("ranges", "sills", "K") and the sample's lags can inform."""
    axes = [axis for axis, seen in (("space", sample.has_space), ("time", sample.has_time)) if seen]
    blocks: list[Block] = []
    if basic.is_nugget and not sample.has_stations:
        return blocks
    if sample.has_both and "sills" in free:
        k = np.array(basic.k) / basic.global_sill
        blocks.append(_block(k, [LEAST_K1, 0, 0], 1, _set_coefficients))
    elif sample.has_both and "K" in free:
        blocks.append(_block([basic.K / basic.K_max], LEAST_K1, 1, _set_K))
    if "ranges" in free and isinstance(basic, ProductSum):
        for axis in axes:
            blocks += _marginal_blocks(getattr(basic, axis), axis, *sample.limits(axis))
        if sample.has_depth:
            blocks += _depth_blocks(basic.space, *sample.limits("depth"))
    elif "ranges" in free and isinstance(basic, Integrated):
        blocks += _integrated_blocks(basic, axes)
    return blocks


def _block(start: ArrayLike, low: ArrayLike, high: ArrayLike, apply: Callable[..., Basic]) -> Block:
    start, low, high = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in (start, low, high)))
    margin = 1e-4 * (high - low)  # a trust region cannot leave a bound that it starts on
    return Block(np.clip(start, low + margin, high - margin), low, high, apply)


def _set_coefficients(basic: Basic, x: np.ndarray) -> Basic:
    return replace(basic, k=tuple(x / x.sum() * basic.global_sill))


def _set_K(basic: Basic, x: np.ndarray) -> Basic:
    return replace(basic, k=coefficients_from_K(basic.space_sill, basic.time_sill, min(x[0], 1) * basic.K_max))


def _marginal_blocks(marginal: Marginal, axis: str, shortest: float, longest: float) -> list[Block]:
    def set_range(i: int, basic: Basic, x: np.ndarray) -> Basic:
        structures = list(getattr(basic, axis).structures)
        structures[i] = replace(structures[i], range=float(longest * np.exp(x[0])))
        return replace(basic, **{axis: Marginal(tuple(structures))})

    def set_shares(basic: Basic, x: np.ndarray) -> Basic:
        structures = zip(getattr(basic, axis).structures, x, strict=True)
        return replace(basic, **{axis: Marginal(tuple(replace(s, sill=float(share)) for s, share in structures))})

    blocks = []
    for i, s in enumerate(marginal.structures):
        if isinstance(s, Ranged) and s.decays:
            blocks.append(_range_block(s.range, shortest, longest, partial(set_range, i)))
    if len(marginal.structures) > 1:
        blocks.append(_block([s.sill / marginal.sill for s in marginal.structures], 1e-4, 1, set_shares))
    return blocks


def _depth_blocks(space: Marginal, shortest: float, longest: float) -> list[Block]:
    def set_range(i: int, basic: ProductSum, x: np.ndarray) -> Basic:
        structures, value = list(basic.space.structures), float(longest * np.exp(x[0]))
        s = structures[i]
        if isinstance(s, Layered):
            structures[i] = replace(s, depth_range=value)
        elif isinstance(s, BellMixture):
            structures[i] = replace(s, attribute_ranges=(value, *s.attribute_ranges[1:]))
        return replace(basic, space=Marginal(tuple(structures)))

    blocks = []
    for i, s in enumerate(space.structures):
        if isinstance(s, Layered | BellMixture) and s.attribute_count:
            start = s.depth_range if isinstance(s, Layered) else s.attribute_ranges[0]
            blocks.append(_range_block(start, shortest, longest, partial(set_range, i)))
    return blocks


def _range_block(start: float, shortest: float, longest: float, apply: Callable[..., Basic]) -> Block:
    """A range, as the logarithm of its ratio to the longest lag."""
    low, high = min(SHORTEST * shortest, start), max(LONGEST * longest, start)
    start, low, high = np.log(np.array([start, low, high]) / longest)
    return _block([start], low, high, apply)


def _integrated_blocks(basic: Integrated, axes: list[str]) -> list[Block]:
    def scale(name: str, moved: Integrated, x: np.ndarray) -> Integrated:
        return replace(moved, **{name: getattr(basic, name) * float(np.exp(x[0]))})

    def set_shape(moved: Integrated, x: np.ndarray) -> Integrated:
        # The mean of φ stays, since it trades off against b and c.
        n = float(np.expm1(x[0]))
        return replace(moved, phi=replace(basic.phi, n=n, beta=basic.phi.beta * (n + 1) / (basic.phi.n + 1)))

    names = {"space": "omega" if basic.oscillates else "b", "time": "c"}
    blocks = [_block([0], -3, 3, partial(scale, names[axis])) for axis in axes]
    if type(basic.phi) is basic.family and basic.example < 3:
        blocks.append(_block([np.log1p(basic.phi.n)], 0, np.log(max(30, basic.phi.n + 1)), set_shape))
    return blocks

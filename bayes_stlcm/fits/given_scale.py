"""Priors that mix two scales: that of the given model, and that of the fit, whose global sills are 1."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bayes_stlcm.covariance.arrays import is_symbolic
from bayes_stlcm.covariance.lcm import LCM


def mixed_scales(model: LCM | None, priors: Mapping[str, Any]) -> list[str]:
    """A warning for each basic of which one of k and B seems to be on the scale of ``model``, while the other is not.

    If both are given, they are the basic as it stands. A free B makes up for any k.
    """
    if model is None:
        return []
    found = []
    for j, (basic, own_B) in enumerate(zip(model.basics, model.coregionalization, strict=True), 1):
        sill = basic.global_sill
        if np.isclose(sill, 1):
            continue
        k, B = priors.get(f"k_{j}"), priors.get(f"B_{j}")
        opening = f"Basic {j} has a global sill of {sill:.4g} in the given model, but of 1 in a Bayesian fit."
        if _is_stated(B) and not _is_stated(k) and not _is_nearer(B, own_B * sill, own_B):
            found.append(
                f"{opening} So a B_{j} on the model's scale makes the basic {1 / sill:.3g} times as large as it is "
                f'meant. Multiply it by {sill:.4g}, or give "B_{j}": "fixed" for the model\'s own.'
            )
        own_k = np.array(basic.k)
        if isinstance(B, str) and _is_nearer(k, own_k, own_k / sill):
            found.append(
                f"{opening} So a k_{j} on the model's scale makes the basic {sill:.4g} times as large as it is "
                f'meant. Divide it by {sill:.4g}, or give "k_{j}": "fixed" for the model\'s own.'
            )
    return found


def _is_stated(prior: object) -> bool:
    """Whether it is neither the default nor "fixed"."""
    return prior is not None and not isinstance(prior, str)


def _is_nearer(prior: Any, one: np.ndarray, other: np.ndarray) -> bool:
    """Whether ``prior`` is numbers whose size is nearer to that of ``one`` than of the ``other``, as a ratio."""
    if is_symbolic(prior) or not _is_stated(prior):
        return False
    with suppress(TypeError, ValueError):  # a function; or what the priors refuse in their own words
        size, first, second = (np.abs(np.asarray(x, dtype=float)).mean() for x in (prior, one, other))
        return bool((size > np.sqrt(first * second)) == (first > second))
    return False

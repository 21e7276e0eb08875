"""What the spread of repeated samples says of the noise. Their means count as single values."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_stlcm.covariance.arrays import Value, is_symbolic
from bayes_stlcm.covariance.basics import Basic
from bayes_stlcm.observation.families import Continuous
from bayes_stlcm.observation.nugget import white_share
from bayes_stlcm.observation.study import Study


def observe_replicates(study: Study, basics: Sequence[Basic], matrices: Sequence[Value], power: Value | None) -> None:
    """Add to the enclosing model, for each variable, −Σ [(n − 1) log v + S / v] / 2 over the groups of samples.

    A group's n samples have the squares S about their mean, and v is the white noise's variance.
    """
    white = []
    for basic, B in zip(basics, matrices, strict=True):
        share = white_share(basic)
        if is_symbolic(share) or share > 0:
            white.append(share * (B[0] if B.ndim == 3 else B))
    if not white:
        return
    data = study.data
    index = data.replicates.index
    usable = (study.pseudo.fault[index] == 0) & ~data.shared[data.site[index]] & study.of_family(Continuous)[index]
    for a, warp in enumerate(study.transforms):
        z = warp.forward(data.replicates.values)
        chosen = usable & (data.variable[index] == a) & np.isfinite(z)
        if not chosen.any():
            continue
        rows, group, counts = np.unique(index[chosen], return_inverse=True, return_counts=True)
        means = np.bincount(group, z[chosen]) / counts
        squares = np.bincount(group, (z[chosen] - means[group]) ** 2)
        variance = sum(B[a, a] for B in white)
        if power is not None and warp.learned is not None:
            # Under another power a group's spread grows as the warp's slope does, whose logarithm is linear in it.
            rate = warp.at(warp.learned + 1).log_slope(data.values[rows]) - warp.log_slope(data.values[rows])
            variance = variance * pt.exp(-2 * (power[a] - warp.learned) * rate)
        pm.Potential(f"replicates_{a + 1}", -0.5 * pt.sum((counts - 1) * pt.log(variance) + squares / variance))

"""A PyMC distribution as the mixing density of an integrated basic."""

import numpy as np
import pymc as pm
from pytensor.compile.mode import Mode
from pytensor.tensor import TensorVariable

from bayes_stlcm.covariance.mixing import GridMixing
from bayes_stlcm.errors import InputError


def pymc_mixing(distribution: TensorVariable, nodes: int = 2000) -> GridMixing:
    """φ from a positive, continuous PyMC distribution, such as ``pm.LogNormal.dist(0, 0.5)``.

    Parameters
    ----------
    distribution : PyMC distribution made with ``.dist()``
    nodes : int
        Of the fine grid of a. A basic thins it to the few nodes that its tolerance needs.

    Returns
    -------
    GridMixing
    """
    plain = Mode("py", None)
    draws = pm.draw(distribution, 2000, random_seed=0, mode=plain)
    if draws.ndim != 1 or draws.dtype.kind != "f" or draws.min() <= 0:
        raise InputError("A mixing density must be scalar, continuous and confined to a > 0. Choose another.")
    # Even steps in log a, with the bulk resolved apart from the far tails.
    low = draws.min()
    high = draws.max()
    in_tail = nodes // 5
    spans = [(low / 1e6, low, in_tail), (low, high, nodes - 2 * in_tail), (high, high * 1e4, in_tail)]
    edges = np.unique(np.concatenate([np.geomspace(*span) for span in spans]))
    a = np.sqrt(edges[1:] * edges[:-1])
    weights = np.exp(pm.logp(distribution, a).eval(mode=plain)) * a * np.diff(np.log(edges))
    keep = weights > 1e-12 * weights.max()
    return GridMixing(a[keep], weights[keep])

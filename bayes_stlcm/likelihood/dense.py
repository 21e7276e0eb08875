"""The exact likelihood, by one Cholesky factorization."""

import numpy as np

from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.trend import Trend
from bayes_stlcm.errors import InputError
from bayes_stlcm.likelihood.blocks import BlockEngine, Blocks
from bayes_stlcm.likelihood.engine import Lags, site_pairs

MAX_VALUES = 5500  # the pairs' positions must be exact in single precision


class DenseEngine(BlockEngine):
    """All values as one block. ``paired`` serves models that are no sum of separable terms."""

    name = "dense"
    description = "dense (exact)"

    def __init__(self, data: Data, trend: Trend, paired: bool = False) -> None:
        super().__init__(data, trend)
        n = len(data)
        if n > MAX_VALUES:
            raise InputError(
                f"The dense engine takes up to {MAX_VALUES:,} values, and there are {n:,}. "
                "Fit a subset, or use another engine; Gneiting basics have no other."
            )
        i, j = np.tril_indices(n)
        lags, index = site_pairs(data.xy)
        space = index[data.site[i], data.site[j]]
        u, time = np.unique(np.abs(data.t[i] - data.t[j]), return_inverse=True)
        self.lags = Lags(lags[:, 0], lags[:, 1], u)
        if paired:
            both, space = np.unique(space * u.size + time, return_inverse=True)
            self.lags = Lags(lags[both // u.size, 0], lags[both // u.size, 1], u, u[both % u.size])
        positions = space.astype(np.float32), time.astype(np.float32), np.zeros(0, np.float32)
        self.chunks = [Blocks(np.arange(n), np.array([0, n]), np.array([0]), *positions, 0)]
        self.work = 1.5 * n**3 + 1000.0 * n**2 + 8000.0 * (self.lags.dx.size + u.size)

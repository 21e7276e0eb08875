"""The one covariance under which a large posterior is cokriged.

The mean square error of any weights is linear in the covariance. So over the posterior it is their error under the
posterior's *mean* covariance, and the joint draws have that variance. The median model would understate it wherever a
term's size is poorly known and skewed, as that of the lasting pattern is in a network of a dozen stations.
"""

from dataclasses import replace

import numpy as np

from bayes_stlcm.covariance.lcm import LCM
from bayes_stlcm.data.observations import Data
from bayes_stlcm.solvers.problem import Ensemble

DRAWS = 200
TURNS = np.pi * np.arange(4) / 4


def average_model(ensemble: Ensemble, layout: Data) -> LCM:
    """The centre's shapes, with each term's matrix set so that its semivariogram is the posterior's mean.

    They are matched between neighbouring stations and successive times. Matching the sills would fail where the data
    leave a long range and its sill open together.
    """
    centre = ensemble.centre
    lags = [layout.spacing * np.cos(TURNS), layout.spacing * np.sin(TURNS), *np.zeros((len(centre.attributes), 1))]

    def rise(model: LCM, j: int) -> np.ndarray:
        """Of the three terms of basic ``j`` from no lag to those lags, shape (3, 1, 1)."""
        sills = model.basics[j].components_at([0 * lag for lag in lags], np.zeros(TURNS.size))
        apart = model.basics[j].components_at(lags, np.full(TURNS.size, layout.step))
        return np.reshape([np.mean(sill - lagged) for sill, lagged in zip(sills, apart, strict=True)], (3, 1, 1))

    models = [member.model for member in ensemble.members(min(DRAWS, ensemble.size))]
    matrices = []
    for j in range(len(centre.basics)):
        mean = np.mean([model.term_matrices(j) * rise(model, j) for model in models], axis=0)
        central = rise(centre, j)
        matrices.append(np.divide(mean, central, out=np.array(centre.term_matrices(j)), where=central > 0))
    return replace(centre, coregionalization=matrices)

"""Inverse-distance weighting, the baseline that a fit should beat."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.classical.inverse_distance import USUAL_POWER, mean_elsewhere, time_slots, weighted_means
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.families import Continuous, Count, Direction, Family
from bayes_stlcm.observation.families.base import Latent
from bayes_stlcm.observation.mixture import Mixture
from bayes_stlcm.observation.warps import Transform
from bayes_stlcm.prediction.dataset import check_level, checked_thresholds
from bayes_stlcm.prediction.predictive import Predictive
from bayes_stlcm.validation.scoring import scored_columns, scored_table


def inverse_distance(
    data: Data,
    *,
    power: float = USUAL_POWER,
    level: float = 0.9,
    thresholds: Mapping[str, float] | None = None,
    families: Sequence[Family] = (),
) -> pd.DataFrame:
    """Predict each value from the same variable at the other stations at that time.

    Irregular times are grouped in slots of about one sampling interval. A value alone at its time gets the other
    stations' overall mean. The prediction is Gaussian, with the other stations' root mean squared error as its sd.

    Parameters
    ----------
    data : Data
        A variable with only one station is left out. A censored result predicts others by its limit.
    power : float
        Weights are distance ** -power.
    level, thresholds
        As for ``cross_validate``.
    families : sequence of Family, optional
        Those of a fit to ``data``.

    Returns
    -------
    DataFrame
        As from ``cross_validate``.
    """
    check_level(level)
    limits = checked_thresholds(thresholds, data.variables)
    if not 0 <= power <= 20:
        raise InputError(f"The power is {power}. Give one from 0 to 20; 2 is usual.")
    shared = [a for a in range(len(data.variables)) if np.unique(data.station[data.variable == a]).size > 1]
    if not shared:
        raise InputError("Inverse-distance weighting needs a variable that is measured at two stations or more.")
    data, side = data.joined()
    keep = np.isin(data.variable, shared)
    data, side = data.subset(keep), side[keep]
    slotted = replace(data, t=time_slots(data))
    families = families or [Continuous()] * len(data.variables)
    predictives = [_predictive(slotted.subset(data.variable == a), family, power) for a, family in enumerate(families)]
    table = scored_table(data, side, scored_columns(data, side, predictives, level, 0, limits), level, families)
    table.attrs |= {
        "scheme": "stations left out one at a time; no parameters",
        "refitted": False,
        "method": f"inverse-distance weighting with power {power:g}; Gaussian with the other stations' error",
    }
    return table


def _predictive(data: Data, family: Family, power: float) -> Predictive:
    """Of one variable's results. Directions are weighted as vectors, and counts as rates."""
    if not len(data):
        return Predictive.of(Transform(), np.empty((1, 0)), np.empty((1, 0)))
    if isinstance(family, Direction):
        angle = np.radians(data.values - family.prevailing)
        fields = tuple(_weighted(data, component, power) for component in (np.cos(angle), np.sin(angle)))
        nothing = np.full(len(data), np.nan)
        return Predictive(family, Latent(fields, nothing), nothing)
    exposure = data.covariates[family.column] if isinstance(family, Count) and family.column else 1.0
    rate = _weighted(data, data.values / exposure, power)
    return Predictive.of_mixture(replace(rate, location=rate.location * exposure, spread=rate.spread * exposure))


def _weighted(data: Data, values: np.ndarray, power: float) -> Mixture:
    """The Gaussian prediction of each of one variable's ``values`` (n,) from the other stations at its time."""
    mean = weighted_means(data, values, np.arange(len(data)), power)
    return Mixture(Transform(), mean[None], np.sqrt(mean_elsewhere(data, (mean - values) ** 2))[None])

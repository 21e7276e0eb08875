"""What a fitted model assumes, checked against data that it would produce."""

import numpy as np
import pandas as pd

from bayes_stlcm.classical.checks import asymmetry, nonseparability
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp
from bayes_stlcm.errors import InputError
from bayes_stlcm.fits.fit import Fit
from bayes_stlcm.prediction.dataset import check_level

KEYS = ["check", "variable", "variable_2", "space_lag", "time_lag"]


def model_checks(fit: Fit, *, replicates: int = 39, level: float = 0.9, seed: int = 0) -> pd.DataFrame:
    """Sample non-separability and asymmetry in time, beside those of replicates simulated from the fit.

    Parameters
    ----------
    fit : Fit
    replicates : int
        The least p-value is 1 / (replicates + 1).
    level : float
    seed : int

    Returns
    -------
    DataFrame
        A row per ``check``, variable (two for asymmetry) and lag. The checks are "non-separability ratio",
        ρ(h, u) / (ρ(h, 0) ρ(0, u)); "non-separability", the difference of the two, which carries the sign; and
        "asymmetry", the correlation of ``variable`` now with ``variable_2`` later, less the reverse. Beside the
        ``sample`` value are the replicates' ``median``, ``lower`` and ``upper``, and whether it is ``outside``.
        ``p_value`` is one Monte Carlo test over all the lags of that check and variable. Lags that the data or
        half the replicates cannot show have no row.
    """
    check_level(level)
    if replicates < 9:
        raise InputError(f"{replicates} replicates show no spread. Give 9 or more.")
    seeds = np.random.default_rng(seed).integers(2**31, size=replicates)
    sample = _statistics(fit.residuals)
    values = np.array([sample["sample"], *(_statistics(fit.simulate(int(s)))["sample"] for s in seeds)], dtype=float)
    known = np.isfinite(values[0]) & (np.isfinite(values[1:]).mean(axis=0) >= 0.5)
    table, values = sample[known].reset_index(drop=True), values[:, known]
    # Weibull's positions give the band the stated coverage of a further replicate.
    probabilities = [0.5, (1 - level) / 2, (1 + level) / 2]
    band = np.nanquantile(values[1:], probabilities, axis=0, method="weibull") if known.any() else np.empty((3, 0))
    p_value = np.empty(len(table))
    for rows in table.groupby(KEYS[:3]).indices.values():
        p_value[rows] = _p_value(values[:, rows])
    outside = (values[0] < band[1]) | (values[0] > band[2])
    table = table.assign(median=band[0], lower=band[1], upper=band[2], outside=outside, p_value=p_value)
    table.attrs = {"level": level, "replicates": replicates, **stamp(fit.data)}
    return table


def _statistics(data: Data) -> pd.DataFrame:
    """The same rows for any values at the same places and times."""
    found = nonseparability(data)[["ratio", "difference"]].to_dataframe(["variable", "space_lag", "time_lag"])
    found = found.reset_index().assign(variable_2="")
    lead = asymmetry(data)[["asymmetry"]].to_dataframe(["variable", "variable_2", "time_lag"]).reset_index()
    lead = lead[lead["variable"].map(data.variables.index) < lead["variable_2"].map(data.variables.index)]
    parts = [
        found.assign(check="non-separability ratio", sample=found["ratio"]),
        found.assign(check="non-separability", sample=found["difference"]),
        lead.assign(check="asymmetry", space_lag=0.0, sample=lead["asymmetry"]),
    ]
    return pd.concat([part[[*KEYS, "sample"]] for part in parts], ignore_index=True)


def _p_value(values: np.ndarray) -> float:
    """The rank of row 0 among ``values`` (1 + replicates, lags) in mean squared standardized distance."""
    z = (values - np.nanmean(values, axis=0)) / np.maximum(np.nanstd(values, axis=0), 1e-12)
    distance = np.nansum(z**2, axis=1) / np.maximum(np.isfinite(z).sum(axis=1), 1)
    return float(np.mean(distance >= distance[0]))

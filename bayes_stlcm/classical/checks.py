"""Sample statistics of what a product–sum LCM assumes: negative non-separability, and symmetry in time."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import xarray as xr

from bayes_stlcm.classical.lags import LagClasses, default_time_lags, time_classes
from bayes_stlcm.classical.pair_sums import time_windows, window_pairs
from bayes_stlcm.classical.variogram import sample_variogram
from bayes_stlcm.data.observations import Data

LEAST_CORRELATION = 0.05
MAX_PAIRS = 1_000_000


def nonseparability(
    data: Data, *, space_edges: Sequence[float] | None = None, time_lags: Sequence[float] | None = None
) -> xr.Dataset:
    """Each variable's ratios ρ(h, u) / (ρ(h, 0) ρ(0, u)) (De Iaco and Posa), with ρ = 1 − γ / variance.

    Parameters
    ----------
    data : Data
        With depth, the pairs are those of one depth, as in ``sample_variogram``.
    space_edges, time_lags : sequences, optional
        As in ``sample_variogram``. By default 5 classes of distance and the 5 shortest time lags, which
        depend on the places and times alone.

    Returns
    -------
    xarray.Dataset
        On (time_lag, space_lag, variable), without the zero lags: ``ratio``, NaN where a marginal
        correlation is below 0.05; ``difference``, ρ(h, u) − ρ(h, 0) ρ(0, u), which is stable there; its
        ``sign``; and ``pairs``. A separable model has ratio 1, and a product–sum basic at most 1.
    """
    reach = data.extent / (3 if len(data.station_xy) >= 20 else 1.5)
    edges = np.linspace(0, reach, 6) if space_edges is None else space_edges
    lags = default_time_lags(data)[:6] if time_lags is None else time_lags
    each = (sample_variogram(data.select([name]), space_edges=edges, time_lags=lags) for name in data.variables)
    direct = xr.concat(
        [one.isel(variable_2=0, depth_lag=0, drop=True, missing_dims="ignore") for one in each], "variable"
    )
    rho = 1 - direct["gamma"] / direct["sd"].where(direct["sd"] > 0) ** 2
    space, time = rho.isel(time_lag=0, drop=True), rho.isel(space_lag=0, drop=True)
    difference = rho - space * time
    ratio = rho / (space * time).where((space > LEAST_CORRELATION) & (time > LEAST_CORRELATION))
    found = xr.Dataset(
        {"ratio": ratio, "difference": difference, "sign": np.sign(difference), "pairs": direct["pairs"]}
    )
    return found.isel(time_lag=slice(1, None), space_lag=slice(1, None)).assign_attrs(direct.attrs)


def asymmetry(data: Data, *, time_lags: Sequence[float] | None = None) -> xr.Dataset:
    """How far one variable leads another at the same station; an LCM has none.

    Parameters
    ----------
    data : Data
    time_lags : sequence, optional
        As in ``sample_variogram``. By default the 5 shortest.

    Returns
    -------
    xarray.Dataset
        On (time_lag, variable, variable_2), for different variables with their station means removed:
        ``correlation`` of ``variable`` now with ``variable_2`` later; ``asymmetry``, that minus the
        reverse; and ``pairs``, evenly thinned beyond a million. NaN where there are no pairs.
    """
    lags, low, high = time_classes(data, default_time_lags(data)[:6] if time_lags is None else time_lags, None)
    classes, p = LagClasses(np.zeros(1), lags[1:], low[1:], high[1:], None, 90), len(data.variables)
    series = data.series
    z = data.values - (np.bincount(series, data.values) / np.bincount(series))[series]
    sd = np.sqrt(np.bincount(data.variable, z * z) / np.maximum(np.bincount(data.variable), 1))
    z = z / np.where(sd > 0, sd, np.nan)[data.variable]
    sums, pairs = np.zeros((2, lags.size - 1, p, p))
    for a, b in combinations(range(p), 2):
        own = np.flatnonzero((data.variable == a) | (data.variable == b))
        order, firsts, counts = time_windows(data.t[own], data.site[own], classes)
        for k, (first, count) in enumerate(zip(firsts, counts, strict=True)):
            i, j = (own[order][index] for index in window_pairs(first, count, 2 * MAX_PAIRS))
            for now, later in ((a, b), (b, a)):
                keep = (data.variable[i] == now) & (data.variable[j] == later)
                sums[k, now, later], pairs[k, now, later] = z[i[keep]] @ z[j[keep]], keep.sum()
    correlation, dims = sums / np.where(pairs > 0, pairs, np.nan), ("time_lag", "variable", "variable_2")
    return xr.Dataset(
        {
            "correlation": (dims, correlation),
            "asymmetry": (dims, correlation - np.swapaxes(correlation, 1, 2)),
            "pairs": (dims, pairs.astype(np.int64)),
        },
        coords={"time_lag": lags[1:], "variable": list(data.variables), "variable_2": list(data.variables)},
    )

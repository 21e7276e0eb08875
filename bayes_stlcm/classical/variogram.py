"""Direct and cross space-time sample variograms."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.classical.lags import LagClasses, depth_classes, space_edges_for, time_classes
from bayes_stlcm.classical.pair_sums import Records, empty_sums, lattice_steps, lattice_sums, scattered_sums
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError

DIMS = ("time_lag", "space_lag", "variable", "variable_2")
DEPTH_DIMS = (*DIMS[:2], "depth_lag", *DIMS[2:])
LATTICE_SITES = 2000
LATTICE_WORK = 5e10  # multiply-adds of one matrix product, over all lags and pairs of variables
PAIR_WORK = 20_000_000  # scattered pairs, over all time classes and pairs of variables


def sample_variogram(
    data: Data,
    *,
    space_edges: Sequence[float] | np.ndarray | None = None,
    cutoff: float | None = None,
    width: float | None = None,
    time_lags: Sequence[float] | np.ndarray | None = None,
    time_tolerance: float | None = None,
    direction: float | None = None,
    angle_tolerance: float = 22.5,
    min_shared: int = 1,
    max_pairs: int | None = None,
    interaction: bool = False,
) -> xr.Dataset:
    """Half the mean product of two variables' increments, by class of distance, time lag and any lag in depth.

    Parameters
    ----------
    data : Data
    space_edges : sequence of float, optional
        Ascending distances in the model's plane. Class 0 is distance 0; class i is (edge i − 1, edge i].
    cutoff, width : float, optional
        Equal classes instead. By default 15 reach a third of the network's diagonal, or all of it
        below 20 stations.
    time_lags : sequence of float, optional
        In the data's time unit; 0 is always included. By default up to 14, to a third of the record.
    time_tolerance : float, optional
        A class holds the lags within this of its own. By default 0 on a regular time axis; otherwise
        neighbouring classes meet half way.
    direction, angle_tolerance : float, optional
        Keep the pairs within ``angle_tolerance`` degrees of this axis, clockwise from north.
    min_shared : int
        Two variables measured together at fewer stations get a pseudo-cross variogram:
        sd_a · sd_b · ½ mean (z_a − z_b)², for standardized values z.
    max_pairs : int, optional
        Off a lattice, the most pairs examined per time class and band of distance.
    interaction : bool
        Add ``interaction`` and ``interaction_pairs``: γ(h, 0) + γ(0, u) − γ(h, u), as a quarter of the mean
        product of double increments (two stations at two times). Station means and regional signals
        cancel in it. It needs stations on a regular time axis, and is left out otherwise.

    Returns
    -------
    xarray.Dataset
        ``gamma`` (NaN where empty), ``pairs``, and the mean ``distance`` and ``duration`` of the pairs,
        on (time_lag, space_lag, variable, variable_2); ``pseudo`` (variable, variable_2); ``sd`` (variable).
        The marginals are ``isel(time_lag=0)`` and ``isel(space_lag=0)``. The attribute ``thinning``
        says whether all pairs were used.

        Data with depth add the dimension ``depth_lag`` after ``space_lag``, and the pairs' mean ``separation`` in
        depth. The usual surface is ``isel(depth_lag=0)``: pairs at one site, or at different stations with depths
        within the attribute ``depth_tolerance``. The vertical variograms are ``isel(space_lag=0)``.
    """
    if not (0 < angle_tolerance <= 90 and np.isfinite(direction or 0)):
        raise InputError("Give a direction in degrees, and an angle_tolerance above 0 and at most 90.")
    if min_shared < 1 or (max_pairs is not None and max_pairs < 1):
        raise InputError("min_shared and max_pairs count stations and pairs. Give 1 or more.")
    table = _Table(data)
    edges = space_edges_for(data, space_edges, cutoff, width)
    lags, low, high = time_classes(data, time_lags, time_tolerance)
    classes = LagClasses(edges, lags, low, high, direction, angle_tolerance, *depth_classes(data))
    p = len(data.variables)
    couples = list(combinations_with_replacement(range(p), 2))
    budget = max_pairs or int(np.clip(PAIR_WORK / len(couples) / lags.size, 50_000, 500_000))
    by_products = _fits_lattice(data, classes, len(couples))
    sums = np.zeros((*empty_sums(data.xy, classes).shape, p, p))
    pseudo, thinned = np.zeros((p, p), dtype=bool), False
    for a, b in couples:
        records = table.records(a, b, min_shared)
        if by_products:
            own = lattice_sums(records, data.xy, data.step, classes, interaction)
        else:
            own, cut = scattered_sums(records, data.xy, classes, budget)
            thinned |= cut
        sums[..., a, b] = sums[..., b, a] = own
        pseudo[a, b] = pseudo[b, a] = records.pseudo
    axes = {"time_lag": lags, "space_lag": _middles(edges)}
    if data.frame.depth is not None:
        axes["depth_lag"] = _middles(classes.depth_edges)
    dims = (*axes, *DIMS[2:])
    doubles, double_products, pairs, *totals = sums.reshape(-1, *map(len, axes.values()), p, p)
    products, duration, distance, *separation = np.array(totals) / np.where(pairs > 0, pairs, np.nan)
    attrs = {
        "space_edges": edges,
        "thinning": f"an even selection of at most {budget:,} pairs per time class and band of distance"
        if thinned
        else "none",
        "space_unit": data.frame.space_unit,
        "time_unit": data.frame.clock.unit,
        "time_tolerance": time_tolerance,
        "min_shared": min_shared,
        "direction": direction,
        "angle_tolerance": None if direction is None else angle_tolerance,
    }
    extra = {}
    if separation:
        extra["separation"] = dims, separation[0]
        attrs |= {
            "depth": data.frame.depth,
            "depth_unit": data.frame.depth_unit,
            "depth_edges": classes.depth_edges,
            "depth_tolerance": classes.depth_tolerance,
        }
    if interaction and doubles.any():
        mean_double = double_products / np.where(doubles > 0, doubles, np.nan)
        extra["interaction"] = dims, mean_double / 4 * np.outer(table.sd, table.sd)
        extra["interaction_pairs"] = dims, np.round(doubles).astype(np.int64)
    return xr.Dataset(
        {
            "gamma": (dims, products / 2 * np.outer(table.sd, table.sd)),
            "pairs": (dims, np.round(pairs).astype(np.int64)),
            "distance": (dims, distance),
            "duration": (dims, duration),
            "pseudo": (DIMS[2:], pseudo),
            "sd": (DIMS[2], table.sd),
            **extra,
        },
        coords={**axes, "variable": list(data.variables), "variable_2": list(data.variables)},
        attrs={name: value for name, value in attrs.items() if value is not None},
    )


def _middles(edges: np.ndarray) -> np.ndarray:
    return np.append(0.0, (edges[1:] + edges[:-1]) / 2)


def dims_of(variogram: xr.Dataset) -> tuple[str, ...]:
    """The dimensions that a sample variogram should have: those of its lags, then its two of variables."""
    return DEPTH_DIMS if "depth_lag" in variogram.dims else DIMS


def depth_of(variogram: xr.Dataset) -> str | None:
    """The name of the depth, if the variogram has lags in it."""
    return variogram.attrs.get("depth", "depth") if "depth_lag" in variogram.dims else None


def variogram_table(variogram: xr.Dataset) -> pd.DataFrame:
    """A row for each class with pairs and each pair of variables, from ``sample_variogram``'s result."""
    rank = xr.DataArray(np.arange(variogram.sizes["variable"]), dims="variable")
    columns = [name for name in ("distance", "duration", "separation", "pairs", "gamma", "pseudo") if name in variogram]
    marked = variogram[columns].assign(upper=rank <= rank.rename(variable="variable_2"))
    table = marked.to_dataframe(dim_order=[*DIMS[2:], *dims_of(variogram)[:-2]]).reset_index()
    return table[table["upper"] & (table["pairs"] > 0)].drop(columns="upper").reset_index(drop=True)


class _Table:
    """The standardized values, with a column for each place and time that has any."""

    def __init__(self, data: Data) -> None:
        times, when = np.unique(data.t, return_inverse=True)
        keys, column = np.unique(data.site.astype(np.int64) * times.size + when, return_inverse=True)
        self.site, self.t = keys // max(times.size, 1), times[keys % max(times.size, 1)]
        self.z = np.full((len(data.variables), keys.size), np.nan)
        self.z[data.variable, column] = data.values
        self.has = np.isfinite(self.z)
        if not (seen := self.has.any(axis=1)).all():
            raise InputError(f"{data.variables[seen.argmin()]} has no values. Leave it out of the variables.")
        self.sd = np.nanstd(self.z, axis=1) * (np.nanmax(self.z, axis=1) > np.nanmin(self.z, axis=1))
        self.z = (self.z - np.nanmean(self.z, axis=1)[:, None]) / np.where(self.sd > 0, self.sd, 1)[:, None]
        self.station = data.station_of[self.site]
        self.stations = [np.unique(self.station[observed]).size for observed in self.has]

    def records(self, a: int, b: int, min_shared: int) -> Records:
        both = self.has[a] & self.has[b]
        first = self.z[a, both]
        if a == b or np.unique(self.station[both]).size >= min(min_shared, max(self.stations[a], self.stations[b])):
            return Records(self.site[both], self.t[both], first, first if a == b else self.z[b, both], False)
        index = np.concatenate([np.flatnonzero(self.has[a]), np.flatnonzero(self.has[b])])
        of_a = np.arange(index.size) < self.has[a].sum()
        values = np.where(of_a, self.z[a, index], np.nan), np.where(of_a, np.nan, self.z[b, index])
        return Records(self.site[index], self.t[index], *values, True)


def _fits_lattice(data: Data, classes: LagClasses, couples: int) -> bool:
    if data.lattice is None or len(data.xy) > LATTICE_SITES:
        return False
    length = data.lattice.t.size
    lags = sum(map(len, lattice_steps(classes, data.step, length)))
    return len(data.xy) ** 2 * (length + 100) * lags * couples <= LATTICE_WORK  # 100: the cost of binning

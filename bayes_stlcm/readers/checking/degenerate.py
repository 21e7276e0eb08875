"""Repeated observations, and variables that no covariance model can describe."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.samples import Replicates
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.places import Places
from bayes_stlcm.readers.table import Notes, counted, groups, rows


def merge_repeats(
    data: Data, side: np.ndarray, at: np.ndarray, places: Places, policy: str | None, notes: Notes
) -> Data:
    """Leave one result for each variable, site and time, by which ``data`` are sorted, and set the limits apart.

    ``side`` (n,) marks the values that are limits, and ``at`` (n,) gives the row of each among ``places``.
    """
    new = np.r_[True, data.t[1:] != data.t[:-1]]
    tied = np.flatnonzero(~new)
    new[tied] = (data.variable[tied] != data.variable[tied - 1]) | (data.site[tied] != data.site[tied - 1])
    if new.all():
        return data.censor(side)
    # Within a cell, measured values come first, and then the limit that says most.
    order, tied = np.arange(len(data)), np.flatnonzero(~new | np.r_[~new[1:], False])
    signed = np.where(side[tied] > 0, -data.values[tied], data.values[tied])
    order[tied] = tied[np.lexsort((signed, side[tied] != 0, np.cumsum(new)[tied]))]
    data, side, at = data.subset(order), side[order], at[order]
    row, station = places.row[at], groups(places.stations)[places.spot[at]]
    spare = (side != 0) & ~new
    if spare.any():
        notes.add(
            f"Left out {counted(spare.sum(), 'censored value')} beside a measured value or a tighter limit for the "
            f"same site, variable and time ({rows(row[spare])})."
        )
        lead = np.flatnonzero(new)[np.cumsum(new) - 1]
        lower = spare & (side < 0) & (side[lead] == 0) & (station != station[lead]) & (data.values < data.values[lead])
        data = replace(data, outvoted=Replicates(lead[lower], data.values[lower]))
        data, side, row, station, new = data.subset(~spare), side[~spare], row[~spare], station[~spare], new[~spare]
    if new.all():
        return data.censor(side)
    cell = np.cumsum(new) - 1
    source = groups(cell, station)
    copy = pd.Series(groups(source, data.values)).duplicated().to_numpy()
    if copy.any():
        notes.add(f"Dropped {counted(copy.sum(), 'value')} given twice ({rows(row[copy])}).")
    clash = (np.bincount(source[~copy])[source] > 1) & ~copy
    keep, hours = ~copy, np.zeros(len(data), dtype=bool)
    if clash.any():
        cited = f"{counted(clash.sum(), 'value')} that disagree for one station, variable and time ({rows(row[clash])})"
        if policy == "drop":
            notes.loss(f"Dropped {cited}.")
            keep &= ~clash
        elif policy == "mean":
            notes.add(f"Averaged {cited}.")
        elif policy is None and _is_repeated_hour(data, clash):
            notes.loss(f"Averaged {cited}: it looks like the end of summer time. --timezone keeps the two hours apart.")
            hours = clash
        elif policy is None and _are_few(data, clash, keep):
            notes.add(f"Took {cited} as replicates, and used their means; --duplicates refuse or drop if they are not.")
        else:
            first = np.flatnonzero(clash & (source == source[clash][0]))
            raise InputError(
                f"{data.variables[data.variable[first[0]]]} has different values at station "
                f"{data.stations[data.site[first[0]]]}, {data.frame.clock.decode(data.t[first[:1]])[0]}: "
                f"{listing(f'{value:g}' for value in data.values[first])} ({rows(row[first])}). In all, "
                f"{clash.sum():,} values are such duplicates. Correct them, or give --duplicates mean or drop. If "
                "another column tells the rows apart, name it with --time, --station or --variable-column."
            )
    together = keep & (np.bincount(cell[np.unique(source, return_index=True)[1]])[cell] > 1)
    if together.any():
        notes.add(f"Averaged {counted(together.sum(), 'value')} of stations at one place ({rows(row[together])}).")
    if not keep.any():
        raise InputError("Every value disagrees with a duplicate. Give --duplicates mean, or correct the table.")

    def mean(values: np.ndarray) -> np.ndarray:
        return pd.Series(values[keep]).groupby(cell[keep]).mean().to_numpy()

    _, first, index, size = np.unique(cell[keep], return_index=True, return_inverse=True, return_counts=True)
    first, several = np.flatnonzero(keep)[first], (size[index] > 1) & ~hours[keep]
    return replace(
        data.subset(first),
        values=mean(data.values),
        covariates={name: mean(column) for name, column in data.covariates.items()},
        replicates=Replicates(index[several], data.values[keep][several]),
    ).censor(side[first])


def _are_few(data: Data, clash: np.ndarray, among: np.ndarray) -> bool:
    """Whether repeats are the lesser part of the table, and of each variable that has more than a handful."""
    repeats, total = (np.bincount(data.variable[which], minlength=len(data.variables)) for which in (clash, among))
    return bool(2 * repeats.sum() < total.sum() and np.all((2 * repeats < total) | (repeats < 10)))


def _is_repeated_hour(data: Data, clash: np.ndarray) -> bool:
    """Whether all clashes fall in the small hours of one Sunday a year, in a month when clocks go back."""
    clock = data.frame.clock
    if clock.unit not in ("h", "min", "s") or clock.zone:
        return False
    stamps = clock.decode(np.unique(data.t[clash]))
    likely = (stamps.day_of_week == 6) & stamps.month.isin([4, 10, 11]) & (stamps.hour >= 1) & (stamps.hour <= 3)
    return bool(likely.all() and stamps.floor("h").nunique() == stamps.year.nunique())


def check_variables(data: Data) -> None:
    """Refuse a constant variable, and variables that are exact linear functions of one another. ``data`` are sorted."""
    ends = np.searchsorted(data.variable, np.arange(1, len(data.variables)))
    for name, own in zip(data.variables, np.split(data.values, ends), strict=True):
        if own.size > 1 and own.min() == own.max():
            raise InputError(
                f"{name} is constant: all its {own.size:,} rows hold {own[0]:g}, so it has no covariance. "
                "Leave it out with --variables."
            )
        if max(own.max(), -own.min()) > 1e100:
            raise InputError(f"{name} reaches {np.abs(own).max():g}. Rescale it, or name that code with --missing.")
    p = len(data.variables)
    if p < 2:
        return
    # A sample of the times bounds the cost, and an exact relation holds in any sample.
    times = data.t.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    picked = np.flatnonzero(times <= (2**64 - 1) // (len(data) // (20_000 * p) + 1))
    picked = picked if picked.size > 2000 else np.arange(len(data))
    occasion = groups(data.site[picked], data.t[picked])
    wide = np.full((occasion.max() + 1, p), np.nan)
    wide[occasion, data.variable[picked]] = data.values[picked]
    wide = wide[np.bincount(occasion) > 1]
    for chosen in [*combinations(range(p), 2), *([tuple(range(p))] if p > 2 else [])]:
        block = wide[:, chosen]
        block = block[np.isfinite(block).all(axis=1)]
        if len(block) < len(chosen) + 3 or not block.std(axis=0).all():
            continue
        spread, directions = np.linalg.eigh(np.corrcoef(block, rowvar=False))
        if spread[0] < 1e-10 and len(np.unique(block, axis=0)) >= len(chosen) + 3:
            names = [
                data.variables[a] for a, weight in zip(chosen, directions[:, 0], strict=True) if abs(weight) > 1e-4
            ]
            raise InputError(
                f"{listing(names)} are perfectly correlated: in the rows that hold them all, each is a linear "
                f"function of the rest. Leave one out with --variables."
            )

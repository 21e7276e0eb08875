"""Several values for one station, variable and time: true repeats are merged, and others are refused."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.samples import Replicates
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.checking.overlooked import Difference, depth_among_rows, telling_apart
from bayes_stlcm.readers.table import Notes, counted, groups, rows

MOST_REPLICATES = 5
"""Values that usually come in larger groups than this are no replicates."""


def merge_repeats(
    data: Data, side: np.ndarray, at: np.ndarray, located: Located, policy: str | None, notes: Notes
) -> Data:
    """Leave one result for each variable, site and time, by which ``data`` are sorted, and set the limits apart.

    ``side`` (n,) marks the values that are limits, and ``at`` (n,) gives the position of each in the table.
    """
    places = located.places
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
        data = data.subset(~spare)
        side, at, row, station, new = (array[~spare] for array in (side, at, row, station, new))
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
        apart = telling_apart(located, at[clash], source[clash])
        depth = "" if apart else depth_among_rows(located, at[clash], source[clash])
        if policy == "drop":
            notes.loss(f"Dropped {cited}.")
            keep &= ~clash
        elif policy == "mean":
            notes.add(f"Averaged {cited}.{depth}")
        elif policy is None and _is_repeated_hour(data, clash):
            notes.loss(f"Averaged {cited}: it looks like the end of summer time. --timezone keeps the two hours apart.")
            hours = clash
        elif policy is None and _are_few(data, clash, keep) and not (apart and apart.is_depth):
            notes.add(
                f"Took {cited} as replicates, and used their means; --duplicates refuse or drop if they are not.{depth}"
            )
        else:
            first = np.flatnonzero(clash & (source == source[clash][0]))
            raise InputError(_refusal(data, first, row[first], np.bincount(source[clash]), apart, depth))
        if apart and apart.is_class and policy != "drop":
            notes.alarm(f"Values were averaged that differ in {apart.what} ({rows(row[clash])}). {apart.cure}")
    together = keep & (np.bincount(cell[np.unique(source, return_index=True)[1]])[cell] > 1)
    if together.any():
        averaged = f"Averaged {counted(together.sum(), 'value')} of stations at one place ({rows(row[together])})."
        averaged += depth_among_rows(located, at[together], cell[together], by_name=True)
        differ = together & np.r_[False, (np.diff(data.values) != 0) & (np.diff(station) != 0)] & ~new
        if policy is None and differ.any():
            sites = listing((data.stations[site] for site in np.unique(data.site[differ])), 3)
            notes.alarm(
                f"{averaged} Their names and values differ: {sites}. Check their coordinates, which may lack decimals "
                "or minutes; if they are right, give --duplicates mean."
            )
        else:
            notes.add(averaged)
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


def _refusal(
    data: Data, first: np.ndarray, row: np.ndarray, sizes: np.ndarray, apart: Difference | None, depth: str
) -> str:
    """The message for groups of values of these ``sizes``, of which the ``first`` are cited."""
    site = data.site[first[0]]
    level = f"{data.frame.depth} {data.xy[site, 2]:g} of " if data.frame.depth else ""
    found = (
        f"{data.variables[data.variable[first[0]]]} has different values at {level}station "
        f"{listing([data.stations[site]])}, {data.frame.clock.decode(data.t[first[:1]])[0]}: "
        f"{listing((f'{value:g}' for value in data.values[first]), 4)}"
    )
    if apart:
        return f"{found}. They are no repeats, but differ in {apart.what} ({rows(row)}). {apart.cure}"
    found += f" ({rows(row)}). In all, {sizes.sum():,} values are such duplicates"
    if depth:
        return f"{found}.{depth} Otherwise correct them, or give --duplicates mean or drop."
    if np.median(sizes[sizes > 0]) > MOST_REPLICATES:
        return (
            f"{found}: too many for repeated samples. The time may lack a part, such as the hour or the year: name "
            "its columns with --time, or their format with --date-format."
        )
    return f"{found}, and no column tells them apart. Correct them, or give --duplicates mean or drop."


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

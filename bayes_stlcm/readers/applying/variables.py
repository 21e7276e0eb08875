"""Choosing and reading a table's variables and covariates."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing, matching, split_unit
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.covariates import exact_values, is_time, read_covariate
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.applying.results import Offer, Results, Screening
from bayes_stlcm.readers.cells.names import named, role_of
from bayes_stlcm.readers.cells.numbers import EMPTY, read_numbers
from bayes_stlcm.readers.finding.companions import Companion, companions, holds_codes
from bayes_stlcm.readers.finding.kinds import kind_of
from bayes_stlcm.readers.finding.long_tables import MAX_VARIABLES, long_columns, long_variables
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, determines, distinct_text, firsts, groups, rows


@dataclass(frozen=True, eq=False)
class Contents:
    """What the n rows of a table hold.

    Attributes
    ----------
    variables : dict of str to Results
    covariates : dict of str to ndarray, shape (n,)
    units : dict of str to str
    series : ndarray of int, shape (n,)
        Tells apart the stations and, in a long table, the variables.
    """

    variables: dict[str, Results]
    covariates: dict[str, np.ndarray]
    units: dict[str, str]
    series: np.ndarray


def read_contents(located: Located, options: Options, notes: Notes, like: Data | None = None) -> Contents:
    """Read the values. With ``like``, its variables and covariates are read, as far as the table has them."""
    table, places = located.table, located.places
    free = [name for name in table.columns if name not in (*located.keys, places.axes.x, places.axes.y)]
    beside = _companions(located, free, options, like)
    label_column, value_column = long_columns(located, [name for name in free if name not in beside], options, notes)
    if not label_column:  # in a wide table, DL and RL may be measured
        beside = {name: own for name, own in beside.items() if own.owner or key(name) not in ("dl", "rl")}
    used_up = [name for name in beside if name not in located.joined]
    free = [name for name in free if name not in (label_column, value_column, *used_up)]
    if used_up:
        notes.add(f"Read as flags, units or detection limits: {listing(used_up, 12)}.")
    if label_column and value_column:
        label, offered = long_variables(table, label_column, value_column, free, options, notes)
    else:
        label, every = np.zeros(places.spot.size, dtype=int), np.arange(places.spot.size)
        own = [name for name in free if name not in located.joined]
        offered = {name: Offer(name, every, read_numbers(table, name, options, notes)) for name in own}
    covariates, taken = _asked_covariates(located, free, offered, options, notes, like)
    if like:
        chosen = [its for name in like.variables if (its := _own(name, list(offered), options, like))]
    elif options.variables:
        chosen = [named(name, list(offered), "variables") for name in options.variables]
        if len({*chosen, *taken}) < len(chosen) + len(set(taken)):
            raise InputError("A name occurs twice in --variables and --covariates. Give each once.")
    else:
        chosen = [name for name in offered if name not in taken]
    kinds = {}
    for name in free:
        if name not in taken and not (name in chosen and (like or options.variables) and not label_column):
            wide = name in offered and not label_column
            numbers = offered[name].numbers if wide else read_numbers(table, name, options, notes)
            kinds[name] = kind_of(located, name, numbers)
    if not label_column:
        # An index or a count is a variable only if the table has no other.
        measured = any(kinds.get(name) == "variable" and own.numbers.is_numeric for name, own in offered.items())
        wanted = ("variable",) if measured else ("variable", "derived")
        chosen = [name for name in chosen if kinds.get(name, "variable") in wanted]
        chosen = [name for name in chosen if table.stacked in (None, name) or name not in kinds]
    attributes = [name for name, kind in kinds.items() if kind == "attribute"]
    unused = [name for name in kinds if name not in attributes and (label_column or name not in chosen)]
    unused = [name for name in unused if name not in beside and table.cells[name].notna().any()]
    for name in attributes:
        covariates |= read_covariate(located, name, options, notes)
    if attributes:
        notes.add(f"Read as station attributes, not as variables: {listing(attributes, 12)}.")
    if unused:
        notes.add(f"Columns not used: {listing(sorted(unused, key=lambda name: kinds[name] == 'other'), 12)}.")
    if len(chosen) > MAX_VARIABLES:
        raise InputError(
            f"The table has {len(chosen):,} variables ({listing(chosen)}); the limit is {MAX_VARIABLES}. Choose some "
            "with --variables. If the columns are stations, give their coordinates with --stations."
        )
    short = _short_names([*chosen, *(name for name in covariates if name in (*taken, *attributes))])
    if not label_column and len(chosen) == 1:
        _check_one_quantity(located, chosen[0], free, options)
    if not options.duplicates:
        _check_one_depth(located, label)
    alone = bool(label_column) or not np.any(sum(offered[name].numbers.kind != EMPTY for name in chosen) > 1)
    screening = Screening(table, beside if label_column else _placed(beside, chosen, table), alone, options, notes)
    variables, units = {}, {}
    for name in chosen:
        unit = like.units.get(matching(name, like.variables) or "", "") if like else ""
        variables[short[name]], unit = screening.results(short[name], offered[name], unit)
        units[short[name]] = unit or (split_unit(name)[1] if short[name] != name else "")
    return Contents(
        variables,
        {short.get(name, name): values for name, values in covariates.items()},
        {name: unit for name, unit in units.items() if unit},
        places.spot * (label.max() + 1) + label,
    )


def _companions(located: Located, free: list[str], options: Options, like: Data | None) -> dict[str, Companion]:
    """The flags, units and limits among the ``free`` columns. One that is asked for by name is none of these."""
    asked = (*options.variables, *options.covariates, *(like.variables if like else ()))
    given = {matching(name, free) for name in asked}
    rest = [name for name in free if name not in given]
    beside = {name: own for name, own in companions(located.table).items() if name in rest}
    # Of a table of stations, only a sensor's unit and limit concern the values.
    beside = {n: own for n, own in beside.items() if n not in located.joined or (own.kind != "flag" and not own.owner)}
    beside = {name: own for name, own in beside.items() if own.owner is None or own.owner in free}
    return beside | _named_flags(located.table, rest, beside, options)


def _named_flags(table: Table, free: list[str], beside: dict[str, Companion], options: Options) -> dict[str, Companion]:
    """The column that holds the flags that ``--valid`` names, if its header does not give it away."""
    valid = {flag.casefold() for flag in options.valid} - {"all"}
    if not valid:
        return {}
    flags = [name for name, own in beside.items() if own.kind == "flag"]
    for name in (*flags, *free):
        cells = " ".join(distinct_text(table.cells[name])[1]).casefold() if holds_codes(table.cells[name]) else ""
        if any(re.search(rf"(?<![\w-]){re.escape(flag)}(?!\w)", cells) for flag in valid):
            return {} if name in flags else {name: Companion("flag", None)}
    raise InputError(f"No column holds the flags {listing(options.valid)}. Give --valid flags that the table has.")


def _asked_covariates(
    located: Located, free: list[str], offered: dict[str, Offer], options: Options, notes: Notes, like: Data | None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The covariates that ``options`` name or ``like`` has, and the columns or variables that they came from."""
    known, axes = list(like.covariates) if like else [], located.places.axes
    sought = dict.fromkeys([*known, *(name.partition("=")[0] for name in known)])
    asked = [name for name in options.covariates if not is_time(name, located.time_name, [*free, *offered])]
    asked += [name for name in sought if matching(name, [*free, *offered])]
    taken = [named(name, [*free, axes.x, axes.y, *offered], "covariates") for name in asked]
    covariates: dict[str, np.ndarray] = {}
    for column in taken:
        if column in located.table.columns:
            covariates |= read_covariate(located, column, options, notes, known)
        else:
            covariates[column] = _as_covariate(located, offered[column], column, options, notes)
    return covariates, taken


def _placed(beside: dict[str, Companion], variables: list[str], table: Table) -> dict[str, Companion]:
    """In a wide table, a flag or unit that stands between two variables belongs to the first."""
    last = max(map(table.columns.index, variables), default=0)
    by_position = companions(table, by_position=True) if any(own.owner is None for own in beside.values()) else {}
    between = [name for name, own in by_position.items() if own.owner in variables and table.columns.index(name) < last]
    return beside | {name: by_position[name] for name in between if name in beside}


def _check_one_quantity(located: Located, name: str, free: list[str], options: Options) -> None:
    """Refuse to average the sensors of each place, if something suggests that they measure different things."""
    places, cells = located.places, located.table.cells
    site = groups(*places.points.T)
    if options.duplicates or 2 * np.sum(np.bincount(site)[site] > 1) <= site.size:
        return
    spots = cells[[c for c in free if cells[c].dtype.kind == "O" and c != name]].iloc[firsts(places.spot)]
    kinds = [c for c in spots if not determines(site, spots[c]) and 2 * spots[c].nunique() <= site.size + 2]
    kinds = [str(c) for c in kinds if determines(places.spot, cells[c])]
    if kinds or (located.joined and role_of(name, "value")):
        raise InputError(
            f"Most places have several sensors, and nothing says that {name} is the same quantity for all. Name the "
            f"column that tells them apart with --variable-column{f' ({listing(kinds)}?)' if kinds else ''}, "
            "or give --duplicates mean to average them."
        )


def _check_one_depth(located: Located, label: np.ndarray) -> None:
    """Refuse to take samples from different depths for replicates."""
    for name in located.table.columns:
        if re.search("depth|tiefe|profond|profund", key(name)) and not re.search("snow|unit|water|aerosol", key(name)):
            occasion = groups(located.places.spot, label, located.times.wall)
            sample = groups(occasion, located.table.cells[name])
            mixed = (np.bincount(occasion[firsts(sample)]) > 1)[occasion] & np.isfinite(located.times.wall)
            if mixed.any():
                raise InputError(
                    f"Samples of one place and time differ in {name} ({rows(located.places.row[mixed])}). Keep one "
                    "depth, or give --duplicates mean to average them."
                )


def _own(name: str, offered: list[str], options: Options, like: Data) -> str | None:
    """The table's name for a variable of ``like``. A lone unnamed variable is its only one."""
    if options.variables and matching(name, options.variables) is None:
        return None
    return matching(name, offered) or (matching("value", offered) if len(like.variables) == 1 else None)


def _as_covariate(located: Located, offer: Offer, name: str, options: Options, notes: Notes) -> np.ndarray:
    """A long table's variable as a covariate of the other rows with the same station and time."""
    values = np.full(located.places.spot.size, np.nan)
    values[offer.at] = exact_values(offer.numbers, name, options, notes)
    occasion = groups(located.places.spot, located.times.wall, located.times.offset)
    return pd.Series(values).groupby(occasion).transform("mean").to_numpy()


def _short_names(headers: list[str]) -> dict[str, str]:
    """Headers without their units, where that keeps them distinct."""
    bare = [split_unit(header)[0] for header in headers]
    return {header: name if bare.count(name) == 1 else header for header, name in zip(headers, bare, strict=True)}

"""Reading a table's variables and covariates by its layout."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing, matching, split_unit
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.covariates import exact_values, is_time, read_covariate
from bayes_stlcm.readers.applying.descriptions import fixed_texts
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.applying.offers import MAX_VARIABLES, Offers
from bayes_stlcm.readers.applying.results import Results, Screening, one_to_a_row
from bayes_stlcm.readers.cells.names import named
from bayes_stlcm.readers.layout import COMPANIONS
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, groups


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
    origins : dict of str to list of str
        The headers, or the names in a long table, that each variable was read from.
    texts : dict of str to Series, length n
        The columns of text that are fixed at each station.
    """

    variables: dict[str, Results]
    covariates: dict[str, np.ndarray]
    units: dict[str, str]
    series: np.ndarray
    origins: dict[str, list[str]]
    texts: dict[str, pd.Series]


def read_contents(offers: Offers, options: Options, notes: Notes, like: Data | None = None) -> Contents:
    """Read the values. With ``like``, its variables and covariates are read, as far as the table has them."""
    located = offers.located
    covariates, taken = _asked_covariates(offers, options, notes, like)
    chosen = offers.chosen(options, like)
    if options.variables and not like and len({*chosen, *taken}) < len(chosen) + len(set(taken)):
        raise InputError("A name occurs twice in --variables and --covariates. Give each once.")
    chosen = [name for name in chosen if like or name not in taken]
    if len(chosen) > MAX_VARIABLES:
        raise InputError(
            f"The table has {len(chosen):,} variables ({listing(chosen)}); the limit is {MAX_VARIABLES}. Choose some "
            "with --variables. If the columns are stations, give their coordinates with --stations."
        )
    listed = [*located.roles.having("covariate"), *(n for n, c in offers.columns.items() if c.role == "covariate")]
    attributes = [name for name in dict.fromkeys(listed) if name not in (*taken, *chosen)]
    for name in attributes:
        covariates |= _covariate(offers, name, options, notes, [])
    texts = fixed_texts(located, chosen, options)
    _note_columns(located, attributes, [*chosen, *taken], list(texts), notes)
    short = _short_names([*chosen, *(name for name in covariates if name in (*taken, *attributes))])
    described = {**located.roles.columns, **offers.columns}
    short |= {name: new for name in short if name in described and (new := described[name].name)}
    cells = {name: offers.offer(name, options, notes) for name in chosen}
    screening = Screening(located.table, located.roles, one_to_a_row(cells.values()), options, notes)
    variables: dict[str, Results] = {}
    units: dict[str, str] = {}
    origins: dict[str, list[str]] = {}
    for header in chosen:
        name = short[header]
        wanted = like.units.get(matching(name, like.variables) or "", "") if like else units.get(name, "")
        results, unit = screening.results(name, cells[header], offers.columns[header], wanted)
        variables[name] = _merged(variables[name], results) if name in variables else results
        units[name] = unit or units.get(name) or (split_unit(header)[1] if name != header else "")
        origins.setdefault(name, []).append(header)
    return Contents(
        variables,
        {short.get(name, name): values for name, values in covariates.items()},
        {name: unit for name, unit in units.items() if unit},
        located.places.spot * (offers.variable.max() + 1) + offers.variable,
        origins,
        texts,
    )


def _merged(first: Results, second: Results) -> Results:
    """The results of two columns to which the layout gives one name, in the order of the rows."""
    both = Results(*map(np.concatenate, zip(first, second, strict=True)))
    return both.take(np.argsort(both.at, kind="stable"))


def _note_columns(located: Located, attributes: list[str], read: list[str], texts: list[str], notes: Notes) -> None:
    roles = located.roles
    if beside := [name for name in roles.having(*COMPANIONS) if name not in located.joined]:
        notes.add(f"Read as flags, units or detection limits: {listing(beside, 12)}.")
    if attributes:
        notes.add(f"Read as station attributes, not as variables: {listing(attributes, 12)}.")
    if described := [name for name in texts if name not in (*read, *attributes)]:
        notes.add(f"Kept as descriptions of the stations: {listing(described, 12)}.")
    unused = [name for name in roles.having("ignore", "variable") if name not in (*read, *texts)]
    if unused := [name for name in unused if located.table.cells[name].notna().any()]:
        notes.add(f"Columns not used: {listing(unused, 12)}.")


def _asked_covariates(
    offers: Offers, options: Options, notes: Notes, like: Data | None
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The covariates that ``options`` name or ``like`` has, and the columns or variables that they came from."""
    located = offers.located
    known, axes = list(like.covariates) if like else [], located.places.axes
    present = list(dict.fromkeys([*located.free, *offers.columns]))
    renamed = {column.name: header for header, column in located.roles.columns.items() if column.name}
    sought = dict.fromkeys([*known, *(name.partition("=")[0] for name in known)])
    asked = [renamed.get(name, name) for name in options.covariates if not is_time(name, located.time_name, present)]
    asked += [renamed.get(name, name) for name in sought if name in renamed or matching(name, present)]
    depth = [name for name in (axes.depth, located.layout.one("depth")) if name]  # a covariate in any case
    asked = [name for name in asked if not matching(name, depth[:1]) and not matching(name, depth[1:])]
    taken = [named(name, [*present, axes.x, axes.y], "covariates") for name in asked]
    covariates: dict[str, np.ndarray] = {}
    for name in taken:
        covariates |= _covariate(offers, name, options, notes, known)
    return covariates, taken


def _covariate(offers: Offers, name: str, options: Options, notes: Notes, known: list[str]) -> dict[str, np.ndarray]:
    """A column as a covariate; or a long table's variable as one of the other rows with the same station and time."""
    located = offers.located
    if name in located.table.cells:
        return read_covariate(
            located, name, options, notes, known, None if offers.positions is None else offers.variable
        )
    offer = offers.offer(name, options, notes)
    values = np.full(located.places.spot.size, np.nan)
    values[offer.at] = exact_values(offer.numbers, name, offers.columns[name], options, notes)
    occasion = groups(located.places.spot, located.times.wall, located.times.offset)
    return {name: pd.Series(values).groupby(occasion).transform("mean").to_numpy()}


def _short_names(headers: list[str]) -> dict[str, str]:
    """Headers without their units, where that keeps them distinct."""
    bare = [split_unit(header)[0] for header in headers]
    return {header: name if bare.count(name) == 1 else header for header, name in zip(headers, bare, strict=True)}

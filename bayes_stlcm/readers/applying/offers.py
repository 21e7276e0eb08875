"""The variables that a table has to offer: its columns or, if it is long, the names in one of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.applying.places import labels
from bayes_stlcm.readers.applying.results import Offer
from bayes_stlcm.readers.cells.names import named
from bayes_stlcm.readers.cells.numbers import EMPTY
from bayes_stlcm.readers.layout import Column
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, counted, firsts, groups, rows

MAX_VARIABLES = 100


@dataclass(frozen=True, eq=False)
class Offers:
    """The possible variables of a table.

    Attributes
    ----------
    columns : dict of str to Column
        What the layout says of each, by its name in the table.
    positions : dict of str to ndarray, or None
        The rows of each, if the table is long.
    variable : ndarray of int, shape (n,)
        Numbers the variable of each row of a long table; 0 in a wide one.
    """

    located: Located
    columns: dict[str, Column]
    positions: Mapping[str, np.ndarray] | None
    variable: np.ndarray

    @cached_property
    def _every_row(self) -> np.ndarray:
        return np.arange(self.variable.size)

    def offer(self, name: str, options: Options, notes: Notes) -> Offer:
        """The cells of one."""
        if self.positions is None:
            return Offer(name, self._every_row, self.located.numbers(name, options, notes))
        header, at = str(self.located.roles.one("value")), self.positions[name]
        return Offer(header, at, self.located.numbers(header, options, notes).take(at))

    def called(self, name: str) -> list[str]:
        """Those that the user means by ``name``: the layout's name for them, or the table's."""
        renamed = {header: column.name for header, column in self.columns.items() if column.name}
        if found := matching(name, list(renamed.values())):
            return [header for header, new in renamed.items() if new == found]
        return [found] if (found := matching(name, list(self.columns))) else []

    def chosen(self, options: Options, like: Data | None) -> list[str]:
        """Those to read: of ``like`` as far as there are any, else of ``--variables``, else all of the layout's."""
        if like:
            wanted = [name for name in like.variables if not options.variables or matching(name, options.variables)]
            lone = self.called("value") if len(like.variables) == 1 else []  # it needs no name
            return [header for name in wanted for header in self.called(name) or lone]
        if options.variables:
            return [
                h
                for name in options.variables
                for h in self.called(name) or [named(name, list(self.columns), "variables")]
            ]
        return [name for name, column in self.columns.items() if column.role == "variable"]


def offers_of(located: Located, options: Options, notes: Notes) -> Offers:
    """The possible variables, by the layout of ``located``."""
    roles, table = located.roles, located.table
    label, value = roles.one("variable name"), roles.one("value")
    if label is None or value is None:
        table.require(located.layout.having("variable name", "value"))
        described = {name: roles.columns.get(name, Column()) for name in located.free if name not in located.joined}
        if value:
            described[value] = replace(described[value], role="variable")
        return Offers(located, described, None, np.zeros(len(table.cells), dtype=int))
    codes, names = _long_names(located, label, notes)
    positions = {str(names[i]): at for i, at in pd.Series(codes).groupby(codes, sort=False).indices.items()}
    unnamed = positions.pop("", np.empty(0, dtype=int))
    unnamed = unnamed[located.numbers(value, options, notes).kind[unnamed] != EMPTY]
    if unnamed.size:
        notes.loss(f"Dropped {rows(table.cells.index[unnamed])}: no variable is named in {label}.")
    shared = roles.columns[value]
    described = {
        name: _inheriting(roles.variables.get(name, Column("variable")), shared)
        for name in sorted(positions, key=str.casefold)
    }
    return Offers(located, described, positions, codes)


def _inheriting(variable: Column, shared: Column) -> Column:
    """A long table's variable, with what the layout says of the whole column of values."""
    return replace(
        variable,
        unit=variable.unit or shared.unit,
        missing=(*variable.missing, *shared.missing),
        trace=shared.trace if variable.trace is None else variable.trace,
        limit=shared.limit if variable.limit is None else variable.limit,
        scale=variable.scale or shared.scale,
    )


def _long_names(located: Located, label: str, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Codes, shape (n,), into the variables' names. Total and dissolved, or hourly and daily, are different ones."""
    cells = located.table.cells
    codes, names = labels(cells[label])
    if len(names) > 100 * MAX_VARIABLES:
        raise InputError(
            f"The table names {counted(len(names), 'variable')}. Give the right column with --variable-column."
        )
    for aspect in located.roles.having("aspect"):
        aspects, texts = labels(cells[aspect])
        kinds = groups(codes, aspects)
        first = firsts(kinds)
        stated = (texts[aspects[first]] != "") & (names[codes[first]] != "")
        several = stated & (np.bincount(codes[first], stated)[codes[first]] > 1)
        if several.any():
            notes.add(f"{listing(sorted(set(names[codes[first[several]]])))}: a variable for each {aspect}.")
            full = np.where(several, names[codes[first]] + ", " + texts[aspects[first]], names[codes[first]])
            merged, names = pd.factorize(full)
            codes = merged[kinds]
    return codes, names

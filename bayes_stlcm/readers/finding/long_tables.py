"""Long tables, in which one column names each row's variable and another holds its value."""

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.applying.places import labels
from bayes_stlcm.readers.applying.results import Offer
from bayes_stlcm.readers.cells.names import having_role, named, role_of, usual
from bayes_stlcm.readers.cells.numbers import EMPTY, read_numbers
from bayes_stlcm.readers.finding.kinds import kind_of
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, determines, firsts, groups, rows

MAX_VARIABLES = 100


def long_columns(located: Located, free: list[str], options: Options, notes: Notes) -> tuple[str | None, str | None]:
    """The columns of variable names and of values, if the table is long."""
    table, spot = located.table, located.places.spot
    own = [name for name in free if name not in located.joined]
    value = named(options.value_column, own, "value_column") if options.value_column else usual(own, "value")

    def names_variables(name: str) -> bool:
        # Whole numbers beside a column of values are codes of variables; other numbers are measurements.
        numbers = read_numbers(table, name, options, notes)
        return not numbers.is_numeric or bool(value and not np.any(numbers.values[np.isfinite(numbers.values)] % 1))

    def holds_values(name: str) -> bool:
        numbers = read_numbers(table, name, options, notes)
        return kind_of(located, name, numbers) == "variable" and numbers.is_numeric

    label: str | None
    if options.variable_column:
        label = named(options.variable_column, free, "variable_column")
    else:
        label = next(filter(names_variables, having_role(own, "quantity")), None)
        listed = [name for name in having_role(free, "quantity") if name not in own and key(name) != "species"]
        if listed and value:  # a registry knows each sensor's variable, or the name of a code
            name, cells = listed[0], table.cells[listed[0]]
            known = cells.notna().to_numpy()
            if label is None and cells.nunique() > 1:
                label = name
            elif label and read_numbers(table, label, options, notes).is_numeric:
                codes = table.cells[label][known]
                label = name if determines(codes, cells[known]) and determines(cells[known], codes) else label
    if label is None and value and usual(located.keys, "station") and (tidy := matching("name", own)):
        # The tidy tools of R call the column of variable names "name".
        label = None if determines(spot, table.cells[tidy]) else tidy
    if label is None and value and (kind := matching("type", own)):
        # "Type" names the variables only where nothing else would tell the rows apart.
        occasion = groups(spot, located.times.wall)
        apart = groups(occasion, table.cells[kind]).max() + 1
        label = kind if apart > 1.5 * (occasion.max() + 1) and names_variables(kind) else None
    if label and value is None:
        others = [name for name in own if name != label and matching(name, options.covariates) is None]
        varying = list(filter(holds_values, others))
        certain = options.variable_column or role_of(label, "variable")
        if not certain and (len(varying) != 1 or "sensor" in key(label)):
            return None, None
        if len(varying) != 1:
            raise InputError(
                f"{label} names the variables, but the column of values is not clear among {listing(others)}. "
                "Name it with --value-column."
            )
        value = varying[0]
    if label is None and options.value_column:
        raise InputError("--value-column needs --variable-column. For a table of one variable, give --variables.")
    return (label, value) if label else (None, None)


def long_variables(
    table: Table, label: str, column: str, free: list[str], options: Options, notes: Notes
) -> tuple[np.ndarray, dict[str, Offer]]:
    """A number for the variable of each row of a long table, and the variables in alphabetical order.

    Total and dissolved, or hourly and daily, are different variables.
    """
    numbers, (codes, names) = read_numbers(table, column, options, notes), labels(table.cells[label])
    if len(names) > 100 * MAX_VARIABLES:
        raise InputError(f"The table names {len(names):,} variables. Give the right column with --variable-column.")
    for aspect in having_role(free, "aspect"):
        own, texts = labels(table.cells[aspect])
        kinds = groups(codes, own)
        first = firsts(kinds)
        stated = (texts[own[first]] != "") & (names[codes[first]] != "")
        several = stated & (np.bincount(codes[first], stated)[codes[first]] > 1)
        if several.any() and len(texts) <= 12:
            notes.add(f"{listing(sorted(set(names[codes[first[several]]])))}: a variable for each {aspect}.")
            full = np.where(several, names[codes[first]] + ", " + texts[own[first]], names[codes[first]])
            merged, names = pd.factorize(full)
            codes = merged[kinds]
    positions = {str(names[i]): at for i, at in pd.Series(codes).groupby(codes, sort=False).indices.items()}
    unnamed = positions.pop("", np.empty(0, dtype=int))
    unnamed = unnamed[numbers.kind[unnamed] != EMPTY]
    if unnamed.size:
        notes.loss(f"Dropped {rows(table.cells.index[unnamed])}: no variable is named in {label}.")
    return codes, {
        n: Offer(column, positions[n], numbers.take(positions[n])) for n in sorted(positions, key=str.casefold)
    }

"""Finding long tables, in which one column names each row's variable and another holds its value."""

import re

import numpy as np

from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.applying.offers import MAX_VARIABLES
from bayes_stlcm.readers.applying.stacking import VALUE
from bayes_stlcm.readers.cells.names import OF_REPEATS, having_role, named, role_of, usual
from bayes_stlcm.readers.finding.kinds import kind_of
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, determines, groups, sample_texts


def long_columns(located: Located, free: list[str], options: Options, notes: Notes) -> tuple[str | None, str | None]:
    """The columns of variable names and of values, if the table is long."""
    table, spot = located.table, located.places.spot
    stated = located.roles
    own = [name for name in free if name not in located.joined]
    value = named(options.value_column, own, "value_column") if options.value_column else usual(own, "value")
    value = VALUE if table.stacked else value

    def names_variables(name: str) -> bool:
        # Whole numbers beside a column of values are codes of variables; other numbers are measurements.
        numbers = located.numbers(name, options, notes)
        return not numbers.is_numeric or bool(value and not np.any(numbers.values[np.isfinite(numbers.values)] % 1))

    def holds_values(name: str) -> bool:
        numbers = located.numbers(name, options, notes)
        return kind_of(located, name, numbers) == "variable" and numbers.is_numeric

    label: str | None
    if options.variable_column:
        label = named(options.variable_column, free, "variable_column")
    elif stated.one("variable name"):
        label = stated.one("variable name")
    else:
        label = next(filter(names_variables, having_role(own, "quantity")), None)
        listed = [name for name in having_role(free, "quantity") if name not in own and key(name) != "species"]
        if listed and value:  # a registry knows each sensor's variable, or the name of a code
            name, cells = listed[0], table.cells[listed[0]]
            known = cells.notna().to_numpy()
            if label is None and cells.nunique() > 1:
                label = name
            elif label and located.numbers(label, options, notes).is_numeric:
                codes = table.cells[label][known]
                label = name if determines(codes, cells[known]) and determines(cells[known], codes) else label
    if label is None and value and usual(located.keys, "station") and (tidy := matching("name", own)):
        # The tidy tools of R call the column of variable names "name".
        label = None if determines(spot, table.cells[tidy]) else tidy
    if label is None and value:
        label = _tells_rows_apart(located, [name for name in own if name != value], options, notes)
    if label and value is None:
        others = [name for name in own if name != label and matching(name, options.covariates) is None]
        varying = list(filter(holds_values, others))
        certain = options.variable_column or role_of(label, "variable")
        if not certain and (len(varying) != 1 or "sensor" in key(label)):
            return None, None
        if len(varying) != 1:
            notes.refuse(
                f"{label} names the variables, but the column of values is not clear among {listing(others)}. "
                "Name it with --value-column."
            )
        if not varying:
            return None, None
        value = varying[0]
    if label is None and options.value_column:
        raise InputError("--value-column needs --variable-column. For a table of one variable, give --variables.")
    return (label, value) if label else (None, None)


def _tells_rows_apart(located: Located, columns: list[str], options: Options, notes: Notes) -> str | None:
    """A column of a few words, under any name, that makes different results of most rows of one place and time."""
    cells, kind = located.table.cells, matching("type", columns)
    worded = [
        name
        for name in ([] if options.duplicates else columns)
        if not OF_REPEATS.search(key(name)) and all(re.match(r"[^\W\d]", text) for text in sample_texts(cells[name]))
    ]
    if not kind and not worded:
        return None
    occasion = groups(located.places.spot, located.times.wall)
    count = occasion.max() + 1
    for name in dict.fromkeys([kind, *worded] if kind else worded) if occasion.size > 1.5 * count else ():
        apart = groups(occasion, cells[name]).max() + 1
        is_complete = apart > 0.95 * occasion.size and cells[name].nunique() <= min(count / 2, MAX_VARIABLES)
        fractions = np.any(np.nan_to_num(located.numbers(name, options, notes).values) % 1)
        if apart > 1.5 * count and (is_complete or name == kind) and not fractions:
            notes.add(f"{name} tells apart the rows of one place and time, and was read as the variables' names.")
            return name
    return None

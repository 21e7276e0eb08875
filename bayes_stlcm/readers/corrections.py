"""Opening a table by a layout in which only the header's row was corrected, so that the rest describes another row."""

import re
from dataclasses import replace

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.finding.companions import unnumbered
from bayes_stlcm.readers.layout import STACKED, Form, Join, Layout
from bayes_stlcm.readers.options import Options, Source
from bayes_stlcm.readers.sources.headers import SAMPLE_ROWS
from bayes_stlcm.readers.sources.tables import open_stations, open_tables
from bayes_stlcm.readers.table import Notes, Table, as_text


def open_by_layout(source: Source, options: Options, notes: Notes) -> tuple[Table, Table | None, Options]:
    """As ``open_tables``, and the options to read by: without the columns of a layout, if they are another row's."""
    options = _with_stations_anew(source, options)
    layout = options.layout
    if layout is None or not layout.form.header_row or not layout.columns:
        return *open_tables(source, options, notes), options
    first = Notes(lenient=notes.lenient)
    try:
        opened = open_tables(source, options, first)
    except InputError:  # the separator may be the other row's too
        if found := _anew(source, layout, options, notes):
            return found
        raise
    if not _has_columns(layout, *opened) and (found := _anew(source, layout, options, notes)):
        return found
    notes.extend(first)
    return *opened, options


def _by_row_alone(form: Form) -> Form:
    return Form(form.encoding, form.sheet, header_row=form.header_row, widths=form.widths)


def _with_stations_anew(source: Source, options: Options) -> Options:
    """The options without the layout's key and form for the table of stations, if those are another row's."""
    layout = options.layout
    # A wrong header shows no coordinates, so a layout that has them was not found under one.
    if (
        not (layout and layout.stations and layout.stations.form.header_row)
        or layout.axes()
        or options.stations is None
    ):
        return options
    anew = replace(options, layout=replace(layout, stations=Join(form=_by_row_alone(layout.stations.form))))
    try:
        stations = open_stations(source, anew, Notes())
    except InputError:
        return options
    lacking = [name for name in layout.stations.key if stations and name not in stations.cells]
    return anew if stations and lacking and _stand_elsewhere(lacking, stations) else options


def _anew(source: Source, layout: Layout, options: Options, notes: Notes) -> tuple[Table, Table | None, Options] | None:
    """The tables by the header's row alone; None unless that shows the layout's columns to be another row's."""
    form = _by_row_alone(layout.form)
    stations = layout.stations and Join(form=layout.stations.form)
    options = replace(options, layout=Layout(form, stations=stations, marks=layout.marks, options=layout.options))
    trial = Notes(lenient=notes.lenient)
    try:
        table, listed = open_tables(source, options, trial)
    except InputError:
        return None
    lacking = [name for name in _expected(layout, listed) if name not in table.cells]
    if _has_columns(layout, table, listed) or not _stand_elsewhere(lacking, table):
        return None
    notes.extend(trial)
    notes.alarm(
        f"The layout's columns are not those of its header_row, {form.header_row}, so they were found anew. "
        "To keep them, give this layout to stlcm check with --write-layout."
    )
    return table, listed, options


def _expected(layout: Layout, stations: Table | None) -> list[str]:
    """The columns that the layout expects in the table of values."""
    others = {*layout.facts, *(stations.columns if stations else ())}
    if layout.having(*STACKED) or layout.other_columns in STACKED:
        others |= {"value", "time", "station", "variable", "flag"}  # which stacking makes
        others.update(layout.having("depth") if layout.having("at depth") else ())
    return [name for name in layout.columns if name not in others]


def _has_columns(layout: Layout, table: Table, stations: Table | None) -> bool:
    """Whether the table has half of the layout's columns, or at least its time and a variable."""
    expected = _expected(layout, stations or table.stations)
    times, variables = layout.time_columns().values(), layout.having("variable", "value")
    is_readable = times and all(name in table.cells for name in times) and any(n in table.cells for n in variables)
    return bool(is_readable) or 2 * sum(name in table.cells for name in expected) >= len(expected)


def _stand_elsewhere(names: list[str], table: Table) -> bool:
    """Whether most ``names`` that were not made up are written above the header, or in the rows below it."""
    cells = table.cells.iloc[:SAMPLE_ROWS, :60].to_numpy().ravel()
    words = set(re.findall(r"\w+", " ".join([*table.above, *table.units.values(), *table.below, *map(as_text, cells)])))
    written = [unnumbered(name) for name in names if not re.fullmatch(r"(?:column|Unnamed:) \d+", name)]
    return 2 * sum(words.issuperset(re.findall(r"\w+", name)) for name in written) >= len(written)

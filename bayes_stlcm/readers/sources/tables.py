"""Opening the table of values, and the table of stations that goes with it."""

from dataclasses import replace
from os import PathLike

import numpy as np

from bayes_stlcm.data.names import key, matching
from bayes_stlcm.readers.cells.names import usual
from bayes_stlcm.readers.finding.place_columns import find_axes
from bayes_stlcm.readers.layout import Form
from bayes_stlcm.readers.options import Options, Source
from bayes_stlcm.readers.sources.loading import load
from bayes_stlcm.readers.table import FILE_ROWS, Notes, Table, distinct_text


def open_tables(source: Source, options: Options, notes: Notes) -> tuple[Table, Table | None]:
    """The table in ``source``, and that of ``--stations``, each in the form that the layout gives it."""
    layout, stations = options.layout, open_stations(source, options, notes)
    table = load(source, options.under(layout.form) if layout else options, notes)
    if stations is None and not find_axes(table, options):
        table = _split_coordinate_rows(table, options)
    return table, stations


def open_stations(source: Source, options: Options, notes: Notes) -> Table | None:
    """The table of ``--stations``, if any. It may be a sheet of the workbook ``source``."""
    if options.stations is None:
        return None
    layout = options.layout
    same_file = isinstance(options.stations, str | PathLike) and str(options.stations) == str(source)
    form = layout.stations.form if layout and layout.stations else Form()
    opening = replace(options, sheet="stations" if same_file and not form.sheet else None, layout=None).under(form)
    quiet = Notes(lenient=notes.lenient, refusals=notes.refusals)
    stations = load(options.stations, opening, notes if same_file else quiet, of_stations=True)
    return replace(stations, cells=stations.cells.set_axis(stations.cells.index % FILE_ROWS))


def _split_coordinate_rows(table: Table, options: Options) -> Table:
    """Make stations of rows such as "lon" and "lat" under the header of a table with a column per station."""
    head = table.cells.iloc[:8]
    codes, texts = distinct_text(head.iloc[:, 0])
    names = np.array(texts, dtype=object)[codes]
    roles = ("x", "y", "lon", "lat", "attribute")
    depth = options.depth_columns
    picked = [i for i, name in enumerate(names) if matching(name, depth) or any(usual([name], role) for role in roles)]
    if len({key(name) for name in names[picked]}) < max(len(picked), 2):
        return table
    cells = head.iloc[picked, 1:].astype(object).T.set_axis(names[picked], axis=1).dropna(how="all")
    stations = Table(cells.rename_axis("station").reset_index(), comma=table.comma, decimal=table.decimal)
    if find_axes(stations, options) is None:
        return table
    return replace(table, cells=table.cells.drop(index=head.index[picked]), stations=stations)

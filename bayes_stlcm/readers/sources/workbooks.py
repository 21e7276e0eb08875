"""A sheet of a workbook as a table."""

import io
import warnings
from dataclasses import replace

import pandas as pd

from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.names import KNOWN, usual
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.sources.headers import (
    SAMPLE_ROWS,
    header_row,
    read_header,
    trimmed,
    under_header,
)
from bayes_stlcm.readers.table import Notes, Table, as_text, coded, counted


def from_workbook(raw: bytes, options: Options, notes: Notes) -> Table:
    """The sheet that ``options`` name, or else the one that looks most like data."""
    modern = raw.startswith(b"PK") and b"xl/workbook" in raw
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # styles and extensions that it does not know
        with pd.ExcelFile(io.BytesIO(raw), engine="openpyxl" if modern else "calamine") as book:
            names = [str(name) for name in book.sheet_names]
            sheet = _sheet(book, names, options.sheet)
            cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    if len(names) > 1:
        notes.add(f"Read the sheet {sheet!r} of {listing(names)}; --sheet picks another.")
    records = [list(map(trimmed, row)) for row in cells.iloc[:SAMPLE_ROWS].to_numpy()]
    at = header_row(records, options)
    header, used = read_header(records[at : at + 8])
    columns = (pd.factorize(column.to_numpy()[at + used :]) for _, column in cells.items())
    grid = pd.DataFrame({i: coded(codes, list(map(trimmed, own))) for i, (codes, own) in enumerate(columns)})
    above = tuple("\t".join("" if cell is None else as_text(cell) for cell in row) for row in records[:at])
    if count := sum(bool(line.strip()) for line in above):
        notes.add(f"Skipped {counted(count, 'row')} above the header, which is row {at + 1}.")
    return replace(under_header(grid.set_axis(grid.index + at + used + 1), header, notes), above=above or ("",))


def _sheet(book: pd.ExcelFile, names: list[str], wanted: str | None) -> str:
    if wanted is None:

        def promise(name: str) -> tuple[bool, int]:
            head = pd.read_excel(book, name, header=None, dtype=object, nrows=60)
            cells = [cell for cell in head.to_numpy().ravel() if isinstance(cell, str)]
            dated = any(usual(cells, role) for role in ("time", "year", "week", "day"))
            return dated, min(len(head), 20) + len({key(cell) for cell in cells} & KNOWN)

        return names[0] if len(names) == 1 else max(names, key=promise)
    found = matching(wanted, names) or {str(i + 1): name for i, name in enumerate(names)}.get(wanted)
    if found is None:
        raise InputError(f"The workbook has no sheet {wanted!r}. Give --sheet one of: {listing(names, 30)}.")
    return found

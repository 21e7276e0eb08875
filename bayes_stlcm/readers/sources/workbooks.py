"""A sheet of a workbook as a table."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import pandas as pd

from bayes_stlcm.data.names import key, listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.names import KNOWN, usual
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.sources.archives import reading
from bayes_stlcm.readers.sources.headers import (
    HEADER_ROWS,
    SAMPLE_ROWS,
    has_no_header,
    header_row,
    read_header,
    refuse_headless,
    trimmed,
    under_header,
)
from bayes_stlcm.readers.table import Notes, Table, as_text, coded, counted


@contextmanager
def _opened(raw: bytes, path: str) -> Iterator[pd.ExcelFile]:
    modern = raw.startswith(b"PK") and b"xl/workbook" in raw
    with reading(path, "a workbook (.xlsx, .xls or .ods, with no password)"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # styles and extensions that it does not know
        with pd.ExcelFile(io.BytesIO(raw), engine="openpyxl" if modern else "calamine") as book:
            yield book


def is_workbook_file(raw: bytes) -> bool:
    """Whether the bytes of a file, which is no archive, are those of a workbook."""
    return raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0"))


def sheet_names(raw: bytes, path: str) -> list[str]:
    """The names of a workbook's sheets."""
    with _opened(raw, path) as book:
        return [str(name) for name in book.sheet_names]


def from_workbook(raw: bytes, path: str, options: Options, notes: Notes) -> Table:
    """The sheet that ``options`` name, or else the one that looks most like data."""
    with _opened(raw, path) as book:
        names = [str(name) for name in book.sheet_names]
        sheet = _sheet(book, names, options.sheet, notes)
        cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    form = options.form
    records = [list(map(trimmed, row)) for row in cells.iloc[: SAMPLE_ROWS + (form.header_row or 0)].to_numpy()]
    at = header_row(records, options) if form.header_row is None else max(form.header_row - 1, 0)
    if form.header_row is None and has_no_header(records, at):
        refuse_headless(records[at], notes)
        form = replace(form, header_row=0)
    header, used = read_header(records[at : at + HEADER_ROWS + len(form.below_header or ())], form)
    columns = (pd.factorize(column.to_numpy()[at + used :]) for _, column in cells.items())
    grid = pd.DataFrame({i: coded(codes, list(map(trimmed, own))) for i, (codes, own) in enumerate(columns)})
    above = tuple("\t".join("" if cell is None else as_text(cell) for cell in row) for row in records[:at])
    if count := sum(bool(line.strip()) for line in above):
        notes.add(f"Skipped {counted(count, 'row')} above the header, which is row {at + 1}.")
    table = under_header(grid.set_axis(grid.index + at + used + 1), header, form, notes)
    found = replace(table.form, sheet=sheet if len(names) > 1 else None, header_row=at + 1 if used else 0)
    return replace(table, above=above or ("",), form=found)


def _sheet(book: pd.ExcelFile, names: list[str], wanted: str | None, notes: Notes) -> str:
    if wanted is None:
        return names[0] if len(names) == 1 else _likeliest(book, names, notes)
    found = matching(wanted, names) or {str(i + 1): name for i, name in enumerate(names)}.get(wanted)
    if found is None:
        raise InputError(f"The workbook has no sheet {wanted!r}. Give --sheet one of: {listing(names, 30)}.")
    return found


def _likeliest(book: pd.ExcelFile, names: list[str], notes: Notes) -> str:
    """The sheet with a time column and the most rows and usual names."""
    dated, known, length = {}, {}, {}
    for name in names:
        head = pd.read_excel(book, name, header=None, dtype=object, nrows=60)
        cells = [cell for cell in head.to_numpy().ravel() if isinstance(cell, str)]
        dated[name] = any(usual(cells, role) for role in ("time", "year", "week", "day"))
        known[name] = {key(cell) for cell in cells} & KNOWN
        length[name] = min(len(head), 20)
    best = max(names, key=lambda name: (dated[name], length[name] + len(known[name])))
    notes.add(f"Read the sheet {best!r} of {listing(names)}; --sheet picks another.")
    if alike := [name for name in names if name != best and dated[name] and known[name] == known[best]]:
        notes.alarm(f"The sheets {listing(alike)} look like {best!r}, but were not read. --sheet all reads them too.")
    return best

"""Finding how dates are written: by what the file says, or else by what fits them all."""

import re

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key
from bayes_stlcm.readers.cells.dates import are_seasons, date_order, formatted, looks_like_dates
from bayes_stlcm.readers.cells.numbers import read_numbers
from bayes_stlcm.readers.finding.legends import lines_about
from bayes_stlcm.readers.layout import Column, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, distinct_text, sample_texts

_FIELDS = {"yyyy": "%Y", "year": "%Y", "aaaa": "%Y", "jjjj": "%Y", "yy": "%y", "aa": "%y", "mmm": "%b", "mon": "%b"}
_FIELDS |= {
    "mm": "%m",
    "mo": "%m",
    "ddd": "%j",
    "doy": "%j",
    "dd": "%d",
    "da": "%d",
    "tt": "%d",
    "jj": "%d",
    "gg": "%d",
}
_FIELDS |= {"hh24": "%H", "hh": "%H", "hr": "%H", "mi": "%M", "mn": "%M", "nn": "%M", "ss": "%S"}
_FIELD = "|".join(_FIELDS)
_PATTERN = re.compile(rf"(?<![a-z])(?:{_FIELD})(?:[-/.:_ t]?(?:{_FIELD}))+(?![a-z])")


def stated_format(table: Table, name: str) -> str | None:
    """The format, such as YYMMDD or dd:mm:yyyy, that the file states for a column, if its cells are written so."""
    statements = [name, table.units.get(name, ""), *lines_about(table, name)]
    if re.search("epoch|unix", key(name)):
        patterns = ["unix", "unix ms"]
    else:
        patterns = [_directives(found) for text in statements for found in _PATTERN.findall(text[:200].lower())]
        patterns = [p for p in patterns if "%y" in p.lower() and re.search("%[mbj]", p)]
    texts = [text for text in sample_texts(table.cells[name]) if re.search(r"\d", text)] if patterns else []
    for pattern in patterns if texts else ():
        wall = np.array([formatted(text, pattern)[0] for text in texts])
        # An epoch may also be a count of steps from 0, which would lie in January 1970.
        if np.mean(wall > 1e8 if pattern.startswith("unix") else np.isfinite(wall)) > 0.9:
            return pattern
    return None


def _directives(spelled: str) -> str:
    """The ``strptime`` format of one such as "dd/mm/yyyy hh:mm", in which an mm after the hour is the minute."""
    day, hour, rest = re.sub(_FIELD, lambda field: _FIELDS[field[0]], spelled).partition("%H")
    return day + hour + rest.replace("%m", "%M")


def with_time(layout: Layout, table: Table, found: dict[str, str], options: Options, notes: Notes) -> Layout:
    """``layout`` with the columns that were ``found`` to make up the time, and with the style of their dates."""
    if list(found) == ["number"] and _are_serial_dates(table, found["number"], options, notes):
        return layout.with_columns({found["number"]: Column("date", format="spreadsheet")})
    columns = {name: Column(role) for role, name in found.items()}
    for role in found.keys() & {"date", "utc"}:
        columns[found[role]] = _dates(table, found[role], role, options, notes)
    return layout.with_columns(columns)


def _dates(table: Table, name: str, role: str, options: Options, notes: Notes) -> Column:
    if options.date_format or options.date_order:
        return Column(role, format=options.date_format, order=options.date_order)
    cells = table.cells[name]
    stated = stated_format(table, name)
    if stated is None:
        return unstated_style(cells, role, notes)
    if stated.startswith("%Y") and looks_like_dates(cells, digits=True) and not re.search("%d.?%m|%j", stated):
        return Column(role)
    notes.add(f"{name} was read as {stated}, as the file says.")
    order = "".join(re.findall("%([ymd])", stated.replace("%Y", "%y")))
    # The usual spellings need only the order, which also takes rows with and without a time of day.
    if order in ("dmy", "mdy", "ymd") and looks_like_dates(cells, digits=False):
        return Column(role, order=order)
    return Column(role, format=stated)


def unstated_style(cells: pd.Series, role: str, notes: Notes) -> Column:
    """How the dates in ``cells`` are written, by what fits them all."""
    labels = distinct_text(cells)[1] if cells.dtype.kind == "O" and are_seasons(sample_texts(cells)) else []
    if not are_seasons(labels):
        return Column(role, order=date_order(cells, notes))
    said = f"Times such as {max(labels)} were read as seasons, each dated 1 January of its first year."
    if len(list(filter(None, labels))) == 1 and re.search(r"/(?:0[1-9]|1[012])$", max(labels)):
        notes.alarm(f"{said} If that is a month, give --date-format %Y/%m.")
    else:
        notes.add(said)
    return Column(role, format="season")


def _are_serial_dates(table: Table, name: str, options: Options, notes: Notes) -> bool:
    """Whether a column of numbers that is named as a date counts days as a spreadsheet does."""
    if not re.search("dat|yymm|fecha", key(name)):
        return False
    values = read_numbers(table, name, options, Notes()).values
    if not options.time and np.mean((values > 19e6) & (values < 21e6)) > 0.9:
        notes.refuse(
            f"{name} seems to hold dates such as 20061201, but not in every row or not as plain digits. "
            f"Correct it, or give --time {name} to read it as numbers."
        )
    serial = bool(np.isfinite(values).any() and 20_000 < np.nanmin(values) <= np.nanmax(values) < 70_000)
    if serial:
        notes.add(f"{name} was read as a spreadsheet's serial dates, days since 1899-12-30.")
    return serial

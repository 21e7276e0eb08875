"""NASA Ames files of the kind 1001, and ICARTT's: a header that counts its own lines, then a time and values a row."""

import re

import numpy as np
import pandas as pd

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.dates import day_seconds
from bayes_stlcm.readers.cells.numbers import scaled
from bayes_stlcm.readers.cells.offsets import seconds_in
from bayes_stlcm.readers.cells.units import is_unit
from bayes_stlcm.readers.sources.headers import NO_ROWS, distinct_headers
from bayes_stlcm.readers.table import Notes, Table

_FIRST_LINE = re.compile(r" *(\d+)[ ,\t]+1001(?:[ ,\t]+V\w+)?[ ,\t]*\n")
_DATE, _TIME, _COUNT = 6, 8, 9  # the lines, from 0, of the origin, the time's description and the count of variables
_ANOTHER_TIME = re.compile(r"(?:end|stop|mid)[_ ]?(?:time|utc)|(?:time|utc)[_ ]?(?:end|stop|mid)", re.IGNORECASE)


def looks_like_ames(text: str) -> bool:
    """Whether ``text`` starts as such a file does, and has words where a table of numbers would have more rows."""
    return bool(_FIRST_LINE.match(text) and re.search(r"[^\W\d]", text[:2000].partition("\n")[2].partition("\n")[0]))


def parse_ames(text: str, notes: Notes) -> Table:
    """The table in ``text``, with dates for its times, and its scale factors and missing values applied."""
    lines = text.split("\n")
    length = int(_cells(lines[0])[0])
    try:
        origin = day_seconds(*map(float, _cells(lines[_DATE])[:3]))
        count = int(_cells(lines[_COUNT])[0])
        scales, at = _numbers(lines, _COUNT + 1, count)
        codes, at = _numbers(lines, at, count)
        descriptions = lines[at : at + count]
        records = np.array(_cells(" ".join(lines[length:])), dtype=float).reshape(-1, count + 1)
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"The file starts as NASA Ames, but does not go on so ({str(error)[:80]}). Check the counts in its header, "
            "or read it as a plain table with header_row in a layout."
        ) from error
    step = next(filter(None, map(seconds_in, re.findall("[a-z]{3,}", lines[_TIME].lower()))), None)
    if step is None or np.isnan(origin):
        raise InputError(
            f"The file's times are {lines[_TIME][:60]!r}, from {lines[_DATE][:20]!r}: no unit and date. "
            'In a layout, give header_row, and the time a format such as "days since 2017-03-01".'
        )
    if not records.size:
        raise InputError(NO_ROWS)
    names = _cells(lines[length - 1])[1:]  # by custom, the last comment heads the columns
    if len(names) != count or length <= at + count + 2:
        names = [re.split(r"\s*[,(\[]", description.strip())[0] for description in descriptions]
    time, *names = distinct_headers(["time", *names], notes)

    def dates(counts: np.ndarray) -> pd.DatetimeIndex:
        seconds = np.round(counts * step, 0 if step > 1 else 3)  # days are written with too few decimals
        return pd.to_datetime(origin + seconds, unit="s", errors="coerce")

    columns: dict[str, object] = {time: dates(records[:, 0])}
    units = {}
    for name, description, cells, scale, code in zip(names, descriptions, records.T[1:], scales, codes, strict=False):
        if description.startswith("numflag"):  # flags of three digits, written as decimals; 0 for none
            columns[name] = [f"{flags:.15f}"[2:14].replace("000", "") or None for flags in cells]
            continue
        values = scaled(np.where(cells == code, np.nan, cells), scale or 1.0)
        columns[name] = dates(values) if _ANOTHER_TIME.match(description) else values
        if unit := next(filter(is_unit, map(str.strip, re.split(r"[,()\[\]]", description)[1:])), None):
            units[name] = unit
    index = pd.RangeIndex(length + 1, length + 1 + len(records))
    return Table(pd.DataFrame(columns, index), units=units, above=tuple(lines[at + count : length]))


def _cells(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _numbers(lines: list[str], start: int, count: int) -> tuple[list[float], int]:
    """``count`` numbers from the line ``start`` on, and the line after them."""
    found: list[float] = []
    while len(found) < count:
        found += map(float, _cells(lines[start])[: count - len(found)])
        start += 1
    return found, start

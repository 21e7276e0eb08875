"""Finding the columns that stand for dates, or for the hours, days or months of a row."""

import re
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key
from bayes_stlcm.readers.applying.clocks import stamps_of
from bayes_stlcm.readers.applying.times import read_times
from bayes_stlcm.readers.cells.dates import DAY, MONTHS, looks_like_dates
from bayes_stlcm.readers.cells.names import fold, role_of
from bayes_stlcm.readers.finding.companions import companions, holds_codes, unnumbered
from bayes_stlcm.readers.finding.date_styles import unstated_style, with_time
from bayes_stlcm.readers.finding.time_columns import time_columns
from bayes_stlcm.readers.layout import Column, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table

_NUMBERED = re.compile(r"(\D*?)[ _.]?(\d\d?)(?::?00(?::00)?(?: ?[-–] ?\d\d?:\d\d)?|\.0)?(\D*)")
_PERIODS = ("", "h", "d", "x", "val")


def with_stack(layout: Layout, table: Table, columns: Mapping[str, Column]) -> Layout:
    """``layout`` with ``columns`` to be stacked, and with the flags, units and limits that accompany them."""
    beside = {}
    for name, companion in companions(table).items():
        if companion.owner in columns and name not in columns and name not in layout.columns:
            header = key(unnumbered(name)).replace(key(companion.owner), "", 1)
            beside[name] = Column(companion.kind, of=companion.owner, name=header if len(header) > 4 else None)
    return layout.with_columns({**columns, **beside})


def find_dates(table: Table, layout: Layout, options: Options, notes: Notes) -> Layout:
    """``layout`` with the columns whose headers are dates, if there are several."""
    headers = [name for name in table.columns if looks_like_dates(pd.Series([name], dtype=object), digits=True)]
    if len(headers) < 2:
        return layout
    if options.date_order:
        style = Column("date", order=options.date_order)
    else:
        style = unstated_style(pd.Series(headers, dtype=object, name="the header"), "date", notes)
    layout = with_stack(layout, table, dict.fromkeys(headers, Column("at time")))
    return layout.with_columns({"time": style})


def _families(table: Table) -> dict[str, dict[int, str]]:
    """Runs of headers that differ only in a number or a month, by what they have in common."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for name in table.columns:
        if match := _NUMBERED.fullmatch(name) if " #" not in name else None:
            found[key(match[1] + match[3])][int(match[2])] = name
        elif month := MONTHS.get(fold(name).rstrip(".")):
            found["month"][month] = name
    return {stem: own for stem, own in found.items() if len(own) >= 12 and max(own) - min(own) + 1 == len(own)}


def find_period(table: Table, layout: Layout, options: Options, notes: Notes, stations: Collection[str]) -> Layout:
    """``layout`` with the columns that are the hours of a day, the days of a month or the months of a year.

    Headers that are among ``stations`` are none of these.
    """
    families = _families(table)
    stems = [stem for stem, family in families.items() if not any(name in stations for name in family.values())]
    if not stems:
        return layout
    stem = max(stems, key=lambda stem: sum(_distinct_numbers(table.cells[name]) for name in families[stem].values()))
    values = families.pop(stem)
    # Flags between the columns are sure signs. Without them, v1 to v24 may as well be variables.
    flags = {s: f for s, f in families.items() if f.keys() == values.keys() and holds_codes(table.cells[f[min(f)]])}
    if not (flags or stem in _PERIODS or role_of(stem, "hour", "day", "month", "value")) or len(flags) < len(families):
        return layout
    rest = table.without(name for family in (values, *flags.values()) for name in family.values())
    found = layout.time_columns() or time_columns(rest, options)
    if list(found) == ["number"] and role_of(found["number"], "year"):
        found = {"year": found["number"]}
    if not found or "hour" in found or "number" in found:
        return layout
    timed = layout if layout.time_columns() else with_time(layout, rest, found, options, notes)
    wall = read_times(rest, timed, options, replace(notes, lines=[])).wall
    period = _period(min(values), max(values), wall[np.isfinite(wall)], yearly=list(found) == ["year"])
    if period is None:
        return layout
    beside = {
        name: Column("flag", of=values[number], name="validity" if s == "v" else s if len(s) > 3 else f"{s} flag")
        for s, family in flags.items()
        for number, name in family.items()
    }
    columns = {name: Column(f"at {period}", number=number) for number, name in values.items()}
    return with_stack(timed.with_columns(beside), table, columns)


def _distinct_numbers(column: pd.Series) -> int:
    return pd.to_numeric(column[:99].astype(str).str.replace(",", "."), errors="coerce").nunique()


def _period(first: int, last: int, wall: np.ndarray, *, yearly: bool) -> str | None:
    """What columns numbered from ``first`` to ``last`` count, in rows at the times ``wall``."""
    if np.any(wall % DAY):
        return None
    if yearly:
        return "month" if (first, last) == (1, 12) else None
    if first == 1 and 28 <= last <= 31 and (stamps_of(wall).day == 1).all():
        return "day"
    return "hour" if first <= 1 and last - first == 23 else None

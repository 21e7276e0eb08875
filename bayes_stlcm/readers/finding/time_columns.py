"""Finding the columns that make up a table's time."""

import re

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.dates import (
    has_clock,
    looks_like_dates,
    times_of_day,
)
from bayes_stlcm.readers.cells.names import ALSO_MEASURED, having_role, named, role_of, usual, words
from bayes_stlcm.readers.finding.date_styles import stated_format
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Table, distinct_text, groups, sample_texts

_MOST = {"month": 12, "week": 53, "day": 366, "yearday": 366}
_START = re.compile("start|begin|from|ini[zc]io|debut|von|desde")
_LATER = re.compile("analys|prepar|update|modif|change|creat|upload|publi")
_UTC = re.compile("utc|gmt")
_COUNTING = (("year", 1800, 2100), ("month", 1, 12), ("day", 1, 31), ("hour", 0, 24))
_PARTS = ("year", "month", "day", "hour", "minute", "second", "yearday", "week")


def time_columns(table: Table, options: Options, own: str | None = None) -> dict[str, str]:
    """The columns that make up the time, by role: "number", or "date" or parts of one, and parts of the time of day.

    Empty if there are none. ``own`` is a name to prefer to the usual ones.
    """
    if options.time:
        return _given(table, [named(name, table.columns, "time") for name in options.time], options)
    found = _usual(table, options)
    if "date" in found:
        found |= _zone_columns(table, found)
    column = matching(own, table.columns) if own else None
    return _given(table, [column], options) if column and column not in found.values() else found


def _zone_columns(table: Table, found: dict[str, str]) -> dict[str, str]:
    """The columns that give the same times in UTC, or else their zone."""
    cells = table.cells
    utc = [c for c in table.columns if _UTC.search(c.lower()) and c not in found.values()]
    dated = [c for c in utc if looks_like_dates(cells[c], digits=True)]
    if dated and not _UTC.search(found["date"].lower()):
        hours = [c for c in utc if c not in dated and _is_clock(cells[c])]
        return dict(zip(("utc", "utc hour"), [_nearest(dated, found["date"], table), *hours], strict=False))
    zones = [c for c in table.columns if usual([c], "zone") or "timezone" in key(c)]
    return {"zone": _nearest(zones, found["date"], table)} if zones and not _UTC.search(found["date"].lower()) else {}


def _nearest(columns: list[str], other: str, table: Table) -> str:
    """The one of ``columns`` whose name shares most words with ``other``, or else stands closest after it."""
    after = {name: (i - table.columns.index(other)) % len(table.columns) for i, name in enumerate(table.columns)}
    return min(columns, key=lambda name: (-len(set(words(name)) & set(words(other)) - {"date"}), after[name]))


def _given(table: Table, columns: list[str], options: Options) -> dict[str, str]:
    if len(columns) > 6:
        raise InputError("--time takes at most six columns: year, month, day, hour, minute and second.")
    first = columns[0]
    if options.date_format or looks_like_dates(table.cells[first], digits=True) or stated_format(table, first):
        return dict(zip(("date", "hour", "minute", "second"), columns, strict=False))
    if len(columns) == 1:
        return {"number": columns[0]}
    by_name = {part: column for part in _PARTS if (column := usual(columns, part))}
    return by_name if len(by_name) == len(columns) and "year" in by_name else dict(zip(_PARTS, columns, strict=False))


def _usual(table: Table, options: Options) -> dict[str, str]:
    cells, columns = table.cells, table.columns
    parts = {part: column for part in _PARTS if (column := usual(columns, part))}
    if "year" in parts and "month" not in parts and (mm := [c for c in columns if key(c) == "mm"]):
        parts["month"] = mm[0]  # a later one is the minute
    stamps = having_role(columns, "time")
    if not stamps and not parts.keys() >= {"year", "month"}:
        parts = _calendar_by_content(table, parts) | parts
    counters = [*stamps, *(parts[p] for p in ("hour", "day", "yearday", "week", "month", "year") if p in parts)]
    counters += having_role(columns, "index")
    dated = [c for c in counters if looks_like_dates(cells[c], digits=True) or stated_format(table, c)]
    dated = dated or (stamps[:1] if options.date_format else [])
    choices = (("month", "day"), ("yearday",), ("week",), ("month",), ("day",))
    calendar = next((c for c in choices if parts.keys() >= {"year", *c}), ())
    if len(calendar) == 1 and pd.to_numeric(cells[parts[calendar[0]]], errors="coerce").max() > _MOST[calendar[0]]:
        calendar = ()  # it counts on through the years
    if not dated and not calendar:
        dated = _unnamed_dates(table) or ([] if counters else _digits_as_dates(table))
        # A date such as a station's opening changes less often than the column that counts time.
        numbers = [c for c in counters if key(c) != "t" and c != parts.get("hour") and not _is_clock(cells[c])]
        if numbers and dated and _variety(cells[numbers[0]]) > _variety(cells[dated[0]]):
            with_hour = "dat" in key(dated[0]) and _is_hour(cells[numbers[0]], distinct_text(cells[dated[0]])[0])
            dated = dated if with_hour and numbers[0] in stamps else []
    if dated:
        found = {"date": max(dated, key=lambda c: _variety(cells[c])) if len(dated) > 1 else dated[0]}
    elif calendar:
        found = {part: parts[part] for part in ("year", *calendar)}
    else:
        return _counter(cells, counters, parts)
    return found | _time_of_day(table, found, dated, parts, options)


def _calendar_by_content(table: Table, named_parts: dict[str, str]) -> dict[str, str]:
    """Neighbouring columns, under any names, that count on as the year, the month, and perhaps the day and hour do."""
    head = table.cells.iloc[:5000, :20]
    for i in range(head.shape[1] - 1):
        found, values = {}, []
        for (part, low, high), name in zip(_COUNTING, table.columns[i : head.shape[1]], strict=False):
            codes, texts = distinct_text(head[name])
            if named_parts.get(part, name) != name or not all(t.isdecimal() and low <= int(t) <= high for t in texts):
                break
            found[part] = name
            values.append(np.array(list(map(int, texts)))[codes])
        for count in range(len(found), 1, -1):
            if _counts_on(values[:count]):
                return dict(list(found.items())[:count])
    return {}


def _counts_on(parts: list[np.ndarray]) -> bool:
    """Whether the times that these parts make, from the year on, mostly take one same step from row to row."""
    months = 12 * (parts[0] - 1970) + parts[1] - 1
    times = months if len(parts) == 2 else months.astype("datetime64[M]").astype("datetime64[D]").astype(int) + parts[2]
    steps = np.diff(24 * times + parts[3] if len(parts) > 3 else times)
    steps = steps[steps != 0]
    return steps.size >= 10 and np.unique(steps, return_counts=True)[1].max() >= 0.8 * steps.size


def _unnamed_dates(table: Table) -> list[str]:
    """The likeliest column of dates, if there is any, in a table where no usual name holds them."""
    dated = [
        c
        for c in table.columns[:60]
        if looks_like_dates(table.cells[c], digits=names_a_date(c)) or stated_format(table, c)
    ]
    dated = [c for c in dated if not _LATER.search(key(c))] or dated
    if len(dated) < 2:
        return dated
    starts, variety = [c for c in dated if _START.search(key(c))], {c: _variety(table.cells[c]) for c in dated}
    # The day on which a station or a method began changes less often than the time.
    most = max(variety.values())
    return [c for c in (*starts, *dated) if 3 * variety[c] > most or (c == dated[0] and variety[c] > 2)][:1]


def _digits_as_dates(table: Table) -> list[str]:
    """A column of digits such as 20210313, whatever its name, if too many of them are dates for an accident."""
    for name in table.columns[:60]:
        texts = sample_texts(table.cells[name])
        if len(texts) >= 5 and len(texts[0]) >= 8 and looks_like_dates(table.cells[name], digits=True):
            return [] if role_of(name, "station") else [name]
    return []


def _time_of_day(
    table: Table, found: dict[str, str], dated: list[str], parts: dict[str, str], options: Options
) -> dict[str, str]:
    """The hour, minute and second that go with the day in ``found``. The ``dated`` columns are none of them."""
    cells, columns, stamps = table.cells, table.columns, having_role(table.columns, "time")
    hours = dict.fromkeys([*having_role(columns, "hour"), *filter(None, [parts.get("hour")]), *stamps])
    clocks = [c for c in hours if c not in dated and c not in found.values()]
    others = [c for c in columns[:80] if c not in (*dated, *clocks) and _is_clock(cells[c])]
    others = [c for c in others if not looks_like_dates(cells[c], digits=False)]
    if (not clocks and not others) or (dated and has_clock(cells[found["date"]])):
        return {}
    day = groups(*(cells[c] for c in found.values()))
    series = [cells[c] for role in ("station", "x", "lon", "quantity") if (c := usual(columns, role))]
    series += [cells[c] for c in (options.station, options.x, options.lon) if c in cells]
    # The time at which each sample was taken matters only where there are several a day.
    if others and 1.5 * (groups(day, *series).max() + 1) < day.size:
        clocks.append(_nearest(others, next(iter(found.values())), table))
    for column in clocks:
        if _is_clock(cells[column]) or _is_hour(cells[column], day):
            minute = parts.get("minute") or next((c for c in columns[::-1] if key(c) in ("min", "mm", "mm2")), None)
            if minute and minute not in found.values() and columns.index(minute) == columns.index(column) + 1:
                parts = parts | {"minute": minute}
            return {"hour": column} | {p: parts[p] for p in ("minute", "second") if p in parts and "minute" in parts}
    return {}


def names_a_date(header: str) -> bool:
    """Whether a header suggests that digits such as 20210313 below it are dates."""
    return bool(re.search("date|time|datum|fecha|yymm|aamm|^data|^(?:start|begin|end|from|to)$", key(header)))


def _counter(cells: pd.DataFrame, counters: list[str], parts: dict[str, str]) -> dict[str, str]:
    """The numeric time: a column called so, else the candidate with the most distinct values."""
    # T is temperature and HR humidity, unless nothing else can be the time.
    certain = [c for c in counters if key(c) != "t" and key(c) not in ALSO_MEASURED]
    counters = having_role(certain, "time") or certain or sorted(counters, reverse=True)[:1]
    if not counters:
        return {}
    best = max(counters, key=lambda c: _variety(cells[c]))
    day, hour = parts.get("day", parts.get("yearday")), parts.get("hour")
    if day and hour and best in (day, hour) and _is_hour(cells[hour], distinct_text(cells[day])[0]):
        return {"number": day, "hour": hour}
    return {"number": best}


def _variety(column: pd.Series) -> int:
    return len(distinct_text(column)[1])


def _is_clock(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return False
    texts = [text for text in distinct_text(column.iloc[:: len(column) // 60 + 1])[1] if text]
    clocks = [text for text in texts if re.search(r"\d:\d|\d ?[ap]m|^\d{4} ?(?:z|utc|gmt)$", text, re.IGNORECASE)]
    return 2 * len(clocks) > len(texts)


def _is_hour(column: pd.Series, day: np.ndarray) -> bool:
    """Whether a column counts hours (or hhmm) and changes within a day."""
    codes, texts = distinct_text(column)
    return bool(np.isfinite(times_of_day(texts)[0])[codes].mean() > 0.9 and groups(day, codes).max() > day.max())

"""Stacking columns that stand for stations, dates, or the hours, days or months of a row."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing
from bayes_stlcm.readers.applying.clocks import stamps_of
from bayes_stlcm.readers.applying.times import read_times
from bayes_stlcm.readers.cells.dates import DAY, MONTHS, looks_like_dates
from bayes_stlcm.readers.cells.names import fold, role_of, usual
from bayes_stlcm.readers.finding.companions import companions, holds_codes, unnumbered
from bayes_stlcm.readers.finding.time_columns import time_columns
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, coded, distinct_text, end_to_end

_NUMBERED = re.compile(r"(\D*?)[ _.]?(\d\d?)(?::?00(?::00)?(?: ?[-–] ?\d\d?:\d\d)?|\.0)?(\D*)")
_PERIODS = ("", "h", "d", "x", "val")


def melt(
    table: Table, columns: list[str], label: str, options: Options, beside: dict[str, list[str | None]] | None = None
) -> Table:
    """Stack ``columns`` into one of values, with their headers in the column ``label``, and their companions beside."""
    value = "value" if usual(table.columns, "quantity") or options.variable_column else None
    value = value or ("value" if len(table.stated("variable")) > 1 else options.variable_name)
    value = value or (options.variables[0] if len(options.variables) == 1 else "value")
    parts: dict[str, list[str | None]] = {value: list(columns), **(beside or {})}
    position, taken = {name: i for i, name in enumerate(columns)}, {own for names in parts.values() for own in names}
    for name, own in companions(table).items():
        if own.owner in position and name not in taken:
            header = key(unnumbered(name)).replace(key(own.owner), "", 1)
            parts.setdefault(header if len(header) > 4 else own.kind, [None] * len(columns))[position[own.owner]] = name
    rest = table.cells.drop(columns=[name for names in parts.values() for name in names if name])
    rest = rest.iloc[np.tile(np.arange(len(rest)), len(columns))]
    column = np.repeat(np.arange(len(columns)), len(table.cells))
    stacked = {label: coded(column, columns)}
    for name, names in parts.items():
        stacked[name] = pd.Series(end_to_end([table.cells[own] if own else len(table.cells) for own in names])).array
    units = [table.units.get(name, "") for name in columns]
    shared = {value: units[0]} if len(set(units)) == 1 and units[0] else {}
    if len(set(units) - {""}) > 1 and "unit" not in stacked:
        stacked["unit"] = coded(column, units)
    return replace(table, cells=rest.assign(**stacked), units=table.units | shared)


def by_station_and_variable(table: Table, split: dict[str, tuple[str, str]], options: Options) -> Table:
    """Stack columns whose headers each ``split`` into a station and a variable."""
    units = {name: table.unit(name) for name in split}
    table = melt(replace(table, units=units), list(split), "station", replace(options, variable_column="variable"))
    codes, headers = distinct_text(table.cells["station"])
    station, variable = (coded(codes, [split[name][i] for name in headers]) for i in range(2))
    return replace(table, cells=table.cells.assign(station=station, variable=variable))


def by_date(table: Table, options: Options, notes: Notes) -> Table:
    """Stack a table whose headers are dates."""
    columns = [name for name in table.columns if looks_like_dates(pd.Series([name], dtype=object), digits=True)]
    if len(columns) < 2:
        return table
    notes.add("The table has a column per time; --variable-name names what they measure.")
    return melt(table, columns, "time", options)


def _families(table: Table) -> dict[str, dict[int, str]]:
    """Runs of headers that differ only in a number or a month, by what they have in common."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for name in table.columns:
        if match := _NUMBERED.fullmatch(name) if " #" not in name else None:
            found[key(match[1] + match[3])][int(match[2])] = name
        elif month := MONTHS.get(fold(name).rstrip(".")):
            found["month"][month] = name
    return {stem: own for stem, own in found.items() if len(own) >= 12 and max(own) - min(own) + 1 == len(own)}


def by_period(table: Table, options: Options, notes: Notes, stations: set[str]) -> Table:
    """Stack a table whose columns are the hours of a day, the days of a month or the months of a year.

    Headers that are among ``stations`` are none of these.
    """
    families = _families(table)
    stems = [stem for stem, own in families.items() if not stations.intersection(own.values())]
    if not stems:
        return table
    stem = max(
        stems,
        key=lambda s: sum(
            pd.to_numeric(table.cells[c][:99].astype(str).str.replace(",", "."), errors="coerce").nunique()
            for c in families[s].values()
        ),
    )
    own = families.pop(stem)
    # Flags between the columns are sure signs. Without them, v1 to v24 may as well be variables.
    flags = {s: f for s, f in families.items() if f.keys() == own.keys() and holds_codes(table.cells[f[min(f)]])}
    if not (flags or stem in _PERIODS or role_of(stem, "hour", "day", "month", "value")) or len(flags) < len(families):
        return table
    rest = table.without(name for family in (own, *flags.values()) for name in family.values())
    found = time_columns(rest, options)
    yearly = list(found) == ["number"] and role_of(found["number"], "year")
    if not found or "hour" in found or ("number" in found and not yearly):
        return table
    times = read_times(rest, {"year": found["number"]} if yearly else found, options, notes)
    known, number = np.isfinite(times.wall), np.array(list(own))[:, None]
    stamps = stamps_of(np.where(known, times.wall, 0))
    if np.any(times.wall[known] % DAY):
        return table
    if yearly and (min(own), max(own)) == (1, 12):
        period, months = "month", stamps.to_numpy().astype("datetime64[M]") + (number - 1).astype("timedelta64[M]")
        when, real = months.astype("datetime64[ms]"), np.tile(known, (len(own), 1))
    elif min(own) == 1 and 28 <= max(own) <= 31 and not yearly and (stamps.day == 1).all():
        period, when = "day", stamps.to_numpy() + (number - 1).astype("timedelta64[D]")
        real = known & (number <= stamps.days_in_month.to_numpy())
    elif min(own) <= 1 and len(own) == 24 and not yearly:
        period, when, real = "hour", stamps.to_numpy() + number.astype("timedelta64[h]"), np.tile(known, (24, 1))
    else:
        return table
    ends = " Hours 1 to 24 are labelled by their ends." * (period == "hour" and min(own) == 1)
    notes.add(f"The table has a column per {period} ({listing(own.values(), 2)}).{ends}")
    beside = {
        "validity" if s == "v" else s if len(s) > 3 else f"{s} flag": [f.get(i) for i in own] for s, f in flags.items()
    }
    table = melt(table.without(found.values()), list(own.values()), "time", options, beside)
    cells = table.cells.assign(time=np.where(real, when, np.datetime64("NaT", "ms")).ravel())
    value = list(cells)[list(cells).index("time") + 1]
    return replace(table, cells=cells[(real | ~known).ravel()], stacked=value)  # there is no 30 February

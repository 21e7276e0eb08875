"""Stacking columns that stand for stations, dates, depths, or the hours, days or months of a row."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.choosing import conditioned
from bayes_stlcm.readers.applying.clocks import stamps_of
from bayes_stlcm.readers.applying.times import read_times, stamps_of_hours
from bayes_stlcm.readers.layout import COMPANIONS, PERIODS, STACKED, Column, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, coded, distinct_text, end_to_end

MOST_IDLE = 10
VALUE = "value"
"""The header of the column that the stacked ones become."""


def stacked_columns(table: Table, layout: Layout) -> dict[str, Column]:
    """The columns of ``table`` that are to be stacked."""
    roles = {name: layout.columns.get(name, Column(layout.other_columns)) for name in table.columns}
    return {name: column for name, column in roles.items() if column.role in STACKED}


def stack(table: Table, layout: Layout, options: Options, notes: Notes) -> tuple[Table, dict[str, Column]]:
    """The table with one row for each stacked cell, and the roles of the columns that this makes besides "value"."""
    columns = stacked_columns(table, layout)
    if not columns:
        if layout.having(*STACKED):
            raise InputError(
                f"The table has none of the layout's columns {listing(layout.having(*STACKED))}. It has: "
                f"{listing(table.columns, 12)}. Correct the layout, or write a new one."
            )
        return table, {}
    role = next(iter(columns.values())).role
    table = table.without(_idle(table, layout, options))
    if role in PERIODS:
        return _by_period(table, columns, layout, options, notes)
    if role == "at depth":
        return _by_depth(table, columns, layout, notes)
    label = "station" if role == "at station" else "time"
    table, made = _melt(table, columns, label, layout)
    if role == "at time":
        notes.add("The table has a column per time; --variable-name names what they measure.")
        return table, made | {"time": replace(layout.columns.get("time", Column()), role="date")}
    made["station"] = Column("station")
    codes, headers = distinct_text(table.cells["station"])
    cells = table.cells.assign(station=coded(codes, [columns[name].station or name for name in headers]))
    if any(column.name for column in columns.values()):
        notes.add("The table has a column for each station and variable.")
        cells["variable"] = coded(codes, [columns[name].name for name in headers])
        made["variable"] = Column("variable name")
    else:
        notes.add("The table has a column per station; --variable-name names what they measure.")
    return replace(table, cells=cells), made


def _idle(table: Table, layout: Layout, options: Options) -> list[str]:
    """The ignored columns that nothing asks for, if they are too many to repeat for each stacked one."""
    asked = {matching(name, table.columns) for name in (*options.covariates, *conditioned(options))}
    idle = [name for name in table.columns if layout.columns.get(name) == Column("ignore") and name not in asked]
    return idle if len(idle) > MOST_IDLE else []


def _melt(table: Table, columns: dict[str, Column], label: str, layout: Layout) -> tuple[Table, dict[str, Column]]:
    """Stack ``columns``, with their headers in the column ``label`` and their companions beside them."""
    position = {name: i for i, name in enumerate(columns)}
    parts: dict[str, list[str | None]] = {VALUE: list(columns)}
    made = {}
    for name, companion in layout.columns.items():
        if companion.role in COMPANIONS and companion.of in position and name in table.cells:
            header = companion.name or companion.role
            parts.setdefault(header, [None] * len(columns))[position[companion.of]] = name
            made[header] = Column(companion.role, of=VALUE)
    rest = table.cells.drop(columns=[name for names in parts.values() for name in names if name])
    rest = rest.iloc[np.tile(np.arange(len(rest)), len(columns))]
    source = np.repeat(np.arange(len(columns)), len(table.cells))
    stacked = {label: coded(source, list(columns))}
    for header, names in parts.items():
        pieces = [table.cells[name] if name else len(table.cells) for name in names]
        stacked[header] = pd.Series(end_to_end(pieces)).array
    units = [column.unit or table.units.get(name, "") for name, column in columns.items()]
    shared = {VALUE: units[0]} if len(set(units)) == 1 and units[0] else {}
    if len(set(units) - {""}) > 1 and "unit" not in stacked:
        stacked["unit"] = coded(source, units)
        made["unit"] = Column("unit", of=VALUE)
    role = next(iter(columns.values())).role
    return replace(table, cells=rest.assign(**stacked), units=table.units | shared, stacked=role), made


def _by_depth(
    table: Table, columns: dict[str, Column], layout: Layout, notes: Notes
) -> tuple[Table, dict[str, Column]]:
    """Stack the columns that each hold one variable at one depth."""
    label = str(layout.one("depth"))
    # The brackets of "water (30 cm)" hold no unit of the values.
    written = {name: "" if table.unit(name)[:1].isdigit() else table.unit(name) for name in columns}
    units = [column.unit or written[name] for name, column in columns.items()]
    source = np.repeat(np.arange(len(columns)), len(table.cells))
    table, made = _melt(table, columns, label, layout)
    added: dict[str, np.ndarray | pd.Categorical] = {
        label: np.array([column.number for column in columns.values()], dtype=float)[source],
        "variable": coded(source, [column.name for column in columns.values()]),
    }
    made["variable"] = Column("variable name")
    if any(units) and not any(layout.columns[name].of in columns for name in layout.having("unit")):
        added["unit"] = coded(source, units)
        made["unit"] = Column("unit", of=VALUE)
    notes.add(f"The table has a column for each variable and depth ({listing(columns, 2)}).")
    return replace(table, cells=table.cells.assign(**added)), made


def _by_period(
    table: Table, columns: dict[str, Column], layout: Layout, options: Options, notes: Notes
) -> tuple[Table, dict[str, Column]]:
    """Stack the hours of a day, the days of a month or the months of a year. Their times replace the row's."""
    times = read_times(table, layout, options, notes)
    period = next(iter(columns.values())).role.removeprefix("at ")
    if not times.dated:
        raise InputError(f'Columns "at {period}" need dates. Give the time the role "date" or "year" in the layout.')
    known = np.isfinite(times.wall)
    stamps = stamps_of(np.where(known, times.wall, 0))
    number = np.array([column.number for column in columns.values()], dtype=float)[:, None]
    real = np.tile(known, (len(columns), 1))
    if period == "month":
        when = stamps.to_numpy().astype("datetime64[M]") + (number - 1).astype(int).astype("timedelta64[M]")
    elif period == "day":
        when = stamps.to_numpy() + (number - 1).astype(int).astype("timedelta64[D]")
        real &= number <= stamps.days_in_month.to_numpy()  # there is no 30 February
    else:
        when = stamps.to_numpy() + np.round(3600 * number).astype(int).astype("timedelta64[s]")
    notes.add(f"The table has a column per {period} ({listing(columns, 2)}).")
    table, made = _melt(table.without(layout.time_columns().values()), columns, "time", layout)
    time = np.where(real, when.astype("datetime64[ms]"), np.datetime64("NaT", "ms")).ravel()
    cells = table.cells.assign(time=time)[(real | ~known).ravel()]
    marked = stamps_of_hours(3600 * number) if period == "hour" else None
    return replace(table, cells=cells, stamps=marked), made | {"time": Column("date")}

"""stlcm check: what was understood of the data and what looks wrong, with no fit."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.checking.degenerate import check_independent
from bayes_stlcm.readers.layout_file import write_layout
from bayes_stlcm.readers.reader import find_layout, read_data
from bayes_stlcm.readers.table import DOUBT, counted, firsts, groups

SHOWN_STATIONS = 30
SHOWN_DEPTHS = 6
STUCK_RUN = 24
OTHER_UNIT = 300  # a station's level, against the others': units differ by thousands


def read_or_advise(source: list[str], options: dict[str, Any], layout_out: str | None) -> Data:
    """Read the data, after saving their layout if that is asked for. A refusal says how a layout gets past it."""
    if layout_out:
        write_layout(find_layout(source, **options), layout_out)
        print(f"Wrote {layout_out}. Correct what is wrong in it, and give it to --layout.\n", flush=True)
    try:
        return read_data(source, **options)
    except InputError as error:
        if layout_out or "layout" in options:
            raise
        raise InputError(
            f"{error}\n--write-layout FILE saves the best guess at the layout, for you to correct."
        ) from error
    except Exception as error:
        if not layout_out or isinstance(error, MemoryError):
            raise
        raise InputError(
            f"The reader failed ({type(error).__name__}: {str(error)[:200]}). That is its own fault, and worth a "
            f"report. A corrected {layout_out} may get past it."
        ) from error


def report(data: Data) -> str:
    """The summary, the stations, and the reader's notes under three headings."""
    doubts = [note.removeprefix(DOUBT) for note in data.notes if note.startswith(DOUBT)]
    notes = [note for note in data.notes if not note.startswith(DOUBT)]
    dropped = [note for note in notes if re.search(r"^Dropped|: dropped|^Left out|^Columns not used", note)]
    sections = {
        "Dropped": dropped,
        "Assumed": [note for note in notes if note not in dropped],
        "Worth a look": [*doubts, *oddities(data)],
    }
    lines = [repr(replace(data, notes=())), "", _stations(data.joined()[0])]
    for title, items in sections.items():
        lines += ["", f"{title}:", *(f"  - {item}" for item in items)] if items else ["", f"{title}: nothing."]
    return "\n".join(lines)


def _stations(data: Data) -> str:
    """A row for each name and position, with all its depths."""
    frame, names = data.frame, np.array(data.stations, dtype=object)
    row_of = groups(names, data.station_of)
    row, first = row_of[data.site], firsts(row_of)
    times, xy = pd.Series(data.t).groupby(row), frame.unproject(data.plane[first])
    columns: list[tuple[str, Any]] = [(frame.x, xy[:, 0]), (frame.y, xy[:, 1])]
    if frame.depth:
        by_station = pd.Series(data.xy[:, 2]).groupby(row_of)
        columns.append((frame.depth, [_depths(depths) for _, depths in by_station]))
    if not frame.survey:
        columns += [("first", frame.clock.decode(times.min())), ("last", frame.clock.decode(times.max()))]
    columns += [
        (name, np.bincount(row[data.variable == a], minlength=len(xy))) for a, name in enumerate(data.variables[:8])
    ]
    table = pd.concat([pd.Series(column, names[first], name=listing([name])) for name, column in columns], axis=1)
    shown = table.sort_index().iloc[:SHOWN_STATIONS].to_string(float_format="{:.10g}".format)
    return shown + f"\nand {len(table) - SHOWN_STATIONS:,} more stations" * (len(table) > SHOWN_STATIONS)


def _depths(depths: pd.Series) -> str:
    if len(depths) > SHOWN_DEPTHS:
        return f"{len(depths):,} from {depths.min():g} to {depths.max():g}"
    return ", ".join(f"{depth:g}" for depth in sorted(depths))


def oddities(data: Data) -> Iterator[str]:
    """Signs of a wrong place, unit or code, which reading lets through since they may be real."""
    try:
        check_independent(data)
    except InputError as error:
        yield f"A fit will refuse these data: {error}"
    names = np.array(data.stations, dtype=object)

    def at(sites: np.ndarray) -> str:
        return listing(dict.fromkeys(names[sites]))

    if len(xy := data.station_xy) > 3:
        gap = KDTree(xy).query(xy, k=2)[0][data.station_of, 1]
        size = np.median(np.hypot(*(xy - np.median(xy, axis=0)).T))
        if (far := gap > 10 * size).any():
            yield f"Far from all other stations: {at(far)}. Are the coordinates right?"
        if len(xy) < 2000 and (near := gap < 1e-3 * data.spacing).any():
            yield f"Nearly at one place: {at(near)}. Is a station listed twice?"
    for a, name in enumerate(data.variables):
        own = data.variable == a
        values, site = data.values[own], data.site[own]
        low, middle, high = np.quantile(values, [0.02, 0.5, 0.98])
        if values.size >= 50 and high > low and (wild := np.abs(values - middle) > 10 * (high - low)).any():
            farthest = values[np.argmax(np.abs(values - middle))]
            yield (
                f"{name}: {counted(wild.sum(), 'value')} far from the rest, such as {farthest:g}, at "
                f"{at(np.unique(site[wild]))}. --missing names codes."
            )
        levels = pd.Series(values).groupby(site).median()
        off = ~levels.between(levels.median() / OTHER_UNIT, levels.median() * OTHER_UNIT)
        if low > 0 and len(levels) > 2 and off.any():
            yield f"{name} is hundreds of times as large or small at {at(levels.index[off].to_numpy())}. Another unit?"
        starts = np.flatnonzero(np.r_[True, (np.diff(values) != 0) | (np.diff(site) != 0)])
        length = np.diff(starts, append=values.size)
        stuck = starts[(length >= STUCK_RUN) & (values[starts] > values.min()) & (values[starts] < values.max())]
        if stuck.size and np.median(length) == 1:
            yield f"{name} repeats a value {STUCK_RUN} times or more at {at(np.unique(site[stuck]))}."

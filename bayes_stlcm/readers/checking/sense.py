"""Signs that a table was misread, whatever its layout. They change nothing, and each raises a warning."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.cells.dates import DAY, formatted, looks_like_dates, read_dates
from bayes_stlcm.readers.cells.names import words
from bayes_stlcm.readers.checking.codes import SAMPLE, Tally, running_total, suspected_codes
from bayes_stlcm.readers.layout import Column
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, rows, sample_texts

_SPAN = re.compile(r"\bperiod|accumul|\bdapr\b|\bduration\b|\bdays (?:in|of|over)\b|\bn ?days\b")
_END = re.compile(r"\b(?:end|to|until|stop|fin|fine|bis|hasta)\b")
_NUMBERS_AS_DATES = (
    (r"\d{5,6}", "%y%m%d"),
    (r"\d{5,6}", "%d%m%y"),
    (r"\d{7,8}", "%d%m%Y"),
    (r"\d{7,8}", "%m%d%Y"),
    (r"(?:19|20)\d{5}", "%Y%j"),
    (r"\d{7,8}", "%y%m%d%H"),
    (r"\d{9,10}", "%y%m%d%H%M"),
)


def check_sense(data: Data, located: Located, asked: list[str], options: Options, notes: Notes) -> None:
    """Warn of what looks wrong in ``data``. The variables that were ``asked`` for by name are no flags or counters."""
    signs = [*_dates_as_numbers(data, located), *_lone_dates(located), *_long_spans(located, options)]
    signs += [*_flags_as_decimals(located), *_lone_stations(data), *_heights(data)]
    ends = np.searchsorted(data.variable, np.arange(len(data.variables) + 1))
    for a, name in enumerate(data.variables):
        values, site = data.values[ends[a] : ends[a + 1]], data.site[ends[a] : ends[a + 1]]
        if not values.size:
            continue
        distinct, counts = tally = Tally.of(values)
        if options.drops_codes:
            signs += suspected_codes(name, values, tally)
        if len(data.variables) > 1 and not matching(name, asked):
            signs += _counter(name, values, site)
            # Zeros and ones that are both common are more likely a yes or no that was observed.
            is_even = distinct.tolist() == [0, 1] and counts.min() > counts.sum() / 5
            for sign in _flag(name, distinct, counts):
                (notes.doubt if is_even else notes.alarm)(sign)
        signs += running_total(name, values, site)
    for sign in signs:
        notes.alarm(sign)


def _counter(name: str, values: np.ndarray, site: np.ndarray) -> list[str]:
    """A variable that rises by one same step, or only a step at a time among the numbers of years."""
    values, site = values[:SAMPLE], site[:SAMPLE]
    steps = np.diff(values)[np.diff(site) == 0]
    if steps.size < 20:
        return []
    step = np.median(steps)
    counts = step > 0 and np.mean(np.abs(steps - step) < 0.1 * step) > 0.9
    years = values.min() > 1800 and values.max() < 2100 and np.isin(steps, (0, 1)).all()
    if not (counts or years):
        return []
    return [f"{name} only counts on, like a time or a row number. Name the measured variables with --variables."]


def _flag(name: str, distinct: np.ndarray, counts: np.ndarray) -> list[str]:
    if not 1 < distinct.size <= 4 or counts.sum() < 20 or np.abs(distinct).max() > 255:
        return []
    return [
        f"{name} is only ever {listing(f'{value:g}' for value in distinct)}, like a flag, but was read as a variable. "
        'Name the measured ones with --variables, or give it the role "flag" in a layout.'
    ]


def _lone_stations(data: Data) -> Iterator[str]:
    """Variables that share no station, and have one each, as when a header holds the number of its logger."""
    count, stations = len(data.variables), len(data.station_xy)
    if count < 2 or not 1 < stations <= count:
        return
    measured = np.zeros((count, stations), dtype=bool)
    measured[data.variable, data.station] = True
    if np.all(measured.sum(axis=1) == 1):
        yield (
            f"Each variable has only one station: {listing(data.variables, 3)}. If they are one quantity, give their "
            "columns one name in a layout."
        )


def _heights(data: Data) -> Iterator[str]:
    """Depths of which none is positive, and some are negative."""
    depths = data.xy[:, 2:]
    if np.all(depths <= 0) and depths.any():
        yield (
            f"{data.frame.depth} runs from {depths.min():g} to {depths.max():g}, like heights, but depth is positive "
            "downwards. It was read as it is, so sections will be upside down; scale = -1 in a layout turns it over."
        )


def _flags_as_decimals(located: Located) -> Iterator[str]:
    """Cells such as "+0215,1", whose padding shows a field of fixed width and a flag, not a decimal comma."""
    for name in located.roles.having("variable", "value") if located.table.form.separator == "," else ():
        texts = sample_texts(located.table.cells[name])
        padded = [text for text in texts if re.fullmatch(r"[-+]?0\d{2,},\d", text)]
        if padded and padded[0][-2:] not in located.layout.marks:
            yield (
                f"In {name}, {padded[0]} was read with a decimal comma. If the last digit is a flag, list it under "
                f'[marks] in a layout, as in "{padded[0][-2:]}" = "valid".'
            )


def _dates_as_numbers(data: Data, located: Located) -> Iterator[str]:
    header = located.layout.one("number")
    if header is None or located.times.dated or len(located.layout.time_columns()) > 1:
        return
    times = np.unique(located.times.wall[np.isfinite(located.times.wall)])
    if pattern := _date_format(times):
        yield (
            f"{header} was read as plain numbers, but {times[0]:.15g} looks like a date. "
            f"If it is, give --time '{header}' --date-format '{pattern}'."
        )
        return
    cells = located.table.cells
    for name in located.roles.having("ignore")[:60]:
        if looks_like_dates(cells[name], digits=False) and cells[name].nunique() > max(times.size, len(data.stations)):
            yield f"The time was read from {header}, but {name} holds more dates. --time '{name}' reads those."


def _date_format(times: np.ndarray) -> str | None:
    """The format in which all these numbers are dates over the shortest period, if that is no accident."""
    if times.size < 2 or times[0] < 10_000:
        return None
    texts = [f"{time:.15g}" for time in times[:: times.size // 300 + 1]]
    spans = {}
    for digits, pattern in _NUMBERS_AS_DATES:
        if all(re.fullmatch(digits, text) for text in texts):
            spans[pattern] = np.ptp([formatted(text, pattern)[0] for text in texts])
    if spans := {pattern: span for pattern, span in spans.items() if np.isfinite(span)}:
        return min(spans, key=spans.__getitem__)
    for pattern, low, high in (("unix", 3e8, 3e9), ("unix ms", 3e11, 3e12), ("spreadsheet", 25_000, 60_000)):
        if low < times[0] and times[-1] < high:
            return pattern
    return None


def _lone_dates(located: Located) -> Iterator[str]:
    """A few first or last times, most of a year or more from all the others, which have no gap nearly as long."""
    wall = located.times.wall
    if not located.times.dated or not np.nanmax(wall) - np.nanmin(wall) > 300 * DAY:
        return
    days = np.sort(pd.unique(wall[np.isfinite(wall)]))
    gaps = np.diff(days)
    few = min(3, days.size // 10)
    if not few:
        return
    wide = np.flatnonzero(gaps > max(300 * DAY, 5 * gaps[few:-few].max()))
    first = days[wide[wide < few].max(initial=-1) + 1]
    last = days[wide[wide >= few].min(initial=days.size - 1)]
    lone = (wall < first) | (wall > last)
    if lone.any():
        shown = [str(np.datetime64(int(seconds // DAY), "D")) for seconds in (wall[lone][0], first, last)]
        yield (
            f"{shown[0]} ({rows(located.times.row[lone])}) lies far from the other times, {shown[1]} to {shown[2]}. "
            "If its year is mistyped, correct it, or list it under drop in a layout."
        )


def _long_spans(located: Located, options: Options) -> Iterator[str]:
    """Rows that cover more time than most, by a column of periods or by one of end times."""
    for name in [name for name in located.free if name not in located.joined][:200]:
        phrase = " ".join(words(name))
        if _SPAN.search(phrase):
            span = located.numbers(name, options, Notes(lenient=True)).values
            # A count of steps is whole, and mostly 1 where it is above 0. A total so far is neither.
            counted = span[np.isfinite(span) & (span > 0)]
            counts_steps = not np.any(counted % 1) and (2 * np.sum(counted == 1) > counted.size or phrase == "dapr")
            longer = np.flatnonzero((span > 1) & counts_steps)
            cure = 'To leave them out, give that column keep = ["1", ""] in a layout.'
        elif _END.search(phrase) and located.times.dated and looks_like_dates(located.table.cells[name], digits=False):
            longer = _ending_late(located, name)
            cure = "Each was placed at its start. To leave them out, list their ends under drop in a layout."
        else:
            continue
        if 0 < longer.size < located.times.row.size / 2:
            yield f"By {name}, the values span several steps in {rows(located.times.row[longer])}. {cure}"


def _ending_late(located: Located, name: str) -> np.ndarray:
    """The rows, of a few thousand taken evenly, that by their ends last twice as long as most, and over a step."""
    at = np.arange(0, located.times.row.size, located.times.row.size // 3000 + 1)
    style = located.layout.columns.get(located.layout.one("date") or "", Column())
    written = Options(date_format=style.format, date_order=style.order)
    try:
        end = read_dates(located.table.cells[name].iloc[at], written, Notes())[0]
    except InputError:
        return at[:0]
    start = located.times.wall[at]
    span = end - start
    known = span[np.isfinite(span)]
    # The day on which a station closed is no end of its readings.
    if not known.size or np.median(known) <= 0 or 2 * np.unique(end).size < np.unique(start).size:
        return at[:0]
    # Seasons differ in length, and each is still its year's one value.
    gaps = pd.Series(located.times.wall).groupby(located.places.spot).diff().abs()
    step = gaps[gaps > 0].median() if (gaps > 0).any() else 0.0
    return at[span > max(1.9 * np.median(known) + 3600, 1.5 * step)]

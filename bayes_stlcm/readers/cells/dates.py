"""Reading dates and times of day as people spell them."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.names import fold
from bayes_stlcm.readers.cells.offsets import origin_of, seconds_in
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, distinct_text, rows, sample_texts

DAY = 86400.0
_MONTHS = (
    "january januar janvier gennaio enero janeiro januari janner",
    "february februar fevrier febbraio febrero fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril aprile abril",
    "may mai maggio mayo maio mei",
    "june juni juin giugno junio junho",
    "july juli juillet luglio julio julho",
    "august aout agosto augustus",
    "september septembre settembre septiembre setembro",
    "october oktober octobre ottobre octubre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre dicembre diciembre dezembro",
)
MONTHS = {name[:n]: i + 1 for i, names in enumerate(_MONTHS) for name in names.split() for n in (3, 4, 20)}
del MONTHS["jui"]
_FILLER = re.compile(r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?|st|nd|rd|th|of|de|at|[年月日]")
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "jst": 9}
_CLOCK = (
    r"(?P<h>\d\d?)(?:[:.h](?P<m>\d\d)(?:[:.](?P<s>\d\d(?:[.,]\d+)?))?)?\s*(?:(?P<half>[ap])\.?m\.?|h|uhr)?"
    rf"(?:\s*(?:-\s|–)\s*\d\d?:\d\d)?\s*(?P<zone>{'|'.join(_ZONES)})?\s*(?:(?P<sign>[-+])(?P<oh>\d\d?):?(?P<om>\d\d)?)?"
)
_TIME_OF_DAY = re.compile(_CLOCK, re.ASCII)
_WITH_CLOCK = re.compile(r"(?P<date>.{6,}?)(?:(?<=\d)[t_:]|[\s,]+)" + _CLOCK, re.ASCII)
_COMPACT = re.compile(r"((?:18|19|20|21)\d\d)(\d\d)(?:(\d\d)(?:[t _]?(\d\d)(\d\d)?(\d\d)?(z)?)?)?", re.ASCII)
_ISO = re.compile(
    r"[1-9]\d{3}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(Z|[-+](?:0\d|1[0-4]):\d\d)?)?", re.ASCII
)
COUNTED = {"unix": (1.0, 0.0), "unix ms": (1e-3, 0.0), "spreadsheet": (DAY, 25569.0)}
"""The formats of dates that are counts: the seconds in one, and the count at the start of 1970."""
_DIGIT = re.compile(r"\d")
_EPOCH = dt.date(1970, 1, 1).toordinal()


@dataclass(frozen=True)
class _Spelling:
    """A date's three numbers as written, the orders they may be in, and its time of day and UTC offset in seconds."""

    numbers: tuple[int, int, int]
    orders: tuple[str, ...]
    clock: float
    offset: float

    def seconds(self, order: str) -> float:
        parts = dict(zip(order if order in self.orders else self.orders[0], self.numbers, strict=True))
        year = parts["y"] + (0 if parts["y"] > 99 else 2000 if parts["y"] < 69 else 1900)
        return day_seconds(year, parts["m"], parts["d"]) + self.clock


def day_seconds(year: float, month: float, day: float) -> float:
    """Seconds from 1970 to the start of a day; NaN if there is no such day."""
    try:
        return (dt.date(int(year), int(month), int(day)).toordinal() - _EPOCH) * DAY if year >= 1000 else np.nan
    except (ValueError, OverflowError):
        return np.nan


def week_seconds(year: float, week: float, day: int = 1) -> float:
    """Seconds from 1970 to a day of an ISO week; NaN if there is no such week."""
    try:
        return day_seconds(*dt.date.fromisocalendar(int(year), int(week), day).timetuple()[:3])
    except (ValueError, OverflowError):
        return np.nan


def time_of_day(text: str) -> tuple[float, float]:
    """Seconds since midnight and the UTC offset of text such as "8:30 pm" or "24:00"; NaN for what is absent."""
    # Of an interval such as 08:00-09:00 the start counts; a spreadsheet shows 24:00 as a whole day.
    text = re.sub(r"^(\d\d?:\d\d)-\d\d?:\d\d$", r"\1", fold(text))
    days = re.fullmatch(r"(?:([01]) days?,?|1900-01-0(1)|1899-12-3[01]) (.*)", text)
    match = _TIME_OF_DAY.fullmatch(days[3] if days else text)
    clock, offset = _clock(match) if match else (np.nan, np.nan)
    return clock + (DAY * int(days[1] or days[2] or 0) if days else 0), offset


def zone_offset(text: str) -> float:
    """Seconds ahead of UTC of a zone such as "EST", "UTC+01" or "-5"; NaN if it is not known."""
    text = fold(text)
    hours = {"cst": -6, "akst": -9, "akdt": -8, "hst": -10, "bst": 1}.get(text)
    if hours is None and re.fullmatch(r"[-+]?1?\d(?:\.\d+)?", text):
        return 3600 * float(text)
    return time_of_day(f"00:00:00 {text}")[1] if hours is None else 3600.0 * hours


def _clock(match: re.Match[str]) -> tuple[float, float]:
    hour, minute, second = int(match["h"]), int(match["m"] or 0), float((match["s"] or "0").replace(",", "."))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "p") if hour <= 12 else 99
    clock = 3600 * hour + 60 * minute + second
    offset = 3600.0 * _ZONES[match["zone"]] if match["zone"] else np.nan
    if match["sign"]:
        offset = int(match["sign"] + "1") * (3600.0 * int(match["oh"]) + 60 * int(match["om"] or 0))
    return (clock if clock <= DAY and minute < 60 and second < 61 and not abs(offset) > 15 * 3600 else np.nan), offset


def _spelling(text: str) -> _Spelling | None:
    text = fold(text).lstrip("'")
    if len(text) > 60:
        return None
    if compact := _COMPACT.fullmatch(text):
        h, m, s = (int(part or 0) for part in compact.groups()[3:6])
        clock = 3600 * h + 60 * m + s if h <= 24 and max(m, s) < 60 else np.nan
        numbers = int(compact[1]), int(compact[2]), int(compact[3] or 1)
        return _Spelling(numbers, ("ymd",), clock, 0.0 if compact[7] else np.nan)
    timed = _WITH_CLOCK.fullmatch(text)
    if timed and (date := _date(timed["date"])) and (timed["m"] or date[2]):
        return _Spelling(date[0], date[1], *_clock(timed))
    date = _date(text)
    return _Spelling(date[0], date[1], 0.0, np.nan) if date else None


def _date(text: str) -> tuple[tuple[int, int, int], tuple[str, ...], bool] | None:
    """A date's numbers, their possible orders, and whether it names a day."""
    if period := re.fullmatch(r"(\d{4})[- ]?(?:q([1-4])|w(\d\d?)(?:-([1-7]))?)", text, re.ASCII):
        if period[2]:
            return (int(period[1]), 3 * int(period[2]) - 2, 1), ("ymd",), False
        seconds = week_seconds(int(period[1]), int(period[3]), int(period[4] or 1))
        day = None if np.isnan(seconds) else dt.date.fromordinal(_EPOCH + int(seconds / DAY))
        return ((day.year, day.month, day.day), ("ymd",), False) if day else None
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text, re.ASCII):
        text = "-".join(compact.groups())
    digits = re.findall(r"[0-9]+", text)
    words = [word for word in re.findall(r"[^\W\d_]+", text) if not _FILLER.fullmatch(word)]
    n, long = [int(part) for part in digits], [len(part) == 4 for part in digits]
    if ":" in text or len(words) > 1 or any(len(part) not in (1, 2, 4) for part in digits) or sum(long) > 1:
        return None
    if words and words[0] in MONTHS:
        if len(n) == 2:
            return (n[0], MONTHS[words[0]], n[1]), ("ymd",) if long[0] else ("dmy",), True
        return ((n[0], MONTHS[words[0]], 1), ("ymd",), False) if long == [True] else None
    if words or not text[-1:].isalnum() and not text.endswith("."):
        return None
    if len(n) == 2 and any(long) and not re.search("[.,]", text[4:] if long[0] else ""):
        return ((n[0], n[1], 1) if long[0] else (n[1], n[0], 1)), ("ymd",), False
    if len(n) != 3 or long[1]:
        return None
    return (n[0], n[1], n[2]), ("ymd",) if long[0] else ("dmy", "mdy") if long[2] else ("dmy", "mdy", "ymd"), True


def _season(text: str) -> float:
    """The first year of a season such as 2005/06 or 2005-2006; NaN if ``text`` is none."""
    match = re.fullmatch(r"((?:1[6-9]|2[01])\d\d) ?[-/–] ?(\d\d|\d{4})", text, re.ASCII)
    return int(match[1]) if match and str(int(match[1]) + 1).endswith(match[2]) else np.nan


def are_seasons(texts: list[str]) -> bool:
    """Whether every text with a digit is a year and the next. A lone 2005-06 is June, as ISO 8601 has it."""
    filled = [text for text in texts if _DIGIT.search(text)]
    if len(filled) == 1 and re.fullmatch(r"\d{4}-(?:0[1-9]|1[012])", filled[0]):
        return False
    return bool(filled) and all(np.isfinite(_season(text)) for text in filled)


def looks_like_dates(column: pd.Series, *, digits: bool) -> bool:
    """Whether most of a column's cells are dates. Bare ``digits``, as in 20061201, count only if asked."""
    if column.dtype.kind == "M":
        return True
    if column.dtype.kind != "O" and not digits:
        return False
    texts = [text for text in distinct_text(column.iloc[:: len(column) // 60 + 1])[1] if re.search(r"\d", text)]
    if are_seasons(texts):
        return True
    bare = [bool(re.fullmatch(r"[-+]?\d*[.,]?\d*", text)) for text in texts]
    spellings = [_spelling(text) for text in texts]
    valid = [s is not None and any(np.isfinite(s.seconds(order)) for order in s.orders) for s in spellings]
    if texts and all(bare):
        # Six digits may as well count seconds, unless every one of them ends in a month.
        nearly = sum(valid) > 0.9 * len(valid) and len(texts[0]) == 8
        return digits and (all(valid) or nearly) and _is_compact(texts)
    return bool(texts) and 2 * sum(valid) > len(texts)


def _is_compact(texts: list[str]) -> bool:
    return len(set(map(len, texts))) == 1 and all(text.isdigit() or text[2:3] == "." for text in texts)


def read_dates(column: pd.Series, options: Options, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Wall-clock seconds since 1970 and UTC offsets in seconds, each of shape (n,), with NaN where absent."""
    if column.dtype.kind == "M":
        return _of_stamps(pd.DatetimeIndex(column))
    codes, texts = distinct_text(column)
    given = [i for i, text in enumerate(texts) if _DIGIT.search(text)]
    wall, offset = np.full((2, len(texts)), np.nan)

    def unread() -> list[int]:
        return np.array(given, dtype=int)[np.isnan(wall[given])].tolist()

    if options.date_format:
        wall[given], offset[given] = np.reshape([formatted(texts[i], options.date_format) for i in given], (-1, 2)).T
    else:
        zones = {i: match[1] or "" for i in given if (match := _ISO.fullmatch(texts[i]))}
        local = [texts[i].removesuffix(zone) for i, zone in zones.items()]
        wall[list(zones)] = wall_seconds(pd.to_datetime(local, format="ISO8601", errors="coerce"))
        ahead = {zone: time_of_day("00:00:00" + zone)[1] for zone in set(zones.values())}
        offset[list(zones)] = [ahead[zone] for zone in zones.values()]
        spelled = {i: s for i in unread() if (s := _spelling(texts[i]))}
        order = options.date_order or _order(spelled, texts, codes, column, notes) or "ymd"
        for i, spelling in spelled.items():
            wall[i], offset[i] = spelling.seconds(order), spelling.offset
    if unread():
        bad = np.isin(codes, unread())
        raise InputError(
            f"Cannot read {texts[codes[bad][0]][:60]!r} as a date ({column.name}, {rows(column.index[bad])}). "
            "Write dates as 2006-12-01 08:00, or describe them with --date-order or --date-format."
        )
    return wall[codes], offset[codes] if np.isfinite(offset).any() else np.broadcast_to(np.nan, codes.shape)


def wall_seconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    """Seconds since 1970 on the stamps' own clock; NaN where absent."""
    naive = stamps.tz_localize(None).to_numpy().astype("datetime64[us]")
    return (naive - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _of_stamps(stamps: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    wall = wall_seconds(stamps)
    if stamps.tz is None:
        return wall, np.full(wall.size, np.nan)
    return wall, np.round(wall - wall_seconds(stamps.tz_convert("UTC")))


def formatted(text: str, pattern: str) -> tuple[float, float]:
    """Wall-clock seconds since 1970 and the UTC offset of a date in a given format; NaN for what is absent."""
    try:
        if pattern in COUNTED:
            seconds, epoch = COUNTED[pattern]
            wall = (float(text.replace(",", ".")) - epoch) * seconds
            if not abs(wall) < 1e10:
                return np.nan, np.nan
            return (round(wall), np.nan) if pattern == "spreadsheet" else (wall, 0.0)
        if pattern == "season":
            return day_seconds(_season(text), 1, 1), np.nan
        if origin := origin_of(pattern):
            wall = float(origin.wall(np.array(float(text.replace(",", ".")))))
            # A fraction of a day or an hour is never written exactly.
            wall = round(wall, 0 if seconds_in(origin.unit) > 1 else 3)
            return (wall, origin.offset) if abs(wall) < 1e11 else (np.nan, np.nan)
        if text.isdigit() and re.fullmatch("(?:%[YymdHMS])+", pattern):  # a spreadsheet drops leading zeros
            text = text.zfill(len(pattern) + 2 * pattern.count("%Y"))
        text, days = re.subn(r"(?<![\d:])24:00", "00:00", text)
        stamp = dt.datetime.strptime(text, pattern) + dt.timedelta(days)
    except (ValueError, OverflowError, re.error):
        return np.nan, np.nan
    offset = stamp.utcoffset()
    wall = (stamp.replace(tzinfo=None) - dt.datetime(1970, 1, 1)).total_seconds()
    return wall, np.nan if offset is None else offset.total_seconds()


def has_clock(column: pd.Series) -> bool:
    """Whether a column of dates also tells the time of day."""
    return any(spelling.clock > 0 for text in sample_texts(column) if (spelling := _spelling(text)))


def date_order(column: pd.Series, notes: Notes) -> str | None:
    """The order of day, month and year in a column of dates; None if their spelling leaves no choice."""
    if column.dtype.kind != "O" or all(re.match(r"\d{4}", text) for text in sample_texts(column)):
        return None
    codes, texts = distinct_text(column)
    days = {re.split(r"[ T_,]+\d\d?:\d\d", text)[0]: i for i, text in reversed(list(enumerate(texts)))}
    spelled = {i: spelling for i in sorted(days.values()) if (spelling := _spelling(texts[i]))}
    return _order(spelled, texts, codes, column, notes)


def _order(
    spelled: dict[int, _Spelling], texts: list[str], codes: np.ndarray, column: pd.Series, notes: Notes
) -> str | None:
    """The one order of day, month and year that fits the whole column."""
    open_ = {i: spelling for i, spelling in spelled.items() if len(spelling.orders) > 1}
    if not open_:
        return None
    orders = ["dmy", "mdy"]
    first, _, last = (len(set(numbers)) for numbers in zip(*(s.numbers for s in open_.values()), strict=True))
    # A two-digit year may lead, but then the leading number changes less often than the last.
    if first < last and all("ymd" in s.orders for s in open_.values()):
        orders.append("ymd")
    readings = {order: np.array([s.seconds(order) for s in open_.values()]) for order in orders}
    failures = {order: np.isnan(seconds).sum() for order, seconds in readings.items()}
    best = [order for order in orders if failures[order] == min(failures.values())]
    differ = np.flatnonzero(readings[best[0]] != readings[best[-1]])
    dotted = best == ["dmy", "mdy"] and all(re.match(r"\d+\.", texts[i]) for i in open_)
    if differ.size and not failures[best[0]] and not dotted:
        i = list(open_)[differ[0]]
        one, other = (np.datetime64(int(open_[i].seconds(o) // DAY), "D") for o in (best[0], best[-1]))
        notes.refuse(
            f"The dates are ambiguous, day or month first: {texts[i]!r} ({rows(column.index[codes == i][:1])}) may "
            f"be {one} or {other}. Give {' or '.join(f'--date-order {order}' for order in best)}."
        )
        return min(best, key=lambda order: np.ptp(readings[order]))
    words = ", ".join({"d": "day", "m": "month", "y": "year"}[letter] for letter in best[0])
    notes.add(f"Dates were read as {words}.")
    return best[0]


def times_of_day(texts: list[str]) -> np.ndarray:
    """Seconds since midnight and UTC offsets, shape (2, len(texts))."""
    texts = [re.sub(r"^(\d\d)(\d\d) ?(?=[A-Za-z]+$)", r"\1:\2 ", text) for text in texts]  # 0100 UTC
    filled = [text for text in texts if re.search(r"\d", text)]
    if all(re.fullmatch(r"[0-9]{1,4}", text) for text in filled) and any(int(text) >= 100 for text in filled):
        texts = [f"{int(text) // 100}:{int(text) % 100:02}" if re.search(r"\d", text) else text for text in texts]
    elif all(re.fullmatch(r"[0-9]{1,2}([.,][0-9]+)?", text) for text in filled) and not (
        filled and all(re.fullmatch(r"\d+\.[0-5]\d", text) for text in filled)
    ):
        hours = np.array([float(text.replace(",", ".")) if re.search(r"\d", text) else np.nan for text in texts])
        return np.array([np.where(hours <= 24, 3600 * hours, np.nan), np.full(hours.size, np.nan)])
    return np.reshape([time_of_day(text) for text in texts], (-1, 2)).T

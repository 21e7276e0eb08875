"""Times that are counted from an origin, as in "hours since 1900-01-01"."""

import re
from typing import NamedTuple

import numpy as np

from bayes_stlcm.data.frame import SECONDS

DAY = SECONDS["d"]
_STEPS = {
    "weeks?": 7 * DAY,
    "d|days?": DAY,
    "h|hrs?|hours?": 3600.0,
    "mins?|minutes?": 60.0,
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|milliseconds?": 1e-3,
    "us|microseconds?": 1e-6,
    "ns|nanoseconds?": 1e-9,
}
_MONTHS = {"months?": 1, "years?": 12}
_SINCE = re.compile(
    r"(?P<unit>[a-z]+) +since +(?P<year>\d{1,4})(?:[-/]?(?P<month>\d\d?)(?:[-/]?(?P<day>\d\d?))?)?"
    r"(?:(?:t| +)(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?)?)?"
    r" *(?P<utc>z|utc|gmt)? *(?:(?P<sign>[-+]?)(?P<zone_hours>\d\d?)(?::?(?P<zone_minutes>\d\d))?)?",
    re.ASCII,
)
_GREGORIAN_START = (1582, 10, 15)
_MONTH_STARTS = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])
"""The days before each month, in a year of 365."""
MIXED, NO_LEAP = ("standard", "gregorian"), ("noleap", "365_day")
CALENDARS = (*MIXED, "proleptic_gregorian", *NO_LEAP)
"""Those of the CF conventions whose every date is a real one."""


class Origin(NamedTuple):
    """Times count ``unit`` from ``clock`` seconds into a ``date``, ``offset`` seconds ahead of UTC if not NaN."""

    unit: str
    date: tuple[int, int, int]
    clock: float
    offset: float

    def wall(self, counts: np.ndarray, calendar: str = "standard") -> np.ndarray:
        """Wall-clock seconds since 1970 of ``counts``, on one of ``CALENDARS``. NaN stays."""
        year, month, day = self.date
        if months := _lookup(_MONTHS, self.unit):
            return _after_months(12 * (year - 1970) + month - 1 + months * counts) + (day - 1) * DAY + self.clock
        elapsed = counts * _lookup(_STEPS, self.unit) + self.clock + (day - 1) * DAY
        if calendar in NO_LEAP:
            return _without_leap_days(year, elapsed + _MONTH_STARTS[month - 1] * DAY)
        if calendar in MIXED and self.date < _GREGORIAN_START:
            elapsed = elapsed + _julian_lag(year, month) * DAY
        return _after_months(np.array(12.0 * (year - 1970) + month - 1)) + elapsed


def origin_of(text: str) -> Origin | None:
    """The origin that a unit such as "days since 2017-03-01 06:00 +01:00" states; None if it is no such unit."""
    match = _SINCE.fullmatch(text.strip().lower())
    if match is None or not _lookup(_STEPS | _MONTHS, match["unit"]):
        return None
    year, month, day = (int(match[part] or 1) for part in ("year", "month", "day"))
    if not (1 <= month <= 12 and day <= 31):
        return None
    clock = 3600 * int(match["hour"] or 0) + 60 * int(match["minute"] or 0) + float(match["second"] or 0)
    offset = 0.0 if match["utc"] else np.nan
    if match["zone_hours"]:
        offset = int(f"{match['sign']}1") * (3600.0 * int(match["zone_hours"]) + 60 * int(match["zone_minutes"] or 0))
    return Origin(match["unit"], (year, month, day), clock, offset)


def seconds_in(unit: str) -> float:
    """The length of a unit such as "hours"; 0 if it is no fixed span of time."""
    return _lookup(_STEPS, unit.strip().lower())


def _lookup(sizes: dict[str, float] | dict[str, int], unit: str) -> float:
    return next((size for spelling, size in sizes.items() if re.fullmatch(spelling, unit)), 0.0)


def _after_months(months: np.ndarray) -> np.ndarray:
    """Seconds from 1970 to so many calendar months later. A fraction is a share of its month."""
    whole = np.floor(np.where(np.abs(months) < 1e6, months, 0)).astype(np.int64)
    start, end = (np.asarray(month).astype("M8[M]").astype("M8[s]").astype(np.int64) for month in (whole, whole + 1))
    return start + (months - whole) * (end - start)


def _without_leap_days(year: int, elapsed: np.ndarray) -> np.ndarray:
    """Seconds since 1970 of the dates that lie ``elapsed`` seconds into ``year``, if no year has a 29 February."""
    years, within = np.divmod(np.round(elapsed, 3), 365 * DAY)
    month = np.searchsorted(_MONTH_STARTS * DAY, within, side="right") - 1
    return _after_months(12 * (year + years - 1970) + month) + within - _MONTH_STARTS[month] * DAY


def _julian_lag(year: int, month: int) -> int:
    """The days by which a Julian date falls after the Gregorian date of the same name."""
    century = (year - (month < 3)) // 100
    return century - century // 4 - 2

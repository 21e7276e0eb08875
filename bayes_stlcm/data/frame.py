"""How the user's coordinates and times map to the numbers that a model sees."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import ArrayLike

from bayes_stlcm.errors import InputError

UserTimes: TypeAlias = ArrayLike | datetime.date | Sequence[datetime.date]
SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True)
class Clock:
    """A time axis. Model time is counted in ``unit`` from ``origin``; plain numbers are kept as given.

    Attributes
    ----------
    unit : {"s", "min", "h", "d", "month"} or None
        None where the user's times are numbers.
    origin : str or None
        ISO timestamp of model time 0, in UTC if ``zone`` is set.
    zone : str or None
        Time zone in which times without an offset are read, and in which times are shown.
    step : float or None
        The sampling interval in ``unit``; None where times are irregular.
    stamps : {"start", "end"} or None
        Which end of its step a time marks. None for a fit saved before that was recorded, which counts as "start".
    """

    unit: str | None = None
    origin: str | None = None
    zone: str | None = None
    step: float | None = None
    stamps: str | None = "start"

    def starts(self, t: np.ndarray) -> np.ndarray:
        """The model times at which the spans of the model times ``t`` start, in the same shape."""
        t = np.asarray(t, dtype=float)
        if self.stamps != "end":
            return t
        if self.step is None:
            raise InputError(
                'The times mark the ends of their steps (stamps="end"), but have no regular step, so their starts are '
                "not known. Keep the rows that lie on the step, or stamp each row at its start."
            )
        return t - self.step

    def encode(self, times: UserTimes) -> np.ndarray:
        """Model times, shape (n,), of numbers, timestamps or ISO strings."""
        given = times if pd.api.types.is_list_like(times) else [times]
        try:
            if self.unit is None and np.asarray(given).dtype.kind in "mM":
                raise ValueError("got dates")
            t = np.asarray(given, dtype=float) if self.unit is None else self._count(self._stamps(pd.Index(given)))
        except (ValueError, TypeError, OverflowError) as error:
            wanted = "numbers" if self.unit is None else "dates such as 2006-12-01 or 2006-12-01 08:00"
            raise InputError(f"Cannot read the times ({error}). The data's times are {wanted}.") from error
        if not np.isfinite(t).all():
            raise InputError(f"Time {np.argmin(np.isfinite(t)) + 1} is missing. Give every target a time.")
        return t

    def instant(self, time: UserTimes, last: bool = False) -> float:
        """The model time of one ``time``. A year, a month or a day stands for its first instant, or its ``last``."""
        if isinstance(time, datetime.date) and not isinstance(time, datetime.datetime):
            time = time.isoformat()
        t = self.encode(time)
        if t.size != 1:
            raise InputError(f"{time!r} holds {t.size} times. Give one.")
        if not (last and self.unit and isinstance(time, str) and re.fullmatch(r"\d{4}(-\d\d){0,2}", time)):
            return float(t[0])
        return float(self.encode((pd.Period(time) + 1).start_time)[0]) - 1e-3 * (self.step or 1e-3)

    def decode(self, t: np.ndarray) -> Any:
        """The user's times, numbers or a ``DatetimeIndex``, of model times of shape (n,)."""
        t = np.asarray(t, dtype=float)
        if self.unit is None:
            return t.astype(np.int64) if np.all(t == np.round(t)) else t
        origin = pd.Timestamp(self.origin)
        if self.unit == "month":
            months = np.datetime64(origin, "M") + np.round(t).astype("timedelta64[M]")
            return pd.DatetimeIndex(months.astype("datetime64[s]"))
        stamps = origin + pd.to_timedelta(np.round(t * SECONDS[self.unit] * 1e3), unit="ms")
        return stamps.tz_localize("UTC").tz_convert(self.zone) if self.zone else stamps

    def _stamps(self, index: pd.Index) -> pd.DatetimeIndex:
        if index.dtype.kind in "iuf":
            raise ValueError("got plain numbers")
        if not isinstance(index, pd.DatetimeIndex):
            # One by one, since the UTC offset may differ from one time to the next.
            codes, distinct = pd.factorize(index, use_na_sentinel=False)
            each = [self._stamps(pd.to_datetime([time], format="ISO8601")).to_numpy("M8[us]") for time in distinct]
            return pd.DatetimeIndex(np.array(each, dtype="M8[us]").ravel()[codes])
        if index.tz is None and self.zone:
            local = index.tz_localize(self.zone, ambiguous="NaT", nonexistent="NaT")
            unclear = index[local.isna() & index.notna()]
            if unclear.size:
                raise ValueError(f"{unclear[0]} is skipped or repeated in {self.zone}: add its UTC offset")
            index = local
        if index.tz is not None:
            index = (index.tz_convert("UTC") if self.zone else index).tz_localize(None)
        return index

    def _count(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        origin = pd.Timestamp(self.origin)
        if self.unit == "month":
            return np.asarray(12 * (stamps.year - origin.year) + stamps.month - origin.month, dtype=float)
        return np.asarray((stamps - origin).total_seconds()) / SECONDS[str(self.unit)]


@dataclass(frozen=True)
class Frame:
    """The coordinate system, time axis and column names of a data set.

    Attributes
    ----------
    x, y, time : str
        The user's column names.
    geographic : bool
        Whether ``x`` and ``y`` hold longitude and latitude, which are projected to ``crs``.
    crs : str or None
        The coordinate reference system of the model's plane, if known.
    space_unit : {"m", "km", "ft", "us-ft"} or None
        The unit of the model's plane, if known.
    survey : bool
        Whether the data are one survey with no time column. Every time is then 0.
    datum : str or None
        The reference system of longitude and latitude, if it is not WGS 84.
    depth, depth_unit : str or None
        The user's column of depths, if those are a third coordinate; and their unit, if known.
    """

    x: str = "x"
    y: str = "y"
    time: str = "time"
    geographic: bool = False
    crs: str | None = None
    space_unit: str | None = None
    clock: Clock = field(default_factory=Clock)
    survey: bool = False
    datum: str | None = None
    depth: str | None = None
    depth_unit: str | None = None

    @property
    def axes(self) -> list[str]:
        """The columns of a place's coordinates: ``x``, ``y`` and any ``depth``."""
        return [self.x, self.y] if self.depth is None else [self.x, self.y, self.depth]

    def require_axes(self, count: int) -> None:
        """Refuse targets whose ``count`` of coordinates is not that of the ``axes``."""
        if count != len(self.axes):
            raise InputError(
                f"The fit's places have the coordinates {', '.join(self.axes)}, and the targets have {count}. "
                "Give st.grid(fit.data, ...), or a table with those columns."
            )

    def project(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        """Model coordinates, shape (n, 2), of the user's."""
        x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
        if self.geographic:
            x, y = transformer(self.datum or 4326, self.crs).transform(x, y)
        return np.column_stack([x, y])

    def unproject(self, xy: np.ndarray) -> np.ndarray:
        """The user's coordinates of the model's, both (n, 2) or (n, 3). A depth stays as it is."""
        if not self.geographic:
            return xy
        back = transformer(self.crs, self.datum or 4326)
        return np.column_stack([*np.round(back.transform(xy[:, 0], xy[:, 1]), 9), xy[:, 2:]])

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        plain = asdict(self)
        if self.depth is None:  # which earlier releases do not know
            del plain["depth"], plain["depth_unit"]
        return plain

    @classmethod
    def from_dict(cls, plain: dict[str, Any]) -> "Frame":
        """The inverse of ``to_dict``."""
        return cls(**{**plain, "clock": Clock(**plain["clock"])})


@lru_cache(maxsize=64)
def transformer(source: pyproj.CRS | str | int, target: pyproj.CRS | str | int) -> pyproj.Transformer:
    """From one reference system to another, eastings first. PROJ searches its database for each, so they are kept."""
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def local_crs(lon: np.ndarray, lat: np.ndarray) -> str:
    """An azimuthal equidistant projection in km, centred on the points (also across the date line)."""
    centre = np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean()))
    return f"+proj=aeqd +lon_0={centre:.4f} +lat_0={np.mean(lat):.4f} +datum=WGS84 +units=km"


def regular_step(t: np.ndarray) -> float | None:
    """The least gap between the times ``t`` if all lie on a lattice of that step, else None."""
    t = np.unique(t)
    if t.size < 2:
        return 1.0
    span = t[-1] - t[0]
    step = span / np.round(span / np.diff(t).min())
    counts = (t - t[0]) / step
    return float(step) if counts[-1] < 1e7 and np.abs(counts - np.round(counts)).max() < 1e-6 else None

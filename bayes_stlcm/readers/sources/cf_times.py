"""The times of a NetCDF file, by the CF conventions: counts from an origin, calendars, and forecasts."""

import re
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_stlcm.data.names import key
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.offsets import CALENDARS, origin_of, seconds_in
from bayes_stlcm.readers.sources.cf import loaded, stated, without_fill

_NAMED_DAY = re.compile(r"\btime from (\d{4})-?(\d\d)-?(\d\d)$")
"""Regional air quality forecasts count hours from a day that stands only in the time's long name."""
_LONGEST = 1e12  # seconds, over 30,000 years: no date lies further from 1970


class Forecast(NamedTuple):
    """The names of a forecast's variables: when it is ``valid``, when its ``run`` began, and the ``lead`` between."""

    valid: str | None
    run: str | None
    lead: str | None


def _units(variable: xr.Variable) -> str:
    units = "seconds" if variable.dtype.kind == "m" else stated(variable, "units")
    day = _NAMED_DAY.search(stated(variable, "long_name"))
    return f"{units} since {'-'.join(day.groups())}" if day and seconds_in(units) else units


def _model_calendar(variable: xr.Variable) -> str | None:
    """The calendar of dates that xarray has decoded with the package cftime."""
    if variable.dtype.kind != "O" or not variable.size:
        return None
    return getattr(loaded(variable[(0,) * variable.ndim], "the file").to_numpy().item(), "calendar", None)


def holds_dates(variable: xr.Variable) -> bool:
    """Whether a variable holds dates, decoded or not."""
    counted = variable.dtype.kind in "iufm" and origin_of(_units(variable)) is not None
    return counted or variable.dtype.kind == "M" or _model_calendar(variable) is not None


def as_dates(name: Hashable, variable: xr.Variable, parent: xr.Variable | None = None) -> xr.Variable:
    """A variable that ``holds_dates``, as datetimes in UTC. Bounds take the unit and calendar of their ``parent``."""
    if variable.dtype.kind == "M":
        return variable
    described = variable if parent is None or holds_dates(variable) else parent
    calendar = _model_calendar(variable) or stated(described, "calendar").lower() or "standard"
    if calendar not in CALENDARS:
        raise InputError(
            f"{name} is on the {calendar} calendar, whose days are not real dates. Convert it first, as xarray's "
            'convert_calendar("standard", align_on="date") does.'
        )
    if variable.dtype.kind == "O":
        texts = [date.isoformat() for date in variable.to_numpy().flat]
        return xr.Variable(variable.dims, np.array(texts, "M8[ms]").reshape(variable.shape))
    origin = origin_of(_units(described))
    if origin is None:
        raise InputError(f'{name} has no unit of time. Give it one such as "hours since 2021-01-01".')
    seconds = origin.wall(_counts(variable), calendar) - np.nan_to_num(origin.offset)
    return xr.Variable(variable.dims, np.datetime64(0, "ms") + _durations(seconds))


def _counts(variable: xr.Variable) -> np.ndarray:
    values = without_fill(variable).to_numpy()
    return values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values.astype(float)


def _durations(seconds: np.ndarray) -> np.ndarray:
    known = np.abs(seconds) < _LONGEST
    milliseconds = np.round(1e3 * np.where(known, seconds, 0)).astype(np.int64)
    return np.where(known, milliseconds.astype("m8[ms]"), np.timedelta64("NaT", "ms"))


def as_lead(name: Hashable, variable: xr.Variable, parent: xr.Variable | None = None) -> xr.Variable:
    """A forecast's lead times as durations. Bounds take the unit of their ``parent``."""
    units = "seconds" if variable.dtype.kind == "m" else stated(variable if parent is None else parent, "units")
    if not seconds_in(units) or variable.dtype.kind not in "iufm":
        raise InputError(f'The lead time {name} has no unit of time. Give it one, such as units = "hours".')
    return xr.Variable(variable.dims, _durations(_counts(variable) * seconds_in(units)))


def _is_lead(name: str, variable: xr.Variable) -> bool:
    """Whether a coordinate with no standard name is a lead time, by its name or as a dimension of durations."""
    is_duration = bool(seconds_in(_units(variable)))
    if re.fullmatch("lead.*|forecast(?:period|hour|time|step)s?", key(name)):
        return True
    return is_duration and (key(name) == "step" or variable.dims == (name,))


def forecast_of(dataset: xr.Dataset, dims: Collection[Hashable]) -> Forecast | None:
    """The variables along ``dims``, or scalar, that describe a forecast; None if they describe none."""
    along = {str(name): variable for name, variable in dataset.variables.items() if set(variable.dims) <= set(dims)}
    dated = [name for name, variable in along.items() if holds_dates(variable)]

    def having(standard_name: str, names: Collection[str]) -> str | None:
        return next((name for name in names if stated(along[name], "standard_name") == standard_name), None)

    spans = [name for name in along if name in dataset.coords and name not in dated and _is_lead(name, along[name])]
    lead = having("forecast_period", [name for name in along if name not in dated]) or next(iter(spans), None)
    run = having("forecast_reference_time", dated)
    valid = next((name for name in dated if key(name) == "validtime"), None) or having("time", dated)
    if not dated or not (run or lead or (valid and key(valid) == "validtime")):
        return None
    unnamed = next((name for name in dated if name not in (run, valid) and name in dataset.coords), None)
    if valid or not unnamed:
        return Forecast(valid, run, lead)
    if run or lead is None:
        return Forecast(unnamed, run, lead)
    # A date that stays the same along a dimension of lead times can only be the start of the run.
    if not set(along[lead].dims) <= set(along[unnamed].dims):
        return Forecast(None, unnamed, lead)
    if along[lead].ndim == 0 and _counts(along[lead]) != 0:
        raise InputError(
            f"The forecast has a lead time, {lead}, and does not say whether {unnamed} includes it. Give {unnamed} the "
            'standard_name "time" if it does, or else "forecast_reference_time".'
        )
    return Forecast(unnamed, None, lead)


def valid_times(dataset: xr.Dataset, forecast: Forecast) -> xr.Variable:
    """The times for which a forecast is valid. A run with no lead is an analysis."""
    name = str(forecast.valid or forecast.run)
    dates = as_dates(name, dataset.variables[name])
    if forecast.valid or not forecast.lead:
        return dates
    return dates + as_lead(forecast.lead, dataset.variables[forecast.lead])

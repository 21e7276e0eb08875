"""What a figure says of a prediction's variables and times."""

import re
from collections.abc import Iterable, Mapping
from datetime import date
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.assessment.grammar import TOKEN
from bayes_stlcm.assessment.statistics import FUNCTION
from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.provenance import stamp_in
from bayes_stlcm.errors import InputError
from bayes_stlcm.prediction.depths import with_depth
from bayes_stlcm.prediction.summaries import local_times, marked_time_labels, time_labels, variable_of

WHOLE_MINUTE = re.compile(r"(?<= \d\d:\d\d):00(?!\.)")  # the seconds of such a time
Setting = TypeVar("Setting")
Time: TypeAlias = str | float | date | np.datetime64


def is_assessment(maps: xr.Dataset) -> bool:
    """Whether the variables are statistics of periods, and not what the stations measure."""
    return "period" in maps.attrs


def fact(maps: xr.Dataset, name: str, variable: str, default: str = "") -> str:
    """A variable's ``label``, ``units``, ``family``, or the exposure ``per`` unit of which it is predicted."""
    return str(maps[name].sel(variable=variable).item() or default) if name in maps.coords else default


def family_of(maps: xr.Dataset, variable: str) -> str:
    """A variable's family. A statistic that is a condition is "binary", and a count of hours or days is "steps"."""
    if "is_condition" in maps.coords and maps["is_condition"].sel(variable=variable):
        return "binary"
    if fact(maps, "definition", variable).startswith("count") and fact(maps, "units", variable):
        return "steps"
    return fact(maps, "family", variable, "continuous")


def for_sites(maps: xr.Dataset) -> str:
    """The one kind of site that a map is for, as "for type = background"; or nothing."""
    return f"for {maps.attrs['for_sites']}" if maps.attrs.get("for_sites") else ""


def variables_read(definition: str, data: Data) -> list[str]:
    """The variables of ``data`` that the text of a statistic names."""
    words = [
        token[0].strip("\"'")
        for token in TOKEN.finditer("" if definition == FUNCTION else definition)
        if token.lastgroup in ("name", "quoted") and not definition[token.end() :].lstrip().startswith("(")
    ]
    return list(dict.fromkeys(filter(None, (matching(word, data.variables) for word in words))))


def heading(results: Iterable[xr.Dataset], data: Data | None) -> str:
    """The title of a page of predictions or of statistics: of what, by which standard, when, and for which sites."""
    results = list(results)
    first = results[0]
    definitions = [fact(result, "definition", name) for result in results for name in result["variable"].values]
    read = [variable for text in definitions for variable in variables_read(text, data)] if data else []
    subjects = read or first["variable"].values.tolist()
    words = f"{'Assessment' if is_assessment(first) else 'Map'} of {listing(dict.fromkeys(subjects), 8)}"
    if "standard" in first.attrs:
        words += f" by {first.attrs['standard']}"
    times = time_labels(first)
    when = " to ".join(dict.fromkeys([times[0], times[-1]])) if is_assessment(first) else ""
    sites = next(filter(None, map(for_sites, results)), "")
    return ", ".join(filter(None, [words, when, sites and f"mapped {sites}"]))


def by_variable(settings: Mapping[str, Setting] | None, maps: xr.Dataset) -> dict[str, Setting]:
    """``settings`` under the prediction's own spelling of its variables."""
    if not isinstance(settings, Mapping | None):
        raise InputError(f"Which variable is {settings} for? Give a dict, with the variables' names as its keys.")
    return {variable_of(maps["variable"].values, name): value for name, value in (settings or {}).items()}


def provenance(maps: xr.Dataset) -> str:
    """The release that made a prediction and its data's checksum, as far as it carries them."""
    return "; ".join(f"{name}: {value}" for name, value in stamp_in(maps.attrs).items())


def model_times(maps: xr.Dataset, data: Data) -> np.ndarray:
    """The times (nt,) of a prediction on the clock of ``data``. Periods are not moments, and count as 0."""
    if is_assessment(maps):
        return np.zeros(maps.sizes["time"])
    return data.frame.clock.encode(local_times(maps))


def forecasts(maps: xr.Dataset) -> np.ndarray:
    """Which times (nt,) come after the last measurement; none if the result does not say when that was."""
    times, last = maps["time"].values, maps.attrs.get("last_observed")
    if last is None or is_assessment(maps):
        return np.zeros(times.size, dtype=bool)
    return times > (np.datetime64(last) if times.dtype.kind == "M" else last)


def time_titles(maps: xr.Dataset) -> list[str]:
    """Each time as text, with a mark on forecasts and on periods that are covered in part."""
    labels = marked_time_labels(maps)
    if all(WHOLE_MINUTE.search(label) for label in labels):
        labels = [WHOLE_MINUTE.sub("", label) for label in labels]
    ahead = forecasts(maps)
    return [f"{label} (forecast)" if is_ahead else label for label, is_ahead in zip(labels, ahead, strict=True)]


def moment_title(moment: xr.Dataset) -> str:
    """That of a result at one time, and at one depth if it has any."""
    return with_depth(time_titles(moment)[0], moment)


def time_index(maps: xr.Dataset, time: Time | None) -> int:
    """Where ``time`` is among a prediction's times; by default first."""
    if time is None:
        return 0
    times = local_times(maps)
    try:
        if times.dtype.kind != "M":
            found = np.isclose(times, float(str(time)), rtol=1e-12, atol=1e-9)
        else:
            stamp = pd.Timestamp(str(time))  # as text, so that 2005 is a year
            found = (times if stamp.tz else times.tz_localize(None)) == stamp
    except (TypeError, ValueError):
        found = np.zeros(0, dtype=bool)
    if not found.any():
        labels = time_labels(maps)
        raise InputError(f"The result has no time {time}. Give one of its {len(labels)}, {labels[0]} to {labels[-1]}.")
    return int(np.argmax(found))

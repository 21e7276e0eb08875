"""``Fit.updated``: a fit's record with rows added or corrected."""

import warnings
from dataclasses import replace

import numpy as np

from bayes_stlcm.data.names import listing
from bayes_stlcm.data.observations import Data
from bayes_stlcm.errors import FitWarning, InputError
from bayes_stlcm.fits.conditioning import Fitted, continued
from bayes_stlcm.fits.misfit import misfit
from bayes_stlcm.fits.state import State
from bayes_stlcm.observation.study import Study
from bayes_stlcm.observation.support import Support
from bayes_stlcm.readers.merging import Merged, merged
from bayes_stlcm.readers.options import ReadOptions, Source
from bayes_stlcm.readers.reader import read_further
from bayes_stlcm.readers.table import counted

LONGEST_PAUSE = 1000  # steps, or the record's own length; beyond it, a year is more likely mistyped
_UPDATED = ", with later rows"


def updated(fit: Fitted, new_rows: "Source | Data", options: ReadOptions) -> Fitted:
    """``Fit.updated``."""
    old = fit.data
    new = read_further(new_rows, old, options, same_rows=True)
    _check_times(new, old)
    found = merged(old, new)
    data = replace(found.data, source=old.source and old.source.removesuffix(_UPDATED) + _UPDATED)
    _check_record(data, fit.study)
    changed = found.added | found.corrected
    if not changed.any():
        # Covariates and descriptions may still be new. What was found to misfit still does.
        same = continued(fit, data, 0.0)
        alarms = fit.report.get("update", {}).get("warnings", [])
        return _reported(same, new, [f"nothing was new in {counted(found.unchanged, 'value')}"], alarms)
    result = continued(fit, data, float(changed.mean()))
    signs, untested = misfit(result, changed)
    notes = _changes(found, result)
    if untested:
        notes.append(f"too few values of {listing(untested)} to test whether the new ones suit the model")
    alarms = []
    if signs:
        alarms.append(
            f"the new values suit the model badly: {'; '.join(signs)}. Check their units and codes, and correct them "
            "by another update. If they are right and it lasts, fit again (fit.refit(), or stlcm fit)"
        )
        warnings.warn(alarms[0], FitWarning, stacklevel=3)
    return _reported(result, new, notes, alarms)


def _check_times(new: Data, old: Data) -> None:
    """Refuse times that would spoil the record's axis, since no later update could take them out."""
    clock, t = old.frame.clock, np.unique(new.joined()[0].t)
    if clock.step is not None and new.frame.clock.step is None:
        steps = (t - old.t.min()) / clock.step
        stray = clock.decode(t[np.argmax(np.abs(steps - np.round(steps)))][None])[0]
        raise InputError(
            f"The new time {stray} is off the fit's step of {clock.step:g} {clock.unit or ''}".strip()
            + ". Correct it; or for irregular times, give the whole record to fit.with_data or to stlcm fit."
        )
    times = np.union1d(t, old.t)
    pauses = np.diff(times) * ((times[1:] > old.t.max()) | (times[:-1] < old.t.min()))
    if pauses.max(initial=0) > max(old.span, LONGEST_PAUSE * old.step):
        before, after = clock.decode(times[np.argmax(pauses) :][:2])
        raise InputError(
            f"With the new rows, the record would have nothing from {before} to {after}. Correct their dates; or if "
            "they are right, give the whole record to fit.with_data or to stlcm fit."
        )


def _check_record(data: Data, study: Study) -> None:
    """Refuse results that lack a covariate of the mean, and means over time that are out of step."""
    results = data.joined()[0] if study.observation.intervals else data
    for name in study.trend.covariates:
        if (unknown := np.isnan(results.covariates[name])).any():
            source = name.partition("=")[0]
            stations = dict.fromkeys(results.stations[site] for site in np.unique(results.site[unknown]))
            raise InputError(
                f"The mean depends on {source!r}, which {counted(unknown.sum(), 'new value')} lack, at "
                f"{listing(stations)}. Give it as a column, in a table of stations (--stations), or as a raster "
                f"(--covariate {source}=RASTER)."
            )
    if support := study.support:
        length = support.count * support.step
        unit = data.frame.clock.unit
        given = length if unit in (None, "month") else f"{length:g}{'D' if unit == 'd' else unit}"
        Support.of(data, {data.variables[a]: given for a in support.variables})


def _changes(found: Merged, result: State) -> list[str]:
    """What the update did to the record, in words."""
    results, lines = found.data.joined()[0], []
    for verb, rows in (("added", found.added), ("corrected", found.corrected)):
        if rows.any():
            first, last = results.frame.clock.decode(np.array([results.t[rows].min(), results.t[rows].max()]))
            when = "" if results.frame.survey else f", at {first}" if first == last else f", from {first} to {last}"
            variables = listing(results.variables[a] for a in np.unique(results.variable[rows]))
            stations = counted(np.unique(results.station[rows]).size, "station")
            lines.append(f"{verb} {counted(rows.sum(), 'value')} of {variables} at {stations}{when}")
    if found.unchanged:
        lines.append(f"left {counted(found.unchanged, 'value')} as before")
    if found.new:
        lines.append(f"new stations: {listing(found.new)}")
    if found.moved:
        lines.append(f"at another place than before, and so with a further site: {listing(dict.fromkeys(found.moved))}")
    measured = len(found.data)
    if suspects := np.count_nonzero(result.study.fault[:measured][(found.added | found.corrected)[:measured]]):
        lines.append(f"set {counted(suspects, 'new value')} aside as suspect")
    return lines


def _reported(fit: Fitted, new: Data, notes: list[str], alarms: list[str]) -> Fitted:
    """``fit`` with the notes and warnings of this update in the place of the last one's."""
    earlier = fit.report.get("update", {})
    update = {"reading": list(new.notes), "notes": [f"update: {line}" for line in notes], "warnings": alarms}
    report = {**fit.report, "update": update}
    for kind in ("notes", "warnings"):
        report[kind] = [*(line for line in report.get(kind, ()) if line not in earlier.get(kind, ())), *update[kind]]
    return replace(fit, report=report)

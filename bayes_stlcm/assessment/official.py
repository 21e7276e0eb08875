"""The official figure at a station: from measured values alone, suspects included, with nothing drawn."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_stlcm.assessment.expressions import Expression, Function, Kept, Rounded, Rows, Summary, Variable
from bayes_stlcm.assessment.periods import ROUNDING, Calendar, whole_periods
from bayes_stlcm.assessment.places import Listed
from bayes_stlcm.assessment.request import Request
from bayes_stlcm.assessment.rules import THREE_QUARTERS, Capture, Rule
from bayes_stlcm.data.observations import Data
from bayes_stlcm.observation.study import Study

RECORD_VALUES = 10_000_000  # that are laid out at once


class Official(NamedTuple):
    """Arrays (S, P, places), of which the figures are NaN where nothing was measured.

    Attributes
    ----------
    official : ndarray
    capture : ndarray
        The share of the whole period's hours, days or other rows that were valid for it.
    judged : ndarray
        The figure as its rule compares it with the limit.
    verdict : ndarray of str
    measured, outside : ndarray
        The shares of the targets that have a result, and that lie before the series' first or after its last.
    covered : ndarray
        The share of the period's steps that are targets.
    """

    official: np.ndarray
    capture: np.ndarray
    judged: np.ndarray
    verdict: np.ndarray
    measured: np.ndarray
    outside: np.ndarray
    covered: np.ndarray


def reads_instants_of(expression: Expression, averaged: tuple[int, ...]) -> bool:
    """Whether it needs single steps of the ``averaged`` variables, whose values are means over several."""
    if isinstance(expression, Summary) and expression.kind == "mean" and isinstance(expression.series, Variable):
        return False
    if not expression.operands:
        return not expression.variables.isdisjoint(averaged)
    return any(reads_instants_of(operand, averaged) for operand in expression.operands)


def official_calendar(t: np.ndarray, data: Data, request: Request) -> tuple[np.ndarray, Calendar]:
    """The unbroken time axis of the whole periods that hold the times ``t``, and its calendar; if there is one."""
    if data.frame.clock.step is None:
        return t, Calendar.of(t, data, request.period, request.standard_time)
    axis = whole_periods(t, data, request.period, request.standard_time)
    return axis, replace(Calendar.of(axis, data, request.period, request.standard_time), least_share=THREE_QUARTERS)


def official_figures(study: Study, places: Listed, request: Request, asked: Calendar, wanted: list[bool]) -> Official:
    """Those of the ``wanted`` statistics, in the periods of the ``asked`` calendar."""
    axis, calendar = official_calendar(places.t, study.data, request)
    periods = np.searchsorted(calendar.starts, asked.starts).clip(max=calendar.starts.size - 1)
    size = max(RECORD_VALUES // (len(study.data.variables) * axis.size), 1)
    parts = []
    for start in range(0, len(places.xy), size):
        record = laid_out(study, places, slice(start, min(start + size, len(places.xy))), axis)
        each = [
            _of_statistic(statistic.expression, rule, record, calendar, is_wanted)
            for statistic, rule, is_wanted in zip(request.statistics, request.rules, wanted, strict=True)
        ]
        parts.append([np.stack(quantity)[:, periods] for quantity in zip(*each, strict=True)])
    return Official(*(np.concatenate(quantity, axis=-1) for quantity in zip(*parts, strict=True)))


class Record(NamedTuple):
    """k places at T times: their ``values`` (p, T, k), where they are ``targets`` (T, k), and ``inside`` (p, T, k).

    A time is inside from its series' first result to its last.
    """

    values: np.ndarray
    targets: np.ndarray
    inside: np.ndarray


def laid_out(study: Study, places: Listed, run: slice, t: np.ndarray) -> Record:
    """What a ``run`` of the places measured at the times ``t``. A non-detect counts as half its limit."""
    data = study.data
    results, side = study.support.by_first_instants(data).joined()
    numbers = np.where(side < 0, results.values / 2, results.values)
    order = np.argsort(results.site, kind="stable")
    by_site = np.split(order, np.cumsum(np.bincount(results.site, minlength=len(data.xy)))[:-1])
    margin = ROUNDING * data.step

    shape = len(data.variables), t.size + 1, run.stop - run.start  # a further row takes what lies at none of the times
    values = np.full(shape, np.nan)
    inside = np.zeros(shape, dtype=bool)
    for j, (site, name) in enumerate(zip(data.sites_at(places.xy[run]), places.names[run], strict=True)):
        if site < 0:
            continue
        rows, measured = _results_of(data, site, name, by_site[site], numbers)
        for a in np.unique(results.variable[rows]):
            of_variable = results.variable[rows] == a
            offsets = study.support.offsets if a in study.support.variables else np.zeros(1)
            times = results.t[rows[of_variable], None] + offsets
            values[a, _columns(times, t, data.step), j] = measured[of_variable, None]
            inside[a, :-1, j] = (t > times.min() - margin) & (t < times.max() + margin)

    targets = np.zeros(shape[1:], dtype=bool)
    _, time, place = places.points(run)
    targets[_columns(places.t, t, data.step)[time], place] = True
    return Record(np.where(targets, values, np.nan)[:, :-1], targets[:-1], inside[:, :-1])


def _results_of(
    data: Data, site: int, name: str, rows: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ``rows`` of a site and their values; where it stands for several stations, those of the one ``name``d."""
    members = data.members.get(data.stations[site], ())
    if name not in members:
        return rows, values[rows]
    twins = data.twins
    of_member = (data.site[twins.index] == site) & (twins.member == members.index(name))
    return twins.index[of_member], twins.values[of_member]


def _columns(times: np.ndarray, t: np.ndarray, step: float) -> np.ndarray:
    """The position of each of the ``times`` among the ascending ``t`` (T,); T if it is none of them."""
    column = np.searchsorted(t, times - ROUNDING * step).clip(max=t.size - 1)
    return np.where(np.abs(t[column] - times) < ROUNDING * step, column, t.size)


def _of_statistic(expression: Expression, rule: Rule, record: Record, calendar: Calendar, wanted: bool) -> Official:
    """With arrays (P, k)."""
    read = sorted(expression.variables)
    starts = calendar.steps.periods
    targets = np.maximum(np.add.reduceat(record.targets, starts, dtype=float), 1)
    measured = np.add.reduceat(np.isfinite(record.values[read]).mean(axis=0), starts) / targets
    outside = np.add.reduceat(record.targets & ~record.inside[read].all(axis=0), starts, dtype=float) / targets

    official = np.full(measured.shape, np.nan)
    if wanted:
        official = np.where(measured > 0, expression.value(record.values, calendar), np.nan)
    valid = _valid_rows(expression, record.values, calendar)
    enough = np.isfinite(official)
    for least in rule.captures:
        enough &= ~(_share(valid, least, calendar) < least.share - ROUNDING)
    judged = rule.judged(official, enough, calendar.starts)
    verdict = rule.verdicts(judged, enough, _only_grows(expression))
    capture = _share(valid, Capture(0), calendar)
    return Official(official, capture, judged, verdict, measured, outside, calendar.covered(record.targets))


class _Valid(NamedTuple):
    """Some ``rows`` of steps or days: ``marks`` (rows, k) are 1 where valid, 0 where not, and NaN where none counts."""

    rows: Rows
    marks: np.ndarray


def _valid_rows(expression: Expression, values: np.ndarray, calendar: Calendar) -> list[_Valid]:
    """Of each series that the statistic summarizes."""
    if isinstance(expression, Function):
        return [_Valid(Rows.STEPS, np.isfinite(values).any(axis=0).astype(float))]
    if expression.rows not in (Rows.STEPS, Rows.DAYS):
        return [valid for operand in expression.operands for valid in _valid_rows(operand, values, calendar)]
    complete = np.random.default_rng(0).uniform(1, 2, (*values.shape[:2], 1))  # no difference of these is 0
    counts = np.isfinite(expression.value(complete, calendar))
    return [_Valid(expression.rows, np.where(counts, np.isfinite(expression.value(values, calendar)), np.nan))]


def _share(valid: list[_Valid], capture: Capture, calendar: Calendar) -> np.ndarray:
    """The least share (P, k) of valid rows in the months of the ``capture``; NaN on an irregular time axis."""
    shares = []
    for rows, marks in valid:
        series: Expression = Variable(rows, 0)
        if (capture.first, capture.last) != (1, 12):
            series = Kept(rows, series, "months", capture.first, capture.last)
        shares.append(Summary(Rows.PERIODS, series, "mean").value(marks[None], calendar))
    return np.min(shares, axis=0) if calendar.least_share else np.full_like(shares[0], np.nan)


def _only_grows(expression: Expression) -> bool:
    if isinstance(expression, Rounded):
        return _only_grows(expression.series)
    return isinstance(expression, Summary) and expression.kind in ("count", "max", "highest")

"""The statistics that are asked for, with their labels and units."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayes_stlcm.assessment.expressions import (
    Expression,
    Function,
    Kept,
    Number,
    Operation,
    Rounded,
    Rows,
    RunningMean,
    Summary,
    Variable,
)
from bayes_stlcm.assessment.grammar import is_condition, parse
from bayes_stlcm.data.frame import SECONDS
from bayes_stlcm.data.observations import Data
from bayes_stlcm.data.targets import Grid, Points
from bayes_stlcm.errors import InputError
from bayes_stlcm.observation.study import Study
from bayes_stlcm.readers.table import groups

Definition = str | Callable[[xr.Dataset], object]
FUNCTION = "a Python function"  # in place of a definition
ADJECTIVES = {"year": "annual ", "month": "monthly ", "day": "daily ", "all": ""}
SUMMARIES = {"mean": "mean", "sum": "sum", "min": "minimum", "max": "maximum"}
SIGNS = {">": "above", "<": "below", ">=": "at or above", "<=": "at or below", "-": "−", "*": "×"}
MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
STEP_NAMES = {60: "minute", 3600: "hour", 86400: "day", 604800: "week"}


class Statistic(NamedTuple):
    """What the user called it, how it was defined, its tree, and its words."""

    name: str
    definition: str
    expression: Expression
    label: str
    units: str


def read_statistics(given: Mapping[str, Definition], data: Data, period: str) -> list[Statistic]:
    """Each of the ``given`` texts and functions, checked."""
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) and name for name in given):
        raise InputError(f'Give the statistics with their names, as in {{"annual": "mean({data.variables[0]})"}}.')
    words, found = _Words(data, ADJECTIVES[period]), []
    for name, definition in given.items():
        if isinstance(definition, str):
            expression = parse(name, definition, data)
            found.append(
                Statistic(name, definition.strip(), expression, words.label(expression), words.units(expression))
            )
        elif callable(definition):
            expression = Function(Rows.PERIODS, definition, name, data.variables)
            found.append(Statistic(name, FUNCTION, expression, name, ""))
        else:
            raise InputError(f"The statistic {name!r} is {definition!r}. Give text, or a function of one draw.")
    return found


def refuse_directions(statistics: Iterable[Statistic], study: Study) -> None:
    """Sums, extremes and limits mean nothing on a circle. A function may know better."""
    for statistic in (statistic for statistic in statistics if statistic.definition != FUNCTION):
        for a in statistic.expression.variables:
            if not study.observation.families[a].ordered:
                raise InputError(
                    f"The statistic {statistic.name!r} reads {study.data.variables[a]}, which is a direction. It "
                    "cannot be added or compared. Give a function of one draw, such as the time spent in a sector."
                )


def refuse_repeated_steps(statistics: Iterable[Statistic], targets: Grid | Points, data: Data) -> None:
    """Each value stands for one of the data's time steps, so a sum or a count may take only one from each."""
    adding = [statistic.name for statistic in statistics if _adds_steps(statistic.expression)]
    if not adding or data.frame.clock.step is None:
        return
    place = 0 if isinstance(targets, Grid) else groups(*targets.xy.T)
    rows = pd.DataFrame({"place": place, "t": targets.t}).drop_duplicates()
    rows["step"] = np.round((rows["t"] - rows.groupby("place")["t"].transform("min")) / data.step)
    if rows.duplicated(["place", "step"]).any():
        step = _Words(data, "").row_name(Rows.STEPS)
        raise InputError(
            f"The statistic {adding[0]!r} adds up {step}s, as the data have a value for each. The targets' times are "
            f"closer than that, so a {step} would count more than once. Give one time for each {step}."
        )


def _adds_steps(expression: Expression) -> bool:
    match expression:
        case Summary(kind="sum" | "count", series=series) if series.rows is Rows.STEPS:
            return True
    return any(map(_adds_steps, expression.operands))


def with_unit_exposure(statistic: Statistic, study: Study, targets: Grid | Points) -> Statistic:
    """Counts whose exposure the ``targets`` lack are drawn for an exposure of 1, which the label must say."""
    columns = {study.observation.families[a].column for a in statistic.expression.variables}
    lacking = [name for name in study.observation.exposures if name in columns and name not in targets.covariates]
    if not lacking:
        return statistic
    return statistic._replace(label=f"{statistic.label} (for one unit of {' and '.join(lacking)})")


@dataclass(frozen=True)
class _Words:
    """Puts expressions of the variables of ``data`` into words. The ``adjective`` is that of the period."""

    data: Data
    adjective: str

    def row_name(self, rows: Rows) -> str:
        clock = self.data.frame.clock
        if rows is Rows.DAYS:
            return "day"
        if clock.unit == "month" and clock.step == 1:
            return "month"
        return STEP_NAMES.get(round(SECONDS.get(str(clock.unit), 0) * (clock.step or 0)), "step")

    def units(self, expression: Expression) -> str:
        match expression:
            case Variable(index=index):
                return self.data.units.get(self.data.variables[index], "")
            case Summary(kind="count", series=series):
                return f"{self.row_name(series.rows)}s"
            case Summary(series=series) | RunningMean(series=series) | Rounded(series=series) | Kept(series=series):
                return self.units(series)
            case Operation(sign="+" | "-", operands=operands):
                units = {self.units(operand) for operand in operands if operand.rows is not Rows.NONE}
                return units.pop() if len(units) == 1 else ""
        return ""  # a factor may well be a change of units

    def label(self, expression: Expression) -> str:
        match expression:
            case Number(number=number):
                return f"{number:.10g}"
            case Variable(index=index):
                return self.data.variables[index]
            case RunningMean(series=series, length=length):
                return f"{length}-{self.row_name(series.rows)} mean of {self.operand(series)}"
            case Rounded(series=series):
                return self.label(series)
            case Kept(series=series):
                return f"{self.operand(series)} {_when(expression)}"
            case Summary(kind="count", series=series):
                return self.count(series)
            case Summary(kind="mean", rows=Rows.PERIODS, series=series) if is_condition(series):
                return f"share of {self.count(series)}"
            case Summary(kind="quantile", series=series, which=probability):
                return f"{self.adjective}{_ordinal(100 * probability)} percentile of {self.operand(series)}"
            case Summary(kind="highest", series=series, which=rank):
                return f"{_ordinal(rank)} highest {self.row_name(series.rows)} of {self.operand(series)}"
            case Summary(kind=kind, series=series):
                adjective = "daily " if expression.rows is Rows.DAYS else self.adjective
                return f"{adjective}{SUMMARIES[kind]} of {self.operand(series)}"
        assert isinstance(expression, Operation)
        left, right = expression.operands
        if not is_condition(expression):
            return f"{self.operand(left)} {SIGNS.get(expression.sign, expression.sign)} {self.operand(right)}"
        if expression.sign == "*":
            return f"{self.label(left)} and {self.label(right)}"
        return f"{self.label(left)} {self.limit(expression)}"

    def operand(self, expression: Expression) -> str:
        return f"({self.label(expression)})" if isinstance(expression, Operation) else self.label(expression)

    def limit(self, comparison: Operation) -> str:
        units = self.units(comparison.left) if isinstance(comparison.right, Number) else ""
        return f"{SIGNS[comparison.sign]} {self.label(comparison.right)} {units}".strip()

    def count(self, condition: Expression) -> str:
        if isinstance(condition, Kept):
            return f"{self.count(condition.series)} {_when(condition)}"
        rows = f"{self.row_name(condition.rows)}s"
        assert isinstance(condition, Operation)
        if isinstance(condition.left, Variable) and len(self.data.variables) == 1:
            return f"{rows} {self.limit(condition)}"
        return f"{rows} with {self.label(condition)}"


def _when(kept: Kept) -> str:
    if kept.kind == "hours":
        return f"from {kept.first:02}:00 to {kept.last:02}:00"
    return f"from {MONTHS[kept.first - 1]} to {MONTHS[kept.last - 1]}"


def _ordinal(number: float) -> str:
    text = f"{number:.6g}"
    ending = "th" if text[-2:] in ("11", "12", "13") else {"1": "st", "2": "nd", "3": "rd"}.get(text[-1], "th")
    return text + ending


def limits_of_steps(definitions: Iterable[str], data: Data) -> dict[str, float]:
    """For each variable, the first limit that single values are compared with, as 50 is in count(pm10 > 50)."""
    limits: dict[str, float] = {}
    waiting = [parse("", text, data) for text in definitions if text != FUNCTION]
    while waiting:
        expression = waiting.pop(0)
        if isinstance(expression, Operation) and expression.exceeding:
            index, limit = expression.exceeding
            limits.setdefault(data.variables[index], limit)
        waiting += expression.operands
    return limits

"""From a variable's cells and their companions to its results: flags applied, limits found, one unit."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.readers.cells.numbers import BELOW, CODE, NUMBER, Numbers, measurements, read_numbers
from bayes_stlcm.readers.cells.units import in_one_unit
from bayes_stlcm.readers.finding.companions import Companion
from bayes_stlcm.readers.finding.flags import read_flags, screen, stated_number
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table

_TRACE = r"(?<![\w.]){} *(?:for|voor|für|=|means|is|indicates|denotes) *(?:<|(?:a )?trace)"
_MISSING = r"(?:missing|no.?data|fill)(?:[ _]?(?:values?|data|code))*(?: is| are)?[\s:=,;]+{}"
_LIMIT = r"(?:detection limit|limit of detection|reporting limit|\bLOD\b|\bMDL\b)[^\d\n]*?(?:[^\W\d]\w*[\s:=,;)]+)*{}"


class Results(NamedTuple):
    """A variable's rows, its finite values there, and the side (−1 or 1) of those that are limits, else 0."""

    at: np.ndarray
    values: np.ndarray
    side: np.ndarray

    def take(self, keep: np.ndarray | slice) -> "Results":
        """Those picked by a mask, indices or a slice."""
        return Results(self.at[keep], self.values[keep], self.side[keep])


@dataclass(frozen=True, eq=False)
class Offer:
    """A possible variable: the ``numbers`` in the rows ``at`` of a ``column``."""

    column: str
    at: np.ndarray
    numbers: Numbers


@dataclass(eq=False)
class Screening:
    """Reads the variables of one table. ``alone`` tells whether each row holds one variable only."""

    table: Table
    beside: dict[str, Companion]
    alone: bool
    options: Options
    notes: Notes
    _verdicts: dict[str, np.ndarray] = field(default_factory=dict)

    def results(self, name: str, offer: Offer, wanted: str = "") -> tuple[Results, str]:
        """The results of a variable and their unit, which is the ``wanted`` one if there is any."""
        table, at, numbers = self.table, offer.at, offer.numbers
        if (code := numbers.values == stated_number(table.above, _MISSING)).any() and numbers.values[code][0] < 0:
            numbers = Numbers(np.where(code, np.nan, numbers.values), np.where(code, CODE, numbers.kind), numbers.cells)
        flags = [(table.cells[own].iloc[at], self._flags(own)[at]) for own in self._of("flag", offer)]
        numbers = screen(numbers, flags, stated_number(table.above, _TRACE, name), name, self.notes)
        unit = table.unit(offer.column)
        stated = next((table.cells[own].iloc[at] for own in self._of("unit", offer)), None)
        if (below := numbers.kind == BELOW).any():
            numbers, taken = self._with_limits(name, offer, numbers, below)
            for own in self._of("limit unit", offer)[:1]:
                units = table.cells[own].iloc[at].astype(object)
                stated = units.where(taken & units.notna().to_numpy(), unit if stated is None else stated.to_numpy())
        results = Results(at, *measurements(numbers, name, self.options, self.notes))
        kept = np.isfinite(results.values)
        results = results if kept.all() else results.take(np.flatnonzero(kept))
        if stated is None and not (wanted and unit and wanted != unit):
            return results, unit
        stated = pd.Series(unit, numbers.cells.index) if stated is None else stated
        values, found = in_one_unit(results.values, stated[kept], wanted, name, self.notes)
        return results._replace(values=values), found or unit

    def _of(self, kind: str, offer: Offer) -> list[str]:
        owners = (offer.column, None) if self.alone or kind == "flag" else (offer.column,)
        return [name for owner in owners for name, own in self.beside.items() if own == (kind, owner)]

    def _flags(self, column: str) -> np.ndarray:
        if column not in self._verdicts:
            self._verdicts[column] = read_flags(self.table.cells[column], self.table.above, self.options)
        return self._verdicts[column]

    def _with_limits(self, name: str, offer: Offer, numbers: Numbers, below: np.ndarray) -> tuple[Numbers, np.ndarray]:
        """Give each non-detect its limit, and mark those whose limit was not in their own cell."""
        limits = np.full(below.size, np.nan)
        for own in self._of("limit", offer):
            read = read_numbers(self.table, own, replace(self.options, missing=()), self.notes).take(offer.at)
            limits = np.where(
                np.isnan(limits) & np.isin(read.kind, (NUMBER, BELOW)) & (read.values > 0), read.values, limits
            )
        for about in (name, None) if self.alone else (name,):
            limits[np.isnan(limits)] = stated_number(self.table.above, _LIMIT, about)
        # Beside a flag, the cell may hold the limit, or a stand-in such as 0 or half of it.
        written = (offer.numbers.kind == BELOW) & np.isfinite(numbers.values)
        taken = below & ~written & np.isfinite(limits) & ~(numbers.values >= limits)
        if self._of("limit unit", offer):
            taken &= ~(numbers.values > 0)
        values = np.where(taken, limits, np.where(below & ~written & (numbers.values <= 0), np.nan, numbers.values))
        return Numbers(values, numbers.kind, numbers.cells), taken

"""From a variable's cells and their companions to its results: flags applied, limits found, one unit."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.readers.applying.screening import screen, verdicts_of
from bayes_stlcm.readers.cells.numbers import BELOW, EMPTY, NUMBER, Numbers, measurements, read_numbers, scaled
from bayes_stlcm.readers.cells.units import in_one_unit, is_unit, unit_of
from bayes_stlcm.readers.layout import Column, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table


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


def one_to_a_row(offers: Iterable[Offer]) -> bool:
    """Whether no row holds two of these variables, so that a unit or a limit of the row is that of its variable."""
    offers = list(offers)
    if len({offer.column for offer in offers}) < 2:
        return True
    # The first rows mostly settle it.
    return not any(np.any(sum(offer.numbers.kind[:end] != EMPTY for offer in offers) > 1) for end in (1000, None))


@dataclass(eq=False)
class Screening:
    """Reads the variables of one table by its ``layout``. ``alone`` tells whether each row holds one variable only."""

    table: Table
    layout: Layout
    alone: bool
    options: Options
    notes: Notes
    _verdicts: dict[str, np.ndarray] = field(default_factory=dict)

    def flags(self, offer: Offer) -> list[tuple[pd.Series, np.ndarray]]:
        """The cells and the verdicts of each column of flags on a variable."""
        headers = self._beside("flag", offer)
        for header in headers:
            if header not in self._verdicts:
                self._verdicts[header] = verdicts_of(self.table.cells[header], self.layout.flags.get(header, {}))
        return [(self.table.cells[header].iloc[offer.at], self._verdicts[header][offer.at]) for header in headers]

    def results(self, name: str, offer: Offer, column: Column, wanted: str = "") -> tuple[Results, str]:
        """The results of the variable that ``column`` describes, and their unit: the ``wanted`` one, if any."""
        table, at = self.table, offer.at
        numbers = screen(offer.numbers, self.flags(offer), _or_nan(column.trace), name, self.notes)
        unit = self._unit(name, offer, column)
        stated = next((table.cells[header].iloc[at] for header in self._beside("unit", offer)), None)
        if (below := numbers.kind == BELOW).any():
            numbers, taken = self._with_limits(offer, numbers, below, _or_nan(column.limit))
            for header in self._beside("limit unit", offer)[:1]:
                units = table.cells[header].iloc[at].astype(object)
                stated = units.where(taken & units.notna().to_numpy(), unit if stated is None else stated.to_numpy())
        values, side = measurements(numbers, name, column.missing, self.options, self.notes)
        results = Results(at, scaled(values, column.scale), -side if (column.scale or 1) < 0 else side)
        kept = np.isfinite(results.values)
        results = results if kept.all() else results.take(np.flatnonzero(kept))
        if stated is None and not (wanted and unit and wanted != unit):
            return results, unit
        stated = pd.Series(unit, numbers.cells.index) if stated is None else stated
        values, found = in_one_unit(results.values, stated[kept], wanted or column.unit or "", name, self.notes)
        return results._replace(values=values), found or unit

    def _unit(self, name: str, offer: Offer, column: Column) -> str:
        written = self.table.unit(offer.column)
        conflict = column.unit and is_unit(written) and unit_of(written) != unit_of(column.unit)
        if conflict and not column.scale and not self._beside("unit", offer):
            self.notes.alarm(
                f"{name} is in {column.unit} by the layout, but in {written} by the file. None was converted."
            )
        return column.unit or written

    def _beside(self, role: str, offer: Offer) -> list[str]:
        owners = (offer.column, None) if self.alone or role == "flag" else (offer.column,)
        return [name for owner in owners for name in self.layout.having(role) if self.layout.columns[name].of == owner]

    def _with_limits(
        self, offer: Offer, numbers: Numbers, below: np.ndarray, usual: float
    ) -> tuple[Numbers, np.ndarray]:
        """Give each non-detect its limit, and mark those whose limit was not in their own cell."""
        limits = np.full(below.size, np.nan)
        for header in self._beside("limit", offer):
            read = read_numbers(self.table, header, replace(self.options, missing=()), self.notes).take(offer.at)
            limits = np.where(
                np.isnan(limits) & np.isin(read.kind, (NUMBER, BELOW)) & (read.values > 0), read.values, limits
            )
        limits[np.isnan(limits)] = usual
        # Beside a flag, the cell may hold the limit, or a stand-in such as 0 or half of it.
        written = (offer.numbers.kind == BELOW) & np.isfinite(numbers.values)
        taken = below & ~written & np.isfinite(limits) & ~(numbers.values >= limits)
        if self._beside("limit unit", offer):
            taken &= ~(numbers.values > 0)
        values = np.where(taken, limits, np.where(below & ~written & (numbers.values <= 0), np.nan, numbers.values))
        return Numbers(values, numbers.kind, numbers.cells), taken


def _or_nan(number: float | None) -> float:
    return np.nan if number is None else number

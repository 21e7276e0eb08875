"""REMOVEMULT (De Iaco, Myers, Palma and Posa 2010, Computers & Geosciences, Appendix A)."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from bayes_stlcm.data.deseasonalize import seasonal_cycle
from bayes_stlcm.errors import InputError, require_memory
from bayes_stlcm.files import PathLike
from bayes_stlcm.gslib.datafiles import NamedFile, Summary
from bayes_stlcm.gslib.parameters import ParameterFile
from bayes_stlcm.readers.sources.geoeas import write_geoeas


@dataclass(frozen=True)
class Variable:
    """One variable's entries. ``step`` is the time unit; the lines locate errors found in the data."""

    column: int
    column_line: int
    trim: tuple[float, float]
    max_gap: int
    period: int
    min_valid: int
    step: float
    step_line: int
    limits: tuple[float, ...]


@dataclass(frozen=True)
class RemovemultFile:
    """The entries of a parameter file. ``columns`` are those of the code, x, y and t."""

    data: NamedFile
    columns: tuple[int, ...]
    columns_line: int
    output: NamedFile
    variables: tuple[Variable, ...]


def read_removemult(path: PathLike) -> RemovemultFile:
    """Read a parameter file, without opening the files that it names."""
    source = ParameterFile(path)
    data = NamedFile.read(source, "the data file")
    columns, line = tuple(source.integers("the columns of the station code, x, y and t", 4, 0)), source.line
    output = NamedFile.read(source, "the output file")
    count = source.integer("the number of variables", 1)
    return RemovemultFile(data, columns, line, output, tuple(_variable(source, a + 1) for a in range(count)))


def _variable(source: ParameterFile, number: int) -> Variable:
    column, column_line = source.integer(f"the column of variable {number}", 1), source.line
    trim = source.trimming_limits()
    max_gap = source.integer("the most consecutive missing values", 0, 1e7)
    period = source.integer("the period", 2, 1e7)
    min_valid = source.integer("the fewest data for deseasonalizing", 0, 1e7)
    step, step_line = source.numbers("the time unit", 1)[0], source.line
    if step <= 0:
        raise source.error(f"expected a positive time unit (the step between two times), found {step:g}.")
    count = source.integer("the number of time intervals", 1)
    limits = source.numbers("the limits of the time intervals", count + 1, commented=True)
    for first, end in pairwise(limits):
        if end <= first:
            raise source.error(
                f"expected {count + 1} ascending limits of the intervals, found {end:g} after {first:g}."
            )
    return Variable(column, column_line, trim, max_gap, period, min_valid, step, step_line, tuple(limits))


def run_removemult(path: PathLike) -> Summary:
    """Remove each station's cycle from each variable, as a REMOVEMULT parameter file asks.

    Parameters
    ----------
    path : path
        The parameter file; docs/gslib.md describes it.

    Returns
    -------
    Summary
        The output has the input's records: code, x, y and t, then for each variable its deseasonalized
        value and its cycle.
    """
    file = read_removemult(path)
    table, line = file.data.table(), file.columns_line
    output = file.output.output(file.data.folder, [table.path])
    x, y, t = (table.coordinate(number, line) for number in file.columns[1:])
    code = table.column(file.columns[0], line) if file.columns[0] else pd.Series(pd.factorize(x + 1j * y)[0] + 1)
    station = pd.factorize(code, use_na_sentinel=False)[0]
    columns = [code.rename(code.name or "station"), *(table.column(number, line) for number in file.columns[1:])]
    notes: list[str] = []
    done = valid = 0
    for variable in file.variables:
        name = str(table.column(variable.column, variable.column_line).name)
        values = table.variable(variable.column, variable.column_line, variable.trim, notes)
        with table.source.blame(variable.step_line):
            cycle = _cycles(variable, station, t, values)
        own, wanted = int(np.isfinite(values - cycle).sum()), int(np.isfinite(values).sum())
        if own == 0:
            raise table.source.error(
                f"no station has enough {name} for a cycle: that takes two periods of valid data within one interval, "
                f"in runs of at least {variable.min_valid}. The data's times run from {t.min():g} to {t.max():g}; "
                "check the trimming limits, the time unit and the intervals.",
                variable.column_line,
            )
        if own < wanted:
            notes.append(f"{wanted - own:,} values of {name} lie outside the intervals or in too short a series")
        done, valid = done + own, valid + wanted
        columns += [pd.Series(values - cycle, name=f"{name} deseasonalized"), pd.Series(cycle, name=f"{name} cycle")]
    write_geoeas(pd.concat(columns, axis=1), output, f"Deseasonalized: {table.frame.attrs['title']}")
    return Summary((output,), done, valid - done, tuple(notes), "values deseasonalized")


def _cycles(variable: Variable, station: np.ndarray, t: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The cycle at each record, NaN where its station and interval have none."""
    out = np.full(t.size, np.nan)
    for first, end in pairwise(variable.limits):
        rows = np.flatnonzero((t >= first) & (t < end))
        known = np.isfinite(values[rows])
        if not known.any():
            continue
        steps = (t[rows] - t[rows][known].min()) / variable.step
        on_time = np.abs(steps - np.round(steps)) < 0.05  # a file may round hours written as parts of a day
        if (off := rows[known & ~on_time]).size:
            raise InputError(
                f"expected times a whole number of units ({variable.step:g}) apart, but record {off[0] + 1:,} "
                f"has the time {t[off[0]]:.10g}. Give the step between two times as the time unit."
            )
        shape = station.max() + 1.0, np.round(steps[known].max()) + 1
        require_memory(16 * shape[0] * max(shape[1], variable.period), "Laying out the series", "Check the time unit.")
        column = np.round(steps).astype(np.int64)
        cells = station[rows][known], column[known]
        if (again := rows[known][pd.MultiIndex.from_arrays(cells).duplicated()]).size:
            raise InputError(
                f"record {again[0] + 1:,} repeats a station and a time ({t[again[0]]:.10g}). "
                "Remove it, or check the time unit and the column of the station code."
            )
        series = np.full((int(shape[0]), int(shape[1])), np.nan)
        series[cells] = values[rows][known]
        cycles = seasonal_cycle(series, variable.period, variable.max_gap, variable.min_valid)
        out[rows] = np.where(on_time, cycles[station[rows], column % variable.period], np.nan)
    return out

"""The files that a parameter file names, and the summary of a run."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_stlcm.errors import InputError
from bayes_stlcm.files import check_writable
from bayes_stlcm.gslib.parameters import ParameterFile
from bayes_stlcm.readers.sources.geoeas import MISSING, read_geoeas


@dataclass(frozen=True)
class Summary:
    """What a run did. Its ``str`` is what the command line prints.

    Attributes
    ----------
    files : tuple of Path
        The files written, the main output first.
    estimated, missing : int
        Nodes, or for REMOVEMULT valid values, with and without a result.
    notes : tuple of str
        What was trimmed, merged or assumed.
    """

    files: tuple[Path, ...]
    estimated: int
    missing: int
    notes: tuple[str, ...] = ()
    counted: str = "nodes estimated"

    def __str__(self) -> str:
        counts = f"{self.estimated:,} {self.counted}, {self.missing:,} missing (written as {MISSING:g})"
        return "\n".join([*(f"wrote {file}" for file in self.files), counts, *(f"note: {n}" for n in self.notes)])


@dataclass(frozen=True)
class NamedFile:
    """A file name, with the place in the parameter file that gives it."""

    name: Path
    source: ParameterFile
    line: int

    @classmethod
    def read(cls, source: ParameterFile, what: str) -> "NamedFile":
        """The next entry of ``source``."""
        return cls(source.name(what), source, source.line)

    @property
    def folder(self) -> Path:
        """Where an input is found: the parameter file's folder, else the working folder."""
        for folder in (self.source.path.parent, Path()):
            if os.path.isfile(folder / self.name):
                return folder
        raise self.source.error(
            f"cannot find {self.name} beside the parameter file or in the working folder. "
            "Check the name; put it in quotes if it is unusual.",
            self.line,
        )

    def table(self) -> "Table":
        """The contents of an input."""
        path = self.folder / self.name
        frame = read_geoeas(path)
        if frame.empty:
            raise InputError(f"{path} has no records. Put the values after the column names.")
        return Table(frame, path, self.source)

    def output(self, folder: Path, others: Sequence[Path]) -> Path:
        """The path of an output in ``folder``; refused if it is unwritable or one of the run's other files."""
        path = folder / self.name
        with self.source.blame(self.line):
            if any(os.path.realpath(path) == os.path.realpath(other) for other in (*others, self.source.path)):
                raise InputError(f"the output {path} would overwrite another file of this run. Give it another name.")
            check_writable(path)
        return path


@dataclass(frozen=True, eq=False)
class Table:
    """A data file. Columns count from 1; ``line`` is where the parameter file asks for one."""

    frame: pd.DataFrame
    path: Path
    source: ParameterFile

    def column(self, number: int, line: int) -> pd.Series:
        """A column of numbers or of text."""
        if not 1 <= number <= self.frame.shape[1]:
            raise self.source.error(
                f"expected a column from 1 to {self.frame.shape[1]} of {self.path}, found {number}.", line
            )
        return self.frame.iloc[:, number - 1]

    def numbers(self, number: int, line: int) -> np.ndarray:
        """A column of numbers."""
        column = self.column(number, line)
        if column.dtype.kind != "f":
            raise self.source.error(f"expected numbers in column {number} of {self.path}, found text.", line)
        return column.to_numpy()

    def coordinate(self, number: int, line: int) -> np.ndarray:
        """A column that has a number in every record."""
        values = self.numbers(number, line)
        if not np.isfinite(values).all():
            record = np.isfinite(values).argmin()
            raise InputError(f"{self.path}: record {record + 1:,} has no {self.frame.columns[number - 1]}. Give one.")
        return values

    def variable(self, number: int, line: int, trim: tuple[float, float], notes: list[str]) -> np.ndarray:
        """A column with NaN for −999 and outside the trimming limits, whose toll is added to ``notes``."""
        values = self.numbers(number, line)
        present = np.isfinite(values) & (values != MISSING)
        kept = present & (values >= trim[0]) & (values < trim[1])
        if kept.sum() < present.sum():
            notes.append(
                f"{present.sum() - kept.sum():,} of {present.sum():,} values of {self.frame.columns[number - 1]} lie "
                f"outside the trimming limits {trim[0]:g} and {trim[1]:g}, and were not used"
            )
        return np.where(kept, values, np.nan)

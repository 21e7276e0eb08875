"""Choosing rows by their cells, as a layout's ``keep`` and ``drop`` and the option ``--where`` ask."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing, matching
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.layout import Column, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, counted, distinct_text


def with_where(layout: Layout, columns: Sequence[str], options: Options) -> Layout:
    """``layout`` with those conditions of ``--where`` that are on one of ``columns``. They replace its own there."""
    asked: dict[str, Column] = {}
    for name, dropped, cell in map(_condition, options.where):
        if header := matching(name, columns):
            so_far = asked.get(header, Column())
            asked[header] = (
                replace(so_far, drop=(*so_far.drop, cell)) if dropped else replace(so_far, keep=(*so_far.keep, cell))
            )
    for header, column in asked.items():
        layout = layout.with_column(header, keep=column.keep, drop=column.drop)
    return layout


def _condition(text: str) -> tuple[str, bool, str]:
    match = re.fullmatch(r"(.+?)\s*(!?)=\s*(.*)", text, re.DOTALL)
    if match is None:
        raise InputError(f"--where is {text[:60]!r}. Give a column and a cell, as in depth=2 or station!=Test.")
    return match[1], bool(match[2]), match[3]


def conditioned(options: Options) -> list[str]:
    """The columns that ``--where`` names, as it spells them."""
    return [name for name, _, _ in map(_condition, options.where)]


def chosen_rows(table: Table, columns: Sequence[str], layout: Layout, options: Options, notes: Notes) -> np.ndarray:
    """Mark the rows that the conditions on ``columns`` leave to be read."""
    chosen = np.ones(len(table.cells), dtype=bool)
    for name, column in with_where(layout, columns, options).columns.items():
        if name not in columns or not (column.keep or column.drop):
            continue
        wanted = ~_among(table.cells[name], column.drop)
        if column.keep:
            wanted &= _among(table.cells[name], column.keep)
        if not (chosen & wanted).any():
            raise InputError(
                f"No row is left by the choice of {name}, which holds {listing(distinct_text(table.cells[name])[1])}. "
                "Correct --where, or keep and drop in the layout."
            )
        if lost := np.count_nonzero(chosen & ~wanted):
            notes.add(f"Left out {counted(lost, 'row')} by their {name}, as asked.")
        chosen &= wanted
    return chosen


def _among(column: pd.Series, cells: Sequence[str]) -> np.ndarray:
    codes, texts = distinct_text(column)
    wanted = set(map(_plain, cells))
    return np.array([_plain(text) in wanted for text in texts])[codes]


def _plain(text: str) -> str:
    """A cell without case, and a number in one spelling: 2, 2.0 and 2,00 are the same."""
    if re.fullmatch(r"[-+]?\d{1,7}(?:[.,]\d+)?", text):
        return f"{float(text.replace(',', '.')):.7g}"
    return " ".join(text.casefold().split()).removesuffix(" 00:00:00")

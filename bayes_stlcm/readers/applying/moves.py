"""Stations whose files list a position for each span of dates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_stlcm.readers.applying.times import Times
from bayes_stlcm.readers.cells.dates import read_dates
from bayes_stlcm.readers.layout import Column, Layout
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table


def with_moves(table: Table, times: Times, layout: Layout, options: Options, notes: Notes) -> Table:
    """``table`` with the facts of each row's place taken from the last position that had begun by its time."""
    if table.facts is None or "positions" not in table.facts or not times.dated:
        return table
    part = np.searchsorted(table.facts.index, table.cells.index, side="right") - 1
    style = Options(date_order=options.date_order or layout.columns.get(layout.one("date") or "", Column()).order)
    moved: dict[str, np.ndarray] = {}
    for i, positions in table.facts["positions"].reset_index(drop=True).dropna().items():
        listed = pd.DataFrame(positions)
        dates = listed.filter(like="date").astype(object)
        # The start and the end may come in either order, and a position that still holds may lack its end.
        starts = np.fmin.reduce([read_dates(cells, style, notes)[0] for _, cells in dates.items()])
        order, rows = np.argsort(starts), np.flatnonzero(part == i)
        current = order[np.maximum(np.searchsorted(starts[order], times.wall[rows], side="right") - 1, 0)]
        for fact in listed.columns.intersection(layout.facts):
            if fact not in moved:
                moved[fact] = table.cells[fact].to_numpy(dtype=object, copy=True)
            moved[fact][rows] = listed[fact].to_numpy()[current]
    return replace(table, cells=table.cells.assign(**{fact: pd.Categorical(cells) for fact, cells in moved.items()}))

"""Finding the columns by which a table's rows are matched to a table of stations."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from bayes_stlcm.data.names import key, split_unit
from bayes_stlcm.readers.applying.registry import Link, doubled, joined_cells, link_by, match_names, station_key
from bayes_stlcm.readers.cells.names import having_role, role_of
from bayes_stlcm.readers.finding.place_columns import find_axes
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Table, determines, distinct_text


class Match(NamedTuple):
    """The table's ``columns``, joined by ``between``, are found in the ``key`` columns of the stations."""

    columns: tuple[str, ...]
    key: tuple[str, ...]
    link: Link
    between: str = "-"


def link(names: pd.Series, stations: Table, *, files: bool = False) -> Link:
    """Find ``names`` in the column of ``stations`` that holds the most of them."""
    texts = [text for text in distinct_text(names)[1] if text]
    likely = sorted(having_role(stations.columns, "station"), key=lambda c: key(c) != key(str(names.name)))
    others = [c for c in stations.columns if c not in likely and not role_of(c, "x", "y", "lon", "lat", "attribute")]
    best = Link(names, stations.cells.iloc[:, 0], {})
    for loose in (False, True):
        for column in likely + others if not loose else likely or others[:1]:
            if len(best.listed) < len(texts):
                listed = match_names(texts, distinct_text(stations.cells[column])[1], loose=loose, files=files)
                best = Link(names, stations.cells[column], listed) if len(listed) > len(best.listed) else best
    return best


def match_of(table: Table, columns: Sequence[str], stations: Table, between: str = "-") -> Match:
    """Match ``columns``, as one name, to the one column of ``stations`` that suits them best."""
    found = link(joined_cells(table, columns, between), stations)
    return Match(tuple(columns), (str(found.keys.name),), found, between)


def best_match(table: Table, station: str, stations: Table, options: Options) -> Match:
    """Match the rows by the column ``station``; failing that by another, or by several together."""
    shared = [(a, b) for a in table.columns for b in stations.columns if key(a) == key(b) and a != station]
    regions = _regions(table)
    axes = find_axes(stations, options)

    def is_clear(match: Match) -> bool:
        return bool(match.link.listed) and not doubled(match.link, stations, (axes.x, axes.y) if axes else ()).any()

    plains = []
    for column in dict.fromkeys([station, *(() if options.station else having_role(table.columns, "station"))]):
        plains.append(plain := match_of(table, [column], stations))
        if is_clear(plain) and (not regions or determines(plain.link.names, *map(table.cells.get, regions))):
            return plain
        trials = [match_of(table, [*regions, column], stations, between) for between in ("-", "") if regions]
        scopes = [[pair for pair in shared if pair[0] in regions], *([pair] for pair in shared), shared]
        for scope in filter(None, scopes if plain.link.listed else []):
            columns = (*(ours for ours, _ in scope), column)
            keys = (*(theirs for _, theirs in scope), *plain.key)
            trials.append(Match(columns, keys, link_by(joined_cells(table, columns), stations, keys)))
        if clear := list(filter(is_clear, trials)):
            return max(clear, key=lambda match: len(match.link.listed) / len(distinct_text(match.link.names)[1]))
    return next((plain for plain in plains if plain.link.listed), plains[0])


def station_columns(table: Table, station: str) -> tuple[str, ...]:
    """The column ``station``, led by those of the region where regions use the same numbers."""
    regions, cells = _regions(table), table.cells[station]
    if not regions or not all(map(str.isdigit, distinct_text(cells)[1])):
        return (station,)
    return (station,) if determines(cells, *map(table.cells.get, regions)) else (*regions, station)


def _regions(table: Table) -> list[str]:
    """The columns within which stations may be numbered, such as state and county; their codes rather than names."""
    found = [name for name in table.columns if role_of(name, "region")]
    return [name for name in found if all(map(str.isdigit, distinct_text(table.cells[name])[1]))] or found


def split_names(names: Sequence[str], keys: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Split names such as "North NO2" into the longest of ``keys`` that they start or end with, and the rest."""
    known, found = {station_key(own): own for own in keys if own}, {}
    for name in names:
        bare = split_unit(name)[0]
        cuts = [(bare[: gap.start()], bare[gap.end() :]) for gap in re.finditer(r"[\s_:|./-]+", bare)]
        fits = [(own, rest) for cut in cuts for own, rest in (cut, cut[::-1]) if station_key(own) in known and rest]
        if fits:
            own, rest = max(fits, key=lambda fit: len(fit[0]))
            found[name] = known[station_key(own)], rest
    return found

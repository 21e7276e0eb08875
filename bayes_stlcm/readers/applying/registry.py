"""Joining a table of stations or sensors to the rows that name them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.dates import MONTHS
from bayes_stlcm.readers.cells.names import fold, having_role, role_of
from bayes_stlcm.readers.cells.numbers import GARBLED, NUMBER, read_numbers
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, coded, determines, distinct_text, firsts, groups, rows

_PERIOD = re.compile(r"(?i)hist\w*|recent|akt|now|old|new|latest|archive|raw|final|copy|(?:part|q|h|v)\d*")


class Link(NamedTuple):
    """How rows find their station: the ``names`` of both tables' rows, and the ``listed`` key of each name found."""

    names: pd.Series
    keys: pd.Series
    listed: dict[str, str]


@lru_cache(maxsize=16384)
def station_key(name: str) -> str:
    """A station's name without case, the leading zeros that a spreadsheet drops, or the ".0" that it adds."""
    return re.sub(r"^0*(\d+)(?:\.0)?$", r"\1", name.casefold())


@lru_cache(maxsize=16384)
def _tokens(name: str) -> tuple[str, ...]:
    return tuple(map(station_key, re.findall(r"\d+|[^\W\d_]+", fold(name))))


def match_names(names: list[str], keys: list[str], *, loose: bool, files: bool) -> dict[str, str]:
    """The key of each name that has one. If ``loose`` either may have a prefix, and ``files`` a suffix as well."""
    exact = {station_key(own): own for own in keys if own}
    best = {name: exact[station_key(name)] for name in names if station_key(name) in exact}
    if not loose or len(best) == len(names):
        return best
    mine, theirs = ({text: _tokens(text) for text in texts if text} for texts in (names, keys))
    # The same number of words and numbers is cut from every name, so that a year in one is never taken for a key.
    longest = min(max(map(len, mine.values()), default=0), 18)
    cuts = [(i, j, 0) for i in range(longest) for j in range(longest - i if files else 1)]
    cuts += [(0, 0, k) for k in range(1, 4)]
    trials, indexes = [], {}
    for front, back, other in cuts:
        if other not in indexes:
            count = Counter(tokens[other:] for tokens in theirs.values())
            indexes[other] = {t[other:]: own for own, t in theirs.items() if t[other:] and count[t[other:]] == 1}
        cut = {name: tokens[front : max(len(tokens) - back, 0)] for name, tokens in mine.items()}
        found = {name: indexes[other][tokens] for name, tokens in cut.items() if tokens in indexes[other]}
        if 2 * len(found) > len(names) and (files or len(set(found.values())) == len(found)):
            trials.append(found)
    most = max((len(set(found.values())) for found in trials), default=0)
    trials = [found for found in trials if len(set(found.values())) == most]
    return trials[0] if most > len(best) and all(found == trials[0] for found in trials) else best


def link_by(names: pd.Series, stations: Table, key_columns: Sequence[str], *, files: bool = False) -> Link:
    """Look ``names`` up in the given columns of ``stations``."""
    keys = joined_cells(stations, key_columns)
    texts = [text for text in distinct_text(names)[1] if text]
    return Link(names, keys, match_names(texts, distinct_text(keys)[1], loose=True, files=files))


def with_file_variables(table: Table, listed: dict[str, str]) -> Table:
    """``table`` with a fact "variable" for files whose names, apart from their ``listed`` stations, differ."""
    rest = _rest_of_names(listed) if listed else {}
    if table.facts is None or len(set(rest.values())) < 2 or not all(rest.values()):
        return table
    stated = table.facts.get("variable", pd.Series(None, table.facts.index, dtype=object))
    return replace(
        table, facts=table.facts.assign(variable=stated.where(stated.notna(), table.facts["file"].map(rest)))
    )


def _rest_of_names(listed: dict[str, str]) -> dict[str, str]:
    """The words by which files' names differ, other than their ``listed`` stations, numbers and periods."""
    rest = {
        name: [word for word in re.findall(r"[^\W\d_][^\W_]*", name) if not set(_tokens(word)) <= set(_tokens(own))]
        for name, own in listed.items()
    }
    common = set.intersection(*map(set, rest.values()))
    return {
        name: " ".join(w for w in words if w not in common and fold(w) not in MONTHS and not _PERIOD.fullmatch(w))
        for name, words in rest.items()
    }


def joined_cells(table: Table, columns: Sequence[str], between: str = "-") -> pd.Series:
    """The cells of several columns as one name."""
    if len(columns) == 1:
        return table.cells[columns[0]]
    parts = [distinct_text(table.cells[name]) for name in columns]
    row = groups(*(codes for codes, _ in parts))
    names = [between.join(texts[codes[i]] for codes, texts in parts) for i in firsts(row)]
    return pd.Series(coded(row, names), table.cells.index, name=" + ".join(columns))


def doubled(found: Link, stations: Table, axes: Sequence[str]) -> np.ndarray:
    """Mark the rows of ``stations`` whose key is in use and has more than one place in the columns ``axes``."""
    codes, texts = distinct_text(found.keys)
    keys = pd.Index([station_key(text) for text in texts])[codes]
    place = groups(keys.to_numpy(), *(stations.cells[name] for name in axes))
    first = ~pd.Series(place).duplicated().to_numpy() & keys.isin(list(map(station_key, found.listed.values())))
    return first & keys.isin(keys[first][keys[first].duplicated()])


def join_stations(
    table: Table, found: Link, stations: Table, axes: Sequence[str], options: Options, notes: Notes
) -> tuple[Table, pd.Series]:
    """Add the columns of ``stations`` that the table lacks, and name each row's station. Unlisted rows stay empty.

    ``axes`` are the coordinate columns, in either table.
    """
    axes = list(axes) if set(axes) <= set(stations.columns) else []
    codes, texts = distinct_text(found.names)
    if not found.listed:
        raise InputError(
            f"None of the stations ({listing(sorted(texts))}) is in the table of stations. Use the same names in "
            "both, name their column with --station, or give each row its coordinates."
        )
    if (twice := doubled(found, stations, axes)).any():
        raise InputError(
            f"The table of stations gives {listing(sorted(distinct_text(found.keys[twice])[1]))} more than one place "
            f"({rows(stations.cells.index[twice])}). Keep one row for each station."
        )
    names = found.names
    if changed := [(name, own) for name, own in found.listed.items() if station_key(name) != station_key(own)]:
        notes.add("Names were matched to the table of stations as {!r} is to {!r}.".format(*changed[0]))
        names = pd.Series(coded(codes, [found.listed.get(text, text) for text in texts]), names.index)
    own, own_texts = distinct_text(found.keys)
    keys = np.array([station_key(text) for text in own_texts], dtype=object)[own]
    first = dict(zip(keys[::-1], range(keys.size - 1, -1, -1), strict=True))
    position = np.array([first[station_key(found.listed[text])] if text in found.listed else -1 for text in texts])
    used, row = np.isin(keys, keys[position[position >= 0]]), position[codes]
    lacking = set(map(key, table.columns))
    added = {}
    for name, column in stations.cells.items():
        name = str(name)
        # A station that is listed once for each variable says nothing of a row's variable.
        unclear = role_of(name, "quantity", "unit", "limit", "aspect") and not determines(keys[used], column[used])
        if name == found.keys.name or unclear or (key(name) in lacking and not role_of(name, "quantity")):
            continue
        # The two tables may differ in their decimal mark, so each number is read by its own table's.
        degrees = name in axes and not role_of(name, "x", "y")
        numbers = read_numbers(stations, name, options, notes, small=degrees or bool(role_of(name, "lon", "lat")))
        header = name if name not in table.cells else f"{name} name"
        if numbers.is_numeric and not (numbers.kind == GARBLED).any() and not role_of(name, "quantity"):
            added[header] = np.append(np.where(numbers.kind == NUMBER, numbers.values, np.nan), np.nan)[row]
        else:
            added[header] = coded(row, column.astype(object).where(column.notna(), None).tolist())
    if axes and having_role(added, "quantity"):  # the rows name sensors, and each stands at a station
        place = groups(*(stations.cells[name][used] for name in axes))
        shared = not determines(place, keys[used])
        for name in having_role(added, "station")[::-1]:
            column = stations.cells[name][used]
            if shared and determines(place, column) and determines(column, place):
                names = pd.Series(np.where(row < 0, names, added[name]), names.index)
    cells = table.cells.assign(**added)
    return replace(table, cells=cells, crs=table.crs or stations.crs, units=stations.units | table.units), names

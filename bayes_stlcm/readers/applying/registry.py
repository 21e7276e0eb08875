"""Joining a table of stations or sensors to the rows that name them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing, split_unit
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.places import find_axes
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


def station_key(name: str) -> str:
    """A station's name without case, the leading zeros that a spreadsheet drops, or the ".0" that it adds."""
    return re.sub(r"^0*(\d+)(?:\.0)?$", r"\1", name.casefold())


def _tokens(name: str) -> tuple[str, ...]:
    return tuple(map(station_key, re.findall(r"\d+|[^\W\d_]+", fold(name))))


def _match(names: list[str], keys: list[str], *, loose: bool, files: bool) -> dict[str, str]:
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


def rest_of_names(listed: dict[str, str]) -> dict[str, str]:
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


def _regions(table: Table) -> list[str]:
    """The columns within which stations may be numbered, such as state and county; their codes rather than names."""
    found = [name for name in table.columns if role_of(name, "region")]
    return [name for name in found if all(map(str.isdigit, distinct_text(table.cells[name])[1]))] or found


def _joined(table: Table, columns: Sequence[str], between: str = "-") -> pd.Series:
    """The cells of several columns as one name."""
    if len(columns) == 1:
        return table.cells[columns[0]]
    parts = [distinct_text(table.cells[name]) for name in columns]
    row = groups(*(codes for codes, _ in parts))
    names = [between.join(texts[codes[i]] for codes, texts in parts) for i in firsts(row)]
    return pd.Series(coded(row, names), table.cells.index, name=" + ".join(columns))


def station_names(table: Table, station: str) -> pd.Series:
    """The names in the column ``station``, led by their region where regions use the same numbers."""
    regions, own = _regions(table), table.cells[station]
    if regions and all(map(str.isdigit, distinct_text(own)[1])) and not determines(own, *map(table.cells.get, regions)):
        return _joined(table, [*regions, station])
    return own


def link(names: pd.Series, stations: Table, *, files: bool = False) -> Link:
    """Find ``names`` in the column of ``stations`` that holds the most of them."""
    texts = [text for text in distinct_text(names)[1] if text]
    likely = sorted(having_role(stations.columns, "station"), key=lambda c: key(c) != key(str(names.name)))
    others = [c for c in stations.columns if c not in likely and not role_of(c, "x", "y", "lon", "lat", "attribute")]
    best = Link(names, stations.cells.iloc[:, 0], {})
    for loose in (False, True):
        for column in likely + others if not loose else likely or others[:1]:
            if len(best.listed) < len(texts):
                listed = _match(texts, distinct_text(stations.cells[column])[1], loose=loose, files=files)
                best = Link(names, stations.cells[column], listed) if len(listed) > len(best.listed) else best
    return best


def _doubled(found: Link, stations: Table, options: Options) -> np.ndarray:
    """Mark the rows of ``stations`` whose key is in use and has more than one place."""
    axes, (codes, texts) = find_axes(stations, options), distinct_text(found.keys)
    keys = pd.Index([station_key(text) for text in texts])[codes]
    place = groups(keys.to_numpy(), *(stations.cells[name] for name in ((axes.x, axes.y) if axes else ())))
    first = ~pd.Series(place).duplicated().to_numpy() & keys.isin(list(map(station_key, found.listed.values())))
    return first & keys.isin(keys[first][keys[first].duplicated()])


def best_link(table: Table, station: str, stations: Table, options: Options) -> Link:
    """Link the rows by the column ``station``; failing that by another, or by several together."""
    shared = [(a, b) for a in table.columns for b in stations.columns if key(a) == key(b) and a != station]
    regions, fallback = _regions(table), None
    for column in dict.fromkeys([station, *(() if options.station else having_role(table.columns, "station"))]):
        plain = link(table.cells[column], stations)
        scopes = [[pair for pair in shared if pair[0] in regions], *([pair] for pair in shared), shared]
        clear = not regions or determines(plain.names, *map(table.cells.get, regions))
        if plain.listed and clear and not _doubled(plain, stations, options).any():
            return plain
        trials = [link(_joined(table, [*regions, column], between), stations) for between in ("-", "") if regions]
        for scope in filter(None, scopes if plain.listed else []):
            names = _joined(table, [*(own for own, _ in scope), column])
            keys = _joined(stations, [*(own for _, own in scope), str(plain.keys.name)])
            trials.append(
                Link(names, keys, _match(distinct_text(names)[1], distinct_text(keys)[1], loose=True, files=False))
            )
        trials = [found for found in trials if found.listed and not _doubled(found, stations, options).any()]
        if trials:
            return max(trials, key=lambda found: len(found.listed) / len(distinct_text(found.names)[1]))
        fallback = fallback if fallback and fallback.listed else plain
    return fallback or link(table.cells[station], stations)


def join_stations(
    table: Table, found: Link, stations: Table, options: Options, notes: Notes
) -> tuple[Table, pd.Series]:
    """Add the columns of ``stations`` that the table lacks, and name each row's station. Unlisted rows stay empty."""
    codes, texts = distinct_text(found.names)
    if not found.listed:
        raise InputError(
            f"None of the stations ({listing(sorted(texts))}) is in the table of stations. Use the same names in "
            "both, name their column with --station, or give each row its coordinates."
        )
    if (twice := _doubled(found, stations, options)).any():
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
    axes, lacking, added = find_axes(stations, options), set(map(key, table.columns)), {}
    for name, column in stations.cells.items():
        name = str(name)
        # A station that is listed once for each variable says nothing of a row's variable.
        unclear = role_of(name, "quantity", "unit", "limit", "aspect") and not determines(keys[used], column[used])
        if name == found.keys.name or unclear or (key(name) in lacking and not role_of(name, "quantity")):
            continue
        # The two tables may differ in their decimal mark, so each number is read by its own table's.
        degrees = bool(axes and axes.geographic and name in (axes.x, axes.y))
        numbers = read_numbers(stations, name, options, notes, small=degrees)
        header = name if name not in table.cells else f"{name} name"
        if numbers.is_numeric and not (numbers.kind == GARBLED).any() and not role_of(name, "quantity"):
            added[header] = np.append(np.where(numbers.kind == NUMBER, numbers.values, np.nan), np.nan)[row]
        else:
            added[header] = coded(row, column.astype(object).where(column.notna(), None).tolist())
    if axes and having_role(added, "quantity"):  # the rows name sensors, and each stands at a station
        place = groups(stations.cells[axes.x][used], stations.cells[axes.y][used])
        shared = not determines(place, keys[used])
        for name in having_role(added, "station")[::-1]:
            column = stations.cells[name][used]
            if shared and determines(place, column) and determines(column, place):
                names = pd.Series(np.where(row < 0, names, added[name]), names.index)
    cells = table.cells.assign(**added)
    return replace(table, cells=cells, crs=table.crs or stations.crs, units=stations.units | table.units), names

"""Looking for a column that tells apart the rows that seem to be repeats, such as a depth, a year or a pollutant."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.applying.locating import Located
from bayes_stlcm.readers.cells.dates import has_clock, looks_like_dates
from bayes_stlcm.readers.cells.names import OF_REPEATS, role_of
from bayes_stlcm.readers.layout import Column
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import FILE_ROWS, Notes, determines, distinct_text, firsts, groups

SAMPLE = 50_000
RECURRENCES = 3  # of a depth at its station, on average; measurements seldom come again so often
_DEPTH = re.compile("^(?!.*(?:snow|unit|aerosol|optical)).*(?:depth|tiefe|profond|profund|diepte)")


class Difference(NamedTuple):
    """In ``what`` the rows differ, and the ``cure``. A class, unlike a time or a file, is never that of a repeat."""

    what: str
    cure: str
    is_class: bool = False
    is_depth: bool = False


def telling_apart(located: Located, at: np.ndarray, group: np.ndarray) -> Difference | None:
    """What best tells apart the rows ``at`` (m,) within each ``group`` (m,); None if they are true repeats."""
    at, group = at[:SAMPLE], groups(group[:SAMPLE])
    count, largest = group.max() + 1, np.bincount(group).max()
    roles = located.roles
    found: list[tuple[int, Difference]] = []
    for name in roles.having("variable", "covariate", "ignore") + [n for n in located.free if n not in roles.columns]:
        codes, texts = distinct_text(located.table.cells[name].iloc[at])
        parts = groups(group, codes).max() + 1
        is_depth = bool(_DEPTH.match(key(name)))
        if parts < (count + 1 if is_depth else 1.5 * count) or OF_REPEATS.search(key(name)):
            continue
        # The same few cells recur in every group of a class. Those of a measurement or of an identifier do not.
        recurs = bool(len(texts) <= 2 * largest + 2 and count >= 5)
        if name in roles.having("variable"):
            complete = bool(parts >= 0.95 * min(at.size, count * len(texts)))
            recurs &= complete and len(roles.having("variable")) > 1 and all(t.lstrip("-").isdigit() for t in texts)
        is_class = is_depth or recurs or (name not in roles.having("variable") and _has_few_words(located, name))
        if cure := _time_cure(located, name, texts, recurs):
            found.append((parts, Difference(name, cure)))
        elif is_class:
            cure = _class_cure(located, name, texts) + _depth_cure(located, name)
            found.append((parts, Difference(name, cure, True, is_depth)))
    if found:
        return max(found, key=lambda pair: (pair[1].is_depth, pair[0]))[1]
    files = located.places.row[at] // FILE_ROWS
    if (
        len(located.table.stated("file")) > 1
        and groups(group, files).max() + 1 >= 1.5 * count > len(located.places.row) / 8
    ):
        cure = 'Read one file at a time, or let their names be the variables: in a layout, add the fact "file" and give'
        return Difference("their files", f'{cure} it the role "variable name", and the values the role "value".')
    return None


def depth_among_rows(located: Located, at: np.ndarray, group: np.ndarray, *, by_name: bool = False) -> str:
    """A sentence on a column that may be a depth, and tells apart the rows ``at`` (m,) of a ``group`` (m,); or "".

    Unless it must show that ``by_name``, it may be any that tells all apart with numbers that recur at their stations.
    """
    at, group = at[:SAMPLE], groups(group[:SAMPLE])
    for name in sorted(located.free, key=lambda name: not _DEPTH.match(key(name))):
        is_depth = _DEPTH.match(key(name))
        if (by_name and not is_depth) or OF_REPEATS.search(key(name)) or name in located.roles.having("value"):
            continue
        codes = distinct_text(located.table.cells[name].iloc[at])[0]
        parts = groups(group, codes).max() + 1
        recurs = RECURRENCES * (groups(located.places.spot[at], codes).max() + 1) <= np.unique(at).size
        tells_apart = parts > group.max() + 1 if is_depth else parts == at.size and recurs
        if tells_apart and (cure := _depth_cure(located, name)):
            return cure
    return ""


def _depth_cure(located: Located, name: str) -> str:
    """A sentence to follow another, if the column holds numbers and the rows have no depth yet; else ""."""
    if located.places.axes.depth or not located.numbers(name, Options(), Notes(lenient=True)).is_numeric:
        return ""
    option = f"--depth {_quoted(name)} (depth={name!r})"
    if _DEPTH.match(key(name)):
        return f" To keep the depths apart, as a third coordinate, give {option}."
    return f" If {name} is a depth, {option} keeps the rows apart by it."


def _has_few_words(located: Located, name: str) -> bool:
    texts = distinct_text(located.table.cells[name])[1]
    return len(texts) <= 6 and all(re.search(r"[^\W\d]", text) for text in texts) and "remark" not in key(name)


def _time_cure(located: Located, name: str, texts: list[str], recurs: bool) -> str | None:
    cells, date = pd.Series(texts, dtype=object), located.layout.one("date")
    if looks_like_dates(cells, digits=recurs):
        return f"If that is the time, give --time {_quoted(name)}."
    if date and all(re.fullmatch(r"\d\d?:\d\d(?::\d\d)?|", text) for text in texts):
        return None if has_clock(located.table.cells[date]) else f"Give --time {_quoted(f'{date},{name}')}."
    counts_hours = len(texts) in (8, 24) and all(text.isdecimal() and int(text) <= 24 for text in texts)
    if date and recurs and counts_hours:
        return f"If that is the hour, give --time {_quoted(f'{date},{name}')}."
    is_year = all(re.fullmatch(r"(?:18|19|20)\d\d", text) for text in texts)
    if recurs and (is_year or role_of(name, "year", "month", "day", "hour", "minute")):
        return "Give each part of the time its role in a layout, such as year, month, day, yearday or hour."
    return None


def _class_cure(located: Located, name: str, texts: list[str]) -> str:
    cure = f"--where {_quoted(f'{name}={texts[0][:40]}')} reads one of {listing(texts, 3)}"
    roles = located.roles
    if roles.having("variable name"):
        return f'{cure}; the role "aspect" in a layout makes a variable of each.'
    filled = [other for other in roles.having("variable") if other != name and located.table.cells[other].notna().any()]
    if len(filled) == 1:
        return f"{cure}; --variable-column {_quoted(name)} makes a variable of each."
    return f"{cure}."


def _quoted(argument: str) -> str:
    return argument if re.fullmatch(r"[\w.,=-]+", argument) else f"'{argument}'"


def check_one_quantity(located: Located, header: str, options: Options) -> None:
    """Refuse to average the sensors of each place, if something suggests that ``header`` holds different things."""
    places, cells = located.places, located.table.cells
    site = groups(*places.points.T)
    if (
        options.duplicates
        or located.layout.columns.get(header, Column()).name
        or 2 * np.sum(np.bincount(site)[site] > 1) <= site.size
    ):
        return
    spots = cells[[c for c in located.free if cells[c].dtype.kind == "O" and c != header]].iloc[firsts(places.spot)]
    kinds = [c for c in spots if not determines(site, spots[c]) and 2 * spots[c].nunique() <= site.size + 2]
    kinds = [str(c) for c in kinds if determines(places.spot, cells[c])]
    unnamed = role_of(header, "value")
    if kinds or (located.joined and unnamed):
        likely = f" ({listing(kinds)}?)" if kinds else ""
        if_alike = "name it with --variable-name" if unnamed else "give --duplicates mean"
        depth = depth_among_rows(located, firsts(places.spot), site, by_name=True)
        raise InputError(
            f"Most places have several sensors, and nothing says that {header} is the same quantity for all. Name the "
            f"column that tells them apart with --variable-column{likely}. If all measure one thing, {if_alike}.{depth}"
        )

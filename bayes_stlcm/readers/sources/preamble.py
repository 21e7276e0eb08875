"""What a file's name and the lines above its header say: its station, place and variable, or a list of stations."""

import csv
import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import PurePath
from typing import Any, TypeAlias

import pandas as pd

from bayes_stlcm.data.names import key
from bayes_stlcm.readers.cells.dates import looks_like_dates
from bayes_stlcm.readers.cells.names import having_role, role_of, usual

Facts: TypeAlias = dict[str, Any]
"""Texts by the names of ``FACTS``; and under "positions", the places of a station that has moved."""
_DECIMAL = re.compile(r"-?\d+[.,]\d+")
PLACE = ("lon", "lat", "x", "y", "altitude")
_ROLES = {name: name for name in (*PLACE, "unit")} | {"altitude": "attribute", "variable": "quantity"}
STATION = ("station", "station name")
_DEGREES = {
    role: re.compile(
        rf"(?i:\b{name})\.?[ :=]+(-?\d{{1,3}}\.\d+(?: ?°? ?[{sides}]\b)?)|(?<![\w.-])(\d{{1,3}}\.\d+ ?°? ?[{sides}])\b"
    )
    for role, name, sides in (("lon", "lon(?:g|gitude)?", "EW"), ("lat", "lat(?:itude)?", "NS"))
}
_QUANTITY = re.compile(
    r"(?<![a-z0-9])(no2|nox|o3|ozone|so2|co2|nh3|c6h6|benzene|pm[_ ]?(?:10|2[._p]?5|1)|(?-i:CO|NO)|t(?:max|min|mean)|"
    r"temp(?:erature)?|humidity|rh|prcp|precip(?:itation)?|rain(?:fall)?|pressure|wind|discharge|flow|level|nitrate)"
    r"(?![a-z0-9])",
    re.IGNORECASE,
)


def _cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% \t")[:5000]
    cells = re.split(r"\s{2,}|\t", line) if separator == " " else next(csv.reader([line], delimiter=separator), [])
    return [cell.strip() for cell in cells if cell.strip()]


def facts_in(lines: Sequence[str], separator: str) -> Facts:
    """The station, place, variable and unit that ``lines`` state as "name: value", or as a row of each."""
    pairs: list[tuple[str, str]] = []
    positions: list[dict[str, str]] = []
    table = [cells for line in lines[:200] if (cells := _cells(line, separator))]
    for i, (cells, below) in enumerate(zip(table, [*table[1:], []], strict=False)):
        if len(cells) == len(below) and _is_header(cells):
            # Several rows are a list, of stations or of the positions that one has had.
            further = _rows_like(cells, table[i + 2 :])
            positions = _positions(cells, [below, *further]) if further else positions
            if not further or positions:
                pairs += zip(cells, below, strict=True)
            continue
        marked = [bool(re.search(r"\w *[:=] *\S", cell)) for cell in cells]
        if separator == "," and marked[0] and not any(marked[1:]):
            cells = [", ".join(cells)]  # a comma within the value
        cells = [part for cell in cells for part in re.split(r"\s{2,}(?=[^\W\d][\w ]*[:=])", cell)]
        parts = [part.strip() for cell in cells for part in re.split(r"\s*[:=]\s*", cell, maxsplit=1) if part.strip()]
        header = len(parts) > 2 and role_of(parts[1], "station", "time", "lon", "lat", "x")
        if len(parts) % 2 == 0 and not header and not any(re.match(r"[-+]?\d", name) for name in parts[::2]):
            pairs += zip(parts[::2], parts[1::2], strict=True)
    stated = {name: value for name, value in reversed(pairs) if len(name) < 40}
    found: Facts = dict(zip(STATION, map(stated.__getitem__, having_role(stated, "station")), strict=False))
    for fact, role in _ROLES.items():
        if name := usual(stated, role):
            found[fact] = stated[name]
    if not (found.keys() >= {"lon", "lat"} or found.keys() >= {"x", "y"}):
        found |= _degrees_in_prose(" ".join(line[:300] for line in lines[:200]))
    if positions:
        found["positions"] = positions
    return found | ({"altitude": re.sub(r"(?<=\d) ?m\b.*", "", found["altitude"])} if "altitude" in found else {})


def _rows_like(header: list[str], rows: list[list[str]]) -> list[list[str]]:
    """The first ``rows``, as long as each has a cell for every name, and a decimal."""
    return list(takewhile(lambda row: len(row) == len(header) and any(map(_DECIMAL.fullmatch, row)), rows))


def _positions(header: list[str], rows: list[list[str]]) -> list[dict[str, str]]:
    """Each row's place and its dates, under "date 0" and so on, if the rows are one station's; else []."""
    columns = dict(zip(header, zip(*rows, strict=True), strict=True))
    dated = [name for name, cells in columns.items() if looks_like_dates(pd.Series(cells, dtype=object), digits=True)]
    if not dated or any(len(set(columns[name])) > 1 for name in having_role(header, "station")):
        return []
    names = {f"date {i}": name for i, name in enumerate(dated)}
    names |= {fact: name for fact in PLACE if (name := usual(header, _ROLES[fact]))}
    return [{fact: columns[name][i] for fact, name in names.items()} for i in range(len(rows))]


def _degrees_in_prose(text: str) -> dict[str, str]:
    """The one place that ``text`` gives as "Lat 51.7 Lon -1.9" or as "51.7N 1.9W"."""
    found = {role: {named or bare for named, bare in pattern.findall(text)} for role, pattern in _DEGREES.items()}
    return {role: cells.pop() for role, cells in found.items()} if all(len(c) == 1 for c in found.values()) else {}


def facts_of(name: str, lines: Sequence[str], separator: str, before: Facts | None = None) -> Facts:
    """The facts of ``lines``, else those from ``before``; and the ``file``'s bare name, which may tell the variable."""
    stem = re.sub(r"(?:\.[A-Za-z]\w{0,6})+$", "", PurePath(name).name)
    quantities = _QUANTITY.findall(stem)
    named = {"variable": quantities[0]} if len(quantities) == 1 else {}
    return {"file": stem, "folder": PurePath(name).parent.name, **named, **(facts_in(lines, separator) or before or {})}


def _is_header(cells: Sequence[str]) -> bool:
    named = _has_place(cells) or len(having_role(cells, "station")) > 1
    return named and not any(re.search(r"^[-+]?\d|[:=]", cell) for cell in cells)


def _has_place(cells: Sequence[str]) -> bool:
    roles = {role_of(cell, "lon", "lat", "x", "y") for cell in cells}
    return roles >= {"lon", "lat"} or roles >= {"x", "y"}


def station_lines(lines: Sequence[str], separator: str) -> tuple[list[str], str] | None:
    """A table of stations among ``lines``, header first, and its separator."""
    bare = [line.replace("#", " ", 1) if line.startswith("#") else line for line in lines]
    for i, line in enumerate(bare):
        if not re.search("lat|north|breit|y", key(line[:300])) or re.search(r"[:=]|\d[.,]\d", line):
            continue
        for own in (separator, " "):
            names = line.split() if own == " " else _cells(line, own)
            if 2 < len(names) < 40 and _has_place(names) and having_role(names, "station"):
                body = []
                for below in bare[i + 1 :]:
                    if len(re.findall(r"\d[.,]\d|\d{5}", below)) < 2 or re.search(r"\s[:=]\s", below):
                        break
                    body.append(re.sub(r"^(\s*\w+):", r"\1 ", below))
                return ([line, *body], own) if body else None
    return None

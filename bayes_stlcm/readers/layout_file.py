"""Layout files: a ``Layout`` as commented TOML. They hold names, numbers and lists, and nothing that is run."""

import difflib
import re
import textwrap
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from bayes_stlcm.data.names import listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, write_text
from bayes_stlcm.readers.cells.offsets import origin_of
from bayes_stlcm.readers.layout import (
    AXES,
    FACTS,
    KEPT_OPTIONS,
    MEANINGS,
    PACKED,
    ROLES,
    SINGLE,
    SIXTIETHS,
    STACKED,
    Column,
    Form,
    Join,
    Layout,
    as_code,
)

FORMAT = 2
MAX_BYTES = 20_000_000
_NUMBERS = {"at hour": (0, 48), "at day": (1, 31), "at month": (1, 12)}

Check = Callable[[Any, str], Any]
"""Takes a value and the name of its place in the file, and returns it as the layout holds it."""


def _wrong(value: object, where: str, wanted: str) -> InputError:
    return InputError(f"In the layout, {where} is {str(value)[:60]!r}. Give {wanted}.")


def _text(value: object, where: str) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise _wrong(value, where, "text in quotes")
    return str(value)


def _number(value: object, where: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise _wrong(value, where, "a number")
    return value


def _scale(value: object, where: str) -> float:
    if not (number := _number(value, where)):
        raise _wrong(value, where, "a number other than 0")
    return number


def _code(value: object, where: str) -> float | str:
    return as_code(value) if isinstance(value, str) else _number(value, where)


def _whole(least: int) -> Check:
    def check(value: object, where: str) -> int:
        if isinstance(value, bool) or not isinstance(value, int) or not least <= value <= 10**6:
            raise _wrong(value, where, f"a whole number, {least} or more")
        return value

    return check


def _one_of(*choices: str) -> Check:
    def check(value: object, where: str) -> object:
        if (choice := " ".join(str(value).lower().replace("_", " ").split())) not in choices:
            raise _wrong(value, where, f"one of: {', '.join(choices)}")
        return choice

    return check


def _list_of(check: Check) -> Check:
    return lambda value, where: tuple(
        check(item, where) for item in (value if isinstance(value, list | tuple) else [value])
    )


def _table_of(check: Check) -> Check:
    def each(value: object, where: str) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise _wrong(value, where, f"a section, [{where}]")
        return {str(name): check(item, f"{where}.{name}") for name, item in value.items()}

    return each


def _fields(value: object, where: str, checks: Mapping[str, Check]) -> dict[str, Any]:
    given = _table_of(lambda item, _: item)(value, where)
    for name in given.keys() - checks.keys():
        near = difflib.get_close_matches(name, checks, 1)
        cure = f"Is it {near[0]}?" if near else f"The keys are: {', '.join(checks)}."
        raise InputError(f"The layout has an unknown key, {name[:60]!r}{f' in {where[:60]}' if where else ''}. {cure}")
    return {name: checks[name](item, f"{where}.{name}".lstrip(".")) for name, item in given.items()}


_FORM: dict[str, Check] = {
    "encoding": _text,
    "sheet": _text,
    "separator": _text,
    "decimal": _one_of("point", "comma"),
    "header_row": _whole(0),
    "below_header": _list_of(_one_of("units", "skip")),
    "widths": _list_of(_whole(1)),
    "extra_cells": _one_of("read", "refuse"),
}
_VARIABLE: dict[str, Check] = {
    "role": _one_of("variable", "covariate", "ignore"),
    "name": _text,
    "unit": _text,
    "missing": _list_of(_code),
    "trace": _number,
    "limit": _number,
    "scale": _scale,
}
_COLUMN: dict[str, Check] = _VARIABLE | {
    "role": _one_of(*ROLES),
    "format": _text,
    "order": _one_of("dmy", "mdy", "ymd"),
    "of": _text,
    "station": _text,
    "number": _number,
    "keep": _list_of(_text),
    "drop": _list_of(_text),
}


def _column(value: object, where: str) -> Column:
    given = _fields({"role": value} if isinstance(value, str) else value, where, _COLUMN)
    if "role" not in given:
        raise InputError(f'In the layout, {where} has no role. Give one, as in {{ role = "variable" }}.')
    if given["role"] in _NUMBERS:
        low, high = _NUMBERS[given["role"]]
        if not low <= given.get("number", -1) <= high:
            raise InputError(f"In the layout, {where} has no number from {low} to {high}. Give one, as in number = 1.")
    if given["role"] == "at depth":
        _check_at_depth(given, where)
    if "scale" in given and given["role"] not in ("variable", "value", "covariate", "ignore", "depth", *AXES):
        raise InputError(
            f"In the layout, {where} has a scale, which is for variables, covariates and coordinates. Stacked columns "
            'take theirs from value = { role = "value", scale = 0.1 }.'
        )
    return Column(**given)


def _check_at_depth(given: Mapping[str, Any], where: str) -> None:
    if "number" not in given or not given.get("name"):
        raise InputError(f'In the layout, {where} needs its depth and its variable, as in number = 30, name = "water".')
    if keys := [name for name in ("missing", "trace", "limit", "scale") if name in given]:
        raise InputError(f"In the layout, {where} has {listing(keys)}. Give that to {given['name']} under [variables].")


def _variable(value: object, where: str) -> Column:
    given = _fields({"role": value} if isinstance(value, str) else value, where, _VARIABLE)
    return Column(**{"role": "variable", **given})


def _join(value: object, where: str) -> Join:
    given = _fields(value, where, {"key": _list_of(_text), **_FORM})
    return Join(given.pop("key", ()), Form(**given))


def _option(value: object, where: str) -> object:
    return list(_list_of(_text)(value, where)) if isinstance(value, list | tuple) else _text(value, where)


_TOP: dict[str, Check] = {
    "format": _whole(1),
    "file": lambda value, where: Form(**_fields(value, where, _FORM)),
    "table": lambda value, where: _fields(value, where, _TABLE),
    "columns": _table_of(_column),
    "variables": _table_of(_variable),
    "flags": _table_of(_table_of(_one_of(*MEANINGS))),
    "marks": _table_of(_one_of(*(meaning for meaning in MEANINGS if meaning != "unknown"))),
    "stations": _join,
    "options": lambda value, where: _fields(value, where, dict.fromkeys(KEPT_OPTIONS, _option)),
}
_TABLE: dict[str, Check] = {
    "other_columns": _one_of("warn", "ignore", "at station", "at time"),
    "facts": _list_of(_one_of(*FACTS)),
    "station_columns": _list_of(_text),
    "between": _text,
}


def as_layout(given: "Layout | Mapping[str, Any] | PathLike") -> Layout:
    """The layout in a file, or in a dict of the same shape. A ``Layout`` is checked as its file would be."""
    if isinstance(given, Layout):
        document: Mapping[str, Any] = tomllib.loads(layout_text(given))
    else:
        document = given if isinstance(given, Mapping) else _document(given)
    if (version := _whole(1)(document.get("format", FORMAT), "format")) > FORMAT:
        raise InputError(f"The layout has format {version}, and this release reads {FORMAT}. Upgrade bayes-stlcm.")
    parts = _fields(document, "", _TOP)
    parts.pop("format", None)
    form, table = parts.pop("file", Form()), parts.pop("table", {})
    layout = Layout(form=form, **table, **parts)
    _check_roles(layout)
    return layout


def _document(path: PathLike) -> dict[str, Any]:
    try:
        file = Path(path).expanduser()
        if file.stat().st_size > MAX_BYTES:
            raise InputError(f"{path} is too large for a layout file. Check the path.")
        raw = file.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except InputError:
        raise
    except (OSError, TypeError, ValueError, RecursionError) as error:
        reason = getattr(error, "strerror", None) or str(error)[:200]
        raise InputError(
            f"Cannot read the layout {str(path)[:200]}: {reason}. Give a TOML file in UTF-8, such as "
            "stlcm check --write-layout writes."
        ) from error


def _check_roles(layout: Layout) -> None:
    for role in SINGLE:
        if len(names := layout.having(role)) > 1:
            raise InputError(f"In the layout, {listing(names)} all have the role {role}. Give it to one of them.")
    if any(not mark.strip() or mark.isdigit() for mark in layout.marks):
        raise InputError("In the layout, a mark is empty or a number. Give what stands beside the numbers, such as *.")
    if layout.having("x", "y") and layout.having("lon", "lat"):
        raise InputError('The layout has the roles x or y, and lon or lat. Keep one pair, and "ignore" the other.')
    stacks = {column.role for column in layout.columns.values()}.union([layout.other_columns]).intersection(STACKED)
    if len(stacks) > 1:
        raise InputError(f"The layout has columns {' and '.join(sorted(stacks))}. Keep one of these roles.")
    if layout.having("variable name") and not layout.having("value"):
        raise InputError('The layout has a "variable name" column. Give the column of values the role "value".')
    if layout.having("at depth") and (depthless := layout.having("variable", "variable name")):
        raise InputError(
            f'The layout has columns "at depth", and none for {listing(depthless)}. Give each the role "at depth" '
            'with a number and a name, or "covariate" or "ignore".'
        )
    for role in SIXTIETHS:
        whole = role.replace("second", "minute") if "second" in role else role.removesuffix(" minute")
        if layout.one(role) and not layout.one(whole):
            raise InputError(f'The layout has the role "{role}". Give another column the role "{whole}".')
    for name, column in layout.columns.items():
        if column.role in ("lon", "lat") and column.format not in (None, *PACKED):
            raise _wrong(column.format, f"the format of {name}", f"one of: {', '.join(PACKED)}")
        if column.of and column.of not in layout.columns and layout.other_columns not in STACKED:
            raise InputError(f"In the layout, {name} is of {column.of!r}, which [columns] lacks. Name one of those.")


def write_layout(layout: Layout, path: PathLike) -> None:
    """Write a layout as commented TOML, atomically.

    Parameters
    ----------
    layout : Layout
    path : path
    """
    write_text(layout_text(layout), path)


_FORM_HINTS = {
    "encoding": ("cp1252", ""),
    "sheet": ("Sheet1", 'by name or number, or "all"'),
    "separator": (";", 'one character; " " for blanks'),
    "decimal": ("comma", "or point"),
    "header_row": (1, "from 1, or 0 for none. Leave it out if it varies: the names find it"),
    "below_header": (["units", "skip"], "the rows between the header and the values"),
    "widths": ([5, 8, 6], "of columns that nothing separates"),
    "extra_cells": ("read", "if rows have more cells than the header has names"),
}
_COLUMN_HELP = """\
# Each column's role:
#   where    station, x, y, lon, lat, depth; lon minute, lon second, lat minute, lat second
#   when     date, number; year, month, day, yearday, week; hour, minute, second; zone, utc, utc hour
#   what     variable, covariate, ignore; in a long table: variable name, value, aspect
#   beside   flag, unit, limit, limit unit; of = "column", or else of the whole row
#   stacked  at station, at time; at hour, at day, at month with number = 1. They become the column "value".
#            So do those at depth, with number = 30 and the name of their variable. Add depth = { role = "depth",
#            unit = "cm" } for the unit of those numbers.
# A variable may have name, unit, missing = [-999, "n.d."], trace = -1, limit = 0.5 and scale = 0.1.
# A coordinate may have a scale too, and degrees format = "ddmm" or "ddmmss".
# A date may have order = "dmy", or format = "%y%m%d", "unix", "unix ms", "spreadsheet", "season" or
#   "days since 2017-03-01".
# Any column may choose rows by its cells: keep = ["surface"] or drop = ["Total"]."""


def layout_text(layout: Layout) -> str:
    """The TOML of a layout."""
    lines = ["# How a table is read. Correct any line, and give this file to --layout or layout=."]
    for remark in layout.remarks:
        printable = "".join(letter if letter.isprintable() else " " for letter in remark)
        lines += ["#", *textwrap.wrap(printable, 116, initial_indent="# ", subsequent_indent="#   ")]
    lines += [f"format = {_least_format(layout)}", "", "[file]", *_form_lines(layout.form, _FORM_HINTS)]
    plain = Layout()
    if table := {name: getattr(layout, name) for name in _TABLE if getattr(layout, name) != getattr(plain, name)}:
        lines += ["", "[table]", "# facts are columns made of the files' names and of the lines above their headers."]
        lines += _pairs(table)
    if layout.stations:
        lines += ["", "[stations]", "# The table of stations. Its other columns join those below."]
        lines += [*_pairs({"key": layout.stations.key}), *_form_lines(layout.stations.form, ())]
    lines += ["", "[columns]", _COLUMN_HELP, *_pairs({name: _entry(c) for name, c in layout.columns.items()})]
    if layout.variables:
        lines += ["", "[variables]", "# Those of a long table: variable, covariate or ignore, with the keys above."]
        lines += _pairs({name: _entry(column) for name, column in layout.variables.items()})
    for name, meanings in layout.flags.items():
        lines += ["", f"[flags.{_key(name)}]", "# valid, invalid, below, above, trace, or unknown: kept and reported"]
        lines += _pairs(meanings)
    lines += ["", "[marks]", '# Beside a number, as in 12.3*: "*" = "valid", or invalid, below, above or trace']
    lines += _pairs(layout.marks)
    lines += ["", "[options]", f"# As for read_data: {', '.join(KEPT_OPTIONS)}", *_pairs(layout.options)]
    return "\n".join(lines) + "\n"


def _least_format(layout: Layout) -> int:
    """The first format that holds the layout, so that earlier releases go on reading what they can."""
    if "stamps" in layout.options or layout.having("depth", "at depth"):
        return 2
    for column in (*layout.columns.values(), *layout.variables.values()):
        written = column.format or ""
        if column.scale or column.role in SIXTIETHS or written in (*PACKED, "season") or origin_of(written):
            return 2
    return 1


def _form_lines(form: Form, offered: Collection[str]) -> list[str]:
    """A line for what the form states, and one in a comment for what else is ``offered``."""
    lines = []
    for name, (example, hint) in _FORM_HINTS.items():
        value = getattr(form, name)
        line = f"# {name} = {_value(example)}" if value is None else f"{name} = {_value(value)}"
        if value is not None or name in offered:
            lines.append(f"{line:<36}  # {hint}" if hint and name in offered else line)
    return lines


def _entry(column: Column) -> str | dict[str, object]:
    stated = {name: value for name, value in vars(column).items() if value is not None and value != ()}
    return stated if len(stated) > 1 else column.role


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(name)} = {_value(value)}" for name, value in table.items()]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z_][\w-]*", name, re.ASCII) else _value(name)


def _value(value: object) -> str:
    """A value on one line, so that a column is corrected on one."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return tomli_w.dumps({"v": value}).removeprefix("v = ").strip().replace("\t", "\\t")

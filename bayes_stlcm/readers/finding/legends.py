"""What a file says of itself in the lines around its table: units, codes, traces, limits and marks."""

import re

import numpy as np

from bayes_stlcm.data.names import split_unit
from bayes_stlcm.readers.cells.units import is_unit
from bayes_stlcm.readers.table import Table

_NUMBER = r"(-?\d+(?:\.\d+)?)(?![.,]?\d)"
_MEANS = r"(?:for|voor|für|=|:|means|is|indicates|denotes|signifies|represents)"
_TRACE = re.compile(rf"(?<![\w.]){_NUMBER} *{_MEANS} *(?:<|(?:a )?trace)", re.IGNORECASE)
_LIMIT = re.compile(
    r"(?:detection limit|limit of detection|reporting limit|\bLOD\b|\bMDL\b)"
    rf"[^\d\n]*?(?:[^\W\d]\w*[\s:=,;)]+)*{_NUMBER}",
    re.IGNORECASE,
)
_NO_VALUE = r"(?:missing|no.?data|fill|fehlwert|not available)"
_MISSING = re.compile(
    rf"{_NO_VALUE}(?:[ _]?(?:values?|data|code))*(?: is| are)?(?: \w+ (?:as|by|with|to))?[\s:=,;\"']+{_NUMBER}|"
    rf"(?<![\w.]){_NUMBER}[\"']? *{_MEANS} *(?:a )?{_NO_VALUE}",
    re.IGNORECASE,
)


def lines_about(table: Table, name: str) -> list[str]:
    """The lines of a legend that start with a column's name, as in "rain: daily total (mm)", without that name."""
    if not table.legend:
        return []
    start = re.compile(rf"[#%\s\"]*{re.escape(name)}\"?(?:\s*[:=,;\t]|\s+-|\s\s)(.*)", re.IGNORECASE)
    return [match[1] for line in table.legend if (match := start.match(line))]


def stated_unit(table: Table, name: str) -> str | None:
    """The one known unit that a legend gives a column, in brackets or after "in"."""
    pattern = r"[(\[](?:in )?([^()\[\]]{1,30})[)\]]|\bin (\S{1,20}?)[.,;]*$"
    found = {a or b for line in lines_about(table, name) for a, b in re.findall(pattern, line.strip())}
    units = list(filter(is_unit, found))
    return units[0] if len(units) == 1 else None


def stated_trace(table: Table, name: str) -> float | None:
    """The number that stands for a trace of a variable, as in "RH: rain (-1 for <0.05 mm)"."""
    return _one_number(_TRACE, _naming(table, name))


def stated_limit(table: Table, name: str, *, alone: bool) -> float | None:
    """A variable's detection limit. One that names no variable counts if each row holds one variable ``alone``."""
    limit = _one_number(_LIMIT, _naming(table, name))
    return _one_number(_LIMIT, list(table.legend)) if limit is None and alone else limit


def stated_codes(table: Table, name: str, values: np.ndarray) -> list[float]:
    """The codes for a missing value that the file declares for a variable, or for all.

    "Missing: 12" may be a count, and "9 = missing" a flag, so only a negative code is believed among the ``values``.
    """
    lines = [line for line in table.legend if _MISSING.search(line)]
    elsewhere = {about for other in table.columns if lines and other != name for about in lines_about(table, other)}
    lines = [line for line in lines if not any(about and line.endswith(about) for about in elsewhere)]
    codes = []
    for declared, explained in {found for line in lines for found in _MISSING.findall(line)}:
        code = float(declared or explained)
        others = values[np.isfinite(values) & (values != code)]
        if code < 0:
            believed = bool(declared) or code <= -9 or others.min(initial=0) >= 0
        else:
            believed = code >= 88 and code > others.max(initial=0)
        if believed:
            codes.append(code)
    return sorted(codes)


def line_on_mark(table: Table, mark: str) -> str | None:
    """The sentence that explains a mark beside numbers, in which the mark stands by itself."""
    written = re.escape(mark)
    pattern = rf"(?<!\w){written}\s*[=:]|[\"'(]{written}[\"')]"
    if not mark.isalpha():
        pattern += rf"|\w\s{written}(?![\w#*])"
        if mark != "#":  # which also starts a comment
            pattern += rf"|^[#\s]*{written} ?[^\W\d]"
    for line in table.legend:
        for sentence in re.split(r"(?<=[.;])\s+|,\s*(?=\S{1,3}\s*[=:])", line):
            if re.search(pattern, sentence):
                return " ".join(sentence.split()).strip(",;")
    return None


def _naming(table: Table, name: str) -> list[str]:
    word = re.compile(rf"(?<!\w){re.escape(split_unit(name)[0])}(?!\w)", re.IGNORECASE)
    return [line for line in table.legend if word.search(line)]


def _one_number(pattern: re.Pattern[str], lines: list[str]) -> float | None:
    found = {float(match[1]) for line in lines if (match := pattern.search(line))}
    return found.pop() if len(found) == 1 else None

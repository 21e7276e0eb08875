"""Reading cells as numbers: decimal marks, codes for missing values, and censored values."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, as_text, coded, counted, distinct_cells, distinct_text, rows

NUMBER, EMPTY, CODE, WORD, BELOW, ABOVE, GARBLED, MARKED = range(8)
PILE = 5
"""How many equal values far from the rest are no accident."""
BLANKS = frozenset({"", "na", "nan", "n/a", "#n/a", "<na>", "nat", "null", "none", "-", "--", "---", "–", "—", "."})

_MARK = re.compile("[.,．，]")
_PLAIN = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|infinity)", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_COMMA = re.compile(r"[-+]?(?:(?:\d*|\d{1,3}(?:\.\d{3})+),\d+(?:e[-+]?\d+)?|[1-9]\d{0,2}(?:\.\d{3}){2,})")
_POINT = re.compile(r"[-+]?(?:(?:\d*|\d{1,3}(?:,\d{3})+)\.\d+(?:e[-+]?\d+)?|[1-9]\d{0,2}(?:,\d{3}){2,})")
_GROUPING = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_ASCII = {0x2212: "-"} | {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1F)}
_LIMIT = re.compile(r"([<>≤≥])=?\s*(.*)", re.DOTALL)
_BARE_NUMBER = r"[-+−<>]?(?:\d*[.,])?\d+"
_MARK_AFTER = re.compile(rf"(?P<number>{_BARE_NUMBER}) ?(?P<mark>[^\d\s.,]{{1,3}})")
_MARK_BEFORE = re.compile(rf"(?P<mark>[^-+\d\s.,]) ?(?P<number>{_BARE_NUMBER})")
_KIND_OF_MARK = {"valid": NUMBER, "trace": NUMBER, "below": BELOW, "above": ABOVE, "invalid": MARKED}
_NINES = [sign * (10.0**n - last) for n in range(2, 10) for last in (1, 0.1, 0.01, 0.001) for sign in (1, -1)]
_CODES = np.array([*_NINES, -777, -888, -7777, -8888, -9998, -32767, -32768, 32767, 65535, -2147483647, -2147483648])


@dataclass(frozen=True, eq=False)
class Numbers:
    """A column read as numbers. All arrays have shape (n,).

    Attributes
    ----------
    values : ndarray
        The number, or the limit of a censored cell; NaN otherwise.
    kind : ndarray of int
        NUMBER, EMPTY, CODE (named by the user), WORD, BELOW, ABOVE, GARBLED (digits, but no number) or
        MARKED (as invalid).
    cells : Series
        The cells as given, indexed by row number.
    """

    values: np.ndarray
    kind: np.ndarray
    cells: pd.Series

    def take(self, keep: np.ndarray) -> "Numbers":
        """The cells picked by a mask or indices."""
        return Numbers(self.values[keep], self.kind[keep], self.cells.iloc[keep])

    @cached_property
    def is_numeric(self) -> bool:
        """Whether the column is one of numbers, perhaps with remarks, rather than one of text."""
        count = [np.count_nonzero(self.kind == kind) for kind in range(8)]
        numbers = count[NUMBER] + count[BELOW] + count[ABOVE] + count[MARKED]
        few_words = count[WORD] <= numbers or len(distinct_text(self.cells[self.kind == WORD])[1]) <= 5
        return bool(numbers > 0 and numbers >= count[GARBLED] and few_words)

    def cite(self, which: np.ndarray) -> str:
        """The marked cells and their rows, for a message."""
        texts = sorted(text or "empty" for text in distinct_text(self.cells[which])[1])
        return f"{listing(texts, 3)} in {rows(self.cells.index[which])}"


def decimal_comma(table: Table) -> bool | None:
    """Whether the table's numbers show a decimal comma; None if they show neither mark, or both."""
    cells = table.cells
    sample = cells.iloc[:: len(cells) * cells.shape[1] // 20_000 + 1]
    distinct = (distinct_cells(column)[1] for _, column in sample.items() if column.dtype.kind == "O")
    texts = [cell for column in distinct for cell in column if isinstance(cell, str) and _MARK.search(cell)]
    simple = [text for text in texts if text.replace(".", "", 1).isdigit() and text.isascii()]
    if telling := next((text for text in simple if _POINT.fullmatch(text) and not _EITHER.fullmatch(text)), None):
        texts = [telling, *set(texts).difference(simple)]  # the other simple ones can show nothing more
    bare = list(map(_bare, texts))
    shown = _evidence(bare)
    if shown is None and table.comma and not any(map(_POINT.fullmatch, bare)):
        return True if any(map(_COMMA.fullmatch, bare)) else None
    return shown


def with_decimal_point(table: Table) -> Table:
    """``table`` with a point in those of its columns that have a decimal comma."""

    def respelled(cell: object) -> object:
        number = isinstance(cell, str) and any(p.fullmatch(cell.lstrip("<> ").lower()) for p in (_COMMA, _EITHER))
        if number:
            return str(cell).replace(".", "").replace(",", ".")
        return None if cell == "" else cell

    if table.comma is False:
        return table
    changed = {}
    for name, column in table.cells.items():
        codes, cells = distinct_cells(column) if column.dtype.kind == "O" else (np.empty(0), [])
        shown = _evidence([_bare(cell) for cell in cells if isinstance(cell, str)])
        if cells and (table.comma if shown is None else shown):
            changed[str(name)] = coded(codes, list(map(respelled, cells)))
    return replace(table, cells=table.cells.assign(**changed), comma=False if changed else table.comma)


def _bare(text: str) -> str:
    text = text.lower().translate(_ASCII).lstrip("'").removesuffix("°")
    return _GROUPING.sub("", text[2:-1] if text.startswith('="') and text.endswith('"') else text)


def _evidence(texts: list[str]) -> bool | None:
    telling = [text for text in texts if not _EITHER.fullmatch(text)]
    comma, point = (any(map(pattern.fullmatch, telling)) for pattern in (_COMMA, _POINT))
    return None if comma == point else comma


def split_mark(text: str) -> tuple[str, str]:
    """The number and the mark of a cell such as "12.3*" or "e12"; the mark is "" if the cell is not like these."""
    match = _MARK_AFTER.fullmatch(text) or _MARK_BEFORE.fullmatch(text)
    return (match["number"], match["mark"]) if match else (text, "")


def read_numbers(
    table: Table,
    name: str,
    options: Options,
    notes: Notes,
    *,
    small: bool = False,
    marks: Mapping[str, str] | None = None,
) -> Numbers:
    """Read a column. In a ``small`` one, such as degrees, nothing separates thousands. ``marks`` are a layout's."""
    column = table.cells[name]
    options = replace(options, decimal=options.decimal or table.decimal)
    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        kind = np.isnan(values).astype(np.int8)  # EMPTY or NUMBER
    elif column.dtype.kind != "O":
        values, kind = np.full(len(column), np.nan), np.full(len(column), GARBLED)
    else:
        # A cell that is already a number owes nothing to the decimal mark of the text around it.
        codes, cells = distinct_cells(column)
        real = {i: float(cell) for i, cell in enumerate(cells) if isinstance(cell, float | np.floating | Decimal)}
        texts = ["" if i in real else as_text(cell) for i, cell in enumerate(cells)]
        texts, marked = _without_marks(texts, marks or {})
        values, kind = _plain(texts, table, options) or _spelled(texts, name, table, options, notes, small)
        for i, meaning in marked.items():
            kind[i] = _KIND_OF_MARK[meaning] if meaning != "valid" else kind[i]
            values[i] = {"invalid": np.nan, "trace": 0.0}.get(meaning, values[i])
        values[list(real)], kind[list(real)] = list(real.values()), NUMBER
        values, kind = values[codes], kind.astype(np.int8)[codes]
    for code in options.missing:
        if _PLAIN.fullmatch(code.lower()):
            named = (kind == NUMBER) & np.isclose(values, float(code), rtol=1e-7, atol=0)
            values[named], kind[named] = np.nan, CODE
    return Numbers(values, kind, column)


def _without_marks(texts: list[str], marks: Mapping[str, str]) -> tuple[list[str], dict[int, str]]:
    """The texts without the ``marks``, and the meaning of each that was taken off, by position."""
    if not marks:
        return texts, {}
    either = "|".join(map(re.escape, sorted(marks, key=len, reverse=True)))
    pattern = re.compile(rf"({_BARE_NUMBER}) ?({either})|({either}) ?({_BARE_NUMBER})")
    found = {i: match for i, text in enumerate(texts) if (match := pattern.fullmatch(text))}
    bare = [found[i][1] or found[i][4] if i in found else text for i, text in enumerate(texts)]
    return bare, {i: marks[match[2] or match[3]] for i, match in found.items()}


def _plain(texts: list[str], table: Table, options: Options) -> tuple[np.ndarray, np.ndarray] | None:
    """The quick way, for a column of nothing but plain numbers."""
    if table.comma or options.decimal == "comma" or re.search(r"[^-+.\deE]", "".join(texts), re.ASCII):
        return None
    try:
        values = np.array([float(text or "nan") for text in texts])
    except ValueError:
        return None
    return values, np.where(np.isnan(values), EMPTY, NUMBER)


def _spelled(
    texts: list[str], name: str, table: Table, options: Options, notes: Notes, small: bool
) -> tuple[np.ndarray, np.ndarray]:
    values, kind = np.full(len(texts), np.nan), np.full(len(texts), NUMBER)
    named = {code.casefold() for code in options.missing}
    bare = [_bare(text) for text in texts]
    for i, text in enumerate(bare):
        if text in BLANKS or texts[i].casefold() in named:
            kind[i], bare[i] = EMPTY if text in BLANKS else CODE, ""
        elif limit := _LIMIT.fullmatch(text):
            kind[i], bare[i] = BELOW if limit[1] in "<≤" else ABOVE, limit[2]
    comma = options.decimal == "comma" if options.decimal else _evidence(bare)
    doubtful = [text for text in bare if _EITHER.fullmatch(text)]
    if doubtful and comma is None and not small:
        comma = _settle(doubtful, name, table, notes)
    for i, text in enumerate(bare):
        if _EITHER.fullmatch(text):
            text = text.replace(",", ".") if small or ("," in text) == bool(comma) else re.sub("[.,]", "", text)
        elif _COMMA.fullmatch(text):
            text = text.replace(".", "").replace(",", ".")
        elif _POINT.fullmatch(text):
            text = text.replace(",", "")
        if _PLAIN.fullmatch(text):
            values[i] = float(text)
        elif kind[i] == NUMBER:
            kind[i] = GARBLED if re.search(r"\d", text) and not text.startswith("#") else WORD
    return values, kind


def _settle(doubtful: list[str], name: str, table: Table, notes: Notes) -> bool:
    """The decimal mark of a column whose only marks are as in 1,234 or 1.234."""
    with_comma = [text for text in doubtful if "," in text]
    if table.comma is None and with_comma:
        notes.refuse(
            f"In {name}, the comma of {min(with_comma)} may be a decimal mark or may separate thousands. "
            "Give --decimal comma or --decimal point."
        )
    grouped = [text for text in doubtful if ("," in text) != bool(table.comma)]
    if grouped:
        mark = "comma" if table.comma else "point"
        notes.loss(
            f"{name}: read {min(grouped)} as {re.sub('[.,]', '', min(grouped))}, since other columns have a decimal "
            f"{mark}; --decimal settles it."
        )
    return bool(table.comma)


def scaled(values: np.ndarray, scale: float | None) -> np.ndarray:
    """``values`` times ``scale``, if there is one. Tenths are divided by 10, so that 38 gives exactly 3.8."""
    if scale is None:
        return values
    return values / (1 / scale) if (1 / scale).is_integer() else values * scale


def is_usual_code(values: np.ndarray) -> np.ndarray:
    """Mark the numbers that agencies use for a missing value, such as 99, -999.9 and -32768."""
    return np.isin(values, _CODES) | np.isin(values, _CODES.astype(np.float32))


def missing_codes(values: np.ndarray) -> np.ndarray:
    """Mark numbers such as -999 and 9999 that lie far from all the others, and fill values such as 1e20."""
    large = np.flatnonzero((values >= 98) | (values <= -98))
    known = is_usual_code(values[large])
    marks = np.zeros(values.size, dtype=bool)
    marks[large] = known | (np.isfinite(values[large]) & (np.abs(values[large]) >= 9.9e19))
    if marks.any():
        others = values[np.isfinite(values) & ~marks]
        low, high = others.min(initial=np.inf), others.max(initial=-np.inf)
        marks[marks] = _stand_apart(values[marks], low, high)
    return marks


def codes_in(numbers: Numbers, among: np.ndarray | slice = slice(None)) -> tuple[float, ...]:
    """The distinct numbers that ``missing_codes`` finds in a column, or ``among`` some of its cells."""
    values = numbers.values[among]
    return tuple(np.unique(values[missing_codes(values) & (numbers.kind[among] == NUMBER)]).tolist())


def _stand_apart(values: np.ndarray, low: float, high: float) -> np.ndarray:
    size = np.abs(values)
    huge = size >= 9.9e19
    if low > high:
        return (size >= 999) & (np.unique(values).size < 4)
    gap = np.maximum(low - values, values - high)
    # 99 and 999 are believable measurements, so they must stand further apart than -999 need.
    ranges = np.select([size < 100, values > 0], [np.where(values > 0, 3.0, 1.0), np.where(size < 1000, 1.5, 0.5)], 0.1)
    # Wherever it lies, no measurement gives the same number again and again beyond so wide a gap.
    _, which, repeats = np.unique(values, return_inverse=True, return_counts=True)
    ranges = np.where(repeats[which] >= PILE, np.minimum(ranges, 1.0), ranges)
    apart = (gap > ranges * (high - low)) & (gap > 0.3 * size) & ((values < low) == (values < 0))
    if np.unique(values[huge]).size > 3:  # such magnitudes are the variable's own, as in molecules per m²
        apart &= ~huge
    return apart | ((values < 0) & (low >= 0))


def among_codes(numbers: Numbers, codes: Sequence[float | str]) -> np.ndarray:
    """Mark the cells that are one of ``codes``."""
    found = np.zeros(numbers.values.size, dtype=bool)
    for code in codes:
        if not isinstance(code, str):
            found |= (numbers.kind == NUMBER) & (np.abs(numbers.values - code) <= 1e-7 * abs(code))
    if words := {code.casefold() for code in codes if isinstance(code, str)}:
        index, texts = distinct_text(numbers.cells)
        found |= np.array([text.casefold() in words for text in texts])[index] & (numbers.kind != EMPTY)
    return found


def measurements(
    numbers: Numbers, name: str, codes: Sequence[float | str], options: Options, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The values, with NaN for all that is no measurement, and the side (−1 or 1) of those that are limits, else 0.

    Both have shape (n,). ``codes`` stand for missing values. What is dropped is noted.
    """
    coded_as_missing = among_codes(numbers, codes)
    values, kind = numbers.values, np.where(coded_as_missing, EMPTY, numbers.kind) if codes else numbers.kind
    if (kind == GARBLED).any():
        raise InputError(
            f"{name} has cells that are not numbers: {numbers.cite(kind == GARBLED)}. "
            "Correct them, or name them with --missing."
        )

    def drop(which: np.ndarray, reason: str, cure: str = "") -> None:
        nonlocal values
        if which.any():
            notes.loss(f"{name}: dropped {counted(which.sum(), 'value')} {reason} ({numbers.cite(which)}){cure}.")
            values = np.where(which, np.nan, values)

    drop(kind == CODE, "named by --missing")
    drop(kind == MARKED, "marked as invalid")
    drop(kind == WORD, "given as text")
    drop(np.isinf(values), "as infinite")
    drop(coded_as_missing, "as a code for missing", "; --missing none keeps such numbers")
    censored = (kind == BELOW) | (kind == ABOVE)
    side = np.zeros(values.size, dtype=np.int8)
    if options.censored == "drop":
        drop(censored, "as censored", ", which biases the mean; --censored keep, half or limit keeps them")
    drop(censored & np.isnan(numbers.values) & (options.censored != "drop"), "as censored at an unknown limit")
    kept = censored & np.isfinite(values)
    if kept.any() and options.censored in (None, "keep"):
        side[kept] = np.where(kind[kept] == BELOW, -1, 1)
        notes.add(f"{name}: kept {counted(kept.sum(), 'censored value')} as beyond a limit ({numbers.cite(kept)}).")
    elif kept.any():
        values = np.where((kind == BELOW) & (options.censored == "half"), values / 2, values)
        used = "half the lower limit, or the upper" if options.censored == "half" else "the"
        notes.add(f"{name}: set {counted(kept.sum(), 'censored value')} to {used} limit ({numbers.cite(kept)}).")
    return values, side

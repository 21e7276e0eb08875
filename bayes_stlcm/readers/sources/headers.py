"""Finding the header among the rows of a text file or a sheet, and shedding what is no row of values."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pandas as pd

from bayes_stlcm.data.names import key, listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.names import KNOWN, role_of, words
from bayes_stlcm.readers.cells.units import is_unit
from bayes_stlcm.readers.layout import Form
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.table import Notes, Table, as_text, distinct_cells, rows

SAMPLE_ROWS = 300
HEADER_ROWS = 16
NO_ROWS = "The table has no rows of values. Give a header row and at least one row below it."
_STARTS_AS_NUMBER = re.compile(r"[-+−<>]?[.,]?\d")
_NUMBER_OR_DATE = re.compile(r"[-+−<>]?[.,]?\d[-+\d.,:/ eET]*Z?")
_SMALL_WORDS = {"the", "is", "are", "and", "by", "with", "for", "der", "die", "und", "les", "des", "est", "los", "van"}
_TYPE = re.compile(
    r"\d*[sdn]|[-=+]{2,}|(?:string|str|text|char|int|integer|float|double|real|numeric|number|date|"
    r"datetime|bool|boolean)\d*",
    re.IGNORECASE,
)
Cell = TypeVar("Cell")


@dataclass(frozen=True)
class Header:
    """The ``names`` of the columns, "" where there is none; their ``units``; and what each row ``below`` them is."""

    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    below: tuple[str, ...] = ()


def trimmed(cell: Cell) -> Cell | str | None:
    """A cell without the blanks or single quotes around it; None if nothing else is in it."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip().strip("\u200b")
    return (text[1:-1] if len(text) > 1 and text[0] == text[-1] == "'" else text) or None


def all_trimmed(cells: list[str]) -> list[str | None]:
    """As ``trimmed`` for each cell, and quicker where none needs it."""
    joined = "|".join(["", *cells, ""])
    if joined.isascii() and joined.isprintable() and not any(edge in joined for edge in ("| ", " |", "|'")):
        return [cell or None for cell in cells]
    return list(map(trimmed, cells))


def holds_values(cells: Sequence[str | None]) -> bool:
    """Whether a row surely belongs to the values, and not to the header."""
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and not filled[0].startswith("#") and any(map(_NUMBER_OR_DATE.fullmatch, filled))


def header_row(records: Sequence[Sequence[object]], options: Options) -> int:
    """The position of the well-filled row with the most column names that are known. Empty cells are None."""
    given = (options.station, options.x, options.y, options.lon, options.lat, *options.time, *options.variables)
    known = KNOWN | {key(name) for name in given if name}
    if options.layout and (listed := _row_of_most(records, set(options.layout.columns))) is not None:
        return listed
    filled = {i: count for i, cells in enumerate(records) if (count := sum(cell is not None for cell in cells))}
    if len(filled) < 2:
        raise InputError(NO_ROWS)
    # The last rows are the table's, however long a legend stands above it.
    last = [i for i in list(filled)[len(filled) // 2 :] if not _is_prose(records[i])] or list(filled)
    usual = float(np.median([filled[i] for i in last]))

    def score(i: int) -> tuple[int, int, int, int]:
        texts = [cell for cell in records[i][:60] if isinstance(cell, str) and not _STARTS_AS_NUMBER.match(cell)]
        # Lines above the header may hold more known names than it does, but beside their values.
        timed = len(texts) >= min(max(filled[i], 0.8 * usual), 60) and any(map(_names_time, texts))
        return (
            timed * (1 + (len(set(filter(is_unit, map(str.lower, texts)))) < 3)),
            len(known.intersection(map(key, texts))),
            filled[i],
            -i,
        )

    candidates = [i for i, count in filled.items() if count >= max(2, usual / 2) and not _is_prose(records[i])]
    best = max(map(score, candidates), default=(0, 0, 0, 0))
    if best[0] or best[1]:
        # A line of a legend may hold more known names than the header, but it is not as wide as the values.
        width = Counter(len(records[i]) for i in last).most_common(1)[0][0]
        heads = [i for i, below in pairwise(filled) if _heads(records[i], records[below], width)]
        rivals = [i for i in heads if i > -best[3] and i in candidates and score(i)[0] >= max(best[0], 1)]
        return rivals[0] if rivals and len(records[-best[3]]) != width else -best[3]
    filled = {i: count for i, count in filled.items() if not _is_prose(records[i])} or filled
    most = max(filled.values())
    return next(i for i, count in filled.items() if count >= max(most - 1, min(2, most)))


def _heads(cells: Sequence[object], below: Sequence[object], width: int) -> bool:
    """Whether a row of ``width`` names stands right above as many values."""
    names, values = ([None if cell is None else as_text(cell) for cell in row] for row in (cells, below))
    if not len(names) == len(values) == width or all(_TYPE.fullmatch(name or "") for name in names):
        return False
    return holds_values(values) and not holds_values(names)


def _is_prose(cells: Sequence[object]) -> bool:
    """Whether a row is a sentence or a definition that blanks have cut into cells."""
    if any(isinstance(cell, str) and cell in ("=", ":") for cell in cells[1:3]):
        return True
    return len(_SMALL_WORDS.intersection(cell for cell in cells[:60] if isinstance(cell, str))) > 1


def _row_of_most(records: Sequence[Sequence[object]], names: set[str]) -> int | None:
    """The first row with the most of ``names``, if it has several and little else."""
    counts = [len(names.intersection(as_text(cell).lstrip("# ") for cell in cells)) for cells in records]
    best = int(np.argmax(counts)) if counts else None
    if best is None or counts[best] < max(2, sum(cell is not None for cell in records[best]) / 2):
        return None
    return best


def has_no_header(records: Sequence[Sequence[object]], at: int) -> bool:
    """Whether the row that was taken for the header has numbers or dates just where the next has them."""
    beside = at + 1 if at + 1 < len(records) else at - 1
    pairs = [(as_text(a), as_text(b)) for a, b in zip(records[at], records[beside], strict=False) if None not in (a, b)]
    texts = [text for text, _ in pairs[:60]]
    if any(role_of(text, "station", "time", "year", "x", "lon") or _names_time(text) for text in texts):
        return False
    if any(bool(_NUMBER_OR_DATE.fullmatch(a)) != bool(_NUMBER_OR_DATE.fullmatch(b)) for a, b in pairs):
        return False
    numbers = list(filter(_NUMBER_OR_DATE.fullmatch, texts))
    # Years, dates or hours may head the columns, and then they rise.
    rising = len(numbers) > 3 and numbers == sorted(set(numbers), key=lambda text: (len(text), text))
    return len(numbers) > 1 and not rising


def _names_time(text: str) -> bool:
    return bool(
        role_of(text, "time", "year") or (len(words(text)) < 4 and {"date", "datum", "time"} & set(words(text)))
    )


def read_header(records: Sequence[Sequence[object]], form: Form) -> tuple[Header, int]:
    """The header in the first of ``records``, and how many rows it takes with those of units, types or dashes."""
    texts = [["" if cell is None else as_text(cell) for cell in cells] for cells in records]
    if form.header_row == 0:
        return Header(tuple(f"column {i + 1}" for i in range(max(map(len, texts), default=1)))), 0
    names = (texts[0] if texts else []) or [""]
    if 2 * sum("//" in name for name in names) > len(names):  # in two languages
        names = [name.partition("//")[0].strip() for name in names]
    first = next((i for i, name in enumerate(names) if name), 0)
    names[first] = names[first].lstrip("# ")
    below = _rows_below(names, texts[1:]) if form.below_header is None else form.below_header
    units = next((cells for cells, kind in zip(texts[1:], below, strict=False) if kind == "units"), [])
    return Header(tuple(names), tuple(cell.strip("()[]") for cell in units), below), min(1 + len(below), len(texts))


def _rows_below(names: list[str], texts: list[list[str]]) -> tuple[str, ...]:
    """Whether each row between the header and the values holds "units", or is one to "skip"."""
    count = 0
    worded: list[int] = []
    dated = next((i for i, cells in enumerate(texts) if cells and _STARTS_AS_NUMBER.match(cells[0])), 0)
    for i, cells in enumerate(texts):
        filled = [cell for cell in cells if cell]
        if not filled or filled[0].startswith("# ") or (filled == cells[:1] and len(names) > 2):
            continue
        if all(map(_TYPE.fullmatch, filled)) and len(filled) >= sum(map(bool, names)):
            count = i + 1
            continue
        # Above the first time, a row with a label and no number describes the columns.
        described = i < dated and not any(map(_NUMBER_OR_DATE.fullmatch, filled))
        numbered = any(re.search(r"(?<![^\W\d_]|[-^*])\d", cell) for cell in filled)
        if not described and (worded or numbered or i + 1 == len(texts)):
            break
        count = i + 1
        worded.append(i)
    units = max(worded, key=lambda i: sum(map(is_unit, texts[i][:60])), default=None)
    if len(worded) > 1 and units is not None and not any(map(is_unit, texts[units][:60])):
        units = None
    return tuple("units" if i == units else "skip" for i in range(count))


def under_header(grid: pd.DataFrame, header: Header, form: Form, notes: Notes) -> Table:
    """Name the columns of ``grid``, which lies below ``header``, and shed footers and empty rows and columns."""
    filled = np.array([column.notna().to_numpy() for _, column in grid.items()])
    names, units = ([*own, *[""] * grid.shape[1]][: grid.shape[1]] for own in (header.names, header.units))
    used = [i for i, name in enumerate(names) if name or filled[i].any()]
    count = filled.sum(axis=0, dtype=np.int32)
    grid, names, units = grid.iloc[:, used], [names[i] for i in used], [units[i] for i in used]
    remark = _remarks(grid, names, count == 1, notes) if used else count < 0
    below = tuple(dict.fromkeys(map(as_text, grid.iloc[np.flatnonzero(remark)[-50:], 0]))) if used else ()
    keep = (count > 0) & ~remark
    grid, filled = (grid, filled[used]) if keep.all() else (grid[keep], filled[used][:, keep])
    if grid.empty:
        raise InputError(NO_ROWS)
    if any(units):
        notes.add("A row below the header holds no numbers, and was read as units.")
    last = max((i for i, name in enumerate(names) if name), default=-1)
    spilled = filled[last + 1 :].any(axis=0)
    extra_cells = None
    if spilled.all() and last == len(names) - 2 and _counts_rows(grid.iloc[:, 0]):
        names, units = ["", *names[:-1]], ["", *units[:-1]]  # R leaves its row names out of the header
    elif spilled.any():
        extra_cells = "read"
        if form.extra_cells != "read":
            notes.refuse(
                f"There are more cells than headers in {rows(grid.index[spilled])}. Put quotes around cells that hold "
                'the separator, such as numbers with a decimal comma. If they belong there, put extra_cells = "read" '
                "in a layout."
            )
    distinct = distinct_headers(names, notes)
    blank = [name for name, given, own in zip(distinct, names, filled, strict=True) if not given and not own.any()]
    cells = grid.set_axis(distinct, axis=1).drop(columns=blank)
    stated = {name: unit for name, unit in zip(distinct, units, strict=True) if unit}
    found = Form(below_header=header.below, widths=form.widths, extra_cells=extra_cells)
    return Table(cells, units=stated, form=found, below=below)


def distinct_headers(header: list[str], notes: Notes) -> list[str]:
    """Name the unnamed columns, and number the repeats of a header."""
    seen: Counter[str] = Counter()
    names: dict[str, None] = {}
    for i, given in enumerate(header):
        name = given = given or f"Unnamed: {i + 1}"
        while name in names:
            seen[given] += 1
            name = f"{given} #{seen[given] + 1}"
        names[name] = None
    if seen:
        notes.add(f"Repeated headers were numbered (#2, #3…): {listing(seen)}.")
    return list(names)


def _remarks(grid: pd.DataFrame, names: list[str], lone: np.ndarray, notes: Notes) -> np.ndarray:
    """Mark comments, footers and repeats of the header."""
    codes, cells = distinct_cells(grid.iloc[:, 0])
    texts = list(map(str, cells))
    remark = np.array([text.startswith("# ") or text == "#" for text in texts], dtype=bool)[codes]
    if lone.any() and sum(map(bool, names)) > 2:
        remark |= lone & np.array([bool(text) and not _STARTS_AS_NUMBER.match(text) for text in texts])[codes]
    if names[0] in texts:
        alike = np.flatnonzero(codes == texts.index(names[0]))
        same = [grid.iloc[alike, i].to_numpy() == name for i, name in enumerate(names) if name]
        remark[alike] |= np.all(same, axis=0)
    if remark.any():
        notes.add(f"Skipped comments, footers or repeated headers in {rows(grid.index[remark])}.")
    return remark


def _counts_rows(column: pd.Series) -> bool:
    return column.is_unique and all(as_text(cell).isdigit() and len(as_text(cell)) < 8 for cell in column)


def refuse_headless(first_row: Sequence[object], notes: Notes) -> None:
    """Refuse a table whose first row holds values."""
    notes.refuse(
        f"The table has no header: its first row is {listing(cell for cell in first_row if cell is not None)}. "
        "Say what its columns hold in a layout, with header_row = 0."
    )

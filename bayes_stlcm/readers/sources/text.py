"""From the text of a file to its tables: separators, and headers that repeat or stand side by side."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from bayes_stlcm.data.names import key
from bayes_stlcm.errors import InputError, require_memory
from bayes_stlcm.readers.cells.names import KNOWN, role_of
from bayes_stlcm.readers.layout import Form
from bayes_stlcm.readers.options import Options
from bayes_stlcm.readers.sources.fixed_width import cut_at_widths, with_tabs
from bayes_stlcm.readers.sources.headers import (
    HEADER_ROWS,
    SAMPLE_ROWS,
    Header,
    all_trimmed,
    has_no_header,
    header_row,
    holds_values,
    read_header,
    refuse_headless,
    trimmed,
    under_header,
)
from bayes_stlcm.readers.sources.preamble import facts_in, station_lines
from bayes_stlcm.readers.table import Notes, Table, coded

_UNCUT = re.compile(r"[;|\t]|,$|,.*,|\d\s+[-+]?\d+(?:[.,]\d+)?\s+[-+]?\d")
"""Found in a cell that still holds several."""
EMPTY_FILE = "The file is empty. Give a table with a header row and rows of values."


@dataclass(frozen=True, eq=False)
class Block:
    """A header, the lines ``above`` it, and the ``cells`` below it, whose first row has the number ``first``.

    ``comma`` tells whether numbers in its first rows have commas, which may be read in another way than points.
    """

    header: Header
    separator: str
    above: tuple[str, ...]
    cells: pa.Table
    first: int
    comma: bool = False
    header_row: int | None = None
    encoding: str | None = None


def blocks(text: str, options: Options, seen: dict[str, str], notes: Notes) -> Iterator[Block]:
    """The tables in ``text``, one for each header. Rows are numbered as a spreadsheet would.

    ``seen`` gives the separator of each header line that earlier files had, and gains this one's.
    """
    declared = re.match(r'"?sep=([,;|\t ])"?[,;]*\n', text, re.IGNORECASE)
    if declared:
        options, text = replace(options, separator=options.separator or declared[1]), text[declared.end() - 1 :]
    if "#" in text:  # a stray quote in a comment would swallow the lines after it
        text = re.sub(r'(?m)^#[^\n]*"[^\n]*', lambda m: m[0].replace('"', "'") if m[0].count('"') % 2 else m[0], text)
    form, top = options.form, "\n" + text[:20_000]
    if form.header_row is not None:
        start, separator = _given_header(text, options)
    elif (known := next((at for line in seen if (at := top.find(f"\n{line}\n")) >= 0), None)) is not None:
        start, separator = known, seen[_line(text, known)]
    else:
        start, separator, headless = _find_header(text, options, notes)
        form = replace(form, header_row=0) if headless else form
    if form.header_row == 0:
        yield replace(_block(text, separator, (), 1, form), header_row=0)
        return
    line = _line(text, start)
    seen[line] = separator
    # Each station may have a header of its own, with other columns after the first two.
    lead = separator.join(line.split(separator)[:2]) + separator
    lead = lead if separator != " " and line.startswith(lead) and re.search(r"[^\W\d]", lead) else line + "\n"
    starts, at = [0] * text.startswith(lead), -1
    while (at := text.find("\n" + lead, at + 1)) >= 0:
        starts.append(at + 1)
    starts = starts or [start]
    opening = re.match(r"[^\W\d][^\d,;:=\t|\n]{3,}", text[: starts[0]])
    edges = [0, *(_top_of_preamble(text, *pair, separator, opening) for pair in pairwise(starts)), len(text)]
    row = 1
    for start, (top_edge, end) in zip(starts, pairwise(edges), strict=True):
        above = tuple(text[top_edge:start].split("\n")[:-1])
        block = _block(text[start:end], separator, above, row + len(above), form)
        if len(starts) == 1:
            block = replace(block, header_row=row + len(above))
        row = block.first + len(block.cells)
        yield block


def _line(text: str, start: int) -> str:
    end = text.find("\n", start)
    return text[start : end if end >= 0 else None]


def _records(text: str, separator: str, count: int) -> tuple[list[list[str | None]], list[int]]:
    """The cells of the first ``count`` rows, and where each row starts and the last ends."""
    ends = [0]

    def lines() -> Iterator[str]:
        while ends[-1] < len(text):
            line = _line(text, ends[-1])
            ends.append(ends[-1] + len(line) + 1)
            yield (" ".join(line.split()) if separator == " " else line) + "\n"

    found, starts = [], [0]
    try:
        for cells in islice(csv.reader(lines(), delimiter=separator, skipinitialspace=separator != "\t"), count):
            found.append(all_trimmed(cells))
            starts.append(ends[-1])
    except csv.Error as error:
        raise _unsplit(separator, error) from error
    return found, starts


def _given_header(text: str, options: Options) -> tuple[int, str]:
    """Where the header starts that the layout numbers, and the separator."""
    row = options.form.header_row or 1
    *above, rest = text.split("\n", row - 1)
    sample = [line for line in rest[:2_000_000].split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS] if line.strip()]
    if not text.strip():
        raise InputError(EMPTY_FILE)
    if len(above) < row - 1 or not sample:
        raise InputError(f"The layout has header_row = {row}, but the file ends before that. Correct that line.")
    return len(text) - len(rest), options.separator or (" " if options.form.widths else _separator(sample))


def _find_header(text: str, options: Options, notes: Notes) -> tuple[int, str, bool]:
    """Where the header starts, the separator, and whether there is no header after all."""
    # Of the leading comments only the last few may be the header.
    comments = re.match(r"(?:(?:#[^\n]*)?\n)*", text)
    skip = sum(len(line) + 1 for line in comments[0].split("\n")[:-20]) if comments else 0
    skip += _long_legend(text[skip : skip + 2_000_000])
    text = text[skip : skip + 2_000_000]
    sample = [line for line in text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS] if line.strip()]
    if not sample:
        raise InputError(EMPTY_FILE)
    separator = options.separator or _separator_of_values(sample, _separator(sample))
    records, starts = _records(text, separator, SAMPLE_ROWS)
    at = header_row(records, options)
    if headless := has_no_header(records, at):
        refuse_headless(records[at], notes)
    return skip + starts[at], separator, headless


def _is_mostly_digits(line: str) -> bool:
    digits = sum(map(str.isdigit, line[:300]))
    return digits > 4 and digits > sum(map(str.isalpha, line[:300])) and not line.startswith("#")


def _long_legend(text: str) -> int:
    """The length of the prose to pass over, if it is so long that the header would lie beyond the sampled rows."""
    lines = text.split("\n", 20 * SAMPLE_ROWS)[: 20 * SAMPLE_ROWS]
    first = next((i for i in range(len(lines) - 2) if all(map(_is_mostly_digits, lines[i : i + 3]))), 0)
    if first < SAMPLE_ROWS - HEADER_ROWS:
        return 0
    # Rows that are mostly words are no legend, if they are cut as those of digits are, and hold numbers.
    separator = _separator(lines[first : first + 3])
    *above, row = (all_trimmed(line.split(separator.strip(" ") or None)) for line in lines[: first + 1])
    if 2 * sum(len(cells) == len(row) and holds_values(cells) for cells in above) > first:
        return 0
    return sum(len(line) + 1 for line in lines[: first - HEADER_ROWS])


def _separator_of_values(lines: list[str], likely: str) -> str:
    """The ``likely`` separator, unless it is a legend's, and only another cuts the last rows into their numbers."""
    values = list(filter(_is_mostly_digits, lines[-HEADER_ROWS:]))

    def cuts_cleanly(separator: str) -> bool:
        rows = _records("\n".join(values), separator, len(values))[0]
        clean = [len(cells) > 1 and not any(_UNCUT.search(cell or "") for cell in cells) for cells in rows]
        return 2 * sum(clean) > len(rows)

    if len(values) < 3 or '"' in "".join(values) or cuts_cleanly(likely):
        return likely
    if likely != " " and _widths(values[-1:], likely)[0] > 2:  # it does cut them, if not every cell
        return likely
    return next(filter(cuts_cleanly, "\t;|, "), likely)


def _top_of_preamble(text: str, before: int, start: int, separator: str, opening: re.Match[str] | None) -> int:
    """Where the lines that belong to the header at ``start`` begin, below the header at ``before``.

    Files that were joined end to end repeat the ``opening`` words of the first.
    """
    if opening and text.count("\n" + opening[0], before, start) == 1:
        return text.find("\n" + opening[0], before, start) + 1
    while (top := text.rfind("\n", before, start - 1) + 1) > 0:
        line = text[top : start - 1]
        if (
            separator in line
            and re.search(r"\d", line)
            and not line.startswith("#")
            and not facts_in([line], separator)
        ):
            break
        start = top
    return start


def _block(text: str, separator: str, above: tuple[str, ...], row: int, form: Form) -> Block:
    """The block of ``text``, which starts with its header in the numbered ``row``."""
    own = separator
    if form.widths:
        text, own = cut_at_widths(text, form.widths), "\t"
    elif separator == " " and form.header_row != 0 and (aligned := with_tabs(text)):
        text, own = aligned, "\t"
    records, starts = _records(text, own, 2)
    if form.below_header or form.header_row == 0 or not (len(records) > 1 and holds_values(records[1])):
        records, starts = _records(text, own, HEADER_ROWS + len(form.below_header or ()))
    header, used = read_header(records, form)
    cells = _split(text[starts[used] :], own, len(header.names))
    comma = re.search(r'"-?\d+,\d+"' if separator == "," else r"\d,\d", text[starts[used] : starts[used] + 4000])
    return Block(header, separator, above, cells, row + used, bool(comma))


def _split(body: str, separator: str, width: int) -> pa.Table:
    """The cells of ``body`` as text, in ``width`` columns or more."""
    if len(body) > 1e7:
        require_memory(8.0 * len(body), "Reading the table", "Split it, or save it as Parquet.")
    names = [str(i) for i in range(width)]
    quoted = '"' in body
    if separator != " " and not (quoted and (body.count('"') % 2 or separator + ' "' in body)):
        try:
            return pyarrow.csv.read_csv(
                pa.py_buffer(body.encode(errors="replace")),
                pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, newlines_in_values=quoted),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            )
        except pa.ArrowInvalid:
            pass  # rows of several lengths need the slower parser
    width = max([width, *_widths(body[:2_000_000].split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS], separator)]) + 1
    require_memory(40.0 * width * body.count("\n"), "Reading the table", "Split it, or save it as Parquet.")
    try:
        grid = pd.read_csv(
            io.StringIO(separator.join(map(str, range(width))) + "\n" + body),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
            low_memory=False,
        )
    except ValueError as error:
        raise _unsplit(separator, error) from error
    return pa.table({str(i): pa.array(grid[i].to_numpy()[1:], pa.string(), from_pandas=True) for i in grid})


def _unsplit(separator: str, error: Exception) -> InputError:
    return InputError(
        f"Cannot split the file into columns at {separator!r} ({str(error).rpartition('error: ')[2].strip()}). "
        "Look for a stray quote or separator there, or give --separator."
    )


def side_by_side(block: Block) -> list[Block]:
    """A block for each station, if stations are named in a row above groups of columns; else the block itself."""
    names = block.header.names
    if len(set(names)) == len(names) or block.separator == " ":
        return [block]
    stated: dict[str, list[str | None]] = {}
    for cells in _records("\n".join(block.above[-20:]), block.separator, 20)[0]:
        label, *rest = cells or [None]
        role = role_of(label, "station", "lon", "lat", "x", "y", "attribute") if label else "station"
        if role and len(set(rest) - {None}) > 1 and (role not in stated or label):
            stated[role] = [None, *rest, *[None] * len(names)][: len(names)]
    row = stated.get("station", [])
    starts = [i for i, name in enumerate(row) if name and name not in row[:i]]
    if len(starts) < 2 or len(set(filter(None, names))) == sum(map(bool, names)):
        return [block]
    parts = []
    for first, end in pairwise([*starts, len(names)]):
        own = [*range(starts[0]), *range(first, end)]
        given = {
            role.replace("attribute", "altitude"): next(filter(None, row[first:end]), None)
            for role, row in stated.items()
        }
        columns = [
            *(pa.repeat(pa.scalar(v, pa.string()), len(block.cells)) for v in given.values()),
            *block.cells.select(own).columns,
        ]
        units = [*block.header.units, *[""] * len(names)]
        header = Header((*given, *(names[i] for i in own)), ("",) * len(given) + tuple(units[i] for i in own))
        header = replace(header, below=block.header.below)
        parts.append(replace(block, header=header, cells=pa.table(columns, list(map(str, range(len(columns)))))))
    return parts


def table_of(parts: list[Block], options: Options, notes: Notes) -> Table:
    """One table of blocks that have the same header."""
    whole = pa.concat_tables([part.cells for part in parts], promote_options="default")
    header, separator = parts[0].header, parts[0].separator
    # Spreadsheets separate by semicolons where the comma is the decimal mark.
    comma = separator == ";" or None
    grid = pd.DataFrame(
        {i: _column(cells, not comma and options.decimal != "comma") for i, cells in enumerate(whole.columns)},
        np.concatenate([np.arange(part.first, part.first + len(part.cells)) for part in parts]),
    )
    above = tuple(dict.fromkeys(line for part in parts for line in part.above))
    stations = None
    if listed := station_lines(above, separator):
        stations = table_of([_block("\n".join(listed[0]), listed[1], (), 1, Form())], options, Notes())
    table = under_header(grid, header, options.form, notes)
    header_rows, encodings = {part.header_row for part in parts}, {part.encoding for part in parts} - {None}
    form = replace(
        table.form,
        separator=separator,
        header_row=header_rows.pop() if len(header_rows) == 1 else None,
        encoding=encodings.pop() if len(encodings) == 1 else None,
    )
    return replace(table, comma=comma, above=above, stations=stations, form=form)


def _column(cells: pa.ChunkedArray, point: bool) -> pd.Categorical | np.ndarray:
    """Cells by their distinct texts; or as numbers, if they are a great many different decimals."""
    sample = set(cells[:2000].to_pylist()) if point and len(cells) > 20_000 else set()
    if sum(bool(re.fullmatch(r"-?\d+\.\d{4,}", cell or "")) for cell in sample) > 500:
        try:
            return pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass
    if (
        cells.num_chunks > 1
        and len(sample) == 1
        and all(len(c) and pc.all(pc.equal(c, c[0]), skip_nulls=False).as_py() for c in cells.chunks)
    ):
        sizes = [len(chunk) for chunk in cells.chunks]  # as a station's name and place are in a file of its own
        return coded(np.arange(len(sizes)), [trimmed(chunk[0].as_py()) for chunk in cells.chunks]).repeat(sizes)
    encoded = cells.dictionary_encode().combine_chunks()
    return coded(encoded.indices.fill_null(-1).to_numpy(), all_trimmed(encoded.dictionary.to_pylist()))


def _widths(lines: list[str], separator: str) -> list[int]:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    try:
        return [len(next(csv.reader([line], delimiter=separator, skipinitialspace=True))) for line in lines]
    except csv.Error:
        return [line.count(separator) + 1 for line in lines]


def _separator(lines: list[str]) -> str:
    """The separator that gives most lines one width. A header counts, which tells it from a decimal comma."""
    first = next((i for i, line in enumerate(lines) if not line.startswith("#")), 0)
    # The last comment may be the header, if the line after it holds no names.
    last = lines[first - 1 : first] if not re.search(r"[^\W\d]{3}", lines[first]) else []
    lines = last + [line for line in lines if not line.startswith("#")] or lines

    @cache
    def score(separator: str) -> tuple[int, int]:
        widths = [width for width in _widths(lines, separator) if width > 1]
        names = max(
            sum(key(cell) in KNOWN for cell in islice(line.split(separator), 50)) if separator in line else 0
            for line in lines[:60]
        )
        even = max(Counter(widths).values(), default=0)
        return (names, even) if 2 * len(widths) > len(lines) or even > 5 else (-1, even)

    best = max("\t;|,", key=score)
    if score(best)[0] == 0 and 10 * score(best)[1] >= 9 * len(lines) and min(_widths(lines[:1] + lines[-1:], best)) > 2:
        return best
    return " " if score(best)[0] < 1 and score(" ") > score(best) else best

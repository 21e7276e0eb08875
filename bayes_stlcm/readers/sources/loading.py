"""Opening files, a DataFrame or an xarray object as one table."""

import io
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import PurePath

import pandas as pd
import xarray as xr

from bayes_stlcm.data.names import key, listing
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.cells.numbers import decimal_comma
from bayes_stlcm.readers.options import Options, Source
from bayes_stlcm.readers.sources import text
from bayes_stlcm.readers.sources.ames import looks_like_ames, parse_ames
from bayes_stlcm.readers.sources.archives import Unpacker, paths_of, reading
from bayes_stlcm.readers.sources.cf import netcdf_engine, open_netcdf
from bayes_stlcm.readers.sources.decoding import decode, foreign_words
from bayes_stlcm.readers.sources.geoeas import looks_like_geoeas, parse_geoeas
from bayes_stlcm.readers.sources.headers import (
    NO_ROWS,
    distinct_headers,
)
from bayes_stlcm.readers.sources.netcdf import from_xarray
from bayes_stlcm.readers.sources.preamble import Facts, facts_of
from bayes_stlcm.readers.sources.several import combine, shared_form, sort_out
from bayes_stlcm.readers.sources.workbooks import from_workbook, is_workbook_file, sheet_names
from bayes_stlcm.readers.table import FILE_NAMES, FILE_ROWS, Notes, Table, as_text, check_rows, counted, rows

MAX_FILE_BYTES = 2_000_000_000
_DATA_SUFFIXES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".parquet", ".nc")


def load(source: Source, options: Options, notes: Notes, *, of_stations: bool = False) -> Table:
    """The table in ``source``. A file's format is told from its content, not from its name."""
    FILE_NAMES.set(())
    if isinstance(source, xr.Dataset | xr.DataArray):
        table = _finished(from_xarray(source, options, notes))
    elif isinstance(source, pd.DataFrame):
        table = _finished(_from_frame(source, notes))
    else:
        given = (
            list(source) if isinstance(source, Iterable) and not isinstance(source, str | bytes | dict) else [source]
        )
        paths = [path for path in given if isinstance(path, str | os.PathLike)]
        if len(paths) < max(len(given), 1):
            raise InputError(
                f"Cannot read this {type(source).__name__}. Give a path or a list of paths, a DataFrame or an xarray "
                "object."
            )
        table = _from_files(paths, options, notes, of_stations)
    check_rows(len(table.cells))
    form = replace(table.form, decimal=options.decimal or table.form.decimal, sheet=options.sheet or table.form.sheet)
    return replace(table, decimal=options.decimal, form=form)


def _finished(table: Table) -> Table:
    if table.cells.empty:
        raise InputError(NO_ROWS)
    comma = decimal_comma(table)
    decimal = None if comma is None else "comma" if comma else "point"
    return replace(table, comma=comma, form=replace(table.form, decimal=decimal))


def _from_files(sources: list[str | os.PathLike[str]], options: Options, notes: Notes, of_stations: bool) -> Table:
    paths, unpacker = paths_of(sources), Unpacker(MAX_FILE_BYTES)
    paths = [path for path in paths if path.suffix != ".toml"] or paths  # a layout may lie beside its files
    if len(paths) > 1 and not of_stations and isinstance(options.stations, str | os.PathLike):
        listed = os.path.realpath(os.path.expanduser(options.stations))
        paths = [path for path in paths if os.path.realpath(path) != listed]
    files = [part for path in paths for file in unpacker.files(path) for part in _sheets(*file, options)][::-1]
    names = _short([name for name, _, _ in reversed(files)])
    several = len(files) > 1
    FILE_NAMES.set(names if several else ())
    tables, failures = [], {}
    alike: dict[tuple[object, ...], list[tuple[str, text.Block]]] = {}
    seen: dict[str, str] = {}
    words = foreign_words(raw for _, raw, _ in files[:50]) if several else b""
    for i, name in enumerate(names):
        path, raw, opening = files.pop()
        base = (i + 1) * FILE_ROWS * several
        try:
            for part in list(_parts(path, raw, opening, notes, seen, words)):
                if isinstance(part, Table):
                    tables.append(_finished(_numbered(part, path, base)))
                else:
                    block = replace(part, first=base + part.first)
                    alike.setdefault((part.header, part.separator, part.comma and several), []).append((path, block))
        except InputError as error:
            if not several:
                raise
            failures[name] = error
    while alike:
        parts = alike.pop(next(iter(alike)))
        try:
            tables.append(_finished(_from_blocks(parts, options, notes)))
        except InputError as error:
            if not several and not (error.args == (NO_ROWS,) and (tables or alike)):
                raise
            failures |= {names[block.first // FILE_ROWS - 1]: error for _, block in parts if several}
    for name, failure in failures.items():
        if not tables or (_promises_data(name) and failure.args not in ((NO_ROWS,), (text.EMPTY_FILE,))):
            raise InputError(f"{name}: {failure}") from failure
    if not tables:
        raise InputError(f"{listing(sources)} holds no file. Give an archive of tables.")
    if of_stations or (len(tables) == 1 and not several):
        return combine(tables, options)
    form = shared_form(tables)
    tables, lists, rest = sort_out(sorted(tables, key=lambda table: table.cells.index[0]), options)

    def files_of(own: list[Table]) -> list[str]:
        return sorted(
            {names[max(row // FILE_ROWS - 1, 0)] for t in own if t.facts is not None for row in t.facts.index}
        )

    read = set(files_of(tables))
    if several:
        notes.add(f"Read {counted(len(read), 'file')}: {listing(sorted(read), 3)}.")
    if others := [table.cells.index[0] for table in rest if read.issuperset(files_of([table]))]:
        notes.add(f"Skipped a table with other times, or none, beside that of values ({rows(others)}).")
    if skipped := sorted({*failures, *files_of(rest)} - read):
        reason = next((f" ({name}: {str(failure).partition('. ')[0]})" for name, failure in failures.items()), "")
        notes.doubt(f"Skipped {counted(len(skipped), 'file')} with no table of values: {listing(skipped)}{reason}.")
        if any(map(_promises_data, skipped)):
            notes.losses.append(notes.lines[-1])
    table = combine(tables, options)
    if apart := sorted(set(files_of(lists)) - read):
        notes.add(f"Lists of stations, not of values: {listing(apart, 3)}.")
    return replace(table, stations=table.stations or (combine(lists, options) if lists else None), form=form)


def _sheets(path: str, raw: bytes, options: Options) -> list[tuple[str, bytes, Options]]:
    """A file with the options that open it. Under ``--sheet all`` each sheet is a file in the workbook's folder."""
    if options.sheet != "all" or not is_workbook_file(raw):
        return [(path, raw, options)]
    names = sheet_names(raw, path)
    if "all" in map(str.casefold, names):
        return [(path, raw, options)]
    return [(f"{path}/{name}", raw, replace(options, sheet=name)) for name in names]


def _promises_data(name: str) -> bool:
    return PurePath(name.lower().removesuffix(".gz")).suffix in _DATA_SUFFIXES


def _short(paths: list[str]) -> list[str]:
    """The files' own names, if these tell them apart."""
    names = [PurePath(path).name for path in paths]
    if len(set(names)) == len(names):
        return names
    whole = [os.path.abspath(path) for path in paths]
    shared = os.path.dirname(os.path.commonprefix(whole))
    return [path.removeprefix(shared).lstrip(os.sep) for path in whole]


def _numbered(table: Table, path: str, base: int) -> Table:
    """The table of one file, with its facts, and with ``base`` added to its row numbers."""
    if table.cells.empty:
        return table
    row = pd.RangeIndex(1, len(table.cells) + 1) if base and not table.above else table.cells.index
    facts = pd.DataFrame([facts_of(path, table.above, "\t")], [row.min() + base], dtype=object)
    return replace(table, cells=table.cells.set_axis(row + base), facts=facts)


def _from_blocks(parts: list[tuple[str, text.Block]], options: Options, notes: Notes) -> Table:
    table = text.table_of([block for _, block in parts], options, notes)
    top = parts[0][1]
    if above := sum(bool(line.strip(" ,;|\t")) for line in top.above):
        where = f", which is row {len(top.above) + 1}" if len(parts) == 1 and top.first < len(top.above) + 9 else ""
        notes.add(f"Skipped {counted(above, 'row')} above the header{where}.")
    facts: dict[int, Facts] = {}
    stated: dict[str, Facts] = {}
    for path, block in parts:
        # A header that is only repeated, as on a new page, keeps the facts of the one before.
        stated[path] = facts_of(path, block.above, block.separator, stated.get(path, {}))
        facts[block.first] = stated[path]
    return replace(table, facts=pd.DataFrame(list(facts.values()), list(facts), dtype=object))


def _parts(
    path: str, raw: bytes, options: Options, notes: Notes, seen: dict[str, str], words: bytes
) -> Iterator[Table | text.Block]:
    """A file's table or, if it is text, its blocks, which are cheaper to join to those of other files."""
    if is_workbook_file(raw):
        table = from_workbook(raw, path, options, notes)
    elif raw.startswith(b"PAR1") and b"\0" in raw:
        import pyarrow.parquet

        with reading(path, "Parquet"):
            parquet = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
            check_rows(parquet.metadata.num_rows, parquet.metadata.num_columns)
            frame = parquet.read().to_pandas()
        table = _from_frame(frame, notes)
    elif engine := netcdf_engine(raw):
        with open_netcdf(io.BytesIO(raw), path, engine) as opened:
            table = from_xarray(opened, options, notes, path)
    else:
        content, encoding = decode(raw, options.encoding, notes, words)
        if options.form.header_row is None and looks_like_ames(content):
            yield parse_ames(content, notes)
            return
        if options.form.header_row is not None or not looks_like_geoeas(content[:200_000]):
            for block in text.blocks(content, options, seen, notes):
                yield from text.side_by_side(replace(block, encoding=encoding))
            return
        frame = parse_geoeas(content.split("\n"), path)
        table = _from_frame(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), notes)
    yield table


def _from_frame(frame: pd.DataFrame, notes: Notes) -> Table:
    """Rows keep their labels where those are integers. Any other index becomes columns."""
    crs, points = None, {}
    shapes = [name for name, kind in frame.dtypes.items() if kind.name == "geometry"]
    if shapes:
        geometry = frame[shapes[0]].array
        try:
            crs, x, y = geometry.crs, geometry.x, geometry.y
        except ValueError as error:
            raise InputError("The geometry must be points. Use each shape's centroid, for example.") from error
        points = dict(zip(("lon", "lat") if crs and crs.is_geographic else ("x", "y"), (x, y), strict=True))
        frame = pd.DataFrame(frame.drop(columns=shapes + [c for c in frame.columns if key(str(c)) in points]))
    if frame.columns.nlevels > 1:
        raise InputError("The DataFrame has several levels of headers. Stack all but one of them into columns.")
    index = frame.index
    labelled = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    if not labelled:
        levels = [i for i, name in enumerate(index.names) if name is None or name not in frame.columns]
        front = pd.DataFrame({i: index.get_level_values(i) for i in levels})
        front.columns = pd.Index([index.names[i] or "" for i in levels])
        frame = pd.concat([front, frame.reset_index(drop=True)], axis=1)
    elif not index.is_unique:
        frame = frame.reset_index(drop=True)
    frame = frame.set_axis(distinct_headers([as_text(name) for name in frame.columns], notes), axis=1)
    return Table(frame.assign(**points), crs)

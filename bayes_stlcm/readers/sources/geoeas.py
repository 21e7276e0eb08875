"""GSLib's simplified Geo-EAS files: a title, the number of columns, their names, then the records."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike, write_text

MISSING = -999.0  # what GSLib writes where it has no value
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ed]([-+]?\d+))?", re.IGNORECASE | re.ASCII)
_COUNT = re.compile(r"\s*([1-9]\d{0,4})(?:[ \t]+[-+.\deE]+)*[\s,;]*(?:[\\!#].*)?", re.ASCII)
_LINE_END = re.compile(r"\r\n|\r|\n")
_BLANKS = {"nan", "na", "n/a", "null"}


def fortran_number(word: str) -> float | None:
    """The value of a number as Fortran writes it (``-9.``, ``1.0d21``); None if ``word`` is none."""
    match = _NUMBER.fullmatch(word.replace("−", "-"))
    return float(f"{match[1]}e{match[2] or 0}") if match else None


def read_lines(path: PathLike) -> list[str]:
    """The lines of a text file in UTF-8, UTF-16 or a Western code page, with any line ending."""
    try:
        raw = Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from error
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is no text file. Save it as plain text in UTF-8.")
    return _split(text)


def _split(text: str) -> list[str]:
    return _LINE_END.split(text.rstrip("\x1a"))  # old DOS editors end a file with Ctrl-Z


def _words(line: str) -> list[str]:
    return line.replace(",", " ").split()


def looks_like_geoeas(text: str) -> bool:
    """Whether ``text``, a file or its beginning, has the header of a Geo-EAS file."""
    lines = _LINE_END.split(text, maxsplit=2)
    match = _COUNT.fullmatch(lines[1]) if len(lines) > 2 else None
    if match is None:
        return False
    lines = _split(text)
    names = [_words(line) for line in lines[2 : 2 + int(match[1])]]
    numeric = [sum(fortran_number(word) is not None for word in name) for name in names]
    # In a plain table, the would-be names are further rows: all numbers, or a station's number, a date and so on.
    if all(len(name) > 2 and fortran_number(name[0]) is not None for name in names):
        return False
    return len(names) == int(match[1]) and all(n < len(name) for n, name in zip(numeric, names, strict=True))


def read_geoeas(path: PathLike) -> pd.DataFrame:
    """Read a Geo-EAS file.

    Values are separated by blanks or commas, and a record may run over several lines. Codes such as
    −999 stay as they are, since GSLib leaves them to the trimming limits.

    Parameters
    ----------
    path : path

    Returns
    -------
    DataFrame
        A column of floats per name, or of text where most entries are no numbers (station codes).
        ``attrs["title"]`` holds the title.
    """
    return parse_geoeas(read_lines(path), path)


def parse_geoeas(lines: list[str], path: PathLike) -> pd.DataFrame:
    """As ``read_geoeas``, from the ``lines`` of the file."""
    match = _COUNT.fullmatch(lines[1]) if len(lines) > 1 else None
    if match is None:
        found = repr(lines[1][:60]) if len(lines) > 1 else "the end of the file"
        raise InputError(
            f"{path}, line 2: expected the number of columns, found {found}. A Geo-EAS file has a title, "
            "the number of columns, one line per column name, then the values."
        )
    count = int(match[1])
    names = _names(lines, count, path)
    words, starts = _records(lines, count, path)
    table = pd.DataFrame({name: _column(words[j::count], name, starts, path) for j, name in enumerate(names)})
    table.attrs["title"] = lines[0].strip()
    return table


def _names(lines: list[str], count: int, path: PathLike) -> list[str]:
    names: list[str] = []
    for j in range(count):
        name = lines[2 + j].strip() if 2 + j < len(lines) else ""
        words = _words(name)
        if not words or (len(words) > 1 and all(fortran_number(word) is not None for word in words)):
            raise InputError(
                f"{path}, line {3 + j}: expected the name of column {j + 1} of {count}, found {name[:60]!r}. "
                "Check the number of columns on line 2."
            )
        while name in names:
            name += f"_{j + 1}"
        names.append(name)
    return names


def _records(lines: list[str], count: int, path: PathLike) -> tuple[list[str], list[int]]:
    """All the values in order, and the line on which each record starts."""
    words: list[str] = []
    starts: list[int] = []
    for number, line in enumerate(lines[2 + count :], 3 + count):
        own = _words(line)
        if own and len(words) == count * len(starts):
            starts.append(number)
        words += own
        if len(words) > count * len(starts):
            break
    if len(words) != count * len(starts):
        raise InputError(
            f"{path}, line {starts[-1]}: expected {count} values, found {len(_words(lines[starts[-1] - 1]))}. "
            f"Give every column a value ({MISSING:g} if missing), and write decimals with a point."
        )
    return words, starts


def _column(words: list[str], name: str, starts: list[int], path: PathLike) -> np.ndarray:
    known = {word: np.nan if word.lower() in _BLANKS else fortran_number(word) for word in set(words)}
    text = [i for i, word in enumerate(words) if known[word] is None]
    if 2 * len(text) > len(words):
        return np.array(words, dtype=object)
    if text:
        raise InputError(
            f"{path}, line {starts[text[0]]}: expected a number for {name}, found {words[text[0]][:40]!r}. "
            f"Write {MISSING:g} for a missing value."
        )
    return np.array([known[word] for word in words], dtype=float)


def write_geoeas(table: pd.DataFrame, path: PathLike, title: str) -> None:
    """Write a table as a Geo-EAS file, atomically, with 15 significant digits and −999 for NaN.

    Parameters
    ----------
    table : DataFrame
        In a column of text, blanks and commas become underscores.
    path : path
    title : str
    """
    columns = []
    for _, column in table.items():
        if column.dtype.kind in "biuf":
            columns.append([f"{value:.15g}" for value in column.astype(float).fillna(MISSING)])
        else:
            columns.append(["_".join(_words(str(value))) or "_" for value in column])
    header = [" ".join(str(line).split()) for line in (title, table.shape[1], *table.columns)]
    write_text("\n".join([*header, *map(" ".join, zip(*columns, strict=True))]) + "\n", path)

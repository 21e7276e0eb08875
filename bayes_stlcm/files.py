"""Writing files so that a failure leaves earlier output whole."""

import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from bayes_stlcm.errors import InputError

PathLike = str | os.PathLike[str]


def _unwritable(path: Path, reason: object) -> InputError:
    return InputError(f"Cannot write {path}: {reason}. Choose another path, or free some disk space.")


def check_writable(path: PathLike, *, folder: bool = False) -> None:
    """Fail now if ``path`` (a file, or a folder of files) could not be written later."""
    path = Path(path)
    parent = path if folder else path.parent
    try:
        if not folder and path.is_dir():
            raise _unwritable(path, "it is a folder")
        parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=parent).close()
    except OSError as error:
        raise _unwritable(path, error.strerror or error) from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces ``path`` if the block succeeds."""
    path = Path(path)
    check_writable(path)
    scratch = path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
    try:
        yield scratch
        with open(scratch, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise _unwritable(path, error.strerror or error) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_text(text: str, path: PathLike) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str) or not cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return cell
    is_number = cell.strip()[0:1] in "+-" and cell.strip()[1:].strip("0123456789.,eE+-") == ""
    return cell if is_number and sum(map(cell.count, "+-")) <= 1 + cell.lower().count("e") else "'" + cell


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table atomically, without its index. Text stays text when a spreadsheet opens it."""
    table = table.rename(columns=_inert)
    for name in table.columns:
        if table[name].dtype.kind == "O":
            table[name] = table[name].map(_inert)
    with atomic_path(path) as scratch:
        table.to_csv(scratch, index=False)

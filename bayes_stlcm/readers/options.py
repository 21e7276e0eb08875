"""The options of the readers. Each is a keyword in Python and, with dashes, a flag of the command line."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

import pandas as pd
import pyproj

from bayes_stlcm.errors import InputError
from bayes_stlcm.files import PathLike
from bayes_stlcm.readers.layout import Form, Layout
from bayes_stlcm.readers.layout_file import as_layout

if TYPE_CHECKING:
    import xarray as xr

Source: TypeAlias = "PathLike | Sequence[PathLike] | pd.DataFrame | xr.Dataset | xr.DataArray"
LayoutSource: TypeAlias = Layout | Mapping[str, Any] | PathLike
Names = str | Sequence[str] | None


class TargetOptions(TypedDict, total=False):
    """The keywords that say how a table is written; ``read_data`` describes them."""

    layout: LayoutSource | None
    stations: "Source | None"
    station: str | None
    x: str | None
    y: str | None
    lon: str | None
    lat: str | None
    depth: str | None
    crs: str | int | pyproj.CRS | None
    time: Names
    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: Literal["point", "comma", ".", ","] | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    date_format: str | None
    timezone: str | None
    stamps: Literal["start", "end"] | None
    missing: str | float | Sequence[str | float] | None


class ReadOptions(TargetOptions, total=False):
    """The keywords of ``read_data`` and ``read_like``."""

    variables: Names
    where: Names
    covariates: Names
    variable_column: str | None
    value_column: str | None
    variable_name: str | None
    valid: str | int | Sequence[str | int] | None
    censored: Literal["keep", "drop", "half", "limit"] | None
    duplicates: Literal["refuse", "mean", "drop"] | None


@dataclass(frozen=True)
class Option:
    """What a command line needs to offer an option.

    Attributes
    ----------
    help, metavar : str
    choices : tuple of str or None
    is_list : bool
        Whether it takes several values, as a sequence or joined by commas.
    for_targets : bool
        Whether it also applies to a table of targets.
    """

    help: str
    metavar: str
    choices: tuple[str, ...] | None = None
    is_list: bool = False
    for_targets: bool = True


def _option(
    metavar: str, text: str, choices: tuple[str, ...] | None = None, is_list: bool = False, for_targets: bool = True
) -> Any:
    option = Option(text, metavar, choices, is_list, for_targets)
    return field(default=() if option.is_list else None, metadata={"option": option})


@dataclass(frozen=True, eq=False)
class Options:
    """The user's choices; None or () leaves one to be worked out from the table.

    ``form`` is no option: it is that of the layout, for the file that is being opened. Nor is ``recalled``,
    which says that the layout is that of an earlier table, so that this one may have codes and flags that it lacks.
    """

    form: Form = Form()
    recalled: bool = False
    layout: Layout | None = _option("FILE", "a layout file, which says how the table is written")
    variables: tuple[str, ...] = _option("A,B", "the variables to read (default: all)", is_list=True, for_targets=False)
    covariates: tuple[str, ...] = _option("A,B", "columns to read as covariates", is_list=True, for_targets=False)
    where: tuple[str, ...] = _option(
        "COLUMN=CELL", "read only the rows with this cell, or with != all others", is_list=True, for_targets=False
    )
    stations: "Source | None" = _option("FILE", "a separate table of stations and their coordinates")
    station: str | None = _option("COLUMN", "the column of station names")
    x: str | None = _option("COLUMN", "the column of eastings")
    y: str | None = _option("COLUMN", "the column of northings")
    lon: str | None = _option("COLUMN", "the column of longitudes, in degrees")
    lat: str | None = _option("COLUMN", "the column of latitudes, in degrees")
    depth: str | None = _option("COLUMN", "the column of depths, positive downwards, as a third coordinate")
    crs: pyproj.CRS | None = _option("CRS", "the coordinate reference system of x and y, such as EPSG:32632")
    time: tuple[str, ...] = _option("COLUMN", "the time column, or several such as date,hour", is_list=True)
    variable_column: str | None = _option("COLUMN", "a long table's column of variable names", for_targets=False)
    value_column: str | None = _option("COLUMN", "a long table's column of values", for_targets=False)
    variable_name: str | None = _option("NAME", "the variable of a table with a column per station", for_targets=False)
    sheet: str | None = _option("NAME", "the sheet of a workbook, by name or by number from 1, or all")
    encoding: str | None = _option("NAME", "the text encoding, such as cp1250")
    separator: str | None = _option("CHARACTER", "the column separator: one character, tab or space")
    decimal: str | None = _option("MARK", "the decimal mark", choices=("point", "comma"))
    date_order: str | None = _option("ORDER", "the order of day, month and year", choices=("dmy", "mdy", "ymd"))
    date_format: str | None = _option(
        "FORMAT", "a strptime format, 'days since DATE', unix, 'unix ms', spreadsheet or season"
    )
    timezone: str | None = _option("ZONE", "the zone of times without an offset, such as Europe/Rome or +01:00")
    stamps: str | None = _option(
        "start|end", "which end of its step a time marks; hours 1 to 24 mean end", choices=("start", "end")
    )
    missing: tuple[str, ...] = _option(
        "A,B", "further codes or marks for a missing value, or VARIABLE=CODE; 'none' keeps -999", is_list=True
    )
    valid: tuple[str, ...] = _option(
        "A,B",
        "the flags or marks of valid values; others are dropped. 'all' keeps every value",
        is_list=True,
        for_targets=False,
    )
    censored: str | None = _option(
        "POLICY",
        "values such as <0.5: keep them as such (default), drop them, or use half the limit or the limit",
        choices=("keep", "drop", "half", "limit"),
        for_targets=False,
    )
    duplicates: str | None = _option(
        "POLICY",
        "different values for one station, variable and time; by default a few are replicates, and many are refused",
        choices=("refuse", "mean", "drop"),
        for_targets=False,
    )

    @property
    def drops_codes(self) -> bool:
        """Whether numbers such as -999 may be taken as missing."""
        return "none" not in (code.lower() for code in self.missing)

    @property
    def depth_columns(self) -> list[str]:
        """The column that the option, or else the layout, names as the depth; if any."""
        return [self.depth] if self.depth else self.layout.having("depth") if self.layout else []

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Check and normalise keyword arguments."""
        unknown = sorted(given.keys() - OPTIONS.keys())
        if unknown:
            raise InputError(f"Unknown option {unknown[0]!r}. The options are: {', '.join(OPTIONS)}.")
        given = {name: value for name, value in given.items() if value is not None}
        layout = as_layout(given.pop("layout")) if "layout" in given else None
        given = {**(layout.options if layout else {}), **given}
        return cls(layout=layout, **{name: _checked(name, value) for name, value in given.items()})

    def under(self, form: Form) -> "Options":
        """The options for opening a file of this ``form``. What they state themselves comes first."""
        stated = {name: getattr(form, name) for name in ("encoding", "sheet", "separator", "decimal")}
        taken = {name: _checked(name, value) for name, value in stated.items() if value and not getattr(self, name)}
        return replace(self, form=form, **taken)


OPTIONS: dict[str, Option] = {entry.name: entry.metadata["option"] for entry in fields(Options) if entry.metadata}


def flag(name: str) -> str:
    """The command line's spelling of an option."""
    return "--" + name.replace("_", "-")


def _checked(name: str, value: Any) -> Any:
    option = OPTIONS[name]
    if name == "stations":
        return value
    if option.is_list:
        items = value.split(",") if isinstance(value, str) else value if pd.api.types.is_list_like(value) else [value]
        return tuple(str(item).strip() for item in items if str(item).strip())
    if option.choices:
        choice = {".": "point", ",": "comma"}.get(str(value), str(value).lower())
        if choice not in option.choices:
            raise InputError(f"{flag(name)} is {value!r}. Choose one of: {', '.join(option.choices)}.")
        return choice
    try:
        if name == "crs":
            return pyproj.CRS.from_user_input(value)
        value = str(value)
        if name == "encoding":
            codecs.lookup(value)
        if name == "timezone":
            pd.Timestamp(0, tz=value)
        if name == "separator":
            value = {"tab": "\t", "\\t": "\t", "space": " "}.get(value.lower(), value)
            if len(value.encode()) != 1 or value in '"\r\n\0':
                raise ValueError(value)
    except (LookupError, ValueError, TypeError, OSError, pyproj.exceptions.CRSError) as error:
        raise InputError(f"{flag(name)} {value!r} is not known. Give {option.help}.") from error
    return value

"""A table's layout: all that finding decides, and all that applying needs. It is plain data."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

AXES = ("x", "y", "lon", "lat")
SIXTIETHS = ("lon minute", "lon second", "lat minute", "lat second")
PACKED = ("ddmm", "ddmmss")
"""The formats of degrees that run on into their minutes, or into their minutes and seconds."""
TIME = ("date", "number", "year", "month", "day", "yearday", "week", "hour", "minute", "second")
ZONE = ("utc", "utc hour", "zone")
PERIODS = ("at hour", "at day", "at month")
STACKED = ("at station", "at time", "at depth", *PERIODS)
COMPANIONS = ("flag", "unit", "limit", "limit unit")
SINGLE = ("station", *AXES, *SIXTIETHS, "depth", *TIME, *ZONE, "variable name", "value")
"""The roles that only one column can have."""
ROLES = (*SINGLE, "variable", "aspect", "covariate", *COMPANIONS, *STACKED, "ignore")
FACTS = ("file", "folder", "station", "station name", *AXES, "altitude", "variable", "unit")
MEANINGS = ("valid", "unknown", "trace", "above", "below", "invalid")
"""What a flag or a mark can say. Of several on one value, the latest here counts."""
KEPT_OPTIONS = ("crs", "timezone", "stamps", "variables", "covariates", "missing", "censored", "duplicates")


def as_code(text: str) -> float | str:
    """A code for a missing value: a number if it spells one, since -1 also stands for -1.0."""
    return float(text) if re.fullmatch(r"[-+]?\d+(?:\.\d+)?", text.strip(), re.ASCII) else text


@dataclass(frozen=True)
class Column:
    """What a column, or a variable of a long table, holds.

    Attributes
    ----------
    role : str
        One of ``ROLES``.
    name, unit : str or None
        Of its variable.
    missing : tuple of float or str
        The cells that stand for no value.
    trace, limit : float or None
        The number that stands for a trace, and the limit of non-detects that state none.
    format, order : str or None
        How its dates are written: a ``strptime`` format, or the order of day, month and year. Degrees may have
        one of the formats ``PACKED``.
    of : str or None
        The column that a flag, unit or limit accompanies; None for the whole row.
    station : str or None
        The station of a column "at station", if that is not its header.
    number : float or None
        The hour, day or month of a column "at hour", "at day" or "at month"; the depth of one "at depth".
    keep, drop : tuple of str
        Only the rows with one of the first cells are read, and none with one of the second.
    scale : float or None
        What its numbers are multiplied by. ``missing``, ``trace`` and ``limit`` are as written, and ``unit`` is not.
    """

    role: str = "ignore"
    name: str | None = None
    unit: str | None = None
    missing: tuple[float | str, ...] = ()
    trace: float | None = None
    limit: float | None = None
    format: str | None = None
    order: str | None = None
    of: str | None = None
    station: str | None = None
    number: float | None = None
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    scale: float | None = None


@dataclass(frozen=True)
class Form:
    """How a file is cut into cells. What is None is told from each file.

    Attributes
    ----------
    encoding, sheet, separator, decimal : str or None
        As the options of these names.
    header_row : int or None
        The row of the columns' names, from 1. With 0 there is none, and they are "column 1", "column 2" and so on.
    below_header : tuple of str or None
        "units" or "skip", for each row between the header and the values.
    widths : tuple of int or None
        The characters in each column, if nothing separates them.
    extra_cells : str or None
        "read" if rows may have more cells than the header has names.
    """

    encoding: str | None = None
    sheet: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    below_header: tuple[str, ...] | None = None
    widths: tuple[int, ...] | None = None
    extra_cells: str | None = None

    def shared_with(self, other: "Form") -> "Form":
        """What both forms agree on."""
        return Form(**{name: value for name, value in vars(self).items() if getattr(other, name) == value})


@dataclass(frozen=True)
class Join:
    """A table of stations: its ``form``, and the ``key`` columns in which the data's station names are looked up."""

    key: tuple[str, ...] = ()
    form: Form = Form()


@dataclass(frozen=True)
class Layout:
    """How a table is written. ``find_layout`` makes one, and ``read_data(source, layout=...)`` reads by it.

    The manual's page on layout files describes each part.

    Attributes
    ----------
    form : Form
        The encoding, separator, decimal mark and the header's rows.
    columns : dict of str to Column
        By header, with those of a table of stations.
    other_columns : str
        What becomes of a column that is not listed: "warn" or "ignore", or the role "at station" or "at time".
    facts : tuple of str
        What the files' names and the lines above their headers state, to be added as columns.
    station_columns : tuple of str
        The columns that together name a station, if the one with that role is not enough.
    between : str
        What joins their cells.
    stations : Join or None
    variables : dict of str to Column
        The variables of a long table.
    flags : dict of str to dict of str to str
        For each column of flags, what each of its cells means.
    marks : dict of str to str
        What each mark beside a number means.
    options : dict
        Options of ``read_data`` that go with the layout.
    remarks : tuple of str
        Why the data were refused or doubted. They are saved as comments.
    """

    form: Form = Form()
    columns: Mapping[str, Column] = field(default_factory=dict)
    other_columns: str = "warn"
    facts: tuple[str, ...] = ()
    station_columns: tuple[str, ...] = ()
    between: str = "-"
    stations: Join | None = None
    variables: Mapping[str, Column] = field(default_factory=dict)
    flags: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    marks: Mapping[str, str] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    remarks: tuple[str, ...] = field(default=(), compare=False)

    def having(self, *roles: str) -> list[str]:
        """The columns with one of these roles."""
        return [name for name, column in self.columns.items() if column.role in roles]

    def one(self, role: str) -> str | None:
        """The column with a role that only one can have."""
        return next(iter(self.having(role)), None)

    def time_columns(self) -> dict[str, str]:
        """The columns that make up the time, by role."""
        return {role: name for role in (*TIME, *ZONE) if (name := self.one(role))}

    def axes(self) -> tuple[str, str] | None:
        """The columns of longitude and latitude, or else of x and y."""
        for east, north in (("lon", "lat"), ("x", "y")):
            if (x := self.one(east)) and (y := self.one(north)):
                return x, y
        return None

    def with_column(self, header: str, **changes: Any) -> "Layout":
        """The layout with these fields of one column changed, as in ``with_column("depth", keep=("2",))``."""
        return self.with_columns({header: replace(self.columns.get(header, Column()), **changes)})

    def with_columns(self, columns: Mapping[str, Column]) -> "Layout":
        """The layout with these columns added or replaced."""
        return replace(self, columns={**self.columns, **columns})

    def with_roles(self, roles: Mapping[str, str]) -> "Layout":
        """The layout in which each header has its role. All else that it says of those columns stays."""
        return self.with_columns(
            {header: replace(self.columns.get(header, Column()), role=role) for header, role in roles.items()}
        )
